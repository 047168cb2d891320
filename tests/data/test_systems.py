"""A wild type and its mutants in one model."""

import json
import pickle
import shutil
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from click.testing import CliRunner
from peptides import peptide
from twins import quietly

import koopstream as ks
from koopstream.cli import main

RUNS, TOPS = ["wt.xtc", "mutant.xtc"], ["wt.pdb", "mutant.pdb"]
CA = "name CA"


def mutated(run):
    """Cut LYS2 down to alanine, which also shifts the numbers of all later atoms."""
    run = run.atom_slice(run.topology.select("not (resSeq 2 and name CG CD CE NZ)"))
    run.topology.residue(1).name = "ALA"
    return run


def save(run, name):
    run.xyz[:, -3:] += 0.6  # or the ligand is near enough to count as bonded
    run.unitcell_lengths = np.full((len(run), 3), 4.0)
    run[0].save(f"{name}.pdb")
    run.xyz = (run.xyz + np.random.default_rng(0).uniform(-0.5, 0.5, (len(run), 1, 3))) % 4  # broken over the box
    run.save(f"{name}.xtc")


@pytest.fixture(autouse=True)
def systems(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(peptide(40), "wt"), save(mutated(peptide(30, seed=1)), "mutant")


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(
    ("features", "lost"),
    [
        ("torsions", None),
        (ks.features.Torsions("phi chi1"), "cos chi1 LYS2"),
        ("distances", "distance ALA1-N LYS2-CG"),
        ("angles", "angle LYS2-CA LYS2-CB LYS2-CG"),
        (ks.features.ResidueDistances("protein", "resname LIG"), "closest LYS2 LIG7"),
        (["torsions", "contacts"], "contact LYS2 LYS5"),
        (ks.features.Coordinates(fit=CA, reference="wt.pdb"), "x LYS2-CG"),
        ([ks.features.RMSD(CA, reference="wt.pdb"), ks.features.DRID(CA)], None),
        (["torsions", ks.features.RMSD(CA)], "rmsd 0"),
        (["torsions", "drid"], "drid mean ALA1-N"),
    ],
)
def test_shared_features_equal_those_of_each_system_alone(features, lost, whole):
    with quietly():
        alone = [ks.open(run, top=top, features=features, whole=whole) for run, top in zip(RUNS, TOPS, strict=True)]
    if lost is None:
        data = ks.open(RUNS, top=TOPS, features=features, whole=whole)
    else:
        with pytest.warns(ks.DataWarning, match=f"Left out.*{lost}") as caught:
            data = ks.open(RUNS, top=TOPS, features=features, whole=whole)
        assert len(caught) == 1 and lost not in data.feature_names
    for run, own, residue in zip(pickle.loads(pickle.dumps(data)).load(), alone, ("LYS2", "ALA2"), strict=True):
        columns = [own.feature_names.index(name.replace("LYS2", residue)) for name in data.feature_names]
        np.testing.assert_array_equal(run, own.load()[0][:, columns])


def test_atoms_may_come_in_another_order():
    run = mdtraj.load("wt.xtc", top="wt.pdb")
    ligand, protein = (run.atom_slice(run.topology.select(part)) for part in ("resname LIG", "protein"))
    other = ligand.stack(protein)
    for chain, letter in zip(other.topology.chains, "BA", strict=True):
        chain.chain_id = letter
    other.save("other.xtc")
    first, second = ks.open(["wt.xtc", "other.xtc"], top=["wt.pdb", other.topology], features="distances").load()
    np.testing.assert_allclose(first, second, atol=1e-5)


def test_a_function_needs_the_same_atoms_in_all():
    data = ks.open(RUNS, top=TOPS, select="backbone", features=mdtraj.compute_rg)
    alone = ks.open(RUNS[1], top=TOPS[1], select="backbone", features=mdtraj.compute_rg)
    np.testing.assert_array_equal(data.load()[1], alone.load()[0])
    with pytest.raises(ks.InputError, match="same atoms in every system"):
        ks.open(RUNS, top=TOPS, features=mdtraj.compute_rg)


def test_topologies_go_with_inputs_or_else_with_runs():
    save(peptide(20, seed=2), "wt2")
    assert ks.open(["wt*.xtc", "mutant.xtc"], top=TOPS, features="torsions").lengths == [40, 20, 30]
    assert ks.open("*.xtc", top=["mutant.pdb", "wt.pdb", "wt.pdb"], features="torsions").lengths == [30, 40, 20]
    assert ks.open([["wt*.xtc"], "mutant.xtc"], top=TOPS, features="torsions").lengths == [60, 30]
    with pytest.raises(ks.InputError, match="2 topologies, for 1 input with 3 runs"):
        ks.open("*.xtc", top=TOPS, features="torsions")
    with pytest.raises(ks.InputError, match="has 48 atoms, but the topology mutant.pdb has 44"):
        ks.open(RUNS, top=TOPS[::-1], features="torsions")
    with pytest.raises(ks.InputError, match="no feature in common"):
        ks.open(RUNS, top=TOPS, features="rmsd")


def test_shifted_residue_numbers_are_refused():
    top = mdtraj.load("wt.pdb").topology
    for residue in top.residues:
        residue.resSeq += 1
    options = {"top": [top, "mutant.pdb"], "features": "torsions"}
    with pytest.raises(ks.InputError, match="number both alike"):
        ks.open(["wt.xtc", "mutant.xtc"], **options)
    with pytest.warns(ks.DataWarning, match="Left out"):
        assert len(ks.open(["wt.xtc", "mutant.xtc"], unchecked="atoms", **options)) == 2


def test_stores_grow_by_a_mutant_and_merge():
    data = ks.open(RUNS, top=TOPS, features="torsions")
    expected = ks.accumulate(data.load(), 2)[2].cov_0t
    wild = ks.accumulate(ks.open("wt.xtc", top="wt.pdb", features="torsions"), 2, store="run.h5")
    np.testing.assert_allclose(ks.accumulate(data, 2, store="run.h5")[2].cov_0t, expected, atol=1e-12)
    merged = ks.accumulate(data[:1], 2) + ks.accumulate(data[1:], 2)
    np.testing.assert_allclose(merged[2].cov_0t, expected, atol=1e-12)
    with pytest.raises(ks.InputError, match="count frames twice"):
        wild + ks.accumulate(data, 2)
    with pytest.raises(ks.InputError, match="LYS2"):
        wild + ks.accumulate(ks.open("mutant.xtc", top="mutant.pdb", features="torsions"), 2)


def test_a_saved_frame_is_never_read_with_another_systems_numbers():
    coordinate = [np.zeros(40), np.ones(30)]
    with pytest.raises(ks.InputError, match="lacks some atoms"):
        ks.interop.save_frames(ks.open(RUNS, top=TOPS, features="torsions"), coordinate, [1], "frame.pdb")


def test_the_command_line_repeats_top():
    flags = ["--top", TOPS[0], "--top", TOPS[1], "--features", "torsions", "--json"]
    found = json.loads(CliRunner().invoke(main, ["info", *RUNS, *flags], catch_exceptions=False).stdout)
    assert found["lengths"] == [40, 30] and found["systems"].startswith("2")


def test_systems_give_the_runs_of_each_by_its_topologys_name(tmp_path):
    with quietly():
        both = ks.open(
            ["wt.xtc", "mutant.xtc", "wt.xtc"], top=[*TOPS, "wt.pdb"], features="torsions", unchecked="copies"
        )
    assert {name: runs.lengths for name, runs in both.systems.items()} == {"wt": [40, 40], "mutant": [30]}
    assert "wt (2 runs), mutant (1 run)" in repr(both)
    stored = ks.open(ks.featurize(both, "features.h5"))
    np.testing.assert_array_equal(stored.systems["mutant"].load(), both[[1]].load())


def test_topologies_of_one_name_are_told_by_their_folders_and_one_solute_is_one_system():
    for folder, name in (("a", "wt"), ("b", "mutant"), ("c", "wt")):
        Path(folder).mkdir()
        shutil.copy(f"{name}.pdb", f"{folder}/system.pdb"), shutil.copy(f"{name}.xtc", folder)
    both = ks.open(["a", "b", "c"], top=[f"{folder}/system.pdb" for folder in "abc"], features="torsions")
    assert {name: len(runs) for name, runs in both.systems.items()} == {"a": 2, "b": 1}


def test_a_mutant_that_brings_its_own_topology_is_another_system():
    assert list(ks.open(TOPS, features="distances select='name CA and resSeq > 2'").systems) == ["wt", "mutant"]


@pytest.mark.parametrize("names", [["x", "y"], ["x", "x", "y"]])
def test_names_go_with_the_items_or_the_runs(names):
    runs = list(np.random.default_rng(0).normal(size=(3, 50, 2)))
    data = ks.open([ks.open(runs[:2]), runs[2]], system=names)
    assert {name: len(own) for name, own in data.systems.items()} == {"x": 2, "y": 1}
    assert "several systems" in ks.tica(ks.accumulate(data, 1)).doubts[0].reason
    with pytest.raises(ks.InputError, match="has 4 names"):
        ks.open(runs, system=list("abcd"))


def test_a_store_follows_a_system_that_is_given_a_name():
    for options in ({}, {"system": "wild type"}):
        moments = ks.accumulate(ks.open("wt.xtc", top="wt.pdb", features="torsions", **options), 1, store="run.h5")
    assert not moments.facts.pooled
