"""Spans: the way frames are asked for. They are parallel arrays, since there may be 100,000 short runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

# Moves (trajectory, frame) back to where a read should start.
Boundary = Callable[[int, int], int]


def offsets(counts: np.ndarray) -> np.ndarray:
    """Return where each of several ranges starts when they are laid end to end."""
    return np.cumsum(counts) - counts


def expand(starts: np.ndarray, counts: np.ndarray, step: int = 1) -> np.ndarray:
    """Return start, start + step, ... for each start and count, end to end."""
    return np.repeat(starts - step * offsets(counts), counts) + step * np.arange(counts.sum())


@dataclass(frozen=True, eq=False)
class Spans:
    """Span i is the frames `start[i]` to `stop[i]` of `trajectory[i]`. A subclass adds further arrays."""

    trajectory: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(cls, *columns: ArrayLike) -> Self:
        """Make spans from numbers or arrays, which are broadcast."""
        return cls(*np.broadcast_arrays(*(np.atleast_1d(np.asarray(column, np.int64)) for column in columns)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(part._columns() for part in parts), strict=True)))

    @classmethod
    def from_table(cls, table: np.ndarray) -> Self:
        return cls(*table.T)

    def as_table(self) -> np.ndarray:
        """Return one row for each span, as stores keep them."""
        return np.column_stack(self._columns())

    def _columns(self) -> list[np.ndarray]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(column[chosen] for column in self._columns()))

    def __iter__(self) -> Iterator[tuple[int, int, int]]:
        """Yield (trajectory, start, stop) of each span."""
        return zip(self.trajectory.tolist(), self.start.tolist(), self.stop.tolist(), strict=True)

    @property
    def sizes(self) -> np.ndarray:
        return self.stop - self.start

    @property
    def n_frames(self) -> int:
        return int(self.sizes.sum())

    def renumbered(self, numbers: np.ndarray) -> Self:
        """Return these spans with trajectory i called `numbers[i]`."""
        return replace(self, trajectory=numbers[self.trajectory])

    def single_frames(self, step: int = 1) -> "Spans":
        """Return one span for every `step`-th frame of each span."""
        counts = -(-self.sizes // step)
        frames = expand(self.start, counts, step)
        return Spans(np.repeat(self.trajectory, counts), frames, frames + 1)

    def cut(self, size: int, boundary: Boundary | None = None, overhead: np.ndarray | int = 0) -> Iterator[Self]:
        """Cut the spans, in order, into groups of at most `size` frames.

        Each span but the first of a group costs its `overhead` in frames. A cut moves back to the `boundary`
        where that leaves most of the group. A group depends only on what is left to cut, so a resumed job
        meets the same groups as an uninterrupted one.
        """
        filled = self.sizes > 0
        spans, cost_to_end = self[filled], np.cumsum((self.sizes + overhead)[filled])
        first, cut_at = 0, None  # the span that opens the next group, and where the last group left it
        while first < len(spans):
            start = int(spans.start[first]) if cut_at is None else cut_at
            budget = int(cost_to_end[first] - spans.stop[first]) + start + size
            last = int(np.searchsorted(cost_to_end, budget))
            group = spans[np.arange(first, min(last + 1, len(spans)))]
            group.start[0] = start
            first, cut_at = last + 1, None
            if last < len(spans) and cost_to_end[last] > budget:  # the last span fits only in part
                begin, stop = int(group.start[-1]), int(group.stop[-1] - (cost_to_end[last] - budget))
                if boundary is not None and stop > begin:
                    aligned = boundary(int(group.trajectory[-1]), stop)
                    stop = aligned if stop - aligned < size / 2 else stop
                first = last
                if stop > begin:
                    group.stop[-1] = cut_at = stop
                else:
                    group = group[:-1]
            yield group


def whole_spans(lengths: np.ndarray) -> Spans:
    return Spans.of(np.arange(len(lengths)), 0, lengths)


def spans_at(lengths: np.ndarray, positions: np.ndarray, size: int = 1) -> Spans:
    """Return spans of up to `size` frames from positions in the trajectories laid end to end."""
    trajectory = np.searchsorted(np.cumsum(lengths), positions, side="right")
    start = positions - offsets(lengths)[trajectory]
    return Spans(trajectory, start, np.minimum(start + size, lengths[trajectory]))


def spans_over(lengths: np.ndarray, n: int, size: int) -> Spans:
    """Return up to `n` spans of up to `size` frames, which start at equal distances through all the frames."""
    return spans_at(lengths, np.unique(np.arange(n) * int(lengths.sum()) // n), size)


def sampled_spans(lengths: np.ndarray, n: int, most: int) -> Spans:
    """Return `most` frames from `n` places, or all if they are no more."""
    return whole_spans(lengths) if lengths.sum() <= most else spans_over(lengths, n, most // n)


def evenly_spaced(n: int, most: int) -> np.ndarray:
    """Return up to `most` of the numbers below `n`, from the first to the last."""
    return np.linspace(0, n - 1, min(n, most)).astype(np.int64)
