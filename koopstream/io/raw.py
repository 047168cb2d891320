"""Reading bytes at known places in a file, with no library lock and nothing left open."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError

_WORTH_A_SEEK = 1 << 16  # bytes
_LONGEST_HINT = 1 << 20  # bytes; Linux heeds only the start of a long one


@contextmanager
def opened(path: str, name: str) -> Iterator[int]:
    """Yield a file descriptor; failures of the file system become messages."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            yield descriptor
        finally:
            os.close(descriptor)
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror or error}. Check that it is there and readable."
        ) from error


def version(file: int | str) -> tuple[int, int]:
    """Return what changes when a file is written to, so that remembered offsets are never used on new bytes."""
    status = os.stat(file)
    return status.st_size, status.st_mtime_ns


def read_ahead(path: str, extents: Iterable[tuple[int, int]]) -> None:
    """Ask the system to start fetching some ranges of bytes, each a (start, stop). It is only a hint."""
    if not hasattr(os, "posix_fadvise"):
        return
    with suppress(InputError), opened(path, path) as descriptor:
        for start, stop in extents:
            for first in range(start, stop, _LONGEST_HINT):
                os.posix_fadvise(descriptor, first, min(_LONGEST_HINT, stop - first), os.POSIX_FADV_WILLNEED)


def expect_gaps(descriptor: int) -> None:
    """Keep the system from fetching what lies between our reads."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)


def read_into(descriptor: int, out: np.ndarray, offset: int) -> bool:
    """Fill a C-ordered array from the file, and tell whether the file was long enough."""
    view = memoryview(out.reshape(-1).view(np.uint8))  # type: ignore[arg-type]
    while len(view):
        count = os.preadv(descriptor, [view[: 1 << 30]], offset)
        if not count:
            return False
        view, offset = view[count:], offset + count
    return True


@dataclass(frozen=True)
class Contiguous:
    """Where a whole, uncompressed array lies in a file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool = False

    def slab(self, index: int) -> "Contiguous":
        """Locate `array[index]` of a C-ordered array."""
        size = math.prod(self.shape[1:]) * self.dtype.itemsize
        return Contiguous(self.offset + index * size, self.shape[1:], self.dtype)

    def extents(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Return the bytes of some rows, if they lie together."""
        row = math.prod(self.shape[1:]) * self.dtype.itemsize
        return [] if self.fortran else [(self.offset + start * row, self.offset + stop * row)]

    def read(self, descriptor: int, start: int, stop: int, columns: np.ndarray | None = None) -> np.ndarray | None:
        """Return rows as a 2-D array, or None if the file ends first."""
        width, size = math.prod(self.shape[1:]), self.dtype.itemsize
        if not self.fortran:
            out = np.empty((stop - start, width), self.dtype)
            if not read_into(descriptor, out, self.offset + start * width * size):
                return None
            return out if columns is None else out[:, columns]
        stored = np.arange(width).reshape(self.shape[1:], order="F").ravel()
        stored = stored if columns is None else stored[columns]
        out = np.empty((len(stored), stop - start), self.dtype)
        for row, column in zip(out, stored.tolist(), strict=True):
            if not read_into(descriptor, row, self.offset + (column * self.shape[0] + start) * size):
                return None
        return out.T


def read_region(
    descriptor: int,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    region: Sequence[tuple[int, int]],
    row_bytes: int | None = None,
) -> np.ndarray | None:
    """Read between two limits on each axis of a C-ordered array whose rows may lie apart; None if the file is cut."""
    strides = [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    strides[0] = row_bytes or strides[0]
    sizes = [stop - start for start, stop in region]
    if not all(sizes):
        return np.empty(sizes, dtype)
    span = dtype.itemsize + sum((size - 1) * stride for size, stride in zip(sizes, strides, strict=True))
    axis = next((axis for axis, size in enumerate(sizes) if size > 1), 0)
    # Where the time is not the first axis, the span is most of the array.
    if span - math.prod(sizes) * dtype.itemsize > _WORTH_A_SEEK * sizes[axis]:
        rows = ([*region[:axis], (row, row + 1), *region[axis + 1 :]] for row in range(*region[axis]))
        parts = [read_region(descriptor, offset, shape, dtype, row, row_bytes) for row in rows]
        whole = [part for part in parts if part is not None]
        return np.concatenate(whole, axis) if len(whole) == len(parts) else None
    first = offset + sum(start * stride for (start, _), stride in zip(region, strides, strict=True))
    data = np.empty(span, np.uint8)
    return np.ndarray(sizes, dtype, data, 0, strides) if read_into(descriptor, data, first) else None
