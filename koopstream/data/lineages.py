"""Runs that branch, as those of a weighted ensemble do: all that follows from a reader's `Lineage`.

Other code asks `source.branching` whether any run branches, and asks everything else here. Each function also takes
ordinary runs, whose frames simply follow one another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xxhash

from ..base.errors import InputError
from ..io.lineage import NO_FRAME, Lineage
from ..io.reader import Clock, Reader
from .sources import Source, Stored
from .spans import Spans, expand, offsets


def _lineages(source: Source) -> dict[int, Lineage]:
    """Return the lineage of each run that has one, by its number."""
    readers = source.readers if source.branching else ()
    return {run: reader.lineage for run, reader in enumerate(readers) if reader.lineage is not None}


def longest_lines(source: Source) -> dict[int, int]:
    """Return the most frames that follow one another in each run that branches, by its number."""
    return {run: lineage.longest for run, lineage in _lineages(source).items()}


def skips(source: Source) -> tuple[int, ...]:
    """Return the skips above 0 that `thinned` has applied, which no view shows."""
    return tuple(sorted({lineage.skip for lineage in _lineages(source).values()} - {0}))


def strides(source: Source) -> tuple[int, ...]:
    """Return the strides above 1 that `thinned` has applied, which no view shows."""
    return tuple(sorted({lineage.stride for lineage in _lineages(source).values()} - {1}))


def thinned(source: Source, clock: Clock | None, skip: int, stride: int) -> tuple[Source, Clock | None]:
    """Apply a skip and a stride, which count steps of time and not rows, so that no view can apply them.

    The kept frames are returned as if no others were stored, and so with a longer time between them.
    """
    readers = [found for reader in source.readers if (found := reader.thinned(skip, stride)) is not None]
    if not isinstance(source, Stored) or len(readers) < len(source.readers):
        raise InputError(
            "skip= and stride= follow the lineages of a weighted ensemble only where its file is opened. Pass them "
            "there, in a call that has no other kind of input."
        )
    if stride > 1:
        clock = Clock(stride * clock.dt, clock.unit) if clock else Clock(float(stride), None)
    return Stored(readers), clock


def fold_border(source: Source, run: int, frame: int) -> int:
    """Move a border between two folds to the nearest start of an iteration, so that each fold has whole ones."""
    lineage = source.readers[run].lineage
    if lineage is None or frame >= source.lengths[run]:
        return frame
    return int(lineage.iteration_starts[np.abs(lineage.iteration_starts - frame).argmin()])


def lineage_digests(source: Source, runs: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Digest the weights and parents of the segments within the first frames of some runs; 0 for an ordinary run."""
    digests = np.zeros(len(runs), np.uint64)
    for index, run in enumerate(runs if source.branching else ()):
        if (lineage := source.readers[run].lineage) is not None:
            known = lineage.starts < lengths[index]
            digests[index] = xxhash.xxh3_64_intdigest(
                lineage.weights[known].tobytes() + lineage.parents[known].tobytes()
            )
    return digests


@dataclass(frozen=True, eq=False)
class Unfolded:
    """Each segment of a piece as a short trajectory of its own, whose frames before `own.start` are its history."""

    own: Spans
    fetched: Spans  # the stored frames, each once
    rows: np.ndarray  # for each frame of those short trajectories, its row among the fetched
    weights: np.ndarray  # for each such frame, the weight of the segment


class _Lines(NamedTuple):
    """The frames of one span, each segment after its ancestors. The last three have an entry for each segment."""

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
