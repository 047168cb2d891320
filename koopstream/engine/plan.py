"""Planning: which frames go to which shard and fold, how large a piece is, and how many run at once."""

import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..io.sources import Mapped, Source
from ..io.spans import cut, offsets, sizes, whole_spans
from .batch import Reduction

_PIECE_BYTES = 16 << 20  # enough to hide the interpreter's share
_LONGEST_PIECE_BYTES = 128 << 20  # of work in the heaviest layer, so that checkpoints can be frequent
_SMALLEST_WORTH_A_THREAD = 256 << 10


def deal(lengths: np.ndarray, parts: int, lead: int = 0) -> np.ndarray:
    """Return rows of (trajectory, start, stop, part).

    Trajectory i goes to part i mod `parts`. With fewer trajectories than parts, these are contiguous
    stretches of equal numbers of pairs: the first `lead` frames of a trajectory end no pair.
    """
    if len(lengths) >= parts:
        return np.column_stack([whole_spans(lengths), np.arange(len(lengths)) % parts])
    counts = np.maximum(lengths - lead, 0)
    borders = [int(counts.sum()) * part // parts for part in range(parts + 1)]
    rows = []
    for trajectory, (first, count) in enumerate(zip(offsets(counts).tolist(), counts.tolist(), strict=True)):
        for part in range(parts):
            start, stop = max(borders[part] - first, 0), min(borders[part + 1] - first, count)
            if start < stop:
                rows.append((trajectory, start and start + lead, stop + lead, part))
        if not count:
            rows.append((trajectory, 0, int(lengths[trajectory]), 0))
    return np.array(rows, np.int64)


def _intersect(spans: np.ndarray, dealt: np.ndarray) -> np.ndarray:
    """Cut spans at the borders of dealt stretches, and give each its part."""
    if len(dealt) == dealt[-1, 0] + 1:  # one stretch for each trajectory
        return np.column_stack([spans[:, :3], dealt[spans[:, 0], 3]])
    rows = [
        (trajectory, max(start, first), min(stop, end), part)
        for trajectory, start, stop in spans[:, :3].tolist()
        for _, first, end, part in dealt[dealt[:, 0] == trajectory].tolist()
        if max(start, first) < min(stop, end)
    ]
    return np.array(rows, np.int64).reshape(-1, 4)


def new_stretches(
    lengths: np.ndarray,
    known: np.ndarray,
    known_lengths: np.ndarray,
    folds: int,
    shard: tuple[int, int] | None,
    lead: int,
) -> np.ndarray:
    """Return the stretches that are still to be given out, as rows of (trajectory, start, stop, fold).

    `known` holds those that a store already has, and `known_lengths` the lengths it saw, or −1.
    New frames of a known trajectory join the fold, and the shard, of the frames before them.
    """
    fresh = whole_spans(lengths)[known_lengths < 0]
    if shard is not None:
        fresh = _intersect(fresh, deal(lengths, shard[1], lead))
        fresh = fresh[fresh[:, 3] == shard[0]]
    if len(known) and len(lengths) < folds:  # the folds that were given stay, so they cannot be dealt anew
        rows = [np.column_stack([fresh[:, :3], fresh[:, 0] % folds])]
    else:
        rows = [_intersect(fresh, deal(lengths, folds, lead))]
    known = known[np.lexsort((known[:, 1], known[:, 0]))]
    last = np.r_[known[1:, 0] != known[:-1, 0], True][: len(known)]
    after = np.column_stack(
        [known[:, 0], known[:, 2], np.where(last, lengths[known[:, 0]], np.roll(known[:, 1], -1)), known[:, 3]]
    )
    if shard is not None:
        rows.append(after[last & (known[:, 2] == known_lengths[known[:, 0]])])
    else:  # a whole job also fills what missing shards left out
        first = np.roll(last, 1)
        bare = np.setdiff1d(np.flatnonzero(known_lengths >= 0), known[:, 0])
        rows += [after, known[first][:, [0, 0, 1, 3]] * np.array([1, 0, 1, 1])]
        rows.append(np.column_stack([whole_spans(lengths)[bare], bare % folds]))
    stretches = np.concatenate(rows)
    return stretches[sizes(stretches) > 0]


@dataclass(frozen=True)
class Sizing:
    frames: int  # in a piece
    workers: int  # pieces at once
    team: int  # threads that share each piece's products


def _window_frames(frames: int, reduction: Reduction) -> int:
    """Return how many frames are read for a piece of `frames` inside a trajectory."""
    gaps = np.diff([0, *reduction.lags])
    return frames + int((gaps if reduction.whole_windows else np.minimum(gaps, frames)).sum())


def _buffer_bytes(sources: Mapping[str, Source], reduction: Reduction, frames: int) -> int:
    frames = _window_frames(frames, reduction)
    total = frames * reduction.frame_bytes()
    for source in sources.values():
        if isinstance(source, Mapped) and any(source.inner is other for other in sources.values()):
            total += frames * source.frame_bytes + source.bytes_to_evaluate(frames)
        else:
            total += source.bytes_to_read(frames)
    return total


def size_pieces(sources: Mapping[str, Source], reduction: Reduction, total: int, threads: int, memory: int) -> Sizing:
    """Fit pieces to the memory budget. The result does not depend on how much is already done."""
    data, partial = sources["data"], reduction.partial_bytes()
    effort = max(source.effort for source in sources.values())
    # A piece should dwarf what it repeats: the merge of its partial, its lag overlap and a shared chunk.
    wanted = max(_PIECE_BYTES // effort, min(12288, _LONGEST_PIECE_BYTES // effort))
    wanted = max(wanted, 16 * max(reduction.lags, default=0), 16 * data.chunk)

    def fitting(workers: int) -> int:
        share = (memory - (workers + 2) * partial * (workers > 1)) // workers
        return bisect.bisect_right(range(1, wanted + 1), share, key=lambda n: _buffer_bytes(sources, reduction, n))

    most = max(1, min(threads, total * max(effort, partial // 4096) // _SMALLEST_WORTH_A_THREAD))
    enough = min(wanted, max(data.chunk, min(1024, _PIECE_BYTES // effort)))
    workers = next((count for count in range(most, 1, -1) if fitting(count) >= enough), 1)
    # A budget too small even for one chunk or window is not met by reading those over and over.
    floor = max(data.chunk, max(reduction.lags, default=0) * reduction.whole_windows)
    frames = max(fitting(workers), min(floor, wanted), 16)
    pieces = workers * -(-max(total, 1) // (frames * workers))
    even = -(-max(total, 1) // pieces)
    aligned = -(-even // data.chunk) * data.chunk
    return Sizing(aligned if aligned <= frames else even, workers, threads // workers if partial > 1 << 20 else 1)


def pieces(
    source: Source, stretches: np.ndarray, done: np.ndarray, frames: int, reduction: Reduction
) -> Iterator[np.ndarray]:
    """Yield what is left to do, fold by fold, as rows of (trajectory, start, stop, fold, stretch)."""
    todo = np.column_stack([stretches[:, 0], done, stretches[:, 2:], np.arange(len(stretches))])
    overlap = np.minimum(stretches[:, 1], max(reduction.lags, default=0))
    if not reduction.whole_windows:
        overlap = np.minimum(overlap, len(reduction.lags) * sizes(stretches))
    order = np.argsort(stretches[:, 3], kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(stretches[order, 3])) + 1):
        yield from cut(todo[rows], frames, source.boundary, overlap[rows])
