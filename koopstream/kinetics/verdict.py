"""Judging each slow process, of counts or of moments. Results, tables and pages all show this one verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.errors import counted
from ..base.estimates import Estimate
from ..base.facts import Doubt
from ..engine.store.result import Result
from ..engine.store.weight_sums import collapse_at, path_sums
from .ladder import Timescale
from .thresholds import LEAST_CROSSINGS, LEAST_FOLDS, WIDEST_INTERVAL

NO_SIGNAL = Doubt("it does not stand out of the noise", "more runs, fewer states, or better features")
FASTER_THAN_LAG = Doubt("it is faster than the lag", "a shorter lag, or frames saved more often")
FEW_FOLDS = Doubt(f"it shows in fewer than {LEAST_FOLDS} folds", "more independent runs that cross it")
NO_FOLDS = Doubt("without folds, its error is unknown", "the same data, accumulated in 20 folds")
TOO_WIDE = Doubt(
    f"its interval spans more than a factor of {WIDEST_INTERVAL}", "more or longer runs, or better features", True
)
STILL_MOVES = Doubt("it still rises with the lag", "longer lags, or leaving their choice open", at_least=True)
ONE_WINDOW = Doubt(
    "the lags are too few to show that it stays level", "more lags, such as 1, 2, 5, 10, 20 and 50", at_least=True
)
UNLIKE_STARTS = Doubt(
    "the runs are short and out of equilibrium, and its two lags were not summed from the same first frames",
    "counting again, with states and the lags left to the rate model",
    at_least=True,
)
BLOCKED = Doubt("it depends on a slower process that is unresolved", "what helps that one")


class Crossings(NamedTuple):
    each_way: float  # in the rarer direction; infinite where weights hide the number
    n_folds: float
    splits_data: bool  # whether both of its sides hold a fair share of the frames


@dataclass(frozen=True)
class Process:
    """A slow process as it was fitted, and the verdict on its timescale. Where that leaves a bound, it is `low`."""

    timescale: float
    low: float
    high: float
    crossings: float  # each way; NaN where that is unknown
    doubt: Doubt | None

    @classmethod
    def unknown(cls, doubt: Doubt) -> "Process":
        return cls(math.nan, math.nan, math.nan, math.nan, doubt)

    @property
    def is_resolved(self) -> bool:
        return self.doubt is None

    @property
    def quoted(self) -> Estimate:
        """The timescale as it may be quoted."""
        fit = Estimate("timescale", self.timescale, self.low, self.high, doubt=self.doubt)
        if self.doubt is None or not withholds(self.doubt):
            return fit
        return fit.withheld(self.doubt, low=self.low if self.doubt.at_least and self.low > 0 else math.nan)


def withholds(doubt: Doubt | None) -> bool:
    """A number that passes every rule stands even without folds. It only has no interval."""
    return doubt not in (None, NO_FOLDS)


def quoted_timescales(processes: Sequence[Process]) -> dict[str, np.ndarray]:
    """Return the fields `timescales` and `intervals` of a result, with NaN for all that does not stand."""
    numbers = np.reshape([process.quoted.numbers for process in processes], (-1, 3))
    return {"timescales": numbers[:, 0], "intervals": numbers[:, 1:]}


def few_crossings(each_way: float) -> Doubt | None:
    if not each_way >= 0.5:
        return Doubt("it is not seen to be crossed both ways", "runs that start on its other side, or on the barrier")
    if each_way < LEAST_CROSSINGS - 0.5:
        return Doubt(
            f"it was crossed only about {counted(round(each_way), 'time')} in the rarer direction",
            f"some {math.ceil(LEAST_CROSSINGS / each_way)} times the data, or runs started on the barrier",
        )
    return None


def usable_lags(sums: Result) -> list[int]:
    """Return the stored lags at which any path weights have not collapsed, or else the shortest."""
    by_lag = path_sums(sums.terms)
    return [lag for lag in sums.lags if lag not in by_lag or not collapse_at(lag, by_lag[lag])] or sums.lags[:1]


def doubt_of(found: Timescale | None, crossings: Crossings, has_folds: bool) -> Doubt | None:
    """Return a process's own doubt."""
    if too_few := few_crossings(crossings.each_way):
        return too_few
    if found is None:
        return NO_SIGNAL
    if not found.value > found.window.lag:
        return FASTER_THAN_LAG
    if has_folds and crossings.n_folds < LEAST_FOLDS - 0.5:
        return FEW_FOLDS
    if found.is_rising:
        return STILL_MOVES
    if found.has_unlike_starts:
        return UNLIKE_STARTS
    if not (found.is_measured and found.high < WIDEST_INTERVAL * found.low):
        return TOO_WIDE
    if not found.has_neighbour:
        return ONE_WINDOW
    return None if has_folds else NO_FOLDS


def judged(
    timescales: Sequence[Timescale | None],
    crossings: Sequence[Crossings],
    of_data: Doubt | None,
    has_folds: bool,
    time_step: float,
) -> list[Process]:
    """Judge some processes, slowest first. A doubt `of_data` comes before each one's own."""
    processes: list[Process] = []
    is_blocked = False
    for found, crossed in zip(timescales, crossings, strict=True):
        own = doubt_of(found, crossed, has_folds)
        doubt = of_data or (BLOCKED if is_blocked and not withholds(own) else own)
        if processes and doubt is not None:  # a later process may be a stray mode, so only the slowest has a bound
            doubt = replace(doubt, at_least=False)
        is_blocked |= withholds(own) and crossed.splits_data
        value, low, high = (math.nan,) * 3 if found is None else (found.value, found.low, found.high)
        if not has_folds:
            low = high = math.nan
        elif found is not None and doubt is not None and doubt.at_least:
            low = found.floor
        seen = crossed.each_way if math.isfinite(crossed.each_way) else math.nan
        processes.append(Process(value * time_step, low * time_step, high * time_step, seen, doubt))
    return processes
