"""GROMACS trajectories: XTC and TRR."""

import os
import struct

import numpy as np

from ...base.errors import InputError
from .. import raw
from .frames import EXTRAS, MdReader, coordinates

_INDEX_SPACING = 65536  # bytes between the frames whose places are remembered


class XtcReader(MdReader):
    def __init__(self, path: str, name: str) -> None:
        self.path, self.name = path, name
        with raw.opened(path, name) as descriptor:
            size, head = os.fstat(descriptor).st_size, os.pread(descriptor, 8, 0)
            magic, n_atoms = struct.unpack(">ii", head) if len(head) == 8 else (1995, 0)
            if magic not in (1995, 2023) or n_atoms < 0:
                raise InputError(f"{name} is not an XTC file, or its first frame is damaged.")
            self.every = max(1, _INDEX_SPACING // (100 + 4 * n_atoms))
            length, end = self._scan(descriptor, size, n_atoms)
        self._start(n_atoms, length, end < size)

    def _scan(self, descriptor: int, size: int, n_atoms: int) -> tuple[int, int]:
        """Walk the frame headers once. Return the number of whole frames and where they end."""
        from koopstream_kernels import xtc

        # Small frames are walked a megabyte at a time; of large ones only the headers are read.
        data = np.zeros((1 << 20 if self.every > 4 else xtc.HEADER_BYTES) + xtc.PADDING, np.uint8)
        starts = np.empty(len(data) // 56, np.int64)
        marks, length, position = [], 0, 0
        while position < size:
            present = min(len(data) - xtc.PADDING, size - position)
            raw.read_into(descriptor, data[:present], position)
            count, end, sound = xtc.walk(data, present, n_atoms, starts)
            if not sound:
                raise self._damaged(length + count)
            if position + end > size:
                count, end = count - 1, int(starts[count - 1])
            if not count:
                break
            marks += (position + starts[-length % self.every : count : self.every]).tolist()
            length, position = length + count, position + end
        self.marks = np.array([*marks, position], np.int64)
        return length, position

    def fill(self, start: int, out: np.ndarray) -> None:
        from koopstream_kernels import xtc

        first, end = self.marks[[start // self.every, -(-(start + len(out)) // self.every)]].tolist()
        data = self._bytes(first, end - first, xtc.PADDING)
        sound = xtc.decode(data, end - first, start % self.every, self.n_atoms, self.atoms, out)
        if sound < len(out):
            raise self._damaged(start + sound)


class TrrReader(MdReader):
    """Only the frames that hold coordinates count; others hold just velocities or forces."""

    def __init__(self, path: str, name: str) -> None:
        self.path, self.name = path, name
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

    def fill(self, start: int, out: np.ndarray) -> None:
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
            coordinates(out[:count])[:] = field(before, 3 * self.n_atoms).reshape(count, -1, 3)[:, self.atoms]
            out[:count, -1:] = field(76, 1)
            if box:
                out[:count, -EXTRAS:-1] = field(76 + 2 * real, 9)
            start, out = start + count, out[count:]
