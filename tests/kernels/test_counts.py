"""Counting pairs of labels, by table and by hash, against a dictionary."""

from collections import Counter

import numpy as np
import pytest

from koopstream_kernels.counts import count_pairs


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("n_states", "length"), [(3, 5), (7, 900), (40, 390), (10**6, 2000), (900, 50_000)])
def test_pairs_are_counted_as_a_dictionary_counts_them(n_states, length, weighted):
    random = np.random.default_rng(length)
    labels, weights = random.integers(n_states, size=length + 9), random.random(length + 9) if weighted else None
    runs, expected = np.array([[0, 3, 1, length // 2], [4, 4, 0, 0], [length // 2, 9, 5, length // 2]]), Counter()
    for x, y, w, count in runs.tolist():
        for t in range(count):
            expected[int(labels[x + t]) << 32 | int(labels[y + t])] += weights[w + t] if weighted else 1
    keys, sums = count_pairs(labels, runs, weights)
    assert list(zip(keys.tolist(), sums.tolist(), strict=True)) == sorted(expected.items())
