"""Running a job to its end: merging in plan order, and keeping the store up to date."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..base import files
from ..base.errors import InputError, listing, noting, size_text, warn
from ..base.machine import memory_limit, serial_blas
from ..base.progress import progress_bar
from ..io.handles import files_kept_open
from ..io.spans import sizes
from ..moments import store
from ..moments.record import Progress, Record
from ..moments.terms import Terms, added, summed
from .batch import Reduction
from .interrupts import Interrupts
from .job import Job
from .options import DEFAULT_CHECKPOINT, Run
from .plan import pieces, size_pieces
from .schedulers import Task, on_dask, on_threads

_RUN_PER_CHECKPOINT = 25  # by default, work at least this many times as long as a checkpoint takes


def check_fits(fold_bytes: int, n_features: int, run: Run) -> None:
    """Refuse, before the long pass, a result that this machine cannot hold."""
    held = 1 if run.folds == 1 else 2 if run.store is not None else run.folds + 1
    needed, limit = (held + 2) * fold_bytes, memory_limit()  # a partial and a merge come on top
    if needed > limit:
        cure = "pass store= to keep the folds on disk, or use" if 4 * fold_bytes < limit else "use"
        raise InputError(
            f"The moments of {n_features:,} features need {size_text(needed)} of memory, and this machine has "
            f"{size_text(limit)}. To fit, {cure} fewer features, lags or folds."
        )


def execute(job: Job, run: Run) -> Record:
    """Return the finished record of a job, resuming or growing its store if there is one."""
    with files_kept_open, ExitStack() as stack:
        target = None
        if run.store is not None:
            target = files.output_path(run.store, {path for source in job.sources.values() for path in source.paths()})
            if target.is_dir():
                raise InputError(f"store={run.store} is a folder. Name a file, such as 'run.h5'.")
            stack.enter_context(files.locked(target))
        stored = (
            store.read(target) if target and target.exists() and target.stat().st_size and not run.overwrite else None
        )
        if stored is None or _only_begun(stored, job):
            record, rows = job.begin(run)
        else:
            with _refusing(run.store):
                if not isinstance(stored, Record):
                    raise InputError("it holds a model")
                record, rows = job.resume(stored, run)
        runner = _Runner(job, run, target, record, rows)
        if target and (not target.exists() or (record is not stored and record.progress is None)):
            runner.checkpoint()
        del stored, record
        return runner.finish()


def _only_begun(stored: object, job: Job) -> bool:
    """Tell whether this job failed on its first piece, so that mending that input loses nothing."""
    return (
        isinstance(stored, Record)
        and stored.earlier is None
        and stored.fraction_done() == 0
        and not stored.identity.differences(job.identity)
    )


def sum_again(job: Job, record: Record, rows: np.ndarray, reduction: Reduction, run: Run) -> Terms:
    """Run another reduction over the stretches of a finished record, into one total; a batch knows its fold."""
    progress = Progress(0, 1, record.ledger.stretches[:, 1].copy())
    runner = _Runner(job, run, None, replace(record, folds=({},), total=None, progress=progress), rows)
    with files_kept_open:
        runner.run_pass("Resampling", reduction, progress)
    return runner.record.folds[0]


@contextmanager
def _refusing(name: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"The store {name} belongs to another job: {str(error).rstrip('.')}. The store is untouched. Use the "
            "same inputs and settings, another store, or overwrite=True to start again."
        ) from None


class _Runner:
    def __init__(self, job: Job, run: Run, target: Path | None, record: Record, rows: np.ndarray) -> None:
        self.job, self.run, self.target, self.record, self.rows = job, run, target, record, rows
        self.interrupts = Interrupts()
        self.unsaved, self.due = False, time.monotonic() + run.checkpoint_every
        self.resident: dict[int, int] = {}  # bytes of the folds that were changed since they were last set down

    def finish(self) -> Record:
        if self.record.progress is None:
            return self.record
        with self.interrupts if self.target else ExitStack():
            while (progress := self.record.progress) is not None:
                stage = self.job.stages[progress.stage]
                self.run_pass(stage.label, stage.reduction(self.record.parameters), progress)
                with self._saving_on_failure():
                    self._next_stage(progress)
            self.checkpoint()
        return self.record

    @contextmanager
    def _saving_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            # With overwrite, a job that fails before its first checkpoint leaves the old result in place.
            if self.unsaved and not (self.run.overwrite and isinstance(error, Exception)):
                with suppress(InputError):
                    self.checkpoint()
            raise

    def run_pass(self, label: str, reduction: Reduction, progress: Progress) -> None:
        run, ledger, sources = self.run, self.record.ledger, self.job.sources
        stretches = np.column_stack([self.rows[ledger.stretches[:, 0]], ledger.stretches[:, 1:]])
        threads = run.threads if run.client is None else max(1, sum(run.client.nthreads().values()))
        memory = run.memory if run.client is None else run.memory * max(1, len(run.client.nthreads()))
        sizing = size_pieces(sources, reduction, ledger.n_frames, threads, memory)
        todo = pieces(sources["data"], stretches, progress.done.copy(), sizing.frames, reduction)
        task = Task(sources, reduction, sizing.team if run.client is None else 1, run.skip_nonfinite)
        results = on_threads(task, todo, sizing.workers) if run.client is None else on_dask(task, todo, run.client)
        already = int((progress.done - stretches[:, 1]).sum())
        with (
            serial_blas,
            progress_bar(label, ledger.n_frames, run.progress, done=already) as advance,
            closing(results),
            self._saving_on_failure(),  # innermost, so that the checkpoint does not wait for pieces under way
        ):
            for piece, partial in results:
                folds = self.record.folds
                fold = int(piece[0, 3]) if len(folds) > 1 else 0
                with self.interrupts.held():
                    self.record = replace(
                        self.record, folds=(*folds[:fold], added(folds[fold], partial), *folds[fold + 1 :])
                    )
                    np.maximum.at(progress.done, piece[:, 4], piece[:, 2])
                    self.unsaved = True
                del partial, folds
                advance(int(sizes(piece).sum()))
                self.resident[fold] = reduction.partial_bytes()
                crowded = sum(self.resident.values()) - self.resident[fold] > max(run.memory, store.LOADED_WHOLE)
                if self.target and (crowded or time.monotonic() >= self.due):
                    self.checkpoint()

    def _next_stage(self, progress: Progress) -> None:
        record, following = self.record, progress.stage + 1
        total = summed(record.folds) if len(record.folds) > 1 else None
        with serial_blas, noting() as notes:
            if following < progress.n_stages:
                solve = self.job.stages[following].solve
                parameters = solve(replace(record, total=total)) if solve else record.parameters
                progress = Progress(following, progress.n_stages, record.ledger.stretches[:, 1].copy())
                record = replace(record, parameters=parameters, progress=progress)
            else:
                record = replace(record, total=total and dict(total), progress=None, earlier=None)
                _report_dropped(record)
                self.job.review(record)
        self.record = replace(record, notes=tuple(dict.fromkeys((*record.notes, *notes))))

    def checkpoint(self) -> None:
        if self.target is None:
            return
        with self.interrupts.held():
            started = time.monotonic()
            store.write(self.target, self.record)
            self.unsaved = False
            if self.target.stat().st_size > store.LOADED_WHOLE and (len(self.record.folds) > 1 or self.record.earlier):
                stored = store.read(self.target, lazy=True)
                self.record, self.resident = replace(self.record, folds=stored.folds, earlier=stored.earlier), {}
            ended, interval = time.monotonic(), self.run.checkpoint_every
            self.due = ended + max(interval, _RUN_PER_CHECKPOINT * (ended - started) * (interval == DEFAULT_CHECKPOINT))


def _report_dropped(record: Record) -> None:
    terms = record.terms
    counts = {key.removeprefix("dropped/"): terms[key] for key in terms if key.startswith("dropped/") and terms[key]}
    if counts:
        lost = [
            f"{count} pairs at lag {lag}" if lag != "0" else f"{count} frames"
            for lag, count in sorted(counts.items(), key=lambda item: int(item[0]))
        ]
        warn(f"Non-finite values were skipped, which dropped {listing(lost, 20)}.")
