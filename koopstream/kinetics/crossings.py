"""How often the data crossed a slow process, and in how many folds, as far as stored sums can tell."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.model import Model, real_modes
from ..engine.store.result import Result
from .choosing import Explorer
from .pencil import TwoLags, Wells, Window
from .rate_matrices import modes_of

_DRIFTING = 0.25  # net change for each timescale of data; less may be chance
_ONE_FOLD = 1.5  # effective folds
_CROSSED_IN_FOLD = 0.5  # both ways together
MINOR_SHARE = 0.02  # a side of a process with less of the frames leaves the other processes as they are


@dataclass(frozen=True)
class Crossings:
    each_way: float  # in the rarer direction; infinite where weights hide the number
    n_folds: float
    splits_data: bool  # whether both of its sides hold a fair share of the frames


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


def crossings_between(explorer: Explorer, window: Window, wells: Wells, rates: np.ndarray) -> list[Crossings]:
    """Count the jumps between the two sides of each process of a rate model. `rates` are for each frame."""
    frames = explorer.frames_in(window, wells)
    of_folds = (TwoLags.of(fold, window, explorer.states) for fold in explorer.counts.folds)
    jumps = np.array([wells.between_wells(pair.late - pair.early) for pair in of_folds]) / (window.last - window.first)
    found = []
    for is_above in modes_of(rates)[1].T > 0:
        by_fold = jumps[:, is_above[:, None] != is_above].sum(axis=1)
        least = 0.1 * by_fold.mean() if explorer.is_weighted else _CROSSED_IN_FOLD
        each_way = np.inf if explorer.is_weighted else min(transitions_between(rates, frames, ~is_above, is_above))
        splits_data = bool(min(frames[is_above].sum(), frames[~is_above].sum()) > MINOR_SHARE * frames.sum())
        found.append(Crossings(each_way, int((by_fold > least).sum()), splits_data))
    return found


def crossings_without_sets(explorer: Explorer, timescales: np.ndarray) -> list[Crossings]:
    """Take those that two equal states with each timescale, in frames, would make."""
    record = explorer.counts.record
    n_frames = np.inf if explorer.is_weighted else record.ledger.n_frames
    each_way = [_each_way_of_equal_states(n_frames / time) for time in timescales.tolist()]
    return [Crossings(count, len(record.folds), splits_data=True) for count in each_way]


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
    means: np.ndarray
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
            means=(earlier - mean) / np.sqrt(variance),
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


def _relaxations_in_a_fold(share: float) -> float:
    """Return the length of a fold over the timescale of a process whose fold means have this share of its variance."""
    lengths = np.geomspace(1e-2, 1e6, 400)
    return float(np.interp(-share, -2 * (lengths + np.expm1(-lengths)) / lengths**2, lengths))


def crossings_of_mode(moments: Result, model: Model, mode: int) -> Crossings:
    """Estimate those of a linear model's mode, from how it varies within the folds and between them."""
    sums = _fold_sums(moments, real_modes(model, mode + 1)[:, mode], model.lag)
    duration = moments.record.ledger.n_frames * moments.time_step
    each_way = np.inf
    if not np.isfinite(model.timescales[mode]):
        each_way = 0.0
    elif not sums.is_weighted:
        each_way = _each_way_of_two_states(sums, duration / model.timescales[mode])
    if len(sums.weights) > 1:  # noise in a mode shortens its timescale, but leaves the folds' means apart
        share = np.average(sums.means**2, weights=sums.weights) / abs(model.eigenvalues[mode])
        each_way = min(each_way, _each_way_of_equal_states(len(sums.weights) * _relaxations_in_a_fold(share)))
    variances = sums.weights * sums.squares
    n_folds = float(variances.sum() ** 2 / (variances @ variances))
    return Crossings(each_way, n_folds, splits_data=n_folds > _ONE_FOLD or len(sums.weights) == 1)
