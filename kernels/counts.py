"""Counting pairs of labels, in constant time for each pair. A pair's key is earlier << 32 | later."""

import numpy as np

from .jit import frozen, kernel


@kernel
def _into_table(labels: np.ndarray, runs: np.ndarray, weights: np.ndarray, table: np.ndarray) -> None:
    for run in range(len(runs)):
        x, y, w, count = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        earlier, later = labels[x : x + count], labels[y : y + count]
        for t in range(np.uint64(count)):
            table[np.uint32(earlier[t]), np.uint32(later[t])] += weights[w + np.int64(t)] if len(weights) else 1.0


@kernel
def _into_hash(labels: np.ndarray, runs: np.ndarray, weights: np.ndarray, keys: np.ndarray, sums: np.ndarray) -> None:
    """`keys` has a power of two of slots, more than there are pairs, all −1."""
    last = len(keys) - 1
    for run in range(len(runs)):
        for t in range(runs[run, 3]):
            key = (np.int64(labels[runs[run, 0] + t]) << 32) | labels[runs[run, 1] + t]
            slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33)) & last
            while keys[slot] != key and keys[slot] >= 0:
                slot = (slot + 1) & last
            keys[slot] = key
            sums[slot] += weights[runs[run, 2] + t] if len(weights) else 1.0


def count_pairs(labels: np.ndarray, runs: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted keys of the pairs in `runs`, and the sum of the weights of each."""
    labels, runs = frozen(labels, np.int32), frozen(runs, np.int64)
    weights, n_pairs = frozen(np.zeros(0) if weights is None else weights, float), int(runs[:, 3].sum())
    n_states = int(labels.max(initial=0)) + 1
    if n_states**2 <= 4 * n_pairs:
        table = np.zeros((n_states, n_states))
        _into_table(labels, runs, weights, table)
        earlier, later = np.nonzero(table)
        return (earlier << 32) | later, table[earlier, later]
    keys = np.full(1 << (3 * n_pairs // 2).bit_length(), -1)
    sums = np.zeros(len(keys))
    _into_hash(labels, runs, weights, keys, sums)
    used = np.flatnonzero(sums)
    used = used[np.argsort(keys[used])]
    return keys[used], sums[used]
