"""Why a model of some sums cannot give a timescale, whichever estimator made it."""

import numpy as np

from ..base.facts import Doubt
from .store.record import STEP_STRIDES
from .store.result import Result
from .store.weight_sums import collapse_at, few_frames

PAIRS_FOR_A_DIRECTION = 4  # with fewer, some combination of the features is slow by chance alone
_MOST_LAGS = 1e10  # in a timescale; beyond that, the eigenvalue differs from 1 by rounding alone

COLLAPSED = Doubt("the path weights have collapsed at this lag", "a shorter lag, or a gentler bias")
FEW_FRAMES = Doubt("the weights rest on a few frames", "a check of their unit, a gentler bias, or more runs")
_CONNECT = "runs that cross between all regions, or leaving out a feature that only drifts"
NEVER_RELAXES = Doubt("it never relaxes in the data: its eigenvalue is 1 or more", _CONNECT)
OUTLASTS_DATA = Doubt("it would take longer than all the data, so it was not sampled", _CONNECT)
TOO_FEW_PAIRS = Doubt(
    f"there are fewer than {PAIRS_FOR_A_DIRECTION} pairs for each feature, so the modes fit noise",
    "more data, or fewer features",
)


def doubt_of_motion(sums: Result, lag: int) -> Doubt | None:
    """Tell if the pairs, as they are weighted, do not show the system's own dynamics."""
    terms = (sums.resample.whole if sums.resample else sums).terms
    if few_frames(terms):  # first, since such weights do not even undo a bias
        return FEW_FRAMES
    if doubts := sums.facts.doubts:
        return doubts[0]
    return COLLAPSED if f"paths/{lag}" in terms and collapse_at(lag, terms[f"paths/{lag}"]) else None


def samples_rare_events(sums: Result) -> bool:
    """Tell whether the runs were made to see what is slower than they are long, by splitting or by path weights."""
    return sums.settings.has_path_weights or STEP_STRIDES in sums.settings.details


def doubts_of_sampling(timescales: np.ndarray, sums: Result, lag: int) -> list[Doubt | None]:
    """Mark the timescales that the data cannot have measured.

    A resample has none: an interval would be too narrow without its longest values.
    """
    if sums.resample is not None:
        return [None] * len(timescales)
    longest = np.inf if samples_rare_events(sums) else sums.record.ledger.n_frames
    return [
        NEVER_RELAXES if frames > _MOST_LAGS * lag else OUTLASTS_DATA if frames > longest else None
        for frames in (timescales / sums.time_step).tolist()
    ]
