"""Where Zarr keeps its objects: a folder, a zip file, a URL, or a store that the user made."""

import os
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import unquote

from ...base.errors import InputError, optional
from ..handles import borrow

if TYPE_CHECKING:
    import zarr

Value = TypeVar("Value")
# A key, and optionally (offset, size); a negative offset counts from the end.
Request = tuple[str, tuple[int, int] | None]
RETRY_PAUSES = (0.25, 1.0, 4.0, 10.0)
_FINDER_FOLDER = "__MACOSX"  # in what macOS has zipped
_NO_LISTING = (400, 401, 403, 405, 501)  # HTTP statuses
METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


@dataclass(frozen=True)
class Objects:
    """The objects of a store, which are its chunks and its metadata. It can be pickled."""

    path: str
    name: str
    options: Mapping[str, object] | None = None
    given: "zarr.abc.store.Store | None" = None

    @property
    def is_folder(self) -> bool:
        return self.given is None and os.path.isdir(self.path)

    @property
    def is_remote(self) -> bool:
        return "://" in self.path

    @contextmanager
    def store(self) -> Iterator["zarr.abc.store.Store"]:
        if self.given is not None:
            yield self.given
        else:
            with borrow(("zarr", self.path, repr(self.options)), self._open) as store:
                yield store

    def _open(self) -> "zarr.abc.store.Store":
        from zarr import storage

        if not self.is_remote:
            if self.is_folder:
                return storage.LocalStore(self.path, read_only=True)
            return run(storage.ZipStore.open(self.path, mode="r"))
        optional("fsspec", f"Reading {self.name}")
        try:
            return storage.FsspecStore.from_url(self.path, dict(self.options or {}), read_only=True)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {self.name}: {error}. For s3:// URLs: pip install s3fs") from error

    def forgiving_store(self) -> "zarr.abc.store.Store":
        """Return one for metadata that takes a refusal for absence, since that is how S3 answers without listing."""
        from zarr.storage import FsspecStore

        absent: tuple[type[Exception], ...] = (FileNotFoundError, PermissionError)
        if self.path.startswith("http"):
            absent += (optional("aiohttp", f"Reading {self.name}").ClientResponseError,)
        return FsspecStore.from_url(self.path, dict(self.options or {}), read_only=True, allowed_exceptions=absent)

    def retrying(self, action: Callable[[], Value]) -> Value:
        """Run `action`, again after a pause if a remote store fails in a way that may pass."""
        pauses = list(RETRY_PAUSES) if self.is_remote else []
        while True:
            try:
                return action()
            except (InputError, FileNotFoundError):
                raise
            except Exception as error:
                lasting = (
                    is_access_denied(error)
                    or isinstance(error, ValueError | TypeError)
                    or "Credential" in type(error).__name__
                )
                if lasting or not pauses:
                    tries = f" after {len(RETRY_PAUSES) + 1} tries" if self.is_remote and not lasting else ""
                    raise InputError(
                        f"Cannot read {self.name}{tries}: {type(error).__name__}: {error}. Check that it is "
                        "whole and within reach, then run again."
                    ) from error
                time.sleep(pauses.pop(0))

    def fetch(self, requests: Sequence[Request]) -> Iterator[bytes | None]:
        """Yield the bytes of each request, or None where the object does not exist."""
        if self.is_folder:
            for request in requests:
                yield self.retrying(lambda: self._read_file(*request))  # noqa: B023
            return
        for first in range(0, len(requests), 16):
            yield from self.retrying(lambda: self._get(requests[first : first + 16]))  # noqa: B023

    def _read_file(self, key: str, part: tuple[int, int] | None) -> bytes | None:
        try:
            with open(os.path.join(self.path, key), "rb", buffering=0) as file:
                if part is None:
                    return file.read()
                size = os.fstat(file.fileno()).st_size  # a damaged index may ask for any range
                offset = min(part[0], size) if part[0] >= 0 else max(0, size + part[0])
                return os.pread(file.fileno(), min(part[1], size - offset), offset)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _get(self, requests: Sequence[Request]) -> list[bytes | None]:
        import asyncio

        from zarr.abc.store import RangeByteRequest, SuffixByteRequest
        from zarr.buffer import default_buffer_prototype

        async def get(store: "zarr.abc.store.Store", key: str, part: tuple[int, int] | None) -> bytes | None:
            span = part and (SuffixByteRequest(part[1]) if part[0] < 0 else RangeByteRequest(part[0], sum(part)))
            found = await store.get(key, default_buffer_prototype(), span)
            if found is None or part is None or len(found) <= part[1]:
                return None if found is None else found.to_bytes()
            return found.to_bytes()[part[0] :][: part[1]]  # the server has ignored the range

        async def get_all(store: "zarr.abc.store.Store") -> list[bytes | None]:
            return await asyncio.gather(*(get(store, *request) for request in requests))

        try:
            with self.store() as store:
                return run(get_all(store))
        except FileNotFoundError as error:
            raise InputError(f"{self.name} was moved or deleted after it was opened. Restore it.") from error

    def children(self, prefix: str) -> list[str]:
        """Return the names that are under a prefix now; none if the store does not allow listing."""

        async def collect(store: "zarr.abc.store.Store") -> list[str]:
            try:
                names = [key.rstrip("/") async for key in store.list_dir(prefix)] if store.supports_listing else []
            except Exception as error:
                refused = isinstance(error, PermissionError | NotImplementedError)
                if self.is_folder or not (refused or getattr(error, "status", None) in _NO_LISTING):
                    raise
                return []
            if self.path.startswith(("http://", "https://")):  # the links of a page, not all of them to children
                return [unquote(name) for name in names if name and not {"/", "?", "#"} & set(name)]
            return [name for name in names if name and name != _FINDER_FOLDER]

        with self.store() as store:
            system = getattr(store, "fs", None)
            while system is not None:  # fsspec keeps listings, in each layer, for as long as the process lives
                system.invalidate_cache()
                system.dircache.clear()
                system = getattr(system, "sync_fs", None) or getattr(system, "fs", None)
            return self.retrying(lambda: run(collect(store)))


def is_access_denied(error: BaseException | None) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "status", None) == 403


def run(coroutine: Coroutine[None, None, Value]) -> Value:
    """Wait for a coroutine on Zarr's own event loop, to which its stores' connections belong."""
    from zarr.core.sync import sync

    return sync(coroutine)


def with_fresh_metadata(node: "zarr.Array | zarr.Group", objects: Objects) -> "zarr.Array | zarr.Group":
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

    Consolidated metadata may be out of date, so it names the members only where the store cannot be listed.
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
