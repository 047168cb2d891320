"""Choosing the number of sets and the two lags. docs/methods.md gives the rules and their evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ..base.storable import stored
from ..engine.resampling.bootstrap import Bootstrap, column_of, fold_draws
from ..engine.store.weight_sums import collapse_at, path_sums
from ..markov.count import paired_lags
from ..markov.counts import Counts
from ..markov.metastable import sets_by_gap
from ..markov.msm import connected_states
from .pencil import (
    TwoLags,
    Wells,
    Window,
    counts_at,
    fit_wells,
    shares,
    singular_functions,
    slow_subspace,
    timescales_of,
    towards_equilibrium,
)
from .plateau import Plateau, find_plateau

MOST_SETS = 20  # that are chosen unasked
MOST_BLUR = 0.2
LEAST_SIGNAL = 5  # noise alone gives about 2
LEAST_LIFETIME = 2  # first lags, and one frame more, for a process between sets
_MOST_WITHOUT_SETS = 3  # timescales
_RESAMPLES, _SURE = 400, 0.99
_WEIGHTS_COST = 4  # pairs that are worth one, where weights hide the number


@stored("candidate")
@dataclass(frozen=True)
class Candidate:
    """A number of sets that was tried. Times are in frames."""

    n: int
    signal: float  # of its weakest process, over the noise
    fastest: float
    blur: float
    outlasts_lag: bool

    @property
    def is_measured(self) -> bool:
        return self.signal >= LEAST_SIGNAL and self.outlasts_lag

    @property
    def fault(self) -> str:
        """Say why these are no sets, if they are not."""
        if self.signal < LEAST_SIGNAL:
            return "the last is lost in the noise"
        if not self.outlasts_lag:
            return "one does not outlast the lags"
        return "" if self.blur < MOST_BLUR else "they are slices of a continuum"


@dataclass(frozen=True, eq=False)
class Ladder:
    """The timescales from ever later windows, (windows, processes), in frames. NaN marks one that has died out."""

    windows: list[Window]
    values: np.ndarray
    resampled: Bootstrap | None

    def plateau(self, process: int, first: int = 0) -> Plateau:
        """Find the first window, from a given one on, after which a timescale stays level."""
        values, resampled = self.values[:, process], column_of(self.resampled, process)
        lags, is_usable = np.array([window.first for window in self.windows]), np.arange(len(values)) >= first
        found = find_plateau(lags, values, resampled, is_usable, is_lower_bound=True, level=_SURE)
        return found if found.chosen >= first else Plateau(first, "unknown", first)

    def best(self) -> int:
        """Return the window to use. After a rise it is one later, since the rest of the rise may hide in the noise."""
        n_whole = int(np.isfinite(self.values).all(axis=1).sum())
        plateaus = [self.plateau(process) for process in range(self.values.shape[1])]
        wanted = [each.chosen + (each.verdict == "level" and each.chosen > 0) for each in plateaus]
        return max(plateaus[0].chosen, min(max(wanted), n_whole - 1))


class Explorer:
    """The counts on their connected states, with each window's sums and singular functions made once."""

    def __init__(self, counts: Counts, most: int) -> None:
        self.counts, sums = counts, path_sums(counts.terms)
        usable = [lag for lag in counts.lags if lag not in sums or not collapse_at(lag, sums[lag])]
        self.lags = usable or counts.lags[:1]
        self.states, self.left_out = connected_states(counts[self.lags[0]], self.lags[0])
        self.most = min(most, len(self.states))
        self.sampled = cache(partial(TwoLags.of, counts, states=self.states))
        self.factors = cache(lambda window: towards_equilibrium(counts, window.first or window.last, self.states))
        self.pair = cache(lambda window: self.sampled(window).weighted(self.factors(window)))
        self._subspace = cache(lambda window: slow_subspace(self.pair(window), self.most))
        self._of_folds = cache(self._projected_folds)
        self._correlations = cache(lambda lag: singular_functions(counts_at(counts, lag, self.states), self.most)[1])

    @cached_property
    def is_weighted(self) -> bool:
        settings, values = self.counts.settings, self.counts.term("counts", self.lags[0]).values
        return settings.weights or settings.has_path_weights or bool((values % 1).any())

    def _projected_folds(self, window: Window) -> np.ndarray:
        """Return (2, folds, rank, rank)."""
        pairs = [TwoLags.of(fold, window, self.states).weighted(self.factors(window)) for fold in self.counts.folds]
        project = self._subspace(window).project
        return np.array([[project(pair.early) for pair in pairs], [project(pair.late) for pair in pairs]])

    def timescales(self, window: Window, rank: int) -> np.ndarray:
        pair, subspace = self.pair(window), self._subspace(window).first(rank)
        return timescales_of(subspace.project(pair.early), subspace.project(pair.late), window)

    def wells(self, window: Window, n: int) -> Wells:
        return fit_wells(self.pair(window), self._subspace(window).first(n))

    def frames_in(self, window: Window, wells: Wells) -> np.ndarray:
        sampled = shares(np.maximum(wells.between_wells(self.sampled(window).late).sum(axis=1), 0))
        return self.counts.record.ledger.n_frames * sampled

    def signal(self, window: Window, rank: int) -> float:
        n_frames = self.counts.record.ledger.n_frames
        n_pairs = n_frames / _WEIGHTS_COST if self.is_weighted else self.sampled(window).late.sum()
        return float(self._correlations(window.last)[rank - 2] * np.sqrt(n_pairs / len(self.states)))

    def _window_from(self, first: int, wanted_last: float) -> Window | None:
        lasts = [last for lag, last in paired_lags(self.counts.lags) if lag == first and last in self.lags]
        lasts = lasts or [lag for lag in self.lags if lag > first]
        return Window(first, max((last for last in lasts if last <= wanted_last), default=lasts[0])) if lasts else None

    def windows(self, rank: int, given: Window | None, least_first: int) -> dict[Window, int]:
        """Return ever later windows, each with the number of processes that outlast its first lag."""
        firsts = [lag for lag in self.lags[:-1] if lag >= (given.first if given else least_first)]
        if not firsts:  # then there is only the Markov model of the wells
            return {given or Window(max((0, *self.lags[:-1])), self.lags[-1]): rank - 1}
        earliest = given or self._window_from(firsts[0], 5 * firsts[0])
        assert earliest is not None
        rough, found = self.timescales(earliest, rank), {given: rank - 1} if given else {}
        for first in firsts:
            n_alive = int((rough > first).sum()) if found else rank - 1
            if n_alive and (not found or first >= 2 * list(found)[-1].first):
                if window := self._window_from(first, max(2.5 * first, min(10 * first, rough[n_alive - 1]))):
                    found[window] = n_alive
                    rough[0] = max(rough[0], self.timescales(window, n_alive + 1)[0])  # follow one that still rises
        return found

    def ladder(self, windows: Mapping[Window, int], seed: int) -> Ladder:
        """The resamples keep the singular functions of all the data, on which timescales hardly depend."""
        n_folds, n_processes = len(self.counts.record.folds), max(windows.values())
        draws = fold_draws(n_folds, _RESAMPLES if n_folds > 1 else 0, seed)
        values = np.full((len(windows), n_processes), np.nan)
        samples = np.full((len(draws), len(windows), n_processes), np.nan)
        for row, (window, n_alive) in enumerate(windows.items()):
            values[row, :n_alive] = self.timescales(window, n_alive + 1)
            if len(draws):
                rank = n_alive + 1
                early, late = np.einsum("df,lfij->ldij", draws, self._of_folds(window)[..., :rank, :rank])
                samples[:, row, :n_alive] = timescales_of(early, late, window)
        return Ladder(list(windows), values, Bootstrap(values, samples, n_folds, ()) if len(draws) else None)

    def candidate(self, window: Window, n: int) -> Candidate:
        fastest, signal = float(self.timescales(window, n)[-1]), self.signal(window, n)
        try:
            with np.errstate(all="ignore"):
                blur = float(np.fmin(self.wells(window, n).blur(self.pair(window)), np.inf))
        except np.linalg.LinAlgError:
            blur = np.inf
        return Candidate(n, signal, fastest, blur, fastest > 1 + LEAST_LIFETIME * (window.first or window.last))


@dataclass(frozen=True, eq=False)
class Chosen:
    n_sets: int  # 0 where nothing is metastable
    ladder: Ladder
    row: int  # of the window
    candidates: tuple[Candidate, ...]
    is_free: bool  # whether the window was chosen, and not given

    @property
    def window(self) -> Window:
        return self.ladder.windows[self.row]

    def plateau(self, process: int) -> Plateau:
        """A timescale that levels off only in a later window still moves in this one."""
        found = self.ladder.plateau(process, 0 if self.is_free else self.row)
        return replace(found, verdict="moving") if found.chosen > self.row else found


def choose(explorer: Explorer, n: int | None, given: Window | None, least_first: int, seed: int) -> Chosen:
    """Take the most sets that are true wells, in the first window after which their timescales stay level."""

    def with_lags(rank: int, n_sets: int, tried: Sequence[Candidate] = ()) -> Chosen:
        ladder = explorer.ladder(explorer.windows(rank, given, least_first), seed)
        is_free = not (given or least_first)
        return Chosen(n_sets, ladder, ladder.best() if is_free else 0, tuple(tried), is_free)

    if n is not None:
        found = with_lags(n, n)
        return replace(found, row=min(found.row, int(np.isfinite(found.ladder.values).all(axis=1).sum()) - 1))
    tried: dict[int, Candidate] = {}
    for rank in range(2, explorer.most + 1):
        tried[rank] = explorer.candidate(next(iter(explorer.windows(rank, given, least_first))), rank)
        if not tried[rank].is_measured and not tried.get(rank - 1, tried[rank]).is_measured:
            break
    measured = [rank for rank, candidate in tried.items() if candidate.is_measured]
    if len(explorer.lags) == 1 and measured:  # one lag cannot tell wells from slices, so go by the gap
        window = Window(0, explorer.lags[0])
        n = min(measured[-1], sets_by_gap(np.append(explorer.timescales(window, max(tried)), 0), window.last))
        return with_lags(n, n)
    for rank in reversed(measured):
        windows = [
            window for window, n_alive in explorer.windows(rank, given, least_first).items() if n_alive == rank - 1
        ]
        if any(not explorer.candidate(window, rank).fault for window in windows):
            found = with_lags(rank, rank)
            tried[rank] = explorer.candidate(found.window, rank)
            if found.window in windows and not tried[rank].fault:
                return replace(found, candidates=tuple(tried.values()))
    return with_lags(min(max(measured, default=2), _MOST_WITHOUT_SETS + 1), 0, list(tried.values()))
