"""DCD trajectories, as CHARMM, NAMD, OpenMM and LAMMPS write them: Fortran records, in ångström."""

import struct
from contextlib import suppress
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames, box_from_cell
from .. import raw
from ..file import File
from .reader import MdReader

# Places among the twenty numbers of the first record.
_FIRST_STEP, _INTERVAL, _N_FIXED, _HAS_CELL, _HAS_FOURTH_AXIS, _HAS_CHARGES, _VERSION = 1, 2, 8, 10, 11, 12, 19
_NAMD_VERSION = 24  # what NAMD and its followers claim; CHARMM itself has had the symmetric cell since 22
_LONGEST_TITLE = 1 << 20


def is_dcd(file: File) -> bool:
    return b"CORD" in (file.plain_head[4:8], file.plain_head[8:12]) and 84 in file.plain_head[:8]


def _box(cell: np.ndarray, version: int) -> np.ndarray:
    """Read the six numbers of each frame's cell. They are a lower triangle in one of three conventions."""
    edges, others = cell[:, [0, 2, 5]], cell[:, [4, 3, 1]]
    by_charmm = version >= 22 and version != _NAMD_VERSION
    least_angle, greatest_angle = (50, 130) if by_charmm else (20, 160)
    are_degrees = ((others >= least_angle) & (others <= greatest_angle)).all(axis=1)
    are_cosines = (np.abs(others) <= (0 if by_charmm else 1)).all(axis=1)
    degrees = np.where(are_cosines[:, None], 90 - np.degrees(np.arcsin(np.clip(others, -1, 1))), others)
    symmetric = 0.1 * cell[:, [0, 1, 3, 1, 2, 4, 3, 4, 5]].reshape(-1, 3, 3)  # its rows are the box vectors
    return np.where((are_degrees | are_cosines)[:, None, None], box_from_cell(0.1 * edges, degrees), symmetric)


class DcdReader(MdReader):
    """The length comes from the file's size, since a crashed run leaves the header's count wrong."""

    has_time = False

    def __init__(self, file: File) -> None:
        super().__init__(file)
        if not (size := self.content.size()):
            self._start(0, 0)
            return
        try:
            n_atoms = self._read_header(file.plain_head)
        except InputError:
            raise
        except (struct.error, ValueError, LookupError) as error:
            what = "holds velocities, not coordinates" if b"VELD" in file.plain_head[:12] else None
            raise InputError(f"{self.name} {what or 'is not a DCD file, or its header is damaged'}.") from error
        length, rest = divmod(size - self.offset, self.record.itemsize)
        self._start(n_atoms if length else 0, length, rest > 0)

    def _read_header(self, head: bytes) -> int:
        mark_size = head.index(b"CORD", 0, 12)  # a record stands between two marks of its length
        order = "<" if head[0] else ">"
        mark = order + {4: "i", 8: "q"}[mark_size]
        self.offset = 0

        def take(form: str) -> tuple[Any, ...]:
            start, self.offset = self.offset, self.offset + struct.calcsize(form)
            return struct.unpack(form, self.content.read(start, self.offset))

        if take(mark) + take("4s") != (84, b"CORD"):
            raise ValueError
        control = take(f"{order}20i")
        take(mark)
        (title_size,), title_start = take(mark), self.offset
        (n_lines,) = take(f"{order}i")
        # Some programs add lines to the title and leave its marks as they were.
        for true_size in (title_size, 4 + 80 * n_lines):
            self.offset = title_start + min(max(true_size, 0), _LONGEST_TITLE) + mark_size
            with suppress(struct.error):
                (before,), (n_atoms,), (after,) = take(mark), take(f"{order}i"), take(mark)
                if before == after == 4 and 0 < n_atoms < 1 << 27:
                    break
        else:
            raise ValueError

        self.version, self.first_step, self.interval = control[_VERSION], control[_FIRST_STEP], control[_INTERVAL]
        flags = control if self.version else (0,) * len(control)  # X-PLOR has other numbers in those places
        if control[_N_FIXED] or flags[_HAS_CHARGES] == 1:
            what = "fixed atoms" if control[_N_FIXED] else "fluctuating charges"
            raise InputError(f"{self.name} has {what}, which are not supported. Rewrite it with mdconvert.")
        bodies = [("cell", f"{order}f8", (6,))] if flags[_HAS_CELL] else []
        bodies += [(axis, f"{order}f4", (n_atoms,)) for axis in ("xyzw" if flags[_HAS_FOURTH_AXIS] == 1 else "xyz")]
        self.record = np.dtype([f for body in bodies for f in ((f"{body[0]}<", mark), body, (f"{body[0]}>", mark))])
        return n_atoms

    def step(self, frame: int) -> float | None:
        """Simulators write their true steps. An interval of 1 is from a converter, or from OpenMM past 2³¹ steps."""
        is_known = self.length and self.interval > 1
        return self.first_step + frame * self.interval if is_known else None

    def read_ahead(self, start: int, stop: int) -> None:
        if not self.content.compression:
            size = self.record.itemsize
            raw.read_ahead(self.path, [(self.offset + start * size, self.offset + stop * size)])

    def fill(self, start: int, out: Frames) -> None:
        size = self.record.itemsize
        records = self._bytes(self.offset + start * size, len(out) * size).view(self.record)
        for index, axis in enumerate("xyz"):
            wrong = (records[f"{axis}<"] != 4 * self.n_atoms) | (records[f"{axis}>"] != 4 * self.n_atoms)
            if wrong.any():
                raise self._damaged(start + int(wrong.argmax()))
            out.xyz[:, :, index] = records[axis][:, self.atoms] * np.float32(0.1)
        if "cell" in (self.record.names or ()):
            out.box[:] = _box(records["cell"], self.version)
