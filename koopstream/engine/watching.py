"""Checking, while a job runs, that its inputs stay the ones that it began with."""

import os
from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError, listing
from ..data.sources import Source
from ..data.spans import Spans
from ..io.handles import close_idle
from ..io.versions import NO_STAMP, Versions, places_of, version_of
from .options import Run
from .store.digests import digests_as_written, stamps_of
from .store.fingerprints import digests_of_extras, frames_digest, own_sources, weight_digests
from .store.ledger import DATA, DOUBTED, EXTRAS, Evidence, Ledger
from .store.record import Progress
from .verifying import have_exact_digests, read_digests


def _file_status(path: str) -> tuple[int, ...]:
    """Return what changes when a file is written to, or a file or folder is replaced."""
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns


class Watch:
    """A file may grow. After each piece, one that has changed is sampled again; and at the end, it is verified.

    What it finds goes into the checks of the ledger, in place.
    """

    def __init__(self, sources: Mapping[str, Source], ledger: Ledger, trajectories: np.ndarray, run: Run) -> None:
        self.sources, self.ledger, self.known, self.run = sources, ledger, ledger.inputs, run
        self.trajectories, self.stretches = trajectories, ledger.stretches.renumbered(trajectories)
        self.digests = ledger.checks.digests  # those of the pass under way
        self.compared = np.zeros(self.digests.shape, bool)  # which of them must equal those of the first pass
        self.written = np.zeros(0, np.uint64)  # what those of each run must add up to, if it is in a feature store
        self.on_disk = [source for source in own_sources(sources) if source.readers.has_files]
        self.entry_of = {
            trajectory: entry for entry, trajectory in enumerate(trajectories.tolist() if self.on_disk else [])
        }
        readers = [holder for source in self.on_disk for holder in source.readers[trajectories].holders]
        self.first_statuses = {
            path: _file_status(path) for reader in readers for leaf in reader.leaves() for path in leaf.paths()
        }
        places = {place for reader in readers for place in places_of(reader)}
        self.first_versions = {place: version_of(place) for place in places}
        self.checked: dict[tuple[int, str], tuple[int, ...]] = {}  # a file's status when its frames were last checked

    def begin_pass(self, progress: Progress) -> tuple[int, ...]:
        """Return the columns that it is to digest. After the first pass, those are of inputs with no stamp to watch."""
        is_first = progress.stage == 0 and self.run.verify and bool(self.on_disk)
        self.written = digests_as_written(self.sources["data"], self.stretches) if is_first else self.written[:0]
        if self.run.store is None:
            self.digests = np.zeros_like(self.digests)
            return (DATA,) if self.written.any() else ()
        if progress.stage == 0:
            return DATA, EXTRAS
        checks, is_whole = self.ledger.checks, progress.done == self.stretches.start
        self.digests = np.zeros_like(checks.digests)
        self.compared = (checks.stamps == NO_STAMP) & (checks.evidence == Evidence.DIGEST) & is_whole[:, None]
        return tuple(np.flatnonzero(self.compared.any(axis=0)).tolist())

    def end_pass(self) -> None:
        rows = np.flatnonzero((self.compared & (self.digests != self.ledger.checks.digests)).any(axis=1))
        self._refuse(rows[have_exact_digests(self.sources, self.stretches.trajectory[rows])])
        if self.written.any():
            self._check_feature_stores()

    def _check_feature_stores(self) -> None:
        runs, found = self.stretches.trajectory, np.zeros_like(self.written)
        np.add.at(found, runs, self.digests[:, DATA])
        differs = (self.written != 0) & (found != self.written)
        if self.run.store is not None:  # an earlier call may have summed some frames without digests
            differs[runs[self.ledger.checks.evidence[:, DATA] != Evidence.DIGEST]] = False
        if names := [self.sources["data"].readers[run].name for run in np.flatnonzero(differs).tolist()]:
            raise InputError(
                f"{listing(names)}: these are no longer the frames that featurize wrote. Repeat that call, which mends "
                "a damaged store. If you edited it on purpose, use a copy: ks.open(path).write(other_path) in Python."
            )

    def check(self, piece: Spans, longest_lag: int) -> None:
        """Refuse a piece that was just read, if its frames may be another file's."""
        for source in self.on_disk:
            for holder, rows in source.readers.groups(piece.trajectory):
                first, end = max(0, int(piece.start[rows].min()) - longest_lag), int(piece.stop[rows].max())
                for path in holder.paths_within(source.stored_frame(first), source.stored_frame(end)):
                    if (status := _file_status(path)) != self.first_statuses[path]:
                        for trajectory in piece.trajectory[rows].tolist():
                            if self.checked.get((trajectory, path)) != status:
                                self._check_samples(trajectory)
                                self.checked[trajectory, path] = status

    def _check_samples(self, trajectory: int) -> None:
        close_idle()  # a handle that was kept open would still show the old file
        known, entry = self.known, self.entry_of[trajectory]
        reader, asked = self.sources["data"].readers[trajectory], (np.array([trajectory]), known.lengths[[entry]])
        if frames_digest(reader, int(known.stored_lengths[entry])) != known.bodies[entry]:
            changed = reader.name
        elif weight_digests(self.sources, *asked)[0] != known.weights[entry]:
            changed = f"The file of the weights of {reader.name}"
        elif known.extra_digests[entry] not in (0, digests_of_extras(self.sources, *asked)[0]):
            changed = f"A file of labels or other values for {reader.name}"
        else:
            return
        raise _changed_under_a_job(changed)

    def finish(self) -> None:
        """Refuse sums that mix old and new frames. Without digests, only a file that has grown is let pass."""
        if not (has_grown := self._written_to()):
            return
        checks, entries = self.ledger.checks, self.ledger.stretches.trajectory
        rows = np.flatnonzero(np.isin(entries, list(has_grown)))
        try:
            for entry in has_grown:  # a folder's status does not show that its chunks changed
                self._check_samples(int(self.trajectories[entry]))
            if not self.run.verify:
                return
            spans, is_exact = self.stretches[rows], have_exact_digests(self.sources, self.stretches.trajectory[rows])
            stamps = stamps_of(self.sources, spans, Versions())
            doubted = (stamps != checks.stamps[rows]) & (stamps != NO_STAMP)
            compared = doubted & (checks.evidence[rows] == Evidence.DIGEST) & is_exact[:, None]
            differ = compared & (read_digests(self.sources, spans, compared, self.run) != checks.digests[rows])
        except InputError:
            self._mark(rows)
            raise
        self._refuse(rows[differ.any(axis=1)])
        if self.run.store is not None:
            checks.stamps[rows] = np.where(compared, stamps, checks.stamps[rows])
        unsure = entries[rows[(doubted & ~compared).any(axis=1)]].tolist()
        if edited := [self.known.names[entry] for entry in dict.fromkeys(unsure) if not has_grown[entry]]:
            raise InputError(
                f"{listing(edited)}: a file of it was written to while it was being read, and did not grow. Open it "
                "again and repeat the call; or if its frames stay the same, pass verify=False."
            )

    def _mark(self, rows: np.ndarray) -> None:
        """Have the next call sum these stretches again, even if the old file is back by then."""
        if self.run.store is not None:
            self.ledger.checks.stamps[rows], self.ledger.checks.evidence[rows] = DOUBTED, Evidence.NONE

    def _refuse(self, rows: np.ndarray) -> None:
        if len(rows):
            self._mark(rows)
            entries = np.unique(self.ledger.stretches.trajectory[rows]).tolist()
            raise _changed_under_a_job(listing([self.known.names[entry] for entry in entries]))

    def _written_to(self) -> dict[int, bool]:
        """Return the entries with a file that was written to since the start, and whether all such files grew."""
        first = self.first_versions
        changed = {place: now for place, old in first.items() if (now := version_of(place)) != old and now.size}
        grown = {place for place, now in changed.items() if now.size > first[place].size}
        places_by_entry: dict[int, set[str]] = {}
        for source in self.on_disk if changed else ():
            for trajectory, entry in self.entry_of.items():
                for leaf in source.readers[trajectory].leaves():
                    if places := changed.keys() & places_of(leaf):
                        places_by_entry.setdefault(entry, set()).update(places)
                        if not places <= grown and leaf.has_grown():
                            grown |= places
        return {entry: places <= grown for entry, places in places_by_entry.items()}


def _changed_under_a_job(name: str) -> InputError:
    return InputError(f"{name} was replaced or rewritten while it was being read. Open it again, and repeat the call.")
