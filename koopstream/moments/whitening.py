"""Decorrelating a basis, and the stationary weights in it (Wu et al. 2017, appendix F)."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError, warn
from .pairs import PairMoments

EPSILON = 1e-10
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


def whiten(covariance: np.ndarray, varying: np.ndarray, epsilon: float = EPSILON) -> Whitening:
    """Drop constant features, then directions whose variance in the correlation matrix is too small.

    Too small is below `epsilon`, or below the size of the most negative eigenvalue.
    """
    if not varying.any():
        raise InputError("All features are constant, so there is nothing to model. Check the features and columns.")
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


@dataclass(frozen=True)
class Regression:
    """The best linear prediction of the later frame: z(t + lag) ≈ `operator`ᵀ z(t) + `drift`, z being whitened."""

    whitening: Whitening
    operator: np.ndarray
    drift: np.ndarray
    n_pairs: int

    @classmethod
    def of(cls, pairs: PairMoments, epsilon: float = EPSILON) -> "Regression":
        whitening = whiten(pairs.cov_00, pairs.varying(), epsilon)
        basis = whitening.matrix
        return cls(whitening, basis.T @ pairs.cov_0t @ basis, basis.T @ pairs.drift, pairs.n_pairs)

    def stationary(self, lag: int, strict: bool = True) -> np.ndarray:
        """Solve (I − Aᵀ) u = b for the stationary mean of z, which is also the slope of the weights."""
        left, sizes, right = np.linalg.svd(np.eye(len(self.drift)) - self.operator.T)
        sound = sizes > max(1e-11, 1e-3 / self.n_pairs)
        advice = "Check that every region is both entered and left, and that no feature just drifts, as a time does."
        if not sound.all():
            message = (
                f"At lag {lag} the data is disconnected: some feature never relaxes, so there is no unique "
                f"equilibrium. {advice}"
            )
            if strict:
                raise InputError(message)
            warn(message)
        elif sizes[-1] < lag / self.n_pairs:
            warn(
                f"At lag {lag} a process is slower than all the data is long, so the data may be disconnected and "
                f"its equilibrium arbitrary. {advice}"
            )
        return right[sound].T @ (left[:, sound].T @ self.drift / sizes[sound])


def signs(vectors: np.ndarray) -> np.ndarray:
    """Return the factors of modulus 1 that make the largest loading of each column positive.

    Of loadings that tie, as those of x and −x do, the first counts, so that rounding does not decide.
    """
    sizes = np.abs(vectors)
    first = (sizes >= (1 - _TIE) * sizes.max(axis=0)).argmax(axis=0)
    largest = vectors[first, np.arange(vectors.shape[1])]
    return np.conj(largest) / np.abs(largest)
