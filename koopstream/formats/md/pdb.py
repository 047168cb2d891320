"""PDB files of one model or many."""

import os
import re

import numpy as np

from ...molecules.box import box_from_cell
from ...molecules.frames import Frames
from .. import raw
from ..file import File
from .reader import MdReader

_ATOM = re.compile(rb"^(?:ATOM  |HETATM).{10}[ A1].{13}(.{24})", re.MULTILINE)  # first alternate location only
_CELL = re.compile(rb"^CRYST1(.{9})(.{9})(.{9})(.{7})(.{7})(.{7})", re.MULTILINE)


class PdbReader(MdReader):
    has_time = False

    def __init__(self, file: File) -> None:
        super().__init__(file)
        path, name = self.path, self.name
        ends, position, inside = [0], 0, False
        with raw.opened(path, name) as descriptor, os.fdopen(descriptor, "rb", closefd=False) as stream:
            for line in stream:
                if inside and line.startswith((b"END", b"MODEL")):
                    ends.append(position)
                inside = line.startswith((b"ATOM  ", b"HETATM")) or (inside and ends[-1] != position)
                position += len(line)
        self.ends = np.array(ends + [position] * inside, np.int64)
        length = len(self.ends) - 1
        first = self._model(0) if length else b""
        n_atoms, self.cell = len(_ATOM.findall(first)), _CELL.findall(first)
        cut_short = inside and length > 1 and len(_ATOM.findall(self._model(length - 1))) < n_atoms
        self._start(n_atoms, length - cut_short, cut_short)

    def _model(self, frame: int) -> bytes:
        first, end = self.ends[frame : frame + 2].tolist()
        return self._bytes(first, end - first).tobytes()

    def structure(self) -> bytes:
        """Return the first model with the bond records, which follow the last."""
        tail = self._bytes(int(self.ends[-1]), os.path.getsize(self.path) - int(self.ends[-1])).tobytes()
        return (
            self._model(0) + b"".join(line for line in tail.splitlines(True) if line.startswith(b"CONECT")) + b"END\n"
        )

    def fill(self, start: int, out: Frames) -> None:
        for index, frame in enumerate(range(start, start + len(out))):
            text = self._model(frame)
            try:
                xyz = np.frombuffer(b"".join(_ATOM.findall(text)), "S8").reshape(self.n_atoms, 3)
                out.xyz[index] = xyz[self.atoms].astype(float) / 10
                cell = np.array((_CELL.findall(text) or self.cell)[-1:], float).reshape(-1, 6)
            except ValueError as error:
                raise self._damaged(frame) from error
            # A cell of 1 Å is the format's way to say that there is none.
            if len(cell) and np.prod(cell[0, :3]) > self.n_atoms:
                out.box[index] = box_from_cell(cell[:, :3] / 10, cell[:, 3:])[0]
