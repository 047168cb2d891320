"""Waters are most of a topology, and all alike. So mdtraj parses only the two ends of each row of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import mdtraj

WATER_NAMES = (b"HOH", b"SOL", b"WAT", b"TIP3", b"TIP4")


class Columns:
    """Lines of text whose fields have fixed places."""

    def __init__(self, lines: Sequence[bytes], width: int) -> None:
        self.characters = np.array(lines, f"S{width}").view(np.uint8).reshape(len(lines), width)

    def text(self, *fields: slice) -> np.ndarray:
        joined = np.concatenate([self.characters[:, field] for field in fields], axis=1)
        return joined.view(f"S{joined.shape[1]}")[:, 0]

    def number(self, field: slice) -> np.ndarray:
        """Return NaN for all but decimal digits at the right of the field."""
        own = self.characters[:, field]
        digits, is_blank = own - np.uint8(ord("0")), np.logical_and.accumulate(own == ord(" "), axis=1)
        is_plain = ((digits <= 9) | is_blank).all(axis=1) & ~is_blank[:, -1]
        return np.where(is_plain, (digits * ~is_blank) @ 10 ** np.arange(own.shape[1])[::-1], np.nan)


def repeated_waters(
    residues: np.ndarray, may_repeat: np.ndarray, numbers: np.ndarray, serials: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    """Return for each line 0 to leave it out, or else how many residues its own stands for.

    Each argument has an item for each line. `residues` changes from one to the next, `numbers` are theirs, and `rest`
    is all of a line but the numbers and coordinates.
    """
    firsts = np.flatnonzero(np.r_[True, residues[1:] != residues[:-1]])
    sizes = np.diff(firsts, append=len(residues))
    steps = np.repeat(sizes, sizes)
    before = np.maximum(np.arange(len(residues)) - steps, 0)  # the same atom of the water before
    is_next = (numbers == numbers[before] + 1) & (serials == serials[before] + steps) & (rest == rest[before])
    follows = np.logical_and.reduceat(is_next & may_repeat & may_repeat[before], firsts)
    follows &= np.r_[False, sizes[1:] == sizes[:-1]]
    kept = np.flatnonzero(~(follows & np.r_[follows[1:], False]))
    copies = np.zeros(len(firsts), np.int64)
    copies[kept] = np.diff(kept, append=len(firsts))
    return np.repeat(copies, sizes)


def with_repeated_waters(short: "mdtraj.Topology", counts: np.ndarray) -> "mdtraj.Topology":
    """`counts` has, for each atom of the whole topology, what `repeated_waters` gave."""
    import mdtraj

    if counts.all():
        return short
    n_copies, whole = counts[counts > 0].tolist(), mdtraj.Topology()
    copies: list[list[mdtraj.core.topology.Atom]] = [[] for _ in n_copies]
    for chain in short.chains:
        own_chain = whole.add_chain(chain.chain_id)
        for residue in chain.residues:
            atoms = list(residue.atoms)
            for step in range(n_copies[atoms[0].index]):
                own = whole.add_residue(residue.name, own_chain, residue.resSeq + step, residue.segment_id)
                for atom in atoms:
                    added = whole.add_atom(atom.name, atom.element, own, atom.serial + len(atoms) * step)
                    added.formal_charge = getattr(atom, "formal_charge", None)
                    copies[atom.index].append(added)
    for bond in short.bonds:
        for first, second in zip(copies[bond[0].index], copies[bond[1].index], strict=False):
            whole.add_bond(first, second, bond.type, bond.order)
    return whole
