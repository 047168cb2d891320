"""What a store must know of its job."""

import numpy as np
import pytest
from twins import slow_process

import koopstream as ks

RUNS = slow_process([600] * 4, 4)


def test_a_store_knows_which_column_and_which_values_weigh_it(tmp_path):
    frames = np.random.default_rng(0).random((20_000, 3))
    data, weights = ks.open(frames), frames[:, 0].copy()
    ks.accumulate(data, 1, weights=ks.open(data, columns=0), store=tmp_path / "a.h5")
    with pytest.raises(ks.InputError, match="weights columns"):
        ks.accumulate(data, 1, weights=ks.open(data, columns=1), store=tmp_path / "a.h5")
    ks.accumulate(data, 1, weights=weights, store=tmp_path / "b.h5")
    weights[3000] = 0
    with pytest.raises(ks.InputError, match="have changed"):
        ks.accumulate(data, 1, weights=weights, store=tmp_path / "b.h5")


def test_a_store_knows_the_order_of_delay_and_stride(tmp_path):
    ks.accumulate(ks.open(RUNS, stride=2).delay(1), 1, store=tmp_path / "a.h5")
    with pytest.raises(ks.InputError, match="delay spacing"):
        ks.accumulate(ks.open(ks.open(RUNS).delay(1), stride=2), 1, store=tmp_path / "a.h5")


def test_an_input_that_failed_at_once_can_be_mended(tmp_path):
    frames = RUNS[0].copy()
    frames[3, 0] = np.nan
    with pytest.raises(ks.InputError, match="frame 3"):
        ks.accumulate(frames, 1, store=tmp_path / "a.h5")
    assert ks.accumulate(RUNS[0], 1, store=tmp_path / "a.h5")[1].n_pairs == 599


def test_one_shard_is_not_taken_for_the_whole():
    part = ks.accumulate(RUNS, 1, shard="0/2")
    with pytest.warns(ks.DataWarning, match="1/2"):
        ks.tica(part)
    with pytest.raises(ks.InputError, match="lack the shards"):
        ks.accumulate(RUNS, 1, reweight=part)
