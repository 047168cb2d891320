"""Parts of several readers as one trajectory."""

import bisect
import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, listing, warn
from ..base.facts import Facts
from .reader import Reader, Stamp


class Part(NamedTuple):
    """The frames `start` to `stop` of a reader."""

    reader: Reader
    start: int
    stop: int


class SplicedReader(Reader):
    """Parts of other readers, end to end: a trajectory split over files, or one part of a file."""

    def __init__(self, parts: Sequence[Part], name: str, member: str = "") -> None:
        first = parts[0].reader
        if ensemble := next((part.reader for part in parts if part.reader.lineage is not None), None):
            raise InputError(
                f"{ensemble.name} is a weighted ensemble, which cannot be part of one trajectory. List it by itself."
            )
        self.parts, self.name = list(parts), name
        self.path, self.member = first.path, first.member + member
        self.width, self.column_names = first.width, first.column_names
        self.clock, self.stored_bytes = first.clock, first.stored_bytes
        self.periods, self.facts = dict(first.periods), Facts.of_all(part.reader.facts for part in parts)
        self.chunk = max(part.reader.chunk for part in parts)
        self.dtype = np.result_type(*(part.reader.dtype for part in parts))
        self.starts = [0, *itertools.accumulate(part.stop - part.start for part in parts)]
        self.length = self.starts[-1]

    def _from(self, frame: int) -> Part:
        """Return the rest of the part that holds a frame."""
        index = min(bisect.bisect_right(self.starts, frame), len(self.parts)) - 1
        part = self.parts[index]
        return Part(part.reader, part.start + frame - self.starts[index], part.stop)

    def read(self, start: int, stop: int) -> np.ndarray:
        blocks = []
        while start < stop:
            rest = self._from(start)
            blocks.append(rest.reader.read(rest.start, min(rest.stop, rest.start + stop - start)))
            start += len(blocks[-1])
        if len(blocks) == 1:
            return blocks[0].astype(self.dtype, copy=False)
        return np.concatenate([np.empty((0, self.width), self.dtype), *blocks])

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        rest = self._from(start)
        if rest.start + stop - start <= rest.stop:
            return rest.reader.read_columns(rest.start, rest.start + stop - start, columns)
        return super().read_columns(start, stop, columns)

    def within(self, start: int, stop: int) -> Iterator[Part]:
        while start < min(stop, self.length):
            rest = self._from(start)
            count = min(rest.stop - rest.start, stop - start)
            yield Part(rest.reader, rest.start, rest.start + count)
            start += count

    def read_ahead(self, start: int, stop: int) -> None:
        for part in self.within(start, stop):
            part.reader.read_ahead(part.start, part.stop)

    def paths_within(self, start: int, stop: int) -> tuple[str, ...]:
        parts = self.within(start, stop)
        return tuple(path for part in parts for path in part.reader.paths_within(part.start, part.stop))

    def excerpt(self, start: int, stop: int) -> Reader:
        kept = [
            Part(part.reader.excerpt(part.start, part.stop), part.start, part.stop) for part in self.within(start, stop)
        ]
        narrowed = copy.copy(self)
        narrowed.parts = [
            Part(Reader(), 0, start),
            *kept,
            Part(Reader(), stop, self.length),
        ]  # bare ones cannot be read
        narrowed.starts = [0, *itertools.accumulate(part.stop - part.start for part in narrowed.parts)]
        return narrowed

    def stamp(self, frame: int) -> Stamp | None:
        rest = self._from(frame)
        return rest.reader.stamp(rest.start)

    def step(self, frame: int) -> float | None:
        rest = self._from(frame)
        return rest.reader.step(rest.start)

    def with_unnamed_clocks(self) -> Reader:
        parts = [part._replace(reader=part.reader.with_unnamed_clocks()) for part in self.parts]
        if parts == self.parts:
            return self
        wider = SplicedReader(parts, self.name)
        wider.member, wider.facts = self.member, self.facts
        return wider

    def locate(self, frame: int) -> tuple[Reader, int]:
        rest = self._from(frame)
        return rest.reader.locate(rest.start)

    def for_fingerprint(self) -> Reader:
        parts = [Part(part.reader.for_fingerprint(), part.start, part.stop) for part in self.parts]
        return self if parts == self.parts else SplicedReader(parts, self.name)

    def altered_restarts(self) -> Iterator[Reader]:
        """Yield the readers whose first frame stands in for one of the part before, and has other values."""
        for before, after in itertools.pairwise(self.parts):
            if after.start == 0 and before.stop < before.reader.length:
                replaced = before.reader.read(before.stop, before.stop + 1)
                if not np.array_equal(replaced, after.reader.read(0, 1), equal_nan=True):
                    yield after.reader

    def leaves(self) -> tuple[Reader, ...]:
        return tuple(leaf for part in self.parts for leaf in part.reader.leaves())


def as_runs(whole: Reader, runs: Sequence[Sequence[Part]], noun: str) -> list[Reader]:
    """Return the trajectories that these parts of one file make. Each is named by its first row or frame."""
    if runs == [[Part(whole, 0, whole.length)]]:
        return [whole]
    readers: list[Reader] = []
    for parts in runs:
        name = whole.name if len(runs) == 1 else f"{whole.name} (from {noun} {parts[0].start})"
        readers.append(SplicedReader(parts, name, f"@{parts[0].start}" if readers else ""))
    return readers


def warn_of_jumps(name: str, places: Sequence[str]) -> None:
    if places:
        warn(
            f"The time in {name} jumps ({listing(places, 3)}). It is read as {len(places) + 1:,} trajectories, so no "
            "pair spans a jump. If the stamps are wrong, pass ignore_time=True."
        )
