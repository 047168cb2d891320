"""A topology whose waters were spared mdtraj is the one that mdtraj makes."""

import itertools

import mdtraj
import numpy as np
import pytest

from koopstream import InputError
from koopstream.io.file import File
from koopstream.io.md import pdb, saving
from koopstream.io.md.text import TextTrajectoryReader
from koopstream.io.structures import load_structure
from koopstream.molecules.frames import Frames
from koopstream.molecules.structure import AtomLabel

WATERS = {"HOH": ("O", "H1", "H2"), "SOL": ("OW", "HW1", "HW2"), "NA": ("NA",)}


def described(topology):
    atoms = [
        (a.name, a.serial, a.element, a.residue.index, str(a.residue), a.residue.chain.index, a.residue.chain.chain_id)
        for a in topology.atoms
    ]
    return atoms, sorted((bond[0].index, bond[1].index) for bond in topology.bonds)


@pytest.mark.parametrize("first", [1, 9995])
def test_rows_of_waters_among_other_things(tmp_path, first):
    lines, serial = [], 0
    for number, name in enumerate(["HOH"] * 12 + ["NA"] + ["SOL"] * 9 + ["HOH"] * 2 + ["SOL"] * 8, first):
        for atom in WATERS[name]:
            serial += 1
            lines.append(
                f"ATOM  {serial:5} {atom:^4} {name:3} A{number % 10_000:4}    {serial:8.3f}{0:8.3f}{0:8.3f}  1.00  0.00"
            )
        lines += ["TER"] * (number == first + 27)
    (path := tmp_path / "x.pdb").write_text("\n".join([*lines, "CONECT   25   37", "END"]))
    assert described(load_structure(path).topology) == described(mdtraj.load_pdb(path).topology)


@pytest.mark.parametrize("n_decimal", [3, 20], ids=["letters", "decimal"])
def test_a_ligand_keeps_its_bonds_where_the_serials_go_on_with_letters(tmp_path, monkeypatch, n_decimal):
    monkeypatch.setattr(saving, "_DECIMAL_SERIALS", n_decimal)
    topology = mdtraj.Topology()
    residue = topology.add_residue("LIG", topology.add_chain())
    atoms = [topology.add_atom(f"C{k}", mdtraj.element.carbon, residue) for k in range(6)]
    for first, second in itertools.pairwise(atoms):
        topology.add_bond(first, second)
    frame = mdtraj.Trajectory(0.15 * np.arange(6)[None, :, None] * [1, 0, 0], topology)
    saving.StructureWriter(frame.topology, [AtomLabel(atom.name, "LIG", "") for atom in atoms]).save(
        frame, ["x"], tmp_path / "x.pdb"
    )
    assert ("CONECT    3A0000" in (tmp_path / "x.pdb").read_text()) == (n_decimal == 3)
    bonds = load_structure(tmp_path / "x.pdb").topology.bonds
    assert [(first.index, second.index) for first, second in bonds] == list(itertools.pairwise(range(6)))


def test_serials_that_start_again_bond_only_neighbours():
    places = [(1, 0), (2, 1.5), (1, 40), (2, 60)]
    atoms = [b"HETATM%5d  C   LIG A   1    %8.3f   0.000   0.000" % place for place in places]
    assert pdb._listed_bonds(atoms, [b"CONECT    1    2"]) == {(0, 1)}


@pytest.mark.parametrize("ending", ["gro", "pdb"])
@pytest.mark.parametrize("sites", [("OW", "HW1", "HW2"), ("OW", "HW1", "HW2", "MW")])
def test_waters_of_three_or_four_sites_between_ions_are_those_of_mdtraj(tmp_path, ending, sites):
    topology, path = mdtraj.Topology(), str(tmp_path / f"x.{ending}")
    chain, kinds = topology.add_chain(), [*["SOL"] * 6, "NA", *["SOL"] * 2, "NA", *["SOL"] * 5]
    for number, kind in enumerate(kinds, 1):
        residue = topology.add_residue(kind, chain, number + 10 * (number > 13))
        for name in sites if kind == "SOL" else ["NA"]:
            topology.add_atom(name, mdtraj.element.hydrogen if name[0] == "H" else mdtraj.element.oxygen, residue)
    xyz = np.random.default_rng(0).uniform(-3, 30, (3, topology.n_atoms, 3))
    run = mdtraj.Trajectory(xyz, topology, [0.5, 2.5, 4.5], np.full((3, 3), 40), np.tile([80, 90, 70], (3, 1)))
    run.save(path, **({"precision": 4} if ending == "gro" else {}))
    theirs, ours = mdtraj.load(path), load_structure(path).topology

    def described(of):
        atoms = [(each.name, each.element, each.serial, each.residue.name, each.residue.resSeq) for each in of.atoms]
        return atoms, sorted((first.index, second.index) for first, second in of.bonds)

    assert described(ours) == described(theirs.topology)
    if ending == "gro":
        with open(path, "a") as file:
            file.write("\n")
        frames = Frames(TextTrajectoryReader(File(path)).read(0, 3))
        np.testing.assert_equal(
            (frames.xyz, frames.box, frames.time), (theirs.xyz, theirs.unitcell_vectors.astype("f4"), theirs.time)
        )


@pytest.mark.parametrize("last_frame", ["1\n{atom}", "2\n{atom}{atom}   3 3 3\n"])
def test_a_gro_frame_without_its_box_or_with_other_atoms_is_named(tmp_path, last_frame):
    atom = "    1SOL     OW    1   0.100   0.200   0.300\n"
    (path := tmp_path / "x.gro").write_text(f"first\n1\n{atom}   3 3 3\nsecond\n" + last_frame.format(atom=atom))
    with pytest.raises(InputError, match=r"Frame 1 of .*x\.gro does not have"):
        load_structure(path)
