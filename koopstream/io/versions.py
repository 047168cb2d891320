"""The size and modification time of the files behind some readers, which show that one was written to."""

import os
import stat
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from .reader import Reader

_LARGEST = 2**63 - 1


class Version(NamedTuple):
    """Of a file, or summed over those in a folder. Zeros stand for a URL, or for what is gone."""

    size: int
    modified: int


class FileState(NamedTuple):
    version: Version
    frames: int  # of all the readers that draw on it


def places_of(reader: Reader) -> list[str]:
    """Return the files that hold a trajectory; of a Zarr folder, just the array's own."""
    places = []
    for leaf in reader.leaves():
        for path in leaf.paths():
            array = os.path.join(path, leaf.member.partition("[")[0]) if leaf.member else path
            places.append(array if array != path and os.path.isdir(array) else path)
    return places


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


def file_states(readers: Iterable[Reader], neighbours: Iterable[Reader]) -> dict[str, FileState]:
    """Describe the files of `readers`. A file's frames are counted over all `neighbours`, which include those."""
    frames: Counter[str] = Counter()
    for leaf in (leaf for reader in neighbours if reader.path for leaf in reader.leaves()):
        for place in places_of(leaf):
            frames[place] += leaf.length
    places = (place for reader in readers if reader.path for place in places_of(reader))
    return {place: FileState(version_of(place), frames[place]) for place in dict.fromkeys(places)}
