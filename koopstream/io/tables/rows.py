"""What all tables share, however they are stored, and some of the rows of one."""

import copy
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..reader import Reader, Stamp

_VALUES_AT_ONCE = 1 << 19
_VALUES_OF_A_SMALL_TABLE = 1 << 16  # one read of all its times costs less than several reads of one


class Table(Reader):
    """Rows of features, and perhaps a column of times, steps or row numbers beside them."""

    has_clock = False
    unit: str | None = None  # of the clock

    def times(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError

    def stamp(self, frame: int) -> Stamp | None:
        return Stamp(float(self.times(frame, frame + 1)[0]), self.unit) if self.has_clock else None

    def stamps(self, frames: Sequence[int]) -> Iterable[Stamp | None]:
        if not self.has_clock or frames[-1] * self.width > _VALUES_OF_A_SMALL_TABLE:
            return super().stamps(frames)
        return [Stamp(float(time), self.unit) for time in self.times(0, frames[-1] + 1)[frames]]

    def with_unnamed_clocks(self) -> "Table":
        return self


class Rows(Table):
    """Some rows of a table, in its order. Rows that are evenly spaced take no memory."""

    def __init__(self, table: Table, rows: range | np.ndarray, name: str, member: str = "") -> None:
        if isinstance(rows, np.ndarray) and len(steps := np.unique(np.diff(rows))) == 1:
            rows = range(rows[0], rows[-1] + 1, steps[0])
        self.table, self.rows, self.first = table, rows, 0
        self.name, self.path, self.member = name, table.path, table.member + member
        self.length, self.width, self.dtype = len(rows), table.width, table.dtype
        self.column_names, self.periods = table.column_names, table.periods
        self.has_clock, self.has_time, self.unit = table.has_clock, table.has_time, table.unit

    def _gather(self, read: Callable[[int, int], np.ndarray], start: int, stop: int) -> np.ndarray:
        if start == stop:
            return read(0, 0)
        wanted = self.rows[start - self.first : stop - self.first]
        if start < self.first or len(wanted) < stop - start:
            raise IndexError("these frames lie outside the excerpt")
        if wanted[-1] - wanted[0] == len(wanted) - 1:
            return read(int(wanted[0]), int(wanted[-1]) + 1)
        rows = np.arange(wanted.start, wanted.stop, wanted.step) if isinstance(wanted, range) else wanted
        at_once = max(self.table.chunk, _VALUES_AT_ONCE // self.width, 1)
        blocks = np.split(rows, np.flatnonzero(np.diff(rows // at_once)) + 1)
        return np.concatenate([read(int(own[0]), int(own[-1]) + 1)[own - own[0]] for own in blocks])

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._gather(self.table.read, start, stop)

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        return self._gather(lambda first, end: self.table.read_columns(first, end, columns), start, stop)

    def times(self, start: int, stop: int) -> np.ndarray:
        return self._gather(self.table.times, start, stop)

    def excerpt(self, start: int, stop: int) -> Reader:
        narrowed = copy.copy(self)
        narrowed.rows, narrowed.first = self.rows[start - self.first : stop - self.first], start
        return narrowed

    def with_unnamed_clocks(self) -> Table:
        if (table := self.table.with_unnamed_clocks()) is self.table:
            return self
        wider = copy.copy(self)
        wider.table, wider.width, wider.column_names = table, table.width, table.column_names
        return wider

    def leaves(self) -> tuple[Reader, ...]:
        return self.table.leaves()

    def locate(self, frame: int) -> tuple[Reader, int]:
        return self.table.locate(int(self.rows[frame - self.first]))
