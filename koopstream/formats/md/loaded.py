"""The small text formats that only mdtraj reads, whole."""

import os

import numpy as np

from ...base.errors import InputError, size_text
from ...molecules.frames import Frames
from ..file import File
from .reader import MdReader

_LARGEST_LOADED = 500_000_000


class LoadedReader(MdReader):
    """A format that cannot seek, such as GRO or XYZ, held in memory."""

    has_time = False

    def __init__(self, file: File) -> None:
        import mdtraj

        super().__init__(file)
        path, name = self.path, self.name
        if os.path.getsize(path) > _LARGEST_LOADED:
            raise InputError(
                f"{name} cannot be read in parts and is larger than {size_text(_LARGEST_LOADED)}. Convert it to "
                "XTC, DCD or NetCDF."
            )
        try:
            self.frames = Frames.from_mdtraj(
                mdtraj.load(path) if path.endswith((".gro", ".pdb.gz")) else mdtraj.load(path, top=file.topology)
            )
        except Exception as error:  # mdtraj's parsers raise many kinds
            raise InputError(f"mdtraj cannot read {name} ({error}). Check the file and top=.") from error
        self._start(self.frames.n_atoms, len(self.frames))

    def read(self, start: int, stop: int) -> np.ndarray:
        out = Frames(super().read(start, stop))
        out.time[:] = self.frames.time[start:stop]  # a GRO file's own, though they are not trusted as stamps
        return out.rows

    def fill(self, start: int, out: Frames) -> None:
        held = self.frames[start : start + len(out)]
        out.xyz[:], out.box[:] = held.xyz[:, self.atoms], held.box
