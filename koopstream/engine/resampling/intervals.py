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


def _scales_of(values: np.ndarray) -> np.ndarray:
    """Name the scale of each row."""
    return np.where((values < 0).any(axis=1), "linear", np.where((values > 1).any(axis=1), "log", "logit"))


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

    centres = estimate.ravel()
    rows, ends = samples.reshape(len(samples), -1).T, np.empty((2, len(centres)))  # a row for each number
    scales = np.full(len(rows), scale) if scale else _scales_of(np.column_stack([rows, centres]))
    for name, own in _SCALES.items():
        numbers = np.flatnonzero(scales == name)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = own.there(rows[numbers])
            is_kept = ~np.isnan(values)
            is_connected = is_kept & ~((lost >= _MAJOR_LOSS) | (np.isinf(values) & ~np.isnan(lost)))
            for alike in _equal_rows(np.hstack([is_kept, is_connected])):
                kept, centre = is_kept[alike[0]], own.there(centres[numbers[alike]])
                found = _widened(values[alike][:, kept], is_connected[alike[0], kept], centre, upper_quantile, widening)
                is_withheld = np.isnan(centre) | (kept.mean() < 1 - MOST_MISSING)
                ends[:, numbers[alike]] = own.back(np.where(is_withheld, np.nan, found))
    low, high = ends.reshape(2, *estimate.shape)
    return low, high


def _equal_rows(marks: np.ndarray) -> list[list[int]]:
    """Group the numbers that lack the same resamples, since a surface has too many bins to take them one by one."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(marks):
        groups.setdefault(row.tobytes(), []).append(number)
    return list(groups.values())


def _quantiles(samples: np.ndarray, upper_quantile: float) -> np.ndarray:
    """Return the low end, the median and the high end of each row."""
    found, is_finite = np.full((3, len(samples)), np.nan), np.isfinite(samples).all(axis=1)
    # Interpolating towards an infinite timescale, or the logarithm of 0, would give NaN.
    methods: dict[Any, np.ndarray] = {"weibull": is_finite, "nearest": ~is_finite}
    for method, rows in methods.items():
        if samples.size and rows.any():
            found[:, rows] = np.quantile(samples[rows], [1 - upper_quantile, 0.5, upper_quantile], 1, method=method)
    return found


def _widened(
    samples: np.ndarray, is_connected: np.ndarray, estimates: np.ndarray, upper_quantile: float, widening: float
) -> np.ndarray:
    """Return the ends for each row. `is_connected` marks the resamples that lost no part which matters to those."""
    low, median, high = _quantiles(samples, upper_quantile)
    if is_connected.any() and not is_connected.all():
        # Disconnected resamples all fall to one side, so they may stretch the interval but not move it. The
        # connected ones all hold the few crossings, and so agree too well.
        own_low, median, own_high = _quantiles(samples[:, is_connected], upper_quantile)
        low, high = np.minimum(low, own_low), np.maximum(high, own_high)
        widening /= max(is_connected.mean(), _LEAST_CONNECTED)
    ends = np.array([low, high])
    return np.where(np.isfinite(median) & np.isfinite(estimates), estimates + widening * (ends - median), ends)
