"""Features that fit each frame to a reference."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..base.errors import InputError
from ..molecules.frames import Frames
from ..molecules.selections import Selection
from ..molecules.system import System
from .feature import HEAVY, Columns, Feature, digest
from .references import Reference, References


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
