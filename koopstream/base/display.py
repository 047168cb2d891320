"""One description of an object, as text and for notebooks."""

import csv
import html
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

# Where a spreadsheet would take a cell for a formula. In many countries it also splits cells at semicolons.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+@-])')


class Described:
    def description(self) -> dict[str, str]:
        """Return the lines of its text, by their names."""
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """Return its figures for programs."""
        return {}

    def _title(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return description_as_text(self._title(), self.description())

    def _repr_html_(self) -> str:
        return f"<strong>{html.escape(self._title())}</strong>{_description_as_html(self.description())}"


def printable(text: str) -> str:
    """Spell out control characters, which names from users' files could aim at a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def one_line(text: str) -> str:
    return printable(text).replace("\n", " ")


def csv_line(cells: Iterable[object]) -> str:
    """Return a row of a CSV file in which no text starts another row or a formula."""
    line = io.StringIO()
    as_text = (_FORMULA.sub(r"\1'", one_line(cell)) if isinstance(cell, str) else cell for cell in cells)
    csv.writer(line, lineterminator="\n").writerow(as_text)
    return line.getvalue()


def description_as_text(title: str, facts: dict[str, str]) -> str:
    width = max(map(len, facts), default=0)
    return printable("\n".join([title, *(f"  {key:<{width}}  {value}" for key, value in facts.items())]))


def _description_as_html(facts: dict[str, str]) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (f"<tr>{cell('th', html.escape(key))}{cell('td', html.escape(value))}</tr>" for key, value in facts.items())
    return printable(f"<table>{''.join(rows)}</table>")


def spacing_text(stride: int, dt: float | None, unit: str | None) -> str:
    return (
        f"{stride * dt:g} {unit or ''}".strip() if dt else f"{stride} (no dt was given, so times count stored frames)"
    )


def lags_text(lags: Sequence[int], time_step: float, unit: str) -> str:
    """Return such as "1 and 10 frames (2 and 20 ps)"."""
    frames = " and ".join(f"{lag:,}" for lag in lags) + (" frame" if list(lags) == [1] else " frames")
    times = " and ".join(number_text(lag * time_step, 4) for lag in lags)
    in_unit = "stored frames" if unit == "frames" else unit
    return frames if (unit, time_step) == ("frames", 1) else f"{frames} ({times} {in_unit})"


def text_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Lay out rows under a header, numbers to six digits."""
    cells = [[one_line(cell) if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in (header, *rows)]
    widths = [max(len(row[column]) for row in cells) for column in range(len(header))]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
    )


def number_text(value: float, digits: int) -> str:
    """Round to some digits, and write 1,230 in place of 1.23e+03."""
    text = f"{value:.{digits}g}"
    is_whole = "e+" in text or "." not in text
    return f"{float(text):,.0f}" if is_whole and 1 <= abs(float(text)) < 1e7 else text


def rounded(value: float, low: float, high: float) -> tuple[str, str, str]:
    """Write a value and the ends of its interval with only the digits that the interval supports."""
    margin = min(value - low, high - value)
    if not 0 < margin < math.inf:
        return number_text(value, 3), number_text(low, 3), number_text(high, 3)
    last_place = math.floor(math.log10(margin / 2))

    def text(number: float) -> str:
        if not 0 < abs(number) < math.inf:
            return number_text(number, 1)
        first_place = math.floor(math.log10(abs(number)))
        digits = max(1, first_place - last_place + 1)
        if last_place >= 0 or first_place < -4:
            return number_text(number, min(digits, 2) if number > 3 * value else digits)
        return f"{number:.{digits - 1 - first_place}f}"

    return text(value), text(low), text(high)


def interval_text(value: float, ends: Iterable[float] | None) -> str:
    low, high = (math.nan, math.nan) if ends is None else ends
    if math.isnan(low) or math.isnan(high):
        return number_text(value, 3)
    return "{} ({} to {})".format(*rounded(value, low, high))
