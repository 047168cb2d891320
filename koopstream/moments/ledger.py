"""The ledger: which trajectories a result has read, and which of their frames went to which fold."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..base.errors import InputError, listing
from ..data.spans import Spans
from .store import stored


@stored("inputs")
@dataclass(frozen=True, eq=False)
class InputTable:
    """One entry for each trajectory. Digests are of sampled stored frames, so they survive a move."""

    names: tuple[str, ...]
    paths: tuple[str, ...]  # empty for arrays in memory
    members: tuple[str, ...]
    lengths: np.ndarray  # after skip, stride and delay
    stored_lengths: np.ndarray
    heads: np.ndarray  # digest of the first frames, which growth leaves alone
    bodies: np.ndarray  # digest of frames from the start to the end
    distinctive: np.ndarray  # whether equal heads can only mean the same run, unlike, say, equal labels
    weights: np.ndarray  # digest of the weights, where those are data
    versions: np.ndarray  # rows of the file's size and modification time

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: np.ndarray) -> "InputTable":
        picked: dict[str, Any] = {
            name: column[rows] if isinstance(column, np.ndarray) else tuple(column[row] for row in rows.tolist())
            for name, column in vars(self).items()
        }
        return InputTable(**picked)

    def __add__(self, other: "InputTable") -> "InputTable":
        joined: dict[str, Any] = {
            name: np.r_[column, vars(other)[name]] if isinstance(column, np.ndarray) else column + vars(other)[name]
            for name, column in vars(self).items()
        }
        return InputTable(**joined)

    def keys(self) -> list[tuple[object, ...]]:
        """Return a key for each entry; equal keys in two tables are the same trajectory."""
        seen: dict[tuple[object, ...], int] = {}
        whole = hash((self.names, self.bodies.tobytes()))
        keys = []
        for row, (head, distinctive) in enumerate(zip(self.heads.tolist(), self.distinctive.tolist(), strict=True)):
            place = () if distinctive else (self.paths[row], self.members[row]) if self.paths[row] else (whole, row)
            seen[head, *place] = repeat = seen.get((head, *place), -1) + 1  # a file may be listed twice
            keys.append((head, *place, repeat))
        return keys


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


@stored("ledger")
@dataclass(frozen=True, eq=False)
class Ledger:
    inputs: InputTable
    stretches: Stretches  # their `trajectory` is an entry of `inputs`

    def to_stored(self) -> dict[str, object]:
        return {"stretches": self.stretches.as_table()}

    @classmethod
    def from_stored(cls, inputs: InputTable, stretches: np.ndarray) -> "Ledger":
        return cls(inputs, Stretches.from_table(stretches))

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
        return Ledger(self.inputs, replace(own, fold=np.zeros_like(own.fold)))

    def __add__(self, other: "Ledger") -> "Ledger":
        """Join two ledgers, refusing frames that both have counted."""
        inputs, theirs = self.inputs, other.stretches
        if other.inputs is not inputs:
            inputs, entries = _united(self.inputs, other.inputs)
            theirs = theirs.renumbered(entries)
        stretches = Stretches.joined([self.stretches, theirs]).in_order()
        earlier, later = stretches[:-1], stretches[1:]
        twice = (later.trajectory == earlier.trajectory) & (later.start < earlier.stop)
        if twice.any():
            names = [inputs.names[entry] for entry in np.unique(later.trajectory[twice]).tolist()]
            raise InputError(
                f"Merging would count frames twice: both parts have read {listing(names)}. Leave out the repeated part."
            )
        return Ledger(inputs, stretches)

    def unread(self) -> list[str]:
        """Name the inputs of which some frames are in no stretch."""
        covered = np.bincount(self.stretches.trajectory, self.stretches.sizes, len(self.inputs))
        return [self.inputs.names[entry] for entry in np.flatnonzero(covered < self.inputs.lengths).tolist()]


def _united(mine: InputTable, theirs: InputTable) -> tuple[InputTable, np.ndarray]:
    """Return one table for both, with the longer entry of any trajectory, and the new rows of `theirs`."""
    known = {key: row for row, key in enumerate(mine.keys())}
    chosen, rows = list(range(len(mine))), []
    for row, key in enumerate(theirs.keys()):
        twin = known.get(key)
        # Runs that share their first frames and then part ways are different runs.
        if (
            twin is not None
            and mine.stored_lengths[twin] == theirs.stored_lengths[row]
            and mine.bodies[twin] != theirs.bodies[row]
        ):
            twin = None
        if twin is None:
            twin = len(chosen)
            chosen.append(len(mine) + row)
        elif theirs.stored_lengths[row] > mine.stored_lengths[twin]:
            chosen[twin] = len(mine) + row
        rows.append(twin)
    return (mine + theirs).take(np.array(chosen, np.int64)), np.array(rows, np.int64)
