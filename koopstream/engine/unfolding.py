"""Laying out a piece of a weighted ensemble so that each segment has its ancestors' frames just before its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.spans import Spans, expand, offsets
from ..io.lineage import NO_FRAME, Lineage
from ..io.reader import Reader


@dataclass(frozen=True, eq=False)
class Unfolded:
    """Each segment of a piece as a short trajectory of its own, whose frames before `own.start` are its history."""

    own: Spans
    fetched: Spans  # the stored frames, each once
    rows: np.ndarray  # for each frame of those short trajectories, its row among the fetched
    weights: np.ndarray  # for each such frame, the weight of the segment


class _Lines(NamedTuple):
    """Of one span. The last three have an entry for each segment."""

    frames: np.ndarray
    n_inherited: np.ndarray
    n_own: np.ndarray
    weights: np.ndarray


def _straight(start: int, stop: int, depth: int) -> _Lines:
    first = max(0, start - depth)
    return _Lines(np.arange(first, stop), np.array([start - first]), np.array([stop - start]), np.ones(1))


def _branched(lineage: Lineage, start: int, stop: int, depth: int, through_recycling: bool) -> _Lines:
    first, last = lineage.segment_of(np.array([start, stop - 1])).tolist()
    firsts = np.maximum(lineage.starts[first : last + 1], start)
    n_own = np.diff(firsts, append=stop)
    history, reached = np.empty((len(firsts), depth), np.int64), firsts
    for back in reversed(range(depth)):
        history[:, back] = reached = lineage.before(reached, through_recycling)
    exists = history != NO_FRAME
    n_inherited = exists.sum(axis=1)
    places = offsets(n_inherited + n_own)
    frames = np.empty(n_inherited.sum() + stop - start, np.int64)
    frames[expand(places, n_inherited)] = history[exists]
    frames[expand(places + n_inherited, n_own)] = np.arange(start, stop)
    return _Lines(frames, n_inherited, n_own, lineage.weights[first : last + 1])


def unfold(readers: Sequence[Reader], piece: Spans, depth: int, through_recycling: bool) -> Unfolded:
    """Give each segment up to `depth` frames of history. An ordinary trajectory is one segment of weight 1."""
    own, fetched, rows, weights = [], [], [], []
    n_fetched = 0
    for trajectory, start, stop in piece:
        if (lineage := readers[trajectory].lineage) is None:
            lines = _straight(start, stop, depth)
        else:
            lines = _branched(lineage, start, stop, depth, through_recycling)
        frames = np.r_[np.unique(lines.frames[lines.frames < start]), np.arange(start, stop)]
        opens_run = np.diff(frames, prepend=frames[0] - 2) > 1
        fetched.append(Spans.of(trajectory, frames[opens_run], frames[np.roll(opens_run, -1)] + 1))
        own.append(Spans.of(trajectory, lines.n_inherited, lines.n_inherited + lines.n_own))
        rows.append(n_fetched + np.searchsorted(frames, lines.frames))
        weights.append(np.repeat(lines.weights, lines.n_inherited + lines.n_own))
        n_fetched += len(frames)
    return Unfolded(Spans.joined(own), Spans.joined(fetched), np.concatenate(rows), np.concatenate(weights))
