"""Planning: which frames go to which shard and fold."""

import bisect
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..data.lineages import fold_border
from ..data.sources import Source
from ..data.spans import Boundary, Spans, offsets, whole_spans
from .options import Shard
from .store.ledger import Stretches


@dataclass(frozen=True, eq=False)
class Piece(Stretches):
    """What is read and summed into one partial: parts of some stretches of one fold."""

    stretch: np.ndarray  # the number of each in the ledger
    tag: np.ndarray  # of the run of each; see `InputTable.tags`


def deal(lengths: np.ndarray, parts: int, lead: int = 0, border: Boundary | None = None) -> Stretches:
    """Deal all frames into `parts`; each stretch's `fold` is its part.

    Trajectory i goes to part i mod `parts`. With fewer trajectories than parts, these are contiguous
    stretches of equal numbers of pairs: the first `lead` frames of a trajectory end no pair. `border` may move
    each cut.
    """
    if len(lengths) >= parts:
        return _in_turn(whole_spans(lengths), parts)
    counts = np.maximum(lengths - lead, 0)
    borders = [int(counts.sum()) * part // parts for part in range(parts + 1)]
    rows = []
    for trajectory, (before, count) in enumerate(zip(offsets(counts).tolist(), counts.tolist(), strict=True)):
        for part in range(
            max(0, bisect.bisect_left(borders, before) - 1), min(parts, bisect.bisect(borders, before + count))
        ):
            first_pair, end_pair = max(borders[part] - before, 0), min(borders[part + 1] - before, count)
            if first_pair < end_pair:
                start, stop = first_pair + lead if first_pair else 0, end_pair + lead
                if border is not None:
                    start, stop = border(trajectory, start), border(trajectory, stop)
                if start < stop:
                    rows.append((trajectory, start, stop, part))
        if not count:
            rows.append((trajectory, 0, int(lengths[trajectory]), 0))
    return Stretches.from_table(np.array(rows, np.int64))


def _in_turn(spans: Spans, parts: int) -> Stretches:
    return Stretches.in_folds(spans, spans.trajectory % parts)


def _intersect(spans: Spans, dealt: Stretches) -> Stretches:
    """Cut spans at the borders of dealt stretches, and give each its part."""
    if len(dealt) == dealt.trajectory[-1] + 1:  # one stretch for each trajectory
        return Stretches.in_folds(spans, dealt.fold[spans.trajectory])
    parts = [dealt[:0]]
    for trajectory, start, stop in spans:
        own = dealt[dealt.trajectory == trajectory]
        within = replace(own, start=np.maximum(own.start, start), stop=np.minimum(own.stop, stop))
        parts.append(within[within.sizes > 0])
    return Stretches.joined(parts)


def new_stretches(
    data: Source, known: Stretches, known_lengths: np.ndarray, folds: int, shard: Shard | None, lead: int
) -> Stretches:
    """Return the stretches that are still to be given out.

    `known` holds those that a store already has, and `known_lengths` the lengths it saw, or −1.
    New frames of a known trajectory join the fold, and the shard, of the frames before them.
    """
    lengths = data.lengths
    new_runs = whole_spans(lengths)[known_lengths < 0]
    if shard is not None:
        by_shard = _intersect(new_runs, deal(lengths, shard.total, lead))
        new_runs = by_shard[by_shard.fold == shard.number]
    if len(known) and len(lengths) < folds:  # the folds that were given stay, so they cannot be dealt anew
        found = [_in_turn(new_runs, folds)]
    else:
        found = [_intersect(new_runs, deal(lengths, folds, lead, partial(fold_border, data)))]

    known = known.in_order()
    is_last = np.diff(known.trajectory, append=-1) != 0  # of its trajectory
    next_start = np.where(is_last, lengths[known.trajectory], np.roll(known.start, -1))
    after_known = replace(known, start=known.stop, stop=next_start)
    if shard is not None:
        has_old_end = is_last & (known.stop == known_lengths[known.trajectory])
        found.append(after_known[has_old_end])
    else:  # a whole job also fills what missing shards left out
        firsts = known[np.roll(is_last, 1)]
        before_known = replace(firsts, start=np.zeros_like(firsts.start), stop=firsts.start)
        untouched = np.setdiff1d(np.flatnonzero(known_lengths >= 0), known.trajectory)
        found += [after_known, before_known, _in_turn(whole_spans(lengths)[untouched], folds)]
    stretches = Stretches.joined(found)
    return stretches[stretches.sizes > 0]
