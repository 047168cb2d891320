"""The ledger: which trajectories a result has read, and which of their frames went to which fold."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xxhash

from ...base.errors import InputError, listing, warn
from ...base.storable import stored
from ...data.spans import Spans
from ...io.versions import FileState, Version
from .inputs import InputTable, united


@dataclass(frozen=True, eq=False)
class Stretches(Spans):
    """Spans that are each given to a fold.

    A stretch owns the pairs whose *later* frame lies in it, so a trajectory that grows only adds stretches.
    """

    fold: np.ndarray

    @classmethod
    def in_folds(cls, spans: Spans, fold: np.ndarray) -> "Stretches":
        return Stretches(spans.trajectory, spans.start, spans.stop, fold)

    def in_order(self) -> Self:
        """Sort them by trajectory, and within each by time."""
        return self[np.lexsort((self.start, self.trajectory))]


def _file_key(place: str) -> int:
    return xxhash.xxh3_64_intdigest(os.fsencode(place)) >> 1


def file_table(states: Mapping[str, FileState]) -> np.ndarray:
    """Return rows of (digest of the path, size, modification time, frames)."""
    rows = [(_file_key(place), *state.version, state.frames) for place, state in states.items()]
    return np.array(rows, np.int64).reshape(-1, 4)


@stored("ledger")
@dataclass(frozen=True, eq=False)
class Ledger:
    inputs: InputTable
    stretches: Stretches  # their `trajectory` is an entry of `inputs`
    files: np.ndarray  # see `file_table`

    def _to_stored(self) -> dict[str, object]:
        return {"stretches": self.stretches.as_table()}

    @classmethod
    def _from_stored(cls, inputs: InputTable, stretches: np.ndarray, files: np.ndarray) -> "Ledger":
        return cls(inputs, Stretches.from_table(stretches), files)

    def edited(self, states: Mapping[str, FileState]) -> list[str]:
        """Return the files that were written to since they were read, and yet hold no more frames."""
        known = {key: FileState(Version(size, modified), frames) for key, size, modified, frames in self.files.tolist()}
        pairs = ((place, state, known.get(_file_key(place))) for place, state in states.items())
        return [place for place, new, old in pairs if old and new.version != old.version and new.frames <= old.frames]

    @property
    def n_frames(self) -> int:
        return self.stretches.n_frames

    @property
    def paths(self) -> set[str]:
        """The files that were read, which nothing may be written over."""
        return set(self.inputs.paths) - {""}

    def of_fold(self, fold: int) -> "Ledger":
        """Return the ledger of one fold, as a result of its own."""
        own = self.stretches[self.stretches.fold == fold]
        return replace(self, stretches=replace(own, fold=np.zeros_like(own.fold)))

    @classmethod
    def joined(cls, ledgers: Sequence["Ledger"], names: Sequence[str] = ()) -> tuple["Ledger", dict[int, int]]:
        """Join ledgers, refusing frames that two have counted. `names` are those of their stores.

        Also return the new tag of each run that two of them knew by unlike ones.
        """
        inputs, parts = ledgers[0].inputs, [ledger.stretches for ledger in ledgers]
        new_tags: dict[int, int] = {}
        if any(ledger.inputs is not inputs for ledger in ledgers):
            inputs, numbers = united([ledger.inputs for ledger in ledgers])
            parts = [part.renumbered(own) for part, own in zip(parts, numbers, strict=True)]
            for ledger, own in zip(ledgers, numbers, strict=True):
                tags = zip(ledger.inputs.tags.tolist(), inputs.tags[own].tolist(), strict=True)
                new_tags |= {old: new for old, new in tags if old != new}
        stretches = Stretches.joined(parts).in_order()
        earlier, later = stretches[:-1], stretches[1:]
        twice = np.unique(later.trajectory[(later.trajectory == earlier.trajectory) & (later.start < earlier.stop)])
        if len(twice):
            stores = [name for name, part in zip(names, parts, strict=False) if twice[0] in part.trajectory]
            raise InputError(
                f"{listing(stores) + ': ' if stores else ''}Merging would count frames twice: both parts have read "
                f"{listing([inputs.names[entry] for entry in twice.tolist()])}. Leave out the repeated part. If they "
                "are clones that share over half of the shorter, read them in one job."
            )
        files = np.concatenate([ledger.files for ledger in ledgers])
        if any(ledger.inputs is not inputs for ledger in ledgers):
            _warn_of_later_parts(ledgers)
        return cls(inputs, stretches, files[np.unique(files[:, 0], return_index=True)[1]]), new_tags

    def unread(self) -> list[str]:
        """Name the inputs of which some frames are in no stretch."""
        covered = np.bincount(self.stretches.trajectory, self.stretches.sizes, len(self.inputs))
        return [self.inputs.names[entry] for entry in np.flatnonzero(covered < self.inputs.lengths).tolist()]


def _warn_of_later_parts(ledgers: Sequence[Ledger]) -> None:
    """Warn of a file that starts a trajectory in one ledger, and only continues one in another."""
    firsts = [{_file_key(path): path for path in ledger.paths} for ledger in ledgers]
    later = {
        key
        for ledger, own in zip(ledgers, firsts, strict=True)
        for key in ledger.files[:, 0].tolist()
        if key not in own
    }
    if twice := sorted(path for own in firsts for key, path in own.items() if key in later):
        warn(
            f"{listing(twice)}: one part read it as the start of a trajectory, and another within a longer one. Its "
            "frames then count twice. Leave out the store that was made while a part was missing."
        )
