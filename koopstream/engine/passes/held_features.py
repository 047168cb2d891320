"""What a feature store already holds of today's data: which runs, and whether their frames are still right."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...base import files
from ...base.errors import InputError, collecting_warnings
from ...data.features.featurizer import featurizing_layer
from ...data.functions import agree, forgiving_steps
from ...data.opening import open
from ...data.sources import Source
from ...data.spans import Spans, spans_over, whole_spans
from ...data.trajectories import Trajectories
from ...io.arrays.labels import Labels
from ...io.arrays.sinks import labels_of_store
from ...io.handles import close_idle, files_kept_open
from ..identity import describe_views
from ..options import Run
from ..store.ledger import DATA, Ledger
from ..store.matching import find_runs
from ..store.origin import Origin
from ..store.record import SAME_BUT_FOR_ROUNDING, SAME_OUTPUT
from ..store.upgrade import FORMAT_VERSION, read_origin
from ..verifying import Verdict, read_digests, verified

_COMPARED_PLACES, _COMPARED_VALUES = 16, 1 << 20


@dataclass(frozen=True, eq=False)
class HeldFeatures:
    """A feature store that was made in the same way as today's data."""

    path: Path
    data: Trajectories
    labels: Labels
    origin: Origin
    verdict: Verdict  # a run that is damaged in the store counts as changed

    def has_clock_of(self, data: Trajectories) -> bool:
        return self.labels.clock == (data.clock if data.dt else None)

    def is_current(self, data: Trajectories) -> bool:
        """Tell whether it has these runs as they are now, in this order and with this clock, and no others."""
        is_in_order = self.verdict.trajectories.tolist() == list(range(len(data)))
        is_whole = is_in_order and self.data.lengths == data.lengths and not self.verdict.stale.any()
        return is_whole and self.has_clock_of(data)

    @property
    def current_runs(self) -> np.ndarray:
        """Those of its runs with which one of today's still starts."""
        return np.flatnonzero((self.verdict.trajectories >= 0) & ~self.verdict.stale)

    def keep_stamps(self) -> None:
        """Note in the store which files were verified, so that they are not read again."""
        if not self.verdict.has_new_stamps:
            return
        origin = replace(self.origin, ledger=replace(self.origin.ledger, checks=self.verdict.checks))
        close_idle()
        with suppress(InputError, OSError), files.locked(self.path):  # it may be read-only, or in use
            if labels_of_store(self.path).origin == self.labels.origin:
                replace(self.labels, origin=origin.as_text(FORMAT_VERSION)).write_to(self.path)


def _opened(path: Path, data: Trajectories) -> tuple[Trajectories, Labels, Origin] | None:
    try:
        with collecting_warnings(mute=True), files_kept_open:
            stored, labels = open(path), labels_of_store(path)
            origin = None if labels.origin is None else read_origin(labels.origin, labels, data)
    except Exception:  # damage to the labels shows as an error of whichever library meets it first
        return None
    is_whole = origin is not None and stored.lengths == origin.ledger.inputs.lengths.tolist()
    return (stored, labels, origin) if origin is not None and is_whole else None


def ledger_in(path: Path, data: Trajectories) -> Ledger:
    """Return what a store of these frames, which has just been made or checked, has read."""
    if (opened := _opened(path, data)) is None:
        raise InputError(f"{path} was damaged or replaced while it was in use. Repeat the call.")
    return opened[2].ledger


def made_like(path: Path, data: Trajectories) -> tuple[Trajectories, Labels, Origin] | None:
    """Open a feature store, if it is one with the settings and the functions of this data."""
    if (opened := _opened(path, data)) is None:
        return None
    _, labels, origin = opened
    today = Origin.of(describe_views({"data": data.source}), origin.ledger, origin.written)
    # MD features differ in the last bit between releases and CPUs.
    has_same_outputs = origin.outputs == today.outputs or featurizing_layer(data.source) is not None
    is_alike = origin.view == today.view and has_same_outputs and labels.feature_names == data.source.feature_names
    return opened if is_alike else None


def held_features(path: Path, data: Trajectories, run: Run) -> HeldFeatures | None:
    """Verify the runs of a feature store, and its own frames. Return None unless it is `made_like` this data."""
    if (opened := made_like(path, data)) is None:
        return None
    (stored, labels, origin), source = opened, data.source
    with files_kept_open:
        matches = find_runs(origin.ledger, source.readers)
        verdict = verified(origin.ledger, {"data": source}, matches, run, columns=(DATA,))
        held = HeldFeatures(path, stored, labels, origin, verdict)
        if run.verify or not held.is_current(data):  # damage must never be copied
            held = replace(held, verdict=replace(verdict, changed=verdict.changed | _damaged(held, run)))
        return held if _gives_same_frames(held, source) else None


def _damaged(held: HeldFeatures, run: Run) -> np.ndarray:
    """Mark the runs, among those that would be used, whose frames in the store are not those that were written."""
    source, written = held.data.source, held.origin.written
    wanted = np.zeros((len(written), 2), bool)
    wanted[held.current_runs, DATA] = written[held.current_runs] != 0
    try:
        found = read_digests({"data": source}, whole_spans(source.lengths), wanted, run)
    except InputError:  # a chunk is missing, or cannot be decoded
        return wanted[:, DATA]
    return wanted[:, DATA] & (found[:, DATA] != written)


def _gives_same_frames(held: HeldFeatures, source: Source) -> bool:
    """A function may differ only on real frames, so compare some, from every run."""
    written, today = held.data.source, held.verdict.trajectories
    lengths = np.where((today >= 0) & ~held.verdict.changed, written.lengths, 0)
    if not (filled := np.flatnonzero(lengths)).size:
        return True
    last_frames = Spans.of(filled, lengths[filled] - 1, lengths[filled])
    spans = Spans.joined([spans_over(lengths, _COMPARED_PLACES, 2), last_frames])
    for block in spans.cut(max(16, _COMPARED_VALUES // source.width)):
        earlier = written.read(block)
        now = forgiving_steps(earlier, source.read(block.renumbered(today)), source.grid)
        if not agree(earlier, now, SAME_BUT_FOR_ROUNDING, SAME_OUTPUT):
            return False
    return True
