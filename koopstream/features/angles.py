"""Bond angles and torsions."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..base.options import one_of
from ..molecules.frames import Frames
from ..molecules.names import atom_names, residue_names
from ..molecules.selections import Selection, atom_rows, select_atoms
from ..molecules.system import System
from .feature import HEAVY, Columns, Feature

if TYPE_CHECKING:
    import mdtraj

SIDE_CHAIN = ("chi1", "chi2", "chi3", "chi4", "chi5")
_FORMS = ("cos ", "sin ", "")


@dataclass(frozen=True, eq=False)
class _AngleColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray  # (columns, 3 or 4)
    forms: np.ndarray  # for each column, its place in _FORMS
    periodic: bool

    def compute(self, frames: Frames, place: np.ndarray) -> np.ndarray:
        from koopstream_kernels.geometry import angles

        first = np.r_[True, (self.atoms[1:] != self.atoms[:-1]).any(axis=1)]
        angle = np.cumsum(first) - 1
        pairs = np.empty((len(frames), int(first.sum()), 2), np.float32)
        angles(frames.rows, np.ascontiguousarray(frames.box), place[self.atoms[first]], self.periodic, pairs)
        if (self.forms == 2).all():
            return np.arctan2(pairs[:, angle, 1], pairs[:, angle, 0])
        return pairs.reshape(len(frames), -1).take(2 * angle + self.forms, axis=1)

    def only(self, columns: np.ndarray) -> Columns:
        return _AngleColumns((), self.atoms[columns], self.forms[columns], self.periodic)

    def definition(self, column: int) -> tuple[str, np.ndarray]:
        return _FORMS[self.forms[column]] + ("angle" if self.atoms.shape[1] == 3 else "torsion"), self.atoms[column]


def _columns(labels: Sequence[str], atoms: ArrayLike, trig: bool, periodic: bool) -> Columns:
    forms = (0, 1) if trig else (2,)
    names = [_FORMS[form] + label for label in labels for form in forms]
    return _AngleColumns(
        names, np.repeat(np.array(atoms, np.int64), len(forms), axis=0), np.tile(forms, len(labels)), periodic
    )


def _bonded_chains(topology: "mdtraj.Topology", select: Selection, length: int) -> list[tuple[int, ...]]:
    """Return every chain of `length` bonded atoms within a selection, once."""
    neighbours: dict[int, set[int]] = {atom: set() for atom in select_atoms(topology, select).tolist()}
    for first, second in ((bond[0].index, bond[1].index) for bond in topology.bonds):
        if first in neighbours and second in neighbours:
            neighbours[first].add(second)
            neighbours[second].add(first)
    chains: list[tuple[int, ...]] = [(atom,) for atom in neighbours]
    for _ in range(length - 1):
        chains = [(*chain, atom) for chain in chains for atom in neighbours[chain[-1]] if atom not in chain]
    return sorted(chain for chain in chains if chain[0] < chain[-1])


@dataclass(frozen=True)
class Torsions(Feature):
    """Backbone or side-chain torsions, named like "cos phi ALA2".

    Parameters
    ----------
    kinds : str or sequence of str
        Any of "phi", "psi", "omega" and "chi1" to "chi5".
    select : selection
        Keep the torsions whose own residue has an atom in it.
    trig : bool
        Give the cosine and sine of each angle. False gives the angle, which jumps at ±π.
    periodic : bool
        Use the nearest image, where the frames have a box.
    """

    kinds: str | Sequence[str] = ("phi", "psi")
    _: KW_ONLY
    select: Selection = "all"
    trig: bool = True
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        from mdtraj.geometry import dihedral

        topology, labels, rows = system.topology, [], []
        residues = residue_names(topology)
        kept = {topology.atom(atom).residue.index for atom in select_atoms(topology, self.select).tolist()}
        for kind in self.kinds.split() if isinstance(self.kinds, str) else self.kinds:
            one_of("A kind of torsion", kind, ("phi", "psi", "omega", *SIDE_CHAIN))
            for row in getattr(dihedral, f"indices_{kind}")(topology).tolist():
                if (residue := topology.atom(row[1]).residue.index) in kept:
                    labels.append(f"{kind} {residues[residue]}")
                    rows.append(row)
        if not rows:
            raise self._nothing("such torsion")
        return _columns(labels, rows, self.trig, self.periodic)


def _chain_columns(feature: "Angles | Dihedrals", system: System, word: str, length: int) -> Columns:
    topology = system.topology
    if feature.atoms is None:
        rows: Sequence[Sequence[int]] = _bonded_chains(topology, feature.select, length)
    else:
        rows = atom_rows(topology, feature.atoms, length, "atoms").tolist()
    if not rows:
        raise feature._nothing(f"chain of {length} bonded atoms")
    names = atom_names(topology)
    labels = [" ".join([word, *(names[atom] for atom in row)]) for row in rows]
    return _columns(labels, rows, feature.trig, feature.periodic)


@dataclass(frozen=True)
class Angles(Feature):
    """All bond angles within `select`, or those of the rows of `atoms`. Other options are as for `Torsions`."""

    select: Selection = HEAVY
    _: KW_ONLY
    atoms: ArrayLike | None = None
    trig: bool = False
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        return _chain_columns(self, system, "angle", 3)


@dataclass(frozen=True)
class Dihedrals(Feature):
    """The torsions of all bonded chains within `select`, or of the rows of `atoms`. See `Torsions`."""

    select: Selection = HEAVY
    _: KW_ONLY
    atoms: ArrayLike | None = None
    trig: bool = True
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        return _chain_columns(self, system, "dihedral", 4)
