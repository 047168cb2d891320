"""Byte ranges of a compressed stream, which can only be read forwards."""

import lzma
import zipfile
import zlib
from collections.abc import Callable, Hashable
from typing import IO

from .handles import borrow

STREAM_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError)
_KEPT_BYTES = 8 << 20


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
