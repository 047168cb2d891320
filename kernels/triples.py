"""The factors from which three products give the moments of two pairs that share a frame."""

import numpy as np

from .jit import kernel


@kernel
def fill_factors(frames: np.ndarray, middles: np.ndarray, lag: int, shift: np.ndarray, out: np.ndarray) -> None:
    """With x, y and z the frames a lag apart around each middle row, less the shift, write z + y, z − y, y and z − x.

    `out` is (4, at least as many as the middles, features).
    """
    for place, row in enumerate(middles):
        before, middle, after = frames[row - lag], frames[row], frames[row + lag]
        sums, steps, own, spans = out[0, place], out[1, place], out[2, place], out[3, place]
        for column in range(len(middle)):
            y, z = middle[column] - shift[column], after[column] - shift[column]
            sums[column], steps[column] = z + y, z - y
            own[column], spans[column] = y, z - (before[column] - shift[column])
