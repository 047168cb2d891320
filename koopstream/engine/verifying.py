"""Finding out whether the frames that a ledger has read are still the same: by their stamps, or else by reading."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ..base.machine import serial_blas
from ..base.progress import progress_bar
from ..base.teams import Team
from ..data.sources import Source
from ..data.spans import Spans
from ..io.handles import close_idle, files_kept_open
from ..io.versions import NO_STAMP, Versions
from .batch import Batch
from .options import Run
from .plan import Piece
from .schedulers import DIGESTS, Task, add_digests, run_pieces
from .store import upgrade
from .store.digests import hides_a_function, stamps_of
from .store.ledger import DATA, DOUBTED, EXTRAS, Checks, Evidence, Ledger
from .store.matching import RunMatches, find_runs
from .store.terms import Terms


class NoSums:
    """The reduction of a pass that only reads single frames."""

    lags = ()
    whole_windows = False

    def partial_bytes(self) -> int:
        return 0

    def frame_bytes(self) -> int:
        return 0

    def __call__(self, batch: Batch) -> Terms:
        return {}


def read_digests(sources: Mapping[str, Source], spans: Spans, wanted: np.ndarray, run: Run) -> np.ndarray:
    """Return a row of digests for each span, with zeros where they are not `wanted`. No function is applied."""
    found = np.zeros((len(spans), 2), np.uint64)
    for column in np.flatnonzero(wanted.any(axis=0)).tolist():
        rows = np.flatnonzero(wanted[:, column])
        own = Piece.of(spans.trajectory[rows], spans.start[rows], spans.stop[rows], 0, rows, 0)
        close_idle()  # a handle that was kept open would still show a file that has been replaced
        task = Task(sources, NoSums(), digested=(column,))
        with (
            files_kept_open,
            serial_blas,
            progress_bar("Verifying", own.n_frames, run.progress) as advance,
            Team(run.threads),
            closing(run_pieces(task, own, own.start, run)) as results,
        ):
            for piece, partial in results:
                add_digests(found, partial[DIGESTS])
                advance(piece.n_frames)
    return found


def have_exact_digests(sources: Mapping[str, Source], trajectories: np.ndarray) -> np.ndarray:
    """Mark the trajectories whose digests can differ only if their frames do."""
    is_exact = np.ones(len(trajectories), bool)
    for source in sources.values():
        for holder, rows in source.readers.groups(trajectories):
            is_exact[rows] &= not hides_a_function(holder)
    return is_exact


@dataclass(frozen=True, eq=False)
class Verdict(RunMatches):
    """The arrays that it adds have an item for each entry of the ledger."""

    unsure: np.ndarray  # it may have changed, and there are no digests to tell
    is_old: np.ndarray  # it is unsure, because an earlier release read it
    trusted: np.ndarray  # it may have changed, and was not verified at the user's word
    checks: Checks  # with today's stamps for all that was found unchanged
    has_new_stamps: bool  # whether a file was verified, which need not be done again if the checks are kept

    @property
    def stale(self) -> np.ndarray:
        """Mark the runs whose sums cannot be kept."""
        return self.changed | self.unsure


def _lacks_its_start(ledger: Ledger) -> np.ndarray:
    """Mark the stretches of a shard whose pairs reach back into frames that another shard has digested."""
    stretches, ends = ledger.stretches, np.zeros(len(ledger.inputs), np.int64)
    np.maximum.at(ends, stretches.trajectory, stretches.stop)
    return (np.bincount(stretches.trajectory, stretches.sizes, len(ends)) < ends)[stretches.trajectory]


def verified(
    ledger: Ledger,
    sources: Mapping[str, Source],
    matches: RunMatches,
    run: Run,
    done: np.ndarray | None = None,
    columns: tuple[int, ...] = (DATA, EXTRAS),
) -> Verdict:
    """Check every frame of the runs that were found. `done` is how far each stretch was read; by default, all."""
    stretches, entry = ledger.stretches, ledger.stretches.trajectory
    checks = ledger.checks[np.arange(len(stretches))]
    today = stretches.renumbered(np.maximum(matches.trajectories, 0))
    read = today if done is None else replace(today, stop=done)
    is_found = (matches.trajectories >= 0) & ~matches.changed
    asked = (is_found[entry] & (read.sizes > 0))[:, None] & np.isin([DATA, EXTRAS], columns)
    stamps, is_asked = np.zeros_like(checks.stamps), asked.any(axis=1)
    stamps[is_asked] = stamps_of(sources, today[is_asked], Versions())
    has_stamp = stamps != NO_STAMP
    doubted = asked & ~(has_stamp & (stamps == checks.stamps))

    old = checks.evidence == Evidence.OLD
    unseen = doubted & old & (checks.stamps == NO_STAMP)
    seen = np.unique(entry[unseen.any(axis=1)])
    passed = unseen & np.isin(entry, upgrade.unchanged_runs(ledger, sources, matches.trajectories, seen))[:, None]
    first_digested = passed & ~has_stamp
    doubted &= ~passed
    checks.stamps[passed], checks.stamps[doubted & old] = stamps[passed], DOUBTED

    trusted, doubted = doubted & (not run.verify), doubted & run.verify
    compared = doubted & (checks.evidence == Evidence.DIGEST) & ~(has_stamp & _lacks_its_start(ledger)[:, None])
    digests = read_digests(sources, read, compared | first_digested, run)
    checks.digests[first_digested], checks.evidence[first_digested] = digests[first_digested], Evidence.DIGEST
    agreed = compared & (digests == checks.digests)
    has_new_stamps = bool((checks.stamps != stamps)[agreed].any())
    checks.stamps[agreed] = stamps[agreed]

    def of_runs(marked: np.ndarray) -> np.ndarray:
        return np.bincount(entry[marked.any(axis=1)], minlength=len(is_found)) > 0

    changed, unsure = matches.changed | of_runs(compared & ~agreed), doubted & ~compared
    by_run = of_runs(unsure), of_runs(unsure & old), of_runs(trusted)
    return Verdict(matches.trajectories, changed, *by_run, checks, has_new_stamps)


def runs_not_as_read(ledger: Ledger, sources: Mapping[str, Source], verdict: Verdict) -> list[str]:
    """Name the runs that are gone or have changed. Without digests, that is one written to that has not grown."""
    readers, known, versions = sources["data"].readers, ledger.inputs, Versions()
    differs = verdict.changed | (verdict.trajectories < 0)
    for entry in np.flatnonzero(verdict.unsure).tolist():
        if (reader := readers[verdict.trajectories[entry]]).path and reader.length == known.stored_lengths[entry]:
            differs[entry] |= ledger.was_edited(reader, versions)
    return [known.names[entry] for entry in np.flatnonzero(differs).tolist()]


def changed_since(ledger: Ledger, data: Source, run: Run) -> list[str]:
    """Name the runs of some data that are no longer as a finished ledger has read them. Growth is no change."""
    sources = {"data": data}
    with files_kept_open:
        verdict = verified(ledger, sources, find_runs(ledger, data.readers), run, columns=(DATA,))
    is_exact = have_exact_digests(sources, verdict.trajectories) if verdict.changed.any() else True
    return runs_not_as_read(ledger, sources, replace(verdict, changed=verdict.changed & is_exact))
