"""DESRES trajectories, through mdtraj: a .dtr folder, or a .stk file that lists several."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ...molecules.frames import Frames, box_from_cell
from ..file import File
from ..handles import borrow
from .libraries import by_library
from .reader import MdReader


class DesresReader(MdReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        with self._borrowed() as trajectory:
            length = len(trajectory)
            self._start(trajectory.read(1)[0].shape[1] if length else 0, length)

    @contextmanager
    def _borrowed(self) -> Iterator[Any]:
        from mdtraj.formats import DTRTrajectoryFile

        opener = partial(DTRTrajectoryFile, self.path)
        with by_library("mdtraj, as DESRES,", self.name), borrow(("DESRES", self.path), opener) as trajectory:
            trajectory.seek(0)
            yield trajectory

    def fill(self, start: int, out: Frames) -> None:
        with self._borrowed() as trajectory:
            trajectory.seek(start)
            xyz, times, lengths, angles = trajectory.read(len(out))
        if len(xyz) != len(out):
            raise self._shortened()
        out.xyz[:], out.time[:] = xyz[:, self.atoms] * np.float32(0.1), times
        out.box[:] = box_from_cell(0.1 * lengths, angles)
