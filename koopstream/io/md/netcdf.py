"""AMBER trajectories and restarts in classic NetCDF. Libraries read a cut file as zeros, or not at all."""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from ..file import File
from .amber import QUANTITIES, AmberReader

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1))
_LONGEST_ITEM, _MOST_ITEMS = 1 << 24, 1 << 16


def is_netcdf(file: File) -> bool:
    return file.plain_head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


@dataclass(frozen=True)
class _Variable:
    shape: tuple[int, ...]  # a first axis of 0 is unlimited
    dtype: np.dtype
    offset: int
    attributes: Mapping[str, object]

    @property
    def is_record(self) -> bool:
        """Such variables take turns in the file, frame by frame; any other lies in one piece."""
        return self.shape[:1] == (0,)

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize


class _Header:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        signature = stream.read(4)
        if not signature.startswith(b"CDF"):
            raise ValueError("no signature")
        self.count_form, offset_form = ">q" if signature[3] == 5 else ">i", ">i" if signature[3] == 1 else ">q"
        self.n_records = self.number()
        dimensions = []
        for _ in self.items():
            self.text()
            dimensions.append(self.number())
        self.attributes()
        self.variables: dict[str, _Variable] = {}
        for _ in self.items():
            name, shape = self.text().decode(), tuple(dimensions[self.number()] for _ in self.count())
            attributes, dtype = self.attributes(), np.dtype(_TYPES[self.number(">i")])
            self.number()  # its size, which overflows in large files
            self.variables[name] = _Variable(shape, dtype, self.number(offset_form), attributes)
            if min((*shape, self.variables[name].offset)) < 0:
                raise ValueError("a size is negative")

    def number(self, form: str = "") -> int:
        form = form or self.count_form
        return struct.unpack(form, self.stream.read(struct.calcsize(form)))[0]

    def count(self) -> range:
        if (count := self.number()) > _MOST_ITEMS:
            raise ValueError("a count is out of range")
        return range(count)

    def text(self, itemsize: int = 1) -> bytes:
        size = self.number() * itemsize
        if not 0 <= size < _LONGEST_ITEM:
            raise ValueError("a length is out of range")
        return self.stream.read(size + -size % 4)[:size]

    def items(self) -> range:
        self.number(">i")  # the kind of list
        return self.count()

    def attributes(self) -> dict[str, object]:
        found: dict[str, object] = {}
        for _ in self.items():
            name, dtype = self.text().decode(), np.dtype(_TYPES[self.number(">i")])
            data = self.text(dtype.itemsize)
            found[name] = data if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found


class NetcdfReader(AmberReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        try:
            with self.content.reading(), self.content.open() as stream:
                header = _Header(stream)
            n_atoms = self._take_variables(header)
        except (struct.error, LookupError, ValueError) as error:
            raise InputError(f"{self.name} is not an AMBER NetCDF trajectory, or its header is damaged.") from error
        self._take_units({key: variable.attributes for key, variable in self.variables.items()}, "angstrom")

        size, coordinates = self.content.size(), self.variables["coordinates"]
        records = [variable for variable in header.variables.values() if variable.is_record]
        self.record_bytes = sum(variable.frame_bytes + -variable.frame_bytes % 4 for variable in records)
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

    def _take_variables(self, header: _Header) -> int:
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
        def view(variable: _Variable, data: np.ndarray, offset: int, spacing: int) -> np.ndarray:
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
