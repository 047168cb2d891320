"""A table of typed columns, as data frames, Parquet and xarray have them, read as its CSV file would be."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays.memory import ArrayReader
from ..file import Choice
from ..reader import Reader
from .rows import Table
from .runs import are_whole, is_run_name, runs_in
from .time_columns import OPENMM_BOOKKEEPING, bare_name, find_clocks, is_clock_name, no_features, warn_of_text

_ROWS_AT_ONCE, _SAMPLE_ROWS, _MOST_NAMED_ROWS = 1 << 20, 200, 1_000_000


class Column(NamedTuple):
    """One column, or with `place=None` all those of a reader."""

    name: str
    numbers: Reader | None = None
    place: int | None = 0  # among the columns of `numbers`
    text: Callable[[], Iterable[np.ndarray]] | None = None  # gives it in blocks, with "" for what is missing
    is_index: bool = False  # then it is no feature
    unit: str | None = None  # of a time

    def places(self) -> np.ndarray:
        assert self.numbers is not None
        return np.arange(self.numbers.width) if self.place is None else np.array([self.place])

    def read(self, start: int, stop: int) -> np.ndarray:
        assert self.numbers is not None
        return self.numbers.read_columns(start, stop, self.places())[:, 0]

    def in_blocks(self) -> Iterator[np.ndarray]:
        if self.text is not None:
            yield from self.text()
        elif self.numbers is not None:
            step = max(_ROWS_AT_ONCE // self.numbers.width, self.numbers.chunk, 1)
            for start in range(0, self.numbers.length, step):
                yield self.read(start, min(start + step, self.numbers.length))

    def tells_runs(self) -> bool:
        if self.place is None or not is_run_name(self.name):
            return False
        if self.numbers is None:
            return self.text is not None
        return bool(are_whole(self.read(0, min(self.numbers.length, _SAMPLE_ROWS)).astype(float)).all())


class ColumnsReader(Table):
    """Columns of several readers, side by side."""

    def __init__(self, features: Sequence[Column], clock: Column | None, name: str, member: str) -> None:
        self.sources = list({id(own): own for column in features if (own := column.numbers) is not None}.values())
        numbers = {id(source): number for number, source in enumerate(self.sources)}
        places = [column.places() for column in features]
        self.source_of = np.repeat([numbers[id(column.numbers)] for column in features], list(map(len, places)))
        self.place_of, first = np.concatenate(places), self.sources[0]
        self.name, self.path, self.member = name, first.path, member
        self.timing, self.has_clock = clock, clock is not None
        self._take_shape((first.length, len(self.place_of)), np.result_type(*{own.dtype for own in self.sources}))
        self.chunk = max(source.chunk for source in self.sources)
        self.is_plain = len(self.sources) == 1 and np.array_equal(self.place_of, np.arange(first.width))
        self.names_of_rows: Sequence[str] | None = None
        if self.is_plain:
            self.resolution = first.resolution
        elif self.is_in_memory:  # one copy now makes every read a view
            self.sources, self.is_plain = [ArrayReader(self.read(0, self.length), name)], True

    def read(self, start: int, stop: int) -> np.ndarray:
        if self.is_plain:
            return self.sources[0].read(start, stop)
        return self.read_columns(start, stop, np.arange(self.width))

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        if self.is_plain:
            return self.sources[0].read_columns(start, stop, columns)
        out, order = np.empty((stop - start, len(columns)), self.dtype), np.argsort(self.source_of[columns])
        for own in np.split(order, np.flatnonzero(np.diff(self.source_of[columns[order]])) + 1):
            source = self.sources[self.source_of[columns[own[0]]]]
            out[:, own] = source.read_columns(start, stop, self.place_of[columns[own]])
        return out

    def read_steps(self, start: int, stop: int, columns: np.ndarray | None) -> np.ndarray:
        return self.sources[0].read_steps(start, stop, columns)

    def read_ahead(self, start: int, stop: int) -> None:
        for source in self.sources:
            source.read_ahead(start, stop)

    def excerpt(self, start: int, stop: int) -> Reader:
        narrowed = copy.copy(self)
        narrowed.sources = [source.excerpt(start, stop) for source in self.sources]
        return narrowed

    def times(self, start: int, stop: int) -> np.ndarray:
        assert self.timing is not None
        return self.timing.read(start, stop)

    def row_names(self) -> Sequence[str] | None:
        return self.names_of_rows

    @property
    def is_in_memory(self) -> bool:
        return all(source.is_in_memory for source in self.sources)

    def paths(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(path for source in self.sources for path in source.paths()))

    def has_grown(self) -> bool:
        return self.sources[0].has_grown()


def _names(column: Column) -> list[str]:
    return [column.name] if column.place is not None else [f"{column.name}.{k}" for k in column.places()]


def _names_of_rows(columns: Sequence[Column], runs: Sequence[Column], length: int) -> list[str] | None:
    """Return the first column of text, or else the numbers of the runs, unless its first rows repeat a name."""
    column = next((column for column in columns if column.text is not None), runs[0] if runs else None)
    if column is None or not 0 < length <= _MOST_NAMED_ROWS:
        return None
    names: list[str] = []
    for block in column.in_blocks():
        if len(np.unique(block[:_SAMPLE_ROWS])) < min(len(block), _SAMPLE_ROWS) / 2:
            return None
        names += block.astype(str).tolist()
    return names


def open_columns(
    columns: Sequence[Column], name: str, choice: Choice, member: str = "", is_series: bool = False
) -> list[Reader]:
    """Return the runs of a table. The values of a series are features whatever their name, and keep none."""
    index, others = ([column for column in columns if column.is_index == wanted] for wanted in (True, False))
    labels = index if is_series else index + others
    runs = [] if choice.layout == "frames" else [column for column in labels if column.tells_runs()]
    # Outer levels of an index may count something else than the rows.
    index = [level for level in index[:-1] if is_clock_name(level.name)] + index[-1:]
    rest = [column for column in (index if is_series else index + others) if column not in runs]
    clocks = find_clocks([column.name if column.place is not None else "." for column in rest])
    if not is_series:
        others = [
            column
            for number, column in enumerate(rest)
            if not (column.is_index or number in clocks.columns or bare_name(column.name) in OPENMM_BOOKKEEPING)
        ]
    warn_of_text(name, [column.name for column in others if column.numbers is None])
    if not (features := [column for column in others if column.numbers is not None]):
        raise no_features(name)
    clock = None if clocks.best is None or rest[clocks.best].numbers is None else rest[clocks.best]
    table = ColumnsReader(features, clock and clock._replace(text=None), name, member)
    table.has_time, table.unit = clocks.is_time, (clock and clock.unit) or clocks.unit
    table.column_names = None if is_series else tuple(own for column in features for own in _names(column))
    table.names_of_rows = _names_of_rows(columns, runs, table.length) if table.width == 1 else None
    return runs_in(table, [column.in_blocks() for column in runs], choice.ignore_time)
