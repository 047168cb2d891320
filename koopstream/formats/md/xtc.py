"""XTC trajectories of GROMACS."""

import struct
from collections.abc import Callable

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from ..file import File
from .reader import MdReader

_MAGIC = (1995, 2023)
_INDEX_SPACING = 65536  # bytes between the frames whose places are remembered


class XtcReader(MdReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        head, size = file.plain_head, self.content.size()
        magic, n_atoms = struct.unpack(">ii", head[:8]) if len(head) >= 8 else (_MAGIC[0], 0)
        if magic not in _MAGIC or n_atoms < 0:
            raise InputError(f"{self.name} is not an XTC file, or its first frame is damaged.")
        self.every = max(1, _INDEX_SPACING // (100 + 4 * n_atoms))
        with self.content.filling() as fill:
            length, end = self._scan(fill, size, n_atoms)
        self._start(n_atoms if length else 0, length, end < size)

    def _scan(self, fill: Callable[[np.ndarray, int], bool], size: int, n_atoms: int) -> tuple[int, int]:
        """Walk the frame headers once. Return the number of whole frames and where they end."""
        from koopstream_kernels import xtc

        # Small frames are walked a megabyte at a time; of large ones only the headers are read.
        data = np.zeros((1 << 20 if self.every > 4 else xtc.HEADER_BYTES) + xtc.PADDING, np.uint8)
        starts = np.empty(len(data) // 56, np.int64)
        marks, length, position = [], 0, 0
        while position < size:
            present = min(len(data) - xtc.PADDING, size - position)
            fill(data[:present], position)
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
