"""The order of atoms: whether a run keeps to that of its topology, and finding one topology's atoms in another."""

import operator
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..base.errors import warn
from .bonds import PairLengths
from .chemistry import Chemistry
from .frames import Frames
from .residues import POLYMERS, SOLUTE, plain_atom_name, residue_kinds, standard_atom_name, standard_name

if TYPE_CHECKING:
    import mdtraj

# Lengths, in nm.
_BOND, _FAR_TOO_LONG = (0.085, 0.2), 0.3
# A sound run stretches no bond so far. Two programs' orders within residues may differ in only one bond of twenty.
_LEAST_SHARE, _LEAST_COUNT = 0.02, 3
_Label: TypeAlias = tuple[object, ...]


def _lengths(chemistry: Chemistry, frames: Frames, pairs: np.ndarray) -> np.ndarray:
    first = Frames(frames.rows[:1].copy())
    chemistry.tidy_boxes(first)
    return PairLengths([first])(pairs)


def _is_atomistic(xyz: np.ndarray) -> bool:
    """Tell, whatever their order, whether nearly all atoms are a bond from their nearest. Beads are further apart."""
    from scipy.spatial import KDTree

    if not np.isfinite(xyz).all():
        return False
    nearest = KDTree(xyz).query(xyz[:: 1 + len(xyz) // 2000], 2)[0][:, 1]
    return bool(((nearest > _BOND[0]) & (nearest < _BOND[1])).mean() > 0.9)


def warn_of_other_order(chemistry: Chemistry, own: Frames | None, frame: Frames, name: str) -> None:
    """Measure the solute's bonds in a run's frame. Solvent is left out, since its many sound bonds would hide them."""
    bonds = chemistry.links if own else chemistry.bonds
    bonds = bonds[chemistry.is_solute[bonds].all(axis=1)]
    if own:
        bonds = bonds[_lengths(chemistry, own, bonds) < _BOND[1]]
    lengths = _lengths(chemistry, frame, bonds)
    count = int((lengths > _FAR_TOO_LONG).sum())
    if count >= max(_LEAST_COUNT, _LEAST_SHARE * len(bonds)) and _is_atomistic(frame.xyz[0, np.unique(bonds)]):
        first, second = map(chemistry.topology.atom, bonds[np.nanargmax(lengths)].tolist())
        no_box = (
            "" if frame.box.any() else " If the molecules are split over a box that the run lacks, join them first."
        )
        warn(
            f"{count:,} of {len(bonds):,} bonds of the topology {name} are far too long in the run's first frame, such "
            f"as {first} to {second} at {np.nanmax(lengths):.2f} nm. The run probably has its atoms in another order, "
            f"so features would be of the wrong atoms. Give top= the topology that the run was made with.{no_box}"
        )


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
