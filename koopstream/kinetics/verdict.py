"""Judging each timescale of a rate model. Its result, the JSON, the tables and the page all show this one verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.facts import Doubt
from ..engine.resampling.bootstrap import Bootstrap
from .chapman_kolmogorov import ChapmanKolmogorov
from .choosing import LEAST_SIGNAL, Explorer
from .crossings import MINOR_SHARE, Crossings
from .pencil import Window
from .plateau import Plateau
from .processes import (
    BLOCKED,
    FASTER_THAN_LAG,
    FEW_FOLDS,
    MIN_FOLDS,
    NO_FOLDS,
    STILL_MOVES,
    distortion_of,
    few_crossings,
)

_WIDEST = 20  # from end to end of an interval
_MOST_FAILED = 0.05  # of the resamples
_MOST_DISTORTION = 0.2  # of the logarithm of the slowest timescale
_CK_TOLERANCE = 0.05  # in the chance to stay
NO_SIGNAL = Doubt("it does not stand out of the noise", "more runs, fewer states, or better features")
TOO_WIDE = Doubt(f"its interval spans more than a factor of {_WIDEST}", "more runs, or runs started on the barrier")
ONE_WINDOW = Doubt(
    "the lags are too few to show that it stays level", "more lags, such as 1, 2, 5, 10, 20 and 50", at_least=True
)
FAILS_CK = Doubt("the model fails the Chapman–Kolmogorov test", "more sets, longer lags, or better features")


@dataclass(frozen=True)
class Evidence:
    """On one process."""

    in_lags: float  # its timescale over the first lag
    signal: float
    crossings: Crossings
    low: float
    high: float
    plateau: Plateau
    has_later_window: bool

    def doubt(self, has_folds: bool) -> Doubt | None:
        if not self.in_lags > 1:
            return FASTER_THAN_LAG
        if self.signal < LEAST_SIGNAL:
            return NO_SIGNAL
        if too_few := few_crossings(self.crossings.each_way):
            return too_few
        if not has_folds:
            return NO_FOLDS
        if self.crossings.n_folds < MIN_FOLDS:
            return FEW_FOLDS
        if not self.high < _WIDEST * self.low:
            return TOO_WIDE
        if self.plateau.verdict == "moving":
            return STILL_MOVES
        return None if self.has_later_window else ONE_WINDOW


def doubts_of(
    evidence: Sequence[Evidence], of_data: Doubt | None, of_model: Doubt | None, has_folds: bool
) -> tuple[Doubt | None, ...]:
    """A doubt `of_data` comes before each process's own, and one `of_model` after."""
    doubts, is_blocked = [], False
    for each in evidence:
        own = each.doubt(has_folds)
        doubts.append(of_data or own or (BLOCKED if is_blocked else of_model))
        is_blocked |= own is not None and each.crossings.splits_data
    return tuple(doubts)


def doubt_of_data(explorer: Explorer, window: Window) -> Doubt | None:
    visits = explorer.counts[window.first or window.last].sum(axis=1)
    if (share := 1 - visits[explorer.states].sum() / visits.sum()) > MINOR_SHARE:
        reason = f"states with {share:.0%} of the frames are not connected both ways to the rest"
        return Doubt(reason, "runs that cross in the other direction")
    return distortion_of(explorer.counts, window.last)


def doubt_of_model(resampled: Bootstrap | None, test: ChapmanKolmogorov | None, distortion: float) -> Doubt | None:
    if not distortion < _MOST_DISTORTION:
        return Doubt("no positive rates between these sets fit the counts", "fewer sets, or their number left open")
    if resampled is not None and len(resampled.failures) > _MOST_FAILED * len(resampled.samples):
        return Doubt("many resamples of the folds give no model", "more independent runs that visit every set")
    return FAILS_CK if test is not None and fails(test) else None


def fails(test: ChapmanKolmogorov) -> bool:
    """A difference counts if it is both sure and large."""
    is_large = np.abs(test.observed - test.predicted) > _CK_TOLERANCE
    return test.low is not None and bool((is_large & ~test.consistent).any())
