"""NumPy's .npy and .npz files. Arrays of objects are refused, so no pickle is ever loaded."""

import io
import os
import struct
import zipfile
from functools import partial
from typing import IO

import numpy as np

from ...base.errors import InputError
from .. import raw
from ..content import STREAM_ERRORS, chunks_of, read_range
from ..file import File
from ..reader import Reader
from .dimensions import Entry
from .layout import arrange, choose

_LONGEST_HEADER = 1 << 16  # bytes


def _read_header(stream: IO[bytes], name: str) -> raw.Contiguous:
    formats = np.lib.format
    try:
        major, _ = formats.read_magic(stream)
        prefix = stream.read(2 if major == 1 else 4)
        if (size := int.from_bytes(prefix, "little")) > _LONGEST_HEADER:  # NumPy would allocate it, then check
            raise ValueError(f"it claims {size:,} bytes")
        parse = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
        shape, fortran, dtype = parse(io.BytesIO(prefix + stream.read(size)))
        if min(shape, default=0) < 0:
            raise ValueError(f"the shape is {shape}")
    except Exception as error:  # NumPy's header parser raises many kinds
        raise InputError(f"{name} is not a NumPy array file, or its header is damaged ({error}).") from error
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save each trajectory as a plain "
            "array, as with numpy.savez(path, *trajectories)."
        )
    return raw.Contiguous(stream.tell(), shape, dtype, fortran and len(shape) > 1)


class NpyReader(Reader):
    def __init__(self, path: str, name: str) -> None:
        self.name, self.path = name, path
        with raw.opened(path, name) as descriptor:
            self.version, self.array = raw.version(descriptor), self._locate(descriptor)
        self._take_shape(self.array.shape, self.array.dtype)
        present = (self.version[0] - self.array.offset) // max(1, self.width * self.dtype.itemsize)
        if self.width and present < self.length:
            raise InputError(
                f"{name} is cut short: its header promises {self.length:,} frames and it holds {present:,}. "
                "Copy or write it again."
            )

    def _locate(self, descriptor: int) -> raw.Contiguous:
        with os.fdopen(descriptor, "rb", closefd=False) as stream:
            return _read_header(stream, self.name)

    def read(self, start: int, stop: int, columns: np.ndarray | None = None) -> np.ndarray:
        with raw.opened(self.path, self.name) as descriptor:
            array = self.array if raw.version(descriptor) == self.version else self._locate(descriptor)
            fits = array.shape[1:] == self.array.shape[1:] and array.shape[0] >= self.length
            frames = array.read(descriptor, start, stop, columns) if fits and array.dtype == self.array.dtype else None
        if frames is None:
            raise self._shortened()
        return frames

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        return self.read(start, stop, columns)

    def read_ahead(self, start: int, stop: int) -> None:
        raw.read_ahead(self.path, self.array.extents(start, stop))

    def read_slab(self, index: int, start: int, stop: int) -> np.ndarray:
        with raw.opened(self.path, self.name) as descriptor:
            if not self.array.fortran and raw.version(descriptor) == self.version:
                frames = self.array.slab(index).read(descriptor, start, stop)
                if frames is not None:
                    return frames
        return super().read_slab(index, start, stop)

    def read_row(self, index: int, start: int, stop: int) -> np.ndarray:
        return self.read_slab(index, start, stop).ravel()


def _open_member(path: str, member: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:  # the member keeps the file open until it is closed itself
        return archive.open(member)


class NpzReader(Reader):
    """One member of an archive: read in place if it is stored, and as a stream if it is compressed."""

    def __init__(self, path: str, name: str, member: zipfile.ZipInfo, array: raw.Contiguous) -> None:
        self.name, self.path, self.member, self.array = name, path, member.filename, array
        self._take_shape(array.shape, array.dtype)
        if array.offset + self.length * self.width * self.dtype.itemsize > member.file_size:
            raise InputError(f"{name} holds less than its header promises. Copy or write it again.")
        self.compressed = member.compress_type != zipfile.ZIP_STORED
        with raw.opened(path, name) as descriptor:
            self.version = raw.version(descriptor)
            extras = sum(struct.unpack("<HH", os.pread(descriptor, 4, member.header_offset + 26)))
        if not self.compressed:
            self.array = raw.Contiguous(
                member.header_offset + 30 + extras + array.offset, array.shape, array.dtype, array.fortran
            )
        elif array.fortran:
            self.chunk = max(1, self.length)  # a row is spread over the whole stream

    def read(self, start: int, stop: int) -> np.ndarray:
        with raw.opened(self.path, self.name) as descriptor:
            if raw.version(descriptor) != self.version:
                raise self._shortened()
            frames = self._inflate(start, stop) if self.compressed else self.array.read(descriptor, start, stop)
        if frames is None:
            raise self._shortened()
        return frames

    def _inflate(self, start: int, stop: int) -> np.ndarray:
        array, row = self.array, self.width * self.dtype.itemsize
        first, end = (0, self.length) if array.fortran else (start, stop)
        try:
            chunks = partial(chunks_of, partial(_open_member, self.path, self.member))
            data = read_range((self.path, self.member), chunks, array.offset + first * row, array.offset + end * row)
            frames = np.frombuffer(data, array.dtype).reshape(
                end - first, *array.shape[1:], order="F" if array.fortran else "C"
            )
        except (*STREAM_ERRORS, ValueError) as error:
            raise InputError(
                f"{self.name} is damaged within frames {start} to {stop} ({error}). Copy it again."
            ) from error
        return frames[start - first : stop - first].reshape(stop - start, self.width)


def is_npy(file: File) -> bool:
    return file.head.startswith(b"\x93NUMPY")


def open_npy(file: File) -> list[Reader]:
    return arrange(NpyReader(file.path, file.name), file.choice)


def is_npz(file: File) -> bool:
    return any(member.endswith(".npy") for member in file.zip_members())


def open_npz(file: File) -> list[Reader]:
    path, name, entries = file.path, file.name, []
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    key = member.filename.removesuffix(".npy")
                    with archive.open(member) as stream:
                        array = _read_header(stream, f"{name}:{key}")
                    make = partial(NpzReader, path, f"{name}:{key}", member, array)
                    entries.append(Entry(key, array.shape, array.dtype, make))
    except (*STREAM_ERRORS, RuntimeError) as error:  # zipfile's error for a password or an unknown method
        raise InputError(f"{name} is not a whole .npz archive ({error}). Copy or write it again.") from error
    return choose(entries, name, file.choice)
