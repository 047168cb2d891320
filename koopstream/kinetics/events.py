"""Counting the passages from the core of one set to that of another, along the runs."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base.errors import collecting_warnings
from ..data.trajectories import Trajectories
from ..engine.batch import Batch, PairRuns
from ..engine.options import StreamOptions
from ..engine.passes.averages import Tally, stream

_STAYS = (1, 2, 4, 8, 16, 32, 64)  # frames in a core that make a visit; the last two only judge those before
_FLICKER = 0.1  # of the arrivals in a set
# A visit to a core lasts until another core is reached, or a span of the pass ends. `start` is that span's.
_VISIT = np.dtype([(name, np.int64) for name in ("run", "start", "set", "frames")])


def _opens(*keys: np.ndarray) -> np.ndarray:
    """Mark the entries that differ in some key from the one before. No key is negative."""
    return np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0)


def _closes(*keys: np.ndarray) -> np.ndarray:
    return np.roll(_opens(*keys), -1)


def _passages(visits: np.ndarray, n_sets: int, *within: str) -> np.ndarray:
    """Return those between visits that share some fields, as (stays, from, to)."""
    found = np.zeros((len(_STAYS), n_sets, n_sets))
    for table, stay in zip(found, _STAYS, strict=True):
        kept = visits[visits["frames"] >= stay]
        arrivals = np.flatnonzero(_opens(kept["set"]) & ~_opens(*(kept[name] for name in within)))
        np.add.at(table, (kept["set"][arrivals - 1], kept["set"][arrivals]), 1)
    return found


@dataclass(frozen=True, eq=False)
class _Visits:
    """Of some spans: the few visits that bear on the spans beside them, and the passages that all the others add."""

    outer: np.ndarray
    inner_passages: np.ndarray

    @classmethod
    def of(cls, cores: np.ndarray, core_of: np.ndarray, n: int, batch: Batch, runs: PairRuns, _: object) -> "_Visits":
        spans, labels, span_of_row = batch.spans, runs.at_earlier(batch.frames)[:, 0], np.zeros(batch.n_rows, int)
        span_of_row[batch.all_pairs(0).earlier_rows()] = np.repeat(np.arange(len(spans.sizes)), spans.sizes)
        places = np.minimum(np.searchsorted(cores, labels), len(cores) - 1)
        in_core = cores[places] == labels
        span, sets = runs.at_earlier(span_of_row)[in_core], core_of[places[in_core]]
        firsts = np.flatnonzero(_opens(span, sets))
        span, visits = span[firsts], np.zeros(len(firsts), _VISIT)
        visits["run"], visits["start"] = spans.trajectory[span], spans.start[span]
        visits["set"], visits["frames"] = sets[firsts], np.diff(firsts, append=len(sets))

        is_inside = ~(_opens(span) | _closes(span))  # the others may go on in the next span
        is_outer = ~is_inside
        for stay in _STAYS:
            long = np.flatnonzero(is_inside & (visits["frames"] >= stay))
            is_outer[long] |= _opens(span[long]) | _closes(span[long])
        outer = visits[is_outer]
        return cls(outer, _passages(visits, n, "run", "start") - _passages(outer, n, "run", "start"))

    def __add__(self, other: "_Visits") -> "_Visits":
        return _Visits(np.r_[self.outer, other.outer], self.inner_passages + other.inner_passages)

    def passages(self) -> np.ndarray:
        visits = self.outer[np.lexsort((self.outer["start"], self.outer["run"]))]
        is_new = _opens(visits["run"], visits["set"]) | ~_opens(visits["run"], visits["start"])
        joined = visits[is_new]
        joined["frames"] = np.bincount(np.cumsum(is_new) - 1, visits["frames"])
        return self.inner_passages + _passages(joined, self.inner_passages.shape[-1], "run")


def passages_by_stay(
    labels: Trajectories, cores: np.ndarray, core_of: np.ndarray, n_sets: int, options: StreamOptions
) -> dict[int, np.ndarray]:
    """Return the passages, (from, to), for each least number of frames in a visit.

    `cores` has the labels that are in a core, in order, and `core_of` has their sets.
    """
    if not len(cores):
        return dict.fromkeys(_STAYS, np.zeros((n_sets, n_sets)))
    with collecting_warnings(mute=True):  # the count has said the same
        sums = stream(labels, {}, Tally([0], partial(_Visits.of, cores, core_of, n_sets)), "Events", options)
    return dict(zip(_STAYS, sums["sum/0"].passages(), strict=True))


def least_stay(passages: dict[int, np.ndarray], most: float) -> int:
    """Return the fewest frames in a visit that leave out flicker between sets which overlap.

    Of true visits, more end in the next doubling of the stay than in this one. Of flicker, most end at once.
    """
    arrivals = np.array([passages[stay].sum(axis=0) for stay in _STAYS])
    lost = -np.diff(arrivals, axis=0)
    flickers = (lost[:-1] > np.maximum(lost[1:], _FLICKER * arrivals[:-2])).any(axis=1)
    allowed = [stay for stay in _STAYS[:-2] if stay <= max(2, most)]
    return next((stay for stay, is_flicker in zip(allowed, flickers, strict=False) if not is_flicker), allowed[-1])
