"""The symmetrised moments within each of many blocks of features."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..base.storable import stored
from ..engine.pair_moments import PairMoments

_NONE = np.zeros(0)


@stored("block_moments")
@dataclass(frozen=True, eq=False)
class BlockMoments:
    """A few large arrays, since the system hands out those several times as fast as thousands of small ones."""

    tally: PairMoments  # with no features: the number and weights of the pairs, which all blocks share
    sizes: np.ndarray
    shifts: np.ndarray  # (blocks, features); the last block may fill less
    sums: np.ndarray
    squares: np.ndarray  # (blocks, features, features)
    lagged: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, blocks: Iterable[PairMoments]) -> "BlockMoments":
        """Take the blocks one at a time, so that each is freed before the next is made."""
        shifts, sums = np.zeros((2, len(sizes), sizes[0]))
        squares, lagged = (np.zeros((len(sizes), sizes[0], sizes[0])) for _ in range(2))
        for index, (size, pairs) in enumerate(zip(sizes.tolist(), blocks, strict=True)):
            shifts[index, :size], sums[index, :size] = pairs.shift, pairs.sum_0
            squares[index, :size, :size], lagged[index, :size, :size] = pairs.sum_00, pairs.sum_0t
        tally = replace(pairs, shift=_NONE, sum_0=_NONE, sum_t=_NONE, sum_00=_NONE, sum_0t=_NONE)
        return cls(tally, sizes, shifts, sums, squares, lagged)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int) -> PairMoments:
        own = slice(self.sizes[index])
        return replace(
            self.tally,
            shift=self.shifts[index, own],
            sum_0=self.sums[index, own],
            sum_t=self.sums[index, own],
            sum_00=self.squares[index, own, own],
            sum_0t=self.lagged[index, own, own],
        )

    def __add__(self, other: "BlockMoments") -> "BlockMoments":
        return BlockMoments.of(self.sizes, (self[index] + other[index] for index in range(len(self))))
