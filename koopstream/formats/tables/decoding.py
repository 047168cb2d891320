"""A text file as a stream of UTF-8 bytes, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

from .. import raw
from ..streams import read_range

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "xz"}
_OPENERS: dict[str | None, Callable[..., Any]] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open, None: open}


class _Transcoded(io.RawIOBase):
    def __init__(self, stream: io.BufferedIOBase, encoding: str) -> None:
        self.stream, self.decoder, self.pending = stream, codecs.getincrementaldecoder(encoding)(), b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.pending and (data := self.stream.read1(1 << 16)):
            self.pending = self.decoder.decode(data).encode()
        count = min(len(buffer), len(self.pending))
        buffer[:count], self.pending = self.pending[:count], self.pending[count:]
        return count

    def close(self) -> None:
        self.stream.close()
        super().close()


@dataclass(frozen=True)
class TextFile:
    path: str
    name: str
    compression: str | None
    encoding: str | None  # None where numbers are plain ASCII

    @classmethod
    def inspect(cls, path: str, name: str) -> "TextFile":
        with open(path, "rb") as stream:
            magic = stream.read(6)
        compression = next((kind for start, kind in _COMPRESSIONS.items() if magic.startswith(start)), None)
        with _OPENERS[compression](path, "rb") as stream:
            head = stream.read(4)
        encoding = None
        if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
            encoding = "utf-32"
        elif head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            encoding = "utf-16"
        elif len(head) == 4 and (pattern := tuple(map(bool, head))) in ((1, 0, 1, 0), (0, 1, 0, 1)):
            encoding = "utf-16-le" if pattern[0] else "utf-16-be"
        return cls(path, name, compression, encoding)

    def open(self) -> IO[bytes]:
        stream = _OPENERS[self.compression](self.path, "rb")
        return stream if self.encoding is None else io.BufferedReader(_Transcoded(stream, self.encoding))

    def read(self, start: int, stop: int) -> bytes:
        if self.compression or self.encoding:
            return read_range(self, self.open, start, stop)
        with raw.opened(self.path, self.name) as descriptor, open(descriptor, "rb", closefd=False) as stream:
            stream.seek(start)
            return stream.read(stop - start)
