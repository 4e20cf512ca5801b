"""What a file or store holds, in terms that are the same for every format."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dtwowin._io.reader import Source

# What the netCDF library leaves in floats that were never written.
NETCDF_UNWRITTEN = 9.969209968386869e36


class Stored(NamedTuple):
    """One array. A dimension without a name is None."""

    source: Source
    dims: tuple[str | None, ...]
    attrs: dict[str, Any]


@dataclass
class Contents:
    """Arrays and the attributes of groups, both by their path from the root ("")."""

    arrays: dict[str, Stored] = field(default_factory=dict)
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)


def plain_attribute(value: Any) -> Any:
    """Turn bytes into text and an array of one value into that value."""
    if isinstance(value, np.ndarray):
        if value.size == 1:
            return plain_attribute(value.reshape(-1)[0])
        if value.dtype.kind in "SO":
            return [plain_attribute(item) for item in value.reshape(-1)]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):  # h5py keeps bytes that are not UTF-8 as lone surrogates
        return value.encode(errors="replace").decode()
    return value
