"""Confidence intervals from the values of a statistic on resamples of the folds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...base.options import check_choice, check_number

_MAJOR_LOSS = 0.05  # of the population: a resample that loses less has only shed rare states
MOST_MISSING = 0.1  # of the resamples. Those without a value lie to one side, so the rest agree too well
_LEAST_CONNECTED = 0.25  # so disconnected resamples widen an interval at most fourfold


class _Scale(NamedTuple):
    there: Callable[[Any], Any]
    back: Callable[[Any], Any]


_SCALES = {
    "linear": _Scale(np.asarray, np.asarray),
    "log": _Scale(lambda x: np.log(np.maximum(x, 0)), np.exp),
    "logit": _Scale(
        lambda p: np.log(np.maximum(p, 0)) - np.log(np.maximum(1 - p, 0)), lambda y: 1 / (1 + np.exp(np.negative(y)))
    ),
}


def _scale_of(values: np.ndarray) -> str:
    if (values < 0).any():
        return "linear"
    return "log" if (values > 1).any() else "logit"


def intervals(
    estimate: np.ndarray, samples: np.ndarray, lost: np.ndarray, n_folds: int, level: float, scale: str | None
) -> tuple[Any, Any]:
    """Return the low and the high ends, as `Bootstrap.interval` describes them.

    `lost` is the population that each resample lost, and NaN if it was not disconnected.
    """
    from scipy.special import ndtri, stdtrit

    upper_quantile = (1 + check_number("level", level, 0, 1)) / 2
    check_choice("scale", scale, (None, *_SCALES))
    degrees_of_freedom = n_folds - 1
    student_over_normal = stdtrit(degrees_of_freedom, upper_quantile) / ndtri(upper_quantile)
    widening = student_over_normal * np.sqrt(n_folds / degrees_of_freedom)

    columns = samples.reshape(len(samples), -1).T  # the samples of each number in the statistic
    ends = []
    for column, centre in zip(columns, estimate.ravel(), strict=True):
        own = _SCALES[scale or _scale_of(np.append(column, centre))]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = own.there(column)
            is_disconnected = (lost >= _MAJOR_LOSS) | (np.isinf(values) & ~np.isnan(lost))
            ends.append(own.back(_widened(values, is_disconnected, own.there(centre), upper_quantile, widening)))
    low, high = np.array(ends).T.reshape(2, *estimate.shape)
    return low, high


def _quantiles(samples: np.ndarray, upper_quantile: float) -> np.ndarray:
    # Interpolating towards an infinite timescale, or the logarithm of 0, would give NaN.
    method: Any = "weibull" if np.isfinite(samples).all() else "nearest"
    return np.quantile(samples, [1 - upper_quantile, 0.5, upper_quantile], method=method)


def _widened(
    samples: np.ndarray, is_disconnected: np.ndarray, estimate: float, upper_quantile: float, widening: float
) -> tuple[float, float]:
    """Return the interval of one number. `is_disconnected` marks the resamples that lost a part which matters to it."""
    is_kept = ~np.isnan(samples)
    if np.isnan(estimate) or is_kept.mean() < 1 - MOST_MISSING:
        return np.nan, np.nan
    low, median, high = _quantiles(samples[is_kept], upper_quantile)
    connected = samples[is_kept & ~is_disconnected]
    if 0 < len(connected) < is_kept.sum():
        # Disconnected resamples all fall to one side, so they may stretch the interval but not move it. The
        # connected ones all hold the few crossings, and so agree too well.
        own_low, median, own_high = _quantiles(connected, upper_quantile)
        low, high = min(low, own_low), max(high, own_high)
        widening /= max(len(connected) / is_kept.sum(), _LEAST_CONNECTED)
    if not np.isfinite([median, estimate]).all():
        return low, high
    return estimate + widening * (low - median), estimate + widening * (high - median)
