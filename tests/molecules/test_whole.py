"""Molecules that the box has broken give the features of their unbroken twins."""

import itertools

import mdtraj
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from proteins import CUBE, OCTAHEDRON, SLANTED, STRAND, assemble, broken, in_box, polyalanine, shifted, zigzag

import koopstream as ks

BOXES = {"cube": CUBE, "slanted": SLANTED, "octahedron": OCTAHEDRON}
NAMES = ["rmsd", "coordinates", "drid", "distances", "residue-distances", "torsions", "dihedrals", "angles"]


def values(run, features, top=None, **options):
    return ks.open(run, top=top, features=features, **options).load()[0]


def direct(run, selection="all"):
    pairs = list(itertools.combinations(run.topology.select(selection), 2))
    return mdtraj.compute_distances(run, pairs, periodic=False)


def complex_of(seed=0):
    ligand = shifted(zigzag([("LIG", ["C1", "C2", "C3", "O1"])], seed=seed, first=20), [0, 0.8, 0])
    return polyalanine(7, seed=seed).stack(shifted(polyalanine(6, seed=seed + 1, first=10), [0, 0, 0.9])).stack(ligand)


@pytest.mark.parametrize("angles", BOXES.values(), ids=BOXES)
@pytest.mark.parametrize("name", NAMES)
def test_a_broken_complex_and_its_broken_reference(name, angles):
    run = complex_of()
    found, expected = values(broken(run, 5, angles), name), values(run, name)
    if name == "coordinates":  # the reference is whole about its first atom, wherever that is
        found, expected = (x - np.tile(x[:, :3], run.n_atoms) for x in (found, expected))
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_the_unbroken_twins_are_right():
    run = polyalanine()
    np.testing.assert_allclose(values(broken(run), "rmsd", run)[1:, 0], mdtraj.rmsd(run, run[0])[1:], atol=1e-4)
    np.testing.assert_allclose(values(broken(run), "drid"), mdtraj.compute_drid(run), atol=2e-4)
    np.testing.assert_allclose(values(broken(run), mdtraj.compute_rg)[:, 0], mdtraj.compute_rg(run), atol=1e-5)


@given(st.integers(0, 10**6), st.sampled_from(list(BOXES)), st.sampled_from(["all", "name CA", "name O or name C1"]))
def test_any_choice_of_images_gives_the_same_shape(seed, box, selection):
    run = in_box(complex_of(seed % 5), 6, BOXES[box])
    scattered = run[:]
    scattered.xyz += np.random.default_rng(seed).integers(-2, 3, run.xyz.shape) @ run.unitcell_vectors
    found = values(scattered, ks.features.Distances(selection, periodic=False))
    np.testing.assert_allclose(found, direct(run, selection), atol=3e-5)


@pytest.mark.parametrize("kept", ["all", "name CA", "name N CA C"])
@pytest.mark.parametrize("has_structure", [True, False])
def test_a_strand_longer_than_half_the_box_without_bonds(tmp_path, kept, has_structure):
    strand = polyalanine(12, shape=STRAND)
    strand = strand.atom_slice(strand.topology.select(kept))
    bare = mdtraj.Topology.from_dataframe(strand.topology.to_dataframe()[0])
    broken(strand, 4.8).save(tmp_path / "x.trr")
    top = mdtraj.Trajectory(strand.xyz[:1], bare) if has_structure else bare
    assert direct(strand).max() > 3.5
    np.testing.assert_allclose(values(tmp_path / "x.trr", "distances", top), direct(strand), atol=1e-5)


@pytest.mark.parametrize("size", [12, 45])
def test_a_ligand_without_bonds(size):
    ligand = zigzag([("LIG", [f"C{k}" for k in range(size)])])
    np.testing.assert_allclose(values(broken(ligand, 7), "distances"), direct(ligand), atol=1e-5)


def test_a_ligand_stays_at_the_tip_of_a_lopsided_molecule():
    """It is more than half a box from the centre, so centres would put it on the wrong side."""
    strand = polyalanine(22, 1, (-180, 180))
    axis = strand.xyz[0, -4] - strand.xyz[0, 1]
    blob = shifted(zigzag([("ALA", ["C"] * 3)], 1), 0)
    tip = strand.xyz[0, -4] + 0.5 * axis / np.linalg.norm(axis)
    run = strand.stack(shifted(assemble([("LIG", ["C1", "C2", "C3"])], blob.xyz, 30), tip))
    edges = np.abs(axis) + 1.9
    assert (np.abs(tip) > edges / 2 - 0.8).any()
    feature = ks.features.Distances("name CA", "resname LIG", periodic=False)
    np.testing.assert_allclose(values(broken(run, edges), feature), values(run, feature), atol=1e-5)


def test_pairs_across_molecules_go_to_the_nearest_image():
    run = in_box(polyalanine(12, shape=STRAND).stack(shifted(zigzag([("LIG", ["C1", "C2"])], first=20), 1.9)), 4.5)
    alphas, ligand = run.topology.select("name CA"), run.topology.select("resname LIG")
    expected = mdtraj.compute_distances(run, list(itertools.product(alphas, ligand)))
    np.testing.assert_allclose(values(run, ks.features.Distances(alphas, ligand)), expected, atol=1e-5)


def test_a_missing_loop_leaves_one_molecule():
    strand = polyalanine(12, shape=STRAND)
    strand = strand.atom_slice(strand.topology.select("not resSeq 6 7"))
    np.testing.assert_allclose(values(broken(strand, 6), "distances"), direct(strand), atol=1e-5)


def test_a_liquid_in_one_residue_is_no_molecule():
    grid = np.array(list(itertools.product(np.arange(4) * 0.5, repeat=3)))
    liquid = in_box(assemble([("MOL", [f"C{k}" for k in range(64)])], [grid, grid[::-1]]), 2)
    expected = mdtraj.compute_distances(liquid, list(itertools.combinations(range(64), 2)))
    np.testing.assert_allclose(values(liquid, "distances"), expected, atol=1e-5)


@pytest.mark.parametrize("edge", [0.1, 0.4])
def test_a_placeholder_cell_is_no_box(edge):
    run = complex_of()
    np.testing.assert_array_equal(values(in_box(run, edge), NAMES), values(run, NAMES))
    assert values(in_box(run, edge), lambda t: np.full(len(t), t.unitcell_lengths is None)).all()


def test_a_damaged_atom_or_box_is_a_nan():
    run = broken(polyalanine())
    run.xyz[2, 3, 0] = run.unitcell_lengths[4, 1] = np.nan
    ends = values(run, ks.features.Distances(atoms=[[0, 3], [0, 39]]))
    assert np.isnan(ends[2, 0]) and np.isnan(ends[4]).all() and np.isfinite(ends[[0, 1, 3, 5]]).all()


def test_atoms_can_stay_as_they_are_stored():
    run = broken(polyalanine(12, shape=STRAND), 4.8)
    np.testing.assert_array_equal(values(run, lambda t: t.xyz, whole=False), run.xyz.reshape(len(run), -1))
    expected = mdtraj.compute_distances(run, list(itertools.combinations(range(run.n_atoms), 2)))
    np.testing.assert_allclose(values(run, "distances", whole=False), expected, atol=1e-5)


def test_saved_frames_are_whole(tmp_path):
    run = complex_of()
    data = ks.open(broken(run, 5, SLANTED), features="torsions")
    (frame,) = ks.interop.save_frames(data, np.arange(6.0), [3], tmp_path / "frame.pdb")
    np.testing.assert_allclose(direct(mdtraj.load(tmp_path / "frame.pdb")), direct(run[frame.frame]), atol=3e-4)


def test_plumed_is_told_to_make_molecules_whole():
    run = broken(polyalanine(12, 60, STRAND), 4.8)
    data = ks.open(run, features=ks.features.Distances(atoms=[[1, 56], [2, 31]]))
    script = ks.interop.to_plumed(ks.tica(ks.accumulate(data, 1)), data)
    xyz, box = run.xyz[0].copy(), run.unitcell_lengths[0]
    (action,) = [line for line in script.splitlines() if line.startswith("WHOLEMOLECULES")]
    for entity in action.split()[1:]:
        for before, atom in itertools.pairwise(np.array(entity.partition("=")[2].split(","), int) - 1):
            xyz[atom] -= box * np.rint((xyz[atom] - xyz[before]) / box)
    assert "DISTANCE ATOMS=2,57 NOPBC" in script
    np.testing.assert_allclose(np.linalg.norm(xyz[[1, 2]] - xyz[[56, 31]], axis=1), data[0][0], atol=1e-5)
