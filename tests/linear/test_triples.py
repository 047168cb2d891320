import numpy as np
import pytest
from twins import quietly

import koopstream as ks
from koopstream.engine.batch import PairRuns
from koopstream.linear.triples import moments_by_triples


@pytest.mark.parametrize("lag", [1, 2, 7, 60])
def test_triples_give_the_sums_of_their_pairs(lag):
    frames = (100 + np.random.default_rng(lag).normal(size=(2600, 131))).astype(np.float32)
    frames[:, 5] = 0.1
    starts = np.array([0, 1900, 2000, 2200, 2500])
    runs = PairRuns(starts, starts + lag, starts, np.array([1801, 1, 2 * lag, 3 * lag, 0]))
    found = moments_by_triples(frames, runs, lag)
    x, y = runs.at_earlier(frames) - found.shift, runs.at_later(frames) - found.shift
    wanted = {"sum_0": x.sum(0), "sum_t": y.sum(0), "sum_00": x.T @ x, "sum_0t": x.T @ y, "sum_tt": y.T @ y}
    for name, sums in wanted.items():
        np.testing.assert_allclose(getattr(found, name), sums, atol=1e-10)
    assert found.n_pairs == len(x) and not found.sum_0t[5].any()


def test_compress_gives_the_same_with_and_without_triples():
    random = np.random.default_rng(0)
    runs = [random.normal(size=(n, 260)) + 0.05 * random.normal(size=(n, 1)).cumsum(axis=0) for n in (3000, 5, 900)]
    runs[0][1000, 3] = np.nan
    options = {"dim": 4, "block": 130, "skip_nonfinite": True, "memory": "8MB"}
    with quietly():
        plain, weighted = (ks.compress(runs, 3, weights=each, **options) for each in (None, [2.0] * 3))
    np.testing.assert_allclose(plain(runs[2]), weighted(runs[2]), atol=1e-7)
