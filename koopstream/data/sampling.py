"""A bounded sample of frames from all over the data."""

from contextlib import closing

import numpy as np

from ..io.handles import files_kept_open
from .sources import WORTH_A_SEEK
from .spans import Spans, spans_at, whole_spans
from .trajectories import Trajectories


def sample_frames(data: Trajectories, count: int, seed: int = 0) -> np.ndarray:
    """Return up to `count` frames, one at random from each of as many equal stretches of the data."""
    source = data.source
    total = int(source.lengths.sum())
    if total <= count:
        return np.concatenate(data.load())
    edges = np.linspace(0, total, count + 1).astype(np.int64)
    positions = np.random.default_rng(seed).integers(edges[:-1], edges[1:])
    gap = total // count
    if gap >= source.chunk and gap * source.effort > WORTH_A_SEEK:
        with files_kept_open:
            return source.read(spans_at(source.lengths, positions))
    picked, row = [], 0
    with closing(source.blocks()) as blocks:
        for _, frames in blocks:
            first, end = np.searchsorted(positions, [row, row + len(frames)])
            picked.append(frames[positions[first:end] - row])
            row += len(frames)
    return np.concatenate(picked)


def spread_stretches(lengths: np.ndarray, n_frames: int, length: int) -> Spans:
    """Return about so many frames, in stretches of up to `length` that are spread evenly; or all, if they are few."""
    total, count = int(lengths.sum()), max(1, n_frames // length)
    if total <= n_frames:
        return whole_spans(lengths)[lengths > 0]
    starts = (np.arange(count) * total // count).tolist()
    ends, rows = np.cumsum(lengths), []
    for start in starts:  # a stretch goes on into the next runs, where those are short
        for run in range(np.searchsorted(ends, start, side="right"), np.searchsorted(ends, start + length) + 1):
            first = ends[run] - lengths[run]
            rows.append((run, max(start - first, 0), min(start + length - first, lengths[run])))
    spans = Spans(*np.array(rows, np.int64).T)
    return spans[spans.sizes > 0]
