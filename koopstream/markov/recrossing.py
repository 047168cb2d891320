"""Telling whether a Markov model takes flicker between overlapping states for transitions.

Such a model is too fast, often many times over, and its equilibrium shows nothing of that.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base.facts import Doubt
from ..base.storable import stored
from ..engine.doubts import doubt_of_motion
from ..engine.sparse_sums import SparseSums
from ..engine.store.result import Result
from .counts import Counts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_APART, _FARTHER, _MOST_PARTNERS = 1.5, 3, 3  # ratios of lags that are compared, and their number
_LEAST_RATE = 0.8  # of the model's own, between two lags
_SURE = 2  # standard errors
_PURE = 0.9  # a membership
_FLICKER = (0.4, 1.3)  # of a mode's decay in a lag; states that account for more are lived in for longer than a lag
_LASTING = 0.3  # the correlation over a lag of being in mixed states

_RATE_MODEL = "a rate model, from counts at several lags, which is right where states overlap"
RISES = Doubt("other lags show slower motion than the Markov model has, as where states overlap", _RATE_MODEL, True)
FLICKERS = Doubt("frames seem to flicker between states that overlap, which one lag cannot correct", _RATE_MODEL, True)


def partner_lags(sums: Result, lag: int) -> list[int]:
    """Return a few later lags to test a model by, or else an earlier one."""
    usable = [each for each in sums.lags if not doubt_of_motion(sums, each)]
    partners: list[int] = []
    for each in usable:
        if each >= (_FARTHER * partners[-1] if partners else _APART * lag):
            partners.append(each)
    return partners[:_MOST_PARTNERS] or [each for each in usable if _APART * each <= lag][-1:]


def decays_more_slowly(
    correlations: Mapping[int, np.ndarray], times: np.ndarray, rarity: np.ndarray | float, n_frames: float
) -> np.ndarray:
    """Mark the modes whose correlations at two lags surely fall more slowly than their `times`, in frames, say.

    Flicker and noise take the same share off the correlation at every lag, so they cancel between two.
    """
    early, late = sorted(correlations)
    error = np.minimum(late / times, 1) * np.sqrt(np.minimum(late - early, times) * rarity / n_frames)
    return correlations[late] > correlations[early] * np.exp(-_LEAST_RATE * (late - early) / times) + _SURE * error


@stored("lagged_counts")
@dataclass(frozen=True, eq=False)
class LaggedCounts:
    """The counts at a model's lag, which come first, and at a few other lags to test it by."""

    lags: tuple[int, ...]
    sums: tuple[SparseSums, ...]
    n_frames: int

    @classmethod
    def around(cls, counts: Counts, lag: int) -> "LaggedCounts | None":
        """Return None if no other lag is far enough from this one."""
        counts = counts.with_record(counts.record)  # a bootstrap notes the sums that are read, and need not draw these
        if not (partners := partner_lags(counts, lag)):
            return None
        sums = tuple(counts.term("counts", each) for each in (lag, *partners))
        return cls((lag, *partners), sums, counts.record.ledger.n_frames)

    def _correlations(self, place: int, states: np.ndarray, stationary: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return 1 less half the mean squared step of each mode, with the starts weighted to equilibrium."""
        pairs = self.sums[place].among(states)
        started = pairs.sum(axis=1)
        steps = pairs @ modes**2 - 2 * modes * (pairs @ modes) + started[:, None] * modes**2
        with np.errstate(divide="ignore", invalid="ignore"):  # NaN without pairs
            weights = np.where(started > 0, stationary / started, 0)
            return 1 - weights @ steps / (2 * weights @ started)

    def outlast(self, states: np.ndarray, stationary: np.ndarray, modes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Mark the modes that some other lag shows to be slower than their `times`, in frames."""
        found = [self._correlations(place, states, stationary, modes) for place in range(len(self.lags))]
        rarity = 3 + stationary @ modes**4  # 1 / p(1 − p) for two wells, which sets the number of crossings
        is_slower = np.zeros(len(times), bool)
        for lag, other in zip(self.lags[1:], found[1:], strict=True):
            is_slower |= decays_more_slowly({self.lags[0]: found[0], lag: other}, times, rarity, self.n_frames)
        return is_slower


def _purest_halves(memberships: np.ndarray, stationary: np.ndarray) -> np.ndarray:
    """Mark the states of largest membership that hold half of each set."""
    is_purest = np.zeros(len(stationary), bool)
    for column, shares in enumerate(memberships.T):
        own = np.flatnonzero(memberships.argmax(axis=1) == column)
        own = own[np.argsort(-shares[own], kind="stable")]
        is_purest[own] = np.cumsum(stationary[own]) - stationary[own] < stationary[own].sum() / 2
    return is_purest


def cores(memberships: np.ndarray, stationary: np.ndarray) -> np.ndarray:
    """Mark the states from which a run hardly turns back to the set that it came from."""
    return _purest_halves(memberships, stationary) | (memberships.max(axis=1) >= _PURE)


def flicker(
    matrix: "csr_array", stationary: np.ndarray, modes: np.ndarray, values: np.ndarray, memberships: np.ndarray
) -> np.ndarray:
    """Mark the modes that lose much of their correlation in states which are mixtures of sets, and are left at once.

    A barrier that takes about a lag to cross looks the same. Only a second lag tells the two apart.
    """
    points = np.column_stack([np.ones(len(modes)), modes])
    in_set = memberships.argmax(axis=1)[:, None] == np.arange(memberships.shape[1])
    weights = in_set.T * stationary * _purest_halves(memberships, stationary)
    corners = weights @ points / weights.sum(axis=1, keepdims=True)
    mixtures = np.maximum(points @ np.linalg.pinv(corners), 0)
    mixtures /= mixtures.sum(axis=1, keepdims=True)
    ends = corners[:, 1:]
    spread = (mixtures @ ends**2 - (mixtures @ ends) ** 2) * (mixtures.max(axis=1) < _PURE)[:, None]
    lost = stationary @ spread
    centred = spread - lost
    is_fleeting = stationary @ (centred * (matrix @ centred)) < _LASTING * (stationary @ centred**2)
    share = lost / (1 + lost) / (1 - values)
    return is_fleeting & (share > _FLICKER[0]) & (share < _FLICKER[1])


def border_excess(matrix: "csr_array", stationary: np.ndarray, values: np.ndarray, in_set: np.ndarray) -> float:
    """Return how many times as often the borders of some sets, (states, sets), are crossed as their modes relax."""
    scaled = in_set / np.sqrt(stationary @ in_set)
    crisp = np.linalg.eigvalsh((scaled.T * stationary) @ (matrix @ scaled))[-2::-1]
    return float(np.max((1 - crisp) / (1 - values)))
