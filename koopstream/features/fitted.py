"""Features that fit each frame to a reference. Molecules must be whole, not broken over the box."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np

from ..base.errors import InputError
from ..formats.md.topologies import TopologyLike, load_structure
from ..molecules.frames import Frames
from ..molecules.names import atom_names
from ..molecules.selections import Selection, select_atoms
from ..molecules.system import System
from .feature import HEAVY, Columns, Feature

Reference: TypeAlias = "TopologyLike | np.ndarray | Sequence[TopologyLike | np.ndarray]"


def centred(xyz: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(xyz - xyz.mean(axis=1, keepdims=True, dtype=float))


def least_rmsd(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the RMSD after the best fit, for each pair from two (structures, atoms, 3) arrays."""
    from koopstream_kernels.geometry import rmsd

    out = np.empty((len(first), len(second)))
    rmsd(centred(first), centred(second), out)
    return out


def _references(reference: "Reference | None", system: System) -> np.ndarray:
    """Return (structures, chosen atoms, 3) from structures of the stored atoms or of the chosen ones."""
    if isinstance(reference, Sequence) and not isinstance(reference, str):
        return np.concatenate([_references(item, system) for item in reference])
    if reference is None:
        xyz = None if system.structure is None else system.structure[None]
    else:
        xyz = (
            reference.reshape(-1, *reference.shape[-2:])
            if isinstance(reference, np.ndarray)
            else load_structure(reference).xyz
        )
    if xyz is None:
        raise InputError("The topology has no coordinates to fit to. Pass reference=, such as reference='native.pdb'.")
    if xyz.shape[1] not in (system.n_stored, len(system.atoms)):
        raise InputError(f"The reference has {xyz.shape[1]:,} atoms, but the topology has {system.n_stored:,}.")
    return np.asarray(xyz[:, system.atoms] if xyz.shape[1] == system.n_stored else xyz, float)


@dataclass(frozen=True, eq=False)
class _AlignedColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray  # those to give, then those to fit
    reference: np.ndarray  # (atoms to fit, 3)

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
        atoms, labels = select_atoms(system.topology, self.select), atom_names(system.topology)
        fit = atoms if self.fit is None else select_atoms(system.topology, self.fit, "fit")
        if len(fit) < 3:
            raise InputError(f"{self!r} fits {len(fit)} atoms, which does not fix a rotation. Select at least 3.")
        names = [f"{axis} {labels[atom]}" for atom in atoms for axis in "xyz"]
        return _AlignedColumns(names, np.r_[atoms, fit], _references(self.reference, system)[0, fit])


@dataclass(frozen=True, eq=False)
class _RmsdColumns(Columns):
    names: Sequence[str]
    atoms: np.ndarray
    references: np.ndarray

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
        atoms = select_atoms(system.topology, self.select)
        references = _references(self.reference, system)[:, atoms]
        return _RmsdColumns([f"rmsd {index}" for index in range(len(references))], atoms, references)
