"""Short runs that are read together, against the same runs with a reader each."""

import itertools
from functools import partial

import h5py
import numpy as np
import pytest
import xxhash
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import quietly

import koopstream as ks
from koopstream.data import readers as readers_module
from koopstream.data.sources import Stored
from koopstream.data.spans import Spans
from koopstream.engine.plan import deal
from koopstream.engine.runner import _Runner
from koopstream.engine.store.fingerprints import take_ledger
from koopstream.io.arrays.hdf5_datasets import Hdf5Reader
from koopstream.io.bundles import Bundle


def _opened(form, folder, runs):
    if form == "list":
        return ks.open(list(runs))
    if form == "npy":
        np.save(source := folder / "x.npy", runs)
    elif form == "zarr":
        zarr.create_array(source := folder / "x.zarr", data=runs, chunks=(7, *runs.shape[1:]))
    elif form == "named axes":
        axes = ["run", "time", "feature"]
        return ks.open(zarr.create_array(folder / "x.zarr", data=np.atleast_3d(runs), dimension_names=axes))
    elif form == "hdf5":
        with h5py.File(source := folder / "x.h5", "w") as file:
            file.create_dataset("x", data=runs, chunks=(5, 16, *runs.shape[2:]), compression="gzip")
    else:
        source = np.asfortranarray(runs) if form == "fortran" else runs
    return ks.open(source, layout="trajectories")


def _ledger(source):
    return take_ledger({"data": source}, np.arange(len(source.lengths)), deal(source.lengths, 1), threads=2)


def _assert_same_ledger(source):
    assert isinstance(source.readers.holders[0], Bundle)
    together, apart = _ledger(source), _ledger(Stored(list(source.readers)))
    for name, column in vars(together.inputs).items():
        np.testing.assert_array_equal(column, getattr(apart.inputs, name), name)
    np.testing.assert_array_equal(together.checks.stamps, apart.checks.stamps)
    return together.inputs


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(2, 12), st.sampled_from([0, 4 << 20]))
def test_any_spans_of_ragged_runs(seed, n_runs, most_unwanted):
    random = np.random.default_rng(seed)
    runs = [random.normal(size=(length, 2)) for length in [3, *random.integers(0, 50, n_runs - 1)]]
    order = random.integers(0, n_runs, n_runs)
    source = ks.open(runs).source.subset(order)
    which = random.integers(0, n_runs, 9)
    start, stop = np.sort(random.integers(0, source.lengths[which] + 1, (2, 9)), axis=0)
    expected = np.concatenate([runs[order[run]][a:b] for run, a, b in zip(which, start, stop, strict=True)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(readers_module, "_MOST_UNWANTED", most_unwanted)
        np.testing.assert_array_equal(source.read(Spans(which, start, stop)), expected)
        np.testing.assert_array_equal(source.read_columns(Spans(which, start, stop), np.array([1])), expected[:, 1:])


@pytest.mark.parametrize("form", ["list", "array", "fortran", "npy", "hdf5", "zarr", "named axes"])
@pytest.mark.parametrize("kind", ["features", "labels"])
def test_each_form_gives_the_frames_and_the_ledger_of_separate_runs(form, kind, tmp_path):
    random = np.random.default_rng(0)
    runs = random.normal(size=(23, 45, 3)).astype("f4") if kind == "features" else random.integers(0, 9, (23, 45))
    data = _opened(form, tmp_path, runs)
    np.testing.assert_array_equal(np.ravel(data.load()), runs.ravel())
    np.testing.assert_array_equal(np.ravel(ks.open(data[1::4], skip=2, stride=3).load()), runs[1::4, 2::3].ravel())
    inputs = _assert_same_ledger(data.source)
    assert inputs.bodies.tolist() == [xxhash.xxh3_64_intdigest(run.tobytes()) for run in runs]
    assert inputs.heads.tolist() == [xxhash.xxh3_64_intdigest(run[:16].tobytes()) for run in runs]
    assert inputs.spot_digests.tolist() == [[xxhash.xxh3_64_intdigest(r[t].tobytes()) for t in (19, 39)] for r in runs]
    assert inputs.distinctive.all() if kind == "features" else not inputs.distinctive.any()


def test_runs_that_are_empty_tiny_or_only_sampled_share_a_bundle():
    random = np.random.default_rng(0)
    data = ks.open([random.normal(size=(length, 100)) for length in (5, 0, 12, 300, 11, 40, 90)])
    assert _assert_same_ledger(data.source).distinctive.tolist() == [False, False, True, True, False, True, True]


def test_a_pass_reads_a_file_of_short_runs_in_few_calls(tmp_path, monkeypatch):
    runs, calls, read = np.random.default_rng(0).normal(size=(600, 20, 2)), [], Hdf5Reader.read
    monkeypatch.setattr(Hdf5Reader, "read", lambda *arguments: calls.append(arguments) or read(*arguments))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = runs
    moments = ks.accumulate(ks.open(tmp_path / "x.h5", layout="trajectories"), 3, folds=4, store=tmp_path / "sums.h5")
    assert 0 < len(calls) < 20
    np.testing.assert_allclose(moments[3].xty, np.einsum("rti,rtj->ij", runs[:, :-3], runs[:, 3:]), atol=1e-9)


def test_bundled_runs_take_names_and_cannot_be_parts():
    runs = np.zeros((3, 5, 2))
    assert [len(each) for each in ks.open(runs, layout="trajectories", system=["a", "b", "a"]).systems.values()] == [
        2,
        1,
    ]
    with pytest.raises(ks.InputError, match="one of 3"):
        ks.open([[runs, runs + 1]], layout="trajectories")


@pytest.mark.parametrize("longest", [9, 40_000])
def test_one_weight_for_each_run_is_that_weight_for_each_frame(longest):
    runs = [np.random.default_rng(length).normal(size=(length, 2)) for length in (5, longest, 0, 7)]
    with quietly():
        by_run = ks.accumulate(runs, 1, weights=np.array([1.0, 2, 3, 4]))
        by_frame = ks.accumulate(runs, 1, weights=[np.full(len(run), 1.0 + k) for k, run in enumerate(runs)])
    np.testing.assert_allclose(by_run[1].xty, by_frame[1].xty)
    np.testing.assert_array_equal(by_run.record.ledger.inputs.weights, by_frame.record.ledger.inputs.weights)


def test_folds_share_one_reading_of_short_runs_and_resume_to_the_same_bits(tmp_path, monkeypatch):
    runs = np.random.default_rng(0).normal(size=(900, 20, 3))
    data, rows, read = ks.open(_opened("hdf5", tmp_path, runs), skip=1), [], Hdf5Reader.read
    job = partial(ks.accumulate, data, 3, folds=7, memory="1MB", weights=np.arange(900.0), checkpoint_every=0)
    monkeypatch.setattr(
        Hdf5Reader, "read", lambda own, start, stop: rows.append(stop - start) or read(own, start, stop)
    )
    whole = job(threads=3)
    assert len(rows) > 4 and sum(rows) < 2.1 * len(runs)  # the fingerprints take one reading
    for fold, terms in enumerate(whole.record.folds):
        expected = np.einsum("r,rti,rtj->ij", np.arange(900.0)[fold::7], runs[fold::7, 1:-3], runs[fold::7, 4:])
        np.testing.assert_allclose(terms["pairs/3"].xty, expected, atol=1e-6)

    merges, merge = itertools.count(), _Runner._merge
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(_Runner, "_merge", lambda *arguments: merge(*arguments) if next(merges) < 10 else 1 / 0)
        job(store=tmp_path / "sums.h5")
    np.testing.assert_array_equal(job(store=tmp_path / "sums.h5", threads=1)[3].sum_0t, whole[3].sum_0t)
