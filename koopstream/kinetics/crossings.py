"""How often the data crossed a slow process, and in how many folds, as far as stored sums can tell."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.store.result import Result
from ..markov.windows import Window
from .choosing import CountLadder
from .count_windows import is_weighted, shares, summed_terms, total
from .rate_matrices import modes_of
from .thresholds import MINOR_SHARE
from .verdict import Crossings
from .wells import Wells

_DRIFTING = 0.25  # net change for each timescale of data; less may be chance
_ONE_FOLD = 1.5  # effective folds


def transitions_between(
    rates: np.ndarray, time_in_sets: np.ndarray, is_one: np.ndarray, is_other: np.ndarray
) -> tuple[float, float]:
    """Return how often the data went all the way from one group of sets to another, and how often back."""

    def arrivals(is_start: np.ndarray, is_end: np.ndarray) -> float:
        between, committor = ~(is_start | is_end), is_end.astype(float)
        if between.any():
            committor[between] = np.linalg.lstsq(-rates[between][:, between], rates[between] @ is_end)[0]
        return float(time_in_sets[is_start] @ rates[is_start] @ committor)

    return arrivals(is_one, is_other), arrivals(is_other, is_one)


def _each_way_of_equal_states(relaxations: float) -> float:
    """Two equal states are each left once in two timescales, so a round trip takes four."""
    return relaxations / 4


def sides_of(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Split states or sets by a process's values on them, where the two sides differ most (Otsu 1979).

    The sign would not do: a process into a rare set has small values of either sign on the common ones.
    """
    order = np.argsort(values, kind="stable")
    sorted_shares = shares(np.maximum(weights, 0))[order]
    below = np.cumsum(sorted_shares)[:-1]
    moments = np.cumsum(sorted_shares * (values[order] - sorted_shares @ values[order]))[:-1]
    cut = (moments**2 / np.maximum(below * (1 - below), 1e-12)).argmax()
    return np.isin(np.arange(len(values)), order[cut + 1 :])


def _seen_between(ladder: CountLadder, is_above: np.ndarray) -> np.ndarray:
    """Return the steps up and down between two groups of states in each fold, as (folds, 2).

    Flicker adds to them, so there were no more crossings than these.
    """
    lag, sides = ladder.counts.lags[0], np.column_stack([~is_above, is_above]).astype(float)
    by_fold = [sides.T @ (pairs @ sides) for pairs in ladder.at_shortest_lag]
    return np.array([(each[0, 1], each[1, 0]) for each in by_fold]) / lag


def _counted(ladder: CountLadder, estimated: float, is_above: np.ndarray, least_share: float) -> Crossings:
    seen = _seen_between(ladder, is_above)
    if is_weighted(ladder.counts):
        n_folds = (seen.sum(axis=1) > 0.1 * seen.sum(axis=1).mean()).sum()
        return Crossings(np.inf, int(n_folds), least_share > MINOR_SHARE)
    each_way = float(np.fmin(estimated, seen.sum(axis=0).min()))
    return Crossings(each_way, int(seen.any(axis=1).sum()), least_share > MINOR_SHARE)


def frames_in(ladder: CountLadder, window: Window, wells: Wells) -> np.ndarray:
    """Return the number of frames in each well, without those that only flicker there."""
    visits = summed_terms(ladder.counts.terms, [f"counts/{window.lag}"], ladder.states).sum(axis=1)
    in_wells = visits @ ladder.projected[window].functions[:, : len(wells.rates)] @ wells.indicators
    return ladder.counts.record.ledger.n_frames * shares(np.maximum(in_wells, 0))


def crossings_between(ladder: CountLadder, wells: Wells, rates: np.ndarray, frames: np.ndarray) -> list[Crossings]:
    """Count the jumps between the two sides of each process of a rate model. `rates` are for each frame."""
    found = []
    for values in modes_of(rates)[1].T:
        is_above = sides_of(values, frames + 1e-9)
        estimated = min(transitions_between(rates, frames, ~is_above, is_above))
        least_share = min(frames[is_above].sum(), frames[~is_above].sum()) / frames.sum()
        found.append(_counted(ladder, estimated, wells.memberships @ is_above > 0.5, least_share))
    return found


def crossings_without_sets(ladder: CountLadder, n_processes: int) -> list[Crossings]:
    """Take those of two states that have each process's timescale, and the shares of its two sides."""
    visits, found = shares(total(ladder.at_shortest_lag).sum(axis=1)), []
    for mode, timescale in enumerate(ladder.leading(n_processes), 1):
        functions = ladder.projected[ladder.window_of(mode)].functions
        is_above = sides_of(functions[:, mode], visits)
        share = float(visits @ is_above)
        relaxations = np.nan if timescale is None else ladder.counts.record.ledger.n_frames / timescale.value
        found.append(_counted(ladder, relaxations * share * (1 - share), is_above, min(share, 1 - share)))
    return found


class _OfFold(NamedTuple):
    """A fold's weight, and a mode's mean and mean square at the earlier and at the later frames of its pairs."""

    weight: float
    earlier: float
    later: float
    earlier_square: float
    later_square: float


@dataclass(frozen=True)
class _FoldSums:
    """Of a mode of unit variance, about its overall mean. Each array has an entry for each fold."""

    weights: np.ndarray
    squares: np.ndarray
    net_change: float  # over all runs, from their starts to their ends
    net_change_of_square: float
    is_weighted: bool

    @classmethod
    def of(cls, folds: list[_OfFold], lag: int, is_weighted: bool) -> "_FoldSums":
        weights, earlier, later, earlier_squares, later_squares = np.array(folds).T
        mean = np.average(earlier, weights=weights)
        earlier_squares = earlier_squares - 2 * mean * earlier + mean**2
        later_squares = later_squares - 2 * mean * later + mean**2
        variance = np.average(earlier_squares, weights=weights)
        return cls(
            weights=weights,
            squares=earlier_squares / variance,
            net_change=float(weights @ (later - earlier) / lag / np.sqrt(variance)),
            net_change_of_square=float(weights @ (later_squares - earlier_squares) / lag / variance),
            is_weighted=is_weighted,
        )


def _fold_sums(moments: Result, mode: np.ndarray, lag: int) -> _FoldSums:
    folds, is_weighted = [], False
    for fold in moments.folds:
        if (pairs := fold.term("pairs", lag).projected(mode[:, None])).weight > 0:
            is_weighted |= pairs.weight != pairs.n_pairs
            start, end = pairs.mean_0.item(), pairs.mean_t.item()
            folds.append(
                _OfFold(pairs.weight, start, end, pairs.cov_00.item() + start**2, pairs.cov_tt.item() + end**2)
            )
    return _FoldSums.of(folds, lag, is_weighted or moments.settings.weights)


def _each_way_of_two_states(sums: _FoldSums, relaxations: float) -> float:
    """Return the crossings in the rarer direction, if the mode jumped between two values.

    `relaxations` is the length of the data over the timescale. The jumps' squares add up to twice that, plus the net
    change of the square. Without a drift nothing tells the size of a jump, and that of two equal states is taken.
    """
    if abs(sums.net_change) < _DRIFTING * relaxations:
        return _each_way_of_equal_states(relaxations - abs(sums.net_change))
    jump = np.hypot(2, sums.net_change_of_square / sums.net_change)
    both_ways = (2 * relaxations + sums.net_change_of_square) / jump**2
    return float(max(0.0, both_ways - abs(sums.net_change) / jump) / 2)


def crossings_of_mode(moments: Result, mode: np.ndarray, lag: int, timescale: float) -> Crossings:
    """Estimate those of a combination of features, from how it varies within the folds and between them."""
    sums = _fold_sums(moments, mode, lag)
    each_way = np.inf if np.isfinite(timescale) else 0.0
    if each_way and not sums.is_weighted:
        each_way = _each_way_of_two_states(sums, moments.record.ledger.n_frames / timescale)
    variances = sums.weights * sums.squares
    n_folds = float(variances.sum() ** 2 / (variances @ variances))
    return Crossings(each_way, n_folds, splits_data=n_folds > _ONE_FOLD or len(sums.weights) == 1)
