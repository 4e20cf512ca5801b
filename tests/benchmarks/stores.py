"""Stores far larger than the disk, whose chunk files are links to a small pool."""

import os

import numpy as np
import zarr


def linked_store(path, pools, count, compressors="auto"):
    """Each pool's rows are distinct chunks of one series. They are repeated in a seeded random order."""
    group = zarr.open_group(path, mode="w-")
    for name, pool in pools.items():
        length = pool.shape[1]
        layout = {"shape": (count * length,), "chunks": (length,), "dimension_names": ["time"]}
        group.create_array(name, dtype=pool.dtype, compressors=compressors, **layout)[: pool.size] = (
            pool.ravel()
        )
        order = np.random.default_rng(0).integers(len(pool), size=count)
        for index in range(len(pool), count):
            os.link(path / name / "c" / str(order[index]), path / name / "c" / str(index))
    return path
