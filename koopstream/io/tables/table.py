"""Reading a table: one pass when it is opened to check and index it, then any rows on demand."""

import bisect
import codecs
import copy
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, counted, listing, size_text, warn
from ..content import STREAM_ERRORS, TextFile
from ..file import File, UnknownFormat
from ..reader import Reader
from .dialect import Dialect, decimals_length, is_comment, is_number, sniff
from .rows import Table
from .runs import runs_in
from .time_columns import Timeline, plumed_periods

LONGEST_LINE = 40_000_000  # a million columns, with long names or every digit
_BLOCK_BYTES = 1 << 18
_MOST_NAMED_ROWS = 1_000_000
_HEAD_BYTES = 4 << 20  # titles and comments above the first row


class Block(NamedTuple):
    """Some lines of a table."""

    data: bytes
    is_whole: bool  # False for what follows the last newline, which a crash may have cut


def _blocks(file: TextFile) -> Iterator[Block]:
    pending, cut_short = b"", False
    with closing(file.chunks()) as chunks:
        while True:
            try:
                data = next(chunks, b"")
            except EOFError:
                data, cut_short = b"", True
            pending += data
            if data and len(pending) < _BLOCK_BYTES:
                continue
            # A final carriage return may be half of a CRLF.
            end = max(pending.rfind(b"\n"), pending.rfind(b"\r", 0, len(pending) - bool(data))) + 1
            if len(pending) - end > LONGEST_LINE or (
                end > LONGEST_LINE and max(map(len, pending.splitlines())) > LONGEST_LINE
            ):
                raise InputError(
                    f"{file.name} has a line longer than {size_text(LONGEST_LINE)}, the limit for text. Check that "
                    "it is a table."
                )
            if end:
                yield Block(pending[:end], True)
                pending = pending[end:]
            if not data:
                break
    if cut_short:
        warn(f"{file.name} is cut short, as after a crash. Its whole lines are used.")
    elif pending.strip(b" \t\x1a\0"):
        yield Block(pending, False)


class _Mark(NamedTuple):
    """Where a block of a table starts."""

    row: int
    offset: int
    line: int


class TableReader(Table):
    """All the rows of a table. The time column is not among its features."""

    dtype = np.dtype(np.float64)

    def __init__(self, file: TextFile, dialect: Dialect) -> None:
        from koopstream_kernels import text

        self.file, self.dialect, self.path, self.name = file, dialect, file.content.path, file.name
        self.width, self.column_names, self.length = len(dialect.features), dialect.names, 0
        self.periods, self.has_time = plumed_periods(dialect.preamble), dialect.has_time
        self.has_clock, self.unit = dialect.clock is not None, dialect.unit
        self.kinds = np.zeros(256, np.uint8)
        self.kinds[list(b" \t" + b"()," * dialect.vectors)] = text.SPACE
        self.kinds[list(b"\r\n")] = text.NEWLINE
        if dialect.delimiter:
            self.kinds[ord(dialect.delimiter)] = text.DELIMITER
        self.marks: list[_Mark] = []  # one for each block, and one for the end

    def _parse(self, data: bytes, line: int, columns: np.ndarray, most: int | None) -> tuple[np.ndarray, int]:
        """Return some columns of the rows in `data`, which starts at `line` (from 0), and the line after."""
        from koopstream_kernels import text

        data = self.file.with_plain_signs(data)
        dialect, buffer = self.dialect, np.frombuffer(data, np.uint8)
        targets = np.full(dialect.n_columns, -1)
        targets[columns] = np.arange(len(columns))
        out = np.empty((len(data) // dialect.n_columns + 1 if most is None else most, len(columns)))
        row = position = 0
        while True:
            syntax = self.kinds, ord(dialect.point), dialect.delimiter is not None, dialect.empty_rows
            row, position, lines, status = text.parse(buffer, position, *syntax, targets, out, row)
            line += lines
            if status == text.DONE:
                return out[:row], line
            odd = data[position : (data.find(b"\n", position) + 1) or None].splitlines(keepends=True)[0]
            self._pass_over(self.file.decode(odd), line, status)
            position, line = position + len(odd), line + 1

    def _pass_over(self, line: str, number: int, status: int) -> None:
        """Accept a comment or a repeated header; refuse any other line that is not a row."""
        from koopstream_kernels import text

        dialect, where = self.dialect, f"{self.name}, line {number + 1}"
        if re.match(r"\s*@\s*with g[1-9]", line):
            raise InputError(
                f"{where} starts another graph, as gmx anaeig writes one for each eigenvector. Graphs are not runs. "
                "Write them as the columns of one table, or open those of each from a file of its own."
            )
        header, fields = dialect.header_in(line), dialect.split(line.rstrip("\r\n"))
        if line.strip() in dialect.preamble or (header and header == dialect.header):
            return
        if header:
            raise InputError(
                f"{where}: the columns change from {listing(dialect.header or ['unnamed'], 12)} to "
                f"{listing(header, 12)}. Split the file there."
            )
        if line.lstrip().startswith("@") and " legend " in line and '"' in line:
            raise InputError(f"{where}: the columns change ({line.strip()[:80]}). Split the file there.")
        if status == text.COMMENT and is_comment(line):
            return
        if len(fields) != dialect.n_columns or status == text.WRONG_COUNT:
            raise InputError(
                f"{where} has {counted(len(fields), 'column')} where the lines before it have {dialect.n_columns}: "
                f"{line.strip()[:60]!r}. Mend that line, or split the file there."
            )
        column = 0 if status == text.COMMENT else status
        raise InputError(
            f"{where}, column {column + 1}: {fields[column][:40]!r} is not a number with {dialect.point!r} as its "
            "decimal mark. Mend that line."
        )

    def scan(self, blocks: Iterator[Block], offset: int, timeline: Timeline | None) -> None:
        dialect, line, n_empty = self.dialect, self.dialect.first_line, 0
        columns = np.array(dialect.features if timeline is None else [*dialect.features, dialect.clock])
        for data, whole in blocks:
            if not whole and self._is_cut(self.file.decode(data)):
                warn(
                    f"{self.name}, line {line + 1}: the last line is cut short, as after a crash, and is left out. "
                    "If it is whole, end it with a newline."
                )
                break
            self.marks.append(_Mark(self.length, offset, line))
            rows, line = self._parse(data if whole else data + b"\n", line, columns, None)
            if timeline is not None:
                timeline.extend(rows[:, -1], partial(np.delete, rows, -1, axis=1))
            filled = data.rstrip(b" \t\r\n,;|")
            ending = b"".join(data[len(filled) :].splitlines(keepends=True)[bool(filled) :])
            n_empty = (0 if filled else n_empty) + (self._n_rows_in(ending) if ending else 0)
            self.length, offset = self.length + len(rows), offset + len(data)
        self.marks.append(_Mark(self.length, offset, line))
        self.length -= n_empty  # a spreadsheet ends in rows that were never filled

    def _n_rows_in(self, data: bytes) -> int:
        return len(self._parse(data + b"\n" * (data[-1:] not in b"\r\n"), 0, np.zeros(1, np.int64), None)[0])

    def with_unnamed_clocks(self) -> Table:
        if not (dialect := self.dialect).unnamed_clocks or dialect.clock in dialect.features:
            return self
        wider = copy.copy(self)
        wider.dialect = replace(dialect, features=dialect.unnamed_clocks + dialect.features)
        wider.width = len(wider.dialect.features)
        wider.column_names = dialect.header and tuple(dialect.header[column] for column in wider.dialect.features)
        return wider

    def _fields(self, column: int, first: _Mark, end: _Mark) -> list[str] | None:
        """Return the text of a column between two marks, or None if its lines cannot be told from the others."""
        dialect, lines = self.dialect, map(self.file.decode, self.file.read(first.offset, end.offset).splitlines())
        lines_of_rows = (line for line in lines if not (is_comment(line) or line.strip() in dialect.preamble))
        rows = [fields for line in lines_of_rows if any(fields := dialect.split(line))]
        is_whole = len(rows) == min(end.row, self.length) - first.row and all(len(row) > column for row in rows)
        return [fields[column] for fields in rows] if is_whole else None

    def row_names(self) -> Sequence[str] | None:
        if self.dialect.text_column is None or self.length > _MOST_NAMED_ROWS:
            return None
        return self._fields(self.dialect.text_column, self.marks[0], self.marks[-1])

    def labels(self, column: int, is_text: bool) -> Iterator[np.ndarray]:
        """Yield a column that tells the runs apart, block by block."""
        for first, end in itertools.pairwise(self.marks):
            if first.row >= self.length:
                break
            if not is_text:
                yield self._read(first.row, min(end.row, self.length), np.array([column]))[:, 0]
            elif (fields := self._fields(column, first, end)) is not None:
                yield np.array(fields, str)
            else:
                raise InputError(f"{self.name}: a row after line {first.line} names no run. Fill it in, or remove it.")

    def _is_cut(self, line: str) -> bool:
        """Judge a last line that has no newline."""
        dialect, fields = self.dialect, self.dialect.split(line)
        if is_comment(line) or not any(fields):
            return False
        if len(fields) != dialect.n_columns or dialect.n_columns - 1 not in dialect.features:
            return len(fields) < dialect.n_columns
        # Simulators end every line, so there a number that could be longer is suspect.
        by_simulator = any(above.startswith(("#!", "@", '#"')) for above in dialect.preamble)
        return not is_number(fields[-1]) or decimals_length(fields[-1]) < dialect.last_field_digits[by_simulator]

    def _read(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        if start == stop:
            return np.empty((0, len(columns)))
        row, first, line = self.marks[bisect.bisect_left(self.marks, (start + 1,)) - 1]
        end = self.marks[bisect.bisect_left(self.marks, (stop,))].offset
        try:
            data = self.file.read(first, end)
        except STREAM_ERRORS as error:
            raise self._shortened() from error
        data += b"" if data.endswith(b"\n") else b"\n"
        is_rising = (columns[1:] > columns[:-1]).all()
        unique, order = (columns, None) if is_rising else np.unique(columns, return_inverse=True)
        rows = self._parse(data, line, unique, stop - row)[0][start - row :]
        if len(rows) < stop - start:
            raise self._shortened()
        if order is not None:
            return rows[:, order]
        return rows.copy() if start - row > len(rows) else rows  # a view would keep the skipped rows in memory

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._read(start, stop, np.array(self.dialect.features))

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        return self._read(start, stop, np.array(self.dialect.features)[columns])

    def times(self, start: int, stop: int) -> np.ndarray:
        return self._read(start, stop, np.array([self.dialect.clock]))[:, 0]


class _EmptyTable(Reader):
    """A run that has written no row yet."""

    def __init__(self, path: str, name: str) -> None:
        self.path, self.name = path, name
        self._take_shape((0, 0), np.float64)


def _lines(file: TextFile, data: bytes) -> list[str]:
    """Lines end where the parser ends them; `str.splitlines` knows more ends."""
    text = file.decode(data).replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\n\ufeff", "\n").split("\n")  # joined files have a mark where each began


def _read_head(file: TextFile, blocks: Iterator[Block], has_runs: bool) -> tuple[list[Block], Dialect | None]:
    """Take blocks until they show how the table is written. The dialect is None if there is no row yet."""
    head: list[Block] = []
    text = b""
    for block in blocks:
        head.append(block)
        text += block.data
        if b"\0" in text[:4096]:
            raise UnknownFormat(f"{file.name} is in no format that koopstream knows.")
        if dialect := sniff(_lines(file, text), file.name, ".xvg" in file.name.lower(), has_runs):
            return head, dialect
        if len(text) > _HEAD_BYTES:
            break
    lines = [line.strip() for line in _lines(file, text)]
    if len([line for line in lines if line and line[0] not in "#@"]) > 1 or len(text) > _HEAD_BYTES:
        raise InputError(f"{file.name} holds no rows of numbers. Check that it is a table of features.")
    return head, None


def open_table(given: File) -> list[Reader]:
    """Return the runs of a table, cut to the stretches over which their time runs evenly."""
    try:
        file = TextFile.of(given.content)
        blocks = _blocks(file)
        head, dialect = _read_head(file, blocks, given.choice.layout != "frames")
        if dialect is None:
            return [_EmptyTable(given.path, given.name)]
        whole_lines = b"".join(block.data for block in head if block.is_whole)
        titles = whole_lines.splitlines(keepends=True)[: dialect.first_line]
        offset = sum(map(len, titles)) or 3 * whole_lines.startswith(codecs.BOM_UTF8)
        first_rows = [Block(whole_lines[offset:], True), *(block for block in head if not block.is_whole)]
        table = TableReader(file, dialect)
        is_followed = table.has_clock and not (given.choice.ignore_time or dialect.runs)
        timeline = Timeline(given.name) if is_followed else None
        table.scan(itertools.chain(first_rows, blocks), offset, timeline)
    except STREAM_ERRORS as error:
        raise InputError(f"Cannot read {given.name} ({error}). Copy or write it again.") from error
    if timeline is not None:
        return timeline.cut(table)
    return runs_in(table, [table.labels(*column) for column in dialect.runs], given.choice.ignore_time)
