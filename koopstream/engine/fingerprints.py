"""Describing inputs by sampled frames, so that a store knows them again wherever they have moved."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import xxhash

from ..data.views.as_reader import ViewReader
from ..data.views.delayed import Delayed
from ..data.views.mapped import Mapped
from ..data.views.source import Source
from ..data.views.stored import Stored
from ..formats import raw
from ..formats.reader import Reader
from ..moments.ledger import InputTable

HEAD_FRAMES = 16  # frames
_SAMPLED_WHOLE = 8192  # values
_WEIGHTS_WHOLE = 1 << 20  # values; weights are narrow, and are often edited in a few places
_LONG = 1 << 16  # frames
_DISTINCT_IN_HEAD = 12  # values of one column, for a head to be taken as unique


def _sample(reader: Reader, length: int, whole: int = _SAMPLED_WHOLE) -> np.ndarray:
    """Return the frames by which the first `length` of a trajectory are known: its head, and some up to the end."""
    reader = reader.for_fingerprint()
    if length <= 2 * HEAD_FRAMES or length * reader.width <= whole:
        frames = np.ascontiguousarray(reader.read(0, length), reader.dtype)
    else:
        spots = 8 if length > _LONG else 2
        ends = [HEAD_FRAMES + (length - HEAD_FRAMES) * spot // spots for spot in range(1, spots + 1)]
        parts = [reader.read(0, HEAD_FRAMES), *(reader.read(end - 4, end) for end in ends)]
        frames = np.ascontiguousarray(np.concatenate(parts), reader.dtype)
    return frames.astype(float) if frames.itemsize > 8 else frames  # long doubles are padded with arbitrary bytes


def frames_digest(reader: Reader, length: int, whole: int = _SAMPLED_WHOLE) -> int:
    return xxhash.xxh3_64_intdigest(_sample(reader, length, whole)) if length else 0


def _fingerprints(readers: Sequence[Reader]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return digests of each trajectory's head and of all of it, and whether the head is distinctive."""
    heads, bodies = np.zeros((2, len(readers)), np.uint64)
    distinctive = np.zeros(len(readers), bool)
    filled = [row for row, reader in enumerate(readers) if reader.length]
    width = readers[filled[0]].for_fingerprint().width if filled else 1
    # In batches that stay in the cache, since there may be very many short trajectories.
    step = max(1, min(256, (1 << 14) // width))
    for first in range(0, len(filled), step):
        rows = filled[first : first + step]
        samples = [_sample(readers[row], readers[row].length) for row in rows]
        tops = [frames[:HEAD_FRAMES] for frames in samples]
        bodies[rows] = list(map(xxhash.xxh3_64_intdigest, samples))
        heads[rows] = list(map(xxhash.xxh3_64_intdigest, tops))
        for column in ((width - 1) // 3, 0, 2 * width // 3):
            if not distinctive[rows].all():
                distinctive[rows] |= _n_distinct([frames[:, column] for frames in tops]) >= _DISTINCT_IN_HEAD
    return heads, bodies, distinctive


def _n_distinct(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Count the distinct values in each of some columns of at most `HEAD_FRAMES`."""
    padded = np.array([values if len(values) == HEAD_FRAMES else np.resize(values, HEAD_FRAMES) for values in columns])
    padded.sort(axis=1)
    return 1 + (padded[:, 1:] != padded[:, :-1]).sum(axis=1)


def weight_digests(sources: Mapping[str, Source], rows: Sequence[int], lengths: Sequence[int]) -> np.ndarray:
    """Digest the weights of each trajectory, where they are data of their own."""
    weights = sources.get("weights")
    if weights is None or weights.readers is sources["data"].readers:
        return np.zeros(len(rows), np.uint64)
    # Functions may round differently on another machine, so the digest is of what lies under them.
    plain = next((layer.inner for layer in weights.layers() if isinstance(layer, Mapped | Delayed)), weights)
    readers = [plain.readers[row] if isinstance(plain, Stored) else ViewReader(plain, row) for row in rows]
    found = (frames_digest(reader, length, _WEIGHTS_WHOLE) for reader, length in zip(readers, lengths, strict=True))
    return np.fromiter(found, np.uint64, len(rows))


def input_table(sources: Mapping[str, Source], trajectories: np.ndarray) -> InputTable:
    """Describe some trajectories of a job's data, in this order."""
    data, chosen = sources["data"], trajectories.tolist()
    readers, lengths = [data.readers[index] for index in chosen], data.lengths[trajectories]
    heads, bodies, distinctive = _fingerprints(readers)
    return InputTable(
        names=tuple([reader.name for reader in readers]),
        paths=tuple([reader.path for reader in readers]),
        members=tuple([reader.member for reader in readers]),
        lengths=lengths,
        stored_lengths=np.array([reader.length for reader in readers], np.int64),
        heads=heads,
        bodies=bodies,
        distinctive=distinctive,
        weights=weight_digests(sources, chosen, lengths.tolist()),
        versions=file_versions(readers),
    )


def file_versions(readers: Sequence[Reader]) -> np.ndarray:
    """Return the size and modification time of each reader's file; zeros where there is no such file."""
    versions = np.zeros((len(readers), 2), np.int64)
    if found := {path: raw.version(path) for path in {reader.path for reader in readers} if os.path.isfile(path)}:
        versions[:] = [found.get(reader.path, (0, 0)) for reader in readers]
    return versions
