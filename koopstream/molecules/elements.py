"""Mending the elements that were guessed from atom names or masses."""

import re
from typing import TYPE_CHECKING

import numpy as np

from .residues import POLYMERS, Kind, standard_name

if TYPE_CHECKING:
    import mdtraj
    from mdtraj.core.topology import Atom

# What HG, HE1, HO2' or a hydrogen that was made heavier for long time steps are taken for.
_MISTAKEN_FOR_HYDROGEN = {"Hg", "He", "Ho", "Hf", "Hs", "D", "T", "Li", "VS"}


def _right_symbol(atom: "Atom", kind: Kind) -> str | None:
    """Return the symbol of an atom's element, if it has another."""
    symbol = "VS" if atom.element is None else atom.element.symbol
    letter = atom.name.lstrip("0123456789")[:1].upper()
    if letter == symbol or kind is Kind.ION:
        return None
    if symbol == "D":
        return "H"
    if letter == "H" and symbol in _MISTAKEN_FOR_HYDROGEN and atom.residue.n_atoms > 1:
        # A compound of mercury has few atoms or none that are named like its hydrogens.
        others = [other for other in atom.residue.atoms if other.name.startswith("H") and other is not atom]
        return "H" if kind is not Kind.OTHER or others or symbol != "Hg" or atom.name.upper() != "HG" else None
    # CA, CD and NE in a standard residue are not calcium, cadmium and neon.
    if kind in POLYMERS and letter and letter in "CNOSP" and standard_name(atom.residue.name) is not None:
        return None if symbol == "Se" or re.match("S[CD]\\d", atom.name) else letter
    return None


def with_right_elements(topology: "mdtraj.Topology", kinds: np.ndarray) -> "mdtraj.Topology":
    """Return the topology, or a mended copy of it."""
    import mdtraj

    kind_of = [Kind(kind) for kind in kinds.tolist()]
    found = ((atom.index, _right_symbol(atom, kind_of[atom.residue.index])) for atom in topology.atoms)
    if not (wrong := {index: symbol for index, symbol in found if symbol is not None}):
        return topology
    mended = topology.subset(range(topology.n_atoms))  # unlike copy(), this keeps the chains' names
    for index, symbol in wrong.items():
        mended.atom(index).element = mdtraj.element.get_by_symbol(symbol)
    return mended
