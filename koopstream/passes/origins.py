"""What a feature store was made from, and so which of today's frames it holds already."""

import base64
import io
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from ..base.errors import InputError, collecting_warnings
from ..data.functions import agree, forgiving_steps
from ..data.spans import Spans, spans_over
from ..data.trajectories import Trajectories, source_of, view_clock
from ..data.views.source import Source
from ..engine.identity import describe_views, take_probe
from ..engine.plan import deal
from ..features.featurizer import featurizing_layer
from ..formats.arrays.labels import Labels
from ..formats.arrays.sinks import labels_of_store
from ..formats.handles import files_kept_open
from ..opening import open
from ..provenance.fingerprints import take_ledger
from ..provenance.inputs import InputTable
from ..provenance.ledger import Ledger
from ..provenance.runs import Change, Comparison, compare
from ..results.record import SAME_AS_FLOAT64, SAME_OUTPUT, Identity

_MARK = "npz:"  # before format version 4, an origin was only a few digests
_COMPARED_PLACES, _COMPARED_VALUES = 16, 1 << 20


def _digest(text: str, *arrays: np.ndarray) -> str:
    digest = xxhash.xxh3_128(text.encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _view_of(identity: Identity) -> str:
    return repr((identity.settings.of_view(), identity.feature_names))


def _outputs_of(identity: Identity) -> list[np.ndarray]:
    return [output for outputs in identity.functions.values() for output in outputs if output is not None]


@dataclass(frozen=True, eq=False)
class Origin:
    view: str  # a digest of the settings and the features' names
    outputs: str  # a digest of the very bits that the functions give for made-up frames
    ledger: Ledger

    @classmethod
    def of(cls, identity: Identity, ledger: Ledger) -> "Origin":
        return cls(_digest(_view_of(identity)), _digest("", *_outputs_of(identity)), ledger)

    def as_text(self) -> str:
        packed, ledger = io.BytesIO(), self.ledger
        np.savez_compressed(packed, digests=[self.view, self.outputs], files=ledger.files, **vars(ledger.inputs))
        return _MARK + base64.b64encode(packed.getvalue()).decode()

    @classmethod
    def from_text(cls, text: str) -> "Origin":
        arrays = np.load(io.BytesIO(base64.b64decode(text.removeprefix(_MARK))), allow_pickle=False)
        columns: dict[str, Any] = {
            name: tuple(each.tolist()) if each.dtype.kind == "U" else each for name, each in arrays.items()
        }
        view, outputs = columns.pop("digests")
        files, inputs = columns.pop("files"), InputTable(**columns)
        return cls(view, outputs, Ledger(inputs, deal(inputs.lengths, 1), files))


def ledger_of(source: Source) -> Ledger:
    with files_kept_open:
        return take_ledger({"data": source}, np.arange(len(source.lengths)), deal(source.lengths, 1), is_kept=True)


def _from_digests(text: str, labels: Labels, data: Trajectories) -> Origin | None:
    """Digests can only confirm that the runs which a store names are still as they were."""
    number_of = {name: run for run, name in enumerate(data.names)}
    if len(labels.sources) != len(data) and set(labels.sources) <= number_of.keys():
        data = data[[number_of[name] for name in labels.sources]]
    sources, runs = {"data": source_of(data)}, np.arange(len(data))
    identity, probe = describe_views(sources), take_probe(sources, runs)
    ledger = ledger_of(sources["data"])
    view, inputs = _view_of(identity), ledger.inputs
    exact, of_inputs, places, versions = [*text.split(), "", "", ""][:4]  # the first release had only the first
    if of_inputs not in ("", _digest(view, inputs.lengths, inputs.bodies, inputs.contents)):
        return None
    if places == _digest("", ledger.files[:, 0]) and versions != _digest("", ledger.files):
        ledger.files[:, 1:3] = 0  # it is not known which was edited
    outputs = [*_outputs_of(identity), *(probe.outputs.values() if probe else ())]
    origin = Origin.of(identity, ledger)
    return origin if exact == _digest(view, inputs.lengths, inputs.bodies, *outputs) else replace(origin, outputs="")


@dataclass(frozen=True, eq=False)
class HeldFeatures:
    """A feature store that was made in the same way as today's data."""

    path: Path
    data: Trajectories
    labels: Labels
    ledger: Ledger
    comparison: Comparison

    def has_just(self, data: Trajectories) -> bool:
        """Tell whether it has these runs, in this order and with this clock, and no others."""
        is_in_order = self.comparison.trajectories.tolist() == list(range(len(data)))
        clock = view_clock(data) if data.dt else None
        return is_in_order and self.data.lengths == data.lengths and self.labels.clock == clock

    def is_current(self, data: Trajectories) -> bool:
        return self.has_just(data) and not self.comparison.edited_files

    @property
    def current_runs(self) -> np.ndarray:
        """Those of its runs with which one of today's still starts."""
        changes, today = self.comparison.changes, self.comparison.trajectories.tolist()
        return np.flatnonzero([run >= 0 and changes[run] is not Change.EDITED for run in today])


def held_features(path: Path, data: Trajectories) -> HeldFeatures | None:
    """Return None unless the file is a feature store with the settings and the functions of this data."""
    try:
        with collecting_warnings(mute=True):
            stored, labels = open(path), labels_of_store(path)
    except (InputError, LookupError, OSError):
        return None
    if (text := labels.origin) is None:
        return None
    source = source_of(data)
    with files_kept_open:
        origin = Origin.from_text(text) if text.startswith(_MARK) else _from_digests(text, labels, data)
        if origin is None or stored.lengths != origin.ledger.inputs.lengths.tolist():
            return None
        today = Origin.of(describe_views({"data": source}), origin.ledger)
        # MD features differ in the last bit between releases and CPUs.
        if origin.view != today.view or (origin.outputs != today.outputs and featurizing_layer(source) is None):
            return None
        held = HeldFeatures(path, stored, labels, origin.ledger, compare(origin.ledger, {"data": source}))
        return held if _gives_same_frames(held, source) else None


def _gives_same_frames(held: HeldFeatures, source: Source) -> bool:
    """A function may differ only on real frames, so compare some, from every run."""
    written, today = source_of(held.data), held.comparison.trajectories
    lengths = np.where(today >= 0, written.lengths, 0)
    if not (filled := np.flatnonzero(lengths)).size:
        return True
    last_frames = Spans.of(filled, lengths[filled] - 1, lengths[filled])
    spans = Spans.joined([spans_over(lengths, _COMPARED_PLACES, 2), last_frames])
    for block in spans.cut(max(16, _COMPARED_VALUES // source.width)):
        earlier = written.read(block)
        now = forgiving_steps(earlier, source.read(block.renumbered(today)), source.grid)
        if not agree(earlier, now, SAME_AS_FLOAT64, SAME_OUTPUT):
            return False
    return True
