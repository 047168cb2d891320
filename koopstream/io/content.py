"""The bytes of a file, whether or not it is compressed, and the text that they hold."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..base.errors import InputError
from . import raw
from .handles import borrow, files_kept_open

STREAM_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK_BYTES = 1 << 18
_KEPT_BYTES = 8 << 20
_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, "": open}
_SIGNATURES = {b"\x1f\x8b": ".gz", b"BZh": ".bz2", b"\xfd7zXZ": ".xz"}
# Among all encodings, a few symbols in a table of numbers cannot tell which is meant.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_MINUS = "\u2212".encode()
Chunks = Generator[bytes, None, None]


def chunks_of(opener: Callable[[], Any]) -> Chunks:
    """Yield the bytes of a stream. One that is cut short raises `EOFError`, but only after all that it holds."""
    with opener() as stream:
        while chunk := stream.read1(_CHUNK_BYTES):
            yield chunk


class _Cursor:
    """A place in a stream that can only be read forwards.

    It keeps the last bytes that it read, since each piece of a pass starts a little before the previous one ended.
    """

    def __init__(self, chunks: Chunks) -> None:
        self.chunks, self.kept = chunks, deque[bytes]()
        self.start = self.end = 0  # of the bytes that are kept

    def read(self, start: int, stop: int) -> bytes:
        while self.end < stop and (chunk := next(self.chunks, None)) is not None:
            self.kept.append(chunk)
            self.end += len(chunk)
            self._drop_before(min(start, self.end - _KEPT_BYTES))
        wanted, offset = [], self.start
        for chunk in self.kept:
            if start < offset + len(chunk) and offset < stop:
                wanted.append(memoryview(chunk)[max(0, start - offset) : stop - offset])
            offset += len(chunk)
        self._drop_before(self.end - _KEPT_BYTES)
        return b"".join(wanted)

    def _drop_before(self, offset: int) -> None:
        while self.kept and self.start + len(self.kept[0]) <= offset:
            self.start += len(self.kept.popleft())

    def close(self) -> None:
        self.chunks.close()


def read_range(key: Hashable, chunks: Callable[[], Chunks], start: int, stop: int) -> bytes:
    """Read some bytes of a stream, from the open cursor that is furthest along without being past `start`."""
    with borrow(key, lambda: _Cursor(chunks()), lambda c: c.start if c.start <= start else -1) as cursor:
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

    def chunks(self) -> Chunks:
        return chunks_of(self.open)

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
            with suppress(EOFError):  # what a crash left of it is used
                for chunk in self.chunks():
                    size += len(chunk)
            return size

    def read(self, start: int, stop: int) -> bytes:
        """Return some bytes; fewer, where the file ends."""
        if self.compression:
            with self.reading():
                return read_range(self, self.chunks, start, stop)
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


@dataclass(frozen=True)
class TextFile:
    """Text as bytes in which digits and line ends are ASCII, as the parser of numbers needs them.

    Most files are so already, and are read in place. UTF-16 and UTF-32 are turned into UTF-8 as they are read.
    """

    content: Content
    stored_encoding: str

    @classmethod
    def of(cls, content: Content) -> "TextFile":
        head = b""
        with suppress(EOFError), closing(content.chunks()) as chunks:
            while len(head) < _CHUNK_BYTES and (chunk := next(chunks, b"")):
                head += chunk
        if head.isascii() and b"\0" not in head:  # chardet would take longer than a small table's parsing
            return cls(content, "utf-8")
        import chardet

        return cls(content, chardet.detect(head, include_encodings=_ENCODINGS)["encoding"] or "utf-8")

    @property
    def name(self) -> str:
        return self.content.name

    @cached_property
    def encoding(self) -> str:
        """Of the bytes that `chunks` and `read` give."""
        return "utf-8" if self.stored_encoding.lower().startswith(("utf-16", "utf-32")) else self.stored_encoding

    def with_plain_signs(self, data: bytes) -> bytes:
        """Put a hyphen for the typographic minus of numbers, as some locales write them."""
        return re.sub(_MINUS + rb"(?=[\d.,]|[Ii]nf)", b"-", data) if _MINUS[:1] in data else data

    def decode(self, line: bytes) -> str:
        return (
            self.with_plain_signs(line).decode(self.encoding, "replace").lstrip("\ufeff")
        )  # joined files have a mark where each began

    def chunks(self) -> Chunks:
        with closing(self.content.chunks()) as stored:
            if self.encoding == self.stored_encoding:
                yield from stored
            else:
                yield from map(str.encode, codecs.iterdecode(stored, self.stored_encoding, "replace"))

    def read(self, start: int, stop: int) -> bytes:
        if self.encoding == self.stored_encoding:
            return self.content.read(start, stop)
        return read_range(self, self.chunks, start, stop)
