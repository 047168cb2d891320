"""Checking a rate by the transitions that the runs make in windows longer than the lag, and correcting it.

Cut a window at its visits to A and B, and add up the squared change of the committor over the parts. A whole
transition counts 1. With the true committor, which is a martingale between visits, this sum grows by twice the flux
with each step. A poor one also flickers, but that adds a constant once the window outlasts the flicker. So the second
half of a window shows the true flux, whatever the basis, and in long windows it is the count of transitions.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.facts import Doubt
from ..data.path_logs import PathLogs
from ..data.sources import Source
from ..data.spans import expand
from ..engine.batch import Batch
from ..engine.store.terms import Terms
from .doubts import RATE_FALLS, RATE_RISES
from .windows import Windows

_GROUPS = 32  # of windows, which lie in different runs or far apart, and give the noise
# The longest window: so many frames or so many lags, whichever is more.
_LONGEST = 1024, 8
_LONGEST_IF_WEIGHTED = 16, 4  # each segment of an ensemble copies its history, and path weights collapse
_ONLY_THE_LAG = 1, 1
_TERM = "squares over "
_SAMPLED_BARRIER = "barrier as sampled"  # the same sum as `WindowSums.barrier` at the lag, but without π

_SURE_EXCESS = 3.2  # standard errors; up to a dozen windows are tested
_LIKELY_EXCESS = 2
_SURE_CHANGE = 2.5
_NEGLIGIBLE = 0.04  # a relative difference
# With less flicker than this share of its flux, the lag's own rate stands unless there is a better one.
_MILD = 0.15
# Where π changes the barrier's weight by over this factor, a poor basis gets that weight wrong too. The rate is then
# off by three times the flicker, until most of the windows that start on the barrier have left it.
_REWEIGHTED = 1.5
_MOST_UNDECIDED = 0.3
_LEAST_SAMPLED = 0.5  # windows whose single lags show less than this share of the flux have missed the barrier
_NOISIEST = 1 / 3  # the relative error of a rate from about ten transitions
_WIDEST_LEVEL = 0.4  # windows that may differ by more than this share do not show that the rate is level


class WindowSums(NamedTuple):
    """Sums over the last part of the windows of one length, weighted by π. Each has an entry for each group."""

    squares: np.ndarray
    squares_at_lag: np.ndarray  # the same, if the part is also cut after every lag
    gain: np.ndarray  # of the committor: the transitions to B less those to A
    time_from_b: np.ndarray
    time: np.ndarray
    barrier: np.ndarray  # q (1 − q) at the window's start
    undecided: np.ndarray  # the same where the part begins; 0 if A or B was visited by then

    def rate(self, target: str) -> np.ndarray:
        """Return the rate constant into "A" or "B", per frame."""
        if target == "B":
            return (self.squares + self.gain) / 2 / (self.time - self.time_from_b)
        return (self.squares - self.gain) / 2 / self.time_from_b


@dataclass(frozen=True)
class WindowPlan:
    """How long the windows of some data may be, and how they are dealt into groups."""

    longest_run: int
    n_frames: int
    longest: tuple[int, int]

    @classmethod
    def of(cls, source: Source, path_logs: Source | None) -> "WindowPlan":
        longest = _LONGEST_IF_WEIGHTED if path_logs is not None or source.branching else _LONGEST
        if isinstance(path_logs, PathLogs) and any(path_logs.offsets.values()):  # longer paths' weights would overflow
            longest = _ONLY_THE_LAG
        return cls(int(source.lengths.max()), int(source.lengths.sum()), longest)

    def parts(self, lag: int) -> list[tuple[int, int]]:
        """Return the step at which each part begins, and the length of its window. The first is the lag itself."""
        most_frames, most_lags = self.longest
        longest = min(max(most_frames, most_lags * lag), self.longest_run - 1, self.n_frames // (2 * _GROUPS))
        doubled = [lag << times for times in range(1, (longest // lag).bit_length())]
        return [(0, lag), *((length // 2, length) for length in (lag, *doubled) if length > 1)]

    def longer_lag(self, lag: int) -> int | None:
        """Return the lag that checks a passage time where there is no rate. Most frames must start a window of it."""
        longer = lag * min(_LONGEST[1], self.longest_run // (4 * lag))
        return longer if longer > lag and self.longest == _LONGEST else None

    def groups(self, batch: Batch) -> np.ndarray:
        """Return the group of each of the piece's own rows, which does not depend on how the data was cut."""
        spans, block = batch.spans, self.n_frames // _GROUPS + 1
        firsts = spans.trajectory * (self.longest_run // block + 1)
        first_blocks = spans.start // block
        n_blocks = -(-spans.stop // block) - first_blocks
        blocks, span = expand(first_blocks, n_blocks), np.repeat(np.arange(len(spans)), n_blocks)
        sizes = np.minimum((blocks + 1) * block, spans.stop[span]) - np.maximum(blocks * block, spans.start[span])
        groups, own = np.zeros(len(batch.frames), np.uint8), batch.all_pairs(0)
        groups[own.index(own.later)] = np.repeat(((firsts[span] + blocks) % _GROUPS).astype(np.uint8), sizes)
        return groups


def window_sums(
    windows: Windows, plan: WindowPlan, committor: np.ndarray, density: np.ndarray
) -> dict[str, np.ndarray]:
    """Sum the longer windows of one piece, given those of the lag, and the committor and π of each row."""
    from koopstream_kernels.reactive import find_stops, reactive_squares, stretch_squares

    batch, lag, stops = windows.batch, windows.lag, windows.values.stops("committor")
    if (unknown := np.isnan(committor)).any():  # a frame that has no committor is given no step
        committor = np.nan_to_num(committor[find_stops(unknown)[0].clip(min=0)])
    committor = committor.clip(0, 1)
    by_row, groups = (committor, *stops, *stretch_squares(committor, *stops, lag)), plan.groups(batch)
    terms = {_SAMPLED_BARRIER: np.array([windows.weights @ (committor * (1 - committor))])}
    for begin, end in plan.parts(lag):
        runs, of_paths = batch.pairs(end), batch.weights(end)
        weights = density if of_paths is None else density * of_paths
        sums = np.zeros((_GROUPS, len(WindowSums._fields)))
        reactive_squares(runs.earlier, runs.count, weights, groups, begin, end, lag, *by_row, sums)
        terms[f"{_TERM}{begin} to {end}"] = sums
    return terms


def window_keys(terms: Terms, lag: int) -> list[str]:
    """Return the keys of the sums that a lag has, by length. A store from before they were taken has none."""
    keys = [key for key in terms if key.startswith(f"weighted {_TERM}") and key.endswith(f"/{lag}")]
    return sorted(keys, key=lambda key: int(key.split()[-3]))


def window_length(key: str) -> int:
    return int(key.split()[-1].partition("/")[0])


def rate_in_windows(terms: Terms, key: str, target: str) -> float:
    """Return the rate into a state, per frame, from the windows of one length."""
    return float(WindowSums(*terms[key].sum(axis=0)).rate(target))


class Verdict(NamedTuple):
    """The key of the windows whose rate replaces that of the lag, or why none can. With neither, that one stands."""

    key: str | None = None
    doubt: Doubt | None = None


def _error(jackknifed: np.ndarray) -> np.ndarray:
    """Return the standard error. The last axis has the value of all the data, and then those without each group."""
    return np.sqrt(_GROUPS - 1) * jackknifed[..., 1:].std(axis=-1)


def _is_beyond(jackknifed: np.ndarray, least: float, n_errors: float) -> np.ndarray:
    return np.abs(jackknifed[..., 0]) > np.maximum(least, n_errors * _error(jackknifed))


def _level_window(series: np.ndarray) -> int | None:
    """Find the first window from which no longer one surely differs, and return the one that is four times as long.

    Those three must be known to agree. `series` is (windows, quantities, 1 + groups), and each quantity must be level.
    """
    for first in range(len(series) - 2):
        changes = series[first + 1 :] / series[first] - 1
        sizes, errors = np.abs(changes[..., 0]), _error(changes)
        if (series[first, :, 0] > 0).all() and (sizes <= np.maximum(_NEGLIGIBLE, _SURE_CHANGE * errors)).all():
            return first + 2 if (sizes[:2] + errors[:2] < _WIDEST_LEVEL).all() else None
    return None


def verdict_of_windows(terms: Terms, lag: int, target: str) -> Verdict:
    """Tell whether the rate into a state stands at a lag, and which windows give a better one."""
    keys = [key for key in window_keys(terms, lag) if 0 < WindowSums(*terms[key].T).time.sum() < np.inf]
    if len(keys) < 2:
        return Verdict()
    by_group = np.array([terms[key] for key in keys]).transpose(2, 0, 1)
    totals = by_group.sum(axis=-1, keepdims=True)
    sums = WindowSums(*np.concatenate([totals, totals - by_group], axis=-1))  # each is (windows, 1 + groups)
    with np.errstate(divide="ignore", invalid="ignore"):
        own_squares = sums.squares[0] / sums.time[0]
        # Both sums see the same frames, so with the true committor they agree wherever the runs start.
        excess = (sums.squares_at_lag - sums.squares) / sums.time / own_squares
        rates = sums.rate(target)
        fall = 1 - rates / rates[0]
        is_sure = _is_beyond(excess, _NEGLIGIBLE, _SURE_EXCESS)
        # Slow flicker has barely begun in short runs. A fall of the rate bears it out, but alone may come from π.
        is_borne_out = _is_beyond(excess, _NEGLIGIBLE, _LIKELY_EXCESS) & _is_beyond(fall, _MILD, _SURE_EXCESS)
        is_borne_out &= excess[:, 0] * fall[:, 0] > 0
        if not (is_sure | is_borne_out).any():
            return Verdict()
        largest = max([*excess[is_sure, 0], *fall[is_borne_out, 0]], key=abs)

        is_sampled = (sums.squares_at_lag / sums.time / own_squares)[:, 0] > _LEAST_SAMPLED
        usable = np.flatnonzero(is_sampled & np.isfinite(rates).all(axis=1))
        usable = usable[usable > 0]
        # The share of the flux that is no flicker has less noise than the rate, and the rate also shows a poor π.
        series = np.stack([rates, sums.squares / sums.squares_at_lag], axis=1)[usable]
        reweighting = sums.barrier[0, 0] / terms[f"weighted {_SAMPLED_BARRIER}/{lag}"][0]
        is_reweighted = abs(np.log(reweighting)) > np.log(_REWEIGHTED)
        has_forgotten_start = (sums.undecided / sums.barrier)[:, 0] < _MOST_UNDECIDED
        level, caution = _level_window(series), 2 if is_reweighted else 1
        for window in usable[level:] if level else ():
            if has_forgotten_start[window] or not is_reweighted:
                if _error(rates[window]) < _NOISIEST / caution * rates[window, 0]:
                    return Verdict(keys[window])
                break
    is_mild = abs(largest) < _MILD / caution
    return Verdict() if is_mild else Verdict(doubt=RATE_FALLS if largest > 0 else RATE_RISES)
