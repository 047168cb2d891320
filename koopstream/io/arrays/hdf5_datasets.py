"""Reading one HDF5 dataset.

h5py has one lock for all files, so contiguous data and plain or gzipped chunks are read at
their offsets instead. h5py reads the rest, and any file that has changed since it was opened.
"""

import contextlib
import copy
import itertools
import math
import os
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError, optional
from .. import raw
from ..handles import borrow
from ..reader import Reader
from .cf import ENCODING_KEYS, encoding_of
from .chunks import Cell, ChunkedReader, Region, enclosing_run
from .hdf5_files import (
    MISSING_CURE,
    Container,
    attributes_of,
    converted,
    open_file,
    path_of,
    read_as_stored,
    translating_hdf5_errors,
    type_of,
)
from .virtual import VirtualReader

if TYPE_CHECKING:
    import h5py

Lineage = tuple[tuple[str, str], ...]  # the file and key of each virtual dataset on the way to a source
_DEFLATE, _SHUFFLE = 1, 2
_DIRECT_FILTERS = ((), (_DEFLATE,), (_SHUFFLE,), (_SHUFFLE, _DEFLATE))
_SMALLEST_DIRECT_CHUNK = 8192  # bytes; below this, h5py's loop over chunks beats ours
# Tables of so many chunks are built by whoever reads. Every Dask task would build a longer one again.
_LOCATED_LATE = range(256, 32768)


class ExternalReader(ChunkedReader):
    """A dataset whose bytes lie in raw files. HDF5 itself would read zeros past the end of one."""

    def __init__(self, dataset: "h5py.Dataset", container: Container, name: str) -> None:
        self.name, self.file, self.allow_missing = name, container.path, container.allow_missing
        self._take_shape(dataset.shape, dataset.dtype)
        self.chunks, self.stored_type = (1, *self.shape[1:]), dataset.dtype
        own = dataset.id.get_type()
        self.size = own.get_size()
        self.odd_type = None if own.equal(type_of(self.stored_type)) else own.encode()
        prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
        self.segments: list[tuple[str, int, int, int]] = []  # a file, the offset there, and the bytes it holds
        start, total = 0, dataset.size * self.size
        for file_name, offset, size in dataset.external:
            if (stop := min(total, start + size)) > start:
                path = self._find(os.fsdecode(file_name), prefix)
                with raw.opened(path, self._label(path)) as descriptor:
                    if os.fstat(descriptor).st_size < offset + stop - start and not self.allow_missing:
                        raise self._cut(path)
                self.segments.append((path, offset, start, stop))
            start = stop
        if start < total:
            raise InputError(f"{name} is larger than its external storage. Write it again.")

    def _find(self, file_name: str, prefix: str) -> str:
        """HDF5 takes a relative name from the working folder, though a file beside the dataset may be meant."""
        folder = os.path.dirname(self.file)
        prefix = prefix or os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", folder or ".")
        places = [os.path.realpath(os.path.join(place, file_name)) for place in ([prefix] if prefix else ["", folder])]
        found = [path for path in places if os.path.exists(path)] or places[:1]
        if len(found) > 1 and not os.path.samefile(*found):
            raise InputError(
                f"The external storage of {self.name} may be {found[0]} or {found[1]}. Run from the folder that is "
                "meant, or name it in the environment variable HDF5_EXTFILE_PREFIX."
            )
        return found[0]

    def _label(self, path: str) -> str:
        return f"{path}, the external storage of {self.name}"

    def _cut(self, path: str) -> InputError:
        return InputError(f"{self._label(path)}, is shorter than it expects. {MISSING_CURE}")

    def paths(self) -> tuple[str, ...]:
        return tuple(filter(None, dict.fromkeys([self.path, self.file, *(segment[0] for segment in self.segments)])))

    def read_region(self, region: Region) -> np.ndarray:
        first, block, within = enclosing_run(self.shape, region)
        first, data = first * self.size, np.zeros(math.prod(block) * self.size, np.uint8)
        for path, offset, start, stop in self.segments:
            low, high = max(first, start), min(first + len(data), stop)
            if low < high:
                with raw.opened(path, self._label(path)) as descriptor:
                    whole = raw.read_into(descriptor, data[low - first : high - first], offset + low - start)
                if not whole and not self.allow_missing:
                    raise self._cut(path)
        if self.odd_type is not None:
            from h5py import h5t

            data = converted(data, h5t.decode(self.odd_type), self.stored_type)
        return data.view(self.stored_type).reshape(block)[within]


def stored_reader(
    dataset: "h5py.h5d.DatasetID", container: Container, name: str, key: str, above: Lineage = ()
) -> ChunkedReader:
    """Return a reader of the values that a dataset stores, wherever they lie."""
    import h5py

    home, own_key = container, key
    if dataset.fileno != container.number:  # behind an external link
        linked = h5py.Dataset(dataset)
        home, own_key = Container(linked, path_of(linked.file), container.allow_missing), linked.name[1:]
    if (home.path, own_key) in above:
        raise InputError(f"{name} is a virtual dataset that draws on itself. Write it again.")
    properties = dataset.get_create_plist() if dataset.get_offset() is None else None
    reader: ChunkedReader
    if properties is not None and properties.get_layout() == h5py.h5d.VIRTUAL:
        describe = partial(stored_reader, above=(*above, (home.path, own_key)))
        reader = VirtualReader(h5py.Dataset(dataset), home, name, describe)
    elif properties is not None and properties.get_external_count():
        reader = ExternalReader(h5py.Dataset(dataset), home, name)
    elif home.path:
        reader = Hdf5Reader(dataset, home, name, own_key, above)
    else:
        reader = _HeldReader(h5py.Dataset(dataset), home, name)
    reader.path, reader.member = container.path, key if container.path else ""
    reader.encoding = encoding_of(attributes_of(dataset, ENCODING_KEYS), reader.dtype) or reader.encoding
    return reader


class _HeldReader(ChunkedReader):
    """A dataset that no path leads to, as in a file in memory."""

    def __init__(self, dataset: "h5py.Dataset", container: Container, name: str) -> None:
        self.name, self.dataset = name, dataset
        self._take_shape(dataset.shape, dataset.dtype)
        self.chunks = (1, *self.shape[1:])
        if not container.allow_missing:
            check_written(dataset, name)

    def read_region(self, region: Region) -> np.ndarray:
        with translating_hdf5_errors(self.name):
            values = self.dataset[tuple(slice(*limits) for limits in region)]
        if values.shape != tuple(stop - start for start, stop in region):
            raise self._shortened()
        return values


class _Changed(Exception):
    """The file is no longer the one whose offsets we hold."""


class Hdf5Reader(ChunkedReader):
    contiguous: raw.Contiguous | None = None
    table: np.ndarray | None = None  # the offset and size of each chunk
    first_row = 0  # of the grid, in the table of an excerpt
    chunks_until_table: int | None = None  # that h5py is still to read before a table pays
    filters: tuple[int, ...] = ()
    is_bits = False  # whether its type is a bit field

    def __init__(
        self, dataset: "h5py.h5d.DatasetID", container: Container, name: str, key: str, above: Lineage = ()
    ) -> None:
        """Describe the h5py `DatasetID` that has the path `key` in its file."""
        import h5py

        self.name, self.path, self.member, self.version = name, container.path, key, container.version
        self.file, self.key = self.path, key  # a linked dataset is read from here, and known by `path` and `member`
        self.allow_missing, self.above = container.allow_missing, above
        self.stored_type = dataset.dtype
        self._take_shape(dataset.shape, self.stored_type)
        self.chunks = (1, *self.shape[1:])
        plain = self.length and self.width and container.is_plain(dataset, self.stored_type)
        if plain and (offset := dataset.get_offset()) is not None:
            self.contiguous = raw.Contiguous(offset, self.shape, self.stored_type)
            return
        self.is_bits = dataset.get_type().get_class() == h5py.h5t.BITFIELD
        properties = dataset.get_create_plist()
        if properties.get_layout() == h5py.h5d.CHUNKED:
            self.chunks = self.stored_chunks = properties.get_chunk()
            self.chunk = self.chunks[0]
            self.filters = filters_of(properties)
            load_plugins(self.filters, name)
            if plain and self.chunk_bytes() >= _SMALLEST_DIRECT_CHUNK and self._knows_layout(dataset, properties):
                if (count := math.prod(self.grid())) in _LOCATED_LATE:
                    self.chunks_until_table = count // 32
                else:
                    self._locate_chunks(dataset)
        if self.table is None and not container.allow_missing:
            check_written(h5py.Dataset(dataset), name)

    def paths(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.path, self.file]))

    def has_grown(self) -> bool:
        with translating_hdf5_errors(self.name), open_file(self.file, self.name) as file:
            return self.key in file and file[self.key].shape[0] > self.length

    def _knows_layout(self, dataset: "h5py.h5d.DatasetID", properties: "h5py.h5p.PropDCID") -> bool:
        if self.filters not in _DIRECT_FILTERS or not _lists_chunks_rightly(dataset):
            return False
        return _SHUFFLE not in self.filters or tuple(properties.get_filter(0)[2]) == (self.dtype.itemsize,)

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
            # Chunks that reach over the edge may be stored unfiltered, under a flag that h5py does not show.
            ragged = np.flatnonzero(np.remainder(self.shape, self.chunks))
            if self.filters and any((self.table[..., 1].take(-1, axis) == self.chunk_bytes()).any() for axis in ragged):
                self.table = None

    def _locate_when_due(self, region: Region) -> None:
        if (left := self.chunks_until_table) is None or left < 0:
            return
        self.chunks_until_table = left = left - len(self.cells(region))
        if left < 0 and self._is_unchanged():
            located = copy.copy(self)  # other threads must not see half a table
            with translating_hdf5_errors(self.name), open_file(self.file, self.name) as file:
                located._locate_chunks(file[self.key].id)
            self.table = located.table  # `decode` checks the file's version again

    def _is_unchanged(self) -> bool:
        with raw.opened(self.file, self.name) as descriptor:
            return raw.version(descriptor) == self.version

    def _table_rows(self, start: int, stop: int) -> np.ndarray | None:
        """Return the rows of the table for some frames, if it has them."""
        first, end = start // self.chunk - self.first_row, -(-stop // self.chunk) - self.first_row
        return self.table[first:end] if self.table is not None and 0 <= first <= end <= len(self.table) else None

    def excerpt(self, start: int, stop: int) -> Reader:
        if self.table is None:
            return self
        narrowed = copy.copy(self)
        narrowed.table, narrowed.first_row = self._table_rows(start, stop), start // self.chunk
        narrowed.chunks_until_table = None
        return narrowed

    def read_region(self, region: Region) -> np.ndarray:
        self._locate_when_due(region)
        with contextlib.suppress(_Changed):
            if (chunks := self._table_rows(*region[0])) is not None:
                are_rows = self.chunks[1:] == self.shape[1:] == tuple(stop - start for start, stop in region[1:])
                if are_rows and not self.filters:
                    return self._read_rows(*region[0], chunks[..., 0].ravel())
                return super().read_region(region)
            if self.contiguous is not None:
                return self._read_contiguous(self.contiguous, region)
        return self._read_with_h5py(region)

    def read_ahead(self, start: int, stop: int) -> None:
        if self.contiguous is not None:
            raw.read_ahead(self.file, self.contiguous.extents(start, stop))
        elif (rows := self._table_rows(start, stop)) is not None:
            chunks = rows.reshape(-1, 2).tolist()
            raw.read_ahead(self.file, [(offset, offset + size) for offset, size in chunks])

    def _read_contiguous(self, array: raw.Contiguous, region: Region) -> np.ndarray:
        with raw.opened(self.file, self.name) as descriptor:
            values = raw.read_region(descriptor, array.offset, self.shape, array.dtype, region)
            if values is None or raw.version(descriptor) != self.version:
                raise _Changed
        return values

    def _read_rows(self, start: int, stop: int, offsets: np.ndarray) -> np.ndarray:
        """Read unfiltered chunks of whole rows straight into their place. Neighbours in the file take one call."""
        out, row_bytes = np.empty((stop - start, *self.shape[1:]), self.stored_type), self.chunk_bytes() // self.chunk
        places = np.flatnonzero(np.diff(offsets, prepend=-self.chunk_bytes() - 1) != self.chunk_bytes())
        firsts = [*(places * self.chunk - start % self.chunk).tolist(), len(out)]
        with raw.opened(self.file, self.name) as descriptor:
            for offset, (first, end) in zip(offsets[places].tolist(), itertools.pairwise(firsts), strict=True):
                if not raw.read_into(descriptor, out[max(first, 0) : end], offset + max(-first, 0) * row_bytes):
                    raise _Changed
            if raw.version(descriptor) != self.version:
                raise _Changed
        return out

    def decode(self, cells: list[Cell]) -> Iterator[np.ndarray]:
        assert self.table is not None
        with raw.opened(self.file, self.name) as descriptor:
            for cell in cells:
                offset, size = self.table[cell[0] - self.first_row][cell[1:]].tolist()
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
        load_plugins(self.filters, self.name)  # this may be another process
        opener = partial(open_file, self.file, self.name)
        with raw.opened(self.file, self.name) as descriptor:
            changed = raw.version(descriptor) != self.version
        # A file that someone is writing is held no longer than needed.
        with (
            translating_hdf5_errors(self.name),
            opener() if changed else borrow((self.file, self.version), opener) as file,
        ):
            dataset = file.get(self.key)
            if dataset is None or dataset.shape[1:] != self.shape[1:] or dataset.shape[0] < self.length:
                raise self._shortened()
            if changed and (dataset.is_virtual or dataset.external):
                container = Container(file, self.file, self.allow_missing)
                return stored_reader(dataset.id, container, self.name, self.key, self.above).read_region(region)
            if changed and not self.allow_missing:
                _check_region(dataset, self.name, region)
            try:
                values = (
                    read_as_stored(dataset, region)
                    if self.is_bits
                    else dataset[tuple(slice(*limits) for limits in region)]
                )
            except OSError as error:
                first, end = region[0]
                raise InputError(
                    f"{self.name} is damaged within frames {first:,} to {end - 1:,} ({error}). Copy or write it again."
                ) from error
            # HDF5 reads zeros past the end of a file that was cut while it was open.
            if os.path.getsize(self.file) < min(self.version[0], file.id.get_filesize()):
                raise self._shortened()
            return values


def filters_of(properties: "h5py.h5p.PropDCID") -> tuple[int, ...]:
    return tuple(properties.get_filter(index)[0] for index in range(properties.get_nfilters()))


def load_plugins(filters: tuple[int, ...], name: str) -> None:
    from h5py import h5z

    for number in filters:
        if not h5z.filter_avail(number):
            optional("hdf5plugin", f"{name} uses HDF5 compression filter {number}, which")
        if not h5z.filter_avail(number):
            raise InputError(f"{name} uses HDF5 filter {number}, which is not installed. Rewrite it with h5repack.")


def _lists_chunks_rightly(dataset: "h5py.h5d.DatasetID") -> bool:
    """HDF5 can list chunks at wrong places if an axis other than the first may grow."""
    return bool(dataset.get_space().get_simple_extent_dims(True)[1:] == dataset.shape[1:])


def _is_stored(dataset: "h5py.Dataset", corner: Cell) -> bool:
    try:
        dataset.id.read_direct_chunk(corner)
    except (OSError, RuntimeError, ValueError):
        return False
    return True


def check_written(dataset: "h5py.Dataset", name: str) -> None:
    """Refuse a dataset with parts that HDF5 would read as its fill value."""
    _check_region(dataset, name, [(0, length) for length in dataset.shape])


def _check_region(dataset: "h5py.Dataset", name: str, region: Region) -> None:
    if not dataset.size:
        return
    if (chunks := dataset.chunks) is None:
        if not dataset.id.get_storage_size():
            raise InputError(f"{name} was created, but its frames were never written. {MISSING_CURE}")
        return
    count = math.prod(-(-length // size) for length, size in zip(dataset.shape, chunks, strict=True))
    if (lacking := count - dataset.id.get_num_chunks()) <= 0:
        return
    written: set[Cell] = set()
    if listed := _lists_chunks_rightly(dataset.id):
        dataset.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset))
    starts = [range(start - start % size, stop, size) for (start, stop), size in zip(region, chunks, strict=True)]
    for cell in _grid([len(axis) for axis in starts]):
        corner = tuple(axis[index] for axis, index in zip(starts, cell, strict=True))
        if not (corner in written if listed else _is_stored(dataset, corner)):
            raise InputError(
                f"{name} has {lacking:,} chunks that were never written, the first at frame {corner[0]:,}. "
                f"{MISSING_CURE}"
            )


def _grid(counts: list[int]) -> Iterator[Cell]:
    """Yield cells lazily, since a damaged file may claim any number of them."""
    if not counts:
        yield ()
        return
    for index in range(counts[0]):
        yield from ((index, *rest) for rest in _grid(counts[1:]))
