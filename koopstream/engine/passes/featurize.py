"""Writing a feature store as a job of the engine, so that it resumes."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...base import files
from ...data.opening import as_trajectories, open
from ...data.opening.inputs import DataLike
from ...data.sources import as_steps
from ...data.trajectories import Trajectories
from ...data.writing import filling, put_frames, sink_for
from ...io.arrays.sinks import Sink
from ...io.handles import files_kept_open
from ..analysis import Analysis, Parameters
from ..batch import Batch
from ..job import Job, Start
from ..options import DEFAULT_CHECKPOINT, Run, StreamOptions, documents_run_options
from ..runner import execute
from ..store import codec
from ..store.digests import digests_of
from ..store.ledger import DATA, DOUBTED, Evidence
from ..store.matching import find_runs
from ..store.origin import Origin
from ..store.record import Progress, Record
from ..store.terms import Terms
from ..store.upgrade import FORMAT_VERSION
from ..verifying import NoSums
from .held_features import HeldFeatures, held_features

_WRITTEN = "written"  # the term with a digest of each run's frames in the sink


@dataclass(frozen=True)
class _Frames(NoSums):
    """The reduction whose partial is the frames themselves."""

    grid: float | None  # that of the sink

    def __call__(self, batch: Batch) -> Terms:
        is_packed = self.grid is not None and self.grid == batch.grid and batch.steps.dtype == np.int16
        frames = batch.steps if is_packed else batch.frames
        as_stored = frames if is_packed or self.grid is None else as_steps(frames, self.grid)
        return {"frames": [(batch.spans, frames, digests_of(batch.spans, as_stored, self.grid))]}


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
        written = np.zeros(len(self.sink.lengths), np.uint64)
        for spans, frames, digests in partial["frames"]:
            put_frames(self.sink, spans.renumbered(self.places), frames)
            self.sink.sync(spans.renumbered(self.places))
            np.add.at(written, self.places[spans.trajectory], digests)
        return {_WRITTEN: written}

    def without_runs(self, terms: Terms, trajectories: Sequence[int]) -> Terms:
        written = _written(terms, self.sink).copy()
        written[self.places[trajectories]] = 0
        return {_WRITTEN: written}


def _written(terms: Terms, sink: Sink) -> np.ndarray:
    return terms.get(_WRITTEN, np.zeros(len(sink.lengths), np.uint64))


@documents_run_options()
def featurize(
    data: DataLike,
    path: files.PathLike,
    *,
    overwrite: bool = False,
    checkpoint_every: float = DEFAULT_CHECKPOINT,
    threads: int | None = None,
    memory: str | int | None = None,
    progress: bool | None = None,
    verify: bool = True,
) -> Path:
    """Write a feature store like `Trajectories.write`, but resumably: after an interruption, call it again.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    path : path
        It ends in `.h5` or `.zarr`, or for one trajectory in `.npy`. If it already holds these features, only runs
        that are new or have changed are featurised, and the new frames of those that have grown.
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
    options: StreamOptions = {"threads": threads, "memory": memory, "progress": progress, "verify": verify}
    run = Run(checkpoint_every=checkpoint_every, **options)  # refuse a bad option before any work
    is_ours = not overwrite and finish_interrupted(target, data, options, checkpoint_every)
    held = held_features(target, data, run) if target.exists() and not overwrite else None
    if held is not None and held.is_current(data):
        held.keep_stamps()
        if not files.beside(target, "draft").exists():  # a kill just after it was finished leaves this
            journal_of(target).unlink(missing_ok=True)
        return target
    if is_ours and held is None and open(target).lengths == data.lengths:  # a .npy file has no origin
        return target
    # A run that is no longer among the inputs would be lost.
    earlier = [held] if held is not None and (held.verdict.trajectories >= 0).all() and held.has_clock_of(data) else []
    return write_features(data, path, options, overwrite or is_ours or bool(earlier), earlier, checkpoint_every)


def finish_interrupted(
    target: Path, data: Trajectories, options: StreamOptions, checkpoint_every: float = DEFAULT_CHECKPOINT
) -> bool:
    """Finish a store if it is unfinished. It is laid out for the runs of its own call, which may be fewer."""
    if (planned := interrupted(target)) is None:
        return False
    runs = find_runs(planned.ledger, data.source.readers).trajectories
    write_features(data[runs] if (runs >= 0).all() else data, target, options, False, (), checkpoint_every)
    return True


def write_features(
    data: Trajectories,
    path: files.PathLike,
    options: StreamOptions,
    overwrite: bool,
    earlier: Sequence[HeldFeatures] = (),
    checkpoint_every: float = DEFAULT_CHECKPOINT,
    is_read_by_columns: bool = False,
) -> Path:
    """Write or resume a feature store. The frames that `earlier` stores hold are copied, and not computed again."""
    journal, planned = journal_of(path), None if overwrite else interrupted(files.output_path(path))
    run = Run(store=journal, checkpoint_every=checkpoint_every, **options)
    if planned is not None:
        data = _as_planned(data, planned)
    sink = sink_for(path, data.source, data.clock if data.dt else None, data.unchecked)
    sink.is_read_by_columns = is_read_by_columns
    job, begun = Job(_Writing(sink, data, np.arange(len(data))), data), None
    with filling(sink, overwrite or planned is not None, keep_draft=True), files_kept_open:
        if planned is None:
            begun = job.begin(run)
            sink.create()
            begun = _copied(earlier, sink, begun, options)
        record = execute(job, run, begun)
        if sink.target.suffix.lower() != ".npy":
            written, ledger = _written(record.terms, sink).copy(), record.ledger
            if planned is not None:  # an earlier release took no digests of what it wrote
                written[ledger.stretches.trajectory[ledger.checks.evidence[:, DATA] == Evidence.OLD]] = 0
            sink.labels.origin = Origin.of(job.identity, ledger, written).as_text(FORMAT_VERSION)
            with files.writing(sink.target):
                sink.labels.write_to(sink.draft, is_private=True)
    journal.unlink()
    return sink.target


def _copied(earlier: Sequence[HeldFeatures], sink: Sink, begun: Start, options: StreamOptions) -> Start:
    """Fill in what other stores hold, and count those frames as done, with the digests that those stores have."""
    stretches, checks = begun.record.ledger.stretches, begun.record.ledger.checks  # a stretch for each run with frames
    done, written = stretches.start.copy(), np.zeros(len(sink.lengths), np.uint64)
    for held in earlier:
        today, lengths, theirs = held.verdict.trajectories, held.data.source.lengths, held.origin.ledger.stretches
        rows = np.flatnonzero(np.isin(theirs.trajectory, held.current_runs) & (theirs.sizes > 0))
        ours = np.searchsorted(stretches.trajectory, today[theirs.trajectory[rows]])
        is_longer = theirs.stop[rows] > done[ours]
        rows, ours = rows[is_longer], ours[is_longer]
        if (runs := theirs.trajectory[rows]).size:
            part, stamps = held.data[runs], checks.stamps[ours]
            copied = execute(Job(_Writing(sink, part, today[runs]), part), Run(**options))
            done[ours], written[today[runs]] = lengths[runs], _written(copied.terms, sink)[today[runs]]
            checks[ours] = held.verdict.checks[rows]
            # The frames of a run that has grown are known to be those of today's files, unless that was only trusted.
            checks.stamps[ours] = np.where(held.verdict.trusted[runs, None], np.uint64(DOUBTED), stamps)
    record = replace(begun.record, folds=({_WRITTEN: written},), progress=Progress(0, 1, done))
    return replace(begun, record=record)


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
