"""Counting the passages from the core of one set to that of another, along the runs."""

from collections.abc import Iterator

import numpy as np

from ..data.trajectories import Trajectories

_STAYS = (1, 2, 4, 8, 16, 32, 64)  # frames in a core that make a visit; the last two only judge those before
_FLICKER = 0.1  # of the arrivals in a set


def _visits(labels: Trajectories, cores: np.ndarray, core_of: np.ndarray, threads: int | None) -> Iterator[np.ndarray]:
    """Yield rows of (run, set, frames in its core), in order. A visit lasts until another core is reached."""
    unfinished = np.zeros((0, 3), np.int64)
    for spans, frames in labels.source.blocks(threads):
        places = np.minimum(np.searchsorted(cores, frames[:, 0]), len(cores) - 1)
        rows = np.column_stack([np.repeat(spans.trajectory, spans.sizes), core_of[places], np.ones_like(places)])
        if len(rows := np.r_[unfinished, rows[cores[places] == frames[:, 0]]]):
            firsts = np.flatnonzero(np.r_[True, np.diff(rows[:, :2], axis=0).any(axis=1)])
            visits = np.column_stack([rows[firsts, :2], np.add.reduceat(rows[:, 2], firsts)])
            yield visits[:-1]
            unfinished = visits[-1:]
    yield unfinished


def passages_by_stay(
    labels: Trajectories, cores: np.ndarray, core_of: np.ndarray, n_sets: int, threads: int | None = None
) -> dict[int, np.ndarray]:
    """Return the passages, (from, to), for each least number of frames in a visit.

    `cores` has the labels that are in a core, in order, and `core_of` has their sets.
    """
    passages = {stay: np.zeros((n_sets, n_sets)) for stay in _STAYS}
    last = dict.fromkeys(_STAYS, np.zeros((0, 3), np.int64))
    for visits in _visits(labels, cores, core_of, threads) if len(cores) else ():
        for stay in _STAYS:
            kept = np.r_[last[stay], visits[visits[:, 2] >= stay]]
            runs, sets = kept[:, :2].T
            moves = (np.diff(runs) == 0) & (np.diff(sets) != 0)
            np.add.at(passages[stay], (sets[:-1][moves], sets[1:][moves]), 1)
            last[stay] = kept[-1:]
    return passages


def least_stay(passages: dict[int, np.ndarray], most: float) -> int:
    """Return the fewest frames in a visit that leave out flicker between sets which overlap.

    Of true visits, more end in the next doubling of the stay than in this one. Of flicker, most end at once.
    """
    arrivals = np.array([passages[stay].sum(axis=0) for stay in _STAYS])
    lost = -np.diff(arrivals, axis=0)
    flickers = (lost[:-1] > np.maximum(lost[1:], _FLICKER * arrivals[:-2])).any(axis=1)
    allowed = [stay for stay in _STAYS[:-2] if stay <= max(2, most)]
    return next((stay for stay, is_flicker in zip(allowed, flickers, strict=False) if not is_flicker), allowed[-1])
