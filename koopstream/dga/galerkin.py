"""Solving the linear systems of DGA, and refusing those that the data does not determine."""

from typing import Any

import numpy as np

from ..base.errors import InputError, counted, listing, warn
from ..models import chains
from ..moments.counts import SparseSums
from ..moments.pairs import PairMoments
from ..moments.whitening import Regression, whiten
from .bundles import Bundle

# Short runs leave a few states that are entered only at a last frame. Up to this share of the pairs is left out.
_TOLERATED = 0.01
_TARGETS = {
    "committor": "neither A nor B",
    "backward": "neither A nor B",
    "mfpt_A": "no frame of A",
    "mfpt_B": "no frame of B",
}


def _stranded(problem: str, lag: int, how_many: str) -> str:
    target = _TARGETS.get(problem, "no frame outside the domain")
    return f"At lag {lag}, {how_many} can reach {target}{' backwards' if problem in ('backward', 'adjoint') else ''}"


def solve_stopped(sums: Bundle, problem: str, lag: int, time_step: float, needs_constant: bool = False) -> np.ndarray:
    """Return the coefficients that correct the guess. With `needs_constant`, a smooth basis should span 1."""
    if "moves" in sums.parts:
        return _solve_counts(sums, problem, lag, time_step)
    return _solve_dense(sums, problem, lag, time_step, needs_constant)


def _solve_dense(sums: Bundle, problem: str, lag: int, time_step: float, needs_constant: bool) -> np.ndarray:
    n_pairs, used = sums["n_pairs"], np.diagonal(sums["gram"]) > 0
    if not used.any():
        raise InputError(
            f"At lag {lag} the basis is zero on all the {n_pairs:,} pairs that start in the domain. Check the "
            "basis and the states."
        )
    basis, drift = whiten(sums["gram"] / sums["mass"], used).matrix, sums["drift"] / sums["mass"]
    left, sizes, right = np.linalg.svd(basis.T @ drift[:, :-2] @ basis)
    cure = "Add runs that leave that region, or make it part of a state."
    if (lost := sizes <= max(1e-11, 1e-3 / n_pairs)).any():
        # A function that never changes is the indicator of a closed region, whose share is its overlap with 1.
        share = np.sum((right[lost] @ basis.T @ sums["totals"] / sums["mass"]) ** 2)
        how_many = f"about {round(share * n_pairs):,} of {n_pairs:,} frames"
        raise InputError(
            f"{_stranded(problem, lag, how_many)}: the data is disconnected, and the system is singular in "
            f"{counted(int(lost.sum()), 'direction')}. {cure}"
        )
    if len(dead_ends := np.flatnonzero(~used & drift[:, :-2].any(axis=0))):
        warn(
            f"At lag {lag}, some pairs end where basis function {listing(dead_ends.tolist())} is not zero, and none "
            "starts there. The solution is only the guess in those places. Add runs there, or use fewer functions."
        )
    if sizes[-1] < lag / n_pairs:
        warn(
            f"{_stranded(problem, lag, 'perhaps some of the frames')}: the system is nearly singular, as if "
            f"leaving a region took longer than all the data. {cure}"
        )
    if needs_constant:
        _check_span(basis, sums, lag)
    return basis @ (right.T @ (left.T @ (basis.T @ (time_step * drift[:, -1] - drift[:, -2])) / sizes))


def _check_span(basis: np.ndarray, sums: Bundle, lag: int) -> None:
    """Warn if a smooth basis cannot make the constant, and so cannot lift the solution from the guess of 0."""
    if (share := np.sum((basis.T @ sums["totals"] / sums["mass"]) ** 2)) < 0.9:
        warn(
            f"At lag {lag} the basis makes only {100 * share:.0f} % of the constant function on the domain, so the "
            "solution is pulled towards 0. Add a constant column, as Polynomials(constant=True) does, or more "
            "functions."
        )


def _state_names(split_labels: np.ndarray) -> str:
    return listing(np.unique(split_labels // 3).tolist())


def _solve_counts(sums: Bundle, problem: str, lag: int, time_step: float) -> np.ndarray:
    from scipy.sparse import diags_array

    size = max(sums["moves"].size, sums["columns"].size)
    moves, (exits, guess_gain, source, n_pairs) = (
        sums["moves"].matrix(size),
        sums["columns"].matrix(size, 4).toarray().T,
    )
    if not n_pairs.any():
        raise InputError(f"At lag {lag} no pair starts in the domain. Check the states.")
    sound = chains.reaching(moves, exits != 0)
    if (lost := ~sound & ((n_pairs > 0) | (moves.sum(axis=0) != 0))).any():
        share = (abs(moves[lost]).sum() + abs(moves[sound][:, lost]).sum()) / (abs(moves).sum() + np.abs(exits).sum())
        count, names = int(np.maximum(n_pairs[lost], 1).sum()), _state_names(np.flatnonzero(lost))
        how_many = f"{count:,} of {int(n_pairs.sum()):,} frames (states {names})"
        if share > _TOLERATED:
            raise InputError(
                f"{_stranded(problem, lag, how_many)}: the data is disconnected. Add runs that leave those states, "
                "or use fewer states."
            )
        warn(
            f"{_stranded(problem, lag, how_many)}. Their pairs, {100 * share:.2g} % of all, are left out, and the "
            "solution is NaN there."
        )
    coefficients = np.full(size, np.nan)
    system = chains.laplacian(moves[sound][:, sound]) + diags_array(exits[sound])
    coefficients[sound] = chains.solve(system, (guess_gain - time_step * source)[sound])
    return coefficients


def stationary(sums: PairMoments | SparseSums, lag: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the coefficients of π, and for a smooth basis the mean on which they are centred."""
    if isinstance(sums, PairMoments):
        regression = Regression.of(sums)
        return regression.whitening.matrix @ regression.stationary(lag), sums.mean_0
    counts = sums.matrix(sums.size)
    if (counts.data < 0).any():
        raise InputError(
            "Some counts are negative, so they have no stationary distribution. Use weights of at least 0."
        )
    states, ratio = chains.largest_connected(counts), np.zeros(sums.size)
    lost = ~chains.reaching(counts, np.isin(np.arange(sums.size), states)) & (
        counts.sum(axis=0) + counts.sum(axis=1) > 0
    )
    if lost.any():
        share = (counts[lost].sum() + counts[~lost][:, lost].sum()) / counts.sum()
        names = _state_names(np.flatnonzero(lost))
        message = f"At lag {lag}, states {names}, with {100 * share:.2g} % of the pairs, never return to the others"
        if share > _TOLERATED:
            raise InputError(
                f"{message}: the data is disconnected, so there is no unique equilibrium. Add runs, or use fewer "
                "states."
            )
        warn(f"{message}. Their stationary weight is 0.")
    ratio[states] = chains.stationary_ratio(counts[states][:, states])
    return ratio * (counts.sum() / (ratio @ counts.sum(axis=1))), None


def evaluate(functional: Bundle, coefficients: np.ndarray) -> float:
    """Return the sum of a solution over the rows of a functional, leaving out states where it is undefined."""
    basis: Any = functional["basis"]
    if isinstance(basis, SparseSums):
        labels = basis.keys >> 32
        basis, coefficients = (
            basis.values,
            np.nan_to_num(np.append(coefficients, 0)[np.minimum(labels, len(coefficients))]),
        )
    return float(basis @ coefficients + functional["guess"])


def integrated_times(whole: PairMoments | SparseSums, sums: Bundle, lag: int) -> np.ndarray:
    """Solve −𝓛ω = f − ⟨f⟩, with f summed over each window, and return 2⟨f ω⟩ / ⟨f²⟩ − 1 in frames."""
    count, mean = len(sums["first"]), sums["first"] / sums["weight"]
    if isinstance(whole, PairMoments):
        regression, products = Regression.of(whole), sums["basis"]
        basis = regression.whitening.matrix
        # The constant in the source drops out, since the test functions are centred.
        response = basis @ np.linalg.solve(
            np.eye(basis.shape[1]) - regression.operator, basis.T @ products[:, :count] / whole.weight
        )
    else:
        states = chains.largest_connected(counts := whole.matrix(whole.size))
        counts, products = counts[states][:, states], sums["basis"].matrix(whole.size, 2 * count + 1).toarray()[states]
        ratio, totals = chains.stationary_ratio(counts), counts.sum(axis=1)
        source = products[:, :count] - np.outer(totals, ratio @ products[:, :count] / (ratio @ totals))
        response = np.vstack([np.zeros(count), chains.solve(chains.laplacian(counts)[1:, 1:], source[1:])])
    covariance = (response * (products[:, count:-1] - np.outer(products[:, -1], mean))).sum(axis=0) / sums["weight"]
    variance = sums["squares"] / sums["weight"] - mean**2
    if (constant := variance <= 1e-12 * np.abs(sums["squares"] / sums["weight"])).any():
        warn(
            f"Observable {listing(np.flatnonzero(constant).tolist())} does not vary, so its autocorrelation time "
            "is NaN."
        )
    return 2 * covariance / np.where(constant, np.nan, variance) - 1
