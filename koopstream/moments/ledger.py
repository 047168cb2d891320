"""The ledger: which trajectories a result has read, and which of their frames went to which fold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import InputError, listing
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


@stored("ledger")
@dataclass(frozen=True, eq=False)
class Ledger:
    inputs: InputTable
    # Rows of (input, start, stop, fold). A stretch owns the pairs whose *later* frame lies in it,
    # so a trajectory that grows only adds stretches.
    stretches: np.ndarray

    @property
    def n_frames(self) -> int:
        return int((self.stretches[:, 2] - self.stretches[:, 1]).sum())

    def of_fold(self, fold: int) -> "Ledger":
        return replace(self, stretches=self.stretches[self.stretches[:, 3] == fold] * np.array([1, 1, 1, 0]))

    def __add__(self, other: "Ledger") -> "Ledger":
        """Join two ledgers, refusing frames that both have counted."""
        inputs, theirs = self.inputs, other.stretches.copy()
        if other.inputs is not inputs:
            inputs, rows = _united(self.inputs, other.inputs)
            theirs[:, 0] = rows[theirs[:, 0]]
        stretches = np.concatenate([self.stretches, theirs])
        stretches = stretches[np.lexsort((stretches[:, 1], stretches[:, 0]))]
        twice = (stretches[1:, 0] == stretches[:-1, 0]) & (stretches[1:, 1] < stretches[:-1, 2])
        if twice.any():
            names = [inputs.names[row] for row in np.unique(stretches[1:][twice, 0]).tolist()]
            raise InputError(
                f"Merging would count frames twice: both parts have read {listing(names)}. Leave out the repeated part."
            )
        return Ledger(inputs, stretches)

    def unread(self) -> list[str]:
        """Name the inputs of which some frames are in no stretch."""
        covered = np.bincount(self.stretches[:, 0], self.stretches[:, 2] - self.stretches[:, 1], len(self.inputs))
        return [self.inputs.names[row] for row in np.flatnonzero(covered < self.inputs.lengths).tolist()]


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
