"""A bounded, seeded sample of the windows that start between A and B, each stopped where it reaches either."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.sources import Source
from ..data.spans import expand
from ..data.trajectories import Trajectories
from ..engine.analysis import OnePass
from ..engine.batch import Batch
from ..engine.job import Job
from ..engine.options import Run
from ..engine.runner import execute
from ..engine.store.terms import Terms
from .accumulate import dga_sources
from .setup import Setup
from .windows import Windows, values_of

_SAMPLE_BYTES = 200_000_000
_BLOCKS = 200  # long runs are held out in about this many parts
_LEAST_LAGS_IN_BLOCK = 10
_BOOKKEEPING_BYTES = 256


class Sample(NamedTuple):
    """One row for each window."""

    keys: np.ndarray  # random, and fixed by the seed and the window's place in the data
    blocks: np.ndarray  # equal for the windows of one stretch of a run
    starts: np.ndarray  # (windows, features)
    ends: np.ndarray
    outcomes: np.ndarray  # 0 if it stopped in A, 1 in B, and NaN in neither
    weights: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Sample":
        return Sample(*(column[chosen] for column in self))

    @property
    def stopped(self) -> np.ndarray:
        return ~np.isnan(self.outcomes)

    @property
    def step_weights(self) -> np.ndarray:
        """Those of the mean squared step. A window that stops counts twice: its reverse is not in the sample."""
        return self.weights * (1 + self.stopped)

    def mean_squared_step(self, at_starts: np.ndarray, at_ends: np.ndarray) -> float:
        """Score a committor: in equilibrium, the true one has the least."""
        steps = np.where(self.stopped, self.outcomes, at_ends) - at_starts
        return float(self.step_weights @ steps**2 / self.weights.sum())


@dataclass(frozen=True)
class _BottomK:
    """A term that keeps the `most` windows of lowest key, which do not depend on how the data was cut into pieces."""

    parts: tuple[Sample, ...]
    most: int

    def __add__(self, other: "_BottomK") -> "_BottomK":
        both = _BottomK(self.parts + other.parts, self.most)
        is_full = sum(len(part.keys) for part in both.parts) > 1.25 * self.most
        return _BottomK((both.sample(),), self.most) if is_full else both

    def sample(self) -> Sample:
        joined = Sample(*(np.concatenate(columns) for columns in zip(*self.parts, strict=True)))
        return joined.rows(np.argsort(joined.keys, kind="stable")[: self.most])


def _hashed(*numbers: np.ndarray | int) -> np.ndarray:
    """Return 64 random bits for each combination of whole numbers, by the mixing step of SplitMix64."""
    bits = np.zeros(1, np.uint64)
    for number in numbers:
        bits = bits + np.asarray(number).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


@dataclass(frozen=True)
class _Sampling:
    setup: Setup
    lags: Sequence[int]  # just one
    columns: np.ndarray
    window_bytes: int
    most: int
    block_length: int
    seed: int
    whole_windows = True

    def partial_bytes(self) -> int:
        return 1 << 16  # it grows with the piece, so it is counted for each frame

    def frame_bytes(self) -> int:
        return self.window_bytes + _BOOKKEEPING_BYTES

    def __call__(self, batch: Batch) -> Terms:
        lag = self.lags[0]
        values = values_of(batch, self.setup)
        windows = Windows.of(batch, values, lag)
        inside = values.inside("committor")
        starts = np.flatnonzero(inside & (windows.weights != 0))
        weights = np.abs(windows.weights[starts])

        # A window is known by its last frame, since in a weighted ensemble several share their first.
        spans = batch.spans
        own = np.searchsorted(batch.all_pairs(0).earlier_rows(), starts + lag)
        trajectories = np.repeat(spans.trajectory, spans.sizes)[own]
        frames = expand(spans.start, spans.sizes)[own]
        keys = _hashed(self.seed, trajectories, frames)
        blocks = _hashed(self.seed + 1, trajectories, frames // self.block_length)

        kept = np.argsort(keys, kind="stable")[: self.most]
        starts = starts[kept]
        ends = np.minimum(values.stops("committor")[1, starts], starts + lag)
        sample = Sample(
            keys=keys[kept],
            blocks=blocks[kept],
            starts=batch.frames[np.ix_(starts, self.columns)],
            ends=batch.frames[np.ix_(ends, self.columns)],
            outcomes=np.where(inside[ends], np.nan, values.boundary("committor")[ends]),
            weights=weights[kept],
        )
        return {"sample": _BottomK((sample,), self.most), **batch.tallies()}


def sample_windows(
    data: Trajectories,
    setup: Setup,
    lag: int,
    weights: Mapping[str, Source],
    *,
    columns: np.ndarray,
    most: int,
    seed: int,
    run: Run,
) -> Sample:
    """Read the data once, and return some `columns` of at most `most` windows, in random order."""
    embedded, extras = dga_sources(data, setup, weights)
    source = embedded.source
    window_bytes = 2 * len(columns) * max(4, np.dtype(source.dtype).itemsize)
    block_length = max(int(source.lengths.sum()) // _BLOCKS, _LEAST_LAGS_IN_BLOCK * lag)
    most = min(most, _SAMPLE_BYTES // window_bytes)
    sampling = _Sampling(setup, [lag], columns, window_bytes, most, block_length, seed)
    job = Job(OnePass("Sampling windows", sampling), embedded, extras)
    lowest: _BottomK = execute(job, run).terms["sample"]
    return lowest.sample()
