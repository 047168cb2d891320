"""Classic NetCDF, which xarray writes where it has only SciPy. Libraries read a cut file as zeros, or not at all."""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from ...base.errors import InputError
from .. import raw
from ..file import File
from ..reader import Reader
from .cf import decoded, encoding_of, named_coordinates, words
from .chunks import Region, RegionReader
from .dimensions import Entry
from .layout import choose

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1))
_LONGEST_ITEM, _MOST_ITEMS = 1 << 24, 1 << 16


def is_netcdf(file: File) -> bool:
    return file.plain_head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]  # a first axis of 0 is unlimited
    dtype: np.dtype
    offset: int
    attributes: Mapping[str, object]
    axes: tuple[str, ...]

    @property
    def is_record(self) -> bool:
        """Such variables take turns in the file, frame by frame; any other lies in one piece."""
        return self.shape[:1] == (0,)

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize


class Header:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        signature = stream.read(4)
        if not signature.startswith(b"CDF"):
            raise ValueError("no signature")
        self.count_form, offset_form = ">q" if signature[3] == 5 else ">i", ">i" if signature[3] == 1 else ">q"
        self.n_records = self.number()
        dimensions = [(self.text().decode(errors="replace"), self.number()) for _ in self.items()]
        self.own_attributes = self.attributes()
        self.variables: dict[str, Variable] = {}
        for _ in self.items():
            name, own = self.text().decode(), [dimensions[self.number()] for _ in self.count()]
            axes, shape = tuple(axis for axis, _ in own), tuple(size for _, size in own)
            attributes, dtype = self.attributes(), np.dtype(_TYPES[self.number(">i")])
            self.number()  # its size, which overflows in large files
            self.variables[name] = Variable(shape, dtype, self.number(offset_form), attributes, axes)
            if min((*shape, self.variables[name].offset)) < 0:
                raise ValueError("a size is negative")

    @property
    def record_bytes(self) -> int:
        sizes = [variable.frame_bytes for variable in self.variables.values() if variable.is_record]
        return sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)

    def shape_of(self, variable: Variable) -> tuple[int, ...]:
        return (self.n_records, *variable.shape[1:]) if variable.is_record else variable.shape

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


class _VariableReader(RegionReader):
    def __init__(self, file: File, key: str, header: Header) -> None:
        own = header.variables[key]
        self.name, self.path, self.member, self.version = f"{file.name}:{key}", file.path, key, raw.version(file.path)
        self._take_shape(header.shape_of(own), own.dtype)
        self.offset, self.stored_type = own.offset, own.dtype
        self.row_bytes = header.record_bytes if own.is_record else own.frame_bytes
        if self.length and own.offset + (self.length - 1) * self.row_bytes + own.frame_bytes > self.version[0]:
            raise InputError(f"{file.name} is cut short. Copy or write it again.")

    def read_region(self, region: Region) -> np.ndarray:
        with raw.opened(self.path, self.name) as descriptor:
            values = raw.read_region(descriptor, self.offset, self.shape, self.stored_type, region, self.row_bytes)
            if values is None or raw.version(descriptor) != self.version:
                raise self._shortened()
        return values


def _entry(file: File, key: str, header: Header) -> Entry:
    own = header.variables[key]
    shape, axes, text = header.shape_of(own), own.axes, None

    def reader() -> Reader:
        stored = _VariableReader(file, key, header)
        return decoded(stored, encoding_of(own.attributes, stored.dtype))

    if own.dtype.kind == "S" and len(shape) == 2 and not own.is_record:  # the last axis counts the letters
        shape, axes, text = shape[:1], axes[:1], partial(_text, file, own)
    named, unit = named_coordinates(own.attributes, ""), " ".join(words(own.attributes.get("units"))) or None
    return Entry(key, shape, own.dtype, reader, axes == (key,), named, axes, unit, text)


def _text(file: File, variable: Variable) -> np.ndarray:
    data = file.content.read(variable.offset, min(variable.offset + math.prod(variable.shape), file.content.size()))
    size = variable.shape[1]
    return np.array([data[at : at + size].rstrip(b"\0").decode(errors="replace") for at in range(0, len(data), size)])


def holds_features(file: File) -> bool:
    """AMBER's convention names itself, and an axis of three spatial directions."""
    return is_netcdf(file) and not file.content.compression and not (b"AMBER" in file.head or b"spatial" in file.head)


def open_netcdf(file: File) -> list[Reader]:
    try:
        with file.content.reading(), open(file.path, "rb") as stream:
            header = Header(stream)
        if header.n_records < 0 or any(0 in own.shape[1:] for own in header.variables.values()):
            raise ValueError("a length is not known")
    except (struct.error, LookupError, ValueError) as error:
        raise InputError(f"{file.name} is not a NetCDF file, or its header is damaged.") from error
    entries = [_entry(file, key, header) for key in header.variables]
    return choose(entries, file.name, file.choice, coordinates=named_coordinates(header.own_attributes, ""))
