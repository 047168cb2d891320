"""Arrays that the user holds."""

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from ...base.errors import InputError
from ..bundles import LONGEST_BUNDLED, Bundle
from ..reader import Reader


class Sliceable(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> Any: ...


def as_plain_array(frames: Any, name: str) -> np.ndarray:
    if type(frames) is not np.ndarray and np.ma.is_masked(frames):
        raise InputError(f"{name} has masked values. Fill them, as with array.filled(numpy.nan).")
    return np.asarray(frames)


class ArrayReader(Reader):
    """A NumPy array, or anything else with a shape, a type and slicing."""

    def __init__(self, array: Sliceable, name: str) -> None:
        self.name, self.array = name, array
        self._take_shape(array.shape, array.dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._take(self.array[start:stop], stop - start).reshape(stop - start, self.width)

    @property
    def is_in_memory(self) -> bool:
        return type(self.array) is np.ndarray

    def read_region(self, region: Sequence[tuple[int, int]]) -> np.ndarray:
        return self._take(self.array[tuple(slice(*limits) for limits in region)], region[0][1] - region[0][0])

    def read_slab(self, index: int, start: int, stop: int) -> np.ndarray:
        return self._take(self.array[index, start:stop], stop - start)

    def read_row(self, index: int, start: int, stop: int) -> np.ndarray:
        return self.read_slab(index, start, stop)

    def _take(self, frames: Any, count: int) -> np.ndarray:
        frames = as_plain_array(frames, self.name)
        if len(frames) != count:
            raise self._shortened()
        return frames


class _ShortArrays(Bundle):
    def __init__(self, arrays: Sequence[np.ndarray], lengths: np.ndarray) -> None:
        self.name, self.arrays, self.run_lengths = "array 0", arrays, lengths
        self._take_shape((int(lengths.max()), *arrays[0].shape[1:]), arrays[0].dtype)

    def run(self, number: int) -> Reader:
        return ArrayReader(self.arrays[number], *self.names([number]))

    def names(self, numbers: Sequence[int]) -> list[str]:
        return [f"array {number}" for number in numbers]

    def read_runs(self, numbers: np.ndarray) -> np.ndarray:
        frames = np.concatenate(list(map(self.arrays.__getitem__, numbers.tolist())))
        return frames.reshape(len(frames), self.width)


def open_arrays(arrays: Sequence[np.ndarray]) -> list[Reader]:
    """Open a list of plain arrays; as one bundle if they are short, and alike in type and width."""
    shapes = set(map(attrgetter("shape"), arrays))
    if len(arrays) > 1 and all(shapes) and len({shape[1:] for shape in shapes}) == 1:
        is_short = math.prod(max(shapes)) * arrays[0].itemsize <= LONGEST_BUNDLED
        if is_short and len(set(map(attrgetter("dtype"), arrays))) == 1:
            return [_ShortArrays(arrays, np.fromiter(map(len, arrays), np.int64, len(arrays)))]
    return [ArrayReader(array, f"array {index}") for index, array in enumerate(arrays)]
