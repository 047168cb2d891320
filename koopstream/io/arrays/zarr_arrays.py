"""Zarr arrays, versions 2 and 3, sharded or not.

Zarr reads a missing chunk as the fill value, in silence, and decodes on one event loop. So the
library parses the metadata, and we fetch each chunk ourselves. Plainly compressed ones go to
numcodecs, and Zarr reads the rest.
"""

import base64
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base import files
from ...base.errors import InputError
from ..file import Choice, File
from ..reader import Reader
from .cf import decoded, encoding_of, named_coordinates, words
from .chunks import Cell, ChunkedReader
from .dimensions import Entry
from .labels import LABELS
from .layout import arrange_entry, choose
from .zarr_stores import METADATA, Objects, Request, is_access_denied, members, with_fresh_metadata

if TYPE_CHECKING:
    import zarr

_ABSENT = 2**64 - 1  # in a shard's index
_MOST_BYTES_A_VALUE = 64  # generous, since a filter may store a wider type
_COMPRESSORS = {"blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"}  # of version 2; they give plain bytes


def _decoders(codecs: Sequence[dict[str, Any]]) -> tuple[list[Any], str] | None:
    """Return the numcodecs that undo a version 3 pipeline and its byte order, or None for a rare pipeline."""
    import numcodecs

    names = [codec["name"] for codec in codecs]
    if names[0] != "bytes" or not set(names[1:]) <= {"zstd", "blosc", "gzip", "crc32c"}:
        return None
    big = (codecs[0].get("configuration") or {}).get("endian") == "big"
    return [numcodecs.get_codec({"id": name}) for name in reversed(names[1:])], ">" if big else "<"


def _claimed_bytes(codec: str, data: Any) -> int:
    """Return the size that a compressed chunk says it has, which its codec allocates unchecked; 0 if it gives none."""
    if codec == "blosc":
        return int.from_bytes(data[4:8], "little")
    if codec != "zstd" or len(data) < 5:
        return 0
    flags = int(data[4])  # the frame header of RFC 8878
    is_one_segment = flags >> 5 & 1
    start = 6 - is_one_segment + (0, 1, 2, 4)[flags & 3]
    return int.from_bytes(data[start : start + (is_one_segment, 2, 4, 8)[flags >> 6]], "little")


class ZarrReader(ChunkedReader):
    def __init__(self, array: "zarr.Array", objects: Objects, name: str, allow_missing: bool) -> None:
        self.name, self.path, self.member = name, objects.path, array.path
        self._take_shape(tuple(array.shape), array.dtype)
        self.objects, self.metadata, self.allow_missing = objects, array.metadata, allow_missing
        self.chunks, self.shards = tuple(array.chunks), array.shards
        self.chunk, self.stored_chunks, self.fill = self.chunks[0], self.chunks, array.fill_value or 0
        self.order, self.stored_type = "C", array.dtype
        self.codecs: list[Any] | None = None
        if array.metadata.zarr_format == 2:
            self.codecs, self.order = [*array.compressors, *reversed(array.filters)], array.metadata.order
            if any(codec.codec_id == "pickle" for codec in self.codecs):
                raise InputError(f"{name} is stored as a pickle, which is never loaded. Write it as plain numbers.")
            if array.filters or not {codec.codec_id for codec in self.codecs} <= _COMPRESSORS:
                self.codecs = None
        else:
            self._read_pipeline([codec.to_dict() for codec in array.metadata.codecs])
        if objects.is_folder and not allow_missing:
            self._check_files()

    def _read_pipeline(self, codecs: list[dict[str, Any]]) -> None:
        if any(codec["name"] == "sharding_indexed" for codec in codecs):
            sharding = codecs[0].get("configuration", {})
            index = _decoders(sharding["index_codecs"]) if len(codecs) == 1 else None
            if index is None or any(codec["name"] == "sharding_indexed" for codec in sharding["codecs"]):
                if not self.allow_missing:
                    raise InputError(
                        f"{self.name} is sharded in a way that hides missing chunks. Pass allow_missing=True "
                        "to read it unchecked, or rewrite it with zarr.create_array(shards=...)."
                    )
                self.chunks, self.shards = tuple(self.shards or self.chunks), None
                return
            self.index_codecs, self.index_order = index
            self.index_first, codecs = sharding.get("index_location") == "start", sharding["codecs"]
        if (known := _decoders(codecs)) is not None:
            self.codecs, self.stored_type = known[0], self.dtype.newbyteorder(known[1])  # type: ignore[arg-type]

    def _key(self, cell: Cell) -> str:
        return f"{self.member}/{self.metadata.encode_chunk_key(cell)}".lstrip("/")

    def _per_shard(self) -> tuple[int, ...]:
        return tuple(shard // chunk for shard, chunk in zip(self.shards or self.chunks, self.chunks, strict=True))

    def _check_files(self) -> None:
        """In a folder, a lost file can be found before the long pass."""
        per_shard = self._per_shard()
        for cell in np.ndindex(*(-(-count // size) for count, size in zip(self.grid(), per_shard, strict=True))):
            if not os.path.exists(os.path.join(self.path, self._key(cell))):
                raise self._missing(
                    f"{'shard' if self.shards else 'chunk'} {self._key(cell)}", (cell[0] * per_shard[0],)
                )

    def _requests(self, cells: list[Cell]) -> list[Request | None]:
        """Say where each chunk's bytes are; None stands for a hole in a shard."""
        if self.shards is None:
            return [(self._key(cell), None) for cell in cells]
        per_shard = self._per_shard()
        places = [tuple(zip(*map(divmod, cell, per_shard), strict=True)) for cell in cells]
        first_cells = {shard: cell for (shard, _), cell in zip(places, cells, strict=True)}
        size = 16 * math.prod(per_shard) + 4 * len(self.index_codecs)
        requests = [(self._key(shard), (0 if self.index_first else -size, size)) for shard in first_cells]
        indexes = {}
        for (shard, cell), data in zip(first_cells.items(), self.objects.fetch(requests), strict=True):
            if data is None and not self.allow_missing:
                raise self._missing(f"shard {self._key(shard)}", cell)
            if data is not None:
                indexes[shard] = self._decode(data, self.index_codecs, f"{self.index_order}u8", (*per_shard, 2), cell)
        parts = [tuple(indexes[shard][inner].tolist()) if shard in indexes else (_ABSENT, 0) for shard, inner in places]
        return [
            None if offset == _ABSENT else (self._key(shard), (offset, length))
            for (shard, _), (offset, length) in zip(places, parts, strict=True)
        ]

    def decode(self, cells: list[Cell]) -> Iterator[np.ndarray]:
        requests = self._requests(cells)
        fetched = self.objects.fetch([request for request in requests if request])
        for cell, request in zip(cells, requests, strict=True):
            data = next(fetched) if request else None
            if data is None and not self.allow_missing:
                raise self._missing(f"chunk {request[0]}" if request else f"chunk {cell} inside its shard", cell)
            if data is None:
                yield np.full(self.chunks, self.fill, self.dtype)
            elif self.codecs is None:
                yield self._read_with_zarr(cell)
            else:
                yield self._decode(data, self.codecs, self.stored_type, self.chunks, cell)

    def _decode(self, data: Any, codecs: list[Any], dtype: Any, shape: tuple[int, ...], cell: Cell) -> np.ndarray:
        from numcodecs.compat import ensure_contiguous_ndarray

        try:
            for codec in codecs:
                if codec.codec_id == "blosc" and int.from_bytes(data[12:16], "little") != len(data):
                    raise ValueError("cut short")  # Blosc would read on past the end
                if _claimed_bytes(codec.codec_id, data) > _MOST_BYTES_A_VALUE * math.prod(shape) + 4096:
                    raise ValueError("a chunk claims to be larger than it can be")
                data = codec.decode(data)
            return ensure_contiguous_ndarray(data).view(dtype).reshape(shape, order=self.order)
        except Exception as error:  # each codec has errors of its own
            raise self._damaged(cell, error) from error

    def _read_with_zarr(self, cell: Cell) -> np.ndarray:
        import zarr

        region = tuple(slice(index * size, (index + 1) * size) for index, size in zip(cell, self.chunks, strict=True))
        with self.objects.store() as store:
            array = zarr.Array(zarr.AsyncArray(self.metadata, zarr.storage.StorePath(store, self.member)))
            return self.objects.retrying(lambda: array[region])


def _encoding_attributes(array: "zarr.Array") -> dict[str, Any]:
    """Return the attributes, with `_FillValue` taken from where xarray keeps it."""
    attributes = dict(array.attrs)
    if array.metadata.zarr_format == 2:
        if "_ARRAY_DIMENSIONS" in attributes and array.metadata.fill_value is not None:
            attributes["_FillValue"] = array.metadata.fill_value
    elif isinstance(text := attributes.get("_FillValue"), str) and re.fullmatch("[A-Za-z0-9+/]{11}=", text):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(text), "<f8")
    return attributes


def _reader(array: "zarr.Array", objects: Objects, name: str, choice: Choice) -> Reader:
    stored = ZarrReader(array, objects, name, choice.allow_missing)
    return decoded(stored, encoding_of(_encoding_attributes(array), stored.dtype))


def _holds_text(array: "zarr.Array") -> bool:
    """Version 2 stores other objects in the same way, with a filter that may be a pickle."""
    codecs = [*array.filters, *array.compressors] if array.metadata.zarr_format == 2 else []
    return array.dtype.kind in "SUT" and not any(codec.codec_id == "pickle" for codec in codecs)


def _entry(key: str, array: "zarr.Array", objects: Objects, name: str, choice: Choice) -> Entry:
    group, _, leaf = key.rpartition("/")
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    is_named = isinstance(names, list | tuple) and len(names) == array.ndim and any(names)
    axes = tuple(str(axis or "") for axis in names) if is_named else ()
    return Entry(
        key,
        array.shape,
        array.dtype,
        partial(_reader, array, objects, name, choice),
        axes == (leaf,),
        named_coordinates(array.attrs, group),
        axes,
        " ".join(words(array.attrs.get("units"))) or None,
        (lambda: np.array(objects.retrying(lambda: array[...]).tolist()).astype(str)) if _holds_text(array) else None,
    )


def zarr_readers(node: "zarr.Array | zarr.Group", objects: Objects, choice: Choice) -> list[Reader]:
    """Return the trajectories of an array or a group."""
    if hasattr(node, "shape"):
        return arrange_entry(_entry("", node, objects, objects.name, choice), (), objects.name, choice)
    entries, coordinates = [], list(named_coordinates(node.attrs, ""))
    for key, item in members(node, objects):
        if hasattr(item, "shape"):
            entries.append(_entry(key, item, objects, f"{objects.name}:{key}", choice))
        else:
            coordinates += named_coordinates(item.attrs, key)
    return choose(entries, objects.name, choice, node.attrs.get(LABELS), coordinates)


def is_zarr_folder(path: files.PathLike) -> bool:
    return any(os.path.exists(os.path.join(path, marker)) for marker in ("zarr.json", ".zarray", ".zgroup"))


def is_zipped_zarr(file: File) -> bool:
    return any(os.path.basename(member) in METADATA for member in file.zip_members())


def open_zarr(file: File) -> list[Reader]:
    import zarr

    path, name, choice = file.path, file.name, file.choice
    objects = Objects(path, name, choice.storage_options)

    def readers() -> list[Reader]:
        with objects.store() as store:
            # An archive of a folder has the store one level down.
            top = [name for name in objects.children("") if name != ".DS_Store"] if path.endswith(".zip") else []
            root = top[0] if len(top) == 1 and top[0] not in METADATA else ""
            try:
                return zarr_readers(zarr.open(store, mode="r", path=root), objects, choice)
            except Exception as error:
                if objects.is_remote and (is_access_denied(error) or is_access_denied(error.__cause__)):
                    with suppress(FileNotFoundError):
                        return zarr_readers(zarr.open(objects.forgiving_store(), mode="r"), objects, choice)
                raise

    try:
        return objects.retrying(readers)
    except FileNotFoundError as error:
        raise InputError(f"There is no Zarr array or group at {name}. Check the path.") from error


def from_zarr_object(node: "zarr.Array | zarr.Group", name: str, choice: Choice) -> list[Reader]:
    """Describe an array or group that the user has opened."""
    store = node.store
    if type(store).__name__ == "LocalStore":
        objects = Objects(os.path.realpath(store.root), str(store.root))
    elif type(store).__name__ == "FsspecStore":
        objects = Objects(store.fs.unstrip_protocol(store.path), name, given=store)
    else:
        objects = Objects("", name, given=store)
    return zarr_readers(with_fresh_metadata(node, objects), objects, choice)
