"""Reading the frames of one piece in parts, so that several threads inflate and featurise them."""

import numpy as np

from ..base.teams import current_team
from ..data.features.featurizer import Featurizer
from ..data.sources import Source, Stored
from ..data.spans import Spans, offsets
from ..data.views import Mapped, Strided

_LANES = 16  # features are computed for up to so many frames at once


def _under_functions(source: Source) -> list[Source]:
    """Return the views whose frames go into a function that may round a frame differently in another block."""
    mapped = (layer for layer in source.layers() if isinstance(layer, Mapped))
    return [layer.inner for layer in mapped if not isinstance(layer.function, Featurizer)]


def part_frames(source: Source) -> int:
    """Return how many frames one thread reads at a time. A function gets no smaller blocks for it than it must."""
    inputs = _under_functions(source)
    frames = min(view.block for view in (source, *inputs)) if inputs else source.natural_block
    return frames - frames % _LANES if source.chunk == 1 and frames > _LANES else frames


def _is_a_view_of_memory(source: Source, spans: Spans) -> bool:
    while isinstance(source, Strided) and source.stride == 1:
        source = source.inner
    return isinstance(source, Stored) and len(spans) == 1 and source.readers[spans.trajectory[0]].is_in_memory


def read_in_parts(source: Source, spans: Spans, threads: int, in_steps: bool = False) -> np.ndarray:
    """Return `source.read(spans)`, or `read_steps`, on up to so many threads. The bits do not depend on those."""
    read = source.read_steps if in_steps else source.read
    is_cut = (threads > 1 and not _is_a_view_of_memory(source, spans)) or _under_functions(source)
    if not is_cut or spans.n_frames <= (size := part_frames(source)):
        return read(spans)
    parts = list(spans.cut(size, source.boundary))
    firsts = offsets(np.array([part.n_frames for part in parts])).tolist()
    out = np.empty((spans.n_frames, source.width), np.int16 if in_steps else source.dtype)

    def fill(index: int) -> tuple[slice, np.ndarray] | None:
        """Return the frames instead, if they are steps that do not fit 16 bits."""
        frames = read(parts[index])
        rows = slice(firsts[index], firsts[index] + len(frames))
        if in_steps and frames.dtype != out.dtype:
            return rows, frames
        out[rows] = frames
        return None

    if too_wide := list(filter(None, current_team().map(fill, range(len(parts)), threads))):
        out = out.astype(float)
        for rows, frames in too_wide:
            out[rows] = frames
    return out
