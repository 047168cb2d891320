"""Sums by pair of labels, in constant time for each pair. A pair's key is earlier << 32 | later.

Few states are counted in a table. Many are hashed as long as their pairs mostly repeat, and else sorted by counting.
"""

from collections.abc import Sequence

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .jit import frozen, inlined, kernel

_FEW_PAIRS, _REPEATS, _MOST_HASHED = 1024, 16, 65_000  # so many keys stay in a cache, and are soon put in order
_ARRAYS = 20  # that a merge takes, since the length of a tuple is compiled in. Any further parts share the last


@kernel
def _by_table(labels: np.ndarray, runs: np.ndarray, weights: np.ndarray, n_states: int) -> np.ndarray:
    table = np.zeros((n_states, n_states))
    for run in range(len(runs)):
        x, y, w, count = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        earlier, later = labels[x : x + count], labels[y : y + count]
        for t in range(np.uint64(count)):
            table[np.uint32(earlier[t]), np.uint32(later[t])] += weights[w + np.int64(t)] if len(weights) else 1.0
    return table


@kernel
def _by_hash(
    labels: np.ndarray, runs: np.ndarray, weights: np.ndarray, keys: np.ndarray, sums: np.ndarray, most: int
) -> bool:
    """Add up the pairs in a power of two of slots, of which a free one holds −1.

    Give up after `most` keys, or sooner if over a quarter of the pairs so far were new.
    """
    last, n_keys, n_before = np.uint64(len(keys) - 1), 0, 0
    for run in range(len(runs)):
        earlier, later, own = labels[runs[run, 0] :], labels[runs[run, 1] :], weights[runs[run, 2] :]
        for t in range(np.uint64(runs[run, 3])):
            key = (np.int64(earlier[t]) << 32) | later[t]
            slot = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33) & last
            while keys[slot] != key:
                if keys[slot] >= 0:
                    slot = (slot + np.uint64(1)) & last
                elif n_keys < most and 4 * (n_keys - _FEW_PAIRS - most // 8) <= n_before + np.int64(t):
                    keys[slot], n_keys = key, n_keys + 1
                else:
                    return False
            sums[slot] += own[t] if len(weights) else 1.0
        n_before += runs[run, 3]
    return True


@inlined
def _claim(places: np.ndarray, label: int) -> np.uint32:
    """Return the next free place of a label."""
    place = places[np.uint32(label)]
    places[np.uint32(label)] = place + np.uint32(1)
    return place


@kernel
def _sort(
    labels: np.ndarray, runs: np.ndarray, weights: np.ndarray, places: np.ndarray, found: np.ndarray, moved: np.ndarray
) -> int:
    """Sort pairs by counting, on the later label and then on the earlier. Return a bound on the keys.

    Each of the last three arrays has a row for each sort. `places` starts at 0, and ends as where each label's pairs
    stop; `found` gets the other label of each pair, and `moved` its weight.
    """
    by_later, by_earlier, earlier_labels, later_labels = places[0], places[1], found[0], found[1]
    for run in range(len(runs)):
        earlier, later = labels[runs[run, 0] :], labels[runs[run, 1] :]
        for t in range(np.uint64(runs[run, 3])):
            _claim(by_later, later[t])
            _claim(by_earlier, earlier[t])
    for side in range(2):
        place = 0
        for label in range(places.shape[1]):
            places[side, label], place = place, place + places[side, label]
    for run in range(len(runs)):
        earlier, later, own = labels[runs[run, 0] :], labels[runs[run, 1] :], weights[runs[run, 2] :]
        for t in range(np.uint64(runs[run, 3])):
            to = _claim(by_later, later[t])
            earlier_labels[to] = earlier[t]
            if len(weights):
                moved[0, to] = own[t]
    start = np.uint64(0)
    for label in range(len(by_later)):
        for at in range(start, np.uint64(by_later[label])):
            to = _claim(by_earlier, earlier_labels[at])
            later_labels[to] = label
            if len(weights):
                moved[1, to] = moved[0, at]
        start = np.uint64(by_later[label])
    n_changes = 0
    for at in range(np.uint64(1), start):
        n_changes += later_labels[at] != later_labels[at - np.uint64(1)]
    return n_changes + min(len(by_earlier), len(later_labels))


@kernel
def _sum_sorted(stops: np.ndarray, later: np.ndarray, weights: np.ndarray, keys: np.ndarray, sums: np.ndarray) -> int:
    """Add up the equal pairs that `_sort` has brought together, with no branch to mispredict. Return how many."""
    n, start = np.uint64(0), np.uint64(0)
    for label in range(len(stops)):
        last, first = -1, start
        for at in range(start, np.uint64(stops[label])):
            is_new, last = later[at] != last, later[at]
            n += np.uint64(is_new)
            keys[n - np.uint64(1)] = (label << 32) | last
            if len(weights):
                sums[n - np.uint64(1)] += weights[at]
            else:
                first = at if is_new else first
                sums[n - np.uint64(1)] = np.int64(at - first) + 1
        start = np.uint64(stops[label])
    return np.int64(n)


def _by_sorting(
    labels: np.ndarray, runs: np.ndarray, weights: np.ndarray, n_states: int, n_pairs: int
) -> tuple[np.ndarray, np.ndarray]:
    places, found = np.zeros((2, n_states), np.uint32), np.empty((2, n_pairs), np.int32)
    moved = np.empty((2, n_pairs if len(weights) else 0))
    most = _sort(labels, runs, weights, places, found, moved)
    keys, sums = np.empty(most, np.int64), (np.zeros if len(weights) else np.empty)(most)
    keys, sums = _first(_sum_sorted(places[1], found[1], moved[1], keys, sums), keys, sums)
    return (keys, sums) if not len(weights) or sums.all() else (keys[sums != 0], sums[sums != 0])


def _first(n: int, keys: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give back the room that was not needed, without a copy."""
    keys.resize(n, refcheck=False)
    sums.resize(n, refcheck=False)
    return keys, sums


def count_pairs(labels: np.ndarray, runs: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted keys of the pairs in `runs`, and the sum of the weights of each. No sum is 0."""
    labels, runs = frozen(labels, np.int32), frozen(runs, np.int64)
    weights, n_pairs = frozen(np.zeros(0) if weights is None else weights, float), int(runs[:, 3].sum())
    # A few pairs are hashed without a look at all the labels.
    n_states = int(labels.max()) + 1 if n_pairs > _FEW_PAIRS else 0
    if 0 < n_states**2 <= 2 * n_pairs:
        table = _by_table(labels, runs, weights, n_states).ravel()
        used = (table != 0).nonzero()[0]
        return used + used // n_states * (2**32 - n_states), table[used]
    most = min(n_pairs, max(_FEW_PAIRS, n_pairs // _REPEATS), _MOST_HASHED)
    keys = np.full(2 << most.bit_length(), -1)
    if _by_hash(labels, runs, weights, keys, sums := np.zeros(len(keys)), most):
        used = (sums != 0).nonzero()[0]
        used = used[keys[used].argsort()]
        return keys[used], sums[used]
    if n_states <= 8 * n_pairs:
        return _by_sorting(labels, runs, weights, n_states, n_pairs)
    in_use = np.unique(labels).astype(np.int64)  # so that labels which no frame has cost nothing
    keys, sums = _by_sorting(frozen(in_use.searchsorted(labels), np.int32), runs, weights, len(in_use), n_pairs)
    return in_use[keys >> 32] << 32 | in_use[keys & 0xFFFFFFFF], sums


@kernel
def _merge(
    keys: tuple[np.ndarray, ...],
    values: tuple[np.ndarray, ...],
    done: np.ndarray,
    stops: np.ndarray,
    width: int,
    merged_keys: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Add each row of the parts into a dense one, whose filled columns are marked in bits. Return the entries made.

    Each part lies from `done` to `stops` in its array.
    """
    dense, marks = np.zeros(width), np.zeros(width // 64 + 1, np.uint64)
    n, one, row, end = np.uint64(0), np.uint64(1), 0, 1 << 31
    while row < end:
        next_row, low, high = end, len(marks), -1
        for part in range(len(done)):
            array, at, stop = min(part, _ARRAYS - 1), done[part], stops[part]
            own_keys, own_values = keys[array], values[array]
            while at < stop and own_keys[at] >> 32 == row:
                column = np.uint64(np.uint32(own_keys[at]))
                dense[column] += own_values[at]
                marks[column >> np.uint64(6)] |= one << (column & np.uint64(63))
                at += one
            if at > done[part]:
                low = min(low, (own_keys[done[part]] & 0xFFFFFFFF) >> 6)
                high = max(high, (own_keys[at - one] & 0xFFFFFFFF) >> 6)
            if at < stop:
                next_row = min(next_row, own_keys[at] >> 32)
            done[part] = at
        for place in range(low, high + 1):
            word, marks[place] = marks[place], 0
            while word:
                column = np.uint64(64 * place) + trailing_zeros(word)
                total, dense[column] = dense[column], 0
                merged_keys[n], sums[n] = (row << 32) | np.int64(column), total
                n, word = n + np.uint64(total != 0), word & (word - one)
        row = next_row
    return np.int64(n)


def _as_tuple(parts: Sequence[np.ndarray], dtype: type) -> tuple[np.ndarray, ...]:
    if len(parts) > _ARRAYS:
        parts = [*parts[: _ARRAYS - 1], np.concatenate(parts[_ARRAYS - 1 :])]
    return (*(frozen(part, dtype) for part in parts), *[frozen(parts[0][:0], dtype)] * (_ARRAYS - len(parts)))


def merge(
    keys: Sequence[np.ndarray], values: Sequence[np.ndarray], height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum, in their order, of sorted parts that lie within so many rows and columns. No sum is 0."""
    sizes = np.array([len(part) for part in keys], np.uint64)
    stops, most = np.append(sizes[: _ARRAYS - 1], sizes[_ARRAYS - 1 :].cumsum()), min(int(sizes.sum()), height * width)
    merged = np.empty(most, np.int64), np.empty(most)
    n = _merge(_as_tuple(keys, np.int64), _as_tuple(values, float), stops - sizes, stops, width, *merged)
    return _first(n, *merged)
