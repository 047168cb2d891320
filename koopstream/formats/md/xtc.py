"""XTC trajectories of GROMACS."""

import os
import struct

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from .. import raw
from ..file import File
from .reader import MdReader

_INDEX_SPACING = 65536  # bytes between the frames whose places are remembered


class XtcReader(MdReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        path, name = self.path, self.name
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
            first_marked = -length % self.every  # of these frames, the first whose number is a multiple
            marks += (position + starts[first_marked : count : self.every]).tolist()
            length, position = length + count, position + end
        self.marks = np.array([*marks, position], np.int64)
        return length, position

    def fill(self, start: int, out: Frames) -> None:
        from koopstream_kernels import xtc

        first, end = self.marks[[start // self.every, -(-(start + len(out)) // self.every)]].tolist()
        data = self._bytes(first, end - first, xtc.PADDING)
        box, time = np.empty((len(out), 9), np.float32), np.empty(len(out), np.float32)
        sound = xtc.decode(data, end - first, start % self.every, self.n_atoms, self.atoms, out.rows, box, time)
        out.box[:], out.time[:] = box.reshape(-1, 3, 3), time
        if sound < len(out):
            raise self._damaged(start + sound)
