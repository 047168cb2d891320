"""The runs of an array whose first axis counts them."""

import copy
from collections.abc import Sequence

import numpy as np

from ..bundles import LONGEST_BUNDLED, Bundle
from ..reader import Reader

_LARGEST_READ, _WORTH_A_CALL = 4 << 20, 1 << 17  # bytes, with the runs that are not wanted


class _SlabReader(Reader):
    """One trajectory of a (trajectories, frames, features) array, or of (trajectories, frames) labels."""

    def __init__(self, whole: Reader, index: int) -> None:
        self.whole, self.index, self.name = whole, index, f"{whole.name}[{index}]"
        self.path, self.member = whole.path, f"{whole.member}[{index}]"
        self._take_shape(whole.shape[1:], whole.dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        if len(self.shape) == 1:
            return self.whole.read_row(self.index, start, stop)[:, None]
        return self.whole.read_slab(self.index, start, stop)

    def paths(self) -> tuple[str, ...]:
        return self.whole.paths()


class Slabs(Bundle):
    """All the trajectories of such an array."""

    _held: tuple[np.ndarray, np.ndarray] | None = None  # the numbers of some runs, and a row for each

    def __init__(self, whole: Reader) -> None:
        self.whole, self.name, self.path, self.member = whole, whole.name, whole.path, f"{whole.member}[]"
        self._take_shape(whole.shape[1:], whole.dtype)
        self.run_lengths, self.run_bytes = np.full(whole.length, self.length), whole.width * whole.dtype.itemsize

    @property
    def are_short(self) -> bool:
        """Whether they are worth reading as a bundle."""
        return self.whole.length > 1 and 0 < self.run_bytes <= LONGEST_BUNDLED

    def run(self, number: int) -> Reader:
        return _SlabReader(self.whole, number)

    def names(self, numbers: Sequence[int]) -> list[str]:
        return [f"{self.name}[{number}]" for number in numbers]

    def members(self, numbers: Sequence[int]) -> list[str]:
        return [f"{self.whole.member}[{number}]" for number in numbers]

    def read_runs(self, numbers: np.ndarray) -> np.ndarray:
        """Runs that lie near each other, as those of one fold do, are read with those between them."""
        if self._held is not None and np.isin(numbers, self._held[0]).all():
            return self._held[1][np.searchsorted(self._held[0], numbers)].reshape(-1, self.width)
        gaps, blocks = np.diff(numbers), numbers // (_LARGEST_READ // self.run_bytes)
        is_apart = (gaps > 1) & ((gaps * self.run_bytes > _WORTH_A_CALL) | (np.diff(blocks) > 0))
        parts = []
        for near in np.split(numbers, np.flatnonzero(is_apart) + 1):
            rows = self.whole.read(int(near[0]), int(near[-1]) + 1)
            parts.append(rows if len(rows) == len(near) else rows[near - near[0]])
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(-1, self.width)

    def holding(self, numbers: np.ndarray) -> Bundle:
        twin = copy.copy(self)
        twin._held = numbers, self.read_runs(numbers).reshape(len(numbers), -1)
        return twin

    def paths(self) -> tuple[str, ...]:
        return self.whole.paths()
