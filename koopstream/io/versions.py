"""The size and modification time of the files behind a reader, which show that one was written to."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xxhash

from .bundles import Bundle
from .reader import Reader

_LARGEST = 2**63 - 1
NO_STAMP = 0  # of what has no size and time to show an edit: an array, mapped or in memory, or a URL


class Version(NamedTuple):
    """Of a file, or summed over those in a folder. Zeros stand for a URL, or for what is gone."""

    size: int
    modified: int


def _place(leaf: Reader, path: str) -> str:
    if not leaf.member:
        return path
    array = os.path.join(path, leaf.member.partition("[")[0])
    return array if os.path.isdir(array) else path


def places_of(reader: Reader) -> list[str]:
    """Return the files that hold a trajectory; of a Zarr folder, just the array's own."""
    return [_place(leaf, path) for leaf in reader.leaves() for path in leaf.paths()]


def version_of(place: str) -> Version:
    try:
        status = os.stat(place)
    except OSError:
        return Version(0, 0)
    if not stat.S_ISDIR(status.st_mode):
        return Version(status.st_size, status.st_mtime_ns)
    size = modified = 0
    for folder, _, names in os.walk(place):
        for name in names:
            with suppress(OSError):
                status = os.stat(os.path.join(folder, name))
                size, modified = size + status.st_size, modified + status.st_mtime_ns
    return Version(size, modified & _LARGEST)


class Versions(dict[str, Version]):
    """The version of each file, when it was first asked for."""

    def __missing__(self, place: str) -> Version:
        self[place] = version_of(place)
        return self[place]

    def stamp(self, reader: Reader, stop: int) -> int:
        """Digest the name, size and time of the files that hold the frames before `stop`, wherever they lie."""
        return _digest(self._files(reader, stop))

    def stamps(self, bundle: Bundle, numbers: Sequence[int]) -> np.ndarray:
        """Return the `stamp` of each of some runs, which share their files."""
        files, members = self._files(bundle, bundle.length), bundle.members(numbers)
        return np.array([_digest([(name, member, *rest) for name, _, *rest in files]) for member in members], np.uint64)

    def _files(self, reader: Reader, stop: int) -> list[tuple[object, ...]]:
        """Return the name, the member, the size and the time of each file; or nothing, if any has no version."""
        leaves = reader.leaves()
        if not all(leaf.path for leaf in leaves):
            return []
        needed = set(reader.paths_within(0, stop))
        places = [(leaf, _place(leaf, path)) for leaf in leaves for path in leaf.paths() if path in needed]
        if not all(any(self[place]) for _, place in places):
            return []
        return [(os.path.basename(place), leaf.member, *(leaf.version_held or self[place])) for leaf, place in places]


def _digest(files: list[tuple[object, ...]]) -> int:
    return xxhash.xxh3_64_intdigest(ascii(files).encode()) if files else NO_STAMP
