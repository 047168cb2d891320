"""Atoms that are not what they seem."""

import mdtraj
import numpy as np
import pytest
from proteins import polyalanine

import koopstream as ks
from koopstream.io.structures import load_structure


def molecule(residues):
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    for number, (residue_name, names) in enumerate(residues):
        residue = topology.add_residue(residue_name, chain, number % 6 + 1)
        for name in names.split():
            topology.add_atom(name, mdtraj.element.carbon, residue)
    return mdtraj.Trajectory(0.1 * np.arange(topology.n_atoms)[None, :, None] * [1, 0.1, 0], topology)


@pytest.mark.parametrize(
    ("residues", "n_atoms"),
    [
        ([("ALA", "MN1 MN2 N CA MCB1 MCB2 CB C O")], 5),
        ([("GLY", "N DN CA DCA C DC O DO LPOA LPOB")], 4),
        ([("LIG", "C1 C2 MN1 CL1 LP1")], 4),
        ([("ALA", "BB SC1")] * 6 + [("ALA", "CA")] * 6, 12),
        ([("ALA", "BB SC1 CA")] * 6, 12),
    ],
    ids=["dummy masses", "Drude", "a lone pair", "Go sites last", "Go sites within"],
)
def test_virtual_sites_are_no_heavy_atoms(residues, n_atoms):
    assert ks.open(molecule(residues), features="coordinates").n_features == 3 * n_atoms


def test_sites_may_be_asked_for():
    assert ks.open(molecule([("ALA", "BB SC1 CA")] * 3), features="distances select='name CA'").n_features == 3


def test_a_top_file_finds_its_includes_in_several_libraries(tmp_path, monkeypatch):
    files = {
        "first/toy.ff/forcefield.itp": "[ defaults ]\n1 2\n",
        "second/ligand.itp": "[ moleculetype ]\nLIG 3\n[ atoms ]\n1 C 1 LIG C1 1 0 12\n2 C 1 LIG C2 2 0 12\n",
        "run/topol.top": '#include "toy.ff/forcefield.itp"\n#include "ligand.itp"\n[ molecules ]\nLIG 2\n',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setenv("GMXLIB", f"{tmp_path / 'first'}:{tmp_path / 'second'}")
    assert load_structure(tmp_path / "run/topol.top").topology.n_atoms == 4
    monkeypatch.delenv("GMXLIB")
    with pytest.raises(ks.InputError, match="includes toy.ff/forcefield.itp.*GMXLIB"):
        load_structure(tmp_path / "run/topol.top")


def test_plumed_counts_the_atoms_of_the_whole_simulation():
    whole = polyalanine(3, 50)
    kept = whole.topology.select("name CA and resid 0 2")
    data = ks.open(whole.atom_slice(kept), features="distances periodic=True", whole=False)
    model = ks.tica(ks.accumulate(data, 1))
    assert "simulation of 2 atoms" in ks.interop.to_plumed(model, data)
    text = ks.interop.to_plumed(model, data, top=whole)
    assert f"simulation of {whole.n_atoms} atoms" in text and f"ATOMS={kept[0] + 1},{kept[1] + 1}" in text
