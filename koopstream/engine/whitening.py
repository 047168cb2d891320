"""Decorrelating a basis, and the stationary weights in it (Wu et al. 2017, appendix F)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.errors import AllConstant, InputError
from .cholesky import CholeskyWhitening, cholesky_whitening
from .pair_moments import PairMoments
from .spectrum_bounds import solve_if_clear

EPSILON = 1e-10
_FEWEST_FOR_LU = 200  # directions; with fewer, an SVD takes a few milliseconds
_TIE = 1e-5  # relative; well above the rounding of an ill-conditioned solve


@dataclass(frozen=True)
class Whitening:
    matrix: np.ndarray  # (features, rank); it turns the covariance into the identity
    smallest: float  # the least eigenvalue of the correlation matrix that was kept
    most_negative: float  # 0 unless the covariance is indefinite beyond rounding
    n_negative: int  # features of negative variance, which were dropped

    @property
    def rank(self) -> int:
        return self.matrix.shape[1]

    def loadings(self, vectors: np.ndarray) -> np.ndarray:
        """Turn vectors of the whitened basis into coefficients of the features."""
        return self.matrix @ vectors


def whiten(covariance: np.ndarray, varying: np.ndarray, epsilon: float = EPSILON) -> Whitening:
    """Drop constant features, then directions whose variance in the correlation matrix is too small.

    Too small is below `epsilon`, or below the size of the most negative eigenvalue.
    """
    if not varying.any():
        raise AllConstant
    # Under negative weights a variance can be negative; scaled to −1, it would set the cut for all the others.
    negative = varying & (np.diagonal(covariance) <= 0)
    varying = varying & ~negative
    scale = np.sqrt(np.diagonal(covariance)[varying])
    values, vectors = np.linalg.eigh(covariance[np.ix_(varying, varying)] / scale / scale[:, None])
    rounding, least = 4 * np.finfo(float).eps * np.sqrt(len(values)) * values.max(initial=0), values.min(initial=0)
    kept = values > max(epsilon, -least, rounding)
    if not kept.any():
        raise InputError(
            "The covariance has no positive direction left, because too many weights are negative. Check the "
            "weights; for Koopman weights, use fewer features, a longer lag or more data."
        )
    matrix = np.zeros((len(varying), kept.sum()))
    matrix[varying] = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return Whitening(
        matrix, values[kept][0], least if -least > max(EPSILON, 100 * rounding) else 0.0, int(negative.sum())
    )


def whiten_quickly(covariance: np.ndarray, varying: np.ndarray, epsilon: float) -> CholeskyWhitening | None:
    """Return a rotation of what `whiten` gives, if the features are many, the rank clear and no warning due."""
    return cholesky_whitening(covariance, varying, epsilon, negligible=EPSILON)


@dataclass(frozen=True)
class Regression:
    """The best linear prediction of the later frame: z(t + lag) ≈ `operator`ᵀ z(t) + `drift`, z being whitened."""

    whitening: Whitening | CholeskyWhitening
    pairs: PairMoments

    @classmethod
    def of(cls, pairs: PairMoments, epsilon: float = EPSILON) -> "Regression":
        """Regress in whichever whitened basis is quickest to find."""
        covariance, varying = pairs.cov_00, pairs.varying()
        return cls(whiten_quickly(covariance, varying, epsilon) or whiten(covariance, varying, epsilon), pairs)

    @cached_property
    def operator(self) -> np.ndarray:
        if isinstance(self.whitening, CholeskyWhitening):
            return self.whitening.between(self.pairs.cov_0t, self.whitening)
        return self.whitening.matrix.T @ self.pairs.cov_0t @ self.whitening.matrix

    @cached_property
    def drift(self) -> np.ndarray:
        if isinstance(self.whitening, CholeskyWhitening):
            return self.whitening.whitened(self.pairs.drift)
        return self.whitening.matrix.T @ self.pairs.drift

    def _system(self) -> np.ndarray:
        return np.eye(len(self.drift)) - self.operator.T

    def _solve_by_lu(self, singular: float, too_slow: float) -> tuple[np.ndarray, float] | None:
        whitening = self.whitening
        if isinstance(whitening, Whitening) and whitening.rank < _FEWEST_FOR_LU:
            return None
        if isinstance(whitening, Whitening) or len(whitening.dependence) or "operator" in vars(self):
            return solve_if_clear(self._system(), self.drift, singular, too_slow)
        # To whiten the operator would take longer than all the rest.
        system = self.pairs.cov_00
        system -= self.pairs.cov_0t.T
        return solve_if_clear(whitening.scaled(system, whitening), self.drift, singular, too_slow, whitening.factor)

    def solve_stationary(self, lag: int) -> "Stationary":
        """Solve (I − Aᵀ) u = b for the stationary mean u of z, which is also the slope of the weights."""
        singular, too_slow = max(1e-11, 1e-3 / self.pairs.n_pairs), lag / self.pairs.n_pairs
        solution, least = self._solve_by_lu(singular, too_slow) or _solve_by_svd(self._system(), self.drift, singular)
        advice = "Check that every region is both entered and left, and that no feature just drifts, as a time does."
        problem = None
        if least <= singular:
            problem = (
                f"At lag {lag} the data is disconnected: some feature never relaxes, so there is no unique "
                f"equilibrium. {advice}"
            )
        elif least < too_slow:
            problem = (
                f"At lag {lag} a process is slower than all the data is long, so the data may be disconnected and "
                f"its equilibrium arbitrary. {advice}"
            )
        return Stationary(solution, bool(least > singular), problem)


@dataclass(frozen=True, eq=False)
class Stationary:
    mean: np.ndarray
    is_unique: bool
    problem: str | None  # why it cannot be trusted


def _solve_by_svd(system: np.ndarray, target: np.ndarray, singular: float) -> tuple[np.ndarray, float]:
    """Return the solution of least norm, without singular values up to `singular`, and the least singular value."""
    left, sizes, right = np.linalg.svd(system)
    sound = sizes > singular
    return right[sound].T @ (left[:, sound].T @ target / sizes[sound]), sizes[-1]


def signs(vectors: np.ndarray) -> np.ndarray:
    """Return the factors of modulus 1 that make the largest loading of each column positive.

    Of loadings that tie, as those of x and −x do, the first counts, so that rounding does not decide.
    """
    sizes = np.abs(vectors)
    first = (sizes >= (1 - _TIE) * sizes.max(axis=0)).argmax(axis=0)
    largest = vectors[first, np.arange(vectors.shape[1])]
    return np.conj(largest) / np.abs(largest)
