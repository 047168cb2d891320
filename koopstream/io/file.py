"""What a format's opener is given: one file, and the options that say how to understand it."""

import os
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

from ..base.errors import InputError
from ..molecules.structure import Structure
from .content import STREAM_ERRORS, Content, plain_name
from .scans import Scan, scan_key

_HEAD_BYTES = 2056  # an HDF5 signature may stand as late as 2,048


@dataclass(frozen=True)
class Choice:
    """The options of `koopstream.open` that matter to a format."""

    datasets: Sequence[str] | None = None
    layout: str | None = None
    allow_missing: bool = False
    ignore_time: bool = False
    storage_options: Mapping[str, object] | None = None
    scans: Mapping[int, Scan] = field(default_factory=dict)  # by key
    atoms: bool = False  # whether arrays are to hold coordinates
    length_unit: str | None = None  # for those that name none
    keeps_copies: bool = False  # whether a run that is listed twice counts twice

    def may_take(self, key: str) -> bool:
        """Tell whether `datasets` could pick what is at this path, or anything under it."""
        stems = [re.split(r"[*?[]", pattern.strip("/"))[0] for pattern in self.datasets or [""]]
        return any(key.startswith(stem) or stem.startswith(f"{key}/") for stem in stems)


def is_url(path: str) -> bool:
    return "://" in path and not os.path.exists(path)


@dataclass
class File:
    """A file, a Zarr folder or a URL."""

    name: str  # as the user gave it, for messages
    choice: Choice = field(default_factory=Choice)
    structure: Callable[[], Structure] | None = None  # for the MD formats that cannot be parsed without one

    @cached_property
    def path(self) -> str:
        """Where it is, whatever the working folder."""
        return self.name if is_url(self.name) else os.path.realpath(self.name)

    @cached_property
    def head(self) -> bytes:
        """Its first bytes; none for a folder."""
        if os.path.isdir(self.name):
            return b""
        try:
            with open(self.name, "rb") as stream:
                return stream.read(_HEAD_BYTES)
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}. Check its permissions.") from error

    @cached_property
    def content(self) -> Content:
        return Content.of(self.path, self.name, self.head)

    @cached_property
    def plain_head(self) -> bytes:
        """Its first bytes once it is decompressed."""
        if not self.content.compression:
            return self.head
        with suppress(*STREAM_ERRORS), self.content.open() as stream:
            return stream.read(_HEAD_BYTES)
        return b""

    def known_scan(self) -> Scan | None:
        """Return a scan of the file as it is now, if there is one."""
        return self.choice.scans.get(scan_key(self.path, self.head)) if self.choice.scans and self.head else None

    def topology(self) -> Structure:
        if self.structure is None:
            raise InputError(f"{self.name} does not name its atoms. Give a topology, such as a PDB or GRO file.")
        return self.structure()

    @property
    def ending(self) -> str:
        """Such as ".pdb" for "1UBQ.PDB.gz"."""
        return os.path.splitext(plain_name(self.name.rstrip("/")))[1]

    def zip_members(self) -> list[str]:
        """List what a zip archive holds; nothing for another kind of file."""
        if not self.head.startswith(b"PK\x03\x04"):
            return []
        try:
            with zipfile.ZipFile(self.path) as archive:
                return archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
            raise InputError(f"{self.name} is not a whole zip archive. Copy or write it again.") from error


class UnknownFormat(InputError):
    """A file is in no known format, and is no text table either. `formats.open_as` adds the list of formats."""
