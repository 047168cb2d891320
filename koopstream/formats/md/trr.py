"""TRR trajectories of GROMACS."""

import os
import struct

import numpy as np

from ...molecules.frames import Frames
from .. import raw
from ..file import File
from .reader import MdReader


class TrrReader(MdReader):
    """Only the frames that hold coordinates count; others hold just velocities or forces."""

    def __init__(self, file: File) -> None:
        super().__init__(file)
        path, name = self.path, self.name
        # Evenly spaced frames of one layout make a run: (first frame, offset, spacing, layout).
        self.runs: list[tuple[int, int, int, tuple[int, int, int]]] = []
        length = position = n_atoms = 0
        with raw.opened(path, name) as descriptor:
            size = os.fstat(descriptor).st_size
            while len(head := os.pread(descriptor, 76, position)) == 76:
                magic, *_, box, virial, pressure, _, _, x, v, f, count, _, _ = struct.unpack(">3i12s13i", head)
                real = box // 9 if box else max(x, v, f) // max(1, 3 * count)
                if (
                    magic != 1993
                    or real not in (4, 8)
                    or n_atoms not in (0, count)
                    or {x, v, f} - {0, 3 * real * count}
                ):
                    raise self._damaged(length)
                before = 76 + 2 * real + box + virial + pressure
                if before < 84 or position + before + x + v + f > size:
                    break
                if x:
                    self._extend(length, position, (real, box, before))
                n_atoms, length, position = count, length + bool(x), position + before + x + v + f
        self.firsts = np.array([run[0] for run in self.runs] + [length], np.int64)
        self._start(n_atoms, length, position < size)

    def _extend(self, frame: int, position: int, layout: tuple[int, int, int]) -> None:
        if self.runs and self.runs[-1][3] == layout:
            first, offset, spacing, _ = self.runs[-1]
            if frame == first + 1:
                self.runs[-1] = (first, offset, position - offset, layout)
                return
            if position == offset + (frame - first) * spacing:
                return
        self.runs.append((frame, position, 0, layout))

    def fill(self, start: int, out: Frames) -> None:
        while len(out):
            index = int(np.searchsorted(self.firsts, start, side="right")) - 1
            first, offset, spacing, (real, box, before) = self.runs[index]
            count = min(len(out), int(self.firsts[index + 1]) - start, 1 + (4 << 20) // max(1, spacing))
            data = self._bytes(
                offset + (start - first) * spacing, (count - 1) * spacing + before + 3 * real * self.n_atoms
            )

            def field(at: int, width: int, kind: str = f">f{real}") -> np.ndarray:
                return np.ndarray((count, width), kind, data, at, (spacing, np.dtype(kind).itemsize))  # noqa: B023

            if (wrong := np.flatnonzero(field(0, 1, ">i4") != 1993)).size:
                raise self._damaged(start + int(wrong[0]))
            out.xyz[:count] = field(before, 3 * self.n_atoms).reshape(count, -1, 3)[:, self.atoms]
            out.time[:count] = field(76, 1).ravel()
            if box:
                out.box[:count] = field(76 + 2 * real, 9).reshape(count, 3, 3)
            start, out = start + count, out[count:]
