"""DCD trajectories, as CHARMM, NAMD and OpenMM write them: Fortran records, in ångström."""

import os
import struct

import numpy as np

from ...base.errors import InputError
from ...molecules.box import box_from_cell
from ...molecules.frames import Frames
from .. import raw
from ..file import File
from .reader import MdReader


class DcdReader(MdReader):
    """The length comes from the file's size, since a crashed run leaves the header's count wrong."""

    has_time = False

    def __init__(self, file: File) -> None:
        super().__init__(file)
        path, name = self.path, self.name
        with raw.opened(path, name) as descriptor:
            size = os.fstat(descriptor).st_size
            if not size:
                self._start(0, 0)
                return
            try:
                n_atoms = self._read_header(descriptor)
            except (struct.error, ValueError, TypeError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(f"{name} is not a DCD file, or its header is damaged.") from error
        length, rest = divmod(size - self.offset, self.record.itemsize)
        self._start(n_atoms, length, rest > 0)

    def _read_header(self, descriptor: int) -> int:
        head = os.pread(descriptor, 12, 0)
        wide = head.index(b"CORD")  # the size of a record's length mark
        order = "<" if head[0] else ">"
        mark = order + {4: "i", 8: "q"}.get(wide, "?")
        self.offset = 0

        def record() -> bytes:
            (size,) = struct.unpack(mark, os.pread(descriptor, wide, self.offset))
            if not 0 <= size < 1 << 24:
                raise ValueError
            body = os.pread(descriptor, size + wide, self.offset + wide)
            if struct.unpack(mark, body[size:]) != (size,):
                raise ValueError
            self.offset += size + 2 * wide
            return body[:size]

        control = struct.unpack(f"{order}20i", record()[4:])
        record()  # the title
        (n_atoms,) = struct.unpack(f"{order}i", record())
        if control[8]:
            raise InputError(f"{self.name} has fixed atoms, which are not supported. Rewrite it with mdconvert.")
        charmm = control[19] != 0
        bodies = [("cell", f"{order}f8", (6,))] if charmm and control[10] else []
        bodies += [(axis, f"{order}f4", (n_atoms,)) for axis in ("xyzw" if charmm and control[11] else "xyz")]
        self.record = np.dtype([f for body in bodies for f in ((f"{body[0]}<", mark), body, (f"{body[0]}>", mark))])
        return n_atoms

    def fill(self, start: int, out: Frames) -> None:
        size = self.record.itemsize
        records = self._bytes(self.offset + start * size, len(out) * size).view(self.record)
        for index, axis in enumerate("xyz"):
            wrong = (records[f"{axis}<"] != 4 * self.n_atoms) | (records[f"{axis}>"] != 4 * self.n_atoms)
            if wrong.any():
                raise self._damaged(start + int(wrong.argmax()))
            out.xyz[:, :, index] = records[axis][:, self.atoms] * np.float32(0.1)
        if "cell" in (self.record.names or ()):
            angles = records["cell"][:, [4, 3, 1]]
            # Newer programs store the angles' cosines.
            cosines = (np.abs(angles) <= 1).all(axis=1, keepdims=True)
            angles = np.where(cosines, 90 - np.degrees(np.arcsin(np.clip(angles, -1, 1))), angles)
            out.box[:] = box_from_cell(0.1 * records["cell"][:, [0, 2, 5]], angles)
