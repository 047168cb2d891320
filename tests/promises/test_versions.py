"""Files of every released format version open whole, resume and grow."""

import json
import os
import runpy
import shutil
import tarfile
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import samples
from study_samples import STUDY
from twins import assert_same, quietly

import koopstream as ks
from koopstream.base.facts import Facts
from koopstream.base.storable import STORED_CLASSES
from koopstream.data.features.featurizer import featurizing_layer
from koopstream.engine.passes.featurize import _Frames
from koopstream.engine.store import codec, upgrade
from koopstream.engine.store.codec import FORMAT_VERSION
from koopstream.io.results import is_result

RELEASED = range(1, len(list(samples.FOLDER.glob("version*"))) + 1)


@pytest.fixture(params=RELEASED)
def folder(request, tmp_path):
    with quietly():
        yield shutil.copytree(samples.FOLDER / f"version{request.param}", tmp_path / "stores")


def from_version(first):
    return pytest.mark.parametrize("folder", RELEASED[first - 1 :], indirect=True)


def test_at_most_the_version_in_the_making_has_no_samples():
    assert FORMAT_VERSION - RELEASED[-1] in (0, 1)


def test_the_upgrade_gives_every_field_so_that_no_class_guesses(folder):
    def check(kind, fields, read):
        if kind not in ("facts", "doubt"):
            assert set(fields) == set(codec._stored_names(STORED_CLASSES[kind])), kind
        seen.add(kind)

    seen = set()
    with mock.patch.object(upgrade, "_STEPS", (*upgrade._STEPS, check)):
        for path in filter(is_result, folder.glob("*.h5")):
            codec.read(path)
    assert {"record", "model", "markov_model"} <= seen


def test_an_old_result_is_saved_with_plain_names(folder):
    old = ks.load(folder / "markov_model.h5")
    old.save(folder / "new.h5")
    with h5py.File(folder / "new.h5") as file:
        assert b'"facts"' in file["header"][()] and b'"_' not in file["header"][()]
    np.testing.assert_array_equal(ks.load(folder / "new.h5").eigenvalues, old.eigenvalues)


def test_results_open_with_their_numbers(folder):
    fresh, frames = samples.results(), samples.frames().load()[0]
    stored = {name: ks.load(folder / f"{name}.h5") for name in fresh}
    for name in ("moments", "third"):
        assert_same(stored[name], fresh[name], 1e-9)
    assert (stored["counts"][1] != fresh["counts"][1]).nnz == 0
    for name in ("rates", "smooth_rates"):
        assert ks.dga.rate(stored[name]).rate == pytest.approx(ks.dga.rate(fresh[name]).rate)
        assert ks.dga.committor(stored[name])(frames) == pytest.approx(ks.dga.committor(fresh[name])(frames))
    for name in ("model", "sparse_model", "markov_model"):
        assert stored[name].unit == "ps"
        assert stored[name].timescales == pytest.approx(fresh[name].timescales, nan_ok=True)
        assert stored[name].eigenvectors == pytest.approx(fresh[name].eigenvectors)


@pytest.mark.parametrize(("name", "n_runs"), [("unfinished", 2), ("moments", 3)])
def test_stores_resume_and_grow(folder, name, n_runs):
    resumed = ks.accumulate(samples.frames(n_runs), store=folder / f"{name}.h5", **samples.MOMENTS)
    whole = ks.accumulate(samples.frames(n_runs), **samples.MOMENTS)
    assert resumed.equilibrium[3].cov_0t == pytest.approx(whole.equilibrium[3].cov_0t)


def test_a_store_of_rates_grows_by_the_call_that_made_it(folder):
    old = ks.load(folder / "rates.h5")
    options = {"basis": old.basis, "lags": 1, **samples.STATES}
    grown = ks.dga.accumulate(samples.frames(3), store=folder / "rates.h5", **options)
    whole = ks.dga.accumulate(samples.frames(3), **options)
    assert ks.dga.rate(grown).rate == pytest.approx(ks.dga.rate(whole).rate)


def test_a_feature_store_opens_with_its_clock(folder):
    data = ks.open(folder / "features.h5")
    assert (data.dt, data.unit) == (0.5, "ps")
    np.testing.assert_array_equal(data.load(), samples.frames().load())


@from_version(2)
def test_a_compression_opens_and_grows(folder):
    store, frames = folder / "compression.h5", samples.frames().load()[0]
    for n_runs in (2, 3):
        ks.compress(samples.frames(n_runs), 1, dim=1, store=store)
        assert ks.load(store)(frames) == pytest.approx(ks.compress(samples.frames(n_runs), 1, dim=1)(frames))


@from_version(3)
def test_the_later_kinds_give_what_they_gave(folder):
    names = ("path_weighted", "memory", "learned_rates", "markov_with_states", "metastable", "study")
    found = samples.figures({name: ks.load(folder / f"{name}.h5") for name in names})
    for name, expected in json.loads((folder / "figures.json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-9, err_msg=name)


@from_version(4)
def test_rates_systems_and_ensembles_give_what_they_gave(folder):
    names = ("observed_counts", "rate_model", "binding", "pca", "tram", "systems")
    found = samples.figures_from_version_4({name: ks.load(folder / f"{name}.h5") for name in names})
    for name, expected in json.loads((folder / "figures4.json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-9, err_msg=name)
    stored = ks.load(folder / "rate_model.h5").fitted
    again = ks.rate_model(ks.load(folder / "observed_counts.h5"), 2, lags=stored.lags).fitted.observed
    assert (stored.observed_intervals[:, 0] < again).all() and (again < stored.observed_intervals[:, 1]).all()
    fresh = ks.mbar(samples.windows())
    for stored in (ks.load(folder / "mbar.h5"), ks.mbar(samples.windows(), store=folder / "mbar.h5")):
        np.testing.assert_allclose([stored.free_energies, stored.errors], [fresh.free_energies, fresh.errors])
    np.testing.assert_array_equal(ks.open(folder / "gridded.h5").load(), samples.frames().load())


@from_version(3)
def test_path_weights_and_memory_grow(folder):
    grown = samples.path_weighted(3, store=folder / "path_weighted.h5")
    assert grown[3].cov_0t == pytest.approx(samples.path_weighted(3)[3].cov_0t)
    grown = samples.with_memory(3, store=folder / "memory.h5")
    assert ks.dga.rate(grown).rate == pytest.approx(ks.dga.rate(samples.with_memory(3)).rate)


def test_what_was_saved_beside_a_doubt_is_withheld(tmp_path):
    """The samples are from the release of version 4, of two runs with three crossings each way, and of a biased run."""
    for name, figure, number in [
        ("rate_model", lambda model: model.timescales[0], 3818.42),
        ("binding", lambda found: found.k_off, 1.25976e08),
        ("study", lambda study: study.timescales[0], 1914.28),
        ("study", lambda study: study.sets.passage_times[0, 1], 3983.07),
        ("study", lambda study: study.estimates.only("passage_time")[0].value, 3983.07),
        ("metastable", lambda sets: sets.passage_times[0, 1], 236.536),
    ]:
        (old := ks.load(samples.FOLDER / "version4" / "unresolved" / f"{name}.h5")).save(
            tmp_path / "x.h5", overwrite=True
        )
        for result in (old, ks.load(tmp_path / "x.h5")):
            assert np.isnan(figure(result)) and result.to_dataframe().doubt.any()
            assert figure(result.fitted) == pytest.approx(number, rel=1e-5)


def test_an_old_model_of_windows_alone_has_only_its_populations():
    markov = ks.load(samples.FOLDER / "version4" / "tram.h5").markov
    with pytest.raises(ks.InputError, match="only its populations.*sets="):
        ks.metastable(markov, 2)
    with quietly():
        sets = ks.metastable(markov, sets=[[0], [1, 2]])
    assert sets.populations[0] == pytest.approx(markov.stationary[0]) and np.isnan(sets.passage_times[0, 1])
    assert "no run without a bias" in sets.doubt_of_passages.reason


def test_a_store_made_with_the_bias_flag_grows(cli):
    """The sample is from the release of version 2, by this command on the first run."""
    job = ["accumulate", "run?.npy", "--bias", "x1", "--kT", 2, "--lags", 1]
    for index, run in enumerate(samples.frames().load()):
        np.save(f"run{index}.npy", run)
    shutil.copy(samples.FOLDER / "version2" / "bias.h5", "grown.h5")
    cli(*job, "--store", "grown.h5"), cli(*job, "--store", "fresh.h5")
    assert_same(ks.load("grown.h5"), ks.load("fresh.h5"))


@from_version(3)
def test_the_facts_of_stores_are_known(folder):
    facts = [ks.load(folder / f"{name}.h5").facts for name in ("recycled", "recycled_rates", "compressed", "moments")]
    assert facts == [Facts(recycled=True), Facts(recycled=True), Facts(seen_by_fit=True), Facts()]
    assert ks.load(folder / "biased_model.h5").facts.biased
    assert ks.load(samples.FOLDER / "version2" / "bias.h5").facts.biased


@from_version(3)
def test_the_folder_of_a_study_carries_on(folder, monkeypatch):
    with tarfile.open(folder / "project.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4 on
        archive.extractall(folder / "project")
    monkeypatch.chdir(folder / "project")
    made, old = os.stat("features.h5").st_ino, ks.load("out/study.h5").fitted
    verify = codec._attributes(Path("out/study.h5"))["format_version"] > 3  # before, a move hid the files' times
    ks.featurize(ks.open("run?.xtc", top="top.pdb", features="distances"), "features.h5", verify=verify)
    assert os.stat("features.h5").st_ino == made
    script = runpy.run_path("out/repeat.py")  # it fits its states anew, and k-means may find other centres
    refitted = script["sets" if "sets" in script else "markov"]  # before version 5, the rate model had that name
    assert old.intervals[0, 0] < refitted.timescales[0] < old.intervals[0, 1]
    on_kept_states = ks.msm(ks.count(old.markov.assign(script["data"]), None, old.markov.lag))
    assert on_kept_states.timescales[0] == pytest.approx(old.markov.timescales[0], rel=1e-3)

    with mock.patch(
        "koopstream.engine.passes.featurize._Frames.__call__", autospec=True, side_effect=_Frames.__call__
    ) as read:
        new = ks.study("run?.xtc", "out", verify=verify, **STUDY)
    assert all(featurizing_layer(call.args[1].sources["data"]) is None for call in read.call_args_list)
    assert new.markov.timescales[0] == pytest.approx(old.markov.timescales[0], rel=0.01)
    assert len(os.listdir("out/features")) == 1 and not list(Path("out").rglob("*.yours*"))
