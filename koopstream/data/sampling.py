"""A bounded sample of frames from all over the data."""

from contextlib import closing

import numpy as np

from ..formats.handles import files_kept_open
from .spans import spans_at
from .trajectories import Trajectories, source_of
from .views.source import WORTH_A_SEEK


def sample_frames(data: Trajectories, count: int, seed: int = 0) -> np.ndarray:
    """Return up to `count` frames, one at random from each of as many equal stretches of the data."""
    source = source_of(data)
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
