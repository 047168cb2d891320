"""Knowing a job again: its settings, its functions by their output, and its inputs by sampled content."""

import os
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xxhash

from ..base.errors import InputError, listing, warn
from ..io import raw
from ..io.functions import Builtin, agree, apply
from ..io.md.frames import EXTRAS
from ..io.reader import Reader
from ..io.sources import Delayed, Mapped, Selected, Source, Strided, ViewReader
from ..io.spans import spans_at
from ..moments.ledger import InputTable
from ..moments.record import SAME_OUTPUT, Identity, Probe

_HEAD = 16  # frames
_SAMPLED_WHOLE = 8192  # values
_WEIGHTS_WHOLE = 1 << 20  # values; weights are narrow, and are often edited in a few places
_LONG = 1 << 16  # frames


def _own_layers(role: str, sources: Mapping[str, Source]) -> list[Source]:
    """Return the layers of a source that no earlier source of the job has."""
    earlier = [layer for other in list(sources.values())[: list(sources).index(role)] for layer in other.layers()]
    return [layer for layer in sources[role].layers() if not any(layer is other for other in earlier)]


def made_up_outputs(layer: Mapped) -> tuple[np.ndarray | None, ...]:
    """Apply a function to fixed frames: some in (0, 1), where most functions are defined, and two wider sets."""
    width = layer.inner.width
    count = max(2, min(24, 16384 // max(width, layer.width)))
    # A formula and not a random generator, whose stream NumPy may change.
    unit = ((np.arange(1, count * width + 1) ** 2 * 0.6180339887498949) % 1).reshape(count, width) * 0.98 + 0.01
    outputs: list[np.ndarray | None] = []
    for frames in (unit, 7 * unit - 3.5, 400 * (2 * unit - 1) ** 3):
        frames = frames.astype(np.float32).astype(np.float32 if layer.role == "features" else float)
        if layer.role == "features":
            frames[:, -EXTRAS:] = 0
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                outputs.append(apply(layer.function, frames, layer.role))
        except Exception:  # made-up frames need not be valid input
            outputs.append(None)
    return tuple(outputs)


def describe(kind: str, sources: Mapping[str, Source], settings: Mapping[str, Any]) -> Identity:
    data = sources["data"]
    layers = list(data.layers())
    described = {
        **settings,
        "n_features": data.width,
        "skip": int(data.stored_frame(0)),
        "stride": int(np.prod([layer.stride for layer in layers if isinstance(layer, Strided)])),
        "delay": sum(layer.n for layer in layers if isinstance(layer, Delayed)),
        "columns": tuple(c for layer in layers if isinstance(layer, Selected) for c in layer.columns.tolist()) or None,
        "weights": "weights" in sources,
    }
    if described["delay"]:  # a stride before the delay spreads the embedded frames, and one after it does not
        delayed = [layer.inner for layer in layers if isinstance(layer, Delayed)]
        described["delay spacing"] = tuple(int(inner.stored_frame(1) - inner.stored_frame(0)) for inner in delayed)
    functions: dict[str, tuple[np.ndarray | None, ...]] = {}
    for role in sources:
        for layer in _own_layers(role, sources):
            if isinstance(layer, Selected) and role != "data":
                described[f"{role} columns"] = (*described.get(f"{role} columns", ()), *layer.columns.tolist())
            if isinstance(layer, Mapped):
                name = layer.role if role in ("data", layer.role) else f"{role} {layer.role}"
                functions[name] = functions.get(name, ()) + made_up_outputs(layer)
                if isinstance(layer.function, Builtin) and (extra := layer.function.identity()):
                    described[f"{name} function"] = extra
    described["functions"] = tuple(f"{name} × {len(outputs) // 3}" for name, outputs in functions.items())
    return Identity(kind, described, data.feature_names, functions)


def take_probe(sources: Mapping[str, Source], rows: np.ndarray) -> Probe | None:
    """Record a few frames, spread over the trajectories `rows`, of each source that applies a function."""
    mapped = {role: s for role, s in sources.items() if any(isinstance(x, Mapped) for x in _own_layers(role, sources))}
    lengths = sources["data"].lengths[rows]
    if not mapped or not lengths.any():
        return None
    run = max(2, min(16, (1 << 16) // max(source.effort for source in mapped.values())))
    spans = spans_at(lengths, np.unique(np.arange(4) * int(lengths.sum()) // 4))
    spans[:, 2] = np.minimum(spans[:, 1] + run, lengths[spans[:, 0]])
    return Probe(spans, {role: source.read(_renumbered(spans, rows)) for role, source in mapped.items()})


def _renumbered(spans: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([rows[spans[:, 0]], spans[:, 1:]])


def probe_differences(probe: Probe | None, sources: Mapping[str, Source], rows: np.ndarray) -> list[str]:
    return [
        f"the {'map or features' if role == 'data' else role} function, whose output differs"
        for role, output in (probe.outputs if probe else {}).items()
        if probe and not agree(output, sources[role].read(_renumbered(probe.spans, rows)), SAME_OUTPUT)
    ]


def _sample(reader: Reader, length: int, whole: int = _SAMPLED_WHOLE) -> np.ndarray:
    """Return the frames by which the first `length` of a trajectory are known: its head, and some up to the end."""
    if length <= 2 * _HEAD or length * reader.width <= whole:
        frames = np.ascontiguousarray(reader.read(0, length), reader.dtype)
    else:
        spots = 8 if length > _LONG else 2
        ends = [_HEAD + (length - _HEAD) * spot // spots for spot in range(1, spots + 1)]
        parts = [reader.read(0, _HEAD), *(reader.read(end - 4, end) for end in ends)]
        frames = np.ascontiguousarray(np.concatenate(parts), reader.dtype)
    return frames.astype(float) if frames.itemsize > 8 else frames  # long doubles are padded with arbitrary bytes


def _digest(reader: Reader, length: int, whole: int = _SAMPLED_WHOLE) -> int:
    return xxhash.xxh3_64_intdigest(_sample(reader, length, whole)) if length else 0


def _fingerprints(readers: Sequence[Reader]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return digests of each trajectory's head and of all of it, and whether the head is distinctive."""
    (heads, bodies), distinctive = np.zeros((2, len(readers)), np.uint64), np.zeros(len(readers), bool)
    filled = [row for row, reader in enumerate(readers) if reader.length]
    width = readers[filled[0]].width if filled else 1
    # In batches that stay in the cache, since there may be very many short trajectories.
    step = max(1, min(256, (1 << 14) // width))
    for rows in (np.array(filled[first : first + step]) for first in range(0, len(filled), step)):
        samples = [_sample(reader, reader.length) for reader in map(readers.__getitem__, rows.tolist())]
        tops = [frames[:_HEAD] for frames in samples]
        bodies[rows], heads[rows] = (list(map(xxhash.xxh3_64_intdigest, parts)) for parts in (samples, tops))
        for column in ((width - 1) // 3, 0, 2 * width // 3):
            if not distinctive[rows].all():
                distinctive[rows] |= _n_distinct([frames[:, column] for frames in tops]) >= 12
    return heads, bodies, distinctive


def _n_distinct(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Count the distinct values in each of some columns of at most `_HEAD`."""
    padded = np.array([values if len(values) == _HEAD else np.resize(values, _HEAD) for values in columns])
    padded.sort(axis=1)
    return 1 + (padded[:, 1:] != padded[:, :-1]).sum(axis=1)


def _weight_digests(sources: Mapping[str, Source], rows: Sequence[int], lengths: Sequence[int]) -> np.ndarray:
    """Digest the weights of each trajectory, where they are data of their own."""
    weights = sources.get("weights")
    if weights is None or weights.readers is sources["data"].readers:
        return np.zeros(len(rows), np.uint64)
    # Functions may round differently on another machine, so the digest is of what lies under them.
    plain = next((layer.inner for layer in weights.layers() if isinstance(layer, Mapped | Delayed)), weights)
    readers = (
        [plain.readers[row] for row in rows]
        if plain is next(weights.layers())
        else [ViewReader(plain, row) for row in rows]
    )
    found = (_digest(reader, length, _WEIGHTS_WHOLE) for reader, length in zip(readers, lengths, strict=True))
    return np.fromiter(found, np.uint64, len(rows))


def input_table(sources: Mapping[str, Source], rows: np.ndarray) -> InputTable:
    data = sources["data"]
    readers = [data.readers[row] for row in rows.tolist()]
    return InputTable(
        tuple([reader.name for reader in readers]),
        tuple([reader.path for reader in readers]),
        tuple([reader.member for reader in readers]),
        data.lengths[rows],
        np.array([reader.length for reader in readers], np.int64),
        *_fingerprints(readers),
        _weight_digests(sources, rows.tolist(), data.lengths[rows].tolist()),
        _file_versions(readers),
    )


def origin(sources: Mapping[str, Source]) -> str:
    """Digest what some frames are made from: the settings, the functions and the inputs."""
    rows = np.arange(len(sources["data"].lengths))
    identity, inputs, probe = describe("", sources, {}), input_table(sources, rows), take_probe(sources, rows)
    digest = xxhash.xxh3_128(repr((identity.settings, identity.feature_names)).encode())
    outputs = [output for outputs in identity.functions.values() for output in outputs if output is not None]
    for array in (inputs.lengths, inputs.bodies, *outputs, *(probe.outputs.values() if probe else ())):
        digest.update(array.tobytes())
    return digest.hexdigest()


def _file_versions(readers: Sequence[Reader]) -> np.ndarray:
    """Return the size and modification time of each reader's file; zeros where there is no such file."""
    versions = np.zeros((len(readers), 2), np.int64)
    if found := {path: raw.version(path) for path in {reader.path for reader in readers} if os.path.isfile(path)}:
        versions[:] = [found.get(reader.path, (0, 0)) for reader in readers]
    return versions


def find_inputs(known: InputTable, sources: Mapping[str, Source]) -> np.ndarray:
    """Return the trajectory that each known input now is, wherever it has moved; refuse any that is gone."""
    readers = sources["data"].readers
    rows, taken = np.full(len(known), -1), np.zeros(len(readers), bool)

    def claim(entry: int, candidates: deque[int]) -> None:
        length = int(known.stored_lengths[entry])
        while candidates and taken[candidates[0]]:
            candidates.popleft()
        for row in candidates:
            if (
                not taken[row]
                and readers[row].length >= length
                and _digest(readers[row], length) == int(known.bodies[entry])
            ):
                rows[entry], taken[row] = row, True
                return

    def tail(path: str, parts: int) -> tuple[str, ...]:
        return tuple(path.split(os.sep)[-parts:])

    # From the surest sign to the weakest: the same place, the same name in a moved folder, the same first frames.
    signs: list[tuple[Callable[[int], object], Callable[[Reader], object]]] = [
        (lambda e: (known.paths[e] or known.names[e], known.members[e]), lambda r: (r.path or r.name, r.member)),
        (
            lambda e: (tail(known.paths[e], 2), known.members[e]),
            lambda r: (tail(r.path, 2), r.member) if r.path else None,
        ),
        (lambda e: int(known.heads[e]) or None, lambda r: _digest(r, min(r.length, _HEAD))),
        (
            lambda e: (tail(known.paths[e], 1), known.members[e]) if known.stored_lengths[e] < _HEAD else None,
            lambda r: (tail(r.path, 1), r.member),
        ),
    ]
    for of_entry, of_reader in signs:
        if (rows >= 0).all():
            break
        index: dict[object, deque[int]] = defaultdict(deque)
        for row in np.flatnonzero(~taken).tolist():
            index[of_reader(readers[row])].append(row)
        for entry in np.flatnonzero(rows < 0).tolist():
            if (sign := of_entry(entry)) is not None:
                claim(entry, index[sign])
    if lost := np.flatnonzero(rows < 0).tolist():
        raise InputError(
            listing([_fate(known, entry, readers, taken) for entry in lost[:4]] + [""] * (len(lost) - 4), 4)
        )
    changed = _weight_digests(sources, rows.tolist(), known.lengths.tolist()) != known.weights
    if changed.any():
        raise InputError(f"the weights of {listing([known.names[e] for e in np.flatnonzero(changed)])} have changed")
    now = _file_versions([readers[row] for row in rows.tolist()])
    touched = np.flatnonzero((now[:, 0] == known.versions[:, 0]) & (now[:, 1] != known.versions[:, 1])).tolist()
    if names := [known.names[entry] for entry in touched if readers[rows[entry]].path == known.paths[entry]]:
        warn(
            f"{listing(names)}: modified since the store read them. The frames that it sampled are unchanged, so its "
            "sums are kept; if other frames were edited, pass overwrite=True."
        )
    return rows


def _fate(known: InputTable, entry: int, readers: Sequence[Reader], taken: np.ndarray) -> str:
    name, length = known.names[entry], int(known.stored_lengths[entry])
    for reader, is_taken in zip(readers, taken, strict=True):
        if not is_taken and (
            reader.name == name
            or (reader.path and (reader.path, reader.member) == (known.paths[entry], known.members[entry]))
        ):
            if reader.length < length:
                return f"{name} was shortened from {length:,} frames to {reader.length:,}"
            return f"{name} was rewritten, and its frames have changed"
    return f"{name} is missing from the inputs"
