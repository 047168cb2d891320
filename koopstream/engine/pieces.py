"""Cutting a job into pieces: how large one is, and how many run at once."""

import bisect
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..data.sources import Source
from ..data.views import Mapped
from .analysis import Reduction
from .batch import reads_windows, role_under
from .plan import Piece

_PIECE_BYTES = 16 << 20  # so that Python's overhead for each piece is negligible
_LONGEST_PIECE_BYTES = 128 << 20  # of work in the heaviest layer, so that checkpoints can be frequent
_FRAMES_TO_HIDE_A_MERGE = 12288
_WORK_FOR_A_PARTIAL = 16  # a piece's work, in sizes of its partial, which is cleared, copied and merged
_SMALLEST_WORTH_A_THREAD = 256 << 10  # bytes of work
_PARTIAL_WORTH_A_TEAM = 1 << 20
_LONGEST_TASK_BYTES = 1 << 30  # of work; a Dask scheduler takes only a few hundred tasks a second
_CHEAP_TASKS = 256  # so many cost the scheduler about a second
_MOST_TASKS_MERGED = 16
_THREADS_OF_A_WORKER = 16  # assumed, since the bits must not depend on which workers are there


@dataclass(frozen=True)
class Sizing:
    frames: int  # in a piece
    workers: int  # pieces at once
    team: int  # threads that share each piece's products
    held_bytes: int  # in the buffers and partials of all the workers


@dataclass(frozen=True)
class ClusterSizing:
    frames: int  # in a piece
    task_frames: int  # in the pieces that one task sums
    merged: int  # tasks whose partials the workers merge into one for the client
    at_once: int  # tasks whose buffers fit the budget of one worker


def _window_frames(sources: Mapping[str, Source], reduction: Reduction, frames: int) -> int:
    """Return how many rows a piece of `frames` inside a trajectory has."""
    gaps = np.diff([0, *reduction.lags])
    overlap = int((gaps if reads_windows(sources, reduction) else np.minimum(gaps, frames)).sum())
    if branching := sources["data"].branching:  # each segment has an overlap, and the fetched frames are kept too
        return 2 * frames + overlap * (1 + math.ceil(frames * branching))
    return frames + overlap


def _buffer_bytes(sources: Mapping[str, Source], reduction: Reduction, frames: int) -> int:
    frames = _window_frames(sources, reduction, frames)
    total = frames * reduction.frame_bytes()
    for source in sources.values():
        if isinstance(source, Mapped) and role_under(source, sources) is not None:
            total += frames * source.frame_bytes + source.bytes_to_evaluate(frames)
        else:
            total += source.bytes_to_read(frames)
    return total


def _bytes_of_work(sources: Mapping[str, Source]) -> int:
    """Return the most bytes that any layer handles for one frame."""
    return max(source.effort for source in sources.values())


def _wanted_frames(sources: Mapping[str, Source], reduction: Reduction) -> int:
    """Return a length at which the fixed costs of a piece are small: its merge, its lag overlap and a shared chunk."""
    effort, longest_lag = _bytes_of_work(sources), max(reduction.lags, default=0)
    longest = max(_LONGEST_PIECE_BYTES, _WORK_FOR_A_PARTIAL * reduction.partial_bytes())
    to_hide_merge = min(_FRAMES_TO_HIDE_A_MERGE, longest // effort)
    return max(_PIECE_BYTES // effort, to_hide_merge, 16 * longest_lag, 16 * sources["data"].chunk)


def _worth_sharing(sources: Mapping[str, Source], reduction: Reduction, total: int) -> int:
    """Return among how many threads a job of `total` frames is worth sharing."""
    return max(1, total * max(_bytes_of_work(sources), reduction.partial_bytes() // 4096) // _SMALLEST_WORTH_A_THREAD)


def size_pieces(sources: Mapping[str, Source], reduction: Reduction, total: int, threads: int, memory: int) -> Sizing:
    """Fit pieces of a job of `total` frames to the memory budget. How much is already done does not matter."""
    chunk, partial = sources["data"].chunk, reduction.partial_bytes()
    effort, wanted = _bytes_of_work(sources), _wanted_frames(sources, reduction)
    longest_lag = max(reduction.lags, default=0)

    def fitting(workers: int) -> int:
        """Return the most frames, up to those wanted, for which this many workers stay within the budget."""
        waiting_partials = (workers + 2) * partial if workers > 1 else 0
        share = (memory - waiting_partials) // workers
        return bisect.bisect_right(range(1, wanted + 1), share, key=lambda n: _buffer_bytes(sources, reduction, n))

    most_workers = min(threads, _worth_sharing(sources, reduction, total))
    worth_a_worker = min(wanted, max(chunk, min(1024, _PIECE_BYTES // effort)))
    workers = next((count for count in range(most_workers, 1, -1) if fitting(count) >= worth_a_worker), 1)
    # A budget too small even for one chunk or window is not met by reading those over and over.
    smallest = max(chunk, longest_lag if reads_windows(sources, reduction) else 0)
    frames = max(fitting(workers), min(smallest, wanted), 16)
    team = threads // workers if partial > _PARTIAL_WORTH_A_TEAM else 1
    frames = _evened(frames, max(total, 1), workers, chunk)
    partials = workers + 2 if workers > 1 else 1
    return Sizing(frames, workers, team, workers * _buffer_bytes(sources, reduction, frames) + partials * partial)


def size_tasks(sources: Mapping[str, Source], reduction: Reduction, total: int, memory: int) -> ClusterSizing:
    """Cut a job for any cluster: the sizes depend on the job and the budget of a worker alone."""
    chunk, most_tasks = sources["data"].chunk, _worth_sharing(sources, reduction, total)
    # With about √most_tasks tasks, scheduling them all takes as long as running one, so more would gain nothing.
    n_tasks = max(min(most_tasks, _CHEAP_TASKS), math.isqrt(most_tasks) // 2)
    frames = size_pieces(sources, reduction, total, _THREADS_OF_A_WORKER, memory).frames
    task_frames = min(math.ceil(max(total, 1) / n_tasks), max(frames, _LONGEST_TASK_BYTES // _bytes_of_work(sources)))
    if task_frames > frames:
        task_frames = frames * math.ceil(task_frames / frames)
    else:
        task_frames = frames = min(frames, chunk * math.ceil(task_frames / chunk))
    merged = min(_MOST_TASKS_MERGED, math.isqrt(total // task_frames) or 1)
    return ClusterSizing(frames, task_frames, merged, max(1, memory // _buffer_bytes(sources, reduction, frames)))


def _evened(frames: int, total: int, workers: int, chunk: int) -> int:
    """Shorten pieces until every worker gets as many, in whole chunks if that fits."""
    n_pieces = workers * math.ceil(total / (frames * workers))
    even = math.ceil(total / n_pieces)
    aligned = math.ceil(even / chunk) * chunk
    return aligned if aligned <= frames else even


def pieces(
    sources: Mapping[str, Source], stretches: Piece, done: np.ndarray, frames: int, reduction: Reduction
) -> Iterator[Piece]:
    """Yield what is left to do, fold by fold. `done` is the frame that each stretch has reached."""
    left = replace(stretches, start=done)
    overlap = np.minimum(stretches.start, max(reduction.lags, default=0))
    if not reads_windows(sources, reduction):
        overlap = np.minimum(overlap, len(reduction.lags) * stretches.sizes)
    by_fold = np.argsort(stretches.fold, kind="stable")
    for of_fold in np.split(by_fold, np.flatnonzero(np.diff(stretches.fold[by_fold])) + 1):
        yield from left[of_fold].cut(frames, sources["data"].boundary, overlap[of_fold])
