"""Features that fit each frame to a reference."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...base.errors import InputError, listing
from ...io.structures import TopologyLike, load_structure
from ...molecules.chemistry import Chemistry
from ...molecules.frames import Frames
from ...molecules.matching import match_atoms, site_numbers
from ...molecules.selections import Selection
from ...molecules.structure import Structure
from ...molecules.system import System
from ...molecules.whole import whole_coordinates
from .feature import HEAVY, Columns, Feature, digest

if TYPE_CHECKING:
    import mdtraj

Reference: TypeAlias = "TopologyLike | np.ndarray | Sequence[TopologyLike | np.ndarray]"


@dataclass(frozen=True, eq=False)
class References:
    """(structures, atoms, 3) arrays."""

    whole: np.ndarray
    as_stored: np.ndarray

    @classmethod
    def of(cls, reference: Reference | None, system: System, atoms: np.ndarray) -> References:
        """Take some of the system's atoms from each reference; by default, from the topology's own structure."""
        if isinstance(reference, Sequence) and not isinstance(reference, str):
            parts = [cls.of(item, system, atoms) for item in reference]
            return cls(np.concatenate([p.whole for p in parts]), np.concatenate([p.as_stored for p in parts]))
        structure = _structure(reference, system)
        if structure.frames is None:
            raise InputError(
                'The topology has no coordinates to fit to. Give the feature a reference, as in "rmsd '
                "reference='native.pdb'\"."
            )
        frames, own_atoms = structure.frames.of_atoms(slice(None)), _own_atoms(structure, system, atoms)
        as_stored = frames.xyz[:, own_atoms].astype(float)
        if not frames.box.any() and system.first_frame:  # it may have been cut from a run, without its box
            frames.box[:] = system.first_frame.box
        is_same = structure.topology is system.structure.topology
        chemistry = system.chemistry if is_same else Chemistry.of(structure, frames)
        whole = whole_coordinates(chemistry, frames, own_atoms)
        return cls(whole.xyz.astype(float), as_stored)


def _structure(reference: TopologyLike | np.ndarray | None, system: System) -> Structure:
    if reference is None:
        return replace(system.structure, frames=system.structure.frames and system.structure.frames[:1])
    if not isinstance(reference, np.ndarray):
        return load_structure(reference)
    xyz, n_all = reference.reshape(-1, *reference.shape[-2:]), system.chemistry.n_atoms
    if xyz.shape[1:] not in ((n_all, 3), (len(system.atoms), 3)):
        raise InputError(f"The reference has {xyz.shape[1]:,} atoms, but the topology has {n_all:,}.")
    frames = Frames.zeros(len(xyz), xyz.shape[1])
    frames.xyz[:] = xyz
    return Structure(system.structure.topology if xyz.shape[1] == n_all else system.topology, frames)


def _by_site(ours: mdtraj.Topology, atoms: np.ndarray, theirs: mdtraj.Topology) -> np.ndarray | None:
    our_sites, their_sites = site_numbers([ours, theirs])
    atom_at = {site: atom for atom, site in enumerate(their_sites.tolist())}
    found = np.array([atom_at.get(site, -1) for site in our_sites[atoms].tolist()])
    return found if (found >= 0).all() else None


def _own_atoms(structure: Structure, system: System, atoms: np.ndarray) -> np.ndarray:
    """Return the numbers that some atoms of the system have in a reference."""
    ours, theirs = system.structure.topology, structure.topology
    if theirs is ours:
        return atoms
    found = np.full(len(atoms), -1) if theirs is system.topology else match_atoms(ours, atoms, theirs)
    if (is_found := found >= 0).all():
        return found
    if is_found.mean() > 0.5 and (by_site := _by_site(ours, atoms, theirs)) is not None:  # a mutant
        if (by_site == found)[is_found].all():
            return by_site
    if theirs.n_atoms in (ours.n_atoms, len(system.atoms)):  # under other names, as in a mutant's Cα trace
        by_place = atoms if theirs.n_atoms == ours.n_atoms else np.searchsorted(system.atoms, atoms)
        if is_found.mean() > 0.5 and (found != by_place)[is_found].any():
            missing = listing([ours.atom(atom) for atom in atoms[~is_found].tolist()])
            raise InputError(
                f"The reference lists its atoms in another order than the topology, and has none named {missing}. "
                "Rename those, or leave them out of the fit."
            )
        return by_place
    raise InputError(
        f"The reference has {theirs.n_atoms:,} atoms, but the topology has {ours.n_atoms:,}, and not all that are "
        "fitted are found in it by name. Give a reference with those atoms."
    )


def centred(xyz: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(xyz - xyz.mean(axis=1, keepdims=True, dtype=float))


def _fit_digest(sites: np.ndarray, reference: np.ndarray) -> int:
    order = np.argsort(sites)
    return digest(sites[order], reference[order])


def least_rmsd(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the RMSD after the best fit, for each pair from two (structures, atoms, 3) arrays."""
    from koopstream_kernels.fits import rmsd

    out, n_atoms = np.empty((len(first), len(second))), first.shape[1]
    rmsd(np.array(first, float, order="C").reshape(len(first), 3 * n_atoms), np.arange(n_atoms), centred(second), out)
    return out


@dataclass(frozen=True, eq=False)
class _AlignedColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray  # those to give, then those to fit
    reference: np.ndarray  # (atoms to fit, 3)
    stored_reference: np.ndarray

    def as_stored(self) -> Columns:
        return replace(self, reference=self.stored_reference)

    def meanings(self, sites: np.ndarray) -> Sequence[Hashable]:
        given, fitted = np.split(sites[self.atoms], [-len(self.reference)])
        fit = _fit_digest(fitted, self.reference)
        return [(fit, site, axis) for site in given.tolist() for axis in range(3)]

    def shared(self, columns: np.ndarray) -> Columns:
        atoms = np.r_[self.atoms[columns[::3] // 3], self.atoms[-len(self.reference) :]]
        return replace(self, names=[self.names[column] for column in columns.tolist()], atoms=atoms)

    def fill(self, frames: Frames, place: np.ndarray, out: np.ndarray) -> None:
        from koopstream_kernels.fits import move, overlaps

        given, fitted = np.split(place[self.atoms], [-len(self.reference)])
        target = self.reference.mean(axis=0)
        centres, overlap = np.empty((len(frames), 3)), np.empty((len(frames), 3, 3))
        overlaps(frames.rows, fitted, np.ascontiguousarray(self.reference - target, float), centres, overlap)
        left, _, right = np.linalg.svd(np.nan_to_num(overlap, posinf=0, neginf=0))
        left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]  # a rotation, never a mirror image
        rotations = left @ right
        shifts = target - np.einsum("fi,fij->fj", centres, rotations)
        move(frames.rows, given, rotations, shifts, out.reshape(len(frames), len(given), 3))


@dataclass(frozen=True)
class Coordinates(Feature):
    """The x, y and z of atoms in nm, after fitting each frame to a reference.

    Parameters
    ----------
    select : selection
        The atoms to give.
    reference : path, mdtraj.Trajectory or (atoms, 3) ndarray
        An array is in nm. Of several structures the first is used. By default, the topology's structure.
    fit : selection
        The atoms to fit, at least 3. By default, those of `select`.
    """

    select: Selection = HEAVY
    _: KW_ONLY
    reference: Reference | None = None
    fit: Selection | None = None

    def resolve(self, system: System) -> Columns:
        atoms, labels = system.select(self.select), system.atom_names
        fit = atoms if self.fit is None else system.select(self.fit, "fit")
        if len(fit) < 3:
            raise InputError(f"{self!r} fits {len(fit)} atoms, which does not fix a rotation. Select at least 3.")
        names = [f"{axis} {labels[atom]}" for atom in atoms for axis in "xyz"]
        reference = References.of(self.reference, system, fit)
        return _AlignedColumns(names, np.r_[atoms, fit], reference.whole[0], reference.as_stored[0])


@dataclass(frozen=True, eq=False)
class _RmsdColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray
    references: np.ndarray
    stored_references: np.ndarray

    def as_stored(self) -> Columns:
        return replace(self, references=self.stored_references)

    def meanings(self, sites: np.ndarray) -> Sequence[Hashable]:
        return [_fit_digest(sites[self.atoms], reference) for reference in self.references]

    def shared(self, columns: np.ndarray) -> Columns:
        names = [self.names[column] for column in columns.tolist()]
        return _RmsdColumns(names, self.atoms, self.references[columns], self.stored_references[columns])

    def fill(self, frames: Frames, place: np.ndarray, out: np.ndarray) -> None:
        from koopstream_kernels.fits import rmsd

        rmsd(frames.rows, place[self.atoms], centred(self.references), out)


@dataclass(frozen=True)
class RMSD(Feature):
    """The RMSD to each reference structure in nm, after the best fit.

    Parameters
    ----------
    select : selection
        The atoms to fit and to compare.
    reference : path, mdtraj.Trajectory, (atoms, 3) ndarray, or a list of such
        Each structure gives one feature. An array is in nm. By default, the topology's structure.
    """

    select: Selection = HEAVY
    _: KW_ONLY
    reference: Reference | None = None

    def resolve(self, system: System) -> Columns:
        atoms = system.select(self.select)
        references = References.of(self.reference, system, atoms)
        names = [f"rmsd {index}" for index in range(len(references.whole))]
        return _RmsdColumns(names, atoms, references.whole, references.as_stored)
