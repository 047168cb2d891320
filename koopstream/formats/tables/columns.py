"""Which columns of a table count time, and so are no features."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from ...base.errors import InputError, listing, warn

_CLOCK = re.compile(
    r"(?:sim(?:ulation)?[ _]?|md[ _])?(time[ _]?steps?|time|n?steps?|iterations?|frames?)"
    r"(?:[ _](?:idx|index|id|no|number))?"
    r"(?:(?:[ _]in)?[ _/]*[(\[]?\s*([fpnuµμm]?s|(?:femto|pico|nano|micro|milli)?sec(?:onds?)?)\s*[)\]]?"
    r"|(?<=time)\s*[(\[]\s*((?:[^\W\d]|[. ])+?)\s*[)\]])?",  # a time may have any unit, such as (tau)
    re.IGNORECASE,
)
_LONGEST_CLOCK_NAME = 200
# What pandas calls an index once it has been saved and read again, however often.
_SAVED_INDEX = re.compile(r"unnamed: \d+(\.\d+)*|level_0", re.IGNORECASE)
OPENMM_BOOKKEEPING = ("Progress (%)", "Speed (ns/day)", "Elapsed Time (s)", "Time Remaining")


class Clocks(NamedTuple):
    columns: list[int]  # all that count time, steps, frames or rows
    best: int | None
    unit: str | None  # of the best


def bare_name(name: str) -> str:
    """Drop what `read_csv` leaves of a header's marks, as in OpenMM's #"Step" and cpptraj's #Frame."""
    return name.strip('\ufeff#" \t')


def _as_clock(name: str) -> re.Match[str] | None:
    """Runs of white space count as one, since the pattern would try every way to divide them."""
    name = " ".join(name.split())
    return _CLOCK.fullmatch(name) if len(name) <= _LONGEST_CLOCK_NAME else None


def is_clock_name(name: str) -> bool:
    return _as_clock(bare_name(name)) is not None


def _unit(match: re.Match[str]) -> str | None:
    if match[2] is None:
        return match[3]
    unit = re.sub("micro|µ|μ", "u", match[2].lower())
    return "s" if unit.startswith("s") else unit[0] + "s"


def find_clocks(names: Sequence[str], first_is_time: bool = False) -> Clocks:
    """A time is better than a count of steps or frames, and that is better than an index."""
    times: list[tuple[int, str | None]] = []  # columns with their units
    counts: list[tuple[int, str | None]] = []
    indices: list[tuple[int, str | None]] = []
    for column, name in enumerate(map(bare_name, names)):
        # An index may have been put before the table's own first column.
        is_first = column == len(indices)
        if match := _as_clock(re.sub(r"^t(?=\b|_)", "time", name) if is_first else name):
            word, unit = match[1].lower(), _unit(match)
            if word == "time":
                times.append((column, unit))
            else:
                counts.append((column, unit or ("frames" if "frame" in word else "steps")))
        elif is_first and (name.lower() in ("", "index") or (first_is_time and column == 0)):
            if column == 0 or name or column < len(names) - 1:  # an index may have several levels
                indices.append((column, None))
        elif _SAVED_INDEX.fullmatch(name) and (is_first or name.lower().startswith("unnamed: 0")):
            indices.append((column, None))
    # Of several indices the last is the oldest, and so the one that still shows where rows were dropped or joined.
    found = [*times, *counts, *reversed(indices)]
    return Clocks([column for column, _ in found], *(found[0] if found else (None, None)))


def plumed_periods(header: Iterable[str]) -> dict[str, float]:
    """Return the period of each column for which PLUMED has written `#! SET min_` and `max_`."""
    limits: dict[str, dict[str, float]] = {}
    for line in header:
        if match := re.fullmatch(r"#! SET (min|max)_(\S+) +([-+]?)([\d.]*)\*?(pi)?", line.strip()):
            end, name, sign, number, pi = match.groups()
            with suppress(ValueError):
                limits.setdefault(name, {})[end] = float(sign + (number or "1")) * (math.pi if pi else 1)
    return {name: ends["max"] - ends["min"] for name, ends in limits.items() if len(ends) == 2}


def warn_of_text(table: str, columns: Sequence[object]) -> None:
    if columns:
        warn(f"{table}: the columns {listing(columns)} hold text, not numbers, and are left out.")


def no_features(table: str) -> InputError:
    return InputError(f"{table} has no column of numbers besides its time. Check the table.")
