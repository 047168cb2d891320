"""What a Zarr group holds. Consolidated metadata may be out of date, so it serves only where nothing else can."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from ...base.errors import InputError
from .zarr_stores import Objects, run

if TYPE_CHECKING:
    import zarr

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


def as_it_is_now(node: "zarr.Array | zarr.Group", objects: Objects) -> "zarr.Array | zarr.Group":
    """Read an array's metadata again, since the user's object may have its shape from a consolidated group."""
    import zarr
    from zarr.errors import ArrayNotFoundError

    def reopened() -> "zarr.Array | zarr.Group":
        try:
            return zarr.Array(run(zarr.AsyncArray.open(node.store_path, zarr_format=node.metadata.zarr_format)))
        except (FileNotFoundError, ArrayNotFoundError):
            return node

    return objects.retrying(reopened) if hasattr(node, "shape") else node


def members(
    group: "zarr.Group", objects: Objects, prefix: str = "", recorded: "zarr.Group | None" = None
) -> Iterator[tuple[str, "zarr.Array | zarr.Group"]]:
    """Yield all under a group. Zarr's own listing passes over an array that has lost its metadata.

    `recorded` is the group as the consolidated metadata above it has it.
    """
    import zarr

    recorded = recorded if group.metadata.consolidated_metadata is None else group
    record = None if recorded is None else recorded.metadata.consolidated_metadata
    known = [] if record is None else list(record.metadata)
    live = zarr.Group(zarr.AsyncGroup(replace(group.metadata, consolidated_metadata=None), group.store_path))
    children = objects.children(group.path)
    # A web server may answer with a page that is no listing.
    if not (is_listed := bool({*METADATA, *known} & set(children))):
        if record is None and not children and not objects.is_folder:
            raise InputError(
                f"The Zarr group {objects.name}/{prefix} cannot be listed. Allow listing, run "
                "zarr.consolidate_metadata on it, or pass the path of each array."
            )
        children = [*children, *known]
    for child in dict.fromkeys(children):
        if child in METADATA or child.startswith("."):
            continue
        key, item = prefix + child, objects.retrying(partial(live.get, child))
        as_recorded = recorded[child] if recorded is not None and child in known else None
        if item is None and not is_listed:
            item = as_recorded
        if item is None:
            if any(inner != child for inner in objects.children(f"{group.path}/{child}".lstrip("/"))):
                raise InputError(f"{objects.name}:{key} has no Zarr metadata. Restore it, or remove that folder.")
            continue
        yield key, item
        if isinstance(item, zarr.Group):
            yield from members(item, objects, f"{key}/", as_recorded if isinstance(as_recorded, zarr.Group) else None)
