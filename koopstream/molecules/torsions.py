"""The named torsions of proteins and nucleic acids."""

import itertools

import numpy as np

from .bonds import as_pairs, stretches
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


def _across_rings(chemistry: Chemistry, residues: dict[int, dict[str, int]]) -> dict[tuple[int, int], int]:
    """Return the residue that is a step of ±1 from each end of a cyclic peptide, by (residue, step)."""

    def bonded(steps: list[tuple[int, int]]) -> list[tuple[int, int]]:
        steps = [(one, other) for one, other in steps if "C" in residues[one] and "N" in residues.get(other, {})]
        atoms = as_pairs((residues[one]["C"], residues[other]["N"]) for one, other in steps)
        return list(itertools.compress(steps, chemistry.are_bonded(atoms)))

    joined = [index for index, _ in bonded([(index, index + 1) for index in residues])]
    rings = bonded([(last, first) for first, last in stretches(joined)])
    return {(last, 1): first for last, first in rings} | {(first, -1): last for last, first in rings}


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
    across = _across_rings(chemistry, residues)
    found = (
        [residues.get(across.get((index, offset), index + offset), {}).get(name, -1) for offset, name in pattern]
        for index in residues
    )
    rows = np.array([row for row in found if -1 not in row], np.int64).reshape(-1, 4)
    for step, (offset, next_offset) in enumerate(itertools.pairwise(offset for offset, _ in pattern)):
        if offset != next_offset:
            rows = rows[chemistry.are_bonded(rows[:, step : step + 2])]
    return rows
