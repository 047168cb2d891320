"""A topology whose waters were spared mdtraj is the one that mdtraj makes."""

import mdtraj
import pytest

from koopstream.io.structures import load_structure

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
