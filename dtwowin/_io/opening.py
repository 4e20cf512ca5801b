"""Open any supported input as a lazy Dataset."""

from __future__ import annotations

import functools
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from dtwowin._io.contents import Contents
from dtwowin._io.flat_files import describe_netcdf3, describe_npy
from dtwowin._io.hdf5_files import describe_hdf5
from dtwowin._io.joining import Part, combine
from dtwowin._io.labelling import label, to_dataset
from dtwowin._io.locations import ZARR_MARKERS, Location, Paths, locate
from dtwowin._io.reader import check_absent
from dtwowin._io.table_options import TableOptions
from dtwowin._io.tables import open_table
from dtwowin._io.zarr_groups import describe_zarr

_UNSUPPORTED = {
    b"MATLAB": "a MATLAB file older than version 7.3 (scipy.io.loadmat reads it)",
    b"RIFF": "a WAV file (scipy.io.wavfile.read reads it)",
    b"PK\x03\x04": "a zip archive, such as .npz or .xlsx (unpack or export it)",
    b"\x1f\x8b": "compressed with gzip (unpack it)",
    b"GRIB": "a GRIB file (xarray reads it with cfgrib)",
    b"PAR1": "a Parquet file (pandas.read_parquet reads it)",
    b"\x0e\x03\x13\x01": "an HDF4 file",
    b"\x80\x04\x95": "a pickle, which is never loaded",
    b"\x80\x05\x95": "a pickle, which is never loaded",
}


def open_dataset(
    paths: Paths,
    *,
    group: str | None = None,
    dim: str | None = None,
    absent: str = "missing",
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open Zarr, netCDF, HDF5, .npy or text files lazily, with their true values.

    The format is told from the content. Packed values are unpacked, missing ones are NaN, and CF
    times are dates. Coordinates of more than a million values are not read and have no index.

    Parameters
    ----------
    paths : str, path or a list of them
        Paths, fsspec URLs or globs. Files that hold the same variables are joined in time order.
    group : str, optional
        The group to open. Variables in groups below it have names like ``"strain/Strain"``.
    dim : str, optional
        The dimension along which files are joined, where it is not evident.
    absent : {"missing", "fill"}
        Whether a chunk that is not stored reads as NaN, with a warning, or as the array's fill
        value. Choose "fill" where the writer left out chunks of zeros.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    xarray.Dataset
        Dask arrays in the stored chunks. Dimensions without names are ``dim_0``, ``dim_1`` and so on.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/u.npy", [1.0, 2.0, 4.0])
    ...     open_dataset(f"{folder}/u.npy").u.values
    array([1., 2., 4.])
    """
    return open_input(paths, group=group, dim=dim, absent=absent, storage_options=storage_options)


def open_input(
    paths: Paths,
    *,
    group: str | None = None,
    dim: str | None = None,
    absent: str = "missing",
    storage_options: Mapping[str, Any] | None = None,
    table: TableOptions | None = None,
) -> xr.Dataset:
    """Do as `open_dataset` does, with the command line's options for text tables."""
    check_absent(absent)
    locations = locate(paths, storage_options)
    describers = [recognise(location) for location in locations]
    if not any(describers):
        if group:
            raise ValueError(f"{locations[0]} is a text table, which has no group {group!r}: leave it out")
        return open_table([location.url for location in locations], table, dict(locations[0].options))
    parts, attrs = [], []
    for location, describe in zip(locations, describers, strict=True):
        if describe is None:
            raise ValueError(f"{location} is text, unlike the other inputs: give files of one kind")
        part, group_attrs = open_part(location, describe(location), group, absent)
        parts.append(part)
        attrs.append(group_attrs)
    return to_dataset(parts[0].items if len(parts) == 1 else combine(parts, dim), attrs[0])


def open_part(
    location: Location, contents: Contents, group: str | None, absent: str
) -> tuple[Part, dict[str, Any]]:
    """Label one file's group, and return it with the group's attributes."""
    path = (group or "").strip("/")
    if path not in contents.groups:
        groups = ", ".join(repr(name) for name in contents.groups if name) or "none"
        raise ValueError(f"{location} has no group {group!r}: its groups are {groups}")
    items = label(contents, path, absent)
    if not items:
        raise ValueError(
            f"{location} holds no array of numbers" + (f" in the group {group!r}" if path else "")
        )
    return Part(str(location), items), contents.groups[path]


def recognise(location: Location) -> Callable[[Location], Contents] | None:
    """Return the function that describes this format, or None for text."""
    filesystem, path = location.resolve()
    with location.first_contact():
        if any(filesystem.exists(f"{path.rstrip('/')}/{marker}") for marker in ZARR_MARKERS):
            return describe_zarr
        try:
            with location.open() as file:
                head = file.read(4096)
        except (FileNotFoundError, IsADirectoryError):
            head = None
        is_folder = not head and filesystem.isdir(path)
    if is_folder:
        raise ValueError(
            f"{location} is a folder but not a Zarr store: name its files, as in '{location}/*.nc'"
        )
    if head is None:
        raise FileNotFoundError(f"no file or store matches {str(location)!r}")
    if not head:
        raise ValueError(f"{location} is empty")
    if head.startswith(b"\x93NUMPY"):
        return describe_npy
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return describe_netcdf3
    if any(head.startswith(b"\x89HDF\r\n\x1a\n", start) for start in (0, 512, 1024, 2048)):
        return describe_hdf5
    if location.is_local and head.startswith(b"PK") and _is_zipped_zarr(location.url):
        return functools.partial(describe_zarr, zipped=True)
    kind = next((kind for magic, kind in _UNSUPPORTED.items() if head.startswith(magic)), None)
    if _is_text(head) and not (kind and b"\0" in head):
        return None
    raise ValueError(
        f"{location} is {kind or 'a binary file of an unknown kind'}: "
        "save it as Zarr, netCDF, HDF5, .npy or a text table, or pass its arrays in from Python"
    )


def _is_zipped_zarr(path: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return not set(ZARR_MARKERS).isdisjoint(archive.namelist())


def _is_text(head: bytes) -> bool:
    """Whether some encoding reads these bytes as text with hardly any control characters."""
    for encoding in ("latin-1", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = head.decode(encoding, errors="replace")
        controls = sum(char < " " and char not in "\t\n\r\f\x1a" for char in text)
        # Any bytes decode as UTF-16, but a table in it is mostly digits.
        familiar = encoding == "latin-1" or sum(map(str.isascii, text)) > len(text) / 2
        if controls <= len(text) / 200 and familiar:
            return True
    return False
