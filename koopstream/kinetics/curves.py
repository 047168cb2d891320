"""The timescales that an estimator of one lag gives at every stored lag, with their resamples, for a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.errors import InputError, warn
from ..base.teams import side_by_side
from ..engine.model import Model
from ..engine.resampling.bootstrap import Bootstrap, without_samples
from ..engine.store.result import Result, has_full_folds
from ..linear.moments import moments_settings
from .approximate import approximate_resamples
from .estimators import Estimator, fit_up_to, padded_timescales, threads_for_fits, warning_once
from .timescales import ImpliedTimescales, implied_timescales_of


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
    def attempt(lag: int) -> Model | InputError:
        try:
            return fit_up_to(estimator, moments, lag, dim)
        except InputError as error:
            warn(str(error))
            return error

    with warning_once("the fits at each lag"):
        found = side_by_side(attempt, moments.lags, threads_for_fits(estimator, moments), "lags")
    if not (models := {lag: each for lag, each in zip(moments.lags, found, strict=True) if isinstance(each, Model)}):
        raise next(each for each in found if isinstance(each, InputError))
    dim = min(dim, max(len(model.timescales) for model in models.values()))
    return Curves(
        moments, estimator, models, np.array([padded_timescales(models.get(lag), dim) for lag in moments.lags])
    )


def timescale_curves(
    moments: Result, estimators: Mapping[str, Estimator], dim: int, n: int = 100, seed: int = 0
) -> dict[str, Curves]:
    """Fit each estimator at each lag, with n resamples if there are folds. One that fails is left out and warned of."""
    found = {}
    for name, estimator in estimators.items():
        try:
            found[name] = _fitted(moments, estimator, dim)
        except InputError as error:
            warn(f"The {name} estimate is left out. {error}")
    if not n:
        return found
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
