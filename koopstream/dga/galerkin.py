"""Solving the linear systems of DGA, and refusing those that the data does not determine."""

from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError, counted, listing, warn
from ..base.facts import Doubt
from ..engine.pair_moments import PairMoments
from ..engine.sparse_sums import SparseSums
from ..engine.whitening import Regression, whiten
from ..markov import chains
from .bundles import Bundle, DriftColumns, ObservableColumns, StateColumns
from .doubts import DEAD_END, NEARLY_SINGULAR, NO_CONSTANT, ROUGH_CONSTANT
from .functions import look_up
from .setup import BACKWARD_PROBLEMS, clusters_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Short runs leave a few states that are entered only at a last frame. Up to this share of the pairs is left out.
_TOLERATED = 0.01
_WORTH_SAYING = 0.002
# A singular value is the share of pairs that leave a region. It is zero if it is rounding, or far below one pair.
_ROUNDING = 1e-11
_NEGLIGIBLE_PAIRS = 1e-3
_LEAST_OF_CONSTANT = 0.9  # the share of the constant function that a smooth basis should make
_MOST_LEAKED = 0.1  # the most by which the rest of it may shorten a passage time
_LEAST_VARIANCE = 1e-12  # relative to the mean square; an observable with less is constant
_TARGETS = {
    "committor": "neither A nor B",
    "backward": "neither A nor B",
    "mfpt_A": "no frame of A",
    "mfpt_B": "no frame of B",
}


def _stranded(problem: str, lag: int, how_many: str) -> str:
    target = _TARGETS.get(problem, "no frame outside the domain")
    direction = " backwards" if problem in BACKWARD_PROBLEMS else ""
    return f"At lag {lag}, {how_many} can reach {target}{direction}"


def solve_stopped(
    sums: Bundle, problem: str, lag: int, time_step: float, needs_constant: bool = False
) -> tuple[np.ndarray, Doubt | None]:
    """Return the coefficients that correct the guess, and any doubt. With `needs_constant`, the basis should span 1."""
    if "moves" in sums.parts:
        return _solve_counts(sums, problem, lag, time_step), None
    return _solve_dense(sums, problem, lag, time_step, needs_constant)


def _solve_dense(
    sums: Bundle, problem: str, lag: int, time_step: float, needs_constant: bool
) -> tuple[np.ndarray, Doubt | None]:
    n_pairs = sums["n_pairs"]
    used = np.diagonal(sums["gram"]) > 0
    if not used.any():
        raise InputError(
            f"At lag {lag} the basis is zero on all the {n_pairs:,} pairs that start in the domain. "
            "Check the basis and the states."
        )
    whitening = whiten(sums["gram"] / sums["mass"], used).matrix
    drift = DriftColumns.split(sums["drift"] / sums["mass"])
    left, singular_values, right = np.linalg.svd(whitening.T @ drift.basis @ whitening)

    constant = whitening.T @ sums["totals"] / sums["mass"]  # as much of it as the basis makes
    lost = singular_values <= max(_ROUNDING, _NEGLIGIBLE_PAIRS / n_pairs)
    if lost.any():
        # A function that never changes is the indicator of a closed region, whose share is its overlap with 1.
        share = np.sum((right[lost] @ constant) ** 2)
        how_many = f"about {round(share * n_pairs):,} of {n_pairs:,} frames"
        raise InputError(
            f"{_stranded(problem, lag, how_many)}: the data is disconnected, "
            f"and the system is singular in {counted(int(lost.sum()), 'direction')}. "
            "Add runs that leave that region, or make it part of a state."
        )
    right_side = whitening.T @ (time_step * drift.source - drift.guess)
    whitened_solution = right.T @ (left.T @ right_side / singular_values)

    missing = 1 - constant @ constant if needs_constant else 0.0
    # The missing part may be lost anew in every lag, as if paths were absorbed.
    mean_lags = constant @ whitened_solution / (lag * time_step) if problem.startswith("mfpt_") else 0.0
    holds = {
        NO_CONSTANT: missing > 1 - _LEAST_OF_CONSTANT,
        DEAD_END: (~used & drift.basis.any(axis=0)).any(),
        NEARLY_SINGULAR: singular_values.min() < lag / n_pairs,
        ROUGH_CONSTANT: missing * mean_lags > _MOST_LEAKED,
    }
    return whitening @ whitened_solution, next((doubt for doubt in holds if holds[doubt]), None)


def _state_names(chosen: np.ndarray) -> str:
    """List the user's states for a mask over the labels of the sums."""
    clusters = clusters_of(np.flatnonzero(chosen))
    return listing(np.unique(clusters).tolist())


def _solve_counts(sums: Bundle, problem: str, lag: int, time_step: float) -> np.ndarray:
    from scipy.sparse import diags_array

    size = max(sums["moves"].size, sums["columns"].size)
    moves = sums["moves"].matrix(size)
    totals = StateColumns.split(sums["columns"], size)
    if not totals.n_pairs.any():
        raise InputError(f"At lag {lag} no pair starts in the domain. Check the states.")

    can_exit = chains.reaching(moves, totals.exits != 0)
    visited = (totals.n_pairs > 0) | (moves.sum(axis=0) != 0)
    lost = visited & ~can_exit
    if lost.any():
        lost_weight = abs(moves[lost]).sum() + abs(moves[can_exit][:, lost]).sum()
        share = lost_weight / (abs(moves).sum() + np.abs(totals.exits).sum())
        n_lost = int(np.maximum(totals.n_pairs[lost], 1).sum())  # a state that is only entered still has a frame
        how_many = f"{n_lost:,} of {int(totals.n_pairs.sum()):,} frames (states {_state_names(lost)})"
        message = _stranded(problem, lag, how_many)
        if share > _TOLERATED:
            raise InputError(
                f"{message}: the data is disconnected. Add runs that leave those states, or use fewer states."
            )
        if share > _WORTH_SAYING:
            warn(f"{message}. Their pairs, {100 * share:.3g} % of all, are left out, and the solution is NaN there.")

    system = chains.laplacian(moves[can_exit][:, can_exit]) + diags_array(totals.exits[can_exit])
    right_side = totals.guess_gain - time_step * totals.source
    coefficients = np.full(size, np.nan)
    coefficients[can_exit] = chains.solve(system, right_side[can_exit])
    return coefficients


def stationary(sums: PairMoments | SparseSums, lag: int) -> tuple[np.ndarray, np.ndarray | None, Doubt | None]:
    """Return the coefficients of π, and for a smooth basis the mean on which they are centred and any doubt."""
    if not isinstance(sums, PairMoments):
        return _stationary_of_counts(sums, lag), None, None
    regression = Regression.of(sums)
    found = regression.solve_stationary(lag)
    if found.problem and not found.is_unique:
        raise InputError(found.problem)
    return regression.whitening.loadings(found.mean), sums.mean_0, NEARLY_SINGULAR if found.problem else None


def _stationary_of_counts(sums: SparseSums, lag: int) -> np.ndarray:
    counts = sums.matrix(sums.size)
    if (counts.data < 0).any():
        raise InputError(
            "Some counts are negative, so they have no stationary distribution. Use weights of at least 0."
        )
    connected = chains.largest_connected(counts)
    returns = chains.reaching(counts, np.isin(np.arange(sums.size), connected))
    visited = counts.sum(axis=0) + counts.sum(axis=1) > 0
    lost = visited & ~returns
    if lost.any():
        share = (counts[lost].sum() + counts[~lost][:, lost].sum()) / counts.sum()
        names = _state_names(lost)
        message = f"At lag {lag}, states {names}, with {100 * share:.3g} % of the pairs, never return to the others"
        if share > _TOLERATED:
            raise InputError(
                f"{message}: the data is disconnected, so there is no unique equilibrium. "
                "Add runs, or use fewer states."
            )
        if share > _WORTH_SAYING:
            warn(f"{message}. Their stationary weight is 0.")
    ratio = np.zeros(sums.size)
    ratio[connected] = chains.stationary_ratio(counts[connected][:, connected])
    to_mean_of_one = counts.sum() / (ratio @ counts.sum(axis=1))
    return ratio * to_mean_of_one


def evaluate(functional: Bundle, coefficients: np.ndarray, with_guess: bool = True) -> float:
    """Return the sum of a solution over the rows of a functional, leaving out states where it is undefined."""
    basis: SparseSums | np.ndarray = functional["basis"]
    if isinstance(basis, SparseSums):
        labels = basis.keys >> 32  # the row of each sum
        correction = basis.values @ np.nan_to_num(look_up(coefficients, labels))
    else:
        correction = basis @ coefficients
    return float(correction + functional["guess"] if with_guess else correction)


def mean_over_starts(sums: Bundle, coefficients: np.ndarray) -> float:
    """Return the mean of basis @ coefficients over the pairs of a stopped problem, where it is defined."""
    if "moves" not in sums.parts:
        return float(sums["totals"] @ coefficients / sums["mass"])
    n_pairs = StateColumns.split(sums["columns"], sums["columns"].size).n_pairs
    values = look_up(coefficients, np.arange(len(n_pairs)))
    return float(np.nansum(n_pairs * values) / n_pairs[np.isfinite(values)].sum())


def integrated_times(whole: PairMoments | SparseSums, sums: Bundle) -> np.ndarray:
    """Solve −𝓛ω = f − ⟨f⟩, with f summed over each window, and return 2⟨f ω⟩ / ⟨f²⟩ − 1 in frames."""
    n_observables = len(sums["first"])
    mean = sums["first"] / sums["weight"]
    if isinstance(whole, PairMoments):
        products = ObservableColumns.split(sums["basis"], n_observables)
        response = _smooth_response(whole, products.over_window)
    else:
        counts = whole.matrix(whole.size)
        connected = chains.largest_connected(counts)
        by_label = sums["basis"].matrix(whole.size, ObservableColumns.width(n_observables)).toarray()
        products = ObservableColumns.split(by_label[connected], n_observables)
        response = _counted_response(counts[connected][:, connected], products.over_window)

    centred = products.at_start - np.outer(products.weight, mean)
    covariance = (response * centred).sum(axis=0) / sums["weight"]
    mean_square = sums["squares"] / sums["weight"]
    variance = mean_square - mean**2
    constant = variance <= _LEAST_VARIANCE * np.abs(mean_square)
    if constant.any():
        names = listing(np.flatnonzero(constant).tolist())
        warn(f"Observable {names} does not vary, so its autocorrelation time is NaN.")
    return 2 * covariance / np.where(constant, np.nan, variance) - 1


def _smooth_response(whole: PairMoments, source: np.ndarray) -> np.ndarray:
    """Return the coefficients of ω. The constant in the source drops out, since the test functions are centred."""
    regression = Regression.of(whole)
    whitening = regression.whitening.matrix
    system = np.eye(whitening.shape[1]) - regression.operator
    return whitening @ np.linalg.solve(system, whitening.T @ source / whole.weight)


def _counted_response(counts: "csr_array", source: np.ndarray) -> np.ndarray:
    """Return ω on connected states. It is fixed only up to a constant, so it is set to 0 on the first."""
    ratio = chains.stationary_ratio(counts)
    totals = counts.sum(axis=1)
    mean_source = ratio @ source / (ratio @ totals)
    centred = source - np.outer(totals, mean_source)
    on_others = chains.solve(chains.laplacian(counts)[1:, 1:], centred[1:])
    return np.vstack([np.zeros(source.shape[1]), on_others])
