"""Bond angles and torsions."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...base.options import check_choice
from ...molecules.frames import Frames
from ...molecules.selections import Selection
from ...molecules.system import System
from ...molecules.torsions import BACKBONE, TORSIONS, find_torsions
from .feature import HEAVY, Columns, Definition, Feature, Vectors

_FORMS, _RAW = ("cos ", "sin ", ""), 2


class _Distinct(NamedTuple):
    """Each angle once, though its cosine and sine are two columns."""

    atoms: np.ndarray
    chains: np.ndarray  # of places in `atoms`
    imaged: np.ndarray
    of_column: np.ndarray


@dataclass(frozen=True, eq=False)
class _AngleColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray  # (columns, 3 or 4)
    forms: np.ndarray  # for each column, its place in _FORMS
    imaged: np.ndarray  # (columns, 2 or 3): whether each step goes to the nearest image
    periodic: bool
    whole: np.ndarray
    together: np.ndarray
    suits_a_grid = True

    @cached_property
    def _distinct(self) -> _Distinct:
        is_new = np.r_[True, (self.atoms[1:] != self.atoms[:-1]).any(axis=1)]
        atoms, chains = np.unique(self.atoms[is_new], return_inverse=True)
        return _Distinct(atoms, chains.reshape(-1, self.atoms.shape[1]), self.imaged[is_new], np.cumsum(is_new) - 1)

    def fill(self, frames: Frames, place: np.ndarray, out: np.ndarray) -> None:
        from koopstream_kernels.angles import angles

        distinct = self._distinct
        cosines = 2 * distinct.of_column
        is_in_order = np.array_equal(cosines + self.forms, np.arange(2 * len(distinct.chains)))
        trig = out if is_in_order else np.empty((len(frames), 2 * len(distinct.chains)), np.float32)
        angles(
            frames.rows, np.ascontiguousarray(frames.box), place[distinct.atoms], distinct.chains, distinct.imaged, trig
        )
        if (self.forms == _RAW).all():
            out[:] = np.arctan2(trig[:, cosines + 1], trig[:, cosines])
        elif not is_in_order:
            out[:] = trig[:, cosines + self.forms]

    def needs_whole(self) -> np.ndarray:
        return self.whole

    def needs_together(self) -> np.ndarray:
        return self.together

    def as_stored(self) -> Columns:
        return replace(self, imaged=np.full(self.imaged.shape, self.periodic))

    def only(self, columns: np.ndarray) -> Columns:
        names = [self.names[column] for column in columns.tolist()]
        return replace(
            self, names=names, atoms=self.atoms[columns], forms=self.forms[columns], imaged=self.imaged[columns]
        )

    def meanings(self, sites: np.ndarray) -> Sequence[Hashable]:
        rows = zip(self.forms.tolist(), sites[self.atoms].tolist(), self.imaged.tolist(), strict=True)
        # An angle is the same from either end.
        return [(form, min((*atoms, *imaged), (*atoms[::-1], *imaged[::-1]))) for form, atoms, imaged in rows]

    def definition(self, column: int) -> Definition | None:
        imaged, kind = self.imaged[column], "angle" if self.atoms.shape[1] == 3 else "torsion"
        if imaged.any() != imaged.all():
            return None
        return Definition(_FORMS[self.forms[column]] + kind, self.atoms[column], bool(imaged.all()))


def _columns(system: System, labels: Sequence[str], atoms: np.ndarray, trig: bool, periodic: bool) -> Columns:
    steps = np.stack([atoms[:, :-1], atoms[:, 1:]], axis=2).reshape(-1, 2)
    # A bond is its own nearest image, so a chain of bonds needs no molecule made whole.
    is_bond = system.chemistry.are_bonded(steps).reshape(len(atoms), -1).all(axis=1).repeat(atoms.shape[1] - 1)
    imaged = is_bond & bool(periodic)
    others = Vectors.between(system, steps[~imaged], periodic)
    imaged[~imaged] = others.imaged
    forms = (0, 1) if trig else (_RAW,)
    return _AngleColumns(
        names=[_FORMS[form] + label for label in labels for form in forms],
        atoms=atoms.repeat(len(forms), axis=0),
        forms=np.tile(forms, len(labels)),
        imaged=imaged.reshape(len(atoms), -1).repeat(len(forms), axis=0),
        periodic=bool(periodic),
        whole=others.whole,
        together=others.together,
    )


def _bonded_chains(system: System, select: Selection, length: int) -> list[tuple[int, ...]]:
    """Return every chain of `length` bonded atoms within a selection, once."""
    neighbours: dict[int, set[int]] = {atom: set() for atom in system.select(select).tolist()}
    for first, second in system.chemistry.bonds.tolist():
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
        Any of "phi", "psi", "omega" and "chi1" to "chi5", or of "alpha" to "zeta" for nucleic acids. By default,
        the backbone. A torsion that lacks a bond, as at a missing loop, is left out.
    select : selection
        Keep the torsions whose own residue has an atom in it.
    trig : bool
        Give the cosine and sine of each angle. False gives the angle, which jumps at ±π.
    periodic : bool
        Where the atoms are in several molecules, use their nearest images.

    Examples
    --------
    >>> import mdtraj, koopstream as ks
    >>> top = mdtraj.Topology()
    >>> chain = top.add_chain()
    >>> for number in (1, 2):
    ...     residue = top.add_residue("GLY", chain, number)
    ...     atoms = [top.add_atom(name, mdtraj.element.get_by_symbol(name[0]), residue) for name in ("N", "CA", "C")]
    >>> top.create_standard_bonds()
    >>> zigzag = [[0.12 * atom, 0.08 * (atom % 2), 0] for atom in range(6)]
    >>> data = ks.open(mdtraj.Trajectory([zigzag], top), features=ks.features.Torsions("phi"))
    >>> data.feature_names, data.load()[0][:, 0]
    (['cos phi GLY2', 'sin phi GLY2'], array([-1.], dtype=float32))
    """

    kinds: str | Sequence[str] = BACKBONE
    _: KW_ONLY
    select: Selection = "all"
    trig: bool = True
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        residue_of, labels, rows = system.chemistry.residue_of, [], []
        chosen = set(residue_of[system.select(self.select)].tolist())
        for kind in self.kinds.split() if isinstance(self.kinds, str) else self.kinds:
            for row in find_torsions(system.chemistry, check_choice("A kind of torsion", kind, TORSIONS)):
                if (residue := int(residue_of[row[1]])) in chosen and system.is_kept[row].all():
                    labels.append(f"{kind} {system.residue_names[residue]}")
                    rows.append(row)
        if not rows:
            raise self._nothing("such torsion")
        return _columns(system, labels, np.array(rows), self.trig, self.periodic)


def _chain_columns(feature: Angles | Dihedrals, system: System, word: str, length: int) -> Columns:
    if feature.atoms is None:
        rows = np.array(_bonded_chains(system, feature.select, length), np.int64)
    else:
        rows = system.rows(feature.atoms, length, "atoms")
    if not len(rows):
        raise feature._nothing(f"chain of {length} bonded atoms")
    labels = [" ".join([word, *(system.atom_names[atom] for atom in row)]) for row in rows.tolist()]
    return _columns(system, labels, rows, feature.trig, feature.periodic)


@dataclass(frozen=True)
class Angles(Feature):
    """Bond angles.

    Parameters
    ----------
    select : selection
        Take every chain of three bonded atoms within it.
    atoms : (rows, 3) array of int
        In place of `select`: atom numbers in the topology, from 0.
    trig : bool
        Give the cosine and sine of each angle. False gives the angle, in radians.
    periodic : bool
        Where the atoms are in several molecules, use their nearest images.
    """

    select: Selection = HEAVY
    _: KW_ONLY
    atoms: ArrayLike | None = None
    trig: bool = False
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        return _chain_columns(self, system, "angle", 3)


@dataclass(frozen=True)
class Dihedrals(Feature):
    """The torsions of any four atoms. For phi, psi and the like, see `Torsions`.

    Parameters
    ----------
    select : selection
        Take every chain of four bonded atoms within it.
    atoms : (rows, 4) array of int
        In place of `select`: atom numbers in the topology, from 0.
    trig : bool
        Give the cosine and sine of each angle. False gives the angle, in radians, which jumps at ±π.
    periodic : bool
        Where the atoms are in several molecules, use their nearest images.
    """

    select: Selection = HEAVY
    _: KW_ONLY
    atoms: ArrayLike | None = None
    trig: bool = True
    periodic: bool = True

    def resolve(self, system: System) -> Columns:
        return _chain_columns(self, system, "dihedral", 4)
