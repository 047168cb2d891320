"""Bounds on a spectrum, from what repeated products do to a random vector.

A product shrinks the part of a vector along an eigenvector by no more than the eigenvalue. That part of a
standard normal vector is above `_UNLUCKY` but for a chance of about that size, whatever the matrix. So if the
whole vector shrinks fast, no eigenvalue is large, be it repeated, clustered or ill conditioned.
"""

import numpy as np

_UNLUCKY = 1e-10
_SEED = 1  # Krylov solves start from another vector
_MOST_SOLVES = 40
_MARGIN = 1.01
_MOST_SQUARINGS = 8


def _probe(size: int) -> tuple[np.ndarray, float]:
    """Return a unit vector, and the logarithm of the most by which it exceeds its part along any direction."""
    probe = np.random.default_rng(_SEED).standard_normal(size)
    length = np.linalg.norm(probe)
    return probe / length, np.log(length / _UNLUCKY)


def solve_if_clear(
    system: np.ndarray, target: np.ndarray, singular: float, mark: float, lower: np.ndarray | None = None
) -> tuple[np.ndarray, float] | None:
    """Solve by LU, if the least singular value is clearly above `singular` and clearly on one side of `mark`.

    Return the solution, and an estimate of that value which lies on the same side. With a triangular `lower`, the
    matrix is lower⁻¹ `system` lower⁻ᵀ, which is never formed.
    """
    from scipy.linalg import blas, lapack

    factors, pivots, failed = lapack.dgetrf(system.T)  # the transpose is in LAPACK's order
    if failed:
        return None

    def solved(vector: np.ndarray, trans: int) -> np.ndarray:
        if lower is None:
            return lapack.dgetrs(factors, pivots, vector, trans=trans)[0]
        inner = lapack.dgetrs(factors, pivots, blas.dtrmv(lower, vector, lower=1), trans=trans)[0]
        return blas.dtrmv(lower, inner, lower=1, trans=1)

    probe, log_length = _probe(len(target))
    for step in range(1, _MOST_SOLVES + 1):
        probe = solved(probe, step % 2)
        growth = blas.dnrm2(probe)
        if not 0 < growth < 1 / singular:
            return None
        probe /= growth
        log_length += np.log(growth)
        at_least, at_most = np.exp(-log_length / step) / _MARGIN, _MARGIN / growth
        if at_least > singular and (at_least > mark or at_most < mark):
            return solved(target, 1), 1 / growth
    return None


def powers_vanish(matrix: np.ndarray) -> bool:
    """Tell whether every eigenvalue is surely below 1 in modulus. False may also mean too close to tell."""
    from scipy.linalg import blas

    probe, log_length = _probe(len(matrix))
    steps = max(32, len(matrix) // 16)  # they cost about half as much as a squaring
    for _ in range(_MOST_SQUARINGS):
        before = log_length
        for _ in range(steps):
            probe = blas.dgemv(1.0, matrix, probe)
            growth = blas.dnrm2(probe)
            if not 0 < growth < 1e100:
                return bool(growth == 0)
            probe /= growth
            log_length += np.log(growth)
            if log_length < 0:
                return True
        if log_length - before > 20:
            return False
        is_nearly_done = log_length < 3 * (before - log_length)
        if not is_nearly_done:
            matrix = blas.dgemm(1.0, matrix, matrix)
    return False
