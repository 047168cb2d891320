"""AMBER trajectories and restarts in classic NetCDF."""

import math
import struct
from dataclasses import replace

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from ..arrays.netcdf import Header, Variable
from ..file import File
from .amber import QUANTITIES, AmberReader


class NetcdfReader(AmberReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        try:
            with self.content.reading(), self.content.open() as stream:
                header = Header(stream)
            n_atoms = self._take_variables(header)
        except (struct.error, LookupError, ValueError) as error:
            raise InputError(f"{self.name} is not an AMBER NetCDF trajectory, or its header is damaged.") from error
        self._take_units({key: variable.attributes for key, variable in self.variables.items()}, "angstrom")

        size, coordinates = self.content.size(), self.variables["coordinates"]
        records = [variable for variable in header.variables.values() if variable.is_record]
        self.record_bytes = header.record_bytes
        if coordinates.is_record:
            if np.ptp([variable.offset for variable in records]) >= self.record_bytes:
                raise self._damaged(0)
            present, rest = divmod(max(0, size - min(variable.offset for variable in records)), self.record_bytes)
            promised = present if header.n_records < 0 else header.n_records
        else:
            promised, rest = coordinates.shape[0], 0
            present = min(max(0, size - own.offset) // own.frame_bytes for own in self.variables.values())
        length = min(present, promised)
        self._start(n_atoms if length else 0, length, present < promised or rest > 0)

    def _take_variables(self, header: Header) -> int:
        """Keep the variables that are used, each with an axis of frames. Return the number of atoms."""
        self.variables = {key: header.variables[key] for key in QUANTITIES if key in header.variables}
        if len(self.variables["coordinates"].shape) == 2:  # a restart is one frame
            self.variables = {
                key: replace(own, shape=(1,) if key == "time" else (1, *own.shape))
                for key, own in self.variables.items()
            }
        frames, n_atoms, _ = self.variables["coordinates"].shape
        shapes = {"coordinates": (frames, n_atoms, 3), "time": (frames,)}
        if not n_atoms or any(
            own.shape != shapes.get(key, (frames, 3)) or own.dtype.kind == "S" for key, own in self.variables.items()
        ):
            raise ValueError("a variable is not as the convention has it")
        return n_atoms

    def fill(self, start: int, out: Frames) -> None:
        def view(variable: Variable, data: np.ndarray, offset: int, spacing: int) -> np.ndarray:
            shape = (len(out), math.prod(variable.shape[1:]))
            return np.ndarray(shape, variable.dtype, data, offset, (spacing, variable.dtype.itemsize))

        values, variables = {}, self.variables
        if variables["coordinates"].is_record:
            first = min(own.offset for own in variables.values())
            end = max(own.offset + own.frame_bytes for own in variables.values())
            data = self._bytes(first + start * self.record_bytes, (len(out) - 1) * self.record_bytes + end - first)
            values = {key: view(own, data, own.offset - first, self.record_bytes) for key, own in variables.items()}
        else:
            for key, own in variables.items():
                data = self._bytes(own.offset + start * own.frame_bytes, len(out) * own.frame_bytes)
                values[key] = view(own, data, 0, own.frame_bytes)
        self._place(start, values, out)
