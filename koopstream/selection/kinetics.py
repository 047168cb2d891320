"""From counts to what people publish: resolved processes, and metastable sets with intervals."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.errors import InputError, noting, warn
from ..models.metastable import Metastable, metastable, sets_by_gap
from ..models.msm import MarkovModel, msm
from ..moments.counts import Counts
from .curves import LEVEL, timescale_curves
from .processes import Survey, survey
from .resampling import bootstrap

_MOST_PROCESSES = 7
_LISTED_AT_LEAST = 3


@dataclass(frozen=True, eq=False)
class Sets:
    """The intervals have (low, high) along their last axis."""

    found: Metastable
    population_intervals: np.ndarray
    passage_intervals: np.ndarray
    has_unresolved: bool


@dataclass(frozen=True, eq=False)
class Kinetics:
    survey: Survey
    sets: Sets | None  # None if nothing is resolved, and none were asked for


def _with_intervals(counts: Counts, found: Survey, n_sets: int, seed: int) -> Sets:
    def statistic(sample: Counts) -> np.ndarray:
        sets = metastable(msm(sample, found.model.lag, dim=n_sets - 1), n_sets)
        return np.vstack([sets.populations, sets.passage_times])

    assert isinstance(found.model, MarkovModel)
    sets = metastable(found.model, n_sets)
    populations, times = np.full((n_sets, 2), np.nan), np.full((n_sets, n_sets, 2), np.nan)
    if found.curves.resampled is not None:
        resampled = bootstrap(statistic, counts, n=len(found.curves.resampled.samples), seed=seed)
        populations = np.stack(resampled.interval(LEVEL, scale="logit"), axis=-1)[0]
        times = np.stack(resampled.interval(LEVEL, scale="log"), axis=-1)[1:]
    dividing = [process for process in found.processes if process.mode is None or process.mode < n_sets - 1]
    return Sets(sets, populations, times, has_unresolved=not all(process.is_resolved for process in dividing))


def kinetics_of(
    counts: Counts, lag: int | None = None, n_sets: int | None = None, dim: int | None = None, seed: int = 0
) -> Kinetics:
    """Unless they are given, the lag comes from the intervals and the number of sets from the gap in timescales."""
    with noting(mute=True) as notes:
        curves = timescale_curves(counts, {"Markov": msm}, max(dim or _MOST_PROCESSES, (n_sets or 0) - 1), seed=seed)
    if not curves:
        raise InputError(notes[-1].partition("left out. ")[2])
    found = survey(curves["Markov"], lag)
    for note in found.model.warnings:
        warn(note)
    if n_sets is None and found.resolved:
        last = max(process.mode or 0 for process in found.resolved)
        n_sets = min(sets_by_gap(found.model.timescales, found.model.lag * found.model.time_step), last + 2)
    n_listed = dim or max(_LISTED_AT_LEAST, n_sets or 0)
    found = replace(found, curves=found.curves.first(n_listed), processes=found.processes[:n_listed])
    return Kinetics(found, None if n_sets is None else _with_intervals(counts, found, n_sets, seed))
