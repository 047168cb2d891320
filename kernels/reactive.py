"""The reactive steps within windows of a stopped process."""

import numpy as np

from .jit import kernel


@kernel
def reactive_steps(
    starts: np.ndarray,
    weights: np.ndarray,
    lag: int,
    last_stop: np.ndarray,
    next_stop: np.ndarray,
    backward: np.ndarray,
    forward: np.ndarray,
    progress: np.ndarray,
    by_stop: np.ndarray,
    by_step: np.ndarray,
) -> None:
    """Sum over each window and each step i → i + 1 in it, with the stops held inside the window.

    `by_step[i]` gains weight · backward(last stop) · forward(next stop). `by_stop[last stop]` gains
    weight · forward(next stop) · (the step's gain in `progress`), for a backward committor not yet known.
    """
    for window in range(len(starts)):
        start = starts[window]
        for i in range(start, start + lag):
            behind, share = max(last_stop[i], start), weights[window] * forward[min(next_stop[i + 1], start + lag)]
            by_step[i] += share * backward[behind]
            by_stop[behind] += share * (progress[i + 1] - progress[i])
