"""AMBER trajectories in classic NetCDF."""

import math
import os
import struct
from typing import IO, Any

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from .. import raw
from ..file import File
from .amber import AmberReader, to_nm

_NETCDF_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1))


class _Header:
    """The header of a classic NetCDF file. Libraries read a cut file as zeros, or not at all."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        version = stream.read(4)[3]
        self.count_form, offset_form = ">q" if version == 5 else ">i", ">i" if version == 1 else ">q"
        self.n_records = self.number()
        dimensions = [(self.text(), self.number())[1] for _ in self.items()]
        self.attributes()
        # The variables that grow with each frame: name → (shape of one frame, type, offset, attributes).
        self.variables: dict[str, tuple[tuple[int, ...], np.dtype, int, dict[str, Any]]] = {}
        for _ in self.items():
            name, shape = self.text().decode(), [dimensions[self.number()] for _ in range(self.number())]
            attributes, dtype = self.attributes(), np.dtype(_NETCDF_TYPES[self.number(">i")])
            self.number()
            offset = self.number(offset_form)
            if shape[:1] == [0]:
                self.variables[name] = (tuple(shape[1:]), dtype, offset, attributes)

    def number(self, form: str = "") -> int:
        form = form or self.count_form
        return struct.unpack(form, self.stream.read(struct.calcsize(form)))[0]

    def text(self, itemsize: int = 1) -> bytes:
        size = self.number() * itemsize
        if not 0 <= size < 1 << 24:
            raise ValueError("a length is out of range")
        return self.stream.read(size + -size % 4)[:size]

    def items(self) -> range:
        self.number(">i")
        return range(self.number())

    def attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self.items():
            name, dtype = self.text().decode(), np.dtype(_NETCDF_TYPES[self.number(">i")])
            data = self.text(dtype.itemsize)
            found[name] = data if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found


class NetcdfReader(AmberReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        path, name = self.path, self.name
        with raw.opened(path, name) as descriptor, os.fdopen(descriptor, "rb", closefd=False) as stream:
            size = os.fstat(descriptor).st_size
            try:
                header = _Header(stream)
                (n_atoms, _), _, _, attributes = header.variables["coordinates"]
            except (struct.error, LookupError, ValueError) as error:
                raise InputError(f"{name} is not an AMBER NetCDF trajectory, or its header is damaged.") from error
        shapes, types, offsets, _ = zip(*header.variables.values(), strict=True)
        self.offset, self.scale = min(offsets), to_nm(attributes, "angstrom")
        self.record = np.dtype(
            {
                "names": list(header.variables),
                "formats": list(zip(types, shapes, strict=True)),
                "offsets": [offset - self.offset for offset in offsets],
                "itemsize": sum(-(-math.prod(s) * t.itemsize // 4) * 4 for s, t in zip(shapes, types, strict=True)),
            }
        )
        self.has_time = "time" in header.variables
        present, rest = divmod(max(0, size - self.offset), self.record.itemsize)
        promised = present if header.n_records < 0 else header.n_records
        self._start(n_atoms, min(present, promised), present < promised or rest > 0)

    def fill(self, start: int, out: Frames) -> None:
        size = self.record.itemsize
        records = self._bytes(self.offset + start * size, len(out) * size).view(self.record)
        self._place(start, {key: records[key] for key in self.record.names or ()}, out)


def is_netcdf(file: File) -> bool:
    return file.head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
