"""Writing a feature store as a job of the engine, so that it resumes."""

import copy
from dataclasses import dataclass
from pathlib import Path

from ..base import files
from ..base.errors import InputError
from ..data.trajectories import Trajectories, source_of, view_clock, with_source
from ..data.writing import filling, put_frames, sink_for
from ..engine.batch import Batch
from ..engine.identity import origin
from ..engine.job import Job, Stage
from ..engine.options import DEFAULT_CHECKPOINT, Run
from ..engine.runner import execute
from ..formats.arrays.labels import Labels
from ..formats.arrays.sinks import Sink
from ..formats.handles import files_kept_open
from ..moments import store
from ..moments.settings import Settings
from ..moments.terms import Terms
from ..opening import as_trajectories, open
from ..opening.inputs import DataLike


@dataclass(frozen=True)
class _Writing:
    sink: Sink
    lags = ()
    whole_windows = False

    def partial_bytes(self) -> int:
        return 0

    def frame_bytes(self) -> int:
        return 0

    def __call__(self, batch: Batch) -> Terms:
        put_frames(self.sink, batch.spans, batch.frames)
        files.sync(self.sink.draft)  # before a checkpoint can say that these frames are written
        return {}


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

    The options are as for `accumulate`. If `path` already holds these features, it returns at once.
    """
    data, target = as_trajectories(data), files.output_path(path)
    journal = journal_of(target)
    run = Run(store=journal, checkpoint_every=checkpoint_every, threads=threads, memory=memory, progress=progress)
    resuming = journal.exists() and files.beside(target, "draft").exists() and not overwrite
    if resuming:
        data = _as_planned(data, journal)
    sink = sink_for(path, source_of(data), view_clock(data) if data.dt else None)
    settings = Settings(layout=sink.layout, dt=data.dt, unit=data.unit)
    job = Job("features", data, [Stage("Featurizing", lambda _: _Writing(sink))], settings)
    with files_kept_open:
        begun = None if resuming else job.begin(run)
    if begun is not None:
        sink.labels.origin = origin(begun.record)
        if target.exists() and not overwrite and _holds(target, sink.labels):
            return target
    with filling(sink, overwrite or resuming, keep_draft=True):
        if not resuming:
            journal.unlink(missing_ok=True)
            sink.create()
        execute(job, run, begun)
    journal.unlink()
    return target


def journal_of(path: files.PathLike) -> Path:
    """Return the store that tells how far a feature store has got."""
    return files.beside(files.output_path(path), "progress")


def _as_planned(data: Trajectories, journal: Path) -> Trajectories:
    """Cut trajectories that have grown back to the lengths for which the draft was laid out."""
    planned, source = store.read(journal).ledger.inputs.lengths, copy.copy(source_of(data))
    if len(planned) == len(source.lengths) and (planned <= source.lengths).all():
        source.lengths = planned
    return with_source(data, source)


def _holds(target: Path, labels: Labels) -> bool:
    """Tell whether a feature store was made from the same inputs and settings."""
    try:
        readers = source_of(open(target)).readers
    except InputError:
        return False
    return all((reader.origin, reader.clock) == (labels.origin, labels.clock) for reader in readers)
