"""Describing inputs by sampled frames, so that a store finds them again and a merge counts none twice."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xxhash

from ...data.lineages import lineage_digests
from ...data.sources import Source, Stored
from ...data.view_reader import ViewReader
from ...data.views import Delayed, Mapped
from ...io.arrays.chunks import sharing_chunks
from ...io.reader import Reader
from ...io.versions import Versions
from .digests import stamps_of
from .ledger import FIRST_SPOT, HEAD_FRAMES, Checks, Evidence, InputTable, Ledger, Stretches, file_table, name_digests

SAMPLED_WHOLE = 8192  # values
WEIGHTS_WHOLE = 1 << 20  # values; weights are narrow, and are often edited in a few places
_LONG = 1 << 16  # frames
_DISTINCT_IN_HEAD = 12  # values of one column, for a head to be taken as unique
_SIGNATURE_VALUES = 1 << 16
_TELLING_BITS = 64  # of information in the frames at which a run changes; two runs do not share so much by chance


def _sample(reader: Reader, length: int, whole: int = SAMPLED_WHOLE) -> np.ndarray:
    """Return the frames by which the first `length` of a trajectory are known: its head, and some up to the end."""
    reader = reader.for_fingerprint()
    if length <= 2 * HEAD_FRAMES or length * reader.width <= whole:
        return as_hashed(reader.read(0, length), reader)
    spots = 8 if length > _LONG else 2
    ends = [HEAD_FRAMES + (length - HEAD_FRAMES) * spot // spots for spot in range(1, spots + 1)]
    parts = [reader.read(0, HEAD_FRAMES), *(reader.read(end - 4, end) for end in ends)]
    return as_hashed(np.concatenate(parts), reader)


def as_hashed(frames: np.ndarray, reader: Reader) -> np.ndarray:
    frames = np.ascontiguousarray(frames, reader.dtype)
    return frames.astype(float) if frames.itemsize > 8 else frames  # long doubles are padded with arbitrary bytes


def frames_digest(reader: Reader, length: int, whole: int = SAMPLED_WHOLE) -> int:
    return xxhash.xxh3_64_intdigest(_sample(reader, length, whole)) if length else 0


def head_digest(reader: Reader) -> np.uint64:
    return np.uint64(frames_digest(reader, min(reader.length, HEAD_FRAMES)))


def _spot_digests(readers: Sequence[Reader], samples: Sequence[np.ndarray], end: int) -> list[int]:
    """Digest the frame before `end` of each run, or give 0 if it has none."""
    digest = xxhash.xxh3_64_intdigest
    return [
        (
            digest(sample[end - 1] if len(sample) == reader.length else _frame(reader, end - 1))
            if end <= reader.length
            else 0
        )
        for reader, sample in zip(readers, samples, strict=True)
    ]


def _frame(reader: Reader, number: int) -> np.ndarray:
    return as_hashed(reader.for_fingerprint().read(number, number + 1), reader)


def _signature(reader: Reader, sample: np.ndarray) -> int:
    """Digest the start of a run whose head is not distinctive, such as labels. It is 0 if they change too seldom."""
    if len(sample) < reader.length:
        reader = reader.for_fingerprint()
        length = min(reader.length, max(HEAD_FRAMES, _SIGNATURE_VALUES // reader.width))
        sample = as_hashed(reader.read(0, length), reader)
    changes = min(int((sample[1:] != sample[:-1]).any(axis=1).sum()), len(sample) // 3)
    is_telling = changes and changes * math.log2(len(sample) / changes) >= _TELLING_BITS
    return xxhash.xxh3_64_intdigest(sample) if is_telling else 0


class _Fingerprints(NamedTuple):
    """Columns of `InputTable`."""

    heads: np.ndarray
    bodies: np.ndarray
    distinctive: np.ndarray
    spot_digests: np.ndarray
    signatures: np.ndarray


@sharing_chunks()
def _fingerprints(readers: Sequence[Reader]) -> _Fingerprints:
    most_spots = (max((reader.length for reader in readers), default=0) // FIRST_SPOT).bit_length()
    spot_digests, signatures = np.zeros((len(readers), most_spots), np.uint64), np.zeros(len(readers), np.uint64)
    heads, bodies = np.zeros((2, len(readers)), np.uint64)
    distinctive = np.zeros(len(readers), bool)
    filled = [row for row, reader in enumerate(readers) if reader.length]
    width = readers[filled[0]].for_fingerprint().width if filled else 1
    # In batches that stay in the cache, since there may be very many short trajectories.
    step = max(1, min(256, (1 << 14) // width))
    for first in range(0, len(filled), step):
        batch = [readers[row] for row in filled[first : first + step]]
        rows = np.array(filled[first : first + step])
        samples = [_sample(reader, reader.length) for reader in batch]
        tops = [frames[:HEAD_FRAMES] for frames in samples]
        bodies[rows] = list(map(xxhash.xxh3_64_intdigest, samples))
        heads[rows] = list(map(xxhash.xxh3_64_intdigest, tops))
        for column in ((width - 1) // 3, 0, 2 * width // 3):
            if not distinctive[rows].all():
                distinctive[rows] |= _n_distinct([frames[:, column] for frames in tops]) >= _DISTINCT_IN_HEAD
        for spot in range(most_spots):
            spot_digests[rows, spot] = np.array(_spot_digests(batch, samples, FIRST_SPOT << spot), np.uint64)
        for place in np.flatnonzero(~distinctive[rows]).tolist():
            if batch[place].path:
                signatures[rows[place]] = _signature(batch[place], samples[place])
    return _Fingerprints(heads, bodies, distinctive, spot_digests, np.where(distinctive, bodies, signatures))


def _n_distinct(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Count the distinct values in each of some columns of at most `HEAD_FRAMES`."""
    padded = np.array([values if len(values) == HEAD_FRAMES else np.resize(values, HEAD_FRAMES) for values in columns])
    padded.sort(axis=1)
    return 1 + (padded[:, 1:] != padded[:, :-1]).sum(axis=1)


def own_sources(sources: Mapping[str, Source]) -> list[Source]:
    """Return the data, and each other source that is not a function of an earlier one."""
    first_with: dict[int, Source] = {}
    for source in sources.values():
        first_with.setdefault(id(source.readers), source)
    return list(first_with.values())


def plain_readers(sources: Mapping[str, Source], role: str, rows: Sequence[int]) -> list[Reader]:
    """Return what lies under a source's functions, which may round differently on another machine."""
    source = sources.get(role)
    if source is None or source.readers is sources["data"].readers:
        return []
    plain = next((layer.inner for layer in source.layers() if isinstance(layer, Mapped | Delayed)), source)
    return [plain.readers[row] if isinstance(plain, Stored) else ViewReader(plain, row) for row in rows]


def weight_digests(sources: Mapping[str, Source], rows: Sequence[int], lengths: Sequence[int]) -> np.ndarray:
    """Digest the weights of each trajectory, where they are data of their own or come with its lineage."""
    digests = np.zeros(len(rows), np.uint64)
    for index, reader in enumerate(plain_readers(sources, "weights", rows)):
        digests[index] = frames_digest(reader, lengths[index], WEIGHTS_WHOLE)
    return digests ^ lineage_digests(sources["data"], rows, lengths)


def digests_of_extras(sources: Mapping[str, Source], rows: Sequence[int], lengths: Sequence[int]) -> np.ndarray:
    """Digest samples of the per-frame data that `weight_digests` does not cover."""
    digests = np.zeros(len(rows), np.uint64)
    for role in sources:
        if role != "weights" and (readers := plain_readers(sources, role, rows)):
            digests = digests * np.uint64(3) + np.array(list(map(frames_digest, readers, lengths)), np.uint64)
    return digests


def take_ledger(
    sources: Mapping[str, Source],
    trajectories: np.ndarray,
    stretches: Stretches,
    evidence: Evidence = Evidence.NONE,
    is_sampled: bool = True,
) -> Ledger:
    """Describe some trajectories of a job's data, in this order, before any of the stretches is read."""
    data, chosen, versions = sources["data"], trajectories.tolist(), Versions()
    readers, lengths = [data.readers[index] for index in chosen], data.lengths[trajectories]
    checks, names = Checks.blank(len(stretches), evidence), tuple([reader.name for reader in readers])
    unknown = np.zeros(len(readers), np.uint64)
    weights, extras, tags = unknown, unknown, unknown.copy()
    fingerprints = _Fingerprints(unknown, unknown, unknown != 0, unknown[:, None], unknown)
    if is_sampled:
        checks.stamps[:] = stamps_of(sources, stretches.renumbered(trajectories), versions)
        fingerprints = _fingerprints(readers)
        weights = weight_digests(sources, chosen, lengths.tolist())
        extras, tags = digests_of_extras(sources, chosen, lengths.tolist()), name_digests(names) ^ fingerprints.heads
    inputs = InputTable(
        names=names,
        paths=tuple([reader.path for reader in readers]),
        members=tuple([reader.member for reader in readers]),
        lengths=lengths,
        stored_lengths=np.array([reader.length for reader in readers], np.int64),
        weights=weights,
        extra_digests=extras,
        old_digests=np.zeros((len(readers), 2), np.uint64),
        tags=tags,
        **fingerprints._asdict(),
    )
    return Ledger(inputs, stretches, checks, file_table(versions))
