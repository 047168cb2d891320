"""Dask arrays as input."""

from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from twins import assert_moments, pairs, two_pass

import koopstream as ks

X = np.random.default_rng(0).normal(size=(6000, 4))


@pytest.mark.parametrize("threads", [1, 2])
def test_a_pass_computes_each_chunk_once(threads):
    calls = Counter()

    def count(block, block_id):
        calls[block_id] += 1
        return block

    data = ks.open(da.from_array(X, ((1500, 2500, 0, 2000), (1, 3))).map_blocks(count, meta=X[:0]))
    assert_moments(ks.accumulate(data, 5, threads=threads, memory="100kB")[5], two_pass(*pairs([X], 5)))
    assert set(calls.values()) == {1}


def test_a_cluster_reads_what_it_holds_and_the_runs_of_a_parquet_file(tmp_path):
    cluster = LocalCluster(host="127.0.0.1", processes=True, dashboard_address=None, n_workers=1, threads_per_worker=1)
    with cluster, Client(cluster) as client:
        held = (da.from_array(X, (1000, 2)) / 2).persist()
        np.testing.assert_array_equal(ks.open(held).load(), [X / 2])
        assert_moments(ks.accumulate(2 * held, 1, client=client)[1], two_pass(*pairs([X], 1)))
        pd.DataFrame(X).rename(columns=str).assign(run=np.arange(6000) % 2).to_parquet(tmp_path / "x.parquet")
        found = ks.accumulate(tmp_path / "x.parquet", 1, client=client)
        assert_moments(found[1], two_pass(*pairs([X[::2], X[1::2]], 1)))
