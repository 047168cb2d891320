"""Finding the lag from which a time or a rate no longer changes, as far as its intervals can tell."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..engine.resampling.bootstrap import Bootstrap, derived

TOLERANCE = 0.1  # without intervals, the relative change that counts as none
_TOLERANCE_WITH_INTERVALS = 0.05
_SURE_CHANGE = 0.02  # a change counts only if its whole interval is beyond this
_SURE_FALL = 0.25  # the same for a lower bound, which only noise or runs too short for the lag bring down
_TELLING_LEVEL = 0.9
_WIDEST_COMPARABLE = 1.8  # two lags whose ratio is not known to within this, from end to end, say nothing of each other


@dataclass(frozen=True)
class Plateau:
    """`chosen` and `against` are indices of lags: the one to use, and the one that shows the verdict."""

    chosen: int
    verdict: Literal["level", "moving", "unknown"]
    against: int


def _changes(
    values: np.ndarray, resampled: Bootstrap | None, first: int, sure_fall: float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Tell at which lags the value can be compared with that at lag `first`, and at which it surely differs."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = values / values[first]
        is_large = np.abs(np.log(ratios)) > np.log1p(TOLERANCE if resampled is None else _TOLERANCE_WITH_INTERVALS)
        if resampled is None:
            return np.isfinite(ratios), is_large
        # The lags share their frames, so a ratio is known much better than either value.
        paired = derived(resampled, lambda by_lag: by_lag / by_lag[..., [first]])
        low, high = paired.interval(level, scale="log")
        is_sure = (low > 1 + _SURE_CHANGE) | (high < 1 / (1 + sure_fall))
        if level > _TELLING_LEVEL:
            low, high = paired.interval(_TELLING_LEVEL, scale="log")
        is_telling = (high / low < _WIDEST_COMPARABLE) | (low > _WIDEST_COMPARABLE) | (high < 1 / _WIDEST_COMPARABLE)
        return is_telling, is_large & is_sure


def find_plateau(
    lags: np.ndarray,
    values: np.ndarray,
    resampled: Bootstrap | None,
    usable: np.ndarray,
    is_lower_bound: bool = False,
    level: float = _TELLING_LEVEL,
) -> Plateau:
    """Choose the shortest lag from which no longer one surely differs. Noisy and unusable lags have no say.

    `resampled` has the `values` of all lags as its statistic. A change is sure at this confidence `level`.
    """
    candidates = np.flatnonzero(usable & np.isfinite(values) & (values > 0)).tolist()
    overruled = None  # the last lag that a longer one differed from
    for first in candidates:
        is_telling, differs = _changes(values, resampled, first, _SURE_FALL if is_lower_bound else _SURE_CHANGE, level)
        later = [index for index in candidates if index > first and is_telling[index]]
        if differs[later].any():
            overruled = first
        elif later and lags[later[-1]] >= 2 * lags[first]:
            return Plateau(first, "level", later[-1])
        elif overruled is None:
            return Plateau(first, "unknown", first)
        else:
            return Plateau(later[-1] if later else first, "moving", overruled)
    return Plateau(0, "unknown", 0)
