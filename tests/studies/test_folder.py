"""A study whose folder or inputs have a history."""

import os
import runpy
import warnings
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from twins import quietly

import koopstream as ks
from koopstream.base.facts import NO_FACTS
from koopstream.data.features.featurizer import Featurizer
from koopstream.data.sources import Stored
from koopstream.studies import study as steps
from koopstream.studies.feature_stores import as_copy_of
from koopstream.studies.report.page import Page
from koopstream.studies.states import choose_states
from synthetic.hinge import hinge

OPTIONS = {"top": "top.pdb", "features": "distances", "states": 4, "dim": 1, "lag": 2, "threads": 1}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch, hasty):
    """Two runs."""
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    hinge(0)[0].save("top.pdb")
    write_runs(1000)


@pytest.fixture
def featurised(monkeypatch):
    sizes, fill, evaluate = [], Featurizer._fill, Featurizer.evaluate
    monkeypatch.setattr(Featurizer, "evaluate", lambda self, rows: sizes.append(len(rows)) or evaluate(self, rows))
    monkeypatch.setattr(Featurizer, "_fill", lambda self, rows, out: sizes.append(len(rows)) or fill(self, rows, out))
    return sizes


def write_runs(n_frames, seeds=(0, 1)):
    for run, seed in enumerate(seeds):
        hinge(seed, n_frames).save(f"run{run}.dcd")


def study(folder="out", inputs="run*.dcd", **options):
    with quietly():
        return ks.study(inputs, folder, **OPTIONS | options)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_growth_costs_only_the_new_frames_and_leaves_one_store(featurised):
    write_runs(3000)
    study()
    write_runs(3500)
    featurised.clear()
    grown = study()
    assert 1000 <= sum(featurised) < 1600
    assert grown.timescales[0] == pytest.approx(study("fresh").timescales[0])
    assert os.listdir("out/features") == ["1.h5"]
    np.testing.assert_array_equal(ks.open("out/features/1.h5").load(), ks.open("fresh/features/0.h5").load())


def test_a_move_keeps_the_features_and_an_old_dt_is_forgotten(tmp_path, monkeypatch, featurised):
    timed = study(dt=1000, unit="ns")
    monkeypatch.chdir(Path.cwd().rename(tmp_path / "moved"))
    featurised.clear()
    again = study()
    assert sum(featurised) < 600
    assert (again.timescales[0], again.unit) == (pytest.approx(timed.timescales[0] / 1000), "frames")
    assert ks.load("out/counts.h5").dt is None and ks.open("out/features").dt is None


def test_a_run_that_is_edited_between_the_samples_is_featurised_again():
    study()
    edited = hinge(0)
    edited.xyz[340:480] = hinge(7, hop=0.3).xyz[340:480]
    edited.save("run0.dcd")
    os.utime("run0.dcd", (1e9, 1e9))  # as mv, cp -p and rsync -a leave it
    assert study().timescales[0] == pytest.approx(study("fresh").timescales[0])


@pytest.fixture
def work(monkeypatch):
    """The frames that are read from the feature store, and the steps that are taken."""
    done, read = Counter(), Stored._joined

    def reading(source, spans, *columns):
        done["frames"] += spans.n_frames * any("/features/" in path for path in source.paths())
        return read(source, spans, *columns)

    def in_steps(source, spans, *columns, read=Stored.read_steps):
        done["frames"] += spans.n_frames
        return read(source, spans, *columns)

    monkeypatch.setattr(Stored, "_joined", reading)
    monkeypatch.setattr(Stored, "read_steps", in_steps)
    for name in ("choose_states", "publish"):
        step = getattr(steps, name)
        monkeypatch.setattr(steps, name, lambda *a, name=name, step=step: done.update([name]) or step(*a))
    return done


def results(folder):
    found = {name: text for name, text in contents(folder).items() if not name.startswith(("stores", "features"))}
    return {name: text for name, text in found.items() if not name.endswith((".h5", ".json", ".html"))}


def test_an_unchanged_study_gives_its_result_and_warnings_again_and_does_no_work(work):
    def warned():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ks.DataWarning)
            found = ks.study("run*.dcd", "out", sets=2, **OPTIONS | {"states": 30})
        return found, {str(each.message) for each in caught if each.category is ks.DataWarning}

    (first, of_first), before = warned(), contents("out")
    work.clear()
    again, of_again = warned()
    assert not +work and contents("out") == before
    assert repr(again) == repr(first) and of_again == of_first
    np.testing.assert_equal(again.summary(), first.summary())
    Path("out/timescales.csv").unlink()
    warned()
    assert contents("out")["timescales.csv"] == before["timescales.csv"]


@pytest.mark.parametrize("options", [{}, {"memory": "60kB"}, {"features": "distances select='index 0 3 5'"}])
def test_other_sets_read_no_features_and_give_what_a_new_study_gives(work, options):
    study("again", sets=2, **options)
    stores = os.listdir("again/stores")
    work.clear()
    study("again", sets=3, **options)
    assert work["frames"] < 300 and (work["choose_states"], work["publish"]) == (0, 1)
    assert os.listdir("again/stores") == stores
    study("fresh", sets=3, **options)
    assert results("again") == results("fresh")


def rename_an_atom():
    top = hinge(0)[0]
    top.topology.atom(0).residue.resSeq += 100
    top.save("top.pdb")


def damage_the_findings():
    findings = Path("out/stores/findings.h5")
    findings.write_bytes(findings.read_bytes()[:-1] + b"?")


CHANGES = {
    "topology": rename_an_atom,
    "run": lambda: hinge(9, 1000).save("run1.dcd"),
    "findings": damage_the_findings,
    "dt": lambda: {"dt": 2},
    "lag": lambda: {"lag": 3},
    "seed": lambda: {"seed": 1},
    "states": lambda: {"states": 5},
    "weights": lambda: {"weights": [1, 2]},
    "verify": lambda: {"verify": False},
}


@pytest.mark.parametrize("change", CHANGES)
def test_whatever_changes_the_states_are_found_again(work, change):
    study(weights=[1, 3])
    study(**{"weights": [1, 3]} | (CHANGES[change]() or {}))
    assert work["choose_states"] == 2


def test_another_release_finds_the_states_again(work, monkeypatch):
    study()
    monkeypatch.setattr("koopstream.studies.call_key.VERSION", "next")
    study()
    assert work["choose_states"] == 2


def test_arrays_in_memory_are_known_by_every_value_and_a_users_function_is_not_trusted(work):
    runs, plain = ks.open("run*.dcd", top="top.pdb", features="distances").load(), {"top": None, "features": None}
    study(inputs=runs, **plain), study(inputs=runs, **plain)
    assert work["publish"] == 1
    runs[1][517, 2] += 0.01
    study(inputs=runs, **plain)
    assert work["choose_states"] == 2
    study(inputs=ks.open(runs).map(np.tanh), **plain), study(inputs=ks.open(runs).map(np.tanh), **plain)
    assert work["choose_states"] == 4


def test_what_was_left_out_is_tried_again(work):
    with mock.patch("koopstream.studies.structure_files.write_starts", side_effect=ks.InputError("The disk is full.")):
        study()
    study()
    assert work["choose_states"] == 1 and Path("out/starts/starts.csv").exists()


def test_a_damaged_feature_store_is_made_again():
    before = study()
    with h5py.File("out/features/0.h5", "r+") as file:
        file["1"][341:344] = 0
    assert study().timescales[0] == before.timescales[0] and os.listdir("out/features") == ["1.h5"]


@pytest.mark.parametrize("has_only_grown", [True, False])
def test_a_run_that_changes_between_the_steps_is_refused_unless_it_has_only_grown(has_only_grown):
    runs = [np.cumsum(np.random.default_rng(seed).normal(size=(5200, 2)), axis=0) % 7 for seed in range(2)]
    np.save("a.npy", runs[0]), np.save("b.npy", runs[1][:5000])
    runs[1][1001:1004] += not has_only_grown

    def after_the_change(*arguments):
        np.save("b.npy", runs[1])
        return choose_states(*arguments)

    def studied():
        with quietly():
            return ks.study("?.npy", "out", lag=1, dim=1, states=4, sets=2)

    refusal = nullcontext() if has_only_grown else pytest.raises(ks.InputError, match="b.npy changed between the steps")
    with mock.patch("koopstream.studies.study.choose_states", after_the_change), refusal:
        studied()
    studied()
    assert ks.load("out/counts.h5")[1].sum() == 2 * 5199


def test_an_interrupted_feature_store_is_finished_though_runs_were_added(featurised):
    with mock.patch("koopstream.base.files.publish", autospec=True) as publish:
        publish.side_effect = lambda draft, target: 1 / 0 if target.name == "0.h5" else os.replace(draft, target)
        with pytest.raises(ZeroDivisionError):
            study(inputs="run0.dcd")
    featurised.clear()
    study()
    assert 1000 <= sum(featurised) < 1900 and os.listdir("out/features") == ["1.h5"]


def test_a_failed_call_leaves_the_earlier_results_whole():
    first = study(sets=2)
    before = contents("out")
    write_runs(1200)
    with mock.patch.object(Page, "render", side_effect=OSError), pytest.raises(OSError):
        study(lag=5)
    after = contents("out")
    assert [name for name in before if not name.startswith("stores") and after[name] != before[name]] == []
    with quietly():
        assert runpy.run_path("out/repeat.py")["msm"].timescales[0] == pytest.approx(first.markov.timescales[0])


def test_no_structure_comes_from_a_run_that_changed_meanwhile():
    def redo_a_run(*_):
        hinge(11).save("run1.dcd")

    with mock.patch("koopstream.studies.features.Features.write", redo_a_run), pytest.warns(ks.DataWarning) as caught:
        ks.study("run*.dcd", "out", sets=2, **OPTIONS)
    assert any("run1.dcd changed after" in str(each.message) for each in caught)
    assert not Path("out/structures").exists()


def test_the_users_own_files_are_never_lost():
    Path("out").mkdir()
    mine = {"study.json": b'{"title": "notes"}', "timescales.csv": b"mine"}
    for name, text in mine.items():
        Path("out", name).write_bytes(text)
    with pytest.raises(ks.InputError, match="no study"):
        study()
    assert contents("out") == mine
    study(overwrite=True)
    Path("out/repeat.py").write_text("# edited")
    Path("out/features/7.h5").write_text("mine too")
    study()
    assert {*mine.values(), b"# edited", b"mine too"} <= set(contents("out").values())


def test_the_workers_featurise(client, featurised):
    here = study("here")
    featurised.clear()
    assert study(client=client).timescales[0] == pytest.approx(here.timescales[0])
    assert sum(featurised) < 600


def test_no_other_command_takes_the_place_of_a_study(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path / "project")
    study()
    before = contents("out")
    np.save("window.npy", np.random.default_rng(0).normal(size=300))
    Path("list.txt").write_text("window.npy 0 1\n")
    for command in (
        ["ensembles", "list.txt", "--kT", 1, "-o", "out"],
        ["report", "out/counts.h5", "-o", "out/report.html"],
    ):
        assert "Choose another" in cli(*command, status=1).stderr
    assert contents("out") == before
    cli("ensembles", "list.txt", "--kT", 1, "-o", "windows")
    with pytest.raises(ks.InputError, match="work of the ensembles command"):
        study("windows", overwrite=True)


@pytest.mark.parametrize("has_atoms", [True, False])
def test_a_study_of_other_runs_takes_the_folder_only_when_asked(has_atoms):
    hinge(5, 1000).save("other.dcd")
    runs, options = ["run0.dcd", "run1.dcd", "other.dcd"], {}
    if not has_atoms:
        runs, options = ks.open(runs, top="top.pdb", features="distances").load(), {"top": None, "features": None}
    study(inputs=runs[:2], **options)
    before = contents("out")
    with pytest.raises(ks.InputError, match="results of other runs.*overwrite=True"):
        study(inputs=runs[2:], **options)
    assert contents("out") == before
    study(inputs=runs[1:2], **options)
    study(inputs=runs[2:], overwrite=True, **options)


def test_a_copy_of_short_runs_in_memory_keeps_what_is_known_of_them():
    data = ks.open("run*.dcd", top="top.pdb", features="distances")
    assert as_copy_of(data, data.load()).source.facts() == data.source.facts() != NO_FACTS
