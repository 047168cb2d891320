"""Distances between atoms and between residues, and what is made of them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..base.options import real, whole
from ..molecules.frames import Frames
from ..molecules.names import atom_names, residue_names
from ..molecules.selections import Selection, atom_rows, select_atoms
from ..molecules.system import System
from .feature import HEAVY, Columns, Feature

if TYPE_CHECKING:
    import mdtraj


@dataclass(frozen=True, eq=False)
class _DistanceColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray
    ranges: np.ndarray  # for each column, two ranges in `atoms`
    periodic: bool
    cutoff: float | None = None

    def compute(self, frames: Frames, place: np.ndarray) -> np.ndarray:
        from koopstream_kernels.geometry import closest_distances

        out = np.empty((len(frames), len(self.ranges)), np.float32)
        closest_distances(
            frames.rows, np.ascontiguousarray(frames.box), place[self.atoms], self.ranges, self.periodic, out
        )
        # Contacts stay floats, so that a damaged frame is a NaN and not "no contact".
        return out if self.cutoff is None else np.where(np.isfinite(out), out < self.cutoff, out)

    def only(self, columns: np.ndarray) -> Columns:
        return replace(self, names=(), ranges=self.ranges[columns])

    def definition(self, column: int) -> tuple[str, np.ndarray] | None:
        a, b, c, d = self.ranges[column]
        return ("distance", self.atoms[[a, c]]) if b - a == d - c == 1 and self.cutoff is None else None


def _pairs(feature: Feature, first: np.ndarray, second: np.ndarray | None) -> np.ndarray:
    """Return each pair within one set, or each pair across two, once."""
    if second is None:
        feature._check_count(len(first) * (len(first) - 1) // 2)
        return first[np.column_stack(np.triu_indices(len(first), 1))]
    feature._check_count(len(first) * len(second))
    pairs = np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])
    mirrored = np.isin(pairs[:, 0], second) & np.isin(pairs[:, 1], first) & (pairs[:, 0] >= pairs[:, 1])
    return pairs[~mirrored]


@dataclass(frozen=True)
class Distances(Feature):
    """Distances between atoms: all pairs within `select`, all from `select` to `other`, or the rows of `atoms`.

    With `periodic`, the nearest image is used where the frames have a box.
    """

    select: Selection = HEAVY
    other: Selection | None = None
    _: KW_ONLY
    atoms: ArrayLike | None = None
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        topology = system.topology
        if self.atoms is None:
            other = None if self.other is None else select_atoms(topology, self.other, "other")
            pairs = _pairs(self, select_atoms(topology, self.select), other)
        else:
            pairs = atom_rows(topology, self.atoms, 2, "atoms")
        if not len(pairs):
            raise self._nothing("pair of atoms")
        labels, (atoms, places) = atom_names(topology), np.unique(pairs, return_inverse=True)
        names = [f"distance {labels[a]} {labels[b]}" for a, b in pairs.tolist()]
        return _DistanceColumns(
            names, atoms, places.reshape(-1, 2).repeat(2, axis=1) + np.array([0, 1, 0, 1]), self.periodic
        )


@dataclass(frozen=True)
class ResidueDistances(Feature):
    """The distance between the closest heavy atoms of two residues.

    Parameters
    ----------
    select, other : selection
        Without `other`: all pairs of residues in `select`. With it: all pairs across the two, as for
        a protein and its ligand. Only selected atoms count.
    separation : int
        Without `other`, leave out residues of one chain that are fewer than this apart.
    periodic : bool
        Use the nearest image, where the frames have a box.
    """

    select: Selection = "protein"
    other: Selection | None = None
    _: KW_ONLY
    separation: int = 3
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        return self._columns(system.topology, "closest", None)

    def _columns(self, topology: "mdtraj.Topology", word: str, cutoff: float | None) -> Columns:
        first = _heavy_atoms_by_residue(topology, self.select, "select")
        if self.other is None:
            second, pairs = first, _pairs(self, np.array(list(first), np.int64), None)
            chains = np.array([residue.chain.index for residue in topology.residues])[pairs]
            apart = pairs[:, 1] - pairs[:, 0] >= whole("separation", self.separation)
            pairs = pairs[apart | (chains[:, 0] != chains[:, 1])]
        else:
            second = _heavy_atoms_by_residue(topology, self.other, "other")
            pairs = _pairs(self, np.array(list(first), np.int64), np.array(list(second), np.int64))
        if not len(pairs):
            raise self._nothing(f"pair of residues {self.separation} or more apart" if second is first else "pair")
        atoms: list[int] = []
        ranges: dict[tuple[int, int], tuple[int, int]] = {}
        for side, groups in enumerate((first, second)):
            for residue, members in groups.items():
                ranges[side, residue] = (len(atoms), len(atoms) + len(members))
                atoms += members
        labels = residue_names(topology)
        names = [f"{word} {labels[a]} {labels[b]}" for a, b in pairs.tolist()]
        table = np.array([(*ranges[0, a], *ranges[1, b]) for a, b in pairs.tolist()], np.int64)
        return _DistanceColumns(names, np.array(atoms, np.int64), table, self.periodic, cutoff)


def _heavy_atoms_by_residue(topology: "mdtraj.Topology", selection: Selection, option: str) -> dict[int, list[int]]:
    groups: dict[int, list[int]] = {}
    for atom in map(topology.atom, np.unique(select_atoms(topology, selection, option)).tolist()):
        if atom.element is None or atom.element.atomic_number != 1:
            groups.setdefault(atom.residue.index, []).append(atom.index)
    return groups


@dataclass(frozen=True)
class Contacts(ResidueDistances):
    """1 where the closest heavy atoms of two residues are within `cutoff` nm, else 0. See `ResidueDistances`."""

    _: KW_ONLY
    cutoff: float = 0.45

    def resolve(self, system: System) -> Columns:
        return self._columns(system.topology, "contact", real("cutoff", self.cutoff))


@dataclass(frozen=True, eq=False)
class _DridColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray
    partners: np.ndarray

    def compute(self, frames: Frames, place: np.ndarray) -> np.ndarray:
        from koopstream_kernels.geometry import drid

        out = np.empty((len(frames), len(self.atoms), 3), np.float32)
        drid(frames.rows, place[self.atoms], self.partners, out)
        return out.reshape(len(frames), -1)


@dataclass(frozen=True)
class DRID(Feature):
    """Three moments of each atom's reciprocal distances to the others not bonded to it (Zhou and Caflisch 2012)."""

    select: Selection = HEAVY

    def resolve(self, system: System) -> Columns:
        atoms, labels = np.unique(select_atoms(system.topology, self.select)), atom_names(system.topology)
        place = {atom: index for index, atom in enumerate(atoms.tolist())}
        partners = ~np.eye(len(atoms), dtype=bool)
        for a, b in ((bond[0].index, bond[1].index) for bond in system.topology.bonds):
            if a in place and b in place:
                partners[place[a], place[b]] = partners[place[b], place[a]] = False
        if not partners.any(axis=1).all():
            raise InputError(f"{self!r} has an atom that is bonded to all the others. Select more atoms.")
        names = [f"drid {moment} {labels[atom]}" for atom in place for moment in ("mean", "spread", "skew")]
        return _DridColumns(names, atoms, partners)
