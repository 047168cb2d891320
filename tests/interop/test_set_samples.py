"""Sampled structures of each set."""

import mdtraj
import numpy as np
import pytest
from peptides import peptide

import koopstream as ks
from koopstream.interop import save_frames, save_sets

SETS = [np.arange(40) % 2, np.where(np.arange(30) < 3, 3.0, np.nan)]


def broken(run, name):
    """Save a run tumbling across the faces of its box, and return it as it was."""
    run.xyz[:, -3:] += 0.6  # or the ligand is near enough to count as bonded
    run.unitcell_lengths = np.full((len(run), 3), 4.0)
    run[0].save(f"{name}.pdb")
    moved, rng = run[:], np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(len(run), 3, 3)))[0]
    moved.xyz = (run.xyz @ (turns * np.linalg.det(turns)[:, None, None]) + rng.uniform(-1, 1, (len(run), 1, 3))) % 4
    moved.save(f"{name}.xtc")
    return run


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mutant = peptide(30, seed=1)
    mutant = mutant.atom_slice(mutant.topology.select("not (resSeq 2 and name CG CD CE NZ)"))
    mutant.topology.residue(1).name = "ALA"
    made = {"a": peptide(40), "b": peptide(30, seed=1), "mutant": mutant}
    return {name: broken(run, name) for name, run in made.items()}


def opened(**options):
    return ks.open(["a.xtc", "b.xtc"], top="a.pdb", features="torsions", select="protein", **options)


def check_file(path, frames, runs, select):
    saved = mdtraj.load(path)
    assert len(saved) == len(frames)
    for model, frame in zip(saved, frames, strict=True):
        run = runs[frame.file.rpartition("/")[2].removesuffix(".xtc")]
        assert mdtraj.rmsd(model, run.atom_slice(run.topology.select(select))[frame.frame])[0] < 3e-3


def test_each_set_is_saved_whole_and_aligned(runs, tmp_path):
    found = save_sets(opened(), SETS, "sets", n=5)
    assert [len(frames) for frames in found] == [5, 5, 0, 3]
    assert sorted(path.name for path in (tmp_path / "sets").glob("*")) == ["set-0.pdb", "set-1.pdb", "set-3.pdb"]
    first = mdtraj.load("sets/set-0.pdb")[0]
    for k in (0, 1, 3):
        assert all(SETS[frame.file.endswith("b.xtc")][frame.frame] == frame.value == k for frame in found[k])
        check_file(f"sets/set-{k}.pdb", found[k], runs, "protein")
        saved = mdtraj.load(f"sets/set-{k}.pdb")
        fitted = saved[:].superpose(first, atom_indices=first.topology.select("backbone"))
        np.testing.assert_allclose(saved.xyz, fitted.xyz, atol=1e-3)


def test_the_sample_is_uniform_and_depends_on_the_seed_alone():
    def sample(**options):
        return save_sets(opened(), lambda frames: np.zeros(len(frames)), "sets", overwrite=True, **options)[0]

    assert sample() == sample(memory="20kB", threads=2) != sample(seed=1)
    drawn = [frame for seed in range(6) for frame in sample(seed=seed, n=35)]
    assert np.mean([frame.file.endswith("a.xtc") for frame in drawn]) == pytest.approx(4 / 7, abs=0.075)  # 3 σ
    assert len(set(drawn)) >= 66  # of 70; 68.9 ± 1 are expected


def test_frames_are_numbered_as_in_the_file():
    found = save_sets(opened(skip=1, stride=10), [np.array([0, 1, 1, 1]), np.array([-1, -1, 0])], "sets")
    assert sorted((frame.file[-5:], frame.frame) for frame in found[0]) == [("a.xtc", 1), ("b.xtc", 21)]


def test_several_topologies(runs):
    def both(select):
        return ks.open(["a.xtc", "mutant.xtc"], top=["a.pdb", "mutant.pdb"], features="torsions", select=select)

    with pytest.raises(ks.InputError, match="lacks some atoms"):
        save_sets(both("protein"), SETS, "sets")
    check_file("sets/set-3.pdb", save_sets(both("backbone"), SETS, "sets")[3], runs, "backbone")
    check_file("1.pdb", save_frames(both("backbone"), [np.zeros(40), np.ones(30)], [1], "1.pdb"), runs, "backbone")


@pytest.mark.parametrize("ending", ["gro", "xtc", "dcd", "trr", "nc", "h5"])
def test_other_formats_hold_the_same_frames_and_replace_the_earlier_ones(ending, tmp_path):
    found = save_sets(opened(), SETS, "sets", n=5)
    expected = mdtraj.load("sets/set-1.pdb")
    assert save_sets(opened(), SETS, "sets", n=5, format=ending, overwrite=True) == found
    topology = {} if ending in ("gro", "h5") else {"top": "sets/set-topology.pdb"}
    np.testing.assert_allclose(mdtraj.load(f"sets/set-1.{ending}", **topology).xyz, expected.xyz, atol=1e-3)
    assert len(list((tmp_path / "sets").glob("*"))) == 3 + len(topology)


def test_earlier_files_go_only_when_asked(tmp_path):
    save_sets(opened(), SETS, "sets")
    (tmp_path / "sets" / "set-mine.pdb").touch()
    with pytest.raises(ks.InputError, match="overwrite=True"):
        save_sets(opened(), SETS, "sets")
    save_sets(opened(), [np.zeros(40), np.zeros(30)], "sets", overwrite=True)
    assert sorted(path.name for path in (tmp_path / "sets").glob("*")) == ["set-0.pdb", "set-mine.pdb"]


@pytest.mark.parametrize(("value", "message"), [(0.5, "whole numbers"), (np.inf, "whole numbers"), (-1, "No frame")])
def test_bad_sets(value, message):
    with pytest.raises(ks.InputError, match=message):
        save_sets(opened(), [np.full(40, value), np.full(30, value)], "sets")


def test_bad_places():
    with pytest.raises(ks.InputError, match="xtc"):
        save_sets(opened(), SETS, "sets", format="mp4")
    with pytest.raises(ks.InputError, match="needs the MD files"):
        save_sets(np.zeros(5), np.zeros(5), "sets")
    with pytest.raises(ks.InputError, match="change the input"):
        save_sets(opened(), SETS, ".")
