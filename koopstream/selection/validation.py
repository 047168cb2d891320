"""The two checks of a lag: implied timescales, and the Chapman–Kolmogorov test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.display import Described
from ..base.errors import InputError, listing
from ..base.options import lag_list, whole
from ..moments.result import Result, record_of, stored_lag, time_step_of, time_unit_of
from .estimators import Estimator, default_estimator, fit, warning_once
from .resampling import bootstrap, check_options
from .scores import covariances


def _with_interval(
    statistic: Callable[[Any], np.ndarray], moments: Result, n: int, level: float, options: Any
) -> list[Any]:
    check_options(options)
    if len(record_of(moments).folds) < 2 or not whole("n", n, 0):
        return [statistic(moments), None, None]
    resampled = bootstrap(statistic, moments, n=n, **options)
    return [resampled.estimate, *resampled.interval(level)]


def _modes(estimator: Estimator, moments: Result, lag: int, dim: int | None) -> int:
    with warning_once("the first fit"):
        return min(3, len(fit(estimator, moments, lag, None).eigenvalues)) if dim is None else dim


@dataclass(frozen=True, eq=False, repr=False)
class ImpliedTimescales(Described):
    """`timescales` is (lags, modes), as are `low` and `high` unless they are None; `lag_times` is in `unit`."""

    lags: np.ndarray
    lag_times: np.ndarray
    timescales: np.ndarray
    low: np.ndarray | None
    high: np.ndarray | None
    level: float
    unit: str

    def _title(self) -> str:
        return f"Implied timescales ({self.unit})" + (
            "" if self.low is None else f", with {100 * self.level:g} % intervals"
        )

    def _facts(self) -> dict[str, str]:
        def cell(row: int, mode: int) -> str:
            ends = (
                ""
                if self.low is None or self.high is None
                else f" [{self.low[row, mode]:.4g}, {self.high[row, mode]:.4g}]"
            )
            return f"{self.timescales[row, mode]:.4g}{ends}"

        return {
            f"lag {lag}": listing([cell(row, m) for m in range(self.timescales.shape[1])])
            for row, lag in enumerate(self.lags)
        }


def implied_timescales(
    moments: Result,
    estimator: Estimator | None = None,
    *,
    lags: Sequence[int] | None = None,
    dim: int | None = None,
    n: int = 100,
    level: float = 0.95,
    **options: Any,
) -> ImpliedTimescales:
    """Return the slowest timescales at each stored lag. They level off where the lag is long enough.

    Parameters
    ----------
    estimator : function of (moments, lag)
        By default `msm` for counts, `reversible_koopman` for reweighted moments, and else `tica`.
    dim : int
        The number of timescales; by default, up to 3.
    n, level
        Where folds are stored: the number of resamples (0 for no intervals), and the intervals' level.
    **options
        `seed`, `data` and the other options of `bootstrap`.
    """
    estimator, lags = estimator or default_estimator(moments), lag_list(moments.lags if lags is None else lags)
    dim = _modes(estimator, moments, lags[-1], dim)

    def statistic(sample: Result) -> np.ndarray:
        with warning_once("the fits at each lag"):
            return np.array([fit(estimator, sample, lag, dim).timescales[:dim] for lag in lags])

    times, low, high = _with_interval(statistic, moments, n, level, options)
    low = None if low is None else np.maximum(low, 0)
    return ImpliedTimescales(
        np.array(lags), np.array(lags) * time_step_of(moments), times, low, high, level, time_unit_of(moments)
    )


@dataclass(frozen=True, eq=False, repr=False)
class ChapmanKolmogorov(Described):
    """The slow modes' correlations at multiples of the lag, each (lags, modes).

    `low` and `high`, unless they are None, bound `observed − predicted`.
    """

    lags: np.ndarray
    lag_times: np.ndarray
    predicted: np.ndarray
    observed: np.ndarray
    low: np.ndarray | None
    high: np.ndarray | None
    level: float
    unit: str

    @property
    def consistent(self) -> np.ndarray:
        """Where the interval holds a difference of zero."""
        if self.low is None or self.high is None:
            raise InputError("There are no intervals to judge by. Accumulate with folds=, such as folds=20.")
        return (self.low <= 1e-9) & (self.high >= -1e-9)

    def _title(self) -> str:
        return "Chapman–Kolmogorov test: observed / predicted"

    def _facts(self) -> dict[str, str]:
        rows = zip(self.lags, self.observed, self.predicted, strict=True)
        return {
            f"lag {lag}": listing([f"{a:.4f} / {b:.4f}" for a, b in zip(seen, told, strict=True)])
            for lag, seen, told in rows
        }


def ck_test(
    moments: Result,
    lag: int | None = None,
    estimator: Estimator | None = None,
    *,
    dim: int | None = None,
    n: int = 100,
    level: float = 0.95,
    **options: Any,
) -> ChapmanKolmogorov:
    """Compare the correlations of the slow modes at stored multiples k of `lag` with the eigenvalues to the k.

    `lag` is by default the shortest stored. The other options are as for `implied_timescales`.
    """
    estimator, base = estimator or default_estimator(moments), stored_lag(moments, lag or moments.lags[0])
    lags = np.array([stored for stored in moments.lags if stored % base == 0])
    if len(lags) < 2:
        raise InputError(
            f"No multiple of lag {base} is stored. Add some to lags=, such as lags=[{base}, {2 * base}, {4 * base}]."
        )
    dim = _modes(estimator, moments, base, dim)

    def statistic(sample: Result) -> np.ndarray:
        model = fit(estimator, sample, base, dim)
        if model.window or model.later_vectors is not None:
            raise InputError(
                f"A {model.method} model has no eigenvalues to raise to a power. Use tica, koopman or msm."
            )
        modes, observed = model.eigenvectors[:, :dim], []
        # Regressing on the modes holds out of equilibrium; the symmetrised estimators assume there is none to leave.
        symmetric = model.reversible and model.method != "msm, reversible"
        for multiple in lags.tolist():
            instant, lagged, _ = covariances(model, sample, modes, modes, symmetric, multiple)
            observed.append(
                np.diagonal(lagged) / np.diagonal(instant)
                if symmetric
                else np.diagonal(np.linalg.solve(instant, lagged))
            )
        predicted = (model.eigenvalues[:dim] ** (lags // base)[:, None]).real
        return np.array([predicted, np.real(observed), np.real(observed) - predicted])

    values, low, high = _with_interval(statistic, moments, n, level, options)
    low, high = (None, None) if low is None else (low[2], high[2])
    return ChapmanKolmogorov(
        lags, lags * time_step_of(moments), values[0], values[1], low, high, level, time_unit_of(moments)
    )
