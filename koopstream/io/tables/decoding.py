"""A text file as a stream of UTF-8 bytes, whatever its compression and encoding."""

import codecs
import io
from dataclasses import dataclass
from typing import IO, Any

from ..content import Content, read_range
from ..file import File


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
    content: Content
    encoding: str | None  # None where numbers are plain ASCII

    @classmethod
    def inspect(cls, file: File) -> "TextFile":
        head, encoding = file.plain_head[:4], None
        if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
            encoding = "utf-32"
        elif head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            encoding = "utf-16"
        elif len(head) == 4 and (pattern := tuple(map(bool, head))) in ((1, 0, 1, 0), (0, 1, 0, 1)):
            encoding = "utf-16-le" if pattern[0] else "utf-16-be"
        return cls(file.content, encoding)

    @property
    def name(self) -> str:
        return self.content.name

    def open(self) -> IO[bytes]:
        stream = self.content.open()
        return stream if self.encoding is None else io.BufferedReader(_Transcoded(stream, self.encoding))

    def read(self, start: int, stop: int) -> bytes:
        return read_range(self, self.open, start, stop) if self.encoding else self.content.read(start, stop)
