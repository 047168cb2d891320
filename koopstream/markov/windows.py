"""Which pairs of lags are counted from the same first frames, for the rate model."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ALL_PAIRED = 6  # lags
_RATIOS = (2, 5, 10, 20)  # of more lags, those are paired that come nearest to these
_USUAL_RATIO = 5
_LEAST_AVERAGED = 10  # first lag


class Window(NamedTuple):
    """Two lags. A first lag of 0 stands for the first frames themselves."""

    first: int
    last: int

    @property
    def lag(self) -> int:
        """The shortest time that it sees."""
        return self.first or self.last

    @property
    def span(self) -> int:
        return self.last - self.first


def _doubling(lags: Sequence[int]) -> list[int]:
    """Return lags that are each at least twice the one before. The longest is never among them."""
    firsts = [lags[0]]
    for lag in lags[:-1]:
        firsts += [lag] if lag >= 2 * firsts[-1] else []
    return firsts


def window_from(first: int, lags: Sequence[int], ratio: int = _USUAL_RATIO) -> Window:
    later = np.array([lag for lag in lags if lag > first])
    return Window(first, int(later[np.abs(np.log(later / (first * ratio))).argmin()]))


def windows_of(lags: Sequence[int]) -> list[Window]:
    """Return ever later windows, such as (1, 5), (2, 10), (5, 20) and (10, 20). One lag gives its Markov model."""
    if len(lags) == 1:
        return [Window(0, lags[0])]
    earliest, *others = (window_from(first, lags) for first in _doubling(lags))
    return [earliest, *(window for window in others if window.last >= 2 * window.first)]


def paired_lags(lags: Sequence[int]) -> list[Window]:
    """Return all the windows that are counted from the same first frames: of a few lags, every pair."""
    if len(lags) <= _ALL_PAIRED:
        return [Window(*pair) for pair in itertools.combinations(lags, 2)]
    return list(dict.fromkeys(window_from(first, lags, ratio) for first in _doubling(lags) for ratio in _RATIOS))


def neighbours(window: Window, longest: int) -> list[Window]:
    """Return the windows of the same span that lie within two fifths of its first lag, up to the longest lag.

    They decay by the same factor, and their fast noise is independent. So adding their counts averages the frames
    over a block, which lets a faint process show, and changes only the amplitude of each exponential.
    """
    step = window.first // 5 if window.first >= _LEAST_AVERAGED else 0
    shifts = [shift for shift in (-2 * step, -step, step, 2 * step) if shift and window.last + shift <= longest]
    return [Window(window.first + shift, window.last + shift) for shift in shifts]
