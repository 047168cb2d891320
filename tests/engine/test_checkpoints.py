"""Checkpoints that keep their folds in parts."""

import os
import shutil

import numpy as np
import pytest
from twins import assert_same, quietly, slow_process

import koopstream as ks
from koopstream.base import files
from koopstream.engine.store import checkpoints, codec

OPTIONS = {"lags": 1, "folds": 3, "reweight": True, "checkpoint_every": 0, "threads": 1}
RUNS = slow_process([200] * 5, 3)


@pytest.fixture
def moments_of_death(tmp_path, monkeypatch):
    """Copy the folder `job` just before and after each rename, which gives what a kill there would leave."""
    monkeypatch.setattr(checkpoints, "_WORTH_PARTS", 0)
    (tmp_path / "job").mkdir()
    publish, copies = files.publish, []

    def copying(draft, target):
        is_watched = tmp_path / "job" in target.parents
        for action in (lambda: None, lambda: publish(draft, target)):
            action()
            if is_watched:
                copies.append(shutil.copytree(tmp_path / "job", tmp_path / f"copy{len(copies)}"))

    monkeypatch.setattr(files, "publish", copying)
    return copies


@pytest.mark.parametrize("grows", [False, True])
def test_a_kill_at_any_step_resumes_to_equal_bits(grows, moments_of_death, tmp_path):
    with quietly():
        if grows:
            ks.accumulate(RUNS[:3], store=tmp_path / "job/run.h5", **OPTIONS)
            moments_of_death[:] = [None] * len(moments_of_death)
        expected = ks.accumulate(RUNS, store=tmp_path / "job/run.h5", **OPTIONS)
        assert os.listdir(tmp_path / "job") == ["run.h5"]
        copies = list(filter(None, moments_of_death))
        assert any((folder / ".run.h5.folds").exists() for folder in copies)
        for folder in copies:
            found = ks.accumulate(RUNS, store=folder / "run.h5", **OPTIONS)
            assert os.listdir(folder) == ["run.h5"]
            for ours, theirs in zip([found, *found.folds], [expected, *expected.folds], strict=True):
                assert_same(ours, theirs, 0)


def test_withdrawn_runs_give_the_earlier_result_as_one_file(moments_of_death, tmp_path):
    with quietly():
        expected = ks.accumulate(RUNS[:3], store=tmp_path / "job/run.h5", **OPTIONS)
        ks.accumulate(RUNS, store=tmp_path / "job/run.h5", **OPTIONS)
        folder = moments_of_death[-5]
        found = ks.accumulate(RUNS[:3], store=folder / "run.h5", **OPTIONS)
    assert os.listdir(folder) == ["run.h5"]
    assert_same(found, expected, 0)
    assert_same(found.folds[1], expected.folds[1], 0)


@pytest.mark.parametrize("harm", [os.remove, lambda path: os.truncate(path, 600)])
def test_a_lost_part_is_refused(harm, moments_of_death, tmp_path):
    with quietly():
        ks.accumulate(RUNS, store=tmp_path / "job/run.h5", **OPTIONS)
        folder = moments_of_death[-2]
        harm(folder / ".run.h5.folds" / codec.read(folder / "run.h5").folds[1].name)
        with pytest.raises(ks.InputError, match="missing or damaged"):
            ks.accumulate(RUNS, store=folder / "run.h5", **OPTIONS)
        ks.accumulate(RUNS, store=folder / "run.h5", overwrite=True, **OPTIONS)
    assert os.listdir(folder) == ["run.h5"]


def test_bytes_written_are_linear_in_the_folds(tmp_path, monkeypatch):
    sizes, publish = [], files.publish
    monkeypatch.setattr(files, "publish", lambda draft, to: sizes.append(draft.stat().st_size) or publish(draft, to))

    def bytes_written(folds):
        sizes.clear()
        runs = list(np.random.default_rng(0).normal(size=(folds, 300, 120)))
        ks.accumulate(runs, 1, folds=folds, store=tmp_path / f"{folds}.h5", checkpoint_every=0, threads=1)
        return sum(sizes)

    assert bytes_written(30) < 12 * bytes_written(3)
