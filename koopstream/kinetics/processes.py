"""Choosing the lag, and judging which slow processes the data resolves."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, collecting_warnings, counted, warn
from ..base.estimates import Estimate
from ..base.facts import Doubt
from ..engine.model import Model, real_modes
from ..engine.resampling.bootstrap import Bootstrap, column_of, derived, without_samples
from ..engine.resampling.splits import held_out_folds, split
from ..engine.store.result import Result, has_full_folds
from ..engine.store.weight_sums import collapse_at, path_sums
from ..linear.moments import moments_settings
from .approximate import approximate_resamples
from .crossings import crossings_of_mode
from .estimators import Estimator, fit_up_to, padded_timescales, warning_once
from .plateau import Plateau, find_plateau
from .scores import covariances
from .timescales import ImpliedTimescales, implied_timescales_of, intervals_by_lag

MIN_CROSSINGS = 5  # each way
MIN_FOLDS = 3
_MIN_HELD_OUT_RATIO = 0.5  # of a mode's correlation; with less, it was fitted to noise
FASTER_THAN_LAG = Doubt("it is faster than the lag", "a shorter lag, or frames saved more often")
NO_FOLDS = Doubt("without folds, its error is unknown", "the same data, accumulated in 20 folds")
FEW_FOLDS = Doubt(f"it shows in fewer than {MIN_FOLDS} folds", "more independent runs that cross it")
NO_DECAY = Doubt("it is not seen to relax", "longer runs and lags, or better features", at_least=True)
STILL_MOVES = Doubt("it still moves with the lag", "longer runs and lags, or better features", at_least=True)
BLOCKED = Doubt("it depends on a slower process that is unresolved", "what helps that one")


@dataclass(frozen=True, eq=False)
class Curves:
    """`values` is (lags, modes), and so is the statistic of `resampled`. NaN marks what could not be fitted."""

    moments: Result
    estimator: Estimator
    models: Mapping[int, Model]
    values: np.ndarray
    resampled: Bootstrap | None = None

    @property
    def lags(self) -> np.ndarray:
        return np.array(self.moments.lags)

    @property
    def lag_times(self) -> np.ndarray:
        return self.lags * self.moments.time_step

    @cached_property
    def implied(self) -> ImpliedTimescales:
        return implied_timescales_of(self.moments, self.lags, self.resampled or without_samples(self.values))


def _fitted(moments: Result, estimator: Estimator, dim: int) -> Curves:
    models: dict[int, Model] = {}
    failures = []
    with warning_once("the fits at each lag"):
        for lag in moments.lags:
            try:
                models[lag] = fit_up_to(estimator, moments, lag, dim)
            except InputError as error:
                failures.append(error)
                warn(str(error))
    if not models:
        raise failures[0]
    dim = min(dim, max(len(model.timescales) for model in models.values()))
    return Curves(
        moments, estimator, models, np.array([padded_timescales(models.get(lag), dim) for lag in moments.lags])
    )


def timescale_curves(
    moments: Result, estimators: Mapping[str, Estimator], dim: int, n: int = 100, seed: int = 0
) -> dict[str, Curves]:
    """Fit each estimator at each lag, with resamples if folds are stored. One that fails is left out and warned of."""
    found = {}
    for name, estimator in estimators.items():
        try:
            found[name] = _fitted(moments, estimator, dim)
        except InputError as error:
            warn(f"The {name} estimate is left out. {error}")
    lags = [lag for lag in moments.lags if has_full_folds(moments, lag)]
    if not found or not lags or moments_settings(moments).equilibrium:
        if len(moments.record.folds) > 1 and found:
            warn("There are no intervals: some folds are empty, or share their weights. Accumulate with fewer folds=.")
        return found
    return {name: _with_resamples(each, lags, n, seed) for name, each in found.items()}


def _with_resamples(curves: Curves, lags: Sequence[int], n: int, seed: int) -> Curves:
    if not (models := {lag: model for lag, model in curves.models.items() if lag in lags}):
        return curves
    found = approximate_resamples(curves.moments, curves.estimator, models, curves.values.shape[1], n=n, seed=seed)
    samples = np.full((n, *curves.values.shape), np.nan)
    samples[:, np.isin(curves.lags, list(models))] = found.samples
    return replace(curves, resampled=replace(found, estimate=curves.values, samples=samples))


@dataclass(frozen=True)
class Process:
    """A slow process, and the verdict on its timescale."""

    timescale: float
    low: float
    high: float
    crossings: float  # each way; NaN where that is unknown
    doubt: Doubt | None

    @property
    def is_resolved(self) -> bool:
        return self.doubt is None

    @property
    def quoted(self) -> str:
        """The timescale as it may be quoted."""
        return Estimate("timescale", self.timescale, self.low, self.high).judged(self.doubt).text


@dataclass(frozen=True, eq=False)
class Survey:
    """The slow processes at the lag of `model`."""

    curves: Curves
    plateau: Plateau
    model: Model
    processes: tuple[Process, ...]

    @property
    def resolved(self) -> list[Process]:
        return [process for process in self.processes if process.is_resolved]


class HeldOut(NamedTuple):
    """The correlation of each mode over the lag, slowest first."""

    train: np.ndarray
    test: np.ndarray

    @property
    def generalises(self) -> np.ndarray:
        return self.test >= _MIN_HELD_OUT_RATIO * self.train


def _correlations(model: Model, moments: Result, dim: int) -> np.ndarray:
    modes = real_modes(model, min(dim, len(model.eigenvalues)))
    found, values = covariances(model, moments, modes, modes, symmetric=True), np.zeros(dim)
    variances = np.diagonal(found.cov_00)
    values[: len(variances)] = np.diagonal(found.cov_0t) / np.where(variances > 1e-10, variances, np.inf)
    return np.sort(values)[::-1]


def held_out(estimator: Estimator, moments: Result, lag: int, dim: int, both_ways: bool = True) -> HeldOut:
    """Fit on the even folds and test on the odd ones, and then the other way round."""
    even, odd = held_out_folds(len(moments.record.folds), 2)
    rows = []
    for train, test in (split(moments, each) for each in ([odd, even] if both_ways else [odd])):
        with suppress(InputError), collecting_warnings(mute=True):
            model = fit_up_to(estimator, train, lag, dim)
            rows.append([_correlations(model, half, dim) for half in (train, test)])
    return HeldOut(*np.mean(rows, axis=0)) if rows else HeldOut(np.ones(dim), np.zeros(dim))


def _fails_to_decay(curves: Curves, index: int, mode: int) -> bool:
    """Tell whether a mode's correlation is no lower than at the lag before, so that its timescale is just the lag's."""
    resampled = column_of(curves.resampled, mode)
    if resampled is None or not index:
        return False
    pair = slice(index - 1, index + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        decay = derived(resampled, lambda times: np.diff(curves.lag_times[pair] / times[..., pair]))
    low, _ = decay.interval(scale="linear")
    return bool(low[0] <= 0)


def distortion_of(moments: Result, lag: int) -> Doubt | None:
    """Tell if the pairs do not follow the system's own dynamics, so that no amount of them would do."""
    record = moments.record
    if doubts := record.facts.doubts:
        return doubts[0]
    sums = path_sums(record.terms).get(lag)
    if sums is not None and collapse_at(lag, sums):
        return Doubt("the path weights have collapsed at this lag", "a shorter lag, or a gentler bias")
    return None


def few_crossings(each_way: float) -> Doubt | None:
    if each_way < 0.5:
        return Doubt("it is not seen to be crossed both ways", "runs that start on its other side, or on the barrier")
    if each_way < MIN_CROSSINGS - 0.5:
        return Doubt(
            f"it was crossed only about {counted(round(each_way), 'time')} in the rarer direction",
            f"some {math.ceil(MIN_CROSSINGS / each_way)} times the data, or runs started on the barrier",
        )
    return None


def _judged(curves: Curves, model: Model, mode: int, generalises: bool) -> tuple[Process, bool]:
    """Return a process, and whether it leaves the faster ones in doubt."""
    moments, index = curves.moments, curves.moments.lags.index(model.lag)
    low, high = intervals_by_lag(curves.implied)[index, mode].tolist()
    process = Process(float(model.timescales[mode]), low, high, np.nan, None)
    if not process.timescale > curves.lag_times[index]:
        return replace(process, doubt=FASTER_THAN_LAG), False
    if distortion := distortion_of(moments, model.lag):
        return replace(process, doubt=distortion), False

    seen = crossings_of_mode(moments, model, mode)
    doubt = None
    if too_few := few_crossings(seen.each_way):
        doubt = too_few
    elif curves.resampled is None:
        doubt = NO_FOLDS
    elif not generalises:
        doubt = Doubt("it is not found again in runs that were held out", "fewer features, or more runs")
    elif seen.n_folds < MIN_FOLDS - 0.5:
        doubt = FEW_FOLDS
    elif _fails_to_decay(curves, index, mode) or not np.isfinite(high):
        doubt = NO_DECAY
    crossings = seen.each_way if np.isfinite(seen.each_way) else np.nan
    is_blocking = doubt is not None and curves.resampled is not None and seen.splits_data
    return replace(process, crossings=crossings, doubt=doubt), is_blocking


def plateau_of(curves: Curves) -> Plateau:
    """Choose the lag by the slowest timescale, among those at which there is a model."""
    slowest, is_fitted = curves.values[:, 0], np.isin(curves.lags, list(curves.models))
    found = find_plateau(
        curves.lags, slowest, column_of(curves.resampled, 0), usable=slowest > curves.lag_times, is_lower_bound=True
    )
    return found if is_fitted[found.chosen] else replace(found, chosen=int(is_fitted.argmax()))


def survey(curves: Curves, lag: int | None = None, test_with: Estimator | None = None) -> Survey:
    """Choose the lag, unless it is given, and judge each mode there. `test_with` is fitted to half of the folds."""
    moments, plateau = curves.moments, plateau_of(curves)
    lag = lag or int(curves.lags[plateau.chosen])
    model = curves.models.get(lag) or fit_up_to(curves.estimator, moments, lag, curves.values.shape[1])
    dim = min(len(model.timescales), curves.values.shape[1])
    generalises = np.ones(dim, bool)
    if curves.resampled is not None:
        generalises = held_out(test_with or curves.estimator, moments, lag, dim).generalises

    processes, is_blocked = [], False
    for mode in range(dim):
        process, is_blocking = _judged(curves, model, mode, bool(generalises[mode]))
        if process.is_resolved and is_blocked:
            process = replace(process, doubt=BLOCKED)
        elif process.is_resolved and mode == 0 and plateau.verdict == "moving":
            process = replace(process, doubt=STILL_MOVES)
        processes.append(process)
        is_blocked |= is_blocking
    return Survey(curves, plateau, model, tuple(processes))
