"""HDF5 datasets.

h5py has one lock for all files, so contiguous data and plain or gzipped chunks are read at
their offsets instead. h5py reads the rest, and any file that has changed since it was opened.
"""

import contextlib
import errno
import math
import os
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError, optional
from .. import raw
from ..file import Choice, File
from ..handles import borrow
from ..reader import Reader
from .chunks import Cell, ChunkedReader, Region
from .labels import LABELS
from .layout import Entry, arrange, choose
from .memory import ArrayReader
from .virtual import check_sources

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEFLATE, _SHUFFLE = 1, 2
_DIRECT_FILTERS = ((), (_DEFLATE,), (_SHUFFLE,), (_SHUFFLE, _DEFLATE))
_SMALLEST_DIRECT_CHUNK = 8192  # bytes; below this, h5py's loop over chunks beats ours


def open_file(path: str, name: str) -> "h5py.File":
    """Open for reading, waiting a little for a writer and doing without locks where there are none."""
    import h5py

    options: dict[str, bool] = {}
    for pause in (0.0, 0.1, 0.4, 1.5, None):
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            busy = error.errno == errno.EAGAIN or "already open for write" in str(error)
            if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524) and not options:
                options = {"locking": False}
            elif busy and pause is not None:
                with contextlib.suppress(OSError):
                    return h5py.File(path, "r", swmr=True)
                time.sleep(pause)
            elif busy:
                raise InputError(f"{name} is held by a program that writes it. Wait, or read a copy.") from error
            else:
                raise InputError(f"Cannot read {name} as HDF5 ({error}). Copy or write it again.") from error
    raise AssertionError("unreachable")


@contextlib.contextmanager
def understanding(name: str) -> Iterator[None]:
    """Turn a failure into a message. h5py raises errors of any kind for what is damaged, or not where it belongs."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{name} is damaged, or not laid out as its format requires ({type(error).__name__}: {error}). Copy or "
            "write it again."
        ) from error


class _Changed(Exception):
    """The file is no longer the one whose offsets we hold."""


class Container:
    """What all the datasets of an open file share. h5py's low-level calls keep thousands of them cheap."""

    def __init__(self, item: "h5py.HLObject", path: str, allow_missing: bool) -> None:
        from h5py import h5f

        file = item.file.id
        self.path, self.allow_missing, self.version, self.number = path, allow_missing, raw.version(path), file.fileno
        self.at_rest = file.get_intent() == h5f.ACC_RDONLY and not file.get_create_plist().get_userblock()

    def is_plain(self, dataset: "h5py.h5d.DatasetID", dtype: np.dtype) -> bool:
        """Tell whether the bytes at a dataset's offsets in this file are just what NumPy would hold."""
        return self.at_rest and dataset.fileno == self.number and dataset.get_type().equal(_native_layout(dtype))


@cache
def _native_layout(dtype: np.dtype) -> "h5py.h5t.TypeID":
    from h5py import h5t

    return h5t.py_create(dtype, logical=True)


class Hdf5Reader(ChunkedReader):
    contiguous: raw.Contiguous | None = None
    table: np.ndarray | None = None  # the offset and size of each chunk
    filters: tuple[int, ...] = ()

    def __init__(self, dataset: "h5py.h5d.DatasetID", container: Container, name: str, key: str) -> None:
        """Describe the h5py `DatasetID` that has the path `key` in its file."""
        import h5py

        self.name, self.path, self.member, self.version = name, container.path, key, container.version
        self.stored_type = dataset.dtype
        self._take_shape(dataset.shape, self.stored_type)
        self.chunks = (1, *self.shape[1:])
        plain = self.length and self.width and container.is_plain(dataset, self.stored_type)
        if plain and (offset := dataset.get_offset()) is not None:
            self.contiguous = raw.Contiguous(offset, self.shape, self.stored_type)
            return
        properties = dataset.get_create_plist()
        if properties.get_layout() == h5py.h5d.CHUNKED:
            self.chunks = properties.get_chunk()
            self.chunk = self.chunks[0]
            self.filters = tuple(properties.get_filter(index)[0] for index in range(properties.get_nfilters()))
            self._load_plugins()
            if plain and self.filters in _DIRECT_FILTERS and self.chunk_bytes() >= _SMALLEST_DIRECT_CHUNK:
                self._locate_chunks(dataset)
        if self.table is None and not container.allow_missing:
            check_written(h5py.Dataset(dataset), name)

    def _load_plugins(self) -> None:
        from h5py import h5z

        for number in self.filters:
            if not h5z.filter_avail(number):
                optional("hdf5plugin", f"{self.name} uses HDF5 compression filter {number}, which")
            if not h5z.filter_avail(number):
                raise InputError(
                    f"{self.name} uses HDF5 filter {number}, which is not installed. Rewrite it with h5repack."
                )

    def _locate_chunks(self, dataset: "h5py.h5d.DatasetID") -> None:
        found: list[h5py.h5d.StoreInfo] = []
        dataset.chunk_iter(found.append)
        if len(found) == math.prod(self.grid()) and not any(chunk.filter_mask for chunk in found):
            cells = np.array([chunk.chunk_offset for chunk in found]) // self.chunks
            self.table = np.zeros((*self.grid(), 2), np.int64)
            self.table[tuple(cells.T)] = [(chunk.byte_offset, chunk.size) for chunk in found]
            offsets, sizes = self.table.reshape(-1, 2).T
            if (sizes <= 0).any() or (offsets > self.version[0] - sizes).any():
                raise InputError(f"{self.name} has a damaged index of its chunks. Copy or write it again.")

    def read_region(self, region: Region) -> np.ndarray:
        with contextlib.suppress(_Changed):
            if self.table is not None:
                return super().read_region(region)
            if self.contiguous is not None:
                return self._read_contiguous(self.contiguous, region)
        return self._read_with_h5py(region)

    def read_ahead(self, start: int, stop: int) -> None:
        if self.contiguous is not None:
            raw.read_ahead(self.path, self.contiguous.extents(start, stop))
        elif self.table is not None:
            chunks = self.table[start // self.chunk : -(-stop // self.chunk)].reshape(-1, 2).tolist()
            raw.read_ahead(self.path, [(offset, offset + size) for offset, size in chunks])

    def _read_contiguous(self, array: raw.Contiguous, region: Region) -> np.ndarray:
        rows = region[0]
        if len(region) > 1 and region[1] != (0, self.shape[1]):  # a part of one row
            array, rows = array.slab(rows[0]), region[1]
        with raw.opened(self.path, self.name) as descriptor:
            frames = array.read(descriptor, *rows)
            if frames is None or raw.version(descriptor) != self.version:
                raise _Changed
        return frames.reshape([stop - start for start, stop in region])

    def decode(self, cells: list[Cell]) -> Iterator[np.ndarray]:
        assert self.table is not None
        with raw.opened(self.path, self.name) as descriptor:
            for cell in cells:
                offset, size = self.table[cell].tolist()
                data = os.pread(descriptor, size, offset)
                if raw.version(descriptor) != self.version:
                    raise _Changed
                yield self._unfilter(data, cell)

    def _unfilter(self, data: bytes | bytearray, cell: Cell) -> np.ndarray:
        import deflate

        try:
            if _DEFLATE in self.filters:
                data = deflate.zlib_decompress(data, self.chunk_bytes())
            values = np.frombuffer(data, np.uint8)
            if _SHUFFLE in self.filters and self.dtype.itemsize > 1:
                from koopstream_kernels.bytes import unshuffle

                values = unshuffle(values, self.dtype.itemsize)
            return values.view(self.stored_type).reshape(self.chunks)
        except (deflate.DeflateError, ValueError) as error:
            raise self._damaged(cell, error) from error

    def _read_with_h5py(self, region: Region) -> np.ndarray:
        self._load_plugins()  # this may be another process
        opener = partial(open_file, self.path, self.name)
        with raw.opened(self.path, self.name) as descriptor:
            changed = raw.version(descriptor) != self.version
        # A file that someone is writing is held no longer than needed.
        with understanding(self.name), opener() if changed else borrow((self.path, self.version), opener) as file:
            dataset = file.get(self.member)
            if dataset is None or dataset.shape[1:] != self.shape[1:] or dataset.shape[0] < self.length:
                raise self._shortened()
            try:
                return dataset[tuple(slice(*limits) for limits in region)]
            except OSError as error:
                first, end = region[0]
                raise InputError(
                    f"{self.name} is damaged within frames {first:,} to {end - 1:,} ({error}). Copy or write it again."
                ) from error


def check_written(dataset: "h5py.Dataset", name: str) -> None:
    """Refuse a dataset with parts that HDF5 would read as its fill value."""
    cure = "Restore it, or pass allow_missing=True if the fill value is meant there."
    if not dataset.size:
        return
    if dataset.is_virtual:
        check_sources(dataset, name, cure, check_written)
    elif dataset.chunks is None:
        if not dataset.id.get_storage_size():
            raise InputError(f"{name} was created, but its frames were never written. {cure}")
    else:
        grid = [-(-length // size) for length, size in zip(dataset.shape, dataset.chunks, strict=True)]
        if dataset.id.get_num_chunks() < math.prod(grid):
            written: set[Cell] = set()
            dataset.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset))
            corners = (tuple(np.multiply(cell, dataset.chunks).tolist()) for cell in np.ndindex(*grid))
            first = next(corner for corner in corners if corner not in written)[0]
            raise InputError(
                f"{name} has {math.prod(grid) - len(written):,} chunks that were never written, the first at "
                f"frame {first:,}. {cure}"
            )


def _datasets(
    group: "h5py.h5g.GroupID",
    prefix: str,
    name: str,
    wanted: Callable[[str], bool],
    above: tuple["h5py.h5g.GroupID", ...] = (),
) -> Iterator[tuple[str, "h5py.h5d.DatasetID"]]:
    """Yield the path and `DatasetID` of all under a `GroupID`, following links, which h5py's own walk passes over."""
    import h5py

    keys: list[bytes] = []
    group.links.iterate(keys.append)
    for key in keys:
        path = prefix + key.decode(errors="surrogateescape")
        try:
            item = h5py.h5o.open(group, key)
        except (KeyError, OSError) as error:
            if not wanted(path):
                continue
            raise InputError(
                f"{name}:{path} is a link to something missing ({error}). Restore its target, or choose the others "
                "with datasets=."
            ) from error
        if isinstance(item, h5py.h5d.DatasetID):
            yield path, item
        elif isinstance(item, h5py.h5g.GroupID) and item not in (*above, group):
            yield from _datasets(item, f"{path}/", name, wanted, (*above, group))


def _is_alias(file: "h5py.h5g.GroupID", key: str) -> bool:
    import h5py

    parts, root = key.encode(errors="surrogateescape").split(b"/"), h5py.h5o.open(file, b"/")
    for depth in range(1, len(parts) + 1):
        if (kind := root.links.get_info(b"/".join(parts[:depth])).type) != h5py.h5l.TYPE_HARD:
            return bool(kind == h5py.h5l.TYPE_SOFT)
    return False


def is_hdf5(file: File) -> bool:
    return any(file.head[offset : offset + 8] == _SIGNATURE for offset in (0, 512, 1024, 2048))


def open_hdf5(file: File) -> list[Reader]:
    with understanding(file.name), open_file(file.path, file.name) as root:
        return _trajectories(root, file)


def _trajectories(item: "h5py.Group | h5py.Dataset", file: File) -> list[Reader]:
    """Return the trajectories of a group or dataset of `file`."""
    import h5py

    name, choice = file.name, file.choice
    container = Container(item, file.path, choice.allow_missing)
    if isinstance(item, h5py.Dataset):
        return arrange(Hdf5Reader(item.id, container, f"{name}:{item.name[1:]}", item.name[1:]), choice)
    if "koopstream" in item.attrs:
        raise InputError(f"{name} holds results, not frames. Open it with koopstream.load.")
    is_md = "h5md" in item or ("coordinates" in item and ("topology" in item or "spatial" in item))
    if choice.datasets is None and is_md:
        raise InputError(f"{name} is an MD file, which needs features=, such as features='torsions'.")
    root = f"{item.name}/".lstrip("/")

    def reader(key: str) -> Reader:  # opened again, since an open dataset takes tens of kilobytes
        dataset = h5py.h5d.open(item.id, f"/{key}".encode(errors="surrogateescape"))
        return Hdf5Reader(dataset, container, f"{name}:{key}", key)

    entries = [
        Entry(key.removeprefix(root), dataset.shape or (), dataset.dtype, partial(reader, key))
        for key, dataset in _datasets(item["."].id, root, name, lambda key: choice.may_take(key.removeprefix(root)))
    ]
    if choice.datasets is None and not root:  # a soft link is a second name for something else in the file
        entries = [entry for entry in entries if not _is_alias(item.id, entry.key)]
    return choose(entries, name, choice, item.attrs.get(LABELS))


def from_h5py_object(item: "h5py.Group | h5py.Dataset", choice: Choice) -> list[Reader]:
    """Read through the file's path, so that the result can travel to other processes and outlive the object."""
    import h5py

    if not item:
        raise InputError("That h5py object's file is closed. Pass its path, with datasets= to choose within it.")
    if item.file.driver == "sec2" and item.name and os.path.isfile(item.file.filename):
        return _trajectories(item, File(item.file.filename, choice))

    def reader(dataset: h5py.Dataset) -> Reader:
        if not choice.allow_missing:
            check_written(dataset, str(dataset.name))
        return ArrayReader(dataset, str(dataset.name))

    if isinstance(item, h5py.Dataset):
        return arrange(reader(item), choice)
    datasets = {key: value for key, value in item.items() if isinstance(value, h5py.Dataset)}
    entries = [Entry(key, value.shape, value.dtype, partial(reader, value)) for key, value in datasets.items()]
    return choose(entries, item.name, choice)
