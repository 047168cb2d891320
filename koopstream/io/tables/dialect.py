"""Working out, from the start of a table, how its rows are written and what its columns are."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError
from .runs import are_whole, is_run_name
from .time_columns import OPENMM_BOOKKEEPING, find_clocks, is_clock_name, no_features, rises_evenly, warn_of_text

MOST_COLUMNS = 1_000_000
_SAMPLE_ROWS, _PLUMED_SAMPLE_ROWS = 200, 24  # PLUMED writes all rows alike
_MOST_UNNAMED_CLOCKS = 3  # a row's number, a step and a time
_NO_ROWS, _EMPTY_FIELDS, _BLANK_LINES = range(3)
_STARTS_OF_ROWS = frozenset("-0123456789")
_ZEROS = str.maketrans("123456789", "000000000")
_MISSING = re.compile(
    r"#?n/?a|none|null|missing|[-?*]+|[-+]?[\d.]+[^\d\s]?[\d.]*", re.IGNORECASE
)  # or a mangled number
_MISSPELT = re.compile(r"\W{0,3}\d[\d.,'\s]*\W{0,2}")  # a number such as $1,000 or 5 %
_TIME_AXIS = re.compile(r"time|frame|step|^t\b", re.IGNORECASE)
# Digits are never given back, which would take quadratic time on a long run of them.
_NUMBER = re.compile(
    r"[-+]?((\d++[.,]?\d*+|[.,]\d+)([ed][-+]?\d+)?|nan|na|inf|infinity|true|false)", re.IGNORECASE | re.ASCII
)
_UNIT = re.compile(
    r"|-+|[(\[].*[)\]]|[fpnuµμm]?s|nm|Å|A|angstroms?|deg(rees?)?|°|rad(ians?)?|K|bar|kT|a\.u\.|k(J|cal)/\S+",
    re.IGNORECASE,
)
_NAME = re.compile(r'"[^"]*"|[^\s(]+(?:\s*\([^)]{0,200}\))?')  # bounded, for a line of brackets that never close
_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None for runs of white space
    point: str
    vectors: bool  # Colvars writes a vector as ( x , y , z )
    first_line: int  # of the data, from 0
    n_columns: int
    features: tuple[int, ...]
    names: tuple[str, ...] | None  # of the features
    clock: int | None  # the column of times, steps or frames
    unit: str | None
    header: tuple[str, ...] | None  # as written, to tell a repeat from a change
    preamble: frozenset[str]
    last_field_digits: tuple[int, int]  # the range of `decimals_length` in the last column
    text_column: int | None = None  # the first, or else that of the runs
    empty_rows: int = _NO_ROWS  # which lines without a value are frames of NaN; see `kernels.text`
    has_time: bool = False  # whether `clock` is named as a time
    unnamed_clocks: tuple[int, ...] = ()  # in a table that names no time, the first columns if they rise evenly
    runs: tuple[tuple[int, bool], ...] = ()  # the columns that tell runs apart, and whether each holds text

    def split(self, line: str) -> list[str]:
        return _split(line, self.delimiter, self.vectors)

    def header_in(self, line: str) -> tuple[str, ...] | None:
        """Return the names in a line within the data, if it is a header."""
        text = line.strip()
        if text.startswith("#! FIELDS"):
            return tuple(text.split()[2:])
        if self.header is None:
            return None
        names = tuple(_split(text.lstrip("#"), self.delimiter, False))
        starts_alike = len(names) > 1 and names[0] == self.header[0] and not any(map(is_number, names[1:]))
        return names if starts_alike or names == self.header else None


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def decimals_length(field: str) -> int:
    """Count the characters from the decimal mark on. A number that a crash has cut has fewer than the others."""
    return len(field) - len(field.partition(".")[0].partition(",")[0])


def _split(line: str, delimiter: str | None, vectors: bool) -> list[str]:
    if delimiter is None:
        line = re.sub(r"[(),]", " ", line) if vectors else line
        if '"' not in line and "#" not in line:
            return line.split()
        return [field.strip('"') for field in re.findall(r'"[^"]*"|\S+', re.split(r"\s#\s", line)[0])]
    try:
        fields = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        fields = [line]
    return list(map(str.strip, fields))


def is_comment(line: str) -> bool:
    text = line.lstrip()
    return text[:1] in ("#", "@", "&") and not text.startswith(_SPREADSHEET_ERRORS)


def _delimiter(lines: Sequence[str], vectors: bool) -> str | None:
    """Choose the delimiter under which the most fields are numbers, in rows of one width."""

    def numeric_share(delimiter: str | None) -> float:
        rows = [_split(line, delimiter, vectors) for line in lines]
        width = Counter(map(len, rows)).most_common(1)[0][0]
        filled = [[field for field in row[:50] if field] for row in rows if len(row) == width]
        return sum(sum(map(is_number, row)) / len(row) for row in filled if row)

    text = "".join(lines)
    present = [mark for mark in ";\t,|" if mark in text and sum(mark in line for line in lines) > len(lines) / 2]
    return None if vectors or not present else max([*present, None], key=numeric_share)


def rows_of_fields(lines: Sequence[str]) -> dict[int, list[str]]:
    """Return the filled fields of each line of a small table, by its number from 0. Comments are left out."""
    content = {number: re.split(r"\s#", line)[0] for number, line in enumerate(lines) if not is_comment(line)}
    content = {number: line for number, line in content.items() if line.strip(' \t,;|"\x1a')}
    delimiter = _delimiter(list(content.values())[len(content) // 2 :][:20], False) if content else None
    return {number: [field for field in _split(line, delimiter, False) if field] for number, line in content.items()}


def _is_numbered_header(rows: Sequence[list[str]], is_csv: bool) -> bool:
    """Tell whether the first row is a header of pandas, which names columns 0, 1, 2, ... unless told otherwise."""
    row, following = rows[0], rows[1:3]
    labels = [field for field in row if field]
    if not (following and labels and all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)):
        return False
    index = [later[0] for later in following]
    if not row[0] and all(map(str.isdecimal, index)) and int(index[0]) < int(index[-1]):
        return True
    if labels != [str(k) for k in range(len(labels))]:
        return False
    if len(row) == 1:  # a series without its index; a 0 among the values would be written 0.0
        return is_csv and all(decimals_length(later[0]) or not later[0].isdecimal() for later in rows[1:])
    return not row[0] or (len(labels) > 1 and any(decimals_length(field) for later in following for field in later))


def _first_row(rows: Sequence[list[str]], is_csv: bool) -> int | None:
    """Find the first row of data, after any titles and the header."""

    def numeric_fields(row: list[str]) -> list[bool]:
        return [is_number(field) or not field for field in row]

    for index, row in enumerate(rows):
        mask, following = numeric_fields(row), rows[index + 1 : index + 3]
        if index == 0 and _is_numbered_header(rows, is_csv):
            continue
        if any(map(is_number, row)) and (all(mask) or (len(row) > 1 and mask in map(numeric_fields, following))):
            return next(first for first in range(index, -1, -1) if not _is_damaged(rows, first - 1, len(row)))
    return None


def _is_damaged(rows: Sequence[list[str]], index: int, width: int) -> bool:
    """Tell whether a line just above the data is a row with a bad value, which must not pass for the header."""
    if index < 0 or len(row := rows[index]) != width or is_clock_name(row[0]) or not row[0]:
        return False
    numbers = [field for field in row if is_number(field)]
    has_header = any(len(above) == width and all(above) for above in rows[:index])
    if all(map(_MISSING.fullmatch, row)) and not numbers and not all(map(_UNIT.fullmatch, row)):
        return True
    if has_header and len(numbers) == width - 1 > 0:
        return True
    return any(map(decimals_length, numbers)) and 2 * len(numbers) + has_header >= width


def _without_units(above: list[str], delimiter: str | None, width: int) -> tuple[list[str], list[str]]:
    """Take a row of units, or a rule, from under the header."""
    if len(above) > 1:
        names, units = (_split(line.lstrip("# "), delimiter, False) for line in above[-2:])
        is_pair = len(names) == len(units) == width and all(names[1:]) and not above[-2].startswith(("#!", "@"))
        # Single letters are as likely to be names.
        if is_pair and all(map(_UNIT.fullmatch, units)) and not all(len(u) == 1 and u.isalpha() for u in units):
            return above[:-1], units
    return above, []


def _is_for_grace(line: str) -> bool:
    return line.startswith(("@", "#@"))


def _is_mere_comment(header: Sequence[str], above: Sequence[str]) -> bool:
    """Tell a header that may be a note with as many words as there are columns. A name of a time shows otherwise."""
    is_comment_line = all(is_comment(line) and not line.lstrip().startswith("#! FIELDS") for line in above)
    return is_comment_line and not find_clocks(header).columns


def _header(above: Sequence[str], delimiter: str | None, width: int) -> tuple[str, ...] | None:
    """Find the names in the lines above the data."""
    for line in reversed(above):
        if line.lstrip().startswith("#! FIELDS"):
            return tuple(line.split()[2:])
    if any(map(_is_for_grace, above)):
        return None
    for line in [line for line in reversed(above) if not is_comment(line)] + list(reversed(above)):
        names = _split(line.strip(" \r\n").lstrip("#"), delimiter, False)
        if delimiter is None and len(names) != width:  # names such as "Time (ps)", or ones set apart by tabs
            names = [name.strip('"') for name in _NAME.findall(line.lstrip("# "))]
        if delimiter and (delimiter == "\t" or (is_comment(line) and delimiter not in line)) and len(names) != width:
            names = line.lstrip("# ").split()
        unnamed_index = delimiter and not is_comment(line) and line.rstrip()[-1:] != delimiter
        if len(names) == width or (len(names) == width - 1 and unnamed_index):
            return tuple(names)
    return None


def _xvg_names(above: Sequence[str], width: int) -> list[str]:
    text = "\n".join(above)
    labels = dict(re.findall(r'^#?@\s*([xy])axis\s+label\s+"(.*)"', text, re.MULTILINE))
    legends = dict(re.findall(r'^#?@\s*(?:s|legend\s+string\s+)(\d+)\s+(?:legend\s+)?"(.*)"', text, re.MULTILINE))
    single = labels.get("y") if width == 2 else None
    axis = labels.get("x", "").replace(r"\xm\f{}", "u")  # the μ of Grace
    return [axis or "time", *(legends.get(str(k)) or single or f"x{k}" for k in range(width - 1))]


def _vector_names(header: Sequence[str], line: str) -> list[str]:
    counts = [item.count(",") + 1 for item in re.findall(r"\([^)]*\)|\S+", line)]
    return [f"{name}.{k}" if n > 1 else name for name, n in zip(header, counts, strict=True) for k in range(n)]


def _decimal_mark(fields: Sequence[str], name: str) -> str:
    with_comma = [field for field in fields if "," in field]
    if len(with_comma) > 3 and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", field) for field in with_comma):
        if any("." in field for field in fields) or any(re.fullmatch(r"[-+]?\d{1,3}", field) for field in fields):
            raise InputError(
                f"{name} has numbers such as {with_comma[0]!r}, whose comma may mark decimals or thousands. Save "
                "it without thousands separators."
            )
    return "," if len(with_comma) > sum("." in field for field in fields) else "."


def _most_fields(line: str) -> int:
    return sum(map(line.count, ",;\t|")) or len(line.split())


def sniff(lines: Sequence[str], name: str, is_xvg: bool, has_runs: bool = True) -> Dialect | None:
    """Describe a table from its first lines; None if they hold no row of numbers."""
    filled = (
        number
        for number, line in enumerate(lines)
        if line[:1] in _STARTS_OF_ROWS or (line.strip(' \t,;|"\x1a') and not is_comment(line))
    )
    is_plumeds = bool(lines) and lines[0].startswith("#! FIELDS time ")
    if not (content := list(itertools.islice(filled, _PLUMED_SAMPLE_ROWS if is_plumeds else _SAMPLE_ROWS))):
        return None
    sample = [lines[number] for number in content]
    late = sample[len(sample) // 2 :][:20]
    if any(_most_fields(line) > MOST_COLUMNS for line in late if len(line) > MOST_COLUMNS):
        raise InputError(
            f"{name} has more than {MOST_COLUMNS:,} columns, the limit for text. Store it as HDF5 or .npy."
        )
    vectors = re.search(r"\(\s*[-+\d.e]+\s*,", late[0]) is not None
    delimiter = _delimiter(late, vectors)
    if (
        delimiter == ","
        and "," not in sample[0]
        and all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line) for line in sample[1:])
    ):
        delimiter = None  # one column, with decimal commas
    rows, is_csv = [_split(line, delimiter, vectors) for line in sample], ".csv" in name.lower()
    if (first := _first_row(rows, is_csv)) is None:
        return None
    above, width = [line for line in lines[: content[first]] if line.strip(' \t,;|"')], len(rows[first])
    rows = [row for row in rows[first:] if len(row) == width]
    titles, units = _without_units(above, delimiter, width)
    header = _header(titles, delimiter, len(re.findall(r"\([^)]*\)|\S+", sample[first])) if vectors else width)
    may_be_a_note = header is not None and width > 1 and not vectors and _is_mere_comment(header, above)
    if may_be_a_note and (is_xvg or (any(map(is_number, header or ())) and _unnamed_clocks(rows, range(width)))):
        header = None
    is_xvg = width > 1 and header is None and (is_xvg or any(map(_is_for_grace, above)))
    names = (
        _xvg_names(above, width) if is_xvg else _vector_names(header, sample[first]) if header and vectors else header
    )
    if names is not None and len(names) == width - 1 and delimiter:  # a trailing delimiter, or R's row names
        names = [*names, ""] if not rows[0][-1] else ["", *names]
    if names is not None and len(names) != width:
        raise InputError(
            f"{name}, line {content[first] + 1}: {width} columns, but the header names {len(names)}. Mend the file."
        )
    runs = _run_columns(rows, names) if names and has_runs and not is_xvg else {}
    first_is_time = is_xvg and _TIME_AXIS.search((names or "")[0]) is not None
    clocks, clock, unit, has_time = find_clocks(names or (), first_is_time, runs)
    if unit is None and clock is not None and units:
        unit = find_clocks([f"time {units[clock]}"]).unit
    features, numeric, words = _feature_columns(rows, names, [*clocks, *runs], name)
    unnamed = _unnamed_clocks(rows, features) if not names or (may_be_a_note and not is_xvg) else ()
    if unnamed:
        features, clock = features[len(unnamed) :], unnamed[-1]
    if unnamed and not names:
        names = [""] * width
        for number, column in enumerate((*unnamed, *features)):  # as they are named with the times among them
            names[column] = f"x{number}"
    is_one_csv_column = width == 1 and header is not None and is_csv
    first_line = content[first]
    while first_line and lines[first_line - 1].strip() == '""':
        first_line -= 1
    last_fields = "\n".join([row[-1] for row in rows[:-1] or rows])
    digits = list(map(decimals_length, set(last_fields.translate(_ZEROS).split("\n"))))  # few shapes are left
    # Where commas set fields apart, only a quoted field can hold one.
    mark = '"' if delimiter == "," else ","
    fields = [row[column] for row in rows for column in numeric[:50]] if mark in "".join(sample[first:]) else []
    return Dialect(
        delimiter,
        _decimal_mark(fields, name),
        vectors,
        first_line,
        width,
        features,
        tuple(names[c] or f"x{c}" for c in features) if names else None,
        clock if clock in numeric else None,
        unit,
        header,
        frozenset(line.strip() for line in above),
        (min(digits), max(digits)),
        next(iter([*words, *runs]), None),
        # With a time in each row, a row that lacks one shows as a jump.
        _NO_ROWS if clock in numeric else _BLANK_LINES if is_one_csv_column else _EMPTY_FIELDS,
        has_time,
        unnamed,
        tuple(runs.items()),
    )


def _run_columns(rows: Sequence[list[str]], names: Sequence[str]) -> dict[int, bool]:
    """Return the columns that are named for runs and hold names or whole numbers, and whether each holds names."""
    found = {}
    for column in (column for column, name in enumerate(names) if is_run_name(name)):
        try:
            if are_whole(np.array([row[column].replace(",", ".") or "nan" for row in rows], float)).all():
                found[column] = False
        except ValueError:
            found[column] = True
    return found


def _unnamed_clocks(rows: Sequence[list[str]], columns: Sequence[int]) -> tuple[int, ...]:
    """Return the leading columns that rise evenly. The last column is a feature in any case."""

    def is_clock(column: int) -> bool:
        try:
            return rises_evenly(np.array([row[column].replace(",", ".") for row in rows], float))
        except ValueError:
            return False

    return tuple(itertools.takewhile(is_clock, columns[:-1][:_MOST_UNNAMED_CLOCKS]))


def _feature_columns(
    rows: Sequence[list[str]], names: Sequence[str] | None, clocks: Sequence[int], name: str
) -> tuple[tuple[int, ...], list[int], list[int]]:
    """Return the columns that are features, all that hold numbers, and those of text."""
    numeric: list[int] = []
    words: list[int] = []
    for column, first in enumerate(rows[0]):
        label = names[column] if names else ""
        fields = [first] if is_number(first) else [row[column] for row in rows]  # one number settles it
        if label in OPENMM_BOOKKEEPING or not (label or any(fields)):
            continue
        # A column of numbers spelt wrongly is refused by line later, not left out as text.
        looks_numeric = any(map(is_number, fields)) or any(map(_MISSPELT.fullmatch, fields)) or not any(fields)
        (numeric if looks_numeric else words).append(column)
    warn_of_text(name, [names[column] if names else column for column in words if column not in clocks])
    features = tuple(column for column in numeric if column not in clocks)
    if not features:
        raise no_features(name)
    return features, numeric, words
