"""Arrays that the user holds."""

import gc
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ...base.errors import InputError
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
        frames = self.array
        if type(frames) is np.ndarray and frames.shape == (stop - start, self.width):
            return frames  # short trajectories are read whole, and a view would cost as much as the rest
        frames = frames[start:stop]
        if type(frames) is not np.ndarray or len(frames) != stop - start:
            frames = self._take(frames, stop - start)
        return frames if frames.ndim == 2 else frames.reshape(stop - start, self.width)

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


def open_arrays(arrays: Sequence[np.ndarray]) -> list[Reader]:
    """Open what may be very many arrays. That makes no garbage, yet collecting would take most of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return [ArrayReader(array, f"array {index}") for index, array in enumerate(arrays)]
    finally:
        if collecting:
            gc.enable()
