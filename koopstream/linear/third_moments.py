"""Third moments: symmetrised pair moments under every weight that is linear in the earlier frame."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.storable import stored
from ..engine.pair_moments import PairMoments, common_shift

MOST_FEATURES = 128


@stored("third_moments")
@dataclass(frozen=True, eq=False)
class ThirdMoments:
    """Along the first axis of each array: the weight (x − `origin`)[k] for each feature k, then the weight 1."""

    n_pairs: int
    mass: float
    origin: np.ndarray
    shift: np.ndarray
    weights: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    lagged: np.ndarray

    def _moved(self, origin: np.ndarray, shift: np.ndarray) -> list[np.ndarray]:
        delta, gain = self.shift - shift, np.r_[self.origin - origin, 0.0]
        sums = self.sums + np.outer(self.weights, delta)
        correction = self.sums[:, :, None] * delta + delta[:, None] * sums[:, None, :]
        arrays = (self.weights, sums, self.squares + correction, self.lagged + correction)
        return [array + np.multiply.outer(gain, array[-1]) for array in arrays]

    def __add__(self, other: "ThirdMoments") -> "ThirdMoments":
        shift = common_shift([self, other])
        origin = common_shift([replace(part, shift=part.origin) for part in (self, other)])
        arrays = map(np.add, self._moved(origin, shift), other._moved(origin, shift))
        return ThirdMoments(self.n_pairs + other.n_pairs, self.mass + other.mass, origin, shift, *arrays)

    def __mul__(self, times: int) -> "ThirdMoments":
        return replace(self, **{k: v * times for k, v in vars(self).items() if k not in ("origin", "shift")})

    def select(self, columns: np.ndarray) -> "ThirdMoments":
        """Keep some features, and the weights of all."""
        squares, lagged = (array[:, columns[:, None], columns] for array in (self.squares, self.lagged))
        return replace(self, shift=self.shift[columns], sums=self.sums[:, columns], squares=squares, lagged=lagged)

    def weighted(self, mean: np.ndarray, slope: np.ndarray, effective_size: float) -> tuple[PairMoments, float]:
        """Return the moments under the weights 1 + slope · (x − mean), and a bound on their relative rounding."""
        factors = np.r_[slope, 1 + slope @ (self.origin - mean)]
        weight, sums, squares, lagged = (
            np.tensordot(factors, array, 1) for array in (self.weights, self.sums, self.squares, self.lagged)
        )
        diagonals = np.abs(np.einsum("kii->ki", self.squares))
        used = np.diagonal(squares) != 0
        error = np.finfo(float).eps * (np.abs(factors) @ diagonals)[used] / np.abs(np.diagonal(squares)[used])
        # Which weights are negative cannot be told from moments.
        pairs = PairMoments(
            self.n_pairs,
            float(weight),
            abs(float(weight)),
            float(weight) ** 2 / effective_size,
            0,
            self.shift,
            sums,
            sums,
            squares,
            lagged,
            None,
        )
        return pairs, float(error.max(initial=0))
