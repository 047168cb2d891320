"""Stores that a release made from MD files resume, grow and merge."""

import pickle
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import samples
from md_samples import JOBS, MOMENTS, data
from twins import assert_moments

import koopstream as ks
from koopstream.data.features.featurizer import Featurizer


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(samples.FOLDER / "version1" / "md", tmp_path / "stores"))


def assert_alike(found, expected):
    """Features may round differently from one release to the next, by some float32 digits."""
    if isinstance(expected, ks.Moments):
        assert_moments(found[1], expected[1], 1e-4)
    elif isinstance(expected, ks.Counts):
        np.testing.assert_array_equal(found[1].toarray(), expected[1].toarray())
    else:
        np.testing.assert_allclose(ks.dga.committor(found).coefficients, ks.dga.committor(expected).coefficients)


@pytest.mark.parametrize("name", JOBS)
def test_a_store_is_reused_and_grows(name):
    for pattern in ("run[01].xtc", "run?.xtc"):
        assert_alike(JOBS[name](pattern, store=f"{name}.h5"), JOBS[name](pattern))
    assert_alike(ks.load(f"{name}.h5"), JOBS[name]("run?.xtc"))


@pytest.mark.parametrize("name", JOBS)
def test_a_store_merges_with_a_new_one_but_not_with_its_own_runs(name):
    old, new, whole = ks.load(f"{name}.h5"), JOBS[name]("run2.xtc"), JOBS[name]("run?.xtc")
    assert_alike(old + new, whole)
    assert_alike(new + old, whole)
    with pytest.raises(ks.InputError, match="twice"):
        old + JOBS[name]("run[12].xtc")


def test_a_new_job_computes_nothing_for_the_sake_of_old_stores():
    with mock.patch.object(Featurizer, "evaluate_as_stored") as old_features:
        both = JOBS["named"]("run0.xtc", store="new.h5") + JOBS["named"]("run1.xtc")
    assert not old_features.called
    assert_alike(pickle.loads(pickle.dumps(both)), JOBS["named"]("run[01].xtc"))


def test_a_store_merges_with_a_loaded_one_once_its_frames_are_checked():
    JOBS["named"]("run2.xtc", store="new.h5")
    with pytest.raises(ks.InputError, match="Repeat the call that made it"):
        ks.load("named.h5") + ks.load("new.h5")
    JOBS["named"]("run[01].xtc", store="named.h5")
    assert_alike(ks.load("named.h5") + ks.load("new.h5"), JOBS["named"]("run?.xtc"))


def test_an_unfinished_store_resumes():
    with pytest.raises(ks.InputError, match=r"unfinished \([1-9]\d %"):
        ks.load("unfinished.h5")
    assert_alike(JOBS["named"]("run[01].xtc", store="unfinished.h5"), JOBS["named"]("run[01].xtc"))


def test_torsions_of_a_broken_molecule_grow():
    grown = ks.accumulate(data("broken?.xtc", "torsions"), store="broken-torsions.h5", **MOMENTS)
    assert_alike(grown, ks.accumulate(data("broken?.xtc", "torsions"), **MOMENTS))


@pytest.mark.parametrize("name", ["features.h5", "half.h5"])
def test_featurize_knows_what_it_has_written(name):
    frames = data("run[01].xtc", "torsions")
    np.testing.assert_allclose(ks.open(ks.featurize(frames, name)).load(), frames.load(), atol=1e-5)


def test_a_store_of_features_that_were_wrong_opens_and_does_not_grow():
    before = Path("broken-rmsd.h5").read_bytes()
    with pytest.raises(ks.InputError, match="earlier koopstream.*did not make molecules whole"):
        ks.accumulate(data("broken?.xtc", "rmsd"), store="broken-rmsd.h5", **MOMENTS)
    old = ks.load("broken-rmsd.h5")
    assert Path("broken-rmsd.h5").read_bytes() == before and old[1].mean_0[0] > 1
    with pytest.raises(ks.InputError, match="earlier koopstream"):
        old + ks.accumulate(data("broken2.xtc", "rmsd"), **MOMENTS)


def test_a_fault_in_frames_that_the_store_did_not_keep_is_found():
    """Only one frame of this run is broken."""
    with pytest.raises(ks.InputError, match="molecule is broken over the box"):
        ks.accumulate(data(["once.xtc", "run1.xtc"], "rmsd"), store="once.h5", **MOMENTS)
