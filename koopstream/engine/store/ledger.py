"""The ledger: which trajectories a result has read, and which of their frames went to which fold."""

import os
import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Self

import numpy as np
import xxhash

from ...base.errors import InputError, listing
from ...base.storable import stored
from ...data.spans import Spans
from ...io.reader import Reader
from ...io.versions import Version, Versions, places_of

HEAD_FRAMES = 16
FIRST_SPOT = 20  # the first frame that is digested by itself; each further one lies twice as far in
DATA, EXTRAS = 0, 1  # the columns of `Checks`; the extras are the weights, labels and the like
DOUBTED = 1  # a stamp that no file has


def name_digests(names: Sequence[str]) -> np.ndarray:
    encoded = "\0".join(names).encode(errors="replace").split(b"\0")
    return np.fromiter(map(xxhash.xxh3_64_intdigest, encoded), np.uint64, len(names))


def repeated(digests: np.ndarray) -> np.ndarray:
    """Return the places of the digests that occur more than once."""
    _, place, counts = np.unique(digests, return_inverse=True, return_counts=True)
    return np.flatnonzero(counts[place] > 1)


@stored("inputs")
@dataclass(frozen=True, eq=False)
class InputTable:
    """One entry for each trajectory. Its digests are of a few frames, by which it is found again after a move.

    Whether all its frames are the same is for `Checks` to tell. A digest of 0 means that it is not known.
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
    spot_digests: np.ndarray  # rows, for the 20th, 40th, 80th ... frame; they show where clones part ways
    signatures: np.ndarray  # digest of enough frames that only a copy shares it
    extra_digests: np.ndarray  # sampled digest of the labels and other data that go with it frame by frame
    old_digests: np.ndarray  # rows that only `upgrade` reads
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
        alike = repeated(self.signatures)
        for entry in alike[self.signatures[alike] != 0].tolist():
            key = self.signatures[entry], self.bodies[entry], self.stored_lengths[entry]
            first = first_of.setdefault(key, entry)
            if self.place(first) != self.place(entry):
                found.append((first, entry))
        return found

    def refuse_copies(self, pairs: Iterable[tuple[int, int]], cure: str) -> None:
        if named := [f"{self.names[second]} repeats {self.names[first]}" for first, second in pairs]:
            raise InputError(f"{listing(named, 4)}: the same frames would count twice. {cure}")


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


def _united(tables: Sequence[InputTable]) -> tuple[InputTable, list[np.ndarray]]:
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
    across = (pair for pair in inputs.copies() if part_of[pair[0]] != part_of[pair[1]])
    inputs.refuse_copies(across, "Leave out the part that read the copy, or make it again without that file.")
    _check_no_short_starts(inputs, part_of)
    return inputs, numbers


def _check_no_short_starts(inputs: InputTable, part_of: Sequence[int]) -> None:
    """Refuse a run that one part read while it was shorter than a head. Only its path shows that it is the same."""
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
        raise InputError(
            f"{listing(again)}: one part read a few frames, and another more. If it grew, those few would count twice. "
            "Make the first part again without that file."
        )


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


class Evidence(IntEnum):
    """What can show whether some frames are the same, once their stamp has changed."""

    NONE = 0  # they were read without a store, or changed while they were read
    DIGEST = 1
    OLD = 2  # nothing, since an earlier release read them


@stored("checks")
@dataclass(frozen=True, eq=False)
class Checks:
    """A row for each stretch, with the columns `DATA` and `EXTRAS`."""

    stamps: np.ndarray  # of the files, when the frames were last known to be those that were read; see `io.versions`
    digests: np.ndarray  # of all the frames that the first pass has read so far; see `digests`
    evidence: np.ndarray

    @classmethod
    def blank(cls, n_stretches: int, evidence: Evidence) -> "Checks":
        stamps, digests = (np.zeros((n_stretches, 2), np.uint64) for _ in range(2))
        return cls(stamps, digests, np.full((n_stretches, 2), evidence, np.uint8))

    @classmethod
    def joined(cls, parts: Sequence["Checks"]) -> "Checks":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, rows: np.ndarray) -> "Checks":
        return Checks(*(column[rows] for column in vars(self).values()))

    def __setitem__(self, rows: np.ndarray, other: "Checks") -> None:
        for name, column in vars(self).items():
            column[rows] = getattr(other, name)


def file_key(place: str) -> int:
    return xxhash.xxh3_64_intdigest(os.fsencode(place)) >> 1


def file_table(versions: Mapping[str, Version]) -> np.ndarray:
    """Return rows of (digest of the path, size, modification time)."""
    return np.array([(file_key(place), *version) for place, version in versions.items()], np.int64).reshape(-1, 3)


@stored("ledger")
@dataclass(frozen=True, eq=False)
class Ledger:
    inputs: InputTable
    stretches: Stretches  # their `trajectory` is an entry of `inputs`
    checks: Checks
    files: np.ndarray  # see `file_table`

    def _to_stored(self) -> dict[str, object]:
        return {"stretches": self.stretches.as_table()}

    @classmethod
    def _from_stored(cls, stretches: np.ndarray, **others: Any) -> "Ledger":
        return cls(stretches=Stretches.from_table(stretches), **others)

    @cached_property
    def _versions(self) -> dict[int, Version]:
        return {key: Version(size, modified) for key, size, modified in self.files.tolist()}

    def _then_and_now(self, reader: Reader, versions: Versions) -> list[tuple[Version, Version]]:
        pairs = ((self._versions.get(file_key(place)), place) for place in places_of(reader))
        return [(then, versions[place]) for then, place in pairs if then is not None]

    def was_written_to(self, reader: Reader, versions: Versions) -> bool:
        """Tell whether a file of a reader lies where one was read, and has been written to. A URL may have been."""
        return any(now != then or not any(now) for then, now in self._then_and_now(reader, versions))

    def was_edited(self, reader: Reader, versions: Versions) -> bool:
        """Tell whether such a file was written to and is no larger."""
        return any(now != then and now.size <= then.size for then, now in self._then_and_now(reader, versions))

    @property
    def n_frames(self) -> int:
        return self.stretches.n_frames

    @property
    def paths(self) -> set[str]:
        """The files that were read, which nothing may be written over."""
        return set(self.inputs.paths) - {""}

    def of_fold(self, fold: int) -> "Ledger":
        """Return the ledger of one fold, as a result of its own."""
        own = self.stretches[rows := self.stretches.fold == fold]
        return replace(self, stretches=replace(own, fold=np.zeros_like(own.fold)), checks=self.checks[rows])

    @classmethod
    def joined(cls, ledgers: Sequence["Ledger"], names: Sequence[str] = ()) -> tuple["Ledger", dict[int, int]]:
        """Join ledgers, refusing frames that two have counted. `names` are those of their stores.

        Also return the new tag of each run that two of them knew by unlike ones.
        """
        inputs, parts = ledgers[0].inputs, [ledger.stretches for ledger in ledgers]
        new_tags: dict[int, int] = {}
        if any(ledger.inputs is not inputs for ledger in ledgers):
            inputs, numbers = _united([ledger.inputs for ledger in ledgers])
            parts = [part.renumbered(own) for part, own in zip(parts, numbers, strict=True)]
            for ledger, own in zip(ledgers, numbers, strict=True):
                tags = zip(ledger.inputs.tags.tolist(), inputs.tags[own].tolist(), strict=True)
                new_tags |= {old: new for old, new in tags if old != new}
        stretches, checks = Stretches.joined(parts), Checks.joined([ledger.checks for ledger in ledgers])
        order = np.lexsort((stretches.start, stretches.trajectory))
        stretches, checks = stretches[order], checks[order]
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
            _check_no_later_parts(ledgers)
        return cls(inputs, stretches, checks, files[np.unique(files[:, 0], return_index=True)[1]]), new_tags

    def unread(self) -> list[str]:
        """Name the inputs of which some frames are in no stretch."""
        covered = np.bincount(self.stretches.trajectory, self.stretches.sizes, len(self.inputs))
        return [self.inputs.names[entry] for entry in np.flatnonzero(covered < self.inputs.lengths).tolist()]


def _check_no_later_parts(ledgers: Sequence[Ledger]) -> None:
    """Refuse a file that starts a trajectory in one ledger, and only continues one in another."""
    firsts = [{file_key(path): path for path in ledger.paths} for ledger in ledgers]
    later = {
        key
        for ledger, own in zip(ledgers, firsts, strict=True)
        for key in ledger.files[:, 0].tolist()
        if key not in own
    }
    if twice := sorted(path for own in firsts for key, path in own.items() if key in later):
        raise InputError(
            f"{listing(twice)}: one part read it as the start of a trajectory, and another within a longer one. Its "
            "frames would count twice. Leave out the store that was made while a part was missing."
        )
