"""Finding one topology's atoms in another."""

import operator
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .residues import POLYMERS, SOLUTE, plain_atom_name, residue_kinds, standard_atom_name, standard_name

if TYPE_CHECKING:
    import mdtraj

_Label: TypeAlias = tuple[object, ...]


def _labels(topology: "mdtraj.Topology") -> list[list[_Label]]:
    """Return three labels for every atom: by chain and residue number, by number alone, and by residue's place."""
    by_chain, by_number, by_place = list[_Label](), list[_Label](), list[_Label]()
    places = Counter[bool]()
    for residue, kind in zip(topology.residues, residue_kinds(topology).tolist(), strict=True):
        name, is_solute = standard_name(residue.name) or residue.name, kind in SOLUTE
        places[is_solute] += 1
        for atom in residue.atoms:
            own = (name, standard_atom_name(name, plain_atom_name(atom.name)) if is_solute else atom.name)
            by_chain.append((residue.chain.chain_id, residue.resSeq, *own))
            by_number.append((residue.resSeq, *own))
            by_place.append((is_solute, places[is_solute], *own))
    return [by_chain, by_number, by_place]


def match_atoms(ours: "mdtraj.Topology", atoms: np.ndarray, theirs: "mdtraj.Topology") -> np.ndarray:
    """Return the number in `theirs` of each of some atoms of `ours`; −1 for those that it lacks."""
    our_labels, their_labels = _labels(ours), _labels(theirs)
    if our_labels[0] == their_labels[0]:
        return atoms
    best = np.full(len(atoms), -1)
    for mine, others in zip(our_labels, their_labels, strict=True):
        repeats = Counter(mine) + Counter(others)
        index = {label: number for number, label in enumerate(others) if repeats[label] == 2}
        found = np.array([index.get(mine[atom], -1) for atom in atoms.tolist()], np.int64)
        if (found >= 0).sum() > (best >= 0).sum():
            best = found
    return atoms if (best < 0).any() and our_labels[-1] == their_labels[-1] else best


def site_numbers(topologies: Sequence["mdtraj.Topology"]) -> list[np.ndarray]:
    """Number the atoms of several topologies so that those of one chain, residue number and name are equal.

    A residue of a polymer may be mutated. Any other must keep its name, since two ligands' C1 are unrelated.
    """
    by_letter = all((next(topology.chains).chain_id or "").strip() for topology in topologies)
    numbers: dict[_Label, int] = {}
    found = []
    for topology in topologies:
        places = [
            (
                residue.chain.chain_id if by_letter else residue.chain.index,
                residue.resSeq,
                "" if kind in POLYMERS else residue.name,
            )
            for residue, kind in zip(topology.residues, residue_kinds(topology).tolist(), strict=True)
        ]
        residue_of = [residue.index for residue in topology.residues for _ in residue.atoms]
        names = [label[-1] for label in _labels(topology)[0]]
        # Insertion codes repeat a number. Such residues match in order, if all systems have as many.
        copies, seen, turns = Counter(places), Counter[_Label](), []
        for place in places:
            seen[place] += 1
            turns.append((*place, seen[place], copies[place]))
        labels = [(turns[residue], name) for residue, name in zip(residue_of, names, strict=True)]
        repeats, met, own = Counter(labels), Counter[_Label](), []
        for label in labels:
            met[label] += 1
            own.append(numbers.setdefault((label, met[label], repeats[label]), len(numbers)))
        sites = np.empty(topology.n_atoms, np.int64)
        sites[[atom.index for residue in topology.residues for atom in residue.atoms]] = own
        found.append(sites)
    return found


def is_renamed(ours: "mdtraj.Topology", theirs: "mdtraj.Topology") -> bool:
    """Tell whether two topologies can only be the same atoms in the same order, under other names."""
    if ours.n_atoms != theirs.n_atoms:
        return False
    for mine, other in zip(ours.residues, theirs.residues, strict=False):
        names, other_names = [atom.name for atom in mine.atoms], [atom.name for atom in other.atoms]
        shared = set(names) & set(other_names)
        if len(names) == len(other_names) and any(
            a != b and a in shared and b in shared for a, b in zip(names, other_names, strict=True)
        ):
            return False
    letters = ([atom.name.lstrip("0123456789")[:1] for atom in topology.atoms] for topology in (ours, theirs))
    return operator.eq(*letters) or len({atom.name for atom in theirs.atoms}) == 1
