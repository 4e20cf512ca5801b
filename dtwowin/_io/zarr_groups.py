"""List the arrays of a Zarr store."""

import posixpath
import warnings
from collections.abc import Iterator
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from dtwowin._io.contents import Contents, Stored
from dtwowin._io.locations import Location
from dtwowin._io.zarr_reader import ZarrSource, stored_attrs


def describe_zarr(location: Location, *, zipped: bool = False) -> Contents:
    store: Store
    if zipped:
        store = ZipStore(location.url, mode="r")
    elif location.is_local:
        store = LocalStore(location.url, read_only=True)
    else:
        store = FsspecStore.from_url(location.url, dict(location.options), read_only=True)
        store.fs.invalidate_cache()
    contents = Contents(groups={"": {}})
    for node in _nodes(store, location):
        if isinstance(node, zarr.Group):
            contents.groups[node.path] = dict(node.attrs)
            continue
        attrs = stored_attrs(node)
        dims = getattr(node.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
        attrs.pop("_ARRAY_DIMENSIONS", None)
        if not dims or len(dims) != node.ndim:
            dims = (None,) * node.ndim
        contents.arrays[node.path or location.stem] = Stored(
            ZarrSource(node, str(location)), tuple(dims), attrs
        )
    return contents


def _nodes(store: Store, location: Location) -> list[Any]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Object at .* is not recognized")
            try:
                root: Any = zarr.open_array(store, mode="r")
            except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
                root = zarr.open_group(store, mode="r", use_consolidated=False)
            if isinstance(root, zarr.Array):
                return [root]
            nodes = list(_walk(root))
            return nodes if len(nodes) > 1 else [root, *_named_by_summary(store)]
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"the Zarr metadata of {location} cannot be read ({error}): restore it") from error


def _walk(group: zarr.Group) -> Iterator[Any]:
    """Yield a group and all below it. Consolidated metadata may be stale, so it is passed over."""
    yield group
    for name, member in sorted(group.members(), key=lambda pair: pair[0]):
        if isinstance(member, zarr.Array):
            yield member
        else:
            yield from _walk(_reopen(member, posixpath.join(group.path, name), group.store))


def _named_by_summary(store: Store) -> Iterator[Any]:
    """Where a server lists no folders, take the names alone from the consolidated metadata."""
    for path, member in zarr.open_group(store, mode="r").members(max_depth=None):
        yield _reopen(member, path, store)


def _reopen(member: Any, path: str, store: Store) -> Any:
    version = member.metadata.zarr_format
    if isinstance(member, zarr.Array):
        return zarr.open_array(store, path=path, mode="r", zarr_format=version)
    return zarr.open_group(store, path=path, mode="r", zarr_format=version, use_consolidated=False)
