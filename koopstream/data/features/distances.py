"""Distances between atoms and between residues, and what is made of them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError
from ...base.options import check_integer, check_number
from ...molecules.frames import Frames
from ...molecules.selections import Selection
from ...molecules.system import System
from .feature import HEAVY, Columns, Definition, Feature, Vectors, digest


@dataclass(frozen=True, eq=False)
class _DistanceColumns(Columns):
    """The least distance between two groups of atoms."""

    names: Sequence[str]
    atoms: np.ndarray  # group after group
    starts: np.ndarray  # of each group in `atoms`, and the end of the last
    pairs: np.ndarray  # for each column, its two groups
    imaged: np.ndarray
    periodic: bool
    whole: np.ndarray
    together: np.ndarray
    cutoff: float | None
    suits_a_grid = True

    @classmethod
    def of(
        cls,
        system: System,
        names: Sequence[str],
        groups: Sequence[Sequence[int]],
        pairs: np.ndarray,
        periodic: bool,
        cutoff: float | None = None,
    ) -> _DistanceColumns:
        sizes = np.array([len(group) for group in groups])
        atoms, starts = np.concatenate(groups).astype(np.int64), np.r_[0, np.cumsum(sizes)]
        firsts = atoms[starts[:-1]]
        vectors = Vectors.between(system, firsts[pairs], periodic)
        whole, together = (atoms[np.isin(firsts, found).repeat(sizes)] for found in (vectors.whole, vectors.together))
        # Unsigned, so that a kernel need not allow for counting from the end.
        starts, pairs = starts.astype(np.uint32), np.ascontiguousarray(pairs, np.uint32)
        return cls(names, atoms, starts, pairs, vectors.imaged, bool(periodic), whole, together, cutoff)

    def fill(self, frames: Frames, place: np.ndarray, out: np.ndarray) -> None:
        from koopstream_kernels.distances import closest_distances, contacts

        groups = np.ascontiguousarray(frames.box), place[self.atoms], self.starts, self.pairs, self.imaged
        if self.cutoff is None:
            closest_distances(frames.rows, *groups, out)
        else:  # contacts stay floats, so that a damaged frame is a NaN and not "no contact"
            contacts(frames.rows, *groups, self.cutoff, out)

    def needs_whole(self) -> np.ndarray:
        return self.whole

    def needs_together(self) -> np.ndarray:
        return self.together

    def as_stored(self) -> Columns:
        return replace(self, imaged=np.full(len(self.pairs), self.periodic))

    def only(self, columns: np.ndarray) -> Columns:
        names = [self.names[column] for column in columns.tolist()]
        return replace(self, names=names, pairs=self.pairs[columns], imaged=self.imaged[columns])

    def meanings(self, sites: np.ndarray) -> Sequence[Hashable]:
        groups = [digest(np.sort(group)) for group in np.split(sites[self.atoms], self.starts[1:-1])]
        rows = zip(self.pairs.tolist(), self.imaged.tolist(), strict=True)
        return [(*sorted((groups[first], groups[second])), imaged) for (first, second), imaged in rows]

    def shared(self, columns: np.ndarray) -> Columns:
        used, pairs = np.unique(self.pairs[columns], return_inverse=True)
        sizes = np.asarray(np.diff(self.starts), np.int64)
        return replace(
            self,
            names=[self.names[column] for column in columns.tolist()],
            atoms=self.atoms[np.isin(np.arange(len(sizes)), used).repeat(sizes)],
            starts=np.r_[0, np.cumsum(sizes[used])].astype(np.uint32),
            pairs=np.ascontiguousarray(pairs.reshape(-1, 2), np.uint32),
            imaged=self.imaged[columns],
        )

    def definition(self, column: int) -> Definition | None:
        first, second = (self.atoms[self.starts[group] : self.starts[group + 1]] for group in self.pairs[column])
        return Definition("distance", np.r_[first, second], bool(self.imaged[column]), len(first), self.cutoff)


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
    """Distances between atoms, in nm.

    Parameters
    ----------
    select, other : selection
        Without `other`: all pairs within `select`. With it: all pairs across the two.
    atoms : (rows, 2) array of int
        In place of `select`: atom numbers in the topology, from 0.
    periodic : bool
        Across molecules, use the nearest image. Within one, a distance is direct.

    Examples
    --------
    >>> import mdtraj, koopstream as ks
    >>> top = mdtraj.Topology()
    >>> residue = top.add_residue("GLY", top.add_chain(), 1)
    >>> atoms = [top.add_atom(name, mdtraj.element.carbon, residue) for name in ("CA", "C")]
    >>> run = mdtraj.Trajectory([[[0, 0, 0], [0.15, 0, 0]]], top)
    >>> ks.open(run, features=ks.features.Distances(atoms=[[0, 1]])).load()
    [array([[0.15]], dtype=float32)]
    """

    select: Selection = HEAVY
    other: Selection | None = None
    _: KW_ONLY
    atoms: ArrayLike | None = None
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        if self.atoms is None:
            other = None if self.other is None else system.select(self.other, "other")
            pairs = _pairs(self, system.select(self.select), other)
        else:
            pairs = system.rows(self.atoms, 2, "atoms")
        if not len(pairs):
            raise self._nothing("pair of atoms")
        labels, (atoms, places) = system.atom_names, np.unique(pairs, return_inverse=True)
        names = [f"distance {labels[a]} {labels[b]}" for a, b in pairs.tolist()]
        return _DistanceColumns.of(system, names, atoms[:, None].tolist(), places.reshape(-1, 2), self.periodic)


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
        Across molecules, use the nearest image. Within one, a distance is direct.
    """

    select: Selection = "protein"
    other: Selection | None = None
    _: KW_ONLY
    separation: int = 3
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        return self._columns(system, "closest", None)

    def _columns(self, system: System, word: str, cutoff: float | None) -> Columns:
        first = _heavy_atoms_by_residue(system, self.select, "select")
        residues = np.array(list(first), np.int64)
        if self.other is None:
            groups, pairs = list(first.values()), _pairs(self, residues, None)
            places = np.searchsorted(residues, pairs)
            chain = np.array([system.chemistry.topology.residue(index).chain.index for index in first])[places]
            molecule = system.chemistry.molecule[[group[0] for group in groups]][places]
            apart = pairs[:, 1] - pairs[:, 0] >= check_integer("separation", self.separation)
            kept = apart | (chain[:, 0] != chain[:, 1]) | (molecule[:, 0] != molecule[:, 1])
            pairs, places = pairs[kept], places[kept]
        else:
            second = _heavy_atoms_by_residue(system, self.other, "other")
            groups, others = [*first.values(), *second.values()], np.array(list(second), np.int64)
            pairs = _pairs(self, residues, others)
            places = np.column_stack(
                [residues.searchsorted(pairs[:, 0]), len(first) + others.searchsorted(pairs[:, 1])]
            )
        if not len(pairs):
            raise self._nothing(f"pair of residues {self.separation} or more apart" if self.other is None else "pair")
        labels = system.residue_names
        names = [f"{word} {labels[a]} {labels[b]}" for a, b in pairs.tolist()]
        return _DistanceColumns.of(system, names, groups, places, self.periodic, cutoff)


def _heavy_atoms_by_residue(system: System, selection: Selection, option: str) -> dict[int, list[int]]:
    atoms = np.unique(system.select(selection, option))
    atoms = atoms[~system.chemistry.is_hydrogen[atoms]]
    groups: dict[int, list[int]] = {}
    for residue, atom in zip(system.chemistry.residue_of[atoms].tolist(), atoms.tolist(), strict=True):
        groups.setdefault(residue, []).append(atom)
    return groups


@dataclass(frozen=True)
class Contacts(ResidueDistances):
    """1 where the closest heavy atoms of two residues are within `cutoff`, else 0.

    Parameters
    ----------
    select, other : selection
        The pairs of residues, as for `ResidueDistances`.
    separation, periodic
        As for `ResidueDistances`.
    cutoff : float
        In nm.
    """

    _: KW_ONLY
    cutoff: float = 0.45

    def resolve(self, system: System) -> Columns:
        return self._columns(system, "contact", check_number("cutoff", self.cutoff))


@dataclass(frozen=True, eq=False)
class _DridColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray
    partners: np.ndarray
    n_partners: np.ndarray

    def fill(self, frames: Frames, place: np.ndarray, out: np.ndarray) -> None:
        from koopstream_kernels.drid import central_moments

        central_moments(frames.rows, place[self.atoms], self.partners, self.n_partners, out)
        out[:, 2::3] = np.cbrt(out[:, 2::3], dtype=float)

    def meanings(self, sites: np.ndarray) -> Sequence[Hashable]:
        own = sites[self.atoms]
        order = np.argsort(own)
        everything = digest(own[order], self.partners[np.ix_(order, order)])
        return [(everything, site, moment) for site in own.tolist() for moment in range(3)]


@dataclass(frozen=True)
class DRID(Feature):
    """Three moments of each atom's reciprocal distances to the others not bonded to it (Zhou and Caflisch 2012).

    Each atom gives the mean, the standard deviation and the cube root of the third central moment, all in 1 / nm.

    Parameters
    ----------
    select : selection
        The atoms. Only distances among these count.
    """

    select: Selection = HEAVY

    def resolve(self, system: System) -> Columns:
        atoms, labels = np.unique(system.select(self.select)), system.atom_names
        place = {atom: index for index, atom in enumerate(atoms.tolist())}
        partners = ~np.eye(len(atoms), dtype=bool)
        for a, b in system.chemistry.bonds.tolist():
            if a in place and b in place:
                partners[place[a], place[b]] = partners[place[b], place[a]] = False
        if not partners.any(axis=1).all():
            raise InputError(f"{self!r} has an atom that is bonded to all the others. Select more atoms.")
        names = [f"drid {moment} {labels[atom]}" for atom in place for moment in ("mean", "spread", "skew")]
        return _DridColumns(names, atoms, partners, partners.sum(axis=1))
