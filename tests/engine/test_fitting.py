"""The check that a job fits the machine."""

import numpy as np
import pytest

import koopstream as ks
from koopstream.engine import runner


def test_buffers_count_with_the_true_budget_and_threads(monkeypatch):
    frames = np.random.default_rng(0).random((200_000, 16))
    monkeypatch.setattr(runner, "memory_limit", lambda: 45_000_000)
    with pytest.raises(ks.InputError, match="lower memory= or threads="):
        ks.accumulate(frames, 1, threads=4)
    assert ks.accumulate(frames, 1, threads=4, memory="20MB")[1].n_pairs == 199_999
    assert ks.accumulate(frames, 1, threads=1)[1].n_pairs == 199_999
    assert ks.accumulate(frames[:1000], 1, threads=4, memory="1TB")[1].n_pairs == 999


def test_folds_that_wait_for_a_checkpoint_count(monkeypatch, tmp_path):
    runs = list(np.random.default_rng(0).random((40, 10, 200)))
    monkeypatch.setattr(runner, "memory_limit", lambda: 20_000_000)
    monkeypatch.setattr(runner.codec, "LOADED_WHOLE", 1000)
    with pytest.raises(ks.InputError, match="pass store="):
        ks.accumulate(runs, 1, folds=40)
    with pytest.raises(ks.InputError, match="lower memory="):
        ks.accumulate(runs, 1, folds=40, store=tmp_path / "run.h5")
