"""The moments of the pairs at one lag, summed about a shift that lies near the data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError
from .store import stored


def common_shift(first: Any, second: Any) -> np.ndarray:
    """Return the shift for a merge: nearer the part of more absolute weight, and exact where the two agree."""
    if not second.mass or not first.mass:
        return second.shift if second.mass else first.shift
    return first.shift + (second.shift - first.shift) * (second.mass / (first.mass + second.mass))


def _correction(parts: list[tuple[float, np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return what Σ (x − s)(y − s)ᵀ gains when s falls by δ, summed over parts of (weight, Σx, Σy, δ)."""
    left = np.array([vector for _, x, _, delta in parts for vector in (x, delta)])
    right = np.array([vector for weight, _, y, delta in parts for vector in (delta, y + weight * delta)])
    return left.T @ right


@stored("pair_moments")
@dataclass(frozen=True, eq=False, repr=False)
class PairMoments:
    """The moments of the pairs (frame t, frame t + lag). Vectors are (features,) and matrices square.

    Attributes
    ----------
    n_pairs : int
        The number of pairs.
    weight : float
        The sum of their weights.
    mean_0, mean_t : ndarray
        The means of the earlier and of the later frames.
    cov_00, cov_0t, cov_tt : ndarray
        Centred second moments, divided by `weight`, with no Bessel term.
    xtx, xty, yty : ndarray
        The raw weighted sums XᵀX, XᵀY and YᵀY.
    """

    n_pairs: int
    weight: float
    mass: float  # Σ |w|
    weight_squares: float
    n_negative: int
    shift: np.ndarray
    sum_0: np.ndarray
    sum_t: np.ndarray
    sum_00: np.ndarray
    sum_0t: np.ndarray
    sum_tt: np.ndarray | None  # None if each pair counts half forwards and half backwards

    @property
    def symmetric(self) -> bool:
        return self.sum_tt is None

    @property
    def _later(self) -> np.ndarray:
        return self.sum_00 if self.sum_tt is None else self.sum_tt

    @property
    def _divisor(self) -> float:
        if abs(self.weight) <= 1e-14 * self.mass:
            cause = f"The weights of the {self.n_pairs:,} pairs sum to zero" if self.n_pairs else "There are no pairs"
            raise InputError(f"{cause}, so there is no mean or covariance. Check the weights, the lag and the folds.")
        return self.weight

    @property
    def mean_0(self) -> np.ndarray:
        return self.shift + self.sum_0 / self._divisor

    @property
    def mean_t(self) -> np.ndarray:
        return self.shift + self.sum_t / self._divisor

    @property
    def drift(self) -> np.ndarray:
        """`mean_t − mean_0`, without the rounding of a large offset."""
        return (self.sum_t - self.sum_0) / self._divisor

    def _centred(self, matrix: np.ndarray, left: np.ndarray, right: np.ndarray, symmetric: bool) -> np.ndarray:
        out = np.outer(left / -self._divisor, right)
        out += matrix
        if symmetric:  # to the last bit, which merging does not keep
            out = out + out.T
        out /= self._divisor * (1 + symmetric)
        return out

    @property
    def cov_00(self) -> np.ndarray:
        return self._centred(self.sum_00, self.sum_0, self.sum_0, True)

    @property
    def cov_0t(self) -> np.ndarray:
        return self._centred(self.sum_0t, self.sum_0, self.sum_t, self.symmetric)

    @property
    def cov_tt(self) -> np.ndarray:
        return self._centred(self._later, self.sum_t, self.sum_t, True)

    def _raw(self, matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return matrix + _correction([(self.weight, left, right, self.shift)])

    @property
    def xtx(self) -> np.ndarray:
        return self._raw(self.sum_00, self.sum_0, self.sum_0)

    @property
    def xty(self) -> np.ndarray:
        return self._raw(self.sum_0t, self.sum_0, self.sum_t)

    @property
    def yty(self) -> np.ndarray:
        return self._raw(self._later, self.sum_t, self.sum_t)

    @property
    def effective_size(self) -> float:
        """The number of equally weighted pairs that would be worth as much (Kish)."""
        return self.weight * (self.weight / self.weight_squares) if self.weight_squares else 0.0

    def varying(self, later: bool = False) -> np.ndarray:
        """Tell which features vary by more than rounding, over the earlier frames or the later."""
        square = np.diagonal(self._later if later else self.sum_00) / self._divisor
        offset = (self.sum_t if later else self.sum_0) / self._divisor
        return np.abs(square - offset**2) > 1e-13 * np.abs(square) + (1e-15 * self.shift) ** 2

    def __add__(self, other: "PairMoments") -> "PairMoments":
        if self.symmetric != other.symmetric:
            raise InputError("Symmetrised and plain moments do not merge. Accumulate both with the same symmetric=.")
        shift = common_shift(self, other)
        parts = [(part, part.shift - shift) for part in (self, other)]

        def vector(name: str) -> np.ndarray:
            first, second = (getattr(part, name) + part.weight * delta for part, delta in parts)
            return first + second

        def matrix(name: str, left: str, right: str) -> np.ndarray:
            out = _correction([(p.weight, getattr(p, left), getattr(p, right), delta) for p, delta in parts])
            out += getattr(other, name)
            out += getattr(self, name)
            return out

        return PairMoments(
            self.n_pairs + other.n_pairs,
            self.weight + other.weight,
            self.mass + other.mass,
            self.weight_squares + other.weight_squares,
            self.n_negative + other.n_negative,
            shift,
            vector("sum_0"),
            vector("sum_t"),
            matrix("sum_00", "sum_0", "sum_0"),
            matrix("sum_0t", "sum_0", "sum_t"),
            None if self.symmetric else matrix("sum_tt", "sum_t", "sum_t"),
        )

    def __mul__(self, times: int) -> "PairMoments":
        """Return the moments of `times` copies of these pairs."""
        scaled = {name: value * times for name, value in vars(self).items() if name != "shift" and value is not None}
        return replace(self, **scaled)

    def symmetrised(self) -> "PairMoments":
        if self.sum_tt is None:
            return self
        middle = (self.sum_0 + self.sum_t) / 2
        square, lagged = (self.sum_00 + self.sum_tt) / 2, (self.sum_0t + self.sum_0t.T) / 2
        return replace(self, sum_0=middle, sum_t=middle, sum_00=square, sum_0t=lagged, sum_tt=None)

    def select(self, columns: np.ndarray) -> "PairMoments":
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: a[np.ix_(*[columns] * a.ndim)] for name, a in arrays.items()})

    def __repr__(self) -> str:
        kind = "symmetrised" if self.symmetric else "plain"
        return f"<{kind} moments of {self.n_pairs:,} pairs of {len(self.shift):,} features, weight {self.weight:.6g}>"
