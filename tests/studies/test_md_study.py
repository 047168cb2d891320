"""The whole study, on MD files."""

import os
import runpy
import shutil
from pathlib import Path
from unittest import mock

import mdtraj
import numpy as np
import pytest
from pages import text_of
from twins import quietly

import koopstream as ks
from koopstream.data.features.featurizer import Featurizer
from koopstream.studies import compile_ahead
from synthetic.binding import BINDING_TIME, BOUND_SHARE, write_binding_runs

FRAMES = 1500
SAMPLED = 600  # frames, whatever the runs' length, by which inputs and features are recognised
OPTIONS = {"top": "system.pdb", "dt": 1, "unit": "ps", "dim": 1, "states": 2, "lag": 1}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    write_binding_runs(folder := tmp_path_factory.mktemp("binding"), 8, 4, FRAMES)
    return folder


@pytest.fixture
def featurised(runs, tmp_path, monkeypatch):
    """Work in a copy of the runs, and list the numbers of frames that get featurised."""
    monkeypatch.chdir(shutil.copytree(runs, tmp_path / "work"))
    sizes, evaluate = [], Featurizer.evaluate
    monkeypatch.setattr(Featurizer, "evaluate", lambda self, rows: sizes.append(len(rows)) or evaluate(self, rows))
    return sizes


def test_a_ligand_is_followed_through_a_kill_and_new_runs(featurised):
    with quietly():
        kill = mock.patch("koopstream.studies.study.choose_states", side_effect=KeyboardInterrupt)
        with kill, pytest.raises(KeyboardInterrupt):
            ks.study("run[123].xtc", "out", **OPTIONS)
        assert 3 * FRAMES <= sum(featurised) < 3 * FRAMES + SAMPLED
        featurised.clear()
        found = ks.study("run?.xtc", "out", **OPTIONS)
        assert FRAMES <= sum(featurised) < FRAMES + SAMPLED
        repeated = runpy.run_path("out/repeat.py")

    assert "ligand contacts" in found.choices["features"] and "--features 'contacts" in text_of(found.report)
    assert found.resolved[0] and found.intervals[0, 0] < BINDING_TIME < found.intervals[0, 1]
    assert found.population_intervals[0, 0] < BOUND_SHARE < found.population_intervals[0, 1]
    assert sum(repeated["data"].lengths) == 4 * FRAMES and "1.h5" in repeated["data"].names[0]
    assert repeated["sets"].timescales[0] == pytest.approx(found.timescales[0], rel=1e-6)

    bound, away = (mdtraj.load(f"out/structures/set-{index}.pdb") for index in range(2))
    ligand, protein = (bound.topology.select(text) for text in ("not protein", "protein"))
    apart = [np.linalg.norm(s.xyz[:, ligand].mean(1) - s.xyz[:, protein].mean(1), axis=1) for s in (bound, away)]
    assert apart[0].max() + 0.3 < apart[1].min()


def test_a_run_that_grew_counts_once(featurised, hasty):
    whole, options = (
        mdtraj.load("run0.xtc", top="system.pdb"),
        {**OPTIONS, "features": "residue-distances select=protein other='not protein'"},
    )
    whole[:700].save("run0.xtc")
    with quietly():
        ks.study("run[01].xtc", "out", **options)
        whole.save("run0.xtc")
        ks.study("run[01].xtc", "out", **options)
        assert runpy.run_path("out/repeat.py")["data"].lengths == [FRAMES, FRAMES]
    assert ks.load("out/counts.h5")[1].sum() == 2 * (FRAMES - 1)


def test_nothing_is_written_among_the_inputs(featurised):
    before = sorted(Path().iterdir())
    with pytest.raises(ks.InputError), quietly():
        ks.study(".", ".", **OPTIONS)
    assert sorted(Path().iterdir()) == before


def test_constant_features_are_no_candidates(featurised):
    data = ks.open("run0.xtc", top="system.pdb", features="contacts select=protein other='not protein' cutoff=0.01")
    with pytest.raises(ks.InputError, match="All features are constant"), quietly():
        ks.study(data, "out")


def write_poses(folder):
    """Write two molecules that are bound or apart, and in a few frames that nothing samples, loosely bound."""
    topology = mdtraj.Topology()
    for name in ("ONE", "TWO"):
        topology.add_atom("C1", mdtraj.element.carbon, topology.add_residue(name, topology.add_chain()))
    xyz = np.zeros((2000, 2, 3))
    xyz[:, 1, 2] = np.where(np.arange(2000) // 50 % 2, 0.35, 1.2)
    xyz[310:330, 1, 2] = 0.55
    run = mdtraj.Trajectory(xyz, topology)
    run.save(folder / "run.xtc"), run[0].save(folder / "two.pdb")
    return {"data": folder / "run.xtc", "top": folder / "two.pdb", "folder": folder / "out", "states": 2, "lag": 1}


@pytest.mark.rendered
@pytest.mark.filterwarnings("error:constrained_layout")
def test_another_cutoff_is_featurised_again_and_the_users_files_stay(tmp_path):
    options, mine = write_poses(tmp_path), tmp_path / "out" / "structures" / "set-0-minimised.pdb"
    with quietly():
        ks.study(features="contacts select=all cutoff=0.45", **options)
        mine.parent.mkdir(exist_ok=True), mine.write_text("mine")
        ks.study(features="contacts select=all cutoff=0.7", **options)
    crossings = ks.load(tmp_path / "out" / "counts.h5")[1].toarray()
    assert crossings[0, 1] + crossings[1, 0] == 39 + 2 and mine.read_text() == "mine"

    os.utime(options["data"])
    with quietly():
        ks.study(features="contacts select=all cutoff=0.7", **options)
    assert os.listdir(tmp_path / "out" / "features") == ["1.h5"]


@pytest.mark.parametrize("threads, is_cached, is_started", [(2, False, True), (1, False, False), (2, True, False)])
def test_only_a_first_study_with_a_spare_core_starts_a_process_and_it_ends_with_the_study(
    threads, is_cached, is_started, monkeypatch
):
    compile_ahead.take_later_steps()
    if not is_cached:
        monkeypatch.setattr("koopstream_kernels.jit._shared_version", lambda: "of another release")
    with (
        mock.patch("subprocess.Popen") as start,
        pytest.raises(KeyboardInterrupt),
        compile_ahead.compiling_ahead(threads),
    ):
        raise KeyboardInterrupt
    assert start.called == start.return_value.kill.called == is_started
