"""Writing a feature store as a job of the engine, so that it resumes."""

import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..base import files
from ..base.errors import InputError
from ..engine.batch import Batch
from ..engine.job import Job, Stage
from ..engine.options import DEFAULT_CHECKPOINT, Run
from ..engine.runner import execute
from ..io.functions import agree
from ..io.sinks import Sink, writing_frames
from ..io.trajectories import Trajectories
from ..moments import store
from ..moments.record import SAME_OUTPUT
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
    if target.exists() and not overwrite and _holds(target, data):
        return target
    resuming = journal.exists() and files.beside(target, "draft").exists() and not overwrite
    if resuming:
        data = _as_planned(data, journal)
    with writing_frames(
        path, data._source, data._clock if data.dt else None, overwrite or resuming, keep_draft=True
    ) as sink:
        if not resuming:
            journal.unlink(missing_ok=True)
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


def _holds(target: Path, data: Trajectories) -> bool:
    try:
        found = open(target)
    except InputError:
        return False
    if (found.lengths, found.feature_names, found.dt) != (data.lengths, data.feature_names, data.dt and data._clock.dt):
        return False
    ends = ((old[row], new[row]) for old, new in zip(found, data, strict=True) for row in (slice(1), slice(-1, None)))
    return all(agree(old, new, SAME_OUTPUT) for old, new in ends)
