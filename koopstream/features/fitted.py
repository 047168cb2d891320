"""Features that fit each frame to a reference."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ..base.errors import InputError
from ..molecules.frames import Frames
from ..molecules.selections import Selection
from ..molecules.system import System
from .feature import HEAVY, Columns, Feature
from .references import Reference, References


def centred(xyz: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(xyz - xyz.mean(axis=1, keepdims=True, dtype=float))


def least_rmsd(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the RMSD after the best fit, for each pair from two (structures, atoms, 3) arrays."""
    from koopstream_kernels.geometry import rmsd

    out = np.empty((len(first), len(second)))
    rmsd(centred(first), centred(second), out)
    return out


@dataclass(frozen=True, eq=False)
class _AlignedColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray  # those to give, then those to fit
    reference: np.ndarray  # (atoms to fit, 3)
    stored_reference: np.ndarray

    def as_stored(self) -> Columns:
        return replace(self, reference=self.stored_reference)

    def compute(self, frames: Frames, place: np.ndarray) -> np.ndarray:
        xyz, count = frames.xyz[:, place[self.atoms]].astype(float), len(self.reference)
        xyz -= xyz[:, -count:].mean(axis=1, keepdims=True)
        centre = self.reference.mean(axis=0)
        overlap = xyz[:, -count:].transpose(0, 2, 1) @ (self.reference - centre)
        left, _, right = np.linalg.svd(np.nan_to_num(overlap, posinf=0, neginf=0))
        left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]  # a rotation, never a mirror image
        return (xyz[:, :-count] @ (left @ right) + centre).reshape(len(frames), -1).astype(np.float32)


@dataclass(frozen=True)
class Coordinates(Feature):
    """The coordinates of `select`, after fitting the atoms `fit` (by default the same) to a reference.

    `reference` is a structure file, an `mdtraj.Trajectory` or an array; by default, the topology's structure.
    """

    select: Selection = HEAVY
    _: KW_ONLY
    reference: "Reference | None" = None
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

    def compute(self, frames: Frames, place: np.ndarray) -> np.ndarray:
        return least_rmsd(frames.xyz[:, place[self.atoms]], self.references).astype(np.float32)


@dataclass(frozen=True)
class RMSD(Feature):
    """The RMSD of `select` to each reference structure, after the best fit.

    `reference` is as for `Coordinates`, or a list of such; each frame of a Trajectory is one reference.
    """

    select: Selection = HEAVY
    _: KW_ONLY
    reference: "Reference | None" = None

    def resolve(self, system: System) -> Columns:
        atoms = system.select(self.select)
        references = References.of(self.reference, system, atoms)
        names = [f"rmsd {index}" for index in range(len(references.whole))]
        return _RmsdColumns(names, atoms, references.whole, references.as_stored)
