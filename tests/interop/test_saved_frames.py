"""A saved frame reopens with the same features, and is fit to start a run."""

import mdtraj
import numpy as np
import pytest
from proteins import in_box, polyalanine
from scipy.spatial.transform import Rotation

import koopstream as ks
from koopstream.io.md.saving import StructureWriter
from koopstream.molecules.frames import OPEN_EDGE
from koopstream.molecules.structure import AtomLabel


def save_all(data, path):
    (length,) = data.lengths
    ks.interop.save_frames(data, np.arange(length), range(length), path)
    return path


@pytest.mark.parametrize("ending", [".pdb", ".gro", ".xtc"])
def test_solvent_keeps_its_place_in_each_frames_own_cell(tmp_path, ending):
    solute = polyalanine(3, 4)
    solute.xyz = np.einsum("fij,faj->fai", Rotation.random(4, random_state=0).as_matrix(), solute.xyz)
    topology = mdtraj.Topology()
    for number in range(6):
        topology.add_atom("O", mdtraj.element.oxygen, topology.add_residue("HOH", topology.add_chain("W"), number + 9))
    run = in_box(solute.stack(mdtraj.Trajectory(np.random.default_rng(0).uniform(0, 4, (4, 6, 3)), topology)))
    run.unitcell_lengths = run.unitcell_lengths + 0.1 * np.arange(4)[:, None]
    features = ["torsions", "distances select='water or name CA'"]
    data = ks.open(run, features=features)
    again = ks.open(save_all(data, tmp_path / f"out{ending}"), top=run if ending == ".xtc" else None, features=features)
    assert again.feature_names == data.feature_names
    np.testing.assert_allclose(again.load(), data.load(), atol=0.02)


def test_names_and_numbers_are_as_in_the_topologys_file(tmp_path):
    residues = ["ALA H  -1 ", "HIE H 100 ", "GLY H 100A", "POPEH 101 "]
    labels = [f" {atom:<3} {residue}" for residue in residues for atom in ("N", "CA", "C", "HN")]
    lines = [f"ATOM  {k + 1:5d} {label}   {1.2 * k:8.3f}{k % 2:8.3f}{k % 3:8.3f}\n" for k, label in enumerate(labels)]
    (tmp_path / "in.pdb").write_text("".join(lines))
    data = ks.open(tmp_path / "in.pdb", features="torsions")
    saved = save_all(data, tmp_path / "out.pdb").read_text().splitlines()
    assert [line[12:27] for line in saved if line.startswith("ATOM")] == labels
    assert "frame 0 of" in saved[0] and "in.pdb" in saved[0]
    assert save_all(data, tmp_path / "out.gro").read_text().splitlines()[2].startswith("   -1ALA      N")


def test_a_line_break_in_a_name_breaks_no_line(tmp_path):
    run = polyalanine(2, 1)
    run.topology.atom(0).name = "%s\nEND"
    assert mdtraj.load(save_all(ks.open(run, features="distances"), tmp_path / "out.pdb")).n_atoms == run.n_atoms


def test_a_box_with_an_open_side_fits_its_field(tmp_path):
    run = in_box(polyalanine(2, 1))
    run.unitcell_lengths = np.array([[5, 5, OPEN_EDGE]])
    labels = [AtomLabel(atom.name, atom.residue.name) for atom in run.topology.atoms]
    StructureWriter(run.topology, labels).save(run, [""], tmp_path / "slab.pdb")
    assert mdtraj.load(tmp_path / "slab.pdb", no_boxchk=True).unitcell_lengths[0] == pytest.approx([5, 5, 999.9])
