"""Spans: integer rows of (trajectory, first frame, end frame), the way frames are asked for."""

from collections.abc import Callable, Iterator

import numpy as np


def spans_of(trajectories: object, starts: object, stops: object) -> np.ndarray:
    columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(c, np.int64)) for c in (trajectories, starts, stops)))
    return np.stack(columns, axis=1)


def whole_spans(lengths: np.ndarray) -> np.ndarray:
    return spans_of(np.arange(len(lengths)), 0, lengths)


def sizes(spans: np.ndarray) -> np.ndarray:
    return spans[:, 2] - spans[:, 1]


def offsets(counts: np.ndarray) -> np.ndarray:
    """Return where each of several stretches starts when they are laid end to end."""
    return np.cumsum(counts) - counts


def expand(starts: np.ndarray, counts: np.ndarray, step: int = 1) -> np.ndarray:
    """Return start, start + step, ... for each start and count, end to end."""
    return np.repeat(starts - step * offsets(counts), counts) + step * np.arange(counts.sum())


def single_frames(spans: np.ndarray, step: int = 1) -> np.ndarray:
    """Return one span for every `step`-th frame of each span."""
    counts = -(-sizes(spans) // step)
    frames = expand(spans[:, 1], counts, step)
    return spans_of(np.repeat(spans[:, 0], counts), frames, frames + 1)


def spans_at(lengths: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return one-frame spans for positions in the trajectories laid end to end."""
    trajectories = np.searchsorted(np.cumsum(lengths), positions, side="right")
    frames = positions - offsets(lengths)[trajectories]
    return spans_of(trajectories, frames, frames + 1)


def cut(
    spans: np.ndarray, size: int, boundary: Callable[[int, int], int] | None = None, overhead: np.ndarray | int = 0
) -> Iterator[np.ndarray]:
    """Cut spans, in order, into groups of at most `size` frames; columns after the third are carried along.

    Each span but the first of a group costs its `overhead` in frames. A cut moves back to `boundary(trajectory, frame)`
    where that leaves most of the group. A group depends only on what is left to cut, so a resumed job
    meets the same groups as an uninterrupted one.
    """
    filled = sizes(spans) > 0
    spans, ends = spans[filled], np.cumsum((sizes(spans) + overhead)[filled])
    first, start = 0, None
    while first < len(spans):
        start = int(spans[first, 1]) if start is None else start
        limit = int(ends[first] - spans[first, 2]) + start + size
        last = int(np.searchsorted(ends, limit))
        group = spans[first : last + 1].copy()
        group[0, 1] = start
        first, start = last + 1, None
        if last < len(spans) and ends[last] > limit:
            trajectory, begin, end = group[-1, :3].tolist()
            stop = end - (int(ends[last]) - limit)
            if boundary is not None and stop > begin and stop - (aligned := boundary(trajectory, stop)) < size / 2:
                stop = aligned
            if stop > begin:
                group[-1, 2], first, start = stop, last, stop
            else:
                group, first = group[:-1], last
        yield group
