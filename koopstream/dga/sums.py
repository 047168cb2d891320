"""The reduction of DGA: which sums each pass takes over one piece, and the count of transitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..base.errors import InputError
from ..base.storable import stored
from ..data.spans import offsets
from ..engine.analysis import Parameters
from ..engine.batch import Batch
from ..engine.pair_moments import PairMoments
from ..engine.sparse_sums import SparseSums
from ..engine.store.terms import Terms
from ..linear.sums import typical_frame, weighted_moments
from ..markov.count import count_pairs
from .bundles import Bundle, ObservableColumns, longer_name, step_name
from .functions import combine, corrections, defined
from .recrossing import WindowPlan, window_sums
from .setup import Setup
from .windows import Windows, values_of

_A, _B = 1, 2  # 0 is for neither
_SPAN = np.dtype([("run", "u8"), ("start", "i8"), ("stop", "i8"), ("first", "i1"), ("last", "i1")])
_FLOAT_BYTES = 8
_BOOKKEEPING_BYTES = 256  # for each frame: its states, stops, weights and the like
_MATRICES_FOR_STATIONARY = 3  # those of `PairMoments`
_COLUMNS_BESIDE_BASIS = 2  # the guess and the source


@stored("transitions")
@dataclass(frozen=True, eq=False)
class Transitions:
    """Those within spans of frames, and the first and last state of each span, for those that lie across a cut."""

    a_to_b: int
    b_to_a: int
    spans: np.ndarray  # of `_SPAN`; a run is known by its tag in the ledger

    @classmethod
    def of(cls, batch: Batch, in_a: np.ndarray, in_b: np.ndarray) -> "Transitions":
        piece = batch.spans
        states = batch.all_pairs(0).at_earlier(_A * in_a.view(np.int8) + _B * in_b.view(np.int8))
        visits = np.flatnonzero(in_a_state := states != 0)
        visited, firsts = states[in_a_state], np.searchsorted(visits, offsets(piece.sizes))
        stops = np.append(firsts[1:], len(visits))
        has_visits = stops > firsts
        is_crossing = np.diff(visited, prepend=visited[:1]) != 0
        is_crossing[firsts[has_visits]] = False
        entered = visited[is_crossing]

        spans = np.zeros(len(piece), _SPAN)
        spans["run"] = piece.tag
        spans["start"] = piece.start
        spans["stop"] = piece.stop
        spans["first"][has_visits] = visited[firsts[has_visits]]
        spans["last"][has_visits] = visited[stops[has_visits] - 1]
        return cls(int((entered == _B).sum()), int((entered == _A).sum()), spans)

    @property
    def n_frames(self) -> int:
        return int((self.spans["stop"] - self.spans["start"]).sum())

    def __add__(self, other: "Transitions") -> "Transitions":
        """Join the spans that meet, so that there is about one for each run."""
        spans = np.concatenate([self.spans, other.spans])
        a_to_b, b_to_a = self.a_to_b + other.a_to_b, self.b_to_a + other.b_to_a
        is_kept = np.ones(len(spans), bool)
        continuing = np.flatnonzero(spans["start"] > 0)
        nearby = np.flatnonzero(np.isin(spans["run"], spans["run"][continuing]))
        ending_at: dict[tuple[int, int], int] = {}
        for index in nearby[np.argsort(spans["start"][nearby], kind="stable")].tolist():
            run, start, stop, first, last = spans[index].tolist()
            joined = ending_at.pop((run, start), index)
            if joined != index:
                earlier = spans[joined]
                a_to_b += int(earlier["last"] == _A and first == _B)
                b_to_a += int(earlier["last"] == _B and first == _A)
                earlier["stop"] = stop
                earlier["first"] = earlier["first"] or first
                earlier["last"] = last or earlier["last"]
                is_kept[index] = False
            ending_at[run, stop] = joined
        return Transitions(a_to_b, b_to_a, spans[is_kept])

    def retagged(self, new_tags: Mapping[int, int]) -> "Transitions":
        spans = self.spans.copy()
        spans["run"] = [new_tags.get(tag, tag) for tag in spans["run"].tolist()]
        return replace(self, spans=spans)

    def __mul__(self, times: int) -> "Transitions":
        return Transitions(self.a_to_b * times, self.b_to_a * times, self.spans)


@dataclass(frozen=True)
class DgaReduction:
    """The forward sums, the π-weighted sums for which `estimates` has what the first pass found, or both."""

    setup: Setup
    stored_lags: Sequence[int]
    width: int  # of the widest basis; 0 for an indicator basis
    first: bool  # whether to take the forward sums
    estimates: Mapping[str, Parameters]  # for each lag as text, what `solved_for_second_pass` found
    plan: WindowPlan | None  # of the longer windows that check a rate
    whole_windows = True

    @property
    def lags(self) -> Sequence[int]:
        """The lengths of all its windows."""
        lengths = set(self.stored_lags)
        for lag in self.stored_lags:
            lengths.add(self._longer_lag(lag) or lag)
            if self.plan and "committor" in self.estimates.get(str(lag), ()):
                lengths.update(length for _, length in self.plan.parts(lag))
        return sorted(lengths)

    def _longer_lag(self, lag: int) -> int | None:
        return self.plan.longer_lag(lag) if self.plan and self.first and self.setup.checked_by_longer_lag else None

    def partial_bytes(self) -> int:
        return self._bytes(forward=self.first, weighted=bool(self.estimates))

    def stored_bytes(self) -> int:
        """Return the size of one fold's sums when both passes are done."""
        return self._bytes(forward=True, weighted=self.setup.has_second_pass)

    def _bytes(self, forward: bool, weighted: bool) -> int:
        setup, matrices = self.setup, 0
        of_problem = setup.n_steps + 1  # a drift for each step, and the Gram matrix
        if forward:
            matrices += of_problem * len([*setup.forward, *setup.checked_by_longer_lag])
            if "stationary" in setup.quantities:
                matrices += _MATRICES_FOR_STATIONARY * setup.n_steps
        if weighted:
            of_reference = setup.n_steps if setup.memory_terms else 0
            matrices += (of_problem + of_reference) * len(setup.backward)
        matrix_bytes = _FLOAT_BYTES * (self.width + _COLUMNS_BESIDE_BASIS) ** 2
        return len(self.stored_lags) * matrices * matrix_bytes

    def frame_bytes(self) -> int:
        return _FLOAT_BYTES * (self.width + 4 * self.setup.memory_terms) + _BOOKKEEPING_BYTES

    def __call__(self, batch: Batch) -> Terms:
        if not self.first and not any(str(lag) in self.estimates for lag in self.stored_lags):
            return {}
        values = values_of(batch, self.setup)
        terms: dict[str, object] = {}
        for lag in self.stored_lags:
            windows = Windows.of(batch, values, lag)
            if self.first:
                for name, total in self._forward(windows).items():
                    terms[f"{name}/{lag}"] = total
            if str(lag) in self.estimates:
                for name, total in self._weighted(windows, self.estimates[str(lag)]).items():
                    terms[f"weighted {name}/{lag}"] = total
        if self.first:
            terms.update({key: term for key, term in batch.tallies().items() if self._is_of_stored_lag(key)})
            if self.setup.has_both_states and not batch.sources["data"].branching:
                terms[f"transitions/{self.stored_lags[0]}"] = Transitions.of(
                    batch, values.state("A"), values.state("B")
                )
        return terms

    def _is_of_stored_lag(self, key: str) -> bool:
        return int(key.rpartition("/")[2]) in (0, *self.stored_lags)

    def _forward(self, windows: Windows) -> Terms:
        n_steps = self.setup.n_steps
        if n_steps > 1 and (windows.weights < 0).any():
            raise InputError("memory_terms= needs weights of at least 0, and some are negative. Drop one of the two.")
        sums: dict[str, Bundle | PairMoments | SparseSums] = {}
        for step in range(1, n_steps + 1):
            cut = windows.first_steps(step)
            for problem in self.setup.forward:
                sums[step_name(problem, step, n_steps)] = cut.stopped(
                    problem, backwards=False, with_gram=step == n_steps
                )
            if "stationary" in self.setup.quantities:
                sums[step_name("whole", step, n_steps)] = _unstopped_sums(windows, cut.lag)
        sums["visits"] = visits = _visits(windows)
        if longer_lag := self._longer_lag(windows.lag):
            longer = Windows.of(windows.batch, windows.values, longer_lag)
            sums[longer_name("visits", longer_lag)] = visits
            for problem in self.setup.checked_by_longer_lag:
                sums[longer_name(problem, longer_lag)] = longer.stopped(problem, backwards=False)
        return sums

    def _weighted(self, plain: Windows, found: Parameters) -> Terms:
        values = plain.values
        density = defined(combine(values, "whole", found["stationary"], found["mean"]))
        densities = [density, *corrections(values, "whole", found.get("stationary memory", ()), found["mean"])]
        under = [plain.times(each) for each in densities]
        windows = under[0]

        sums: dict[str, Bundle | np.ndarray] = {}
        for problem in self.setup.backward:
            sums |= _backward_sums(plain, problem, under)
        if self.setup.averages_passage:
            for problem, origin in (("mfpt_A", "B"), ("mfpt_B", "A")):
                sums[problem] = windows.functional(problem, windows.weights * values.state(origin))
        if "committor" in found:
            forward = combine(values, "committor", found["committor"])
            if self.plan:
                sums |= window_sums(plain, self.plan, forward, density)
            forward = defined(forward)
            forwards = [forward, *corrections(values, "committor", found.get("committor memory", ()))]
            sums |= _flux_sums(plain, under, forwards)
            sums["origin"] = windows.functional("backward", windows.weights)
        if "autocorrelation_time" in self.setup.quantities:
            sums["observables"] = _observable_sums(plain, windows.weights, density, found)
        return sums


def _backward_sums(plain: Windows, problem: str, under: Sequence[Windows]) -> dict[str, Bundle]:
    """Sum a backward problem after each step. The windows are `under` π, and what memory adds to it after each step."""
    n_steps, sums = len(under), {}
    for step in range(1, n_steps + 1):
        under_density = under[0].first_steps(step)
        total = under_density.stopped(problem, backwards=True, with_gram=step == n_steps)
        for added_at in range(1, step):
            under_correction = under[added_at].first_steps(step - added_at)
            total += under_correction.stopped(problem, backwards=True, with_gram=False)
        sums[step_name(problem, step, n_steps)] = total
        if step < n_steps:  # how a correction in the domain is carried on
            carried = plain.first_steps(step).stopped(problem, backwards=False, with_gram=step == 1)
            sums[f"{problem} carried {step}"] = carried
    return sums


def _flux_sums(plain: Windows, under: Sequence[Windows], forwards: Sequence[np.ndarray]) -> dict[str, Bundle]:
    """Return the flux as functionals of the backward committor and its corrections, which come from this very pass.

    With memory, the flux is the sum over all ways to share the steps of a lag among the correction of what came
    before, a window, and the correction of what follows. See docs/methods.md.
    """
    n_steps = len(under)
    changes = [forwards[0], *(later - earlier for earlier, later in pairwise(forwards))]

    def functional(by_steps_before: Mapping[int, Windows]) -> Bundle:
        flux = np.zeros(plain.values.length)
        for before, windows in by_steps_before.items():
            for length in range(1, n_steps - before + 1):
                windows.first_steps(length).add_flux(changes[n_steps - before - length], forwards[0], flux)
        return plain.functional("backward", flux / plain.first_steps(1).lag)

    corrected = {f"flux of correction {before}": functional({before: plain}) for before in range(1, n_steps)}
    return {"flux": functional(dict(enumerate(under))), **corrected}


def _unstopped_sums(windows: Windows, length: int) -> PairMoments | SparseSums:
    """Return the ordinary moments or counts of the unmasked basis, `length` frames into each window."""
    batch = windows.batch
    basis = windows.values.basis("whole")
    runs, weights = batch.pairs(windows.lag), batch.weights(windows.lag)
    runs = replace(runs, later=runs.earlier + length)
    if windows.values.setup.indicator:
        return count_pairs(basis, runs, weights)
    products = batch.products(basis)
    products.centre_on(typical_frame(basis, runs, weights))
    return weighted_moments(products, runs, weights, symmetric=False)


def _visits(windows: Windows) -> Bundle:
    """Count the piece's own frames and those of them in each state, and sum the observables over them."""
    values = windows.values
    own = windows.batch.all_pairs(0)
    rows = own.index(own.earlier)
    visits: dict[str, int | np.ndarray] = {"frames": own.n_pairs}
    for state in "AB":
        visits[state] = int(np.count_nonzero(values.state(state)[rows]))
    if "observables" in values.setup.roles:
        visits["observables"] = values.get("observables")[rows].sum(axis=0, dtype=float)
    return Bundle(visits)


def _observable_sums(plain: Windows, weighted: np.ndarray, density: np.ndarray, found: Parameters) -> Bundle:
    """Sum the basis against each observable's sum over the window, and under π against its first value."""
    values = plain.values
    starts = np.flatnonzero(plain.weights)
    ends, weighted = starts + plain.lag, weighted[starts]
    observed = values.get("observables") - found["offsets"]
    running = np.cumsum(np.vstack([np.zeros(observed.shape[1]), observed]), axis=0)
    first = observed[starts]

    weights = plain.weights[starts]
    if values.setup.indicator:  # π and the source must rest on the same pairs
        weights = weights * (density[starts] > 0) * (density[ends] > 0)
    over_window = weights[:, None] * (running[ends] - running[starts])
    columns = ObservableColumns(over_window, at_start=weighted[:, None] * first, weight=weighted).joined()

    basis = values.basis("whole")[starts]
    products: SparseSums | np.ndarray
    if values.setup.indicator:
        products = SparseSums.by_label(basis, columns.T)
    else:
        products = (basis - found["mean"]).T @ columns
    return Bundle(
        {"basis": products, "first": weighted @ first, "squares": weighted @ first**2, "weight": weighted.sum()}
    )
