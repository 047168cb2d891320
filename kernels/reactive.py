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


@kernel
def reactive_squares(
    firsts: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    begin: int,
    end: int,
    lag: int,
    committor: np.ndarray,
    last_stop: np.ndarray,
    next_stop: np.ndarray,
    head: np.ndarray,
    tail: np.ndarray,
    by_lag: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the steps from `begin` to `end` of each window to the row of `sums` of the group that its last row is in.

    Run i has `counts[i]` windows, from row `firsts[i]` on. A stretch that holds a stop has the squares `head` of its
    first row plus `tail` of its last. `by_lag` adds up those of one lag, over every `lag`-th row from each on.
    The columns of `sums` are the fields of `WindowSums`.
    """
    for run in range(len(firsts)):
        for start in range(firsts[run], firsts[run] + counts[run]):
            a, b, stop, weight = start + begin, start + end, next_stop[start], weights[start]
            to_a = head[start] + tail[a] if stop < a else (committor[a] - committor[start]) ** 2
            to_b = head[start] + tail[b] if stop < b else (committor[b] - committor[start]) ** 2
            at_lag = by_lag[a] - by_lag[b] if end > lag else to_b * (end - begin) / end
            from_b = (committor[max(last_stop[a], start)] + committor[max(last_stop[b], start)]) / 2
            group = groups[b]
            sums[group, 0] += weight * (to_b - to_a)
            sums[group, 1] += weight * at_lag
            sums[group, 2] += weight * (committor[b] - committor[a])
            sums[group, 3] += weight * (end - begin) * from_b
            sums[group, 4] += weight * (end - begin)
            at_start, at_a = committor[start], committor[min(stop, a)]
            sums[group, 5] += weight * at_start * (1 - at_start)
            sums[group, 6] += weight * at_a * (1 - at_a)
