"""What all MD readers share. Each row that they return is one of `Frames`."""

import copy
from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import numpy as np

from ...base.errors import InputError, warn
from ...molecules.frames import Frames, row_width
from ...molecules.structure import Structure
from ..file import File
from ..reader import Reader, Stamp

_BLOCK_BYTES = 4 << 20


class OwnStructure(NamedTuple):
    key: Hashable  # equal for files that name their atoms alike, so that thousands are parsed once
    load: Callable[[], Structure]


class MdReader(Reader):
    """A trajectory of atoms. A subclass takes a `File`, calls `_start` with what it finds there, and gives `fill`."""

    dtype = np.dtype(np.float32)
    n_atoms: int
    atoms: np.ndarray
    structure: Structure | None = None  # the topology by which its atoms were found, if that is its own
    has_time = True  # whether `fill` gives real times; if not, frames get their numbers
    takes_unit = False  # whether its lengths are in the user's `length_unit`

    def __init__(self, file: File) -> None:
        self.path, self.name, self.content = file.path, file.name, file.content

    @classmethod
    def open(cls, file: File) -> list[Reader]:
        """The opener, for the table of formats."""
        return [cls(file)]

    def _start(self, n_atoms: int, length: int, cut_short: bool = False) -> None:
        """Record how many atoms and whole frames the file has, and whether part of a frame follows."""
        self.n_atoms, self.length, self.stored_bytes = n_atoms, length, 12 * n_atoms
        self.atoms, self.n_used, self.width = np.arange(n_atoms), n_atoms, row_width(n_atoms)
        self._times: dict[int, float] = {}  # by frame; several checks ask for the same few
        if cut_short:
            warn(
                f"{self.name} ends in a frame that is cut short, as after a crash. Its {length:,} whole frames are "
                "used."
            )

    def of_atoms(self, atoms: np.ndarray, n_used: int | None = None) -> Self:
        """Return a reader that gives only these atoms. Those after `n_used` are no part of its fingerprint."""
        narrowed = copy.copy(self)
        narrowed.atoms, narrowed.n_used, narrowed.width = atoms, n_used or len(atoms), row_width(len(atoms))
        return narrowed

    def for_fingerprint(self) -> Reader:
        return self if self.n_used == len(self.atoms) else self.of_atoms(self.atoms[: self.n_used])

    def excerpt(self, start: int, stop: int) -> Self:
        narrowed = copy.copy(self)
        narrowed.structure = None  # a topology is slow to pickle, and reading needs none
        return narrowed

    def own_structure(self) -> OwnStructure | None:
        """Return the topology that the run itself carries, if it does."""
        return None

    def first_frame(self) -> Frames | None:
        return Frames(self.read(0, 1)) if self.length else None

    def fill(self, start: int, out: Frames) -> None:
        """Write `self.atoms` of the frames from `start` on into `out`, which is all zero."""
        raise NotImplementedError

    @property
    def frames_at_once(self) -> int:
        """How many frames `fill` gets, so that the bytes which it holds are bounded."""
        return max(1, _BLOCK_BYTES // (12 * self.n_atoms))

    def read(self, start: int, stop: int) -> np.ndarray:
        out = Frames.zeros(stop - start, len(self.atoms))
        step = self.frames_at_once
        for first in range(start, stop, step):
            self.fill(first, out[first - start : first - start + step])
        if not self.has_time:
            out.time[:] = np.arange(start, stop)
        return out.rows

    def stamp(self, frame: int) -> Stamp | None:
        if not self.has_time:
            return None
        if frame not in self._times:
            one_atom = self.of_atoms(np.zeros(1, np.int64))  # the least that can be decoded
            self._times[frame] = float(Frames(one_atom.read(frame, frame + 1)).time[0])
        return Stamp(self._times[frame], "ps")

    def all_times(self) -> np.ndarray:
        """Return the stamp of every frame, or else its step. It must have the one or the other."""
        if not self.has_time:
            return np.array([self.step(frame) for frame in range(self.length)], float)
        return Frames(self.of_atoms(np.zeros(1, np.int64)).read(0, self.length)).time.astype(float)

    def _bytes(self, offset: int, size: int, padding: int = 0) -> np.ndarray:
        """Return bytes of the file, followed by `padding` zeros."""
        data = np.empty(size + padding, np.uint8)
        data[size:] = 0
        with self.content.filling() as fill:
            if not fill(data[:size], offset):
                raise self._shortened()
        return data

    def _damaged(self, frame: int) -> InputError:
        return damaged(self.name, frame)


def damaged(name: str, frame: int) -> InputError:
    return InputError(
        f"{name} is damaged at frame {frame}. Copy it again, or cut it there with your MD package's tools."
    )
