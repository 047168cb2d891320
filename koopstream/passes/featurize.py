"""Writing a feature store as a job of the engine, so that it resumes."""

import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..base import files
from ..base.errors import InputError
from ..engine.batch import Batch
from ..engine.identity import origin
from ..engine.job import Job, Stage
from ..engine.options import DEFAULT_CHECKPOINT, Run
from ..engine.runner import execute
from ..io.handles import files_kept_open
from ..io.sinks import Sink, writing_frames
from ..io.trajectories import Trajectories
from ..moments import store
from ..moments.terms import Terms
from ..opening import as_trajectories, open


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
        self.sink.put(batch.spans, batch.frames)
        files.sync(self.sink.draft)  # before a checkpoint can say that these frames are written
        return {}


def featurize(
    data: Any,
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
    journal = files.beside(target, "progress")
    with files_kept_open:
        made_from = origin({"data": data._source})
    if target.exists() and not overwrite and _holds(target, data, made_from):
        return target
    resuming = journal.exists() and files.beside(target, "draft").exists() and not overwrite
    if resuming:
        data = _as_planned(data, journal)
    with writing_frames(
        path, data._source, data._clock if data.dt else None, overwrite or resuming, keep_draft=True
    ) as sink:
        if not resuming:
            journal.unlink(missing_ok=True)
            sink.labels["origin"] = made_from
            sink.create()
        job = Job(
            "features",
            data,
            [Stage("Featurizing", lambda _: _Writing(sink))],
            {"layout": sink.layout, "dt": data.dt, "unit": data.unit},
        )
        execute(
            job,
            Run(store=journal, checkpoint_every=checkpoint_every, threads=threads, memory=memory, progress=progress),
        )
    journal.unlink()
    return target


def _as_planned(data: Trajectories, journal: Path) -> Trajectories:
    """Cut trajectories that have grown back to the lengths for which the draft was laid out."""
    planned, source = store.read(journal).ledger.inputs.lengths, copy.copy(data._source)
    if len(planned) == len(source.lengths) and (planned <= source.lengths).all():
        source.lengths = planned
    return replace(data, _source=source)


def _holds(target: Path, data: Trajectories, made_from: str) -> bool:
    try:
        found = open(target)
    except InputError:
        return False
    same_clock = (found.dt, found.unit) == (data.dt and data._clock.dt, data.unit)
    return same_clock and all(reader.origin == made_from for reader in found._source.readers)
