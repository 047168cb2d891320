"""Resume, growth, identity, shards and merging."""

import json
import os
import shutil
import signal
import time

import h5py
import killing
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twins import assert_moments, assert_same, pairs, quietly, slow_process, two_pass

import koopstream as ks
from koopstream.engine.store import codec as store_format


class Watcher:
    """A map that counts the frames it is given, and can stop the job."""

    def __init__(self, stop_after=None):
        self.frames, self.stop_after = 0, stop_after

    def __call__(self, frames):
        self.frames += len(frames)
        if self.stop_after is not None and self.frames > self.stop_after:
            raise KeyboardInterrupt
        return frames


def save_runs(folder, runs):
    folder.mkdir(exist_ok=True)
    for index, run in enumerate(runs):
        np.save(folder / f"run{index}.npy", run)
    return folder


@pytest.mark.parametrize("stop_after", [3000, 19_000, 33_000])
def test_an_interrupted_job_resumes_to_equal_bits(tmp_path, stop_after):
    runs, store = slow_process([20_000, 500]), tmp_path / "run.h5"
    options = {"lags": [1, 9], "reweight": True, "folds": 3, "memory": "300kB", "threads": 1}
    with pytest.raises(KeyboardInterrupt):
        ks.accumulate(ks.open(runs).map(Watcher(stop_after)), store=store, **options)
    with pytest.raises(ks.InputError, match="unfinished"):
        ks.load(store)
    resumed, finished = Watcher(), Watcher()
    assert_same(
        ks.accumulate(ks.open(runs).map(resumed), store=store, **options),
        ks.accumulate(ks.open(runs).map(Watcher()), **options),
        0,
    )
    assert resumed.frames < 41_000 - stop_after + 3000
    written = store.stat().st_mtime_ns
    assert_same(ks.accumulate(ks.open(runs).map(finished), store=store, **options), ks.load(store), 0)
    assert finished.frames < 300 and store.stat().st_mtime_ns == written and os.listdir(tmp_path) == ["run.h5"]


def test_a_requeued_job_may_change_threads_and_memory(tmp_path):
    runs = slow_process([20_000, 900, 5000])
    with pytest.raises(KeyboardInterrupt):
        ks.accumulate(ks.open(runs).map(Watcher(9000)), 4, store=tmp_path / "run.h5", memory="200kB", threads=1)
    assert_same(
        ks.accumulate(ks.open(runs).map(Watcher()), 4, store=tmp_path / "run.h5", threads=3), ks.accumulate(runs, 4)
    )


def test_sigkill_at_random_moments_costs_no_bit(tmp_path):
    expected, random = killing.make_data(tmp_path), np.random.default_rng(0)
    assert sum(killing.kill_at_random(tmp_path, random)[0] for _ in range(4)) >= 1
    assert_same(ks.accumulate(killing.data(tmp_path), store=tmp_path / "store.h5", **killing.OPTIONS), expected, 0)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_checkpoints_and_a_second_job_is_refused(tmp_path, monkeypatch, cli, number):
    expected, store = killing.make_data(tmp_path, 200_000), tmp_path / "store.h5"
    monkeypatch.setenv("CHECKPOINT_EVERY", "1000")
    process = killing.start(tmp_path)
    with pytest.raises(ks.InputError, match="another job is writing it"):
        ks.accumulate(killing.data(tmp_path), store=store, overwrite=True, **killing.OPTIONS)
    time.sleep(0.4)
    process.send_signal(number)
    assert process.wait() in (128 + number, -number)
    assert (
        0 < json.loads(cli("info", store, "--json").stdout)["fraction_done"] < 1
        and "% done" in cli("info", store).stdout
    )
    assert_same(ks.accumulate(killing.data(tmp_path), store=store, **killing.OPTIONS), expected, 0)


def test_the_default_interval_stretches_for_a_slow_store(tmp_path, monkeypatch):
    now, costs, write = [0.0], [], store_format.write

    def slow_write(*arguments):
        write(*arguments)
        costs.append(30)
        now[0] += 30

    def slow_read(frames):
        now[0] += len(frames) / 4
        return frames

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(store_format, "write", slow_write)
    ks.accumulate(
        ks.open(slow_process([40_000])).map(slow_read), 1, store=tmp_path / "run.h5", memory="50kB", threads=1
    )
    assert len(costs) > 5 and sum(costs) < 0.05 * now[0]


@given(
    st.lists(st.lists(st.integers(0, 90), min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from([1, 3]),
    st.booleans(),
)
def test_growing_equals_starting_afresh(tmp_path_factory, steps, folds, weighted):
    lengths = np.cumsum([[30, 0, 0], *steps], axis=1)
    runs, store = slow_process(lengths[:, -1] + 1), tmp_path_factory.mktemp("grow") / "run.h5"
    for step in range(3):
        now = [run[:length] for run, length in zip(runs, lengths[: 2 + 2 * step, step], strict=False)]
        weights = [1 + run[:, 0] ** 2 for run in now] if weighted else None
        with quietly():
            grown = ks.accumulate(now, [2, 20], folds=folds, weights=weights, store=store, memory="20kB")
        for lag in (2, 20):
            assert_moments(grown[lag], two_pass(*pairs(now, lag, weights)))


def test_growth_reads_only_the_new_frames_and_keeps_the_folds(tmp_path):
    runs, store = slow_process([9000, 9000, 9000, 2000]), tmp_path / "run.h5"
    folder = save_runs(tmp_path / "data", [runs[0], runs[1][:8000], runs[2]])
    ks.accumulate(ks.open(folder).map(Watcher()), 50, folds=2, store=store)
    np.save(folder / "run1.npy", runs[1]), np.save(folder / "run3.npy", runs[3])
    grown = ks.accumulate(ks.open(folder).map(watcher := Watcher()), 50, folds=2, store=store)
    assert 3050 <= watcher.frames < 3350
    assert_same(grown, ks.accumulate(runs, 50, folds=2))
    np.save(folder / "a first.npy", runs[3] + 1)
    assert_moments(
        ks.accumulate(ks.open(folder).map(Watcher()), 50, folds=2, store=store).folds[1][50], grown.folds[1][50]
    )


def test_growth_redoes_the_reweighted_pass(tmp_path):
    runs = slow_process([3000] * 3)
    ks.accumulate(runs[:2], 3, reweight=True, store=tmp_path / "run.h5")
    assert_same(
        ks.accumulate(runs, 3, reweight=True, store=tmp_path / "run.h5"), ks.accumulate(runs, 3, reweight=True), 1e-11
    )


def test_a_failed_growth_does_not_lose_the_earlier_result(tmp_path):
    (good, bad), options = (
        slow_process([3000, 9000]),
        {"store": tmp_path / "run.h5", "memory": "100kB", "checkpoint_every": 0},
    )
    before, bad[8000] = ks.accumulate(good, 1, **options), np.nan
    with pytest.raises(ks.InputError, match="frame 8000"):
        ks.accumulate([good, bad], 1, **options)
    assert_same(ks.accumulate(good, 1, **options), before, 0)
    assert_same(ks.load(tmp_path / "run.h5"), before, 0)


def test_a_file_that_grows_during_the_job_does_no_harm(tmp_path):
    (run,), path = slow_process([9000]), tmp_path / "x.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=run, maxshape=(None, 3), chunks=(700, 3), compression="gzip")

    def append(frames):
        with h5py.File(path, "a") as file:
            file["x"].resize(len(file["x"]) + 5, axis=0)
            file["x"][-5:] = 1e6
        return frames

    assert_same(ks.accumulate(ks.open(path).map(append), 1, memory="200kB", threads=1), ks.accumulate(run, 1))


def test_a_moved_or_reordered_folder_is_the_same_data(tmp_path):
    first = ks.accumulate(save_runs(tmp_path / "here", slow_process([5000, 9, 700])), 1, store=tmp_path / "run.h5")
    shutil.copytree(tmp_path / "here", tmp_path / "there")
    shutil.rmtree(tmp_path / "here")
    (tmp_path / "there" / "run0.npy").rename(tmp_path / "there" / "z.npy")
    assert_same(ks.accumulate(tmp_path / "there", 1, store=tmp_path / "run.h5"), first, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lags": [1, 2]}, r"lags \(\[1\] against \[1, 2\]\)"),
        ({"symmetric": True}, "symmetric"),
        ({"folds": 2}, "folds"),
        ({"reweight": True}, "reweight"),
        ({"weights": None}, "weights"),
        ({"shard": "0/2"}, "shard"),
        ({"weights": [np.full(5000, 2.0), np.ones(800)]}, r"weights of .*run0\.npy have changed"),
        ({"skip": 1, "weights": None}, "skip"),
        ({"stride": 2, "weights": None}, "stride"),
        ({"columns": [0, 2]}, "columns"),
        ({"map": lambda x: np.tanh(x) * 1.001}, "map function"),
        ({"map": lambda x: np.where(x > 4, 0, np.tanh(x))}, "function"),
        ({"file": lambda run: run[:-1], "weights": [np.ones(4999), np.ones(800)]}, r"run0\.npy was shortened"),
        ({"file": None, "weights": [np.ones(800)]}, r"run0\.npy is missing"),
    ],
)
def test_another_identity_is_refused_by_name(tmp_path, change, message):
    runs, store = [3 * run for run in slow_process([5000, 800])], tmp_path / "run.h5"
    folder = save_runs(tmp_path / "data", runs)

    def run(map=np.tanh, skip=0, stride=1, columns=(0, 1), file=None, **options):
        data = ks.open(folder, skip=skip, stride=stride, columns=columns).map(map)
        with quietly():
            return ks.accumulate(
                data, **{"lags": 1, "weights": [np.ones(5000), np.ones(800)], "store": store, **options}
            )

    run()
    before = store.read_bytes()
    if "file" in change:
        np.save(folder / "run0.npy", change["file"](runs[0])) if change["file"] else (folder / "run0.npy").unlink()
    with pytest.raises(ks.InputError, match=f"{message}.*overwrite=True"):
        run(**change)
    assert store.read_bytes() == before
    assert_same(run(**change, overwrite=True), ks.load(store), 0)


def test_a_store_never_replaces_an_input_or_a_strangers_file(tmp_path):
    path = ks.open(slow_process([50])).write(tmp_path / "x.h5")
    with pytest.raises(ks.InputError, match="would change the input"):
        ks.accumulate(path, 1, store=path, overwrite=True)
    with pytest.raises(ks.InputError, match="not a koopstream store"):
        ks.accumulate(np.ones(9), 1, store=path)
    with pytest.raises(ks.InputError, match="does not exist"):
        ks.accumulate(path, 1, store=tmp_path / "no" / "run.h5")
    with pytest.raises(ks.InputError, match="already exists"):
        ks.tica(ks.accumulate(path, 1, store=tmp_path / "run.h5")).save(tmp_path / "run.h5")
    assert ks.open(path).lengths == [50]


@given(st.lists(st.integers(0, 200), max_size=6), st.integers(2, 5), st.sampled_from([1, 2, 4]))
def test_shards_add_up_to_the_whole_fold_by_fold(lengths, count, folds):
    runs = slow_process([300, *lengths])
    with quietly():
        whole = ks.accumulate(runs, [1, 6], folds=folds)
        total = sum(ks.accumulate(runs, [1, 6], folds=folds, shard=(index, count)) for index in range(count))
    assert_moments(total[6], whole[6])
    assert [fold.record.ledger.n_frames for fold in total.folds] == [
        fold.record.ledger.n_frames for fold in whole.folds
    ]


def test_the_two_rounds_of_a_reweighted_job_array(cli, tmp_path):
    runs = slow_process([900] * 5)
    job = ("accumulate", save_runs(tmp_path / "data", runs), "--lags", "1,4", "--folds", 2)
    assert "--reweight-from" in cli(*job, "--reweight", "--shard", "1/3", "--store", "x.h5", status=1).stderr
    for prefix, more in (("plain", ()), ("weighted", ("--reweight-from", "plain.h5"))):
        for index in (1, 2, 3):
            cli(*job, *more, "--shard", f"{index}/3", "--store", f"{prefix}-{index}.h5")
        cli("merge", f"{prefix}-*.h5", "-o", f"{prefix}.h5")
    assert_same(ks.load("weighted.h5"), ks.accumulate(runs, [1, 4], folds=2, reweight=True), 1e-11)
    assert "shards 0/3 are missing" in cli("merge", "plain-1.h5", "plain-2.h5", "-o", "part.h5").stderr
    cli(*job, "--store", "part.h5")
    assert_same(ks.load("part.h5"), ks.load("plain.h5"))
    assert "twice" in cli("merge", "plain.h5", "plain-2.h5", "-o", "bad.h5", status=1).stderr and not os.path.exists(
        "bad.h5"
    )


@pytest.mark.parametrize("n_runs", [1, 4])
def test_shards_grow(tmp_path, n_runs):
    runs = slow_process([900] * (n_runs + 2))
    for now in ([run[:500] for run in runs[:n_runs]], runs):
        parts = [ks.accumulate(now, 3, shard=(index, 2), store=tmp_path / f"{index}.h5") for index in range(2)]
        assert_moments(sum(parts)[3], two_pass(*pairs(now, 3)))


def test_merging_refuses_by_name(tmp_path):
    runs = [run + 1e6 * k for k, run in enumerate(slow_process([400, 500, 600]))]
    a, b, c = (save_runs(tmp_path, runs) / f"run{index}.npy" for index in range(3))
    assert_moments((ks.accumulate([a, b], 2) + ks.accumulate(c, 2))[2], two_pass(*pairs(runs, 2)))
    shutil.copy(b, tmp_path / "copy.npy")
    labels = np.arange(50) % 3
    for first, second, message in [
        (ks.accumulate([a, b], 2), ks.accumulate([b, c], 2), r"twice.*run1\.npy"),
        (ks.accumulate([a, b], 2), ks.accumulate(tmp_path / "copy.npy", 2), "twice"),
        (ks.accumulate(runs[0][:100], 2), ks.accumulate(runs[0], 2), "twice"),
        (ks.accumulate(labels, 2), ks.accumulate(labels, 2), "twice"),
        (ks.accumulate(a, 2), ks.accumulate(b, 3), "lags"),
        (ks.accumulate(a, 2), ks.accumulate(b, 2, folds=2), "folds"),
        (ks.accumulate(a, 2), ks.accumulate(ks.open(b, dt=2), 2), "dt"),
        (ks.accumulate(a, 2).select([0]), ks.accumulate(b, 2).select([1]), "selected"),
        (ks.accumulate(ks.open(a).map(np.sin), 2), ks.accumulate(ks.open(b).map(np.cos), 2), "map function"),
        (ks.accumulate(a, 2, reweight=True), ks.accumulate(b, 2, reweight=True), "different estimated weights"),
    ]:
        with pytest.raises(ks.InputError, match=message):
            first + second


def test_different_runs_with_equal_labels_do_merge():
    still = np.zeros(40)
    assert (ks.accumulate([still, still + 1], 1) + ks.accumulate([still, still + 2], 1))[1].n_pairs == 4 * 39


def test_large_folds_stay_in_the_store(tmp_path, monkeypatch):
    runs = slow_process([300] * 12, 20)
    monkeypatch.setattr(store_format, "LOADED_WHOLE", 1000)
    with quietly():
        moments = ks.accumulate(runs, [1, 2], folds=6, reweight=True, store=tmp_path / "run.h5", memory="30kB")
        assert_same(moments, ks.accumulate(runs, [1, 2], folds=6, reweight=True, memory="30kB"), 0)
    assert not any(
        isinstance(fold, dict) for fold in (*moments.record.folds, *ks.load(tmp_path / "run.h5").record.folds)
    )
    ks.accumulate(runs[::-1], [1, 2], folds=6, store=tmp_path / "run.h5", overwrite=True)
    with pytest.raises(ks.InputError, match="has changed since it was loaded"):
        moments.folds[0][1]
