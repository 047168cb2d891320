"""Timescales from two lags, with intervals that allow for their biases. docs/methods.md gives the reasons.

Each window of two lags is a *rung* of a ladder. On it, functions that were fitted to some sums decay too slowly in
those sums, and too quickly in folds that were held out. The estimate is the mean of the two rates. Its interval holds
the error of sampling, the gap between the two rates, and the change on the next rung. Counts and moments both serve.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Protocol, TypeVar

import numpy as np

from ..base.teams import side_by_side
from ..engine.pair_moments import kish_size
from ..engine.resampling.bootstrap import LEVEL
from ..markov.windows import Window
from .thresholds import LATER_WIDENING, LEAST_FOLDS, LEAST_LAG_IN_TIMESCALES, LEAST_SIGNAL, NOTABLE

Kept = TypeVar("Kept")

_GROUPS = 5  # of folds, which are held out in turn
_SIZES = (1, 2, 3, 4, 6, 8, 12)  # numbers of modes that are tried, beside all that last
_TINY = 1e-12


class WindowSums(Protocol):
    """The sums of each fold at the two lags of a window. Functions are columns; the first is the constant."""

    @property
    def window(self) -> Window: ...

    @property
    def n_folds(self) -> int: ...

    @property
    def n_frames(self) -> float:
        """As many as the pairs are worth."""

    @property
    def size(self) -> int:
        """The number of states or features."""

    def slow_functions(self, is_used: np.ndarray) -> np.ndarray:
        """Return orthonormal functions that are fitted to some folds, slowest first."""

    def projected(self, functions: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """Return the sums of the functions' products in some folds, as (2 lags, folds, functions, functions)."""

    def overlaps(self, some: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the mean product of each of some functions with each of the others, over all the data."""

    def mismatch(self, function: np.ndarray) -> float:
        """Return by what part the first frames of the two lags differ, as a function sees them."""


def _can_be_judged(pairs_by_fold: Sequence[float]) -> bool:
    """Tell whether several folds have a fair share of the pairs at a lag. One long run may have them all."""
    pairs = np.abs(pairs_by_fold)
    return kish_size(pairs.sum(), (pairs**2).sum()) > min(LEAST_FOLDS, len(pairs)) - 0.5


def _jackknife(statistic: Callable[[np.ndarray], np.ndarray], by_fold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a statistic of the sum over the folds, which are axis −3, and its values with each fold left out."""
    total = by_fold.sum(axis=-3, keepdims=True)
    values = statistic(np.concatenate([total, total - by_fold], axis=-3) if by_fold.shape[-3] > 1 else total)
    return values[0], values[1:]


def _margin(left_out: np.ndarray) -> np.ndarray:
    """Return half the width of the interval, from the values of a jackknife."""
    return student(len(left_out)) * left_out.std(axis=0) * np.sqrt(len(left_out) - 1)


def student(n_folds: int, level: float = LEVEL) -> float:
    """Return how many standard errors an interval reaches to each side."""
    from scipy.special import ndtri, stdtrit

    return float(stdtrit(n_folds - 1, (1 + level) / 2) if n_folds > 1 else ndtri((1 + level) / 2))


def _correlations(sums: np.ndarray) -> np.ndarray:
    """Return that of each function but the constant, over the lag of some sums."""
    pairs = np.maximum(sums[..., :1, 0], _TINY)
    return np.diagonal(sums, axis1=-2, axis2=-1)[..., 1:] / pairs - sums[..., 0, 1:] * sums[..., 1:, 0] / pairs**2


def _factors(sums: np.ndarray) -> np.ndarray:
    """Return the factor by which each mode changes between the two lags, slowest first. It is complex if it turns."""
    early, late = sums / np.maximum(sums[:1, :, :1, :1], _TINY)
    values = np.linalg.eigvals(np.linalg.solve(early + 1e-14 * np.eye(early.shape[-1]), late)[:, 1:, 1:])
    values[(values.imag == 0) & (values.real <= 0)] = _TINY  # noise
    return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1), axis=1)


def decays(sums: np.ndarray) -> np.ndarray:
    """Return −ln of the factor by which each mode decays between the two lags, slowest first."""
    return -np.log(np.abs(_factors(sums)))


def _sizes_to_try(factors: np.ndarray, left_out: np.ndarray) -> list[int]:
    """Leave out those that part the two modes of a sure oscillation. Either one alone can seem slower than both are.

    The arguments are the jackknife of the factors of all the modes that last.
    """
    angles = np.abs(np.angle(factors))
    is_first_of_pair = (np.cumsum(angles > 0) % 2 == 1) & (angles > _margin(np.abs(np.angle(left_out))))
    return [*(size for size in _SIZES if size < len(angles) and not is_first_of_pair[size - 1]), len(angles)]


def _limits(rate: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of a timescale, from sampling alone. A rate of 0 or less has only a lower one."""
    factor, time = np.exp(np.minimum(margin / np.maximum(rate, _TINY), 50)), 1 / np.maximum(rate, _TINY)
    return np.where(rate > 0, time / factor, 1 / np.maximum(rate + margin, _TINY)), np.where(
        rate > 0, time * factor, np.inf
    )


def _eliminated(by_fold: np.ndarray) -> np.ndarray:
    """Take out of each function what the ones before it explain over the lag, by Gauss's elimination on the total.

    Out of equilibrium, a function of mere noise borrows some correlation from the true modes.
    """
    by_fold = by_fold.copy()
    for k in range(1, by_fold.shape[-1] - 1):
        total = by_fold.sum(axis=0)
        covariances = total - np.outer(total[:, 0], total[0]) / max(total[0, 0], _TINY)
        if covariances[k, k] > _TINY * total[0, 0]:
            by_fold[:, k + 1 :] -= covariances[k + 1 :, k, None] / covariances[k, k] * by_fold[:, None, k]
            by_fold[:, :, k + 1 :] -= covariances[k, k + 1 :] / covariances[k, k] * by_fold[:, :, k, None]
    return by_fold


def _held_out_sums(sums: WindowSums, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each fold's sums of the functions of the other groups, and how those overlap the functions of all.

    Also return each function's own correlation at the later lag, in multiples of its margin.
    """
    folds, size = np.arange(sums.n_folds), whole.shape[1]
    unseen, (overlaps, own_parts) = np.zeros((2, 2, sums.n_folds, size, size))
    for group in np.array_split(folds, min(_GROUPS, sums.n_folds)):
        is_held_out = np.isin(folds, group)
        own = sums.slow_functions(~is_held_out)[:, :size]
        found = own.shape[1]
        unseen[:, group, :found, :found] = sums.projected(own, is_held_out)
        overlaps[group, :found], own_parts[group] = sums.overlaps(own, whole), _eliminated(unseen[1, group])
    lasting, left_out = _jackknife(_correlations, own_parts)
    # That of a rare state differs much between folds, and yet is far above what noise could give.
    margin = np.minimum(_margin(left_out), LEAST_SIGNAL * np.sqrt(sums.size * sums.window.lag / sums.n_frames))
    return unseen, overlaps, lasting / np.maximum(margin, _TINY)


def _widening(process: int | np.ndarray) -> np.ndarray:
    return np.where(process, LATER_WIDENING, 1)


def _aligned(unseen: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Turn and centre each group's functions to match those of all the data, so that their sums can be added."""
    left, _, right = np.linalg.svd(overlaps[:, 1:, 1:])
    turns = np.zeros_like(overlaps)
    turns[:, 0, 0], turns[:, 1:, 1:] = 1, left @ right
    turns[:, :1, 1:] = -overlaps[:, None, 1:, 0] @ turns[:, 1:, 1:]
    return turns.transpose(0, 2, 1) @ unseen @ turns


def _n_leading(is_true: np.ndarray) -> int:
    return int(np.argmin([*is_true, False]))


@dataclass(frozen=True, eq=False)
class Rung:
    """The decay rates in one window, for each frame. The arrays have an entry for each process that outlasts it."""

    window: Window
    fitted: np.ndarray  # in the sums that the functions were fitted to
    held_out: np.ndarray
    margin: np.ndarray  # of the mean of the two
    floor: np.ndarray  # the lower limit of the timescale that was held out
    unlike_starts: np.ndarray  # by how much the rate may be off since the two lags start from other frames

    @classmethod
    def of(cls, sums: WindowSums, functions: np.ndarray, fitted: np.ndarray) -> "Rung":
        """`functions` are the slow ones of all the folds, and `fitted` is what `projected` gives for those."""
        figures = _cross_fitted(sums, functions, fitted) if sums.n_folds > 1 else _without_folds(sums, fitted)
        # Other starts change how much of a function is noise. That passes for decay, unless there is no noise.
        at_first = _correlations(fitted[0].sum(axis=0))[: figures.shape[1]]
        signal = np.clip(at_first * np.exp(np.minimum(figures[0] * sums.window.first, 50)), 1e-3, 1)
        mismatches = np.array([sums.mismatch(function) for function in functions.T[1 : len(signal) + 1]])
        fitted_rates, held_out, margin, floor = figures
        unlike_starts = mismatches * (1 - signal) / signal / sums.window.span
        return cls(sums.window, fitted_rates, held_out, margin, 1 / (1 / floor + unlike_starts), unlike_starts)

    def __len__(self) -> int:
        return len(self.fitted)

    @property
    def rates(self) -> np.ndarray:
        return (self.fitted + self.held_out) / 2

    @property
    def timescales(self) -> np.ndarray:
        return np.where(self.rates > 0, 1 / np.maximum(self.rates, _TINY), np.inf)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return _limits(self.rates, np.hypot(self.margin, self.unlike_starts))


def climb(
    windows: Sequence[Window],
    pairs_by_fold: Callable[[Window], Sequence[float]],
    step: Callable[[Window, int], tuple[Rung, Kept]],
    threads: int | None,
) -> list[tuple[Rung, Kept]]:
    """Return `step(window, most modes)` for the first window, and for those after it that can be judged."""
    first = step(windows[0], sys.maxsize - 1)
    most = max(1, len(first[0]))  # modes only die out, so any beyond those of the first are stray
    later = list(takewhile(lambda window: _can_be_judged(pairs_by_fold(window)), windows[1:]))
    return [first, *side_by_side(lambda window: step(window, most), later, threads, "windows")]


def _cross_fitted(sums: WindowSums, functions: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return the first four arrays of a rung. Each process takes the number of modes that gives its highest floor."""
    unseen, overlaps, signals = _held_out_sums(sums, functions)
    n_lasting = _n_leading(signals > _widening(np.arange(len(signals))))
    best, scores = np.zeros((4, n_lasting)), np.full(n_lasting, -1.0)
    if not n_lasting:
        return best
    of_all = _jackknife(_factors, fitted[..., : n_lasting + 1, : n_lasting + 1])
    for n in _sizes_to_try(*of_all):
        own = np.s_[..., : n + 1, : n + 1]
        inside, inside_left_out = (
            -np.log(np.abs(each)) for each in (of_all if n == n_lasting else _jackknife(_factors, fitted[own]))
        )
        outside, outside_left_out = _jackknife(decays, _aligned(unseen[own], overlaps[own]))
        margin = _margin((inside_left_out + outside_left_out) / 2)
        inside, outside, margin, outside_margin = np.divide(
            [inside, outside, margin, _margin(outside_left_out)], sums.window.span
        )
        floor = _limits(outside, outside_margin)[0]
        better = np.flatnonzero(floor * (outside > 0) > scores[:n])
        best[:, better] = np.array([inside, outside, margin, floor])[:, better]
        scores[better] = (floor * (outside > 0))[better]
    if signals[0] <= LATER_WIDENING:  # among many windows, noise comes so far in some
        best[3] = _TINY
    return best


def _without_folds(sums: WindowSums, fitted: np.ndarray) -> np.ndarray:
    """Nothing can be held out, so guess the errors. They serve to choose a window, and are never quoted."""
    lasting = _correlations(fitted[1, 0])
    n = _n_leading(lasting > LEAST_SIGNAL * np.sqrt(sums.size / sums.n_frames))
    if not n:
        return np.zeros((4, 0))
    rates = decays(fitted[..., : n + 1, : n + 1])[0] / sums.window.span
    # Two equal states with the rate k are crossed k / 2 times in each frame.
    margin = student(1) * np.sqrt(2 * np.maximum(rates, 1 / sums.n_frames) / sums.n_frames / lasting[:n])
    return np.array([rates, rates, margin, _limits(rates, margin)[0]])


@dataclass(frozen=True)
class Timescale:
    """What a ladder shows of one process, in frames."""

    value: float
    low: float
    high: float
    floor: float  # a lower bound that stands even where the interval does not
    window: Window
    is_measured: bool  # whether its rate is surely above 0
    has_neighbour: bool  # whether another rung shows how it changes with the lag
    is_rising: bool  # whether a later rung is surely higher, which happens only in a window that was given
    has_unlike_starts: bool  # whether those are the largest of its errors, and a notable one


def timescale_on(rungs: Sequence[Rung], process: int, n_folds: int, is_given: bool = False) -> Timescale | None:
    """Return None if the process outlasts no window. With `is_given`, it is taken from the first rung."""
    if is_given and len(rungs[0]) <= process:
        return None
    if not (rungs := [rung for rung in rungs if len(rung) > process]):
        return None
    times, floors = np.array([(rung.timescales[process], rung.floor[process]) for rung in rungs]).T
    highs, last = np.array([rung.limits[1][process] for rung in rungs]), len(rungs) - 1

    def is_rising(at: int) -> bool:
        return bool(floors[at + 1 :].max(initial=0) > highs[at])

    is_late_enough = np.array([rung.window.lag for rung in rungs]) >= LEAST_LAG_IN_TIMESCALES * times
    at = 0 if is_given else next((at for at in range(last) if is_late_enough[at] and not is_rising(at)), last)
    rung, time, later = rungs[at], times[at], min(at + 1, last)
    floor = floors[at:].max() if is_given else floors[at]
    with np.errstate(all="ignore"):
        overfit = np.log(rung.held_out[process] / np.maximum(rung.fitted[process], 0)) / 2
        drift = np.log(times[later] / times[max(later - 1, 0)])
        down = np.hypot(np.log(highs[at] / time), student(n_folds) * overfit)
        down *= _widening(process)
        # What the functions miss makes a timescale too short, so the drift counts only upwards.
        up = np.hypot(down, student(n_folds) * drift)
        return Timescale(
            value=float(time),
            low=float(time / np.exp(down)),
            high=float(time * np.exp(up)),
            floor=float(floor if floor > rung.window.lag else np.nan),
            window=rung.window,
            is_measured=bool(rung.margin[process] < rung.rates[process]),
            has_neighbour=last > 0,
            is_rising=is_rising(at),
            has_unlike_starts=bool(rung.unlike_starts[process] > max(rung.margin[process], NOTABLE / time)),
        )


def timescales_on(rungs: Sequence[Rung], n_folds: int, is_given: bool = False) -> list[Timescale]:
    """Return those of all the processes that outlast some window, slowest first."""
    found: list[Timescale] = []
    for process in range(max(map(len, rungs))):
        if (own := timescale_on(rungs, process, n_folds, is_given)) is None:
            break
        if found and own.value > (slower := found[-1].value):  # as can be, since they come from different windows
            own = replace(own, value=slower, low=min(own.low, slower * own.low / own.value))
        found.append(own)
    return found
