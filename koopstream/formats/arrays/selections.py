"""HDF5's selections. A virtual dataset pairs the values of two of them, each taken in C order."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .chunks import Region

if TYPE_CHECKING:
    import h5py


class Axis(NamedTuple):
    """`size` indices in blocks that start every `stride`."""

    start: int
    stride: int
    block: int
    size: int

    def at(self, ranks: np.ndarray) -> np.ndarray:
        return self.start + ranks // self.block * self.stride + ranks % self.block

    def below(self, index: int) -> int:
        """Count its indices that are less than `index`."""
        blocks, rest = divmod(max(0, index - self.start), self.stride)
        return min(self.size, blocks * self.block + min(rest, self.block))

    @property
    def end(self) -> int:
        blocks, rest = divmod(self.size - 1, self.block)
        return self.start + blocks * self.stride + rest + 1 if self.size else 0


class Slab(NamedTuple):
    """Every combination of some indices on each axis."""

    axes: tuple[Axis, ...]
    unlimited: int | None = None  # the axis that has no end

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Slab":
        return cls(tuple(Axis(0, 1, 1, length) for length in shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bounds(self) -> Region:
        return [(axis.start, axis.end) for axis in self.axes]

    def limited(self, size: int, skipped_blocks: int = 0) -> "Slab":
        """Return it with `size` indices on the axis that has no end."""
        return Slab(
            tuple(
                axis._replace(start=axis.start + skipped_blocks * axis.stride, size=size)
                if index == self.unlimited
                else axis
                for index, axis in enumerate(self.axes)
            )
        )

    def ranks_by_axis(self, region: Region) -> list[np.ndarray]:
        return [np.arange(axis.below(a), axis.below(b)) for axis, (a, b) in zip(self.axes, region, strict=True)]

    def ranks(self, region: Region) -> np.ndarray:
        """Return which of its values lie in a region."""
        return np.ravel(np.ravel_multi_index(np.ix_(*self.ranks_by_axis(region)), self.shape))

    def at(self, ranks: np.ndarray) -> list[np.ndarray]:
        return [axis.at(own) for axis, own in zip(self.axes, np.unravel_index(ranks, self.shape), strict=True)]


class Scattered:
    """Any other selection, as runs along the last axis."""

    unlimited = None

    def __init__(self, blocks: np.ndarray) -> None:
        """`blocks` has the first and last corner of each."""
        runs = []
        for first, last in blocks.astype(np.int64):
            shape = (*(last - first + 1)[:-1], 1)
            corners = np.indices(shape).reshape(len(shape), -1).T + first
            runs.append(np.column_stack([corners, np.full(len(corners), last[-1] - first[-1] + 1)]))
        table = np.unique(np.concatenate(runs), axis=0)
        self.corners, self.starts = table[:, :-1], np.r_[0, table[:, -1].cumsum()]
        self.size = int(self.starts[-1])
        self.bounds = list(zip(blocks[:, 0].min(0).tolist(), (blocks[:, 1].max(0) + 1).tolist(), strict=True))

    def ranks(self, region: Region) -> np.ndarray:
        first, end = np.searchsorted(self.corners[:, 0], region[0])
        ranks = np.arange(self.starts[max(0, first - 1)], self.starts[end])
        inside = [(own >= start) & (own < stop) for own, (start, stop) in zip(self.at(ranks), region, strict=True)]
        return ranks[np.all(inside, axis=0)]

    def at(self, ranks: np.ndarray) -> list[np.ndarray]:
        run = np.searchsorted(self.starts, ranks, "right") - 1
        *others, last = self.corners[run].T
        return [*others, last + ranks - self.starts[run]]


Selection = Slab | Scattered


def selection_of(space: "h5py.h5s.SpaceID", shape: tuple[int, ...]) -> Selection:
    """Describe what is selected in an array of this shape."""
    from h5py import h5s

    if space.get_select_type() == h5s.SEL_ALL:
        return Slab.whole(shape)
    if not space.is_regular_hyperslab():
        return Scattered(space.get_select_hyper_blocklist())
    axes, unlimited = [], None
    for index, (start, stride, count, block) in enumerate(zip(*space.get_regular_hyperslab(), strict=True)):
        if h5s.UNLIMITED in (count, block):
            unlimited = index
        if block == h5s.UNLIMITED:
            stride, count, block = 1, block, 1
        axes.append(Axis(start, max(stride, block), block, count * block))
    return Slab(tuple(axes), unlimited)
