"""Where the frames of a file lie, for a format that shows it only to a walk over the whole file.

A store keeps the scans of its inputs, so that a resumed job need not walk unchanged files again.
"""

import os
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xxhash

from .results import is_result

_DATASET = "scans"  # where a store keeps the field of that name


@dataclass(frozen=True, eq=False)
class Scan:
    key: int  # see `scan_key`
    length: int  # whole frames
    size: int  # bytes of the content, of which the last may be a frame cut short
    marks: np.ndarray  # where evenly spaced frames start, and where the last frame ends


def scan_key(path: str, head: bytes) -> int:
    """Digest what changes when a file is written to or replaced."""
    status = os.stat(path)
    facts = (path, status.st_size, status.st_mtime_ns, status.st_ctime_ns, head)
    return xxhash.xxh3_64_intdigest(ascii(facts).encode()) >> 1


def packed(scans: Iterable[Scan]) -> np.ndarray | None:
    """Return the bytes that a store keeps. zlib's own checksum guards them."""
    distinct = {scan.key: scan for scan in scans}.values()  # a file may hold many runs
    parts = [np.r_[own.key, own.length, own.size, len(own.marks), np.diff(own.marks, prepend=0)] for own in distinct]
    return np.frombuffer(zlib.compress(np.concatenate(parts).astype("<i8").tobytes(), 1), np.uint8) if parts else None


def scans_in(store: str | os.PathLike[str]) -> dict[int, Scan]:
    """Return a store's scans by key. Whatever is wrong with the store is left for the job to report."""
    if not is_result(store):
        return {}
    import h5py

    try:
        with h5py.File(store, "r", locking=False) as file:
            numbers = np.frombuffer(zlib.decompress(file[_DATASET][()]), "<i8")
    except (OSError, KeyError, RuntimeError, zlib.error):
        return {}
    found = {}
    while len(numbers):
        key, length, size, n_marks = numbers[:4].tolist()
        found[key] = Scan(key, length, size, np.cumsum(numbers[4 : 4 + n_marks]))
        numbers = numbers[4 + n_marks :]
    return found
