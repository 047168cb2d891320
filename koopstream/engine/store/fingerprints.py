"""Describing inputs by sampled frames, so that a store finds them again and a merge counts none twice."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ...base.teams import in_order
from ...data.lineages import lineage_digests
from ...data.readers import Readers
from ...data.sources import Source, Stored
from ...data.spans import Spans, offsets
from ...data.view_reader import ViewReader
from ...data.views import Delayed, Mapped
from ...io.arrays.chunks import sharing_chunks
from ...io.bundles import Bundle
from ...io.reader import Reader
from ...io.versions import Versions
from .digests import stamps_of
from .ledger import FIRST_SPOT, HEAD_FRAMES, Checks, Evidence, InputTable, Ledger, Stretches, file_table, name_digests

SAMPLED_WHOLE = 8192  # values
WEIGHTS_WHOLE = 1 << 20  # values; weights are narrow, and are often edited in a few places
_BATCH_VALUES = 1 << 20
_LONG = 1 << 16  # frames
_DISTINCT_IN_HEAD = 12  # values of one column, for a head to be taken as unique
_SIGNATURE_VALUES = 1 << 16
_TELLING_BITS = 64  # of information in the frames at which a run changes; two runs do not share so much by chance


def _is_sampled_whole(length: Any, width: int, whole: int) -> Any:
    return (length <= 2 * HEAD_FRAMES) | (length * width <= whole)


def _sample(reader: Reader, length: int, whole: int = SAMPLED_WHOLE) -> np.ndarray:
    """Return the frames by which the first `length` of a trajectory are known: its head, and some up to the end."""
    reader = reader.for_fingerprint()
    if _is_sampled_whole(length, reader.width, whole):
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


class _Samples(NamedTuple):
    """The samples of some runs, end to end."""

    runs: np.ndarray
    frames: np.ndarray
    sizes: np.ndarray

    def digests(self, start: int, stops: np.ndarray | int, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Digest a range of rows of each chosen sample. No Python code runs for each, since they may be very many."""
        row_bytes, firsts = self.frames[0].nbytes, offsets(self.sizes)[chosen]
        ranges = map(slice, ((firsts + start) * row_bytes).tolist(), ((firsts + stops) * row_bytes).tolist())
        parts = map(self.frames.reshape(-1).view(np.uint8).data.__getitem__, ranges)
        return np.fromiter(map(xxhash.xxh3_64_intdigest, parts), np.uint64, len(firsts))


def _batches(readers: Readers, lengths: np.ndarray, whole: int) -> Iterator[np.ndarray]:
    """Yield the runs that have frames, in batches whose samples stay in the cache."""
    filled = np.flatnonzero(lengths)
    if len(filled):
        width = max(1, readers[int(filled[0])].for_fingerprint().width)
        values = np.minimum(lengths[filled] * width, max(whole, 2 * HEAD_FRAMES * width))
        yield from np.split(filled, np.flatnonzero(np.diff(np.cumsum(values) // _BATCH_VALUES)) + 1)


def _samples(readers: Readers, runs: np.ndarray, lengths: np.ndarray, whole: int) -> Iterator[_Samples]:
    """Sample the first frames of some runs. `lengths` has an item for each reader."""
    apart: dict[tuple[np.dtype, int], list[tuple[int, np.ndarray]]] = defaultdict(list)
    for holder, rows in readers.groups(runs):
        own = runs[rows]
        if isinstance(holder, Bundle) and (is_whole := _is_sampled_whole(lengths[own], holder.width, whole)).any():
            short, own = own[is_whole], own[~is_whole]
            parts = list(readers.parts(Spans.of(short, 0, lengths[short])))
            frames = parts[0] if len(parts) == 1 else np.concatenate(parts)
            yield _Samples(short, as_hashed(frames, holder), lengths[short])
        for run in own.tolist():
            sample = _sample(readers[run], int(lengths[run]), whole)
            apart[sample.dtype, sample.shape[1]].append((run, sample))
    for alike in apart.values():
        numbers, samples = zip(*alike, strict=True)
        yield _Samples(np.array(numbers), np.concatenate(samples), np.array(list(map(len, samples))))


@sharing_chunks()
def frames_digests(readers: Readers, lengths: np.ndarray, whole: int = SAMPLED_WHOLE) -> np.ndarray:
    """Return the `frames_digest` of each run."""
    digests = np.zeros(len(readers), np.uint64)
    for batch in _batches(readers, lengths, whole):
        for samples in _samples(readers, batch, lengths, whole):
            digests[samples.runs] = samples.digests(0, samples.sizes)
    return digests


def head_digests(readers: Readers) -> np.ndarray:
    return frames_digests(readers, np.minimum(readers.lengths, HEAD_FRAMES))


def _signature(reader: Reader, sample: np.ndarray) -> int:
    """Digest the start of a run whose head is not distinctive, such as labels. It is 0 if they change too seldom."""
    if len(sample) < reader.length:
        reader = reader.for_fingerprint()
        length = min(reader.length, max(HEAD_FRAMES, _SIGNATURE_VALUES // reader.width))
        sample = as_hashed(reader.read(0, length), reader)
    changes = min(int((sample[1:] != sample[:-1]).any(axis=1).sum()), len(sample) // 3)
    is_telling = changes and changes * math.log2(len(sample) / changes) >= _TELLING_BITS
    return xxhash.xxh3_64_intdigest(sample) if is_telling else 0


def _are_distinctive(samples: _Samples) -> np.ndarray:
    """Mark the samples whose head has many distinct values in one of three columns."""
    width, firsts = samples.frames.shape[1], offsets(samples.sizes)
    found = np.zeros(len(firsts), bool)
    for column in dict.fromkeys(((width - 1) // 3, 0, 2 * width // 3)):
        asked = np.flatnonzero(~found & (samples.sizes >= _DISTINCT_IN_HEAD))
        rows = np.minimum(firsts[asked] + np.arange(HEAD_FRAMES)[:, None], (firsts + samples.sizes - 1)[asked])
        heads = np.sort(samples.frames[:, column][rows], axis=0)
        found[asked] = 1 + (heads[1:] != heads[:-1]).sum(axis=0, dtype=np.uint8) >= _DISTINCT_IN_HEAD
    return found


class _Fingerprints(NamedTuple):
    """Columns of `InputTable`."""

    heads: np.ndarray
    bodies: np.ndarray
    distinctive: np.ndarray
    spot_digests: np.ndarray
    signatures: np.ndarray

    @classmethod
    def blank(cls, n_runs: int, n_spots: int) -> "_Fingerprints":
        heads, bodies, signatures = np.zeros((3, n_runs), np.uint64)
        return cls(heads, bodies, np.zeros(n_runs, bool), np.zeros((n_runs, n_spots), np.uint64), signatures)

    def fill(self, readers: Readers, samples: _Samples) -> None:
        runs, sizes, lengths = samples.runs, samples.sizes, readers.lengths[samples.runs]
        self.bodies[runs] = samples.digests(0, sizes)
        self.heads[runs] = samples.digests(0, np.minimum(sizes, HEAD_FRAMES))
        self.distinctive[runs] = is_distinctive = _are_distinctive(samples)
        for spot in range(self.spot_digests.shape[1]):
            end = FIRST_SPOT << spot
            is_at_hand = (end <= lengths) & (sizes == lengths)
            self.spot_digests[runs[is_at_hand], spot] = samples.digests(end - 1, end, is_at_hand)
            for run in runs[(end <= lengths) & ~is_at_hand].tolist():
                frame = readers[run].for_fingerprint().read(end - 1, end)
                self.spot_digests[run, spot] = xxhash.xxh3_64_intdigest(as_hashed(frame, readers[run]))
        self.signatures[runs] = np.where(is_distinctive, self.bodies[runs], np.uint64(0))
        firsts = offsets(sizes)
        for holder, rows in readers.groups(runs):
            for row in rows.start + np.flatnonzero(~is_distinctive[rows]) if holder.path else ():
                sample = samples.frames[firsts[row] : firsts[row] + sizes[row]]
                self.signatures[runs[row]] = _signature(readers[int(runs[row])], sample)


def _fingerprints(readers: Readers, threads: int) -> _Fingerprints:
    found = _Fingerprints.blank(len(readers), (int(readers.lengths.max(initial=0)) // FIRST_SPOT).bit_length())

    @sharing_chunks()
    def fill(batch: np.ndarray) -> None:
        for samples in _samples(readers, batch, readers.lengths, SAMPLED_WHOLE):
            found.fill(readers, samples)

    batches = _batches(readers, readers.lengths, SAMPLED_WHOLE)
    # Only reading lets go of the GIL, so threads would slow down arrays in memory.
    list(in_order(fill, batches, threads) if readers.has_files else map(fill, batches))
    return found


def own_sources(sources: Mapping[str, Source]) -> list[Source]:
    """Return the data, and each other source that is not a function of an earlier one."""
    first_with: dict[int, Source] = {}
    for source in sources.values():
        first_with.setdefault(id(source.readers), source)
    return list(first_with.values())


def plain_readers(sources: Mapping[str, Source], role: str, rows: np.ndarray) -> Readers:
    """Return what lies under a source's functions, which may round differently on another machine."""
    source = sources.get(role)
    if source is None or source.readers is sources["data"].readers:
        return Readers([])
    plain = next((layer.inner for layer in source.layers() if isinstance(layer, Mapped | Delayed)), source)
    return plain.readers[rows] if isinstance(plain, Stored) else Readers([ViewReader(plain, r) for r in rows.tolist()])


def weight_digests(sources: Mapping[str, Source], rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Digest the weights of each trajectory, where they are data of their own or come with its lineage."""
    digests = lineage_digests(sources["data"], rows, lengths)
    if readers := plain_readers(sources, "weights", rows):
        digests ^= frames_digests(readers, lengths, WEIGHTS_WHOLE)
    return digests


def digests_of_extras(sources: Mapping[str, Source], rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Digest samples of the per-frame data that `weight_digests` does not cover."""
    digests = np.zeros(len(rows), np.uint64)
    for role in sources:
        if role != "weights" and (readers := plain_readers(sources, role, rows)):
            digests = digests * np.uint64(3) + frames_digests(readers, lengths)
    return digests


def take_ledger(
    sources: Mapping[str, Source],
    trajectories: np.ndarray,
    stretches: Stretches,
    evidence: Evidence = Evidence.NONE,
    is_sampled: bool = True,
    threads: int = 1,
) -> Ledger:
    """Describe some trajectories of a job's data, in this order, before any of the stretches is read."""
    data, versions = sources["data"], Versions()
    readers, lengths = data.readers[trajectories], data.lengths[trajectories]
    checks, names = Checks.blank(len(stretches), evidence), readers.names()
    weights, extras, tags = np.zeros((3, len(readers)), np.uint64)
    fingerprints = _Fingerprints.blank(len(readers), 1)
    if is_sampled:
        checks.stamps[:] = stamps_of(sources, stretches.renumbered(trajectories), versions)
        fingerprints = _fingerprints(readers, threads)
        weights = weight_digests(sources, trajectories, lengths)
        extras, tags = digests_of_extras(sources, trajectories, lengths), name_digests(names) ^ fingerprints.heads
    inputs = InputTable(
        names=names,
        paths=readers.paths(),
        members=readers.members(),
        lengths=lengths,
        stored_lengths=readers.lengths,
        weights=weights,
        extra_digests=extras,
        old_digests=np.zeros((len(readers), 2), np.uint64),
        tags=tags,
        **fingerprints._asdict(),
    )
    return Ledger(inputs, stretches, checks, file_table(versions))
