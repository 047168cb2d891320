"""The table of the trajectories that a result has read, and telling which entries are the same run."""

import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xxhash

from ...base.errors import listing, warn
from ...base.storable import stored

HEAD_FRAMES = 16
FIRST_SPOT = 20  # the first frame that is digested by itself; each further one lies twice as far in


def name_digests(names: Sequence[str]) -> np.ndarray:
    return np.array([xxhash.xxh3_64_intdigest(name.encode(errors="replace")) for name in names], np.uint64)


@stored("inputs")
@dataclass(frozen=True, eq=False)
class InputTable:
    """One entry for each trajectory. Digests are of the frames and not the file, so they survive a move.

    A digest of 0 means that it is not known.
    """

    names: tuple[str, ...]
    paths: tuple[str, ...]  # empty for arrays in memory
    members: tuple[str, ...]
    lengths: np.ndarray  # after skip, stride and delay
    stored_lengths: np.ndarray
    heads: np.ndarray  # digest of the first frames, which growth leaves alone
    bodies: np.ndarray  # digest of sampled frames from the start to the end
    distinctive: np.ndarray  # whether the head is so varied that only runs with a common start share it
    weights: np.ndarray  # sampled digest of the weights, where those are data
    versions: np.ndarray  # rows of the first file's size and modification time
    spot_digests: np.ndarray  # rows, for the 20th, 40th, 80th ... frame; they show where clones part ways
    signatures: np.ndarray  # digest of enough frames that only a copy shares it
    contents: np.ndarray  # digest of every frame of an array in memory, if the job has a store
    extra_digests: np.ndarray  # of the labels and other data that go with it frame by frame
    tags: np.ndarray  # the run's identifier in sums; it stays the same when the run moves or grows

    @classmethod
    def joined(cls, tables: Sequence["InputTable"]) -> "InputTable":
        most = max(table.spot_digests.shape[1] for table in tables)
        columns: dict[str, Any] = {}
        for name in (field.name for field in fields(cls)):
            parts = [getattr(table, name) for table in tables]
            if name == "spot_digests":
                parts = [np.pad(part, [(0, 0), (0, most - part.shape[1])]) for part in parts]
            is_array = isinstance(parts[0], np.ndarray)
            columns[name] = np.concatenate(parts) if is_array else tuple(item for part in parts for item in part)
        return cls(**columns)

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: np.ndarray) -> "InputTable":
        picked: dict[str, Any] = {
            name: column[rows] if isinstance(column, np.ndarray) else tuple(column[row] for row in rows.tolist())
            for name, column in vars(self).items()
        }
        return InputTable(**picked)

    def place(self, entry: int) -> tuple[str, str]:
        return self.paths[entry], self.members[entry]

    def keys(self) -> list[Hashable]:
        """Return a key for each entry, which any other entry of the same trajectory shares."""
        whole = hash((self.names, self.bodies.tobytes()))
        return [
            head if distinctive else (head, self.place(row) if self.paths[row] else (whole, row))
            for row, (head, distinctive) in enumerate(zip(self.heads.tolist(), self.distinctive.tolist(), strict=True))
        ]

    def may_be_one_run(self, first: int, second: int) -> bool:
        """Tell whether two entries with one head agree as far as their digests show."""
        if self.stored_lengths[first] == self.stored_lengths[second] and self.bodies[first] != self.bodies[second]:
            return False
        both = zip(self.spot_digests[first].tolist(), self.spot_digests[second].tolist(), strict=True)
        return all(a == b or not a or not b for a, b in both)

    def copies(self) -> list[tuple[int, int]]:
        """Return pairs of entries in different places that surely hold the same frames."""
        first_of: dict[Hashable, int] = {}
        found = []
        for entry in np.flatnonzero(self.signatures).tolist():
            key = self.signatures[entry], self.bodies[entry], self.stored_lengths[entry]
            first = first_of.setdefault(key, entry)
            if self.place(first) != self.place(entry):
                found.append((first, entry))
        return found

    def warn_of_copies(self, pairs: Iterable[tuple[int, int]]) -> None:
        if named := [f"{self.names[second]} repeats {self.names[first]}" for first, second in pairs]:
            warn(f"{listing(named, 4)}: the same frames, counted twice. If that is a copy or a backup, leave it out.")


@stored("listing")
@dataclass(frozen=True, eq=False)
class Listing:
    """The names of all the inputs that a shard saw, its own and the others'."""

    count: int
    packed: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str]) -> "Listing":
        text = "\0".join(names).encode(errors="surrogateescape")
        return cls(len(names), np.frombuffer(zlib.compress(text), np.uint8))

    def absent_from(self, inputs: InputTable) -> list[str]:
        if len(inputs) >= self.count:  # the names may differ, if the inputs moved between shards
            return []
        present = set(inputs.names)
        names = zlib.decompress(self.packed.tobytes()).decode(errors="surrogateescape").split("\0")
        return [name for name in names if name not in present]


def united(tables: Sequence[InputTable]) -> tuple[InputTable, list[np.ndarray]]:
    """Return one table, with the longest entry of each trajectory, and the new number of each table's entries."""
    everything = InputTable.joined(tables)
    chosen: list[int] = []  # for each trajectory, its row of `everything`
    by_key: dict[Hashable, list[int]] = defaultdict(list)
    numbers, part_of, row = [], [], 0
    for part, table in enumerate(tables):
        own: dict[int, None] = {}  # in order; a file that is listed twice is two trajectories
        for key in table.keys():  # noqa: SIM118
            candidates = (twin for twin in by_key[key] if twin not in own)
            twin = next((twin for twin in candidates if everything.may_be_one_run(chosen[twin], row)), None)
            if twin is None:
                twin = len(chosen)
                chosen.append(row)
                part_of.append(part)
                by_key[key].append(twin)
            elif everything.stored_lengths[row] > everything.stored_lengths[chosen[twin]]:
                chosen[twin] = row
            own[twin], row = None, row + 1
        numbers.append(np.array(list(own), np.int64))
    inputs = everything.take(np.array(chosen, np.int64))
    inputs.warn_of_copies(pair for pair in inputs.copies() if part_of[pair[0]] != part_of[pair[1]])
    _warn_of_short_starts(inputs, part_of)
    return inputs, numbers


def _warn_of_short_starts(inputs: InputTable, part_of: Sequence[int]) -> None:
    """Warn of a run that one part read while it was shorter than a head. Only its path shows that it is the same."""
    short = {inputs.place(entry): entry for entry in np.flatnonzero(inputs.stored_lengths < HEAD_FRAMES).tolist()}
    again = [
        inputs.names[entry]
        for entry in range(len(inputs) if short else 0)
        if inputs.paths[entry]
        and (first := short.get(inputs.place(entry))) is not None
        and part_of[first] != part_of[entry]
        and 0 < inputs.stored_lengths[first] < inputs.stored_lengths[entry]
    ]
    if again:
        warn(f"{listing(again)}: one part read a few frames, and another more. If it grew, those few count twice.")
