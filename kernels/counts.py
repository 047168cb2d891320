"""Counting pairs of labels, in constant time for each pair. A pair's key is earlier << 32 | later."""

import numpy as np

from .jit import frozen, inlined, kernel

_FIRST_SLOTS = 1 << 10


@kernel
def _by_table(labels: np.ndarray, runs: np.ndarray, weights: np.ndarray, n_states: int) -> np.ndarray:
    table = np.zeros((n_states, n_states))
    for run in range(len(runs)):
        x, y, w, count = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        earlier, later = labels[x : x + count], labels[y : y + count]
        for t in range(np.uint64(count)):
            table[np.uint32(earlier[t]), np.uint32(later[t])] += weights[w + np.int64(t)] if len(weights) else 1.0
    return table


@inlined
def _slot(keys: np.ndarray, key: int) -> np.uint64:
    """Return where a key is, or belongs, among a power of two of slots. A free one holds −1."""
    last = np.uint64(len(keys) - 1)
    slot = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33) & last
    while keys[slot] != key and keys[slot] >= 0:
        slot = (slot + np.uint64(1)) & last
    return slot


@inlined
def _hash_until_full(
    earlier: np.ndarray, later: np.ndarray, weights: np.ndarray, keys: np.ndarray, sums: np.ndarray, free: int
) -> tuple[int, int]:
    """Add pairs until `free` new keys have come. Return how many pairs were added, and what is left of `free`."""
    for t in range(np.uint64(len(earlier))):
        key = (np.int64(earlier[t]) << 32) | later[t]
        slot = _slot(keys, key)
        if keys[slot] < 0:
            if not free:
                return np.int64(t), free
            keys[slot], free = key, free - 1
        sums[slot] += weights[t] if len(weights) else 1.0
    return len(earlier), free


@kernel
def _by_hash(labels: np.ndarray, runs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slots grow with the keys, so that they stay in the cache where few pairs of states occur."""
    keys, sums, free = np.full(_FIRST_SLOTS, -1), np.zeros(_FIRST_SLOTS), _FIRST_SLOTS // 4
    for run in range(len(runs)):
        x, y, w, count = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        while count:
            done, free = _hash_until_full(labels[x : x + count], labels[y : y + count], weights[w:], keys, sums, free)
            x, y, w, count = x + done, y + done, w + done, count - done
            if count:
                old_keys, old_sums, size = keys, sums, len(keys) * (4 if len(keys) < 1 << 16 else 2)
                keys, sums = np.full(size, -1), np.zeros(size)
                free = size // (4 if size <= 1 << 16 else 2)  # a sparse table has fewer collisions, while it is small
                for old in range(len(old_keys)):
                    if old_keys[old] >= 0:
                        slot = _slot(keys, old_keys[old])
                        keys[slot], sums[slot], free = old_keys[old], old_sums[old], free - 1
    return keys, sums


def count_pairs(labels: np.ndarray, runs: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted keys of the pairs in `runs`, and the sum of the weights of each."""
    labels, runs = frozen(labels, np.int32), frozen(runs, np.int64)
    weights, n_pairs = frozen(np.zeros(0) if weights is None else weights, float), int(runs[:, 3].sum())
    # A few pairs are hashed without a look at all the labels.
    if 16 * n_pairs >= len(labels) and (n_states := int(labels.max(initial=0)) + 1) ** 2 <= 4 * n_pairs:
        table = _by_table(labels, runs, weights, n_states).ravel()
        used = (table != 0).nonzero()[0]
        return used + used // n_states * (2**32 - n_states), table[used]
    keys, sums = _by_hash(labels, runs, weights)
    used = (sums != 0).nonzero()[0]
    used = used[keys[used].argsort()]
    return keys[used], sums[used]
