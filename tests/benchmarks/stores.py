"""Stores far larger than the disk, whose chunk files are links to a small pool."""

import os

import numpy as np
import zarr


def linked_store(path, pools, count, dims=("time",), shuffle=True, compressors="auto"):
    """Each pool holds distinct chunks along its first axis. They are repeated, in turn or at random."""
    group = zarr.open_group(path, mode="w-")
    for name, pool in pools.items():
        chunk, length = pool.shape[1:], pool.shape[1]
        array = group.create_array(
            name,
            shape=(count * length, *chunk[1:]),
            chunks=chunk,
            dtype=pool.dtype,
            dimension_names=dims,
            compressors=compressors,
            chunk_key_encoding={"name": "default", "separator": "."},
        )
        array[: len(pool) * length] = pool.reshape(-1, *chunk[1:])

        pattern = ".".join(["c", "{}", *"0" * (len(chunk) - 1)]).format
        order = (
            np.random.default_rng(0).integers(len(pool), size=count)
            if shuffle
            else np.arange(count) % len(pool)
        )
        for index in range(len(pool), count):
            os.link(path / name / pattern(order[index]), path / name / pattern(index))
    return path
