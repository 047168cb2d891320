"""HDF5 arrays whose plain chunks are bands of columns, each of all the frames. Other bands then stay unread."""

import copy
from collections.abc import Iterable

import numpy as np

from .. import raw
from .chunks import ChunkedReader, Region, RegionReader
from .hdf5_datasets import Hdf5Reader

_MOST_BANDS, _NARROWEST = 32, 32  # columns
_FEWEST_FRAMES = 256  # of a shorter run, the bands would be little more than a page of the disk each
_LARGEST_CHUNK = 2**32 - 1  # bytes; HDF5's limit


def band_shape(length: int, width: int, dtype: np.dtype) -> tuple[int, int] | None:
    """Return the chunks for an array, or None if it is better left in one piece."""
    n_bands = min(_MOST_BANDS, width // _NARROWEST)
    if n_bands < 2 or length < _FEWEST_FRAMES:
        return None
    band = -(-width // n_bands)
    return (length, band) if length * band * dtype.itemsize <= _LARGEST_CHUNK else None


class _BandReader(RegionReader):
    """It reads any frames at their offsets, and leaves a file that has changed to h5py."""

    def __init__(self, chunked: Hdf5Reader, offsets: list[int]) -> None:
        self.chunked, self.offsets, self.band = copy.copy(chunked), offsets, chunked.chunks[1]
        self.chunked.table = None  # or it would read whole chunks
        self.name, self.path, self.member = chunked.name, chunked.path, chunked.member
        self._take_shape(chunked.shape, chunked.dtype)

    def _bands(self, start: int, stop: int, bands: Iterable[int]) -> np.ndarray | None:
        """Return some bands side by side."""
        offsets, skipped = [self.offsets[band] for band in bands], start * self.band * self.dtype.itemsize
        values = np.empty((len(offsets), stop - start, self.band), self.chunked.stored_type)
        with raw.opened(self.chunked.file, self.name) as descriptor:
            is_whole = all(
                raw.read_into(descriptor, own, at + skipped) for own, at in zip(values, offsets, strict=True)
            )
            if not is_whole or raw.version(descriptor) != self.chunked.version:
                return None
        return values.swapaxes(0, 1).reshape(stop - start, len(offsets) * self.band).astype(self.dtype, copy=False)

    def read_region(self, region: Region) -> np.ndarray:
        (start, stop), (left, right) = region
        values = self._bands(start, stop, range(left // self.band, -(-right // self.band)))
        if values is None:
            return self.chunked.read_region(region)
        return np.ascontiguousarray(values[:, left % self.band :][:, : right - left])

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        if (np.diff(columns) == 1).all():
            return self.read_region([(start, stop), (int(columns[0]), int(columns[-1]) + 1)])
        bands, places = np.unique(columns // self.band, return_inverse=True)
        if (values := self._bands(start, stop, bands.tolist())) is None:
            return self.read(start, stop)[:, columns]
        return values.take(places * self.band + columns % self.band, axis=1)

    def read_ahead(self, start: int, stop: int) -> None:
        row = self.band * self.dtype.itemsize
        raw.read_ahead(self.chunked.file, [(offset + start * row, offset + stop * row) for offset in self.offsets])

    def paths(self) -> tuple[str, ...]:
        return self.chunked.paths()

    def has_grown(self) -> bool:
        return self.chunked.has_grown()


def by_bands(reader: ChunkedReader) -> RegionReader:
    """Return a better reader for an array that is laid out so, and else the same."""
    if not isinstance(reader, Hdf5Reader) or reader.table is None or reader.filters or len(reader.shape) != 2:
        return reader
    is_banded = reader.chunks == band_shape(reader.length, reader.width, reader.dtype)
    return _BandReader(reader, reader.table[0, :, 0].tolist()) if is_banded else reader
