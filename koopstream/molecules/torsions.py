"""The named torsions of proteins and nucleic acids."""

import itertools

import numpy as np

from .chemistry import Chemistry
from .residues import SOLUTE, Kind, plain_atom_name

SIDE_CHAIN = ("chi1", "chi2", "chi3", "chi4", "chi5")
# A sign marks an atom of the residue before or after. The second atom is always in the torsion's own residue.
_PATTERNS = {
    "phi": "-C N CA C",
    "psi": "N CA C +N",
    "omega": "CA C +N +CA",
    "alpha": "-O3' P O5' C5'",
    "beta": "P O5' C5' C4'",
    "gamma": "O5' C5' C4' C3'",
    "delta": "C5' C4' C3' O3'",
    "epsilon": "C4' C3' O3' +P",
    "zeta": "C3' O3' +P +O5'",
}
_OF_NUCLEOTIDES = ("alpha", "beta", "gamma", "delta", "epsilon", "zeta")
BACKBONE = ("phi", "psi", *_OF_NUCLEOTIDES)
TORSIONS = (*_PATTERNS, *SIDE_CHAIN)


def find_torsions(chemistry: Chemistry, kind: str) -> np.ndarray:
    """Return the four atoms of each torsion of a kind that has its bonds."""
    if kind in SIDE_CHAIN:  # these stay within a residue
        from mdtraj.geometry import dihedral

        return getattr(dihedral, f"indices_{kind}")(chemistry.topology).astype(np.int64)
    is_candidate = chemistry.kinds == Kind.NUCLEIC if kind in _OF_NUCLEOTIDES else np.isin(chemistry.kinds, SOLUTE)
    residues = {
        index: {plain_atom_name(atom.name): atom.index for atom in chemistry.topology.residue(index).atoms}
        for index in np.flatnonzero(is_candidate).tolist()
    }
    pattern = [({"-": -1, "+": 1}.get(word[0], 0), word.lstrip("+-")) for word in _PATTERNS[kind].split()]
    found = ([residues.get(index + offset, {}).get(name, -1) for offset, name in pattern] for index in residues)
    rows = np.array([row for row in found if -1 not in row], np.int64).reshape(-1, 4)
    for step, (offset, next_offset) in enumerate(itertools.pairwise(offset for offset, _ in pattern)):
        if offset != next_offset:
            rows = rows[chemistry.are_bonded(rows[:, step : step + 2])]
    return rows
