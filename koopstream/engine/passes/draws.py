"""Drawing frames at random from each label, in one pass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError
from ...data.sources import Source
from ...data.spans import expand
from ...data.trajectories import Trajectories
from ..analysis import OnePass
from ..batch import NO_STATE, Batch
from ..job import Job
from ..options import StreamOptions, streaming_run
from ..runner import execute
from ..sparse_sums import distinct
from ..store.terms import Terms
from .setup import check_lags

MOST_LABELS = 2**24
PLACE = np.dtype([("priority", np.uint64), ("run", np.int64), ("frame", np.int64)])
_DRAW = np.dtype([("label", np.int64), *PLACE.descr])
Quota = int | Mapping[int, int]  # how many frames to draw of every label, or of each


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash."""
    numbers = numbers + np.uint64(0x9E3779B97F4A7C15)
    numbers = (numbers ^ (numbers >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ (numbers >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return numbers ^ (numbers >> np.uint64(31))


def places_in(batch: Batch, seed: int) -> np.ndarray:
    """Return a `PLACE` for each row. Its priority is a hash, so a draw does not depend on how the data is cut."""
    spans, places = batch.all_pairs(0), np.zeros(batch.n_rows, PLACE)
    runs, firsts = batch.locate(spans.earlier)
    of_runs = _scrambled(_scrambled(np.full(len(runs), seed % 2**64, np.uint64)) ^ runs.astype(np.uint64))
    rows, frames = spans.index(spans.earlier), expand(firsts, spans.count)
    places["run"][rows], places["frame"][rows] = np.repeat(runs, spans.count), frames
    places["priority"][rows] = _scrambled(np.repeat(of_runs, spans.count) ^ frames.astype(np.uint64))
    return places


def _quota_of(labels: np.ndarray, quota: Quota) -> int | np.ndarray:
    return quota if isinstance(quota, int) else np.array([quota.get(label, 0) for label in labels.tolist()], int)


def first_of_each(frames: np.ndarray, quota: Quota) -> np.ndarray:
    """Return the frames of each label with the lowest priorities, by label and then in random order."""
    frames = frames[np.lexsort((frames["priority"], frames["label"]))]
    labels, firsts, sizes = np.unique(frames["label"], return_index=True, return_counts=True)
    return frames[expand(firsts, np.minimum(sizes, _quota_of(labels, quota)))]


@dataclass(frozen=True, eq=False)
class Draws:
    """A sample of the frames of each label."""

    frames: np.ndarray  # from `first_of_each`, with the fields label, run and frame
    labels: np.ndarray  # those that occur in the data, in order
    sizes: np.ndarray  # the number of frames that have each
    quota: Quota

    def __add__(self, other: Draws) -> Draws:
        labels, places = distinct(np.r_[self.labels, other.labels])
        sizes = np.bincount(places, np.r_[self.sizes, other.sizes]).astype(np.int64)
        return Draws(first_of_each(np.concatenate([self.frames, other.frames]), self.quota), labels, sizes, self.quota)


@dataclass(frozen=True, eq=False)
class _Drawing:
    role: str
    quota: Quota
    seed: int
    from_features: bool  # otherwise the MD files need not be decoded
    lags = (0,)
    whole_windows = False

    def partial_bytes(self) -> int:
        return 1 << 16

    def frame_bytes(self) -> int:
        return 128

    def _labels(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows that have a label, and those labels."""
        if self.from_features:
            batch.screen(["data"])
        rows = batch.pairs(0).earlier_rows()
        values = batch.values(self.role)[rows, 0]
        has_label = (values != NO_STATE) & ~np.isnan(values)
        rows, values = rows[has_label], values[has_label]
        if (wrong := np.flatnonzero((values < 0) | (values >= MOST_LABELS) | (values != values.round()))).size:
            raise InputError(
                f"{self.role} has {values[wrong[0]]:g} for {batch.place(int(rows[wrong[0]]))}. It takes whole numbers "
                f"from 0 to {MOST_LABELS - 1:,}, and -1 or NaN for none."
            )
        return rows, values.astype(np.int64)

    def __call__(self, batch: Batch) -> Terms:
        (rows, labels), places = self._labels(batch), places_in(batch, self.seed)
        present, labels = distinct(labels)
        sizes = np.bincount(labels)
        wanted = np.minimum(sizes, _quota_of(present, self.quota))
        # Sorting all frames is slow, and those of low priority nearly always hold enough.
        is_kept = places["priority"][rows] < (2.0**64 * (2 * wanted + 20) / np.maximum(sizes, 1))[labels]
        is_kept |= (np.bincount(labels[is_kept], minlength=len(sizes)) < wanted)[labels]
        frames = np.zeros(is_kept.sum(), _DRAW)
        frames["label"], frames[list(PLACE.names or ())] = present[labels[is_kept]], places[rows[is_kept]]
        return {**batch.tallies(), "draws/0": Draws(first_of_each(frames, self.quota), present, sizes, self.quota)}


def draw_frames(
    data: Trajectories,
    labels: Mapping[str, Source],
    quota: Quota,
    seed: int,
    options: StreamOptions,
    from_features: bool = False,
) -> Draws:
    """`labels` has one source, under the name by which the user gave it; or none, if the data are the labels."""
    if not any(data.lengths):
        check_lags(data, [0])
    drawing = _Drawing(next(iter(labels), "data"), quota, seed, from_features)
    return execute(Job(OnePass("Sampling", drawing), data, labels), streaming_run(options)).terms["draws/0"]
