"""`koopstream.count`: `accumulate` for an indicator basis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import NamedTuple, Unpack

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..base.options import check_lag_list
from ..base.storable import is_storable
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.sources import Source
from ..data.trajectories import Trajectories
from ..engine.analysis import Analysis, Parameters
from ..engine.basis.states import States
from ..engine.batch import Batch, PairRuns
from ..engine.job import Job
from ..engine.options import Run, RunOptions, documents_run_options, storing_run
from ..engine.passes.averages import unless_weights_need
from ..engine.passes.draws import MOST_LABELS
from ..engine.passes.setup import PerFrame, check_lags, per_frame
from ..engine.passes.weights import weight_sources
from ..engine.runner import execute
from ..engine.sparse_sums import SparseSums
from ..engine.store.record import PATH_WEIGHTS
from ..engine.store.terms import Terms
from ..io.handles import files_kept_open
from .by_state import Assignment
from .counts import Counts
from .observables import OBSERVABLES, observable_names, observed_terms
from .windows import Window, neighbours, paired_lags, windows_of


def labels_of(batch: Batch, role: str) -> np.ndarray:
    """Return the checked labels of a screened batch; rows that are in no pair get 0."""
    values = batch.values(role)[:, 0]
    if batch.bad is not None:
        values = np.where(batch.bad, 0, values)
    with np.errstate(invalid="ignore"):
        labels = values.astype(np.int32, copy=False)
    if (
        values.min(initial=0) < 0
        or values.max(initial=0) >= MOST_LABELS
        or (values.dtype.kind == "f" and (labels != values).any())
    ):
        row = int(((labels != values) | (values < 0) | (values >= MOST_LABELS)).argmax())
        raise InputError(
            f"The state of {batch.place(row)} is {values[row]}. Labels must be whole numbers from 0 to "
            f"{MOST_LABELS - 1:,}; for a frame in no state, give -1 or NaN and pass skip_nonfinite=True."
        )
    return labels


def count_pairs(labels: np.ndarray, runs: PairRuns, weights: np.ndarray | None) -> SparseSums:
    from koopstream_kernels import counts

    sums = SparseSums(*counts.count_pairs(labels, runs.table, weights))
    if weights is not None and not np.isfinite(sums.values).all():
        raise InputError("The weights are so large that their sums overflow. Rescale them.")
    return sums


def _from_same_starts(batch: Batch, window: Window) -> PairRuns:
    """Return the pairs at the first lag from just the frames that start one at the last, with any that are dropped."""
    longer = batch.all_pairs(window.last)
    between = batch.all_pairs(window.span)  # its earlier frames are `first` after those of `longer`
    return replace(longer, later=between.earlier + between.count - longer.count)


def _without_dropped(batch: Batch, runs: PairRuns, longer: PairRuns) -> PairRuns:
    """Keep the pairs that start where one of the `longer` does, and end in a row that is not dropped."""
    if batch.bad is None:
        return runs
    is_start = np.zeros(len(batch.bad), bool)
    is_start[longer.index(longer.earlier)] = True
    return runs.only(runs.at_earlier(is_start) & ~runs.at_later(batch.bad))


class _AtLag(NamedTuple):
    """The pairs of a piece at the last lag of some windows."""

    batch: Batch
    labels: np.ndarray
    runs: PairRuns
    weights: np.ndarray | None

    def counted(self, runs: PairRuns) -> SparseSums:
        return count_pairs(self.labels, runs, self.weights)


def _to_same_starts(longer: _AtLag, window: Window, at_first: SparseSums) -> SparseSums:
    """Return what turns the counts at one lag into those from just the frames that start a pair at a longer one.

    Within a piece both have the same pairs, so as a rule only those at the ends of its spans need be counted.
    """
    batch, wanted = longer.batch, _from_same_starts(longer.batch, window)
    if batch.bad is not None or PATH_WEIGHTS in batch.sources:
        return longer.counted(_without_dropped(batch, wanted, longer.runs)).plus([at_first * -1])
    plain = batch.all_pairs(window.first)
    shared = np.clip(plain.count - window.span, 0, wanted.count)
    return (
        longer.counted(replace(wanted, count=wanted.count - shared)) + longer.counted(plain.without_first(shared)) * -1
    )


def _beside(longer: _AtLag, window: Window, neighbours: Sequence[Window]) -> Terms:
    """Return the counts at the first and at the last lags of a window's neighbours, each from the same first frames."""
    batch, name = longer.batch, f"{window.first}/{window.last}"
    late = [batch.pairs(each.last) for each in neighbours]
    early = [
        _without_dropped(batch, _from_same_starts(batch, each), own) for each, own in zip(neighbours, late, strict=True)
    ]
    return {
        f"early {name}": longer.counted(PairRuns.joined(early)),
        f"late {name}": longer.counted(PairRuns.joined(late)),
    }


@dataclass(frozen=True)
class _Counting:
    counted: Sequence[int]
    role: str
    n_observables: int
    apart: Sequence[str]
    averages_blocks: bool
    whole_windows = False

    @cached_property
    def paired(self) -> list[Window]:
        return paired_lags(self.counted)

    @cached_property
    def averaged(self) -> dict[Window, list[Window]]:
        found = {window: neighbours(window, self.counted[-1]) for window in windows_of(self.counted)}
        return {window: beside for window, beside in found.items() if beside and self.averages_blocks}

    @cached_property
    def lags(self) -> Sequence[int]:
        beside = (each.last for neighbours in self.averaged.values() for each in neighbours)
        return sorted({*self.counted, *(window.span for window in self.paired), *beside})

    def partial_bytes(self) -> int:
        return 0

    def frame_bytes(self) -> int:
        return 56 + 4 * len(self.lags) + 64 * self.n_observables  # the sort, and the keys that come out of it

    def __call__(self, batch: Batch) -> Terms:
        batch.paired_lags = self.counted[::-1]
        batch.screen(labels=self.role, apart=self.apart)
        labels = labels_of(batch, self.role)
        terms = {**batch.tallies(), **(observed_terms(batch, labels, self.counted) if self.n_observables else {})}
        for lag in self.counted:
            pairs = _AtLag(batch, labels, batch.pairs(lag), batch.weights(lag))
            terms[f"counts/{lag}"] = pairs.counted(pairs.runs)
            for window in (window for window in self.paired if window.last == lag):
                terms[f"starts {window.first}/{lag}"] = _to_same_starts(pairs, window, terms[f"counts/{window.first}"])
            for window in (window for window in self.averaged if window.last == lag):
                terms |= _beside(pairs, window, self.averaged[window])
        return terms


class _CountAnalysis(Analysis):
    kind = Counts._kind
    label = "Counting"

    def __init__(
        self,
        lags: Sequence[int],
        states: PerFrame | None,
        data: Trajectories,
        extras: Mapping[str, Source],
        observed: Sequence[str],
        has_folds: bool = False,
    ) -> None:
        # Only a verdict needs the blocks, and it needs folds. The weights of paths and walkers differ with the lag.
        self.averages_blocks = has_folds and PATH_WEIGHTS not in extras and not data.source.branching
        self.lags, self.role = lags, "data" if states is None else "states"
        # Stores that were begun with a model's `assign` do not have the number among their settings.
        self.settings = {"n_states": states.n_states if isinstance(states, States) else None}
        if isinstance(states, Assignment):
            states = states.states
        self.n_observables, self.apart = len(observed), [OBSERVABLES]
        # Built-in states give NaN where their own columns have a gap. Any other function might give a label.
        if isinstance(states, States) or not (states is None or callable(states)):
            self.apart += unless_weights_need(data, extras)
        if observed:
            self.settings = {**self.settings, OBSERVABLES: tuple(observed)}
        if isinstance(states, States) and is_storable(states):
            self.attachments = {"states": states.bind(data.feature_names)}

    def reduction(self, number: int, parameters: Parameters) -> _Counting:
        return _Counting(self.lags, self.role, self.n_observables, self.apart, self.averages_blocks)


@documents_run_options()
def count(
    data: DataLike,
    states: PerFrame | None,
    lags: int | Sequence[int],
    *,
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    observables: PerFrame | None = None,
    **options: Unpack[RunOptions],
) -> Counts:
    """Count the transitions between states at each lag, in constant time for each frame.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    states : function of frames, data, or None
        Labels from 0: fitted states of `koopstream.basis`, a function, labels for each frame of the data, or None if
        the data are the labels. A frame in no state has −1 or NaN, which needs `skip_nonfinite=True`.
    lags : int or list of int
        In frames after the stride. All are counted in one read.
    weights, path_weights : data or function of frames, optional
        As for `koopstream.accumulate`.
    observables : data or function of frames, optional
        Values to sum by state, such as a distance that an experiment measures. Models then have `observed`.
        With `skip_nonfinite=True`, a missing value is replaced by the mean of its state, and drops no pair.

    Returns
    -------
    Counts
        For `rate_model` and `msm`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.count(np.array([0, 0, 1, 1, 1]), None, 1)[1].toarray()
    array([[1., 1.],
           [0., 2.]])
    """
    run, lags = storing_run(options), check_lag_list(lags)
    with files_kept_open, collecting_warnings() as notes:
        data = as_trajectories(data)
        if isinstance(states, Integral):
            raise InputError(f"count takes fitted states, not their number. Pass basis.KMeans({states}).fit(data).")
        if states is None and data.n_features != 1:
            cure = "Give states, such as basis.KMeans(100).fit(data) (--states kmeans:100)."
            if data.source.dtype.kind in "iu":
                cure = "If each row is a run's labels, open it with layout='trajectories'."
            raise InputError(f"The data has {data.n_features} features, so it is not labels. {cure}")
        extras = weight_sources(data, weights, path_weights, lags)
        if states is not None:
            extras["states"] = per_frame(states, data, "states", 1)
        if observables is not None:
            extras[OBSERVABLES] = per_frame(observables, data, OBSERVABLES)
        check_lags(data, lags)
    observed = extras[OBSERVABLES].feature_names if OBSERVABLES in extras else ()
    analysis = _CountAnalysis(lags, states, data, extras, observed, has_folds=run.folds > 1)
    return Counts(execute(Job(analysis, data, extras, notes), run))


def as_counts_of(data: Trajectories, states: States, counts: Counts) -> Counts:
    """Return what `count` gives for some data and states, from new counts of the same labels that were at hand."""
    summed = counts.record
    analysis = _CountAnalysis(counts.lags, states, data, {}, observable_names(counts))
    with files_kept_open, collecting_warnings(mute=True):
        record = Job(analysis, data, {"states": per_frame(states, data, "states")}).begin(Run(len(summed.folds))).record
    identity = replace(record.identity, settings=replace(record.settings, weights=summed.settings.weights))
    sums = {name: getattr(summed, name) for name in ("folds", "total", "progress", "facts", "notes")}
    return Counts(replace(record, identity=identity, **sums))
