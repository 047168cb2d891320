"""Running a job to its end: merging in plan order, and keeping the store up to date."""

import copy
import logging
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..base import files
from ..base.errors import InputError, collecting_warnings, counted, listing, size_text, warn
from ..base.machine import memory_limit, serial_blas, within_memory
from ..base.progress import progress_bar
from ..base.teams import Team
from ..data.features.featurizer import featurizing_layer
from ..data.sources import Source
from ..io.handles import files_kept_open
from .analysis import Reduction
from .batch import GAPS
from .interrupts import Interrupts
from .job import Job, Start
from .options import DEFAULT_CHECKPOINT, Run
from .pieces import LARGE_PARTIAL, size_pieces
from .plan import Piece
from .resampled_runs import check_not_resampled
from .schedulers import DIGESTS, Task, add_digests, run_pieces
from .store import codec
from .store.checkpoints import check_room, is_worth_parts, write_in_parts, write_whole
from .store.joining import finish_joining
from .store.record import Progress, Record
from .store.terms import Terms, added, sparse_bytes, summed
from .store.upgrade import CannotVerify
from .store.weight_sums import collapse_at, path_sums, warn_of_weights
from .watching import Watch

_SMALL_BUDGET = 1 << 20
_WORTH_FEATURIZING = 200_000_000  # bytes of coordinates
_RUN_PER_CHECKPOINT = 25  # by default, work at least this many times as long as a checkpoint takes


class StoreMismatch(InputError):
    """A store was made from other inputs or settings."""


def _fitted_to_machine(job: Job, run: Run) -> Run:
    """Refuse, before the long pass, a job whose result and buffers this machine cannot hold.

    What the default budget adds for many threads is given up first.
    """
    fold_bytes = job.analysis.fold_bytes()
    needed, limit = _needed_bytes(job, fold_bytes, run), memory_limit()
    if needed <= limit:
        return run
    frugal = copy.copy(run)
    if run.budget > run.memory:
        frugal.budget = run.memory
        return _fitted_to_machine(job, frugal)
    frugal.threads = 1
    frugal.memory = frugal.budget = min(run.memory, _SMALL_BUDGET)
    if _needed_bytes(job, fold_bytes, frugal) <= limit:
        cure = "lower memory= or threads=, or use"
    else:
        frugal.store = "any"
        cure = (
            "pass store= to keep the folds on disk, or use"
            if _needed_bytes(job, fold_bytes, frugal) <= limit
            else "use"
        )
    raise InputError(
        f"The sums of {job.data.n_features:,} features need {size_text(needed)} of memory with their buffers, and this "
        f"machine has {size_text(limit)}. To fit, {cure} {job.analysis.to_save_memory}."
    )


def _needed_bytes(job: Job, fold_bytes: int, run: Run) -> int:
    other_folds = (run.folds - 1) * fold_bytes
    if run.store is not None:  # they are written to disk once they pass this size
        other_folds = min(other_folds, max(run.memory, codec.LOADED_WHOLE) // max(1, fold_bytes) * fold_bytes)
    total = fold_bytes if run.folds > 1 else 0
    working = fold_bytes  # a partial
    if run.client is None:  # or the buffers are the workers'
        reduction, frames = job.analysis.reduction(0, job.analysis.first_parameters), sum(job.data.lengths)
        working = max(working, size_pieces(job.sources, reduction, frames, run).held_bytes)
    return other_folds + total + 2 * fold_bytes + working  # the fold under way is there twice during a merge


def _suggest_featurizing(source: Source) -> None:
    """Before several passes over MD files, say if a feature store would be faster."""
    n_frames = int(source.lengths.sum())
    if featurizing_layer(source) and n_frames * source.effort > _WORTH_FEATURIZING:
        logging.getLogger("koopstream").warning(
            "Each pass decodes and featurises the MD files again. `koopstream featurize` would do that once, into a "
            "store of %s.",
            size_text(n_frames * source.frame_bytes),
        )


def execute(job: Job, run: Run, begun: Start | None = None) -> Record:
    """Return the finished record of a job, resuming or growing its store if there is one.

    `begun` is `job.begin(run)`, if the caller has needed that already.
    """
    if job.analysis.most_passes > 1:
        if run.shard:
            raise InputError(job.analysis.to_shard)
        _suggest_featurizing(job.sources["data"])
    check_not_resampled(job.sources)
    run = _fitted_to_machine(job, run)
    with within_memory(job.analysis.to_save_memory), files_kept_open, _holding_store(job, run) as target:
        has_store = target is not None and target.exists() and target.stat().st_size > 0
        stored = codec.read(target) if target and has_store and not run.overwrite else None
        if stored is None or _only_begun(stored, job):
            start = begun or job.begin(run)
        else:
            with _refusing(run.store):
                if not isinstance(stored, Record):
                    raise InputError("it holds a model")
                start = job.resume(stored, run)
        if target and start.record.progress is not None:
            check_room(target, start.record, job.analysis.fold_bytes(), job.analysis.to_save_memory)
        runner = _Runner(job, run, target, start)
        is_relabelled = start.record is not stored and start.record.progress is None
        if target and (is_relabelled or not target.exists()):
            runner.checkpoint()
        elif target and stored is start.record and start.record.progress is None:
            codec.remove_parts(target)  # a kill just after the last checkpoint leaves them
        del stored, start  # or the old sums would stay in memory beside the new
        return runner.finish()


@contextmanager
def _holding_store(job: Job, run: Run) -> Iterator[Path | None]:
    """Yield the path of the job's store, if it has one, and keep other jobs off it."""
    if run.store is None:
        yield None
        return
    target = files.output_path(run.store, {path for source in job.sources.values() for path in source.paths()})
    if target.is_dir():
        raise InputError(f"store={run.store} is a folder. Name a file, such as 'run.h5'.")
    with files.locked(target):
        if not run.overwrite:
            finish_joining(target)
        yield target


def _only_begun(stored: object, job: Job) -> bool:
    """Tell whether this job failed on its first piece, so that mending that input loses nothing."""
    return (
        isinstance(stored, Record)
        and stored.earlier is None
        and stored.fraction_done() == 0
        and not stored.identity.differences(job.identity)
    )


def sum_again(job: Job, record: Record, trajectories: np.ndarray, reduction: Reduction, run: Run) -> Terms:
    """Run another reduction over the stretches of a finished record, into one total; a batch knows its fold."""
    progress = Progress(0, 1, record.ledger.stretches.start.copy())
    empty = replace(record, folds=({},), total=None, progress=progress)
    runner = _Runner(job, run, None, Start(empty, trajectories))
    with files_kept_open:
        runner.run_pass("Resampling", reduction, progress)
        runner.watch.finish()
    return runner.record.folds[0]


@contextmanager
def _refusing(name: object) -> Iterator[None]:
    try:
        yield
    except CannotVerify as error:
        raise StoreMismatch(f"The store {name} {error}") from None
    except InputError as error:
        raise StoreMismatch(
            f"The store {name} belongs to another job: {str(error).rstrip('.')}. The store is untouched. Use the "
            "same inputs and settings, another store, or overwrite=True to start again."
        ) from None


class _Runner:
    def __init__(self, job: Job, run: Run, target: Path | None, start: Start) -> None:
        self.job, self.run, self.target = job, run, target
        self.record, self.trajectories = start.record, start.trajectories
        self.interrupts = Interrupts()
        self.unsaved, self.due = False, time.monotonic() + run.checkpoint_every
        self.changed_bytes: dict[int, int] = {}  # of each fold that has changed since they were last written

    @cached_property
    def watch(self) -> Watch:
        return Watch(self.job.sources, self.record.ledger, self.trajectories, self.run)

    def finish(self) -> Record:
        if self.record.progress is None:
            return self.record
        with self.interrupts if self.target else nullcontext(), self._saving_on_failure():
            while (progress := self.record.progress) is not None:
                analysis = self.job.analysis
                label = f"{analysis.label}, pass {progress.stage + 1}" if progress.stage else analysis.label
                self.run_pass(label, analysis.reduction(progress.stage, self.record.parameters), progress)
                self._end_pass(progress)
            self.checkpoint()
        return self.record

    @contextmanager
    def _saving_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            # With overwrite, a job that fails before its first checkpoint leaves the old result in place.
            with self.interrupts.held(), suppress(InputError):
                if self.unsaved and not (self.run.overwrite and isinstance(error, Exception)):
                    self.checkpoint()
            raise

    def run_pass(self, label: str, reduction: Reduction, progress: Progress) -> None:
        ledger = self.record.ledger
        watch, own = self.watch, ledger.stretches
        numbers, tags = np.arange(len(own)), ledger.inputs.tags[own.trajectory]
        stretches = Piece(self.trajectories[own.trajectory], own.start, own.stop, own.fold, numbers, tags)
        task = Task(self.job.sources, reduction, self.run.skip_nonfinite, watch.begin_pass(progress))
        already = int((progress.done - ledger.stretches.start).sum())
        with (
            serial_blas,
            progress_bar(label, ledger.n_frames, self.run.progress, done=already) as advance,
            Team(self.run.threads),
            closing(run_pieces(task, stretches, progress.done, self.run, self.job.analysis.writes_frames)) as results,
            self._saving_on_failure(),  # innermost, so that the checkpoint does not wait for pieces under way
        ):
            for piece, partial in results:
                watch.check(piece, max(reduction.lags, default=0))
                fold = int(piece.fold[0]) if len(self.record.folds) > 1 else 0
                is_large = max(reduction.partial_bytes(), self.changed_bytes.get(fold, 0)) > LARGE_PARTIAL
                self._merge(piece, partial, fold, progress, self.run.threads if is_large else 1)
                del partial
                advance(piece.n_frames)
                self.changed_bytes[fold] = max(reduction.partial_bytes(), sparse_bytes(self.record.folds[fold]))
                other_folds = sum(self.changed_bytes.values()) - self.changed_bytes[fold]
                is_due = self.interrupts.was_signalled() or time.monotonic() >= self.due
                if is_due or other_folds > max(self.run.memory, codec.LOADED_WHOLE):
                    self._checkpoint_within(fold)
        self.unsaved = True  # the watch marks in the ledger what it finds changed
        watch.end_pass()

    def _checkpoint_within(self, fold: int) -> None:
        """The size of sparse sums shows only in the pass. Refuse them as soon as one fold tells that all cannot fit."""
        fold_bytes = sparse_bytes(self.record.folds[fold])
        self.checkpoint()
        if self.target is not None and fold_bytes:
            stretches = self.record.ledger.stretches
            frames = np.bincount(stretches.fold, stretches.sizes)
            typical = np.minimum(frames[frames > 0] / frames[fold], 1).mean()  # a shorter fold has fewer entries
            check_room(self.target, self.record, int(fold_bytes * typical), self.job.analysis.to_save_memory)

    def _merge(self, piece: Piece, partial: Terms, fold: int, progress: Progress, threads: int) -> None:
        """Add a partial and mark its frames as done, both or neither."""
        partial = dict(partial)
        digests, partial = partial.pop(DIGESTS, ()), self.job.analysis.received(partial)
        with self.interrupts.held():
            folds = list(self.record.folds)
            folds[fold] = added(folds[fold], partial, threads)
            self.record = replace(self.record, folds=tuple(folds))
            np.maximum.at(progress.done, piece.stretch, piece.stop)
            add_digests(self.watch.digests, digests)
            self.unsaved = True

    def _end_pass(self, progress: Progress) -> None:
        """Go on to the next pass, or finish the record."""
        record, analysis, number = self.record, self.job.analysis, progress.stage + 1
        total = summed(record.folds) if len(record.folds) > 1 else None
        with serial_blas, Team(self.run.threads), collecting_warnings() as notes:
            parameters = analysis.next_pass(replace(record, total=total)) if number < progress.n_stages else None
            if parameters is not None:
                progress = Progress(number, progress.n_stages, record.ledger.stretches.start.copy())
                folds = self.job.first_pass_folds(record) if number > 1 else record.folds
                record = replace(record, parameters=parameters, progress=progress, folds=folds)
            else:
                self.watch.finish()
                record = replace(record, total=total and dict(total), progress=None, earlier=None)
                _report_dropped(record)
                _report_collapse(record)
                warn_of_weights(record.terms)
                record = replace(record, parameters=analysis.conclude(replace(record, notes=(*record.notes, *notes))))
        self.record = replace(record, notes=tuple(dict.fromkeys((*record.notes, *notes))))

    def checkpoint(self) -> None:
        if self.target is None:
            return
        with self.interrupts.held():
            started = time.monotonic()
            if is_worth_parts(self.target, self.record, sum(self.changed_bytes.values())):
                self.record, self.changed_bytes = write_in_parts(self.target, self.record), {}
            else:
                self.record = write_whole(self.target, self.record)
            self.unsaved = False
            ended, interval = time.monotonic(), self.run.checkpoint_every
            if interval == DEFAULT_CHECKPOINT:
                interval = max(interval, _RUN_PER_CHECKPOINT * (ended - started))
            self.due = ended + interval


def _report_dropped(record: Record) -> None:
    terms = record.terms
    by_lag = {int(key.removeprefix("dropped/")): terms[key] for key in terms if key.startswith("dropped/")}
    lost = [
        f"{count} pairs at lag {lag}" if lag else f"{count} frames" for lag, count in sorted(by_lag.items()) if count
    ]
    if lost:
        warn(f"Non-finite values were skipped, which dropped {listing(lost, 20)}.")
    for key in terms:
        if key.startswith(GAPS) and terms[key]:
            role, frames = key.removeprefix(GAPS).partition("/")[0], counted(terms[key], "frame")
            warn(f"Non-finite values were skipped in the {role} of {frames}. The rest of those frames still counts.")


def _report_collapse(record: Record) -> None:
    found = (collapse_at(lag, sums) for lag, sums in path_sums(record.terms).items())
    if first := next(filter(None, found), None):
        warn(first)
