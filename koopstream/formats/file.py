"""What a format's opener is given: one file, and the options that say how to understand it."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from ..base.errors import InputError

if TYPE_CHECKING:
    import mdtraj

_HEAD_BYTES = 2056  # an HDF5 signature may stand as late as 2,048


@dataclass(frozen=True)
class Choice:
    """The options of `koopstream.open` that matter to a format."""

    datasets: Sequence[str] | None = None
    layout: str | None = None
    allow_missing: bool = False
    ignore_time: bool = False
    storage_options: Mapping[str, object] | None = None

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
    topology: "mdtraj.Topology | None" = None  # for the MD formats that cannot be parsed without one

    @cached_property
    def path(self) -> str:
        """Where it is, whatever the working folder."""
        return self.name if is_url(self.name) else os.path.realpath(self.name)

    @cached_property
    def head(self) -> bytes:
        """Its first bytes."""
        try:
            with open(self.name, "rb") as stream:
                return stream.read(_HEAD_BYTES)
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}. Check its permissions.") from error


class UnknownFormat(InputError):
    """Raised by the opener of last resort. Whoever holds the table of formats adds what is known."""
