"""The moments within each of many blocks of features: symmetrised, and what symmetrising leaves out."""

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
    lagged: np.ndarray  # Σ w (x − s)(y − s)ᵀ, not symmetrised
    half_drifts: np.ndarray | None = None  # Σ w (y − x) / 2; None where `lagged` was symmetrised

    @classmethod
    def of(cls, sizes: np.ndarray, blocks: Iterable[PairMoments]) -> "BlockMoments":
        """Take the blocks one at a time, so that each is freed before the next is made."""
        shifts, sums, half_drifts = np.zeros((3, len(sizes), sizes[0]))
        squares, lagged = (np.zeros((len(sizes), sizes[0], sizes[0])) for _ in range(2))
        for index, (size, pairs) in enumerate(zip(sizes.tolist(), blocks, strict=True)):
            later = pairs.sum_00 if pairs.sum_tt is None else pairs.sum_tt
            shifts[index, :size], sums[index, :size] = pairs.shift, (pairs.sum_0 + pairs.sum_t) / 2
            squares[index, :size, :size], lagged[index, :size, :size] = (pairs.sum_00 + later) / 2, pairs.sum_0t
            half_drifts[index, :size] = (pairs.sum_t - pairs.sum_0) / 2
        tally = replace(pairs, shift=_NONE, sum_0=_NONE, sum_t=_NONE, sum_00=_NONE, sum_0t=_NONE, sum_tt=None)
        return cls(tally, sizes, shifts, sums, squares, lagged, half_drifts)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int) -> PairMoments:
        """Both ends of the pairs get the mean of their squares, so use these symmetrised, or for `cov_0t` alone."""
        own = slice(self.sizes[index])
        sums, squares = self.sums[index, own], self.squares[index, own, own]
        half_drift = 0.0 if self.half_drifts is None else self.half_drifts[index, own]
        return replace(
            self.tally,
            shift=self.shifts[index, own],
            sum_0=sums - half_drift,
            sum_t=sums + half_drift,
            sum_00=squares,
            sum_0t=self.lagged[index, own, own],
            sum_tt=squares,
        )

    def __add__(self, other: "BlockMoments") -> "BlockMoments":
        return BlockMoments.of(self.sizes, (self[index] + other[index] for index in range(len(self))))
