"""One answer to whether a run is the same, for sums, feature stores and the count of transitions."""

import numpy as np
import pytest

import koopstream as ks

STATES = {"A": ks.dga.Range(0, high=-1), "B": ks.dga.Range(0, low=1), "quantities": "committor"}
THERE_AND_BACK = np.repeat([-2.0, 0, 2, 0, -2], [50, 20, 50, 20, 50]) + np.random.default_rng(0).normal(0, 0.1, 190)


def test_transitions_are_counted_across_a_move_and_growth(tmp_path):
    for name, length in (("first.npy", 130), ("moved.npy", 190)):
        np.save(tmp_path / name, THERE_AND_BACK[:length])
        sums = ks.dga.accumulate(tmp_path / name, ks.basis.Bins(3, (-1, 1)), 1, **STATES, store=tmp_path / "sums.h5")
    assert sums.n_transitions == (1, 1)


def test_transitions_are_counted_across_shards_that_knew_a_run_by_unlike_names(tmp_path):
    parts = []
    for shard in range(3):
        np.save(path := tmp_path / f"{shard}.npy", THERE_AND_BACK)
        parts.append(ks.dga.accumulate(path, ks.basis.Bins(3, (-1, 1)), 1, **STATES, shard=(shard, 3)))
    assert sum(parts).n_transitions == (1, 1)


def test_a_feature_store_knows_a_function_that_differs_only_on_real_frames(tmp_path):
    data = ks.open(np.linspace(1000, 2000, 500))
    ks.featurize(data.map(np.copy), tmp_path / "features.h5")
    with pytest.raises(ks.InputError, match="already exists"):
        ks.featurize(data.map(lambda frames: np.minimum(frames, 1990)), tmp_path / "features.h5")
