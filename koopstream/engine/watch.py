"""Checking, while a pass runs, that its inputs stay the ones that it began with."""

import os
from collections.abc import Mapping

import numpy as np

from ..base.errors import InputError, listing, warn
from ..data.spans import Spans
from ..data.views.source import Source
from ..formats.handles import close_idle
from ..formats.versions import places_of, version_of
from ..moments.ledger import Ledger
from .fingerprints import companion_digests, frames_digest, own_readers, weight_digests

_Mark = tuple[int, ...]


def _mark(place: str) -> _Mark:
    """Return what changes when a file is written to, or a file or folder is replaced."""
    try:
        status = os.stat(place)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns


class Watch:
    """A file may grow. Whenever one has changed, the frames by which the ledger knows it are read again."""

    def __init__(self, sources: Mapping[str, Source], ledger: Ledger, trajectories: np.ndarray) -> None:
        self.sources, self.ledger = sources, ledger
        self.readers = [readers for readers in own_readers(sources) if any(reader.path for reader in readers)]
        self.entry_of = dict(zip(trajectories.tolist(), range(len(trajectories)), strict=True)) if self.readers else {}
        self.places = {trajectory: self._places(trajectory) for trajectory in self.entry_of}
        self.first_versions = {place: version_of(place) for places in self.places.values() for place in places}
        marks = {place: _mark(place) for place in self.first_versions}
        self.marks = {trajectory: [marks[place] for place in places] for trajectory, places in self.places.items()}

    def _places(self, trajectory: int) -> list[str]:
        return list(dict.fromkeys(place for readers in self.readers for place in places_of(readers[trajectory])))

    def check(self, read: Spans) -> None:
        """Refuse frames that were just read, if they may be another file's."""
        if not self.readers:
            return
        for trajectory in np.unique(read.trajectory).tolist():
            if (marks := list(map(_mark, self.places[trajectory]))) != self.marks[trajectory]:
                self._check_frames(trajectory)
                self.marks[trajectory] = marks

    def _check_frames(self, trajectory: int) -> None:
        close_idle()  # a handle that was kept open would still show the old file
        known, entry = self.ledger.inputs, self.entry_of[trajectory]
        reader = self.sources["data"].readers[trajectory]
        if frames_digest(reader, int(known.stored_lengths[entry])) != known.bodies[entry]:
            changed = reader.name
        elif weight_digests(self.sources, [trajectory], [int(known.lengths[entry])])[0] != known.weights[entry]:
            changed = f"The file of the weights of {reader.name}"
        elif known.companions[entry] not in (
            0,
            companion_digests(self.sources, [trajectory], [int(known.lengths[entry])])[0],
        ):
            changed = f"A file of labels or other values for {reader.name}"
        else:
            return
        raise InputError(
            f"{changed} was replaced or rewritten while it was being read. No frame of the new one was summed. Put "
            "the old one back to resume, or start again with overwrite=True."
        )

    def finish(self) -> None:
        """Warn of files that were written to and did not grow, which the sampled frames may not show."""
        now = {place: version_of(place) for place in self.first_versions}
        edited = [
            place for place, old in self.first_versions.items() if now[place] != old and 0 < now[place].size <= old.size
        ]
        for trajectory, places in self.places.items():
            if any(os.path.isdir(place) for place in places if now[place] != self.first_versions[place]):
                self._check_frames(trajectory)  # a folder's own mark misses its chunks
        if edited:
            warn(
                f"{listing(edited)}: modified while being read. The sampled frames are unchanged; if others were "
                "edited, the sums mix old and new, so pass overwrite=True."
            )
