"""Implied timescales at each stored lag."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.estimates import Estimates, Withholding
from ..base.facts import Doubt
from ..base.machine import within_memory
from ..base.options import check_lag_list
from ..base.storable import stored
from ..base.teams import side_by_side
from ..engine.model import Model, doubted, where_sound
from ..engine.resampling.bootstrap import LEVEL, Bootstrap, OnThreads, bootstrap_if_folds, low_and_high, stacked_ends
from ..engine.store.result import Result
from .approximate import approximate_resamples
from .estimators import Estimator, default_estimator, fit, number_of_modes, threads_for_fits, warning_once
from .one_lag import quotable


@stored("implied_timescales")
@dataclass(frozen=True, eq=False, repr=False)
class ImpliedTimescales(Withholding):
    """The slowest timescales at each lag, from `koopstream.implied_timescales`.

    Attributes
    ----------
    lags : ndarray of shape (lags,)
        In frames after the stride.
    lag_times : ndarray of shape (lags,)
        The same in `unit`.
    timescales : ndarray of shape (lags, modes)
        In `unit`. One that is withheld is NaN, as is its interval, and `to_dataframe` has its doubt.
    low, high : ndarray of shape (lags, modes), or None
        The ends of their intervals, if there were resamples.
    level : float
        The confidence level of the intervals.
    unit : str
        The unit of time.
    approximation : str or None
        The shortcuts that the resamples took.
    """

    lags: np.ndarray
    lag_times: np.ndarray
    timescales: np.ndarray
    low: np.ndarray | None
    high: np.ndarray | None
    level: float
    unit: str
    approximation: str | None = None
    _doubts: tuple[Doubt | None, ...] = ()  # of each timescale, flat

    def _title(self) -> str:
        title = f"Implied timescales ({self.unit})"
        if self.low is not None:
            title += f", with {100 * self.level:g} % intervals"
        return title

    @property
    def estimates(self) -> Estimates:
        axes = [self.lags.tolist(), range(1, self.timescales.shape[1] + 1)]
        fitted, label = self.fitted, "timescale {1} at lag {0}"
        ends = intervals_by_lag(fitted)
        rows = Estimates.of("timescale", fitted.timescales, ends, unit=self.unit, label=label, axes=axes, digits=4)
        return doubted(rows, self._doubts) if self._doubts else rows

    def description(self) -> dict[str, str]:
        lines = self.estimates.as_joined_lines(lambda row: f"lag {row.index[0]}")
        return lines | ({"approximation": self.approximation} if self.approximation else {})


def intervals_by_lag(implied: ImpliedTimescales) -> np.ndarray:
    """Return (lags, modes, 2), with NaN where there are none."""
    return stacked_ends(implied.timescales, implied.low, implied.high)


def implied_timescales_of(
    moments: Result, lags: ArrayLike, found: Bootstrap, level: float = LEVEL
) -> ImpliedTimescales:
    """The statistic of `found` is the timescales, as (lags, modes)."""
    lags, (low, high) = np.array(lags), low_and_high(found, "log", level)
    return ImpliedTimescales(
        lags, lags * moments.time_step, found.estimate, low, high, level, moments.time_unit, found.approximation
    )


@within_memory()
def implied_timescales(
    moments: Result,
    estimator: Estimator | None = None,
    *,
    lags: Sequence[int] | None = None,
    dim: int | None = None,
    n: int = 100,
    level: float = 0.95,
    approximate: bool = False,
    **options: Any,
) -> ImpliedTimescales:
    """Return the slowest timescales at each stored lag. They level off where the lag is long enough.

    Parameters
    ----------
    moments : Moments or Counts
        With `folds=`, for intervals.
    estimator : function of (moments, lag), optional
        By default `reversible_koopman` for reweighted moments; for others `tica` where the runs are at equilibrium,
        and else `koopman`. For counts it is `msm`. A timescale that other lags show to be too short is then only a
        lower bound, and one below half its lag is withheld. An estimator that you name is not tested in this way.
    lags : list of int, optional
        The stored lags to use; by default, all.
    dim : int, optional
        The number of timescales; by default, up to 3.
    n : int
        The number of resamples, where folds are stored; 0 for no intervals.
    level : float
        The confidence level of the intervals.
    approximate : bool
        Take the shortcuts of a report, which need no `data` and are quick for any number of features.
    **options
        `seed`, `data` and the other options of `bootstrap`. Intervals after `reweight=True` need `data`.

    Returns
    -------
    ImpliedTimescales
        To print, or for `koopstream.plots.implied_timescales`.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> counts = ks.count(data, ks.basis.Bins(20, (0, 2)), lags=[5, 10, 20])
    >>> ks.implied_timescales(counts, dim=1).timescales.ravel().round(1)
    array([0.2, 0.2, 0.2])
    """
    is_named, estimator = estimator is not None, estimator or default_estimator(moments)
    lags = check_lag_list(moments.lags if lags is None else lags)
    dim = number_of_modes(estimator, moments, lags[-1], dim)

    models: dict[int, Model] = {}  # of all the data
    threads = threads_for_fits(estimator, moments, options.get("threads"))

    def statistic(sample: Result) -> np.ndarray:
        with warning_once("the fits at each lag"):
            found = side_by_side(lambda lag: fit(estimator, sample, lag, dim), lags, threads, "lags")
        fits = dict(zip(lags, found, strict=True))
        if not models:
            models.update(fits)
        return np.array([model.fitted.timescales[:dim] for model in fits.values()])

    if approximate and n and len(moments.folds) > 1:
        statistic(moments)
        found = approximate_resamples(moments, estimator, models, dim, n=n, **options)
    else:
        found = bootstrap_if_folds(OnThreads(statistic, threads), moments, n, options)
    result = implied_timescales_of(moments, lags, found, level)
    quoted_models = (model if is_named else quotable(model, moments) for model in models.values())
    if not any(doubts := tuple(doubt for model in quoted_models for doubt in model.doubts[:dim])):
        return result
    tables = {name: getattr(result, name) for name in ("timescales", "low", "high")}
    quoted = {name: where_sound(table, doubts) for name, table in tables.items() if table is not None}
    return result.withholding(**quoted, _doubts=doubts)
