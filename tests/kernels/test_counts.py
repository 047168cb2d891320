"""Counting pairs of labels, and adding such counts, against a dictionary."""

from collections import Counter

import numpy as np
import pytest

from koopstream.engine.sparse_sums import SparseSums
from koopstream_kernels.counts import count_pairs


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("n_states", "length"), [(3, 0), (3, 5), (7, 2000), (40, 390), (10**6, 2000), (900, 50_000), (3000, 1024)]
)
def test_pairs_are_counted_as_a_dictionary_counts_them(n_states, length, weighted):
    random = np.random.default_rng(length)
    labels, weights = random.integers(n_states, size=length + 9), random.random(length + 9) if weighted else None
    runs, expected = np.array([[0, 3, 1, length // 2], [4, 4, 0, 0], [length // 2, 9, 5, length // 2]]), Counter()
    for x, y, w, count in runs.tolist():
        for t in range(count):
            expected[int(labels[x + t]) << 32 | int(labels[y + t])] += weights[w + t] if weighted else 1
    keys, sums = count_pairs(labels, runs, weights)
    assert list(zip(keys.tolist(), sums.tolist(), strict=True)) == sorted(expected.items())


def _parts(height, width, sizes):
    random = np.random.default_rng(height)
    for size in sizes:
        keys = np.unique(random.integers(height, size=size) << 32 | random.integers(width, size=size))
        yield SparseSums(keys, random.choice([-0.3, 0.3, 0.1, 0.7], len(keys)))


@pytest.mark.parametrize(("height", "width"), [(2, 2), (70, 64), (3, 900), (500, 500), (10**6, 10**6)])
@pytest.mark.parametrize("sizes", [[0, 0], [5, 0, 9], [3000] * 3, [9000, *[100, 0] * 40]])
def test_sums_have_the_bits_of_a_dictionary_whenever_they_are_merged(height, width, sizes):
    parts, expected = list(_parts(height, width, sizes)), Counter()
    for part in parts:
        for key, value in zip(part.keys.tolist(), part.values.tolist(), strict=True):
            expected[key] += value
    for total in (parts[0].plus(parts[1:]), sum(parts[1:], parts[0])):
        found = list(zip(total.keys.tolist(), total.values.tolist(), strict=True))
        assert found == sorted(item for item in expected.items() if item[1])


@pytest.mark.parametrize("size", [30, 3000])
def test_the_matrix_among_some_states_is_that_part_of_the_whole(size):
    (sums,) = _parts(size, size, [150])
    rows, columns = np.unique(sums.keys[::3] >> 32), np.arange(1, size + 5, 2)
    assert np.array_equal(sums.among(rows, columns).toarray(), sums.matrix(size + 5)[rows][:, columns].toarray())
