"""Sums over the windows of a stopped process.

A *stop* is a row outside the domain. A window starts at each row, with a weight of 0 where there is none. No sum is
a difference of running totals of weights, which would lose the light walkers of an ensemble among the heavy ones.
"""

import numpy as np

from .jit import kernel


@kernel
def find_stops(inside: np.ndarray) -> np.ndarray:
    """Return, for each row, the last stop at or before it, or −1; and the first at or after it, or the length."""
    n = len(inside)
    stops, last, following = np.empty((2, n), np.int32), -1, n
    for row in range(n):
        mirrored = np.uint64(n - 1 - row)
        last, following = last if inside[row] else row, following if inside[mirrored] else np.int64(mirrored)
        stops[0, row], stops[1, mirrored] = last, following
    return stops


@kernel
def stopped_sums(
    weights: np.ndarray,
    lag: int,
    backwards: bool,
    stops: np.ndarray,
    labels: np.ndarray,
    guess: np.ndarray,
    source: np.ndarray,
    columns: np.ndarray,
    staying: np.ndarray,
) -> None:
    """Follow each window from its start to the first of `stops`, or `backwards` from its end.

    Add the fields of `StateColumns` to the row of the label that it is followed from. `source` is a running total, or
    empty. `staying` gets the weight of each window that meets no stop, and else 0.
    """
    for start in range(len(staying)):
        origin = np.uint64(start + lag if backwards else start)
        stop, far = np.int64(stops[origin]), start if backwards else start + lag
        stays = stop < far if backwards else stop > far
        end, weight = np.uint64(far if stays else stop), weights[start] if stop != np.int64(origin) else 0.0
        staying[start], label = weight if stays else 0.0, np.uint32(labels[origin])
        columns[label, 0] += 0.0 if stays else weight
        columns[label, 1] += weight * (guess[end] - guess[origin])
        columns[label, 2] += weight * (source[end] - source[origin]) if len(source) else 0.0
        columns[label, 3] += weight != 0


@kernel
def sum_by_label(weights: np.ndarray, inside: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    """Add the weight of each row in the domain to its label's sum. `bincount` would hold the GIL."""
    for row in range(len(weights)):
        sums[np.uint32(labels[row])] += weights[row] * inside[row]


@kernel
def add_flux(
    weights: np.ndarray,
    lag: int,
    last_stop: np.ndarray,
    next_stop: np.ndarray,
    forward: np.ndarray,
    progress: np.ndarray,
    flux: np.ndarray,
) -> None:
    """Cut each window at its stops. A stretch adds weight · forward(its end) · (its gain in `progress`) to its start.

    A backward committor, which is not yet known, is still to multiply each row.
    """
    one, n_windows = np.uint64(1), max(len(weights) - lag, 0)
    for start in range(np.uint64(n_windows)):
        end = start + np.uint64(lag)
        first, last = min(np.uint64(next_stop[start + one]), end), np.int64(last_stop[end - one])
        flux[start] += weights[start] * forward[first] * (progress[first] - progress[start])
        behind = np.uint64(last) if last > np.int64(start) else end  # without a stop, the last stretch is empty
        flux[behind] += weights[start] * forward[end] * (progress[end] - progress[behind])
    for row in range(np.uint64(max(len(weights) - 1, 0))):
        ahead = np.uint64(min(next_stop[row + one], len(weights) - 1))
        # Between two stops only a transition makes progress, so the windows around it are seldom added up.
        if (next_stop[row] == np.int64(row)) & (progress[ahead] != progress[row]):
            around = 0.0
            for weight in weights[np.maximum(np.int64(ahead) - lag + 1, 0) : np.minimum(np.int64(row), n_windows)]:
                around += weight
            flux[row] += around * forward[ahead] * (progress[ahead] - progress[row])


@kernel
def reactive_steps(
    weights: np.ndarray,
    lag: int,
    last_stop: np.ndarray,
    next_stop: np.ndarray,
    backward: np.ndarray,
    forward: np.ndarray,
) -> np.ndarray:
    """Return, for each step i → i + 1, the sum of weight · backward(last stop) · forward(next stop) over its windows.

    The stops are held inside the window.
    """
    by_step = np.zeros(len(weights))
    for step in range(len(weights) - 1):
        last, following = last_stop[step], next_stop[step + 1]
        earliest, latest = max(step + 1 - lag, 0), min(step, len(weights) - 1 - lag)
        at_last, at_following = backward[max(last, 0)], forward[min(following, len(weights) - 1)]
        if (last >= latest and at_last == 0) or (following <= earliest + lag and at_following == 0):
            continue  # as within A or B
        total = 0.0
        for start in range(earliest, latest + 1):
            row = np.uint64(start)
            at_start, at_end = backward[row], forward[row + np.uint64(lag)]
            total += (
                weights[row]
                * (at_start if start > last else at_last)
                * (at_end if start + lag < following else at_following)
            )
        by_step[step] = total
    return by_step


@kernel
def stretch_squares(committor: np.ndarray, last_stop: np.ndarray, next_stop: np.ndarray, lag: int) -> np.ndarray:
    """Return `head`, `tail` and `by_lag` for `reactive_squares`."""
    n = len(committor)
    squares, transitions, before = np.zeros((3, n + lag)), 0.0, 0.0
    head, tail, by_lag = squares[0], squares[1], squares[2]
    for row in range(np.uint64(n)):
        at_last = committor[np.uint32(max(last_stop[row], 0))]
        transitions, before = transitions + (at_last != before), at_last
        head[row], tail[row] = transitions, transitions + (committor[row] - at_last) ** 2
    for row in range(np.uint64(n)):
        ahead = np.uint32(min(next_stop[row], n - 1))  # which is not yet overwritten
        head[row] = (committor[ahead] - committor[row]) ** 2 - head[ahead]
    for start in range(n - lag - 1, -1, -1):
        row, end = np.uint64(start), np.uint64(start + lag)
        cut, whole = head[row] + tail[end], (committor[end] - committor[row]) ** 2
        by_lag[row] = by_lag[end] + (cut if next_stop[row] < start + lag else whole)
    return squares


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
    n_steps = end - begin
    for run in range(len(firsts)):
        start, final = np.uint64(firsts[run]), np.uint64(firsts[run] + counts[run])
        while start < final:
            group = groups[start + np.uint64(end)]
            squares = at_lag = gain = from_b = weight_sum = barrier = undecided = 0.0
            while start < final and groups[start + np.uint64(end)] == group:
                a, b, stop = start + np.uint64(begin), start + np.uint64(end), np.uint64(next_stop[start])
                weight, at_start, at_a = weights[start], committor[start], committor[min(stop, a)]
                cut_a, cut_b = head[start] + tail[a], head[start] + tail[b]
                whole_a, whole_b = (committor[a] - at_start) ** 2, (committor[b] - at_start) ** 2
                to_a, to_b = cut_a if stop < a else whole_a, cut_b if stop < b else whole_b
                behind_a, behind_b = max(last_stop[a], np.int64(start)), max(last_stop[b], np.int64(start))
                squares += weight * (to_b - to_a)
                at_lag += weight * (by_lag[a] - by_lag[b] if end > lag else to_b * (n_steps / end))
                gain += weight * (committor[b] - committor[a])
                from_b += weight * (committor[np.uint64(behind_a)] + committor[np.uint64(behind_b)])
                weight_sum += weight
                barrier += weight * at_start * (1 - at_start)
                undecided += weight * at_a * (1 - at_a)
                start += np.uint64(1)
            totals = (squares, at_lag, gain, n_steps * from_b / 2, n_steps * weight_sum, barrier, undecided)
            for column in range(len(totals)):
                sums[group, column] += totals[column]
