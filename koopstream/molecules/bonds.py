"""Which atoms are bonded, and which hang together where a topology does not say."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .frames import Frames, nearest_lengths
from .residues import POLYMERS, Kind, plain_atom_name, standard_name
from .structure import Structure

if TYPE_CHECKING:
    import mdtraj
    from mdtraj.core.topology import Residue

# The bond from one residue of a chain to the next, and the atoms that stand for a residue where that is missing.
_CHAIN_BOND = {Kind.PROTEIN: ("C", "N"), Kind.NUCLEIC: ("O3'", "P")}
_BEADS = ("CA", "BB", "P", "BB1", "C4'")
# Lengths, in nm.
_LONGEST_BOND, _LONGEST_TO_HYDROGEN = 0.22, 0.13
_HEAVY_BOND = (0.11, 0.185)  # between residues, where nothing but the length speaks for it
_SURELY_BROKEN = 0.25  # a chain's bond is 0.13 or 0.16 long, and atoms that only touch are 0.27 apart or more
_LONGEST_BEAD_STEP = {Kind.PROTEIN: 0.47, Kind.NUCLEIC: 0.85}
_SURELY_ONE_MOLECULE = 30  # atoms in a residue; a larger one may be a whole liquid
_MOST_FOR_ALL_PAIRS = 1500


def as_pairs(pairs: Iterable[Sequence[int]]) -> np.ndarray:
    return np.array(list(pairs), np.int64).reshape(-1, 2)


@dataclass(frozen=True)
class PairLengths:
    """Measures in whatever frames are at hand: the topology's own, and the first of a run."""

    frames: Sequence[Frames]

    def __bool__(self) -> bool:
        return bool(self.frames)

    def __call__(self, pairs: np.ndarray) -> np.ndarray:
        """Return the least length in any of them, since one may be broken over a box that it does not give."""
        lengths = np.full(len(pairs), np.nan)
        for frames in self.frames:
            lengths = np.fmin(lengths, nearest_lengths(frames, pairs))
        return lengths


def components(n_atoms: int, pairs: np.ndarray) -> np.ndarray:
    """Label the sets of atoms that pairs connect, in the order of their first atoms."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(n_atoms, n_atoms))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _by_name(residue: "Residue") -> dict[str, int]:
    return {plain_atom_name(atom.name): atom.index for atom in residue.atoms}


def _neighbours_in_chains(topology: "mdtraj.Topology", kinds: np.ndarray) -> Iterator[tuple["Residue", "Residue"]]:
    """Yield each amino acid or nucleotide with the next, where both are in one chain."""
    for index in np.flatnonzero((kinds[:-1] == kinds[1:]) & np.isin(kinds[:-1], POLYMERS)).tolist():
        first, second = topology.residue(index), topology.residue(index + 1)
        if first.chain is second.chain:
            yield first, second


def _numbered_in_turn(first: "Residue", second: "Residue") -> bool:
    return second.resSeq - first.resSeq in (0, 1) or (first.resSeq, second.resSeq) == (-1, 1)


def _template_bonds(topology: "mdtraj.Topology", kinds: np.ndarray, bonded: np.ndarray) -> np.ndarray:
    """Return the bonds within the residues that have none, and that are forms of a standard one."""
    import mdtraj

    has_bond = np.zeros(topology.n_atoms, bool)
    has_bond[bonded.ravel()] = True
    renamed, numbers = mdtraj.Topology(), []
    for residue in map(topology.residue, np.flatnonzero(np.isin(kinds, POLYMERS)).tolist()):
        if not any(has_bond[atom.index] for atom in residue.atoms):
            # Every amino acid has the backbone of alanine. Each gets a chain of its own, to be joined later.
            fallback = "ALA" if kinds[residue.index] == Kind.PROTEIN else "U"
            twin = renamed.add_residue(standard_name(residue.name) or fallback, renamed.add_chain())
            for name, index in _by_name(residue).items():
                renamed.add_atom(name, mdtraj.element.carbon, twin)
                numbers.append(index)
    renamed.create_standard_bonds()
    return as_pairs((numbers[first.index], numbers[second.index]) for first, second in renamed.bonds)


def stretches(joined: Iterable[int]) -> list[tuple[int, int]]:
    """Return the first and last residue of each unbroken stretch, given the residues that are bonded to the next."""
    members = set(joined)
    firsts, lasts = (sorted(index for index in members if index + step not in members) for step in (-1, 1))
    return [(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]


def _peptide_ends(topology: "mdtraj.Topology", residue_of: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return the last C and the first N of each peptide, which are bonded if it is cyclic."""
    found = []
    for first, last in stretches(residue_of[links[:, 0]].tolist()):
        head, tail = _by_name(topology.residue(first)), _by_name(topology.residue(last))
        if "N" in head and "C" in tail and "OXT" not in tail:
            found.append((tail["C"], head["N"]))
    return as_pairs(found)


def true_bonds(structure: Structure, kinds: np.ndarray, residue_of: np.ndarray, lengths_of: PairLengths) -> np.ndarray:
    """Return the bonds as sorted pairs. Those that were guessed from names are checked and completed."""
    topology = structure.topology
    bonds = np.sort(np.array([atom.index for bond in topology.bonds for atom in bond], np.int64).reshape(-1, 2), axis=1)
    if structure.has_true_bonds:
        return bonds
    within = bonds[residue_of[bonds[:, 0]] == residue_of[bonds[:, 1]]]
    added = _template_bonds(topology, kinds, within)
    within = np.concatenate([within, added])
    # Lengths say something only where the structure is a real one, as the bonds within its residues show.
    lengths = lengths_of(within[np.isin(kinds[residue_of[within[:, 0]]], POLYMERS)])
    can_measure = len(lengths) > 0 and (lengths < _LONGEST_BOND).mean() > 0.9

    candidates, plausible = [], []
    for first, second in _neighbours_in_chains(topology, kinds):
        ours, theirs, (start, end) = _by_name(first), _by_name(second), _CHAIN_BOND[kinds[first.index]]
        if start in ours and end in theirs:
            candidates.append((ours[start], theirs[end]))
            plausible.append(_numbered_in_turn(first, second) and "OXT" not in ours)
    links = as_pairs(candidates)
    holds = lengths_of(links) < _SURELY_BROKEN if can_measure else np.array(plausible, bool)
    if can_measure:
        ends = _peptide_ends(topology, residue_of, links[holds])
        lengths = lengths_of(ends)
        added = np.concatenate([added, ends[(lengths > _HEAVY_BOND[0]) & (lengths < _HEAVY_BOND[1])]])
    as_number = np.array([topology.n_atoms, 1])
    found = np.sort(np.sort(np.concatenate([bonds, added, links[holds]]), axis=1) @ as_number)
    found = found[(np.diff(found, prepend=-1) != 0) & ~np.isin(found, links[~holds] @ as_number)]
    return np.column_stack(np.divmod(found, topology.n_atoms))


def _residue_tree(
    atoms: np.ndarray, is_hydrogen: np.ndarray, is_one_molecule: bool, lengths_of: PairLengths
) -> np.ndarray:
    """Tie the atoms of a residue together by their shortest distances; as pairs of places in `atoms`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    count = len(atoms)
    if not lengths_of:
        return as_pairs(itertools.pairwise(range(count)) if is_one_molecule else ())
    # In a very large residue, an atom's neighbours are looked for only among the next in the file.
    reach = count if count <= _MOST_FOR_ALL_PAIRS else 32
    pairs = np.concatenate([np.arange(count - gap)[:, None] + np.array([0, gap]) for gap in range(1, reach)])
    lengths = np.nan_to_num(lengths_of(atoms[pairs]), nan=1.0) + 1e-6  # a length of 0 would count as no edge
    if not is_one_molecule:
        is_bond = lengths < np.where(is_hydrogen[atoms[pairs]].any(axis=1), _LONGEST_TO_HYDROGEN, _LONGEST_BOND)
        pairs, lengths = pairs[is_bond], lengths[is_bond]
    # Before SciPy 1.17.1, this takes only 32-bit indices.
    tree = minimum_spanning_tree(coo_array((lengths, tuple(pairs.T.astype(np.int32))), shape=(count, count))).tocoo()
    return np.column_stack([tree.row, tree.col]).astype(np.int64)


def ties(
    topology: "mdtraj.Topology",
    kinds: np.ndarray,
    residue_of: np.ndarray,
    bonds: np.ndarray,
    is_hydrogen: np.ndarray,
    lengths_of: PairLengths,
) -> np.ndarray:
    """Return pairs of atoms that stay close though no bond says so: in ligands, Cα traces and coarse models."""
    part = components(topology.n_atoms, bonds)
    found, trees = [as_pairs(())], dict[tuple[str, ...], np.ndarray]()
    one_part = np.zeros(topology.n_residues, np.int64)
    one_part[residue_of] = part
    for residue in map(topology.residue, np.unique(residue_of[part != one_part[residue_of]]).tolist()):
        atoms = np.array([atom.index for atom in residue.atoms], np.int64)
        if (key := (residue.name, *(atom.name for atom in residue.atoms))) not in trees:
            is_one = len(atoms) <= _SURELY_ONE_MOLECULE or kinds[residue.index] != Kind.OTHER
            trees[key] = _residue_tree(atoms, is_hydrogen, is_one, lengths_of)
        found.append(atoms[trees[key]])
    part = components(topology.n_atoms, np.concatenate([bonds, *found]))
    return np.concatenate(
        [*found, _bead_ties(topology, kinds, part, lengths_of), _unit_ties(topology, kinds, part, lengths_of)]
    )


def _bead_ties(topology: "mdtraj.Topology", kinds: np.ndarray, part: np.ndarray, lengths_of: PairLengths) -> np.ndarray:
    """Tie the residues of a chain that lack the atoms of the bond between them."""
    candidates, longest, plausible = [], [], []
    for first, second in _neighbours_in_chains(topology, kinds):
        ours, theirs, (start, end) = _by_name(first), _by_name(second), _CHAIN_BOND[kinds[first.index]]
        if not (start in ours and end in theirs):
            bead = next((name for name in _BEADS if name in ours and name in theirs), None)
            pair = (ours[bead], theirs[bead]) if bead else (first.atom(0).index, second.atom(0).index)
            if part[pair[0]] != part[pair[1]]:
                candidates.append(pair)
                longest.append(_LONGEST_BEAD_STEP[kinds[first.index]])
                plausible.append(_numbered_in_turn(first, second))
    pairs = as_pairs(candidates)
    is_close = lengths_of(pairs) < longest
    can_measure = len(pairs) > 0 and is_close.mean() > 0.7
    return pairs[is_close if can_measure else np.array(plausible, bool)]


def _unit_ties(topology: "mdtraj.Topology", kinds: np.ndarray, part: np.ndarray, lengths_of: PairLengths) -> np.ndarray:
    """Tie neighbours in the file that are a bond's length apart: caps, sugars, and the units of other polymers."""
    found = []
    may_be_tied = (np.maximum(kinds[:-1], kinds[1:]) <= Kind.OTHER) | (kinds[:-1] == Kind.LIPID)
    for index in np.flatnonzero(may_be_tied).tolist() if lengths_of else ():
        first, second = topology.residue(index), topology.residue(index + 1)
        ours, theirs = ([a.index for a in residue.atoms if not a.name.startswith("H")] for residue in (first, second))
        if ours and theirs and part[ours[-1]] != part[theirs[0]] and len(ours) * len(theirs) <= 10_000:
            pairs = np.column_stack([np.repeat(ours, len(theirs)), np.tile(theirs, len(ours))])
            lengths = np.nan_to_num(lengths_of(pairs), nan=np.inf)
            if _HEAVY_BOND[0] < lengths.min() < _HEAVY_BOND[1]:
                found.append(pairs[lengths.argmin()])
    return as_pairs(found)


def missing_loops(topology: "mdtraj.Topology", kinds: np.ndarray) -> np.ndarray:
    """Return an atom on each side of where the numbering of a chain skips ahead."""
    return as_pairs(
        (first.atom(0).index, second.atom(0).index)
        for first, second in _neighbours_in_chains(topology, kinds)
        if second.resSeq > first.resSeq + 1 and "OXT" not in _by_name(first)
    )
