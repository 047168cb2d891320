"""The moments of the pairs at one lag, summed about a shift that lies near the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.storable import stored
from ..base.teams import current_team


def common_shift(parts: Sequence[Any]) -> np.ndarray:
    """Return the shift for a merge: the parts' mean by absolute weight, and exact where they agree."""
    heaviest, mass = max(parts, key=lambda part: part.mass), sum(part.mass for part in parts)
    return heaviest.shift + sum((part.shift - heaviest.shift) * (part.mass / mass) for part in parts if part.mass)


def kish_size(weight: float, squares: float) -> float:
    """Return the number of equal weights that are worth as much as some with this sum and sum of squares."""
    return weight * (weight / squares) if squares else 0.0


def _correction(parts: list[tuple[float, np.ndarray, np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return two factors of what Σ (x − s)(y − s)ᵀ gains when s falls by δ, over parts of (weight, Σx, Σy, δ)."""
    left = np.array([vector for _, x, _, delta in parts for vector in (x, delta)])
    right = np.array([vector for weight, _, y, delta in parts for vector in (delta, y + weight * delta)])
    return left.T, right


@stored("pair_moments")
@dataclass(frozen=True, eq=False, repr=False)
class PairMoments:
    """The moments of the pairs (frame t, frame t + lag), as `moments[lag]` gives them.

    Means and covariances are in the units of the features. Covariances are centred and divided by `weight`, with no
    Bessel term. Below, x is the earlier frame of a pair, y the later, and w its weight.

    Attributes
    ----------
    n_pairs : int
        The number of pairs.
    weight, mass, weight_squares : float
        The sums of w, of |w| and of w².
    n_negative : int
        The number of pairs of negative weight.
    shift : ndarray of shape (features,)
        A point s near the data. Sums are taken about it, so that a large offset costs no digits.
    sum_0, sum_t : ndarray of shape (features,)
        Σ w (x − s) and Σ w (y − s).
    sum_00, sum_0t, sum_tt : ndarray of shape (features, features)
        Σ w (x − s)(x − s)ᵀ, Σ w (x − s)(y − s)ᵀ and Σ w (y − s)(y − s)ᵀ. The last is None if they are `symmetric`.
    """

    n_pairs: int
    weight: float
    mass: float
    weight_squares: float
    n_negative: int
    shift: np.ndarray
    sum_0: np.ndarray
    sum_t: np.ndarray
    sum_00: np.ndarray
    sum_0t: np.ndarray
    sum_tt: np.ndarray | None

    @property
    def symmetric(self) -> bool:
        """Whether each pair counts half forwards and half backwards."""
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
        """The mean of the earlier frames, of shape (features,)."""
        return self.shift + self.sum_0 / self._divisor

    @property
    def mean_t(self) -> np.ndarray:
        """The mean of the later frames, of shape (features,)."""
        return self.shift + self.sum_t / self._divisor

    @property
    def drift(self) -> np.ndarray:
        """`mean_t − mean_0` without the rounding of a large offset, of shape (features,)."""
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
        """The covariance of the earlier frames, of shape (features, features)."""
        return self._centred(self.sum_00, self.sum_0, self.sum_0, True)

    @property
    def cov_0t(self) -> np.ndarray:
        """The covariance of the earlier frames (rows) with the later (columns), of shape (features, features)."""
        return self._centred(self.sum_0t, self.sum_0, self.sum_t, self.symmetric)

    @property
    def cov_tt(self) -> np.ndarray:
        """The covariance of the later frames, of shape (features, features)."""
        return self._centred(self._later, self.sum_t, self.sum_t, True)

    def _raw(self, matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return matrix + np.matmul(*_correction([(self.weight, left, right, self.shift)]))

    @property
    def xtx(self) -> np.ndarray:
        """The raw sum Σ w x xᵀ, of shape (features, features)."""
        return self._raw(self.sum_00, self.sum_0, self.sum_0)

    @property
    def xty(self) -> np.ndarray:
        """The raw sum Σ w x yᵀ, of shape (features, features)."""
        return self._raw(self.sum_0t, self.sum_0, self.sum_t)

    @property
    def yty(self) -> np.ndarray:
        """The raw sum Σ w y yᵀ, of shape (features, features)."""
        return self._raw(self._later, self.sum_t, self.sum_t)

    @property
    def effective_size(self) -> float:
        """The effective number of pairs, (Σw)² / Σw² (Kish)."""
        return kish_size(self.weight, self.weight_squares)

    def varying(self, later: bool = False) -> np.ndarray:
        """Tell which features vary by more than rounding.

        Parameters
        ----------
        later : bool
            Look at the later frames of the pairs, in place of the earlier.

        Returns
        -------
        ndarray of bool, of shape (features,)
            False for a constant feature.
        """
        square = np.diagonal(self._later if later else self.sum_00) / self._divisor
        offset = (self.sum_t if later else self.sum_0) / self._divisor
        return np.abs(square - offset**2) > 1e-13 * np.abs(square) + (1e-12 * self.shift) ** 2

    def __add__(self, other: "PairMoments") -> "PairMoments":
        """Merge with the moments of other pairs."""
        return self.plus([other])

    def plus(self, others: Sequence["PairMoments"]) -> "PairMoments":
        """Merge with several at once, which shifts each only once.

        Parameters
        ----------
        others : list of PairMoments
            Of the same features, and all symmetrised or all plain.

        Returns
        -------
        PairMoments
            Those of all the pairs.
        """
        if any(self.symmetric != other.symmetric for other in others):
            raise InputError("Symmetrised and plain moments do not merge. Accumulate both with the same symmetric=.")
        shift = common_shift([self, *others])
        parts = [(part, part.shift - shift) for part in (self, *others)]

        def total(name: str) -> Any:
            return sum(getattr(part, name) for part, _ in parts)

        def vector(name: str) -> np.ndarray:
            return total(name) + sum(part.weight * delta for part, delta in parts)

        def matrix(name: str, left: str, right: str) -> np.ndarray:
            first, second = _correction([(p.weight, getattr(p, left), getattr(p, right), delta) for p, delta in parts])
            out = np.empty((len(shift), len(shift)))

            def add(rows: slice) -> None:
                band = np.matmul(first[rows], second, out=out[rows])
                for part, _ in reversed(parts):
                    band += getattr(part, name)[rows]

            current_team().by_bands(add, out)
            return out

        return PairMoments(
            total("n_pairs"),
            total("weight"),
            total("mass"),
            total("weight_squares"),
            total("n_negative"),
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
        """Count each pair half forwards and half backwards.

        Returns
        -------
        PairMoments
            With equal means at both ends, and a symmetric `cov_0t`.
        """
        if self.sum_tt is None:
            return self
        middle = (self.sum_0 + self.sum_t) / 2
        square, lagged = (self.sum_00 + self.sum_tt) / 2, (self.sum_0t + self.sum_0t.T) / 2
        return replace(self, sum_0=middle, sum_t=middle, sum_00=square, sum_0t=lagged, sum_tt=None)

    def select(self, columns: np.ndarray) -> "PairMoments":
        """Keep some features.

        Parameters
        ----------
        columns : ndarray of int, of shape (kept,)
            Their numbers, from 0.

        Returns
        -------
        PairMoments
            Those of `frames[:, columns]`.
        """
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: a[np.ix_(*[columns] * a.ndim)] for name, a in arrays.items()})

    def projected(self, directions: np.ndarray) -> "PairMoments":
        """Take linear combinations of the features.

        Parameters
        ----------
        directions : ndarray of shape (features, combinations)
            The coefficients of each.

        Returns
        -------
        PairMoments
            Those of `frames @ directions`.
        """
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        on_right = {name: array @ directions for name, array in arrays.items()}
        return replace(self, **{name: directions.T @ a if a.ndim == 2 else a for name, a in on_right.items()})

    def among_constants(self, columns: np.ndarray, frame: np.ndarray) -> "PairMoments":
        """Undo `select`, where the other features are constant.

        Parameters
        ----------
        columns : ndarray of int, of shape (features,)
            The place of each of these features among all.
        frame : ndarray of shape (all features,)
            A frame that holds the values of the constant ones.

        Returns
        -------
        PairMoments
            Those of all the features.
        """
        arrays: dict[str, Any] = {}
        for name, array in vars(self).items():
            if isinstance(array, np.ndarray):
                arrays[name] = frame.astype(float) if name == "shift" else np.zeros(frame.shape * array.ndim)
                arrays[name][np.ix_(*[columns] * array.ndim)] = array
        return replace(self, **arrays)

    def __repr__(self) -> str:
        kind = "symmetrised" if self.symmetric else "plain"
        return f"<{kind} moments of {self.n_pairs:,} pairs of {len(self.shift):,} features, weight {self.weight:.6g}>"


def has_finite_sums(pairs: PairMoments) -> bool:
    """A value that is not finite shows on a diagonal."""
    diagonals = (np.diagonal(matrix) for matrix in (pairs.sum_00, pairs.sum_0t, pairs._later))
    return bool(np.isfinite(pairs.mass) and all(np.isfinite(diagonal).all() for diagonal in diagonals))


def rescaled(pairs: PairMoments, factor: float) -> PairMoments:
    """Multiply the features of moments that nothing else holds yet, in place."""
    for array in {id(each): each for each in vars(pairs).values() if isinstance(each, np.ndarray)}.values():
        scale(array, factor**array.ndim)
    return pairs


def scale(array: np.ndarray, factor: float) -> None:
    """Multiply an array in place."""
    current_team().by_bands(lambda rows: np.multiply(array[rows], factor, out=array[rows]), array)
