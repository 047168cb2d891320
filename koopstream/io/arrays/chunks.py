"""Assembling frames from a regular grid of chunks, as HDF5 and Zarr store them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ...base.errors import InputError
from ..reader import Reader
from .cf import Encoding

Cell = tuple[int, ...]
Region = Sequence[tuple[int, int]]

_MOST_SHARED_BYTES = 64 << 20
_last_chunks: ContextVar[dict[tuple["ChunkedReader", tuple[Cell, ...]], list[np.ndarray]]] = ContextVar("last_chunks")


@contextmanager
def sharing_chunks() -> Iterator[None]:
    """Let short runs that lie in the same chunks, and are read one after another, decode them once.

    The chunks go when the block ends, so that a later check of the input reads the file again.
    """
    token = _last_chunks.set({})
    try:
        yield
    finally:
        _last_chunks.reset(token)


class RegionReader(Reader):
    """A reader that gives `read_region`, from which the other ways to read follow."""

    def read(self, start: int, stop: int) -> np.ndarray:
        others = [(0, length) for length in self.shape[1:]]
        return self.read_region([(start, stop), *others]).reshape(stop - start, self.width)

    def read_slab(self, index: int, start: int, stop: int) -> np.ndarray:
        return self.read_region([(index, index + 1), (start, stop), (0, self.shape[2])])[0]

    def read_row(self, index: int, start: int, stop: int) -> np.ndarray:
        return self.read_region([(index, index + 1), (start, stop)])[0]


class ChunkedReader(RegionReader):
    """A reader whose format gives whole chunks, by their cell in the grid."""

    chunks: tuple[int, ...]
    encoding: Encoding | None = None  # declared for the stored values, which are what this reader gives

    def decode(self, cells: list[Cell]) -> Iterable[np.ndarray]:
        """Yield each chunk; one at the array's edge may be whole or cropped."""
        raise NotImplementedError

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        if len(self.shape) != 2 or self.chunks[1] >= self.width:
            return super().read_columns(start, stop, columns)
        out, step = np.empty((stop - start, len(columns)), self.dtype), self.chunks[1]
        for first in np.unique(columns - columns % step).tolist():
            wanted = (columns >= first) & (columns < first + step)
            band = self.read_region([(start, stop), (first, min(first + step, self.width))])
            out[:, wanted] = band[:, columns[wanted] - first]
        return out

    def read_region(self, region: Region) -> np.ndarray:
        out = np.empty([stop - start for start, stop in region], self.dtype)
        cells = self.cells(region) if out.size else []
        for cell, chunk in zip(cells, self._chunks_for(cells, out.nbytes), strict=True):
            source, target = [], []
            for index, size, (start, stop) in zip(cell, self.chunks, region, strict=True):
                first, end = max(start, index * size), min(stop, (index + 1) * size)
                source.append(slice(first - index * size, end - index * size))
                target.append(slice(first - start, end - start))
            _copy(out[tuple(target)], chunk[tuple(source)])
        return out

    def _chunks_for(self, cells: list[Cell], wanted_bytes: int) -> Iterable[np.ndarray]:
        last = _last_chunks.get(None)
        if last is None or not 2 * wanted_bytes <= len(cells) * self.chunk_bytes() <= _MOST_SHARED_BYTES:
            return self.decode(cells)
        if (key := (self, tuple(cells))) not in last:
            last.clear()
            last[key] = list(self.decode(cells))
        return last[key]

    def cells(self, region: Region) -> list[Cell]:
        ranges = (
            range(start // size, -(-stop // size)) for (start, stop), size in zip(region, self.chunks, strict=True)
        )
        return list(itertools.product(*ranges))

    def grid(self) -> tuple[int, ...]:
        return tuple(-(-length // size) for length, size in zip(self.shape, self.chunks, strict=True))

    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    def _frames_of(self, cell: Cell) -> str:
        first = cell[0] * self.chunks[0]
        return f"frames {first:,} to {min(self.length, first + self.chunks[0]) - 1:,}"

    def _missing(self, what: str, cell: Cell) -> InputError:
        return InputError(
            f"{self.name} lacks {what}, which holds {self._frames_of(cell)}: it was never written, or it is lost. "
            "Restore it, or pass allow_missing=True if the fill value is meant there."
        )

    def _damaged(self, cell: Cell, error: object) -> InputError:
        return InputError(f"{self.name} is damaged within {self._frames_of(cell)} ({error}). Copy or write it again.")


def enclosing_run(shape: tuple[int, ...], region: Region) -> tuple[int, tuple[int, ...], tuple[slice, ...]]:
    """Return the start and shape of an unbroken run of a C-ordered array that holds a region, and its place there."""
    axis = next((axis for axis, (start, stop) in enumerate(region) if stop - start != 1), len(shape) - 1)
    outer, inner = region[: axis + 1], region[axis + 1 :]
    first = sum(start * math.prod(shape[index + 1 :]) for index, (start, _) in enumerate(outer))
    block = (*(stop - start for start, stop in outer), *shape[axis + 1 :])
    return first, block, (*[slice(None)] * len(outer), *(slice(*limits) for limits in inner))


def _copy(target: np.ndarray, source: np.ndarray) -> None:
    """Copy a block. NumPy is slow on many short rows, so those move as one item each."""
    narrow = target.ndim == 2 and 1 < target.shape[1] <= 16 and not target.flags.c_contiguous
    if narrow and source.dtype == target.dtype and source.strides[1] == source.itemsize:
        row = np.dtype((np.void, target.shape[1] * target.itemsize))
        target, source = target.view(row), source.view(row)
    target[...] = source
