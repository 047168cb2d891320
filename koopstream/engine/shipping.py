"""Splitting a job's sources for a cluster: the views go to each worker once, and the readers with their tasks.

Trajectories keep their numbers, which a reduction may put in its terms.
"""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from ..data.path_logs import PathLogs
from ..data.sources import Source, Stored
from ..data.spans import Spans
from ..io.reader import Reader

# For each of the job's distinct stored views, some holders of its runs, by their place.
Excerpts = Sequence[Mapping[int, Reader]]


def _bottom(source: Source) -> Source:
    return next(source.layers())


def _bottoms(sources: Mapping[str, Source]) -> list[Source]:
    return list(dict.fromkeys(map(_bottom, sources.values())))


def _restacked(sources: Mapping[str, Source], bottoms: Sequence[Source]) -> dict[str, Source]:
    """Copy the views onto other stored frames. A view that roles share stays shared, so it is still read once."""
    copies = dict(zip(_bottoms(sources), bottoms, strict=True))
    for source in sources.values():
        for layer in source.layers():
            if layer not in copies:
                view = copies[layer] = copy.copy(layer)
                view.inner = copies[layer.inner]
                view.readers = view.inner.readers
    return {role: copies[source] for role, source in sources.items()}


def holding(sources: Mapping[str, Source], runs: np.ndarray) -> dict[str, Source]:
    """Return the sources with some short runs in memory."""
    return _restacked(sources, [stored.on_readers(stored.readers.holding(runs)) for stored in _bottoms(sources)])


def without_files(sources: Mapping[str, Source]) -> dict[str, Source]:
    """Return the sources with no readers but those of arrays in memory."""
    bottoms = []
    for stored in _bottoms(sources):
        # It describes the whole input, so that a part has the same type and blocks, and it cannot be read.
        absent = Reader()
        absent.length = absent.chunk = stored.chunk
        absent.width, absent.dtype, absent.column_names = stored.width, stored.dtype, stored.feature_names
        absent.stored_bytes, absent.resolution = stored.effort, stored.grid
        bare = Stored([absent], stored.branching)
        holders = [absent if holder.path else holder for holder in stored.readers.holders]
        bare.readers, bare.lengths = stored.readers.through(holders), stored.lengths
        bottoms.append(bare)
    return _restacked(sources, bottoms)


def excerpts_for(sources: Mapping[str, Source], spans: Spans, longest_lag: int) -> Excerpts:
    """Return what `without_files` leaves out and the pairs of these spans need."""
    needs: dict[Source, dict[int, tuple[int, int]]] = {stored: {} for stored in _bottoms(sources)}
    for source in sources.values():
        needed = needs[_bottom(source)]
        # A path's log-weight adds up the stored frames since the frame before.
        behind = longest_lag + 1 if isinstance(source, PathLogs) else longest_lag
        starts = source.stored_frame(0) + source.spacing * np.maximum(spans.start - behind, 0)
        if sources["data"].branching:  # a segment's ancestors may lie anywhere before it
            starts = np.zeros_like(starts)
        stops = source.stored_frame(0) + source.spacing * (spans.stop - 1) + source.reach + 1
        for place, start, stop in Spans(source.readers.holder[spans.trajectory], starts, stops):
            known_start, known_stop = needed.get(place, (start, stop))
            needed[place] = min(start, known_start), max(stop, known_stop)
    return [
        {
            place: stored.readers.holders[place].excerpt(*limits)
            for place, limits in needed.items()
            if stored.readers.holders[place].path
        }
        for stored, needed in needs.items()
    ]


def with_excerpts(sources: Mapping[str, Source], excerpts: Excerpts) -> dict[str, Source]:
    """Put readers back into what `without_files` returned."""
    bottoms = []
    for bare, readers in zip(_bottoms(sources), excerpts, strict=True):
        stored = copy.copy(bare)
        stored.readers = bare.readers.through(filled := list(bare.readers.holders))
        for place, reader in readers.items():
            filled[place] = reader
        bottoms.append(stored)
    return _restacked(sources, bottoms)
