"""Checking, while a pass runs, that its inputs stay the ones that it began with."""

import os
from collections.abc import Mapping

import numpy as np

from ...base.errors import InputError, listing, warn
from ...data.sources import Source
from ...data.spans import Spans
from ...io.handles import close_idle
from ...io.versions import places_of, version_of
from .fingerprints import digests_of_extras, frames_digest, own_sources, weight_digests
from .ledger import Ledger


def _file_status(path: str) -> tuple[int, ...]:
    """Return what changes when a file is written to, or a file or folder is replaced."""
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns


class Watch:
    """A file may grow. Whenever one has changed, the frames by which the ledger knows it are read again."""

    def __init__(self, sources: Mapping[str, Source], ledger: Ledger, trajectories: np.ndarray) -> None:
        self.sources, self.known = sources, ledger.inputs
        self.on_disk = [source for source in own_sources(sources) if any(reader.path for reader in source.readers)]
        self.entry_of = {
            trajectory: entry for entry, trajectory in enumerate(trajectories.tolist() if self.on_disk else [])
        }
        readers = [source.readers[trajectory] for source in self.on_disk for trajectory in self.entry_of]
        self.first_statuses = {
            path: _file_status(path) for reader in readers for leaf in reader.leaves() for path in leaf.paths()
        }
        self.first_versions = {place: version_of(place) for reader in readers for place in places_of(reader)}
        self.checked: dict[tuple[int, str], tuple[int, ...]] = {}  # a file's status when its frames were last checked

    def check(self, piece: Spans, longest_lag: int) -> None:
        """Refuse a piece that was just read, if its frames may be another file's."""
        for source in self.on_disk:
            for trajectory, start, stop in piece:
                frames = source.stored_frame(max(0, start - longest_lag)), source.stored_frame(stop)
                for path in source.readers[trajectory].paths_within(*frames):
                    if (status := _file_status(path)) != self.checked.get(
                        (trajectory, path), self.first_statuses[path]
                    ):
                        self._check_frames(trajectory)
                        self.checked[trajectory, path] = status

    def _check_frames(self, trajectory: int) -> None:
        close_idle()  # a handle that was kept open would still show the old file
        known, entry = self.known, self.entry_of[trajectory]
        reader, asked = self.sources["data"].readers[trajectory], ([trajectory], [int(known.lengths[entry])])
        if frames_digest(reader, int(known.stored_lengths[entry])) != known.bodies[entry]:
            changed = reader.name
        elif weight_digests(self.sources, *asked)[0] != known.weights[entry]:
            changed = f"The file of the weights of {reader.name}"
        elif known.extra_digests[entry] not in (0, digests_of_extras(self.sources, *asked)[0]):
            changed = f"A file of labels or other values for {reader.name}"
        else:
            return
        raise InputError(
            f"{changed} was replaced or rewritten while it was being read. Put the old one back to resume, or start "
            "again with overwrite=True."
        )

    def finish(self) -> None:
        """Warn of files that were written to and did not grow, which the sampled frames may not show."""
        changed = {
            place: now for place, old in self.first_versions.items() if (now := version_of(place)) != old and now.size
        }
        edited = {place for place, now in changed.items() if now.size <= self.first_versions[place].size}
        for source in self.on_disk if changed else ():
            for trajectory in self.entry_of:
                for leaf in source.readers[trajectory].leaves():
                    if places := changed.keys() & places_of(leaf):
                        self._check_frames(trajectory)  # a folder's status does not show that its chunks changed
                        edited -= places if places & edited and leaf.has_grown() else set()
        if edited:
            warn(
                f"{listing(sorted(edited))}: modified while being read. The sampled frames are unchanged; if others "
                "were edited, the sums mix old and new, so pass overwrite=True."
            )
