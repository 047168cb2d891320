"""Whitening by a pivoted Cholesky factor, where that provably keeps the directions that `whiten` keeps.

The two bases then differ by a rotation, which no eigenvalue, loading or weight depends on.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

FEWEST_FEATURES = 150  # below this, the full decomposition takes a few milliseconds
_CLEAR = 4  # the factor by which eigenvalues must miss the cut, on either side
_MOST_TILT = 1e-6  # of a loose bound on the angle between the directions kept here and by `whiten`
_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class CholeskyWhitening:
    """The whitening (I − null nullᵀ) [inverseᵀ; 0] of the scaled features, kept in factors as they are cheaper.

    Projecting off the null space gives the loadings of least norm, as an eigendecomposition does.
    """

    n_features: int
    order: np.ndarray  # the varying features, the independent ones first
    scale: np.ndarray  # their standard deviations
    factor: np.ndarray  # the lower Cholesky factor of the independent ones
    inverse: np.ndarray  # of that
    dependence: np.ndarray  # (dependent, independent); the other features in terms of those
    rounding: float  # about the most by which whitening spoils a correlation

    @property
    def rank(self) -> int:
        return len(self.inverse)

    @property
    def _is_mostly_independent(self) -> bool:
        return 3 * len(self.dependence) <= self.rank

    @cached_property
    def _null(self) -> np.ndarray:
        from scipy.linalg import qr

        spanning = np.vstack([-self.dependence.T, np.eye(len(self.dependence))])
        return qr(spanning, mode="economic", check_finite=False)[0]

    @cached_property
    def _dense(self) -> np.ndarray:
        """The product of the factors, found without the null space where that is large."""
        from scipy.linalg import blas, cho_factor, cho_solve

        gram = blas.dsyrk(1.0, self.dependence, trans=1)
        gram[np.diag_indices_from(gram)] += 1
        top = cho_solve(cho_factor(gram, check_finite=False), self.inverse.T, check_finite=False)
        return np.asfortranarray(np.vstack([top, blas.dgemm(1.0, self.dependence, top)]))

    def loadings(self, vectors: np.ndarray) -> np.ndarray:
        """Turn vectors of the whitened basis, (rank,) or (rank, k), into coefficients of the features."""
        if np.iscomplexobj(vectors):
            return self.loadings(vectors.real) + 1j * self.loadings(vectors.imag)
        if self._is_mostly_independent:
            top = self.inverse.T @ vectors
            scaled = -self._null @ (self._null[: self.rank].T @ top)
            scaled[: self.rank] += top
        else:
            scaled = self._dense @ vectors
        loadings = np.zeros((self.n_features, *vectors.shape[1:]))
        loadings[self.order] = (scaled.T / self.scale).T
        return loadings

    @cached_property
    def matrix(self) -> np.ndarray:
        """The whitening as (features, rank)."""
        from scipy.linalg import blas

        if self._is_mostly_independent:
            scaled = np.zeros((len(self.order), self.rank))
            scaled[: self.rank] = self.inverse.T
            if len(self.dependence):
                scaled -= self._null @ blas.dtrmm(1.0, self.inverse, self._null[: self.rank], lower=1).T
        else:
            scaled = self._dense
        matrix = np.zeros((self.n_features, self.rank))
        matrix[self.order] = scaled / self.scale[:, None]
        return matrix

    def whitened(self, vector: np.ndarray) -> np.ndarray:
        """Turn a difference of frames into the whitened basis."""
        scaled = vector[self.order] / self.scale
        if not self._is_mostly_independent:
            return scaled @ self._dense
        return self.inverse @ (scaled[: self.rank] - self._null[: self.rank] @ (scaled @ self._null))

    def between(self, covariance: np.ndarray, later: "CholeskyWhitening") -> np.ndarray:
        """Return a covariance with its rows whitened by this and its columns by `later`, in Fortran order."""
        half = self._whiten_columns(self.scaled(covariance, later).T)
        return later._whiten_columns(np.asfortranarray(half.T))

    def within(self, symmetric: np.ndarray) -> np.ndarray:
        """Return the lower triangle of `between(symmetric, self)`, which at full rank takes half the work."""
        from scipy.linalg import lapack

        if len(self.dependence):
            return self.between(symmetric, self)
        return lapack.dsygst(self.scaled(symmetric, self).T, self.factor, lower=1, overwrite_a=1)[0]

    def scaled(self, covariance: np.ndarray, later: "CholeskyWhitening") -> np.ndarray:
        """Return a covariance in the order and the units of the factors."""
        scaled = covariance[self.order].take(later.order, axis=1)
        scaled *= 1 / self.scale[:, None]
        scaled *= 1 / later.scale
        return scaled

    def _whiten_columns(self, scaled: np.ndarray) -> np.ndarray:
        """Multiply from the right by the whitening. This overwrites `scaled`."""
        from scipy.linalg import blas

        if not self._is_mostly_independent:
            return blas.dgemm(1.0, scaled, self._dense)
        independent = scaled[:, : self.rank]
        if len(self.dependence):
            along_null = blas.dgemm(1.0, scaled, self._null)
            independent = blas.dgemm(-1.0, along_null, self._null[: self.rank], 1.0, independent, 0, 1, overwrite_c=1)
        return blas.dtrmm(1.0, self.inverse, independent, side=1, lower=1, trans_a=1, overwrite_b=1)


def _squared_norm(matrix: np.ndarray) -> float:
    # NumPy's BLAS would leave its threads spinning in the way of SciPy's.
    return float(np.einsum("ij,ij->", matrix, matrix))


def cholesky_whitening(
    covariance: np.ndarray, varying: np.ndarray, epsilon: float, negligible: float
) -> CholeskyWhitening | None:
    """Return None unless each eigenvalue of the correlation matrix is clearly kept or clearly nothing.

    Nothing is smaller in size than both `epsilon` and `negligible`.
    """
    features, variances = np.flatnonzero(varying), np.diagonal(covariance)[varying]
    if len(features) < FEWEST_FEATURES or not (variances > 0).all():
        return None
    from scipy.linalg import blas, lapack

    scale = np.sqrt(variances)
    correlation = covariance / scale if varying.all() else covariance[np.ix_(features, features)] / scale
    correlation /= scale[:, None]
    np.fill_diagonal(correlation, 1.0)  # so that rounding does not choose the first pivot
    largest = np.sqrt(_squared_norm(correlation))  # no eigenvalue is larger
    cut = max(epsilon, 4 * _EPS * np.sqrt(len(features)) * largest)
    factor, pivots, rank, _ = lapack.dpstrf(correlation.T, tol=cut, lower=1, overwrite_a=1)
    if not rank or not np.isfinite(largest):
        return None
    order, scale = features[pivots - 1], scale[pivots - 1]

    # The eigenvalues that are dropped are no larger in size than the norm of what the factor leaves out.
    below, dropped = np.asfortranarray(factor[rank:, :rank]), 0.0
    if len(below):
        rest = covariance[np.ix_(order[rank:], order[rank:])] / scale[rank:] / scale[rank:, None]
        dropped = np.sqrt(_squared_norm(blas.dgemm(-1.0, below, below, 1.0, rest.T, trans_b=1, overwrite_c=1)))
    if not _CLEAR * dropped <= min(epsilon, negligible):
        return None

    factor = np.asfortranarray(factor[:rank, :rank])
    inverse, failed = lapack.dtrtri(factor, lower=1)
    for column in range(1, rank):
        inverse[:column, column] = 0
    magnification = _squared_norm(inverse)  # at least 1 / the least eigenvalue that is kept
    if not failed and _CLEAR * cut * magnification >= 1:  # many small eigenvalues add up in that, and less in squares
        magnification = np.sqrt(2 * _squared_norm(lapack.dlauum(inverse, lower=1)[0]))
    if failed or not (_CLEAR * cut * magnification < 1 and dropped * magnification <= _MOST_TILT):
        return None
    dependence = blas.dtrmm(1.0, inverse, below, side=1, lower=1) if len(below) else below
    return CholeskyWhitening(len(varying), order, scale, factor, inverse, dependence, _EPS * magnification)
