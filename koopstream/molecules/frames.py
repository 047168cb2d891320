"""MD frames by name.

Views and the engine handle only rows of numbers, so a frame travels as one float32 row: its coordinates,
then its box, then its time. This is the one place that knows that order.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

if TYPE_CHECKING:
    import mdtraj

_BOX, _TIME = 9, 1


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
