"""Inputs that change under a job, and runs that would count twice or not at all."""

import json
import os
import shutil
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import zarr
from proteins import polyalanine
from twins import quietly, slow_process

import koopstream as ks
from koopstream.io.arrays.labels import LABELS

SMALL = {"threads": 1, "memory": "100kB"}


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def walk(length, seed=0, width=3):
    return np.random.default_rng(seed).normal(2, 1, (length, width)).round(3)


def save(path, x):
    if path.endswith(".h5"):
        with h5py.File(path, "w") as file:
            file.create_dataset("x", data=x, chunks=(700, *x.shape[1:]), maxshape=(None, *x.shape[1:]))
    elif path.endswith(".zarr"):
        zarr.create_array(path, data=x, chunks=(700, *x.shape[1:]), overwrite=True)
    elif path.endswith(".npy"):
        np.save(path, x)
    else:
        np.savetxt(path, x, "%.3f")


def acting_halfway(action, halfway=6000):
    """Return the identity function, which acts once when that many frames have passed in a job's pieces."""
    passed = 0

    def function(x):
        nonlocal passed
        if len(x) > 100 and passed < halfway <= (passed := passed + len(x)):
            action()
        return x

    return function


ENDINGS = [".npy", ".h5", ".zarr", ".dat", ".dat.gz"]


def test_a_new_run_in_the_same_file_is_no_edit():
    for name in ("run0", "run1"):
        with h5py.File("runs.h5", "a") as file:
            file[name] = walk(100, int(name[-1]))
        moments = ks.accumulate("runs.h5", 1, store="out.h5")
    assert (moments[1].n_pairs, moments.record.notes) == (198, ())


def test_other_arrays_are_another_job():
    x, weights = walk(9000), np.ones(9000)
    ks.accumulate(x, 1, weights=weights, store="out.h5")
    with pytest.raises(ks.InputError, match="weights of array 0 have changed"):
        ks.accumulate(x, 1, weights=2 * weights, store="out.h5")
    with pytest.raises(ks.InputError, match="array 0 was rewritten"):
        ks.accumulate(x + 1, 1, weights=weights, store="out.h5")


def replace(new, old):
    shutil.rmtree(old, ignore_errors=True)
    os.replace(new, old)


@pytest.mark.parametrize("length", [12_000, 15_000])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_file_replaced_during_a_pass_is_refused_and_nothing_is_lost(ending, length):
    save(path := f"run{ending}", x := walk(12_000)), save(f"new{ending}", walk(length, 1))
    data = ks.open(path).map(acting_halfway(lambda: replace(f"new{ending}", path)))
    with pytest.raises(ks.InputError, match=f"run{ending}"):
        ks.accumulate(data, 1, store="out.h5", **SMALL)
    save(path, x)
    resumed = ks.accumulate(ks.open(path).map(lambda x: x), 1, store="out.h5", **SMALL)
    np.testing.assert_allclose(resumed[1].mean_0, x[:-1].mean(axis=0))


def test_weights_replaced_during_a_pass_are_refused():
    np.save("w.npy", np.ones(12_000))
    data = ks.open(walk(12_000)).map(acting_halfway(lambda: np.save("w.npy", np.full(12_000, 2.0))))
    with pytest.raises(ks.InputError, match="weights of array 0 was replaced"):
        ks.accumulate(data, 1, weights="w.npy", **SMALL)


@pytest.mark.parametrize("ending", [".npy", ".h5", ".zarr"])
def test_an_edit_during_a_pass_is_refused(ending):
    save(path := f"run{ending}", x := walk(12_000))
    x[8000:8100] = 0
    with pytest.raises(ks.InputError, match="written to while it was being read"):
        ks.accumulate(ks.open(path).map(acting_halfway(lambda: save(path, x))), 1, **SMALL)


@pytest.mark.parametrize("ending", ENDINGS)
def test_appending_during_a_pass_is_legal(ending):
    save(path := f"run{ending}", (x := walk(12_010))[:12_000])
    moments = ks.accumulate(ks.open(path).map(acting_halfway(lambda: save(path, x))), 1, **SMALL)
    np.testing.assert_allclose(moments[1].mean_0, x[:11_999].mean(axis=0))


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("inputs", [["b.npy", "a.npy"], ["a.npy", "b.npy", "c.npy"]])
def test_featurize_resumes_with_other_runs_beside_its_own_but_not_without_one(inputs):
    for seed, name in enumerate("abc"):
        np.save(name, walk(12_000, seed))
    with pytest.raises(KeyboardInterrupt):
        ks.featurize(ks.open(["a.npy", "b.npy"]).map(acting_halfway(interrupt)), "out.h5", **SMALL)
    with pytest.raises(ks.InputError, match="another job"):
        ks.featurize(ks.open(["a.npy", "c.npy"]).map(lambda x: x), "out.h5", **SMALL)
    ks.featurize(ks.open(inputs).map(lambda x: x), "out.h5", **SMALL)
    np.testing.assert_array_equal(ks.open("out.h5").load(), ks.open(inputs).load())


def sticky_labels(length, seed):
    return np.random.default_rng(seed).integers(0, 3, length // 200).repeat(200)


@pytest.mark.parametrize("length", [6000, 200_000])
def test_a_copy_of_labels_is_told_in_a_merge_and_in_a_job(length):
    np.save("run.npy", sticky_labels(length, 0)), np.save("other.npy", sticky_labels(length, 1))
    shutil.copy("run.npy", "copy.npy")
    assert (ks.count("run.npy", None, 1) + ks.count("other.npy", None, 1))[1].sum() == 2 * (length - 1)
    with pytest.raises(ks.InputError, match="copy.npy repeats run.npy"):
        ks.count("run.npy", None, 1) + ks.count("copy.npy", None, 1)
    with pytest.raises(ks.InputError, match="copy.npy repeats run.npy"):
        ks.count(["run.npy", "copy.npy"], None, 1)
    assert ks.count(ks.open(["run.npy", "copy.npy"], unchecked="copies"), None, 1)[1].sum() == 2 * (length - 1)


def test_runs_that_stay_in_one_state_are_no_copies():
    np.save("a.npy", np.zeros(500, int)), np.save("b.npy", np.zeros(500, int))
    assert (ks.count("a.npy", None, 1) + ks.count("b.npy", None, 1))[1].sum() == 998


@pytest.mark.parametrize("length", [300, 5000])
def test_growth_by_an_old_backup_is_told(length):
    np.save("run.npy", x := walk(5000))
    ks.accumulate("run*.npy", 1, store="out.h5")
    np.save("run_old.npy", x[:length])
    with pytest.raises(ks.InputError, match="run_old.npy repeats run.npy"):
        ks.accumulate("run*.npy", 1, store="out.h5")


@pytest.mark.parametrize("shared", [16, 100, 2500])
def test_clones_with_a_common_start_are_different_runs(shared):
    a, b = walk(5000, 1), walk(7000, 2)
    b[:shared] = a[:shared]
    np.save("a.npy", a), np.save("b.npy", b)
    for merged in (ks.accumulate(a, 1) + ks.accumulate(b, 1), ks.accumulate(["a.npy", "b.npy"], 1)):
        np.testing.assert_allclose(merged[1].mean_0, np.r_[a[:-1], b[:-1]].mean(axis=0))
    with pytest.raises(ks.InputError, match="twice"):
        ks.accumulate(a[:3000], 1) + ks.accumulate(a, 1)


def test_a_very_short_run_that_grew_between_two_jobs_is_refused():
    np.save("run.npy", (x := walk(100))[:10])
    early = ks.accumulate("run.npy", 1)
    np.save("run.npy", x)
    with pytest.raises(ks.InputError, match="run.npy: one part read a few frames"):
        early + ks.accumulate("run.npy", 1)


def test_a_run_that_no_shard_read_is_named_and_can_be_added():
    for number in (1, 3):
        np.save(f"run{number}.npy", walk(50, number))
    early = ks.accumulate("run*.npy", 1, shard="0/2")
    np.save("run2.npy", walk(50, 2))
    with pytest.warns(ks.DataWarning, match="none has read run3.npy"):
        (early + ks.accumulate("run*.npy", 1, shard="1/2")).save("merged.h5")
    whole = ks.accumulate("run*.npy", 1, store="merged.h5")
    assert (whole[1].n_pairs, whole.record.notes) == (3 * 49, ())


def test_a_feature_store_of_the_first_release_is_known_though_its_last_bits_differ():
    run = polyalanine(n_frames=30)
    ks.featurize(data := ks.open(run, features="distances"), "out.h5")
    for error, is_known in ((2e-7, True), (1e-3, False)):
        with h5py.File("out.h5", "a") as file:
            file["0"][...] *= 1 + error
            file.attrs[LABELS] = json.dumps({**json.loads(file.attrs[LABELS]), "origin": "0123abcd"})
        with nullcontext() if is_known else pytest.raises(ks.InputError, match="already exists"):
            assert ks.featurize(data, "out.h5").name == "out.h5"


def test_a_store_does_not_resume_with_other_borrowed_weights_or_without_skipping():
    runs = slow_process([500] * 4)
    whole, part = ks.accumulate(runs, 1), ks.accumulate(runs[:2], 1)
    for _ in range(2):
        ks.accumulate(runs, 1, store="weighted.h5", reweight=whole)
    with pytest.raises(ks.InputError, match="the moments to reweight by"):
        ks.accumulate(runs, 1, store="weighted.h5", reweight=part)
    runs[0][5] = np.nan
    with quietly():
        ks.accumulate(runs, 1, store="skipped.h5", skip_nonfinite=True)
    with pytest.raises(ks.InputError, match="skip_nonfinite .True against False"):
        ks.accumulate(runs, 1, store="skipped.h5")
