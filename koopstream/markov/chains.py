"""Algebra on sparse count matrices."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..base.errors import InputError
from ..base.machine import check_size

if TYPE_CHECKING:
    from scipy.sparse import coo_array, csr_array
    from scipy.sparse.linalg import LinearOperator

Matrix: TypeAlias = "np.ndarray | csr_array"

_FULL = 4  # cells for each entry, up to which a dense matrix is the quicker
_SMALL = 300  # states; up to here, building a sparse system takes longer than solving a dense one
_LARGE = 700  # states; above this, iteration is tried before a factorisation, which may take minutes
_STALE = 1e-2  # a relative change of the curvature, up to which Newton's method keeps a dense factorisation
_MOST_STEPS = 1e7  # a solve is off by about this times the rounding


def largest_connected(counts: "csr_array", containing: int | None = None) -> np.ndarray:
    """Return the set of states that all reach one another and that holds most pairs, or else a given state."""
    from scipy.sparse.csgraph import connected_components

    n_sets, sets = connected_components(counts, connection="strong")
    if n_sets == 1 or containing is not None:
        return np.flatnonzero(sets == sets[containing or 0])
    entries = counts.tocoo()
    within = sets[entries.row] == sets[entries.col]
    visits = np.bincount(sets[entries.row[within]], entries.data[within], n_sets)
    return np.flatnonzero(sets == np.lexsort((visits, np.bincount(sets) > 1))[-1])  # one state is no model


def reaching(counts: "csr_array", targets: np.ndarray) -> np.ndarray:
    """Tell which states have a path to one of the states marked in `targets`."""
    from scipy.sparse.csgraph import dijkstra

    if not targets.any():
        return targets
    return np.isfinite(dijkstra(abs(counts).T.tocsr(), indices=np.flatnonzero(targets), unweighted=True, min_only=True))


def solve(matrix: "csr_array", right: np.ndarray) -> np.ndarray:
    """Solve a sparse system, densely where fill-in would make that faster."""
    from scipy.sparse.linalg import spsolve

    if matrix.shape[0] <= 4000 and matrix.nnz * 100 > matrix.shape[0] ** 2:
        return np.linalg.solve(matrix.toarray(), right)
    return spsolve(matrix.tocsc(), right).reshape(right.shape) if len(right) else right


def scaled(matrix: Matrix, of_rows: np.ndarray, of_columns: np.ndarray | None = None) -> Any:
    """Multiply the rows, and perhaps the columns, by factors. SciPy's own product would leave the CSR format."""
    if isinstance(matrix, np.ndarray):
        return matrix * (of_rows[:, None] if of_columns is None else np.outer(of_rows, of_columns))
    found = matrix.tocsr(copy=True)
    found.data = found.data * np.repeat(of_rows, np.diff(found.indptr))
    if of_columns is not None:
        found.data *= of_columns[found.indices]
    return found


def dense_if_full(matrix: Matrix) -> Matrix:
    """Return the form whose products with a vector are quicker."""
    return matrix if isinstance(matrix, np.ndarray) or _FULL * matrix.nnz <= matrix.shape[0] ** 2 else matrix.toarray()


def deflated(matrix: Matrix, left: np.ndarray, right: np.ndarray) -> "LinearOperator":
    """Return matrix − left @ right, for iteration."""
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(matrix.shape, lambda vector: matrix @ vector - left @ (right @ vector), dtype=float)


def laplacian(counts: "csr_array") -> "csr_array":
    """Return diag(row sums) − counts, with the diagonal left out of both so that it cannot cancel."""
    from scipy.sparse import diags_array

    moves = counts - diags_array(counts.diagonal())
    return (diags_array(moves.sum(axis=1)) - moves).tocsr()


def _by_iteration(matrix: "csr_array", right: np.ndarray, precision: float) -> np.ndarray | None:
    """Solve a positive definite system by conjugate gradients, or return None if they do not reach that precision.

    They are quick where a state reaches many others, which is just where a factorisation fills in.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import cg

    diagonal, solution, residual = matrix.diagonal(), np.zeros(len(right)), right
    for _ in range(3):  # the norm that stops them overlooks rare states, so each state's residual is checked
        step, unfinished = cg(matrix, residual, rtol=1e-8, maxiter=1000, M=diags_array(1 / diagonal))
        if unfinished:
            break
        solution += step
        if np.abs((residual := right - matrix @ solution) / diagonal).max() <= precision * np.abs(solution).max():
            return solution
    return None


def _is_solved_densely(moves: "coo_array") -> bool:
    n = moves.shape[0]
    return n <= _SMALL or (n <= _LARGE and moves.nnz * 100 > n**2)


def _dense_laplacian(moves: np.ndarray) -> np.ndarray:
    """Turn an array of moves into their `laplacian`, in place."""
    np.fill_diagonal(moves, 0)
    np.fill_diagonal(moves, -moves.sum(axis=1))
    return np.negative(moves, out=moves)


def _solve_laplacian(moves: "coo_array", free: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return x with (laplacian(moves) @ x)[free] = right[free], and 0 for the other states."""
    solution = np.zeros(len(right))
    if _is_solved_densely(moves):
        solution[free] = np.linalg.solve(_dense_laplacian(moves.toarray())[np.ix_(free, free)], right[free])
    else:
        sparse = laplacian(moves.tocsr())[free][:, free]
        may_iterate = len(free) > _LARGE and abs(sparse - sparse.T).max() <= 1e-10 * sparse.max()  # only if symmetric
        found = _by_iteration(sparse, right[free], 1e-14) if may_iterate else None
        solution[free] = solve(sparse, right[free]) if found is None else found
    return solution


def _newton_solver(curvatures: "coo_array") -> Callable[[np.ndarray], np.ndarray]:
    """Return what solves with the `laplacian` of some moves, each taken both ways, less its first row and column."""
    from scipy.linalg import cho_solve

    if _is_solved_densely(curvatures):
        dense = curvatures.toarray()
        system = _dense_laplacian(dense + dense.T)[1:, 1:]
        try:
            return partial(cho_solve, (np.linalg.cholesky(system).T, False), check_finite=False)
        except np.linalg.LinAlgError:  # a weak link was lost in rounding
            return partial(np.linalg.solve, system)
    one_way = curvatures.tocsr()
    sparse = laplacian(one_way + one_way.T)[1:, 1:]

    def solution(right: np.ndarray) -> np.ndarray:
        found = _by_iteration(sparse, right, 1e-7) if len(right) >= _LARGE else None  # the next step mends the rest
        return solve(sparse, right) if found is None else found

    return solution


def stationary_ratio(counts: "csr_array") -> np.ndarray:
    """Return the stationary distribution of connected counts over their row sums, scaled to a mean of 1."""
    system, sums = laplacian(counts).T.tocsr(), counts.sum(axis=1)
    free, ratio = np.flatnonzero(np.arange(len(sums)) != sums.argmax()), np.ones(len(sums))
    ratio[free] = solve(system[free][:, free], -system[free][:, [sums.argmax()]].toarray().ravel())
    return ratio * (sums.sum() / (ratio @ sums))


def balancing(counts: "coo_array", start: np.ndarray, tilts: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the u that makes counts likeliest in detailed balance, where an entry's odds are exp(uⱼ − uᵢ + tilt).

    It minimises a convex function. Newton's method takes a few steps where the usual fixed-point iteration takes about
    as many as the slowest timescale is long. Entries may repeat, with other tilts.
    """
    i, j, u, curvatures = counts.row.astype(np.intp), counts.col.astype(np.intp), start, counts.copy()
    rise, size, keeps_system = u[j] - u[i] + tilts, np.inf, False
    for _ in range(200):
        against = np.exp(np.minimum(-rise, 700))
        chance = 1 / (1 + against)
        moved = counts.data * chance
        slope = np.bincount(j, moved, len(u)) - np.bincount(i, moved, len(u))
        if not keeps_system:
            curvatures.data, drift = moved * (against * chance), 0.0  # a bound on how much it has changed since
            solver = _newton_solver(curvatures)
        step = np.append(0, solver(-slope[1:]))
        before, size = size, float(np.abs(change := step[j] - step[i]).max())
        # The curvature changes at most as exp(size), so a step shortened like this is sure to descend.
        length = np.log1p(size) / size if size > 1e-3 else 1
        u, rise, drift = u + length * step, rise + length * change, drift + size
        # The next step would be this product. One that has stopped shrinking is rounding, as across a weak link.
        if size * drift < 1e-14 or before <= size < 1e-3:
            return u
        keeps_system = _is_solved_densely(counts) and drift < _STALE and size < before / 10
    raise InputError(
        f"The reversible estimate did not converge; its residual is {np.abs(slope / counts.sum(axis=1)).max():.1e}. "
        "Use fewer states, or method='direct'."
    )


def reversible_flows(counts: "csr_array") -> "csr_array":
    """Return the symmetric flows πᵢ Pᵢⱼ of the reversible maximum-likelihood estimate, up to a factor."""
    both = (counts + counts.T).tocsr()
    factors = np.exp(balancing(counts.tocoo(), np.log(counts.sum(axis=1) / both.sum(axis=1))))
    both.data = both.data / (np.repeat(factors, np.diff(both.indptr)) + factors[both.indices])
    return both


def flows_without_bias(counts: "csr_array") -> "csr_array":
    """Return flows whose equilibrium is the row sums: the motion under a bias, with Metropolis's rule to undo that."""
    from scipy.sparse import csr_array, diags_array

    wanted = counts.sum(axis=1)
    biased = reversible_flows(scaled(counts, 1 / wanted)).tocoo()
    i, j, weights = biased.row, biased.col, wanted / biased.sum(axis=1)
    moves = csr_array((biased.data * (i != j) * np.minimum(weights[i], weights[j]), (i, j)), counts.shape)
    return (moves + diags_array(np.maximum(wanted - moves.sum(axis=1), 0))).tocsr()


def flows_with(stationary: np.ndarray, counts: "csr_array") -> "csr_array":
    """Return those of the likeliest reversible model that has a given equilibrium (Trendelkamp-Schroer et al. 2015)."""
    from scipy.sparse import csr_array, diags_array

    both = counts + counts.T
    both = (both + diags_array(1e-9 * both.sum(axis=1))).tocoo()  # so that every state may stay
    i, j, multipliers = both.row, both.col, both.sum(axis=1) / (2 * stationary)
    for _ in range(100_000):
        flows = both.data / (multipliers[i] + multipliers[j])
        factors = np.bincount(i, flows) / stationary
        if np.abs(factors - 1).max() < 1e-8:
            break
        multipliers *= factors
    moves = csr_array((flows * (i != j) / np.maximum(np.maximum(factors[i], factors[j]), 1), (i, j)))
    return (moves + diags_array(np.maximum(stationary - moves.sum(axis=1), 0))).tocsr()


def _by_elimination(flows: "csr_array", free: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Like `_solve_laplacian` for a `right` of at least 0, but exact however rare the other states are.

    States are taken out one by one, and no step subtracts (Grassmann, Taksar and Heyman 1985).
    """
    check_size(f"Passage times between such rare sets of {len(free):,} states", 8 * len(free) ** 2)
    is_fixed = ~np.isin(np.arange(len(right)), free)
    moves, leaks, gains = flows[free][:, free].toarray(), flows[free] @ is_fixed.astype(float), right[free].copy()
    totals, solution = np.zeros(len(free)), np.zeros(len(right))
    for last in reversed(range(len(free))):
        sources, ends = np.flatnonzero(moves[:last, last]), np.flatnonzero(moves[last, :last])
        totals[last] = moves[last, ends].sum() + leaks[last]
        shares = moves[sources, last] / totals[last]
        moves[np.ix_(sources, ends)] += np.outer(shares, moves[last, ends])
        leaks[sources] += shares * leaks[last]
        gains[sources] += shares * gains[last]
    for state in range(len(free)):
        solution[free[state]] = (gains[state] + moves[state, :state] @ solution[free[:state]]) / totals[state]
    return solution


def _quick_steps(flows: "csr_array", free: np.ndarray) -> np.ndarray | None:
    """Return the mean steps to leave the free states, unless they are so many that an ordinary solve loses digits."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of a matrix that rounds to a singular one
            steps = _solve_laplacian(flows.tocoo(), free, flows.sum(axis=1))
    except np.linalg.LinAlgError:
        return None
    return steps if ((steps[free] > 0) & (steps[free] < _MOST_STEPS)).all() else None


def steps_to(flows: "csr_array", targets: np.ndarray) -> np.ndarray:
    """Return the mean number of steps from each state of a connected chain to one of those marked in `targets`."""
    free = np.flatnonzero(~targets)
    steps = _quick_steps(flows, free)
    return _by_elimination(flows, free, flows.sum(axis=1)) if steps is None else steps


def committor(flows: "csr_array", sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the probability that a connected chain goes from each state to `targets` before `sources`."""
    free, right = np.flatnonzero(~sources & ~targets), flows @ targets
    if _quick_steps(flows, free) is None:
        return targets + _by_elimination(flows, free, right)
    return targets + _solve_laplacian(flows.tocoo(), free, right)


def _by_arpack(
    operator: "Matrix | LinearOperator", dim: int, reversible: bool, most_restarts: int | None, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse import linalg

    start = np.random.default_rng(seed).normal(size=operator.shape[0])
    if reversible:
        return linalg.eigsh(operator, dim + 1, which="LA", v0=start, maxiter=most_restarts)
    return linalg.eigs(operator, dim + 2, v0=start, maxiter=most_restarts)


def _quickly(similar: Matrix, dim: int, reversible: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return None if iteration is slow, or if another start finds a mode that was missed, as a repeated one can be."""
    from scipy.sparse.linalg import ArpackError

    most_restarts = similar.shape[0] // 4
    try:
        values, vectors = _by_arpack(similar, dim, reversible, most_restarts)
        basis = np.linalg.svd(np.hstack([vectors.real, vectors.imag]), full_matrices=False)
        known = basis.U[:, basis.S > 1e-8]
        rest = deflated(similar, known, (similar.T @ known).T)
        others = _by_arpack(rest, 0, reversible, most_restarts, seed=1)[0]
    except ArpackError:
        return None
    size = np.real if reversible else np.abs
    return (values, vectors) if size(others).max() < np.sort(size(values))[-dim - 1] - 1e-9 else None


def leading_modes(
    matrix: "csr_array", stationary: np.ndarray, dim: int, reversible: bool, most_dense: int = _SMALL
) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading eigenpairs but for the constant, of unit variance in equilibrium.

    A few are found by iteration; with more than `most_dense` states, however long that takes.
    """
    root = np.sqrt(stationary)
    similar = scaled(matrix, root, 1 / root)
    found = None
    if len(root) > most_dense and dim <= len(root) // 4:
        found = _by_arpack(dense_if_full(similar), dim, reversible, None)
    elif len(root) > _SMALL and dim <= len(root) // 50:
        found = _quickly(dense_if_full(similar), dim, reversible)
    values, vectors = found or (np.linalg.eigh if reversible else np.linalg.eig)(similar.toarray())
    keys = (-values,) if reversible else (-values.imag, -values.real, -np.abs(values))
    order = np.lexsort(keys)
    order = order[order != np.abs(values - 1).argmin()][:dim]
    values, vectors = values[order], vectors[:, order] / root[:, None]
    return (values, vectors) if values.imag.any() else (values.real, vectors.real)
