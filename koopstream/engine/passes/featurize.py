"""Writing a feature store as a job of the engine, so that it resumes."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...base import files
from ...base.errors import InputError, collecting_warnings
from ...data.features.featurizer import featurizing_layer
from ...data.functions import agree, forgiving_steps
from ...data.opening import as_trajectories, open
from ...data.opening.inputs import DataLike
from ...data.sources import Source
from ...data.spans import Spans, spans_over
from ...data.trajectories import Trajectories
from ...data.writing import filling, put_frames, sink_for
from ...io.arrays.labels import Labels
from ...io.arrays.sinks import Sink, labels_of_store
from ...io.handles import files_kept_open
from ..analysis import Analysis, Parameters
from ..batch import Batch
from ..identity import describe_views
from ..job import Job
from ..options import DEFAULT_CHECKPOINT, Run, StreamOptions, documents_run_options
from ..runner import execute
from ..store import codec
from ..store.ledger import Ledger
from ..store.matching import Change, RunMatches, compare, warn_of_edits
from ..store.origin import Origin
from ..store.record import SAME_BUT_FOR_ROUNDING, SAME_OUTPUT, Record
from ..store.terms import Terms
from ..store.upgrade import FORMAT_VERSION, read_origin

_COMPARED_PLACES, _COMPARED_VALUES = 16, 1 << 20


@dataclass(frozen=True, eq=False)
class HeldFeatures:
    """A feature store that was made in the same way as today's data."""

    path: Path
    data: Trajectories
    labels: Labels
    ledger: Ledger
    comparison: RunMatches

    def has_just(self, data: Trajectories) -> bool:
        """Tell whether it has these runs, in this order and with this clock, and no others."""
        is_in_order = self.comparison.trajectories.tolist() == list(range(len(data)))
        clock = data.clock if data.dt else None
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
    source = data.source
    with files_kept_open:
        origin = read_origin(text, labels, data)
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
    written, today = held.data.source, held.comparison.trajectories
    lengths = np.where(today >= 0, written.lengths, 0)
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


@dataclass(frozen=True)
class _Frames:
    """The reduction whose partial is the frames themselves."""

    grid: float | None  # that of the sink
    lags = ()
    whole_windows = False

    def partial_bytes(self) -> int:
        return 0

    def frame_bytes(self) -> int:
        return 0

    def __call__(self, batch: Batch) -> Terms:
        is_packed = self.grid is not None and self.grid == batch.grid and batch.steps.dtype == np.int16
        return {"frames": [(batch.spans, batch.steps if is_packed else batch.frames)]}


class _Writing(Analysis):
    """Only the client writes, so workers need not see the output, and no two machines write to one file."""

    kind = "features"
    label = "Featurizing"
    writes_frames = True

    def __init__(self, sink: Sink, data: Trajectories, places: np.ndarray) -> None:
        """`places` has the number in the sink of each trajectory of the data."""
        self.places = places
        self.sink, self.settings = sink, {"layout": sink.layout, "dt": data.dt, "unit": data.unit}

    def reduction(self, number: int, parameters: Parameters) -> _Frames:
        return _Frames(self.sink.grid)

    def received(self, partial: Terms) -> Terms:
        for spans, frames in partial["frames"]:
            put_frames(self.sink, spans.renumbered(self.places), frames)
            self.sink.sync(spans.renumbered(self.places))
        return {}


@documents_run_options()
def featurize(
    data: DataLike,
    path: files.PathLike,
    *,
    overwrite: bool = False,
    checkpoint_every: float = DEFAULT_CHECKPOINT,
    threads: int | None = None,
    memory: str | int = "1GB",
    progress: bool | None = None,
) -> Path:
    """Write a feature store like `Trajectories.write`, but resumably: after an interruption, call it again.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    path : path
        It ends in `.h5` or `.zarr`, or for one trajectory in `.npy`. If it already holds these features, the call
        returns at once.
    overwrite : bool
        Start again, and replace what is at `path`.

    Returns
    -------
    pathlib.Path
        The feature store, for `open`.

    Examples
    --------
    >>> import numpy as np
    >>> import tempfile
    >>> import koopstream as ks
    >>> folder = tempfile.TemporaryDirectory()
    >>> cosines = ks.open(np.arange(10.0)).map(np.cos)
    >>> ks.open(ks.featurize(cosines, f"{folder.name}/features.h5")).lengths
    [10]
    >>> folder.cleanup()
    """
    data, target = as_trajectories(data), files.output_path(path)
    options: StreamOptions = {"threads": threads, "memory": memory, "progress": progress}
    Run(checkpoint_every=checkpoint_every, **options)  # refuse a bad option before any work
    held = held_features(target, data) if target.exists() and not overwrite and not interrupted(target) else None
    if held is not None and held.has_just(data):
        warn_of_edits(held.comparison, f"{target.name} was made", "it is")
        if not files.beside(target, "draft").exists():  # a kill just after it was finished leaves this
            journal_of(target).unlink(missing_ok=True)
        return target
    return write_features(data, path, options, overwrite, checkpoint_every=checkpoint_every)


def write_features(
    data: Trajectories,
    path: files.PathLike,
    options: StreamOptions,
    overwrite: bool,
    earlier: Sequence[HeldFeatures] = (),
    checkpoint_every: float = DEFAULT_CHECKPOINT,
) -> Path:
    """Write or resume a feature store. The frames that `earlier` stores hold are copied, and not computed again."""
    journal, planned = journal_of(path), None if overwrite else interrupted(files.output_path(path))
    run = Run(store=journal, checkpoint_every=checkpoint_every, **options)
    if planned is not None:
        data = _as_planned(data, planned)
    sink = sink_for(path, data.source, data.clock if data.dt else None)
    job, begun = Job(_Writing(sink, data, np.arange(len(data))), data), None
    with filling(sink, overwrite or planned is not None, keep_draft=True), files_kept_open:
        if planned is None:
            begun = job.begin(run)
            sink.labels.origin = Origin.of(job.identity, begun.record.ledger).as_text(FORMAT_VERSION)
            sink.create()
            begun = begun.skipping(_copied(earlier, sink, options))
        execute(job, run, begun)
    journal.unlink()
    return sink.target


def _copied(earlier: Sequence[HeldFeatures], sink: Sink, options: StreamOptions) -> np.ndarray:
    """Fill in what other stores hold, and return the number of frames that each trajectory got."""
    n_copied = np.zeros(len(sink.lengths), np.int64)
    for held in earlier:
        today, lengths, runs = held.comparison.trajectories, held.data.source.lengths, held.current_runs
        if (runs := runs[lengths[runs] > n_copied[today[runs]]]).size:
            part = held.data[runs]
            execute(Job(_Writing(sink, part, today[runs]), part), Run(**options))
            n_copied[today[runs]] = lengths[runs]
    return n_copied


def interrupted(target: Path) -> Record | None:
    """Return the progress of an unfinished feature store. With nothing done, its inputs need no longer fit."""
    if not (journal_of(target).exists() and files.beside(target, "draft").exists()):
        return None
    planned = codec.read(journal_of(target))
    return planned if planned.fraction_done() > 0 else None


def journal_of(path: files.PathLike) -> Path:
    """Return the store that tells how far a feature store has got."""
    return files.beside(files.output_path(path), "progress")


def _as_planned(data: Trajectories, journal: Record) -> Trajectories:
    """Cut trajectories that have grown back to the lengths for which the draft was laid out."""
    planned, source = journal.ledger.inputs.lengths, copy.copy(data.source)
    if len(planned) == len(source.lengths) and (planned <= source.lengths).all():
        source.lengths = planned
    return data.with_source(source)
