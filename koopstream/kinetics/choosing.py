"""Climbing the ladder of some counts, and finding the numbers of sets that are true wells."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from ..base.facts import Doubt
from ..base.storable import stored
from ..engine.doubts import doubt_of_motion
from ..markov.chains import Matrix
from ..markov.counts import Counts, counts_in_use
from ..markov.windows import Window, window_from, windows_of
from .count_windows import CountWindow, summed_terms
from .ladder import Rung, Timescale, climb, timescales_on
from .thresholds import LEAST_LIFETIME, MINOR_SHARE, MOST_BLUR
from .wells import ProjectedCounts, fit_wells

MOST_SETS = 20  # that are chosen unasked


@stored("candidate")
@dataclass(frozen=True)
class Candidate:
    """A number of sets that was tried."""

    n: int
    fastest: float  # of the processes between them, in frames
    blur: float
    fault: str  # why these are no wells, if they are not


def windows_from(lags: list[int], given: Window | None, first: int | None) -> list[Window]:
    """Return the windows of the ladder. It starts at a window or a first lag, if one is given."""
    if given is None and first is not None:
        given = window_from(first, lags) if first < lags[-1] else Window(max((0, *lags[:-1])), lags[-1])
    if given is None:
        return windows_of(lags)
    return [given, *(window for window in windows_of(lags) if window.first >= 2 * given.lag)]


class CountLadder:
    """What each window shows of some counts, on their connected states."""

    def __init__(
        self,
        counts: Counts,
        states: np.ndarray,
        windows: list[Window],
        is_given: bool,
        n_modes: int,
        span: np.ndarray | None,
        threads: int | None,
    ) -> None:
        """With `is_given`, the first window is the one to use. A `span` confines the functions to given sets."""
        self.counts, self.states = counts, states
        self._holds_pairs = [fold.term("counts", windows[0].last).values.any() for fold in counts.folds]
        self.folds = list(compress(counts.record.folds, self._holds_pairs))
        if len(self.folds) < 2:
            self.folds = [counts.terms]

        def pairs_by_fold(window: Window) -> list[float]:
            key = f"counts/{window.last}"
            return [fold[key].values.sum() if key in fold else 0 for fold in self.folds]

        def step(window: Window, most: int) -> tuple[Rung, tuple[ProjectedCounts, np.ndarray]]:
            sums = CountWindow.of(counts, self.folds, window, states, n_modes, span)
            projected = ProjectedCounts.of(sums, sums.slow_functions(np.ones(len(self.folds), bool)))
            tried = projected.first(1 + most)
            return Rung.of(sums, tried.functions, tried.by_fold.swapaxes(0, 1)), (projected, sums.factors)

        climbed = climb(windows, pairs_by_fold, step, threads)
        self.rungs = [rung for rung, _ in climbed]
        self.projected = {rung.window: projected for rung, (projected, _) in climbed}
        self.factors = {rung.window: factors for rung, (_, factors) in climbed}
        self.timescales = timescales_on(self.rungs, len(self.folds), is_given)

    @property
    def has_folds(self) -> bool:
        return len(self.folds) > 1

    def of_all_folds(self, draw: np.ndarray) -> list[int]:
        """Return a draw of its folds as one of those that are stored, of which some may be empty."""
        spread = np.zeros(len(self._holds_pairs), int)
        spread[self._holds_pairs] = draw
        return spread.tolist()

    @cached_property
    def at_shortest_lag(self) -> list[Matrix]:
        """The counts of each fold."""
        return [summed_terms(fold, [f"counts/{self.counts.lags[0]}"], self.states) for fold in self.folds]

    def leading(self, n: int) -> list[Timescale | None]:
        """Return the slowest processes, with None for those that were not found."""
        return [*self.timescales[:n], *[None] * (n - len(self.timescales))]

    def window_of(self, process: int) -> Window:
        """Return the window of a process, counted from 1, or else of the last that was found."""
        return self.timescales[:process][-1].window if self.timescales else self.rungs[0].window

    def _blur(self, n: int, window: Window) -> float:
        counts = self.projected[window].first(n)
        try:
            return float(np.fmin(fit_wells(counts).blur(counts), np.inf))
        except np.linalg.LinAlgError:
            return np.inf

    def candidate(self, n: int) -> tuple[Candidate, Window]:
        """Judge a number of sets, and choose their window.

        It is the latest, up to that of the slowest process, in which they are wells and all outlast the first lag.
        """
        fastest, earliest = self.leading(n - 1)[-1], self.window_of(n - 1)
        if fastest is None or not all(each.is_measured for each in self.timescales[1 : n - 1]):
            return Candidate(n, np.nan, np.nan, "a process between them is lost in the noise"), earliest
        windows = [
            rung.window
            for rung in self.rungs
            if earliest <= rung.window <= max(earliest, self.window_of(1))
            and len(rung) >= n - 1
            and fastest.value > 1 + LEAST_LIFETIME * rung.window.lag
        ]
        if not windows:
            return Candidate(n, fastest.value, np.nan, "one does not outlast the lags"), earliest
        for window in reversed(windows):
            if (blur := self._blur(n, window)) < MOST_BLUR:
                return Candidate(n, fastest.value, blur, ""), window
        return Candidate(n, fastest.value, blur, "they are slices of a continuum"), earliest

    def doubt_of_data(self, window: Window) -> Doubt | None:
        labels, pairs = counts_in_use(self.counts, window.lag)
        visits = pairs.sum(axis=1)
        if (share := 1 - visits[np.isin(labels, self.states)].sum() / visits.sum()) > MINOR_SHARE:
            reason = f"states with {share:.0%} of the frames are not connected both ways to the rest"
            return Doubt(reason, "runs that cross in the other direction")
        return doubt_of_motion(self.counts, window.last)
