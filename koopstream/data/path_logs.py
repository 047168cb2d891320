"""The log-weights of paths, which add up over the frames that a stride leaves out."""

import copy
from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError
from .sources import Source
from .spans import Spans, offsets
from .view_reader import ViewReader
from .views import Strided


class PathLogs(Strided):
    """For each frame of `[skip::stride]`, the sum of the inner values since the frame before; 0 for the first."""

    def __init__(self, inner: Source, skip: int, stride: int) -> None:
        super().__init__(inner, skip, stride)
        self.offsets: Mapping[int, float] = {}  # by lag, what is taken off each pair's sum so that its exp is finite

    def read(self, spans: Spans) -> np.ndarray:
        out, row = np.zeros((spans.n_frames, 1)), 0
        for block in spans.cut(max(1, self.inner.block // self.stride)):
            is_first = block.start == 0
            after_first = Spans(block.trajectory, block.start + is_first, block.stop)
            before, last = self.skip + (after_first.start - 1) * self.stride, self.skip + (block.stop - 1) * self.stride
            steps = self.inner.read(Spans(block.trajectory, before + 1, last + 1)).reshape(-1, self.stride)
            sums = steps.sum(axis=1, dtype=float)
            out[row : row + block.n_frames, 0] = np.insert(sums, offsets(after_first.sizes)[is_first], 0.0)
            row += block.n_frames
        return out

    def read_columns(self, spans: Spans, columns: np.ndarray) -> np.ndarray:
        return self.read(spans)[:, columns]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float)


def following_sums(steps: np.ndarray, lag: int) -> np.ndarray:
    """Return, in each row, the sum of the `lag` values after it, or of those that are left.

    Differences of one running sum would lose every digit after a huge value, such as one that stands for log 0.
    """
    if not lag:
        return np.zeros(len(steps))
    blocks = np.zeros((len(steps) // lag + 2, lag))
    blocks.flat[: len(steps)] = steps
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.cumsum(blocks[1:], axis=1)  # a window takes the start of the next block and the rest of its own
        sums[:, :-1] += np.cumsum(blocks[:-1, :0:-1], axis=1)[:, ::-1]
    return sums.ravel()[: len(steps)]


def summed_over_stride(source: Source) -> PathLogs:
    """Return the same frames as `source`, where each also has the values of those that its stride passed over."""
    layers = list(source.layers())
    has_inner_stride = any(isinstance(each, ViewReader) and each.source.spacing > 1 for each in source.readers.holders)
    if has_inner_stride or source.reach:
        raise InputError("path_weights= cannot be a delayed view or a list of strided ones. Open them in one call.")
    if source.spacing == 1:
        return PathLogs(source, 0, 1)
    view = layers[0]
    for layer in layers[1:]:
        if not isinstance(layer, Strided):
            layer = copy.copy(layer)
            layer.inner, layer.lengths = view, view.lengths
            view = layer
    return PathLogs(view, source.stored_frame(0), source.spacing)
