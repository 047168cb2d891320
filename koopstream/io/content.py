"""The bytes of a file, whether or not it is compressed."""

import bz2
import gzip
import io
import lzma
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from ..base.errors import InputError
from . import raw
from .handles import borrow, files_kept_open

STREAM_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError)
_KEPT_BYTES = 8 << 20
_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, "": open}
_SIGNATURES = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ": ".xz"}


class _Cursor:
    """A stream that remembers its last bytes, since each piece starts a little before the last one ended."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.start, self.kept = stream, 0, bytearray()

    def read(self, start: int, stop: int) -> bytes:
        position = self.start + len(self.kept)
        while position < start and (skipped := len(self.stream.read(min(start - position, 1 << 20)))):
            position += skipped
        if position < start:
            self.start, self.kept = position, bytearray()
            return b""
        if start >= self.start + len(self.kept):
            self.start, self.kept = start, bytearray()
        self.kept += self.stream.read(max(0, stop - position))
        wanted = bytes(self.kept[start - self.start : stop - self.start])
        dropped = max(0, len(self.kept) - _KEPT_BYTES)
        del self.kept[:dropped]
        self.start += dropped
        return wanted

    def close(self) -> None:
        self.stream.close()


def read_range(key: Hashable, opener: Callable[[], IO[bytes]], start: int, stop: int) -> bytes:
    """Read from the open cursor that is furthest along without being past `start`."""
    with borrow(key, lambda: _Cursor(opener()), lambda c: c.start if c.start <= start else -1) as cursor:
        return cursor.read(start, stop)


def plain_name(name: str) -> str:
    """Return a file's name in lower case, without the ending of its compression."""
    name = name.lower()
    return next((name.removesuffix(ending) for ending in _SIGNATURES.values() if name.endswith(ending)), name)


@dataclass(frozen=True)
class Content:
    """Picklable, with nothing left open. A compressed file is read forwards, so pieces in order cost one pass."""

    path: str
    name: str
    compression: str  # its usual ending; empty for none

    @classmethod
    def of(cls, path: str, name: str, head: bytes) -> "Content":
        return cls(path, name, next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), ""))

    def open(self) -> io.BufferedReader:
        return _OPENERS[self.compression](self.path, "rb")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn a failure of the file system or of the decompression into a message."""
        try:
            yield
        except STREAM_ERRORS as error:
            raise InputError(f"Cannot read {self.name} ({error}). Check that it is there and whole.") from error

    def size(self) -> int:
        with self.reading():
            if not self.compression:
                return os.path.getsize(self.path)
            size = 0
            with self.open() as stream, suppress(EOFError):  # what a crash left of it is used
                while block := stream.read1(1 << 20):
                    size += len(block)
            return size

    def read(self, start: int, stop: int) -> bytes:
        """Return some bytes; fewer, where the file ends."""
        if self.compression:
            with self.reading():
                return read_range(self, self.open, start, stop)
        with raw.opened(self.path, self.name) as descriptor:
            return os.pread(descriptor, stop - start, start)

    @contextmanager
    def filling(self) -> Iterator[Callable[[np.ndarray, int], bool]]:
        """Yield a function that fills an array of bytes from an offset, and tells whether the file was long enough."""

        def inflate(out: np.ndarray, offset: int) -> bool:
            data = self.read(offset, offset + len(out))
            out[: len(data)] = np.frombuffer(data, np.uint8)
            return len(data) == len(out)

        if self.compression:
            with files_kept_open:
                yield inflate
        else:
            with raw.opened(self.path, self.name) as descriptor:
                yield partial(raw.read_into, descriptor)

    @contextmanager
    def as_plain_file(self, ending: str) -> Iterator[str]:
        """Yield a path for a library that chooses its parser by the ending, and knows no compression."""
        if not self.compression and self.path.endswith(ending):
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, f"input{ending}")
            with self.reading(), self.open() as stream, open(path, "wb") as copy:
                shutil.copyfileobj(stream, copy)
            yield path
