"""MD frames by name, and their periodic box.

Views and the engine handle only rows of numbers, so a frame travels as one float32 row: its coordinates,
then its box, then its time. This is the one place that knows that order.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

if TYPE_CHECKING:
    import mdtraj

_BOX, _TIME = 9, 1
OPEN_EDGE = 1e4  # nm; stands for a direction that is not periodic
# Atoms in a nm³. Diamond has 176; models in reduced units that are read as ångström come near 1,000.
_DENSEST_MATTER, _DENSEST_MODEL = 250, 2000
_SMALLEST_VOLUME = 0.002  # nm³


def row_width(n_atoms: int) -> int:
    return 3 * n_atoms + _BOX + _TIME


@dataclass(frozen=True, eq=False)
class Frames:
    """`xyz`, `box` and `time` are views of `rows`: write to them in place. Kernels take the rows for `xyz`."""

    rows: np.ndarray

    @classmethod
    def zeros(cls, n_frames: int, n_atoms: int) -> Self:
        return cls(np.zeros((n_frames, row_width(n_atoms)), np.float32))

    @classmethod
    def from_mdtraj(cls, trajectory: "mdtraj.Trajectory") -> Self:
        frames = cls.zeros(len(trajectory), trajectory.n_atoms)
        frames.xyz[:], frames.time[:] = trajectory.xyz, trajectory.time
        if trajectory.unitcell_vectors is not None:
            frames.box[:] = trajectory.unitcell_vectors
        return frames

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, frames: slice) -> "Frames":
        return Frames(self.rows[frames])

    @property
    def n_atoms(self) -> int:
        return (self.rows.shape[1] - _BOX - _TIME) // 3

    @property
    def xyz(self) -> np.ndarray:
        """(frames, atoms, 3), in nm."""
        return self.rows[:, : 3 * self.n_atoms].reshape(len(self), self.n_atoms, 3)

    @property
    def box(self) -> np.ndarray:
        """(frames, 3, 3): each row is a box vector, in nm. All zero for no box."""
        return self.rows[:, 3 * self.n_atoms : -_TIME].reshape(len(self), 3, 3)

    @property
    def time(self) -> np.ndarray:
        """(frames,), in ps; the frame's number where the file has no times."""
        return self.rows[:, -1]

    def of_atoms(self, atoms: np.ndarray | slice) -> "Frames":
        """Return a copy with only some atoms."""
        xyz = self.xyz[:, atoms]
        part = Frames.zeros(len(self), xyz.shape[1])
        part.xyz[:], part.box[:], part.time[:] = xyz, self.box, self.time
        return part

    def to_mdtraj(self, topology: "mdtraj.Topology") -> "mdtraj.Trajectory":
        """Return a copy that the caller may change."""
        import mdtraj

        trajectory = mdtraj.Trajectory(self.xyz.copy(), topology, time=self.time.copy())
        if len(self) and self.box.any(axis=(1, 2)).all():
            trajectory.unitcell_vectors = self.box
        return trajectory


def box_from_cell(lengths: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return (frames, 3, 3) box vectors: the first along x, and the second in the xy plane."""
    lengths = np.asarray(lengths, float)
    is_open = (lengths == 0) & lengths.any(axis=1, keepdims=True)  # as AMBER's convention writes a slab
    a, b, c = np.where(is_open, OPEN_EDGE, lengths).T
    degrees = np.where(degrees == 0, 90, degrees)
    cos_alpha, cos_beta, cos_gamma = np.where(degrees == 90, 0.0, np.cos(np.radians(np.asarray(degrees, float)))).T
    with np.errstate(invalid="ignore", divide="ignore"):
        sin_gamma = np.sqrt(1 - cos_gamma**2)
        cx, cy = c * cos_beta, c * (cos_alpha - cos_beta * cos_gamma) / sin_gamma
        cz, zero = np.sqrt(c**2 - cx**2 - cy**2), np.zeros(len(a))
        box = np.array([[a, zero, zero], [b * cos_gamma, b * sin_gamma, zero], [cx, cy, cz]]).transpose(2, 0, 1)
    has_box = ~((a <= 0) | (b <= 0) | (c <= 0))  # a NaN stays one
    return np.where(has_box[:, None, None], box, 0.0)


def is_placeholder(box: np.ndarray, n_atoms: int, holds_polymer: bool) -> np.ndarray:
    """Mark the (frames, 3, 3) boxes that the atoms could not fit into, such as a PDB file's cell of 1 Å."""
    volume = np.abs(box[:, 0, 0] * box[:, 1, 1] * box[:, 2, 2].astype(float))
    most_atoms = volume * (_DENSEST_MATTER if holds_polymer else _DENSEST_MODEL)
    return (most_atoms < n_atoms) | (volume < _SMALLEST_VOLUME)


def turn_upright(frames: Frames) -> None:
    """Rotate each frame with its box, until the first vector lies along x and the second in the xy plane."""
    box = frames.box
    is_turned = (box[:, 0, 1] != 0) | (box[:, 0, 2] != 0) | (box[:, 1, 2] != 0) | (np.einsum("fii->fi", box) < 0).any(1)
    if not (is_turned := is_turned & np.isfinite(box).all(axis=(1, 2))).any():
        return
    vectors = box[is_turned].astype(float)
    vectors[np.linalg.det(vectors) < 0, 2] *= -1  # the same lattice, and no mirror image of the molecule
    rotation, upper = np.linalg.qr(vectors.transpose(0, 2, 1))
    signs = np.where(np.einsum("fii->fi", upper) < 0, -1.0, 1.0)
    frames.xyz[is_turned] = frames.xyz[is_turned] @ (rotation * signs[:, None, :])
    box[is_turned] = (upper * signs[:, :, None]).transpose(0, 2, 1)


def nearest_lengths(frames: Frames, pairs: np.ndarray) -> np.ndarray:
    """Return the distances of pairs of atoms in the first frame, by their nearest images."""
    from koopstream_kernels.images import nearest_lengths as lengths

    return lengths(frames.rows[0].copy(), frames.box[0].copy(), np.ascontiguousarray(pairs, np.int64))
