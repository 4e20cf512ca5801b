"""Stores far larger than the disk, whose chunk files are links to a small pool."""

import os

import numpy as np
import zarr


def linked_store(path, pools, count, dims=("time",)):
    """Each pool holds distinct chunks along its first axis. They are repeated in a seeded random order."""
    group = zarr.open_group(path, mode="w-")
    for name, pool in pools.items():
        chunk, length = pool.shape[1:], pool.shape[1]
        array = group.create_array(
            name,
            shape=(count * length, *chunk[1:]),
            chunks=chunk,
            dtype=pool.dtype,
            dimension_names=dims,
            chunk_key_encoding={"name": "default", "separator": "."},
        )
        array[: len(pool) * length] = pool.reshape(-1, *chunk[1:])

        def file(index, name=name, axes=len(chunk)):
            return path / name / ".".join(["c", str(index), *"0" * (axes - 1)])

        order = np.random.default_rng(0).integers(len(pool), size=count)
        for index in range(len(pool), count):
            os.link(file(order[index]), file(index))
    return path
