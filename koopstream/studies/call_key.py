"""A digest of all that the states of a study depend on, by which a call knows that it repeats the one before."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import xxhash

from ..base.errors import collecting_warnings
from ..base.version import VERSION
from ..data.angles import Trig
from ..data.features.featurizer import Featurizer, featurizing_layer
from ..data.sources import Source
from ..data.spans import spans_over, whole_spans
from ..data.trajectories import Trajectories
from ..data.view_reader import ViewReader
from ..data.views import Mapped
from ..engine.identity import describe_views
from ..engine.options import Run, StreamOptions
from ..engine.passes.setup import PerFrame, per_frame
from ..engine.passes.weights import weight_sources
from ..engine.store.digests import stamps_of
from ..engine.store.ledger import DATA
from ..engine.store.origin import function_outputs, view_text
from ..engine.verifying import read_digests
from ..io.md.mdanalysis import UniverseReader
from ..io.reader import Reader
from ..io.spliced import SplicedReader
from ..io.versions import NO_STAMP, Versions
from ..linear.compression import Compression
from ..molecules.structure import Structure

_SAMPLED_PLACES = 16


class _Unknowable(Exception):
    """Only computing it all again would show whether it has changed."""


def _release() -> tuple[str, int]:
    """Code that is installed from its source can change under one version."""
    return VERSION, max((path.stat().st_mtime_ns for path in Path(__file__).parents[1].rglob("*.py")), default=0)


def _has_hidden_steps(reader: Reader) -> bool:
    if isinstance(reader, SplicedReader):
        return any(_has_hidden_steps(part.reader) for part in reader.parts)
    return isinstance(reader, ViewReader | UniverseReader)


def _is_ours(function: object) -> bool:
    """A user's function may differ on frames that no sample has."""
    return function.framewise if isinstance(function, Featurizer) else isinstance(function, Trig | Compression)


def _of_structure(structure: Structure) -> Iterator[object]:
    topology = structure.topology
    yield [(each.name, each.resSeq, each.segment_id, each.chain.index, each.n_atoms) for each in topology.residues]
    yield [(atom.name, str(atom.element), atom.serial) for atom in topology.atoms]
    yield [chain.chain_id for chain in topology.chains], [(a.index, b.index) for a, b in topology.bonds]
    yield structure.has_true_bonds, structure.box_angles, [" ".join(label) for label in structure.labels or ()]
    yield structure.frames and structure.frames.rows


def _of_frames(source: Source, run: Run) -> Iterator[object]:
    """Files are known by their stamps, and arrays in memory by their values."""
    functions = [layer.function for layer in source.layers() if isinstance(layer, Mapped)]
    if not all(map(_is_ours, functions)) or any(map(_has_hidden_steps, source.readers.holders)):
        raise _Unknowable
    sources, spans, featurizing = {"data": source}, whole_spans(source.lengths), featurizing_layer(source)
    identity, stamps = describe_views(sources), stamps_of(sources, spans, Versions())
    yield from (view_text(identity), *function_outputs(identity), source.lengths, stamps, sorted(source.paths()))
    yield source.read(spans_over(source.lengths, _SAMPLED_PLACES, 1))
    if (is_unstamped := stamps[:, DATA] == NO_STAMP).any():
        readers = source.readers[is_unstamped]
        # A URL would cost one more pass, and the structures of a study have atoms that the digests leave out.
        if featurizing or not all(readers[runs.start].is_in_memory for _, runs in readers.groups()):
            raise _Unknowable
        yield read_digests(sources, spans, is_unstamped[:, None] & (np.arange(2) == DATA), run)
    if featurizing:
        system = featurizing[1].system
        yield from (system.name, system.atoms, featurizing[1].makes_whole)
        own = (getattr(leaf, "structure", None) for leaf in source.leaves())
        for structure in dict.fromkeys([system.structure, *filter(None, own)]):
            yield from _of_structure(structure)


def _of_values(role: str, values: PerFrame, data: Trajectories, run: Run) -> Iterator[object]:
    """Weights and observables are few, so they are known by their values unless those come from atoms."""
    if callable(values):
        raise _Unknowable
    source = weight_sources(data, values)[role] if role == "weights" else per_frame(values, data, role)
    yield role, source.feature_names, source.facts()
    if featurizing_layer(source):
        yield from _of_frames(source, run)
    else:
        yield from (frames for _, frames in source.blocks(run.threads))


def _parts(data: Trajectories, values: Mapping[str, PerFrame | None], run: Run) -> Iterator[object]:
    yield _release(), run.memory, run.verify, run.skip_nonfinite
    yield data.names, data.dt, data.unit, data.notes, sorted(data.unchecked), data.description()
    yield data.source.facts(), data.runs_by_system()
    yield from _of_frames(data.source, run)
    for role, own in values.items():
        if own is not None:
            yield from _of_values(role, own, data, run)


def call_key(
    data: Trajectories, values: Mapping[str, PerFrame | None], settings: object, options: StreamOptions
) -> str | None:
    """Return None if that cannot be told. `values` are the weights and observables, and `settings` has a full repr."""
    hasher = xxhash.xxh3_128(ascii(settings).encode())
    local: StreamOptions = {**options, "client": None, "progress": False}
    try:
        with collecting_warnings(mute=True):  # the steps give their own
            for part in _parts(data, values, Run(**local)):
                hasher.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    except _Unknowable:
        return None
    return hasher.hexdigest()
