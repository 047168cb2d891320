"""Checkpoints that keep their folds in parts."""

import os
import shutil
from unittest import mock

import numpy as np
import pytest
from twins import assert_same, quietly, slow_process

import koopstream as ks
from koopstream.base import files
from koopstream.engine import runner
from koopstream.engine.store import checkpoints, codec, joining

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


@pytest.fixture
def large(tmp_path, monkeypatch):
    """Let any store count as large, and return a call that fills one."""
    monkeypatch.setattr(codec, "LOADED_WHOLE", 0)
    (tmp_path / "job").mkdir()
    runs = list(np.random.default_rng(0).normal(size=(12, 300, 100)))
    return lambda folder: ks.accumulate(
        runs, [1, 2], folds=12, store=folder and folder / "run.h5", threads=1, memory="100kB"
    )


def test_parts_are_joined_in_little_room_and_a_kill_meanwhile_loses_nothing(large, tmp_path, monkeypatch):
    job, copies, held, move = tmp_path / "job", [], [], joining._move

    def watching(*arguments):
        move(*arguments)
        held.append(sum(512 * path.stat().st_blocks for path in job.rglob("*")))
        if len(held) in (1, 6):
            copies.append(shutil.copytree(job, tmp_path / f"copy{len(held)}"))

    with monkeypatch.context() as patch:
        patch.setattr(joining, "_move", watching)
        expected = large(job)
    assert len(held) > 6 and max(held) < 1.2 * (job / "run.h5").stat().st_size
    for ours, in_memory in zip(expected.folds, large(None).folds, strict=True):
        assert_same(ours, in_memory, 0)
    monkeypatch.setattr(runner._Runner, "run_pass", None)  # no frame is summed again
    for folder in copies:
        with pytest.raises(ks.InputError, match="unfinished"):
            ks.load(folder / "run.h5")
        found = large(folder)
        assert os.listdir(folder) == ["run.h5"]
        for ours, theirs in zip([found, *found.folds], [expected, *expected.folds], strict=True):
            assert_same(ours, theirs, 0)


def test_a_part_that_is_lost_while_they_are_joined_is_refused(large, tmp_path, monkeypatch):
    move = joining._move
    monkeypatch.setattr(joining, "_move", lambda part, *rest: (part.unlink(missing_ok=True), move(part, *rest)))
    with pytest.raises(ks.InputError, match="missing or damaged"):
        large(tmp_path / "job")


def test_counts_that_will_not_fit_the_disk_are_refused_at_a_checkpoint_and_resume_with_room(tmp_path, monkeypatch):
    runs, store = list(np.random.default_rng(0).integers(0, 50, (8, 5000))), tmp_path / "run.h5"
    with monkeypatch.context() as patch, pytest.raises(ks.InputError, match="its disk has 100 kB free"):
        patch.setattr("shutil.disk_usage", lambda _: mock.Mock(total=10**9, free=100_000))
        ks.count(runs, None, 1, folds=8, store=store, checkpoint_every=0)
    assert 0 < codec.read(store).fraction_done() < 0.2
    assert (ks.count(runs, None, 1, folds=8, store=store)[1] != ks.count(runs, None, 1)[1]).nnz == 0


def test_large_folds_of_counts_go_to_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(codec, "LOADED_WHOLE", 20_000)
    runs, written, write = list(np.random.default_rng(0).integers(0, 50, (4, 5000))), [], codec.write_part
    monkeypatch.setattr(codec, "write_part", lambda *arguments: written.append(1) or write(*arguments))
    found = ks.count(runs, None, 1, folds=4, store=tmp_path / "run.h5", memory="20kB")
    assert len(written) >= 3
    for fold, run in zip(found.folds, runs, strict=True):
        assert (fold[1] != ks.count(run, None, 1)[1]).nnz == 0
