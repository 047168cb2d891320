"""The leading eigenvalues of a large whitened operator, without the rest.

A Krylov space can miss an eigenvalue, above all a repeated one, so what it finds is checked against the whole
matrix. Each solver returns None where rounding could decide the modes, their order or a warning: at a tie, or
at an eigenvalue of modulus 0 or 1. Its `rounding` is the error of the matrix, which is in Fortran order.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np

from .spectrum_bounds import powers_vanish

Eigenpairs = tuple[np.ndarray, np.ndarray]

_FEATURES_FOR_A_MODE = 20  # with fewer, a full decomposition is about as quick
_LEAST_GAP = 1e-7
_CONVERGED = 1e-15  # the residual that the recurrence predicts
_RESIDUAL = 1e-13  # the one that is then measured
_NEARLY_CONVERGED = 1e-9  # enough to set aside a mode that was not asked for
_WORST_CONDITION = 1e4  # of an eigenvalue of a matrix that is not symmetric
_SEED = 0
_SHIFT = 0.01  # beyond the eigenvalue 1 of a diffusion
_SQUARINGS = (2, 5)  # after which a crowded spectrum is tried again; each costs as much as hundreds of steps
_FEWEST_STEPS = 150  # of Arnoldi, before a spectrum counts as crowded


class _Modes(NamedTuple):
    values: np.ndarray  # by modulus
    vectors: np.ndarray  # of length 1
    alignments: np.ndarray  # the reciprocals of the condition numbers


def is_few(dim: int | None, size: int) -> TypeGuard[int]:
    """Tell whether `dim` is valid, and small enough to be worth a partial solve."""
    is_whole = isinstance(dim, int | np.integer) and not isinstance(dim, bool)
    return is_whole and dim is not None and 0 < dim <= size // _FEATURES_FOR_A_MODE


def by_modulus(values: np.ndarray) -> np.ndarray:
    """Order by falling modulus. Of a conjugate pair, the one with the positive imaginary part comes first."""
    return np.lexsort((-values.imag, -values.real, -np.abs(values)))


def least_gap(rounding: float) -> float:
    return max(_LEAST_GAP, 1e3 * rounding)


def are_clear(falling: np.ndarray, gap: float) -> bool:
    sizes = np.abs(falling)
    return bool((-np.diff(falling) > gap).all() and (sizes > gap).all() and (np.abs(sizes - 1) > gap).all())


def _krylov_spaces(
    times: Callable[[np.ndarray], np.ndarray], size: int, dim: int, most: int
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Yield growing orthonormal bases, the operator within each, and the length of what leaves it (Arnoldi)."""
    from scipy.linalg import blas

    basis, within = np.zeros((size, most + 1), order="F"), np.zeros((most + 1, most))
    start = np.random.default_rng(_SEED).standard_normal(size)
    basis[:, 0] = start / np.linalg.norm(start)
    next_look = 2 * dim + 20
    for count in range(1, most + 1):
        known, vector = basis[:, :count], times(basis[:, count - 1])
        for _ in range(2):  # the second pass removes the rounding of the first
            overlaps = blas.dgemv(1.0, known, vector, trans=1)
            vector = blas.dgemv(-1.0, known, overlaps, 1.0, vector)
            within[:count, count - 1] += overlaps
        leaving = within[count, count - 1] = blas.dnrm2(vector)
        if not leaving > _RESIDUAL:  # the space is closed, so eigenvalues repeat
            return
        basis[:, count] = vector / leaving
        if count > dim and count in (next_look, most):
            yield known, within[:count, :count], leaving
            next_look = count * 4 // 3


def _lanczos(times: Callable[[np.ndarray], np.ndarray], size: int, dim: int) -> Eigenpairs | None:
    from scipy.linalg import blas, eigh_tridiagonal

    for basis, within, leaving in _krylov_spaces(times, size, dim, size // 4):
        values, vectors = eigh_tridiagonal(np.diagonal(within), np.diagonal(within, -1))
        values, vectors = values[::-1][:dim], vectors[:, ::-1][:, :dim]
        if leaving * np.abs(vectors[-1]).max() <= _CONVERGED:
            return values, blas.dgemm(1.0, basis, vectors)
    return None


def _is_accurate(matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> bool:
    from scipy.linalg import blas

    residual = blas.dsymm(1.0, matrix, vectors, lower=1) - vectors * values
    return bool(np.linalg.norm(residual, axis=0).max() <= _RESIDUAL)


def _others_are_below(matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray, bound: float) -> bool:
    """With the known eigenvalues moved below it, `bound` − `matrix` is definite just if no other reaches it."""
    from scipy.linalg import blas, lapack

    shifted = blas.dsyrk(1.0, vectors * np.sqrt(values - bound + 1), -1.0, matrix, lower=1)
    shifted[np.diag_indices_from(shifted)] += bound
    return lapack.dpotrf(shifted, lower=1, clean=0, overwrite_a=1)[1] == 0


def of_symmetric(matrix: np.ndarray, dim: int, rounding: float) -> Eigenpairs | None:
    """Return the `dim` largest eigenvalues, and their vectors. Only the lower triangle is read."""
    from scipy.linalg import blas, eigh

    size, gap = len(matrix), least_gap(rounding)
    if dim >= size:
        return None
    if (found := _lanczos(partial(blas.dsymv, 1.0, matrix, lower=1), size, dim)) and _is_accurate(matrix, *found):
        values, vectors = found
        is_sure = are_clear(values, gap) and _others_are_below(matrix, values, vectors, values[-1] - gap)
        return found if is_sure else None
    values, vectors = eigh(matrix, subset_by_index=(size - dim - 1, size - 1), check_finite=False)
    values, vectors = values[::-1], vectors[:, ::-1]
    is_sure = len(values) == dim + 1 and are_clear(values, gap)
    return (values[:dim], vectors[:, :dim]) if is_sure else None


def of_diffusion(matrix: np.ndarray, dim: int) -> Eigenpairs | None:
    """As `of_symmetric`, for eigenvalues that crowd up to 1 and do not pass it. An inverse pulls them apart."""
    from scipy.linalg import blas, lapack

    if not is_few(4 * dim, size := len(matrix)):
        return None
    shifted = np.negative(matrix, order="F")
    shifted[np.diag_indices(size)] += 1 + _SHIFT
    factor, failed = lapack.dpotrf(shifted, lower=1, clean=0, overwrite_a=1)
    if failed:
        return None

    def times(vector: np.ndarray) -> np.ndarray:
        return _SHIFT * blas.dtrsv(factor, blas.dtrsv(factor, vector, lower=1), lower=1, trans=1)

    if (found := _lanczos(times, size, dim)) is None:
        return None
    values, vectors = 1 + _SHIFT - _SHIFT / found[0], found[1]
    is_clear = _is_accurate(matrix, values, vectors) and (-np.diff(values) > _LEAST_GAP).all()
    return (
        (values, vectors) if is_clear and _others_are_below(matrix, values, vectors, values[-1] - _LEAST_GAP) else None
    )


def singular(matrix: np.ndarray, dim: int, rounding: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the left vectors, the `dim` largest singular values and the right vectors."""
    from scipy.linalg import blas

    found = of_symmetric(blas.dsyrk(1.0, matrix, trans=1, lower=1), dim, rounding)
    if found is None or dim > len(matrix):
        return None
    right = found[1]
    left = blas.dgemm(1.0, matrix, right)
    values = np.linalg.norm(left, axis=0)  # unlike the root of an eigenvalue, this keeps a small value's digits
    return left / values, values, right


def _moduli_are_clear(values: np.ndarray, gap: float) -> bool:
    """A conjugate pair ties in modulus, but its order is fixed."""
    is_nearly_real = (values.imag != 0) & (np.abs(values.imag) <= gap)
    return not is_nearly_real.any() and are_clear(np.abs(values[values.imag >= 0]), gap)


def _real_basis(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of some eigenvectors and their conjugates."""
    return np.linalg.qr(np.hstack([vectors[:, values.imag >= 0].real, vectors[:, values.imag > 0].imag]))[0]


def _others_are_within(matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray, radius: float) -> bool:
    """Project the known eigenvectors out, with their conjugates, and bound what is left."""
    from scipy.linalg import blas

    basis = _real_basis(values, vectors)
    moved = blas.dgemm(1.0, matrix, basis)
    leaving = moved - blas.dgemm(1.0, basis, blas.dgemm(1.0, basis, moved, trans_a=1))
    if not np.linalg.norm(leaving, axis=0).max() <= 10 * _NEARLY_CONVERGED:
        return False
    return powers_vanish(blas.dgemm(-1 / radius, moved, basis, 1 / radius, matrix, trans_b=1))


def _sorted_eig(matrix: np.ndarray) -> _Modes:
    from scipy.linalg import eig

    values, left, right = eig(matrix, left=True, check_finite=False)
    order = by_modulus(values)
    return _Modes(values[order], right[:, order], np.abs(np.einsum("ij,ij->j", left.conj(), right))[order])


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply without making a complex copy of the matrix."""
    from scipy.linalg import blas

    return blas.dgemm(1.0, matrix, vectors.real) + 1j * blas.dgemm(1.0, matrix, vectors.imag)


def _arnoldi(matrix: np.ndarray, dim: int, most: int) -> tuple[_Modes, int]:
    """Return the first modes that have nearly converged, and how many fully have. It stops at `dim` of those."""
    from scipy.linalg import blas

    found, n_converged = _Modes(np.zeros(0, complex), np.zeros((len(matrix), 0)), np.zeros(0)), 0
    for basis, within, leaving in _krylov_spaces(partial(blas.dgemv, 1.0, matrix), len(matrix), dim, most):
        values, vectors, alignments = _sorted_eig(within)
        residuals = leaving * np.abs(vectors[-1])
        n_converged, count = (
            int(np.cumprod(residuals <= limit).sum()) for limit in (10 * _CONVERGED, _NEARLY_CONVERGED)
        )
        if n_converged >= dim or len(within) == most:
            return _Modes(values[:count], _times(basis, vectors[:, :count]), alignments[:count]), n_converged
    return found, 0


def _by_powers(matrix: np.ndarray, dim: int, known: np.ndarray, gap: float) -> _Modes | None:
    """Pull crowded moduli apart, in a high power of what is left without the `known` subspace, and prove the result."""
    from scipy.linalg import blas

    power, log_scale = np.asfortranarray(matrix - known @ (known.T @ matrix)) if known.size else matrix, 0.0
    for squarings in range(1, _SQUARINGS[-1] + 1):
        power = blas.dgemm(1.0, power, power)
        if not (size := blas.dnrm2(power.ravel("F"))) > 0:
            return None
        power /= size
        log_scale = 2 * log_scale + np.log(size)
        if squarings not in _SQUARINGS:
            continue
        rest, n_converged = _arnoldi(power, dim - known.shape[1] + 2, len(matrix) // 4)
        if known.shape[1] + n_converged <= dim:
            continue
        new = _real_basis(rest.values[:n_converged], rest.vectors[:, :n_converged])
        basis = np.linalg.qr(np.hstack([known, new]))[0]
        values, vectors, alignments = _sorted_eig(basis.T @ matrix @ basis)
        if not (radius := abs(values[dim - 1]) - gap) > 0:
            return None
        if _others_are_within(power, rest.values, rest.vectors, np.exp(2**squarings * np.log(radius) - log_scale)):
            return _Modes(values, _times(basis, vectors), alignments)
    return None


def of_general(matrix: np.ndarray, dim: int, rounding: float) -> Eigenpairs | None:
    """Return the first `dim` eigenvalues in the order of `by_modulus`, and their unit vectors."""
    gap = least_gap(rounding)
    if dim >= len(matrix):
        return None

    def are_sound(values: np.ndarray, alignments: np.ndarray) -> bool:
        with_next = dim + 1 + int(values[dim - 1].imag > 0)
        return alignments[:dim].min() * _WORST_CONDITION > 1 and _moduli_are_clear(values[:with_next], gap)

    def is_accurate(modes: _Modes) -> bool:
        residual = _times(matrix, modes.vectors[:, :dim]) - modes.vectors[:, :dim] * modes.values[:dim]
        return bool(np.linalg.norm(residual, axis=0).max() <= _RESIDUAL)

    found, n_converged = _arnoldi(matrix, dim, min(len(matrix) * 2 // 5, max(_FEWEST_STEPS, 12 * dim)))
    if n_converged >= dim and is_accurate(found):
        if not are_sound(found.values, found.alignments):
            return None
        if _others_are_within(matrix, found.values, found.vectors, abs(found.values[dim - 1]) - gap):
            return found.values[:dim], found.vectors[:, :dim]
    known = _real_basis(found.values[:n_converged], found.vectors[:, :n_converged])
    if known.shape[1] < dim and (crowded := _by_powers(matrix, dim, known, gap)) and is_accurate(crowded):
        return (
            (crowded.values[:dim], crowded.vectors[:, :dim]) if are_sound(crowded.values, crowded.alignments) else None
        )
    values, vectors, alignments = _sorted_eig(matrix)
    return (values[:dim], vectors[:, :dim]) if are_sound(values, alignments) else None
