"""What all MD readers share. A frame is a float32 row: coordinates (nm), nine box numbers, time (ps)."""

import copy
from typing import Any

import numpy as np

from ...base.errors import InputError, warn
from .. import raw
from ..reader import Reader

EXTRAS = 10  # columns after the coordinates
_BLOCK_BYTES = 4 << 20


class MdReader(Reader):
    """A trajectory of atoms. Subclasses give `fill`."""

    dtype = np.dtype(np.float32)
    n_atoms: int
    atoms: np.ndarray
    has_time = True

    def _start(self, n_atoms: int, length: int, cut_short: bool = False) -> None:
        self.n_atoms, self.length, self.stored_bytes = n_atoms, length, 12 * n_atoms
        self.atoms, self.width = np.arange(n_atoms), 3 * n_atoms + EXTRAS
        if cut_short:
            warn(
                f"{self.name} ends in a frame that is cut short, as after a crash. Its {length:,} whole frames are "
                "used."
            )

    def of_atoms(self, atoms: np.ndarray) -> "MdReader":
        """Return a reader that gives only these atoms."""
        narrowed = copy.copy(self)
        narrowed.atoms, narrowed.width = atoms, 3 * len(atoms) + EXTRAS
        return narrowed

    def fill(self, start: int, out: np.ndarray) -> None:
        """Write the frames from `start` on into the rows of `out`, which are zero."""
        raise NotImplementedError

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.zeros((stop - start, self.width), np.float32)
        step = max(1, _BLOCK_BYTES // (12 * self.n_atoms))
        for first in range(start, stop, step):
            self.fill(first, out[first - start : first - start + step])
        return out

    def stamp(self, frame: int) -> tuple[float, str | None] | None:
        return (float(self.read(frame, frame + 1)[0, -1]), "ps") if self.has_time else None

    def _bytes(self, offset: int, size: int, padding: int = 0) -> np.ndarray:
        data = np.empty(size + padding, np.uint8)
        data[size:] = 0
        with raw.opened(self.path, self.name) as descriptor:
            if not raw.read_into(descriptor, data[:size], offset):
                raise self._shortened()
        return data

    def _damaged(self, frame: int) -> InputError:
        return InputError(
            f"{self.name} is damaged at frame {frame}. Copy it again, or cut it there with your MD package's tools."
        )


def coordinates(frames: np.ndarray) -> np.ndarray:
    """View rows as (frames, atoms, 3)."""
    return frames[:, :-EXTRAS].reshape(len(frames), -1, 3)


def box_from_cell(lengths: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return nine box numbers for each frame, with the first vector along x and the second in the xy plane."""
    a, b, c = np.asarray(lengths, float).T
    cos_a, cos_b, cos_g = np.where(degrees == 90, 0.0, np.cos(np.radians(np.asarray(degrees, float)))).T
    box = np.zeros((len(a), 9))
    with np.errstate(invalid="ignore", divide="ignore"):
        sin_g = np.sqrt(1 - cos_g**2)
        box[:, 0], box[:, 3], box[:, 4] = a, b * cos_g, b * sin_g
        box[:, 6], box[:, 7] = c * cos_b, c * (cos_a - cos_b * cos_g) / sin_g
        box[:, 8] = np.sqrt(c**2 - box[:, 6] ** 2 - box[:, 7] ** 2)
    return np.where((np.minimum(a, np.minimum(b, c)) > 0)[:, None], box, 0.0)


def as_trajectory(frames: np.ndarray, topology: Any) -> Any:
    """Return rows as an `mdtraj.Trajectory` of its own."""
    import mdtraj

    trajectory = mdtraj.Trajectory(coordinates(frames).copy(), topology, time=frames[:, -1].copy())
    box = frames[:, -EXTRAS:-1].reshape(-1, 3, 3)
    if len(box) and box.any(axis=(1, 2)).all():
        trajectory.unitcell_vectors = box
    return trajectory


def as_rows(trajectory: Any) -> np.ndarray:
    box = trajectory.unitcell_vectors
    box = np.zeros((len(trajectory), 9)) if box is None else box.reshape(-1, 9)
    return np.column_stack([trajectory.xyz.reshape(len(trajectory), -1), box, trajectory.time]).astype(np.float32)
