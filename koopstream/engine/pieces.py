"""Cutting a job into pieces: how large one is, and how many run at once.

The first depends on the job and on `memory` alone, so the bits are the same on any number of threads.
"""

import bisect
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..data.sources import Source
from ..data.views import Mapped
from ..io.bundles import Bundle
from .analysis import Reduction
from .batch import reads_windows, role_under
from .options import Run
from .plan import Piece
from .reading import part_frames

# Python's work for each piece takes about a millisecond, under the GIL. These sizes hide it.
_PIECE_BYTES, _NARROW_PIECE_BYTES = 16 << 20, 64 << 20
_NARROW_PARTIAL = 256 << 10  # bytes; a job with a smaller one sums as fast as it reads
_NARROW_BUFFERS = 192 << 20  # bytes; within what the default budget has for a thread
_SMALL_PIECE_BYTES = 4 << 20  # where the budget is too small for larger ones on many threads
_LONGEST_PIECE_BYTES = 128 << 20  # of work in the heaviest layer, so that checkpoints can be frequent
_FRAMES_TO_HIDE_A_MERGE = 12288
_WORK_FOR_A_PARTIAL = 16  # a piece's work, in sizes of its partial, which is cleared, copied and merged
_SMALLEST_WORTH_A_THREAD = 256 << 10  # bytes of work
LARGE_PARTIAL = 1 << 20  # bytes; to clear and merge a larger one costs more than the rest of a piece's overhead
_SHORTEST_WIDE_TASK = 2048  # frames; a shorter one spends its time on sending a large partial
_LONGEST_TASK_BYTES = 1 << 30  # of work; a Dask scheduler takes only a few hundred tasks a second
_CHEAP_TASKS = 256  # so many cost the scheduler about a second
_MOST_TASKS_MERGED = 16
_PARTIALS_OF_ALL_FOLDS = 32 << 20  # bytes that one thread may hold
_MANY_THREADS = 16  # pieces suit so many where that costs little, since the bits must not depend on the real number


@dataclass(frozen=True)
class Sizing:
    frames: int  # in a piece
    at_once: int  # pieces that are being summed, waiting or being merged
    readers: int  # threads that may read one piece
    held_bytes: int  # in all the buffers and partials


@dataclass(frozen=True)
class ClusterSizing:
    frames: int  # in a piece
    task_frames: int  # in the pieces that one task sums
    merged: int  # tasks whose partials the workers merge into one for the client
    at_once: int  # tasks whose buffers and partials fit the budget of one worker
    readers: int  # threads that may read one piece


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


def _piece_bytes(sources: Mapping[str, Source], reduction: Reduction) -> int:
    """Return how much work hides Python's overhead for a piece."""
    if reduction.partial_bytes() > _NARROW_PARTIAL:
        return _PIECE_BYTES
    buffers = _buffer_bytes(sources, reduction, max(1, _NARROW_PIECE_BYTES // _bytes_of_work(sources)))
    return max(_PIECE_BYTES, _NARROW_PIECE_BYTES * _NARROW_BUFFERS // max(buffers, _NARROW_BUFFERS))


def _wanted_frames(sources: Mapping[str, Source], reduction: Reduction, least_bytes: int) -> int:
    """Return a length at which the fixed costs of a piece are small: its merge, its lag overlap and a shared chunk."""
    effort, longest_lag = _bytes_of_work(sources), max(reduction.lags, default=0)
    longest = max(_LONGEST_PIECE_BYTES, _WORK_FOR_A_PARTIAL * reduction.partial_bytes())
    to_hide_merge = min(_FRAMES_TO_HIDE_A_MERGE, longest // effort)
    return max(least_bytes // effort, to_hide_merge, 16 * longest_lag, 16 * sources["data"].chunk)


def _worth_sharing(sources: Mapping[str, Source], reduction: Reduction, total: int) -> int:
    """Return among how many threads a job of `total` frames is worth sharing."""
    return max(1, total * max(_bytes_of_work(sources), reduction.partial_bytes() // 4096) // _SMALLEST_WORTH_A_THREAD)


def _piece_frames(sources: Mapping[str, Source], reduction: Reduction, total: int, memory: int, is_fixed: bool) -> int:
    """Fit the pieces of a job of `total` frames to the memory. How much is already done does not matter.

    A budget that `is_fixed`, and does not grow with the threads, gets pieces of which many fit.
    """
    chunk, partial = sources["data"].chunk, reduction.partial_bytes()
    effort, piece_bytes = _bytes_of_work(sources), _piece_bytes(sources, reduction)
    wanted = _wanted_frames(sources, reduction, piece_bytes)

    def fitting(workers: int) -> int:
        """Return the most frames, up to those wanted, for which this many workers stay within the memory."""
        waiting_partials = (workers + 2) * partial if workers > 1 else 0
        share = (memory - waiting_partials) // workers
        if _buffer_bytes(sources, reduction, wanted) <= share:
            return wanted
        return bisect.bisect_right(range(1, wanted + 1), share, key=lambda n: _buffer_bytes(sources, reduction, n))

    worth_a_worker = min(wanted, max(chunk, min(1024, _PIECE_BYTES // effort)))
    # A second partial is not worth its merge if it is larger than all the frames.
    is_short = _worth_sharing(sources, reduction, total) == 1 or partial > max(LARGE_PARTIAL, total * effort)
    workers = 2
    if is_short or (frames := fitting(2)) < worth_a_worker:
        workers, frames = 1, fitting(1)
    if is_fixed and frames > (long_enough := _wanted_frames(sources, reduction, _SMALL_PIECE_BYTES)):
        frames = max(long_enough, fitting(_MANY_THREADS))
    # A budget too small even for one chunk or window is not met by reading those over and over.
    smallest = max(chunk, max(reduction.lags, default=0) if reads_windows(sources, reduction) else 0)
    frames = max(frames, min(smallest, wanted), 16)
    # A job of a few pieces gets more of them, as the root of its size, so that each costs little beside the whole.
    most_pieces = min(_MANY_THREADS, math.sqrt(_MANY_THREADS * total * effort / piece_bytes))
    while partial <= LARGE_PARTIAL and 1 < workers <= most_pieces / 2:
        workers *= 2
    return _evened(frames, max(total, 1), workers, chunk)


def _most_readers(sources: Mapping[str, Source], frames: int, spare: int, partial: int) -> tuple[int, int]:
    """Return how many threads may read a piece in some `spare` memory, and what each but the first takes.

    They may also use the room of the partial, which is made only after the reading.
    """
    each = max(1, *(source.bytes_to_read(min(frames, part_frames(source))) for source in sources.values()))
    return 1 + max(spare, partial) // each, each


def size_pieces(sources: Mapping[str, Source], reduction: Reduction, total: int, run: Run) -> Sizing:
    """Run as many pieces at once as fit the budget. The threads that are left help to read and to multiply those."""
    frames, partial = (
        _piece_frames(sources, reduction, total, run.memory, run.has_fixed_budget),
        reduction.partial_bytes(),
    )
    buffers = _buffer_bytes(sources, reduction, frames)
    threads = min(run.threads, _worth_sharing(sources, reduction, total))
    workers = max(1, min(threads, run.budget // max(1, buffers + partial)))
    at_once = workers
    if workers == threads > 1:  # two more may wait, which hold no buffers
        at_once += min(2, (run.budget - workers * (buffers + partial)) // max(1, partial))
    under_way = min(workers, math.ceil(max(total, 1) / frames))
    held, readers = workers * buffers + at_once * partial, 1
    if under_way < threads:
        readers, each = _most_readers(sources, frames, run.budget // under_way - buffers, partial)
        readers = min(threads, readers)
        held = max(held, under_way * buffers + min(threads, under_way * (readers - 1)) * each)
    return Sizing(frames, at_once, readers, held)


def size_tasks(sources: Mapping[str, Source], reduction: Reduction, total: int, memory: int) -> ClusterSizing:
    """Cut a job for any cluster: the sizes depend on the job and the budget of a worker alone."""
    chunk, most_tasks = sources["data"].chunk, _worth_sharing(sources, reduction, total)
    # With about √most_tasks tasks, scheduling them all takes as long as running one, so more would gain nothing.
    n_tasks = max(min(most_tasks, _CHEAP_TASKS), math.isqrt(most_tasks) // 2)
    frames = _piece_frames(sources, reduction, total, memory, is_fixed=True)
    task_frames = min(math.ceil(max(total, 1) / n_tasks), max(frames, _LONGEST_TASK_BYTES // _bytes_of_work(sources)))
    if reduction.partial_bytes() > _WORK_FOR_A_PARTIAL * LARGE_PARTIAL:
        task_frames = max(task_frames, min(frames, _SHORTEST_WIDE_TASK))
    if task_frames > frames:
        task_frames = frames * math.ceil(task_frames / frames)
    else:
        task_frames = frames = min(frames, chunk * math.ceil(task_frames / chunk))
    merged = min(_MOST_TASKS_MERGED, math.isqrt(total // task_frames) or 1)
    buffers, partial = _buffer_bytes(sources, reduction, frames), reduction.partial_bytes()
    at_once = max(1, memory // max(1, buffers + 3 * partial))  # a task's total, the next partial, and their sum
    readers = _most_readers(sources, frames, memory // at_once - buffers, partial)[0]
    return ClusterSizing(frames, task_frames, merged, at_once, readers)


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


def size_rounds(sources: Mapping[str, Source], reduction: Reduction, stretches: Piece, run: Run) -> Sizing | None:
    """Return the size of a round in stored frames, or None if the job goes fold by fold.

    Runs are dealt to the folds in turn, so each chunk of a file of short runs would be read once for every fold.
    A round reads neighbouring runs once, and sums a piece of each fold from them.
    """
    holders, n_folds = sources["data"].readers.holders, len(np.unique(stretches.fold))
    partials = n_folds * reduction.partial_bytes()
    are_in_files = all(isinstance(holder, Bundle) and holder.path for holder in holders)
    if n_folds < 2 or not are_in_files or partials > min(_PARTIALS_OF_ALL_FOLDS, run.memory // 8):
        return None
    plain = size_pieces(sources, reduction, stretches.n_frames, run)
    held = sum(stored.frame_bytes for stored in {next(source.layers()) for source in sources.values()})
    frames = max(1, min(plain.frames, run.memory // _MANY_THREADS // held))
    each = frames * held + partials + _buffer_bytes(sources, reduction, math.ceil(frames / n_folds))
    at_once = max(1, min(plain.at_once, run.budget // each))
    return Sizing(frames, at_once, 1, at_once * each)


def rounds(
    sources: Mapping[str, Source], stretches: Piece, done: np.ndarray, frames: int, reduction: Reduction
) -> Iterator[list[Piece]]:
    """Yield what is left of each round. Its borders do not depend on what is done, so a resumed job meets the same."""
    lengths = sources["data"].readers.lengths[stretches.trajectory]
    borders = np.flatnonzero(np.diff(np.cumsum(lengths) // frames)) + 1
    for rows in np.split(np.arange(len(stretches)), borders):
        if left := list(pieces(sources, stretches[rows], done[rows], frames, reduction)):
            yield left
