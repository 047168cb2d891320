"""The columns of a table that count time, and where they repeat, jump back or skip."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, listing, warn
from ..reader import Reader
from ..spliced import Part, SplicedReader, as_runs, warn_of_jumps
from .rows import Rows, Table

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
_FEWEST_STEPS = 5
_MOST_SPLICED_REPEATS = 64
_DRIFT_AFTER_RESTART = 0.05  # of a step's change; runs from a checkpoint do not repeat to the last bit


class Clocks(NamedTuple):
    columns: list[int]  # all that count time, steps, frames or rows
    best: int | None
    unit: str | None  # of the best
    is_time: bool = False  # whether the best is named as a time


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


def find_clocks(names: Sequence[str], first_is_time: bool = False, runs: Collection[int] = ()) -> Clocks:
    """A time is better than a count of steps or frames, and that is better than an index. `runs` are passed over."""
    times: list[tuple[int, str | None]] = []  # columns with their units
    counts: list[tuple[int, str | None]] = []
    indices: list[tuple[int, str | None]] = []
    for column, name in enumerate(map(bare_name, names)):
        if column in runs:
            continue
        # An index may have been put before the table's own first column.
        is_first = column == len(indices) + sum(run < column for run in runs)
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
    best, unit = found[0] if found else (None, None)
    return Clocks([column for column, _ in found], best, unit, bool(times))


def rises_evenly(values: np.ndarray) -> bool:
    """Tell a column that counts time or steps. It may be rounded, and may start again now and then."""
    steps = np.diff(values)
    if len(steps) < _FEWEST_STEPS or not (typical := np.median(steps)) > 0:
        return False
    return bool(np.mean(np.abs(steps - typical) <= 0.04 * typical) >= 0.9)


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


def same_frame(first: np.ndarray, second: np.ndarray, neighbour: np.ndarray | None = None) -> bool:
    """Tell whether two rows of one time are one frame; a restart may change a bias, but not most columns.

    A column that a `neighbour` of the first shares, such as the centre of a restraint, tells nothing.
    """
    is_close = np.isclose(first, second, rtol=1e-4, atol=0, equal_nan=True)
    if neighbour is not None and (varies := first != neighbour).any():
        is_close = is_close[varies]
    return bool(is_close.mean() >= 0.5)


def is_one_step(elapsed: np.ndarray | float, step: float) -> np.ndarray:
    """Half a step either way is put down to rounding."""
    return np.abs(np.subtract(elapsed, step)) < step / 2


def _are_repeats(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Tell for the rows at some places whether the next is the same frame again, as `same_frame` does for one."""
    rows = np.nan_to_num(rows.astype(float), posinf=0, neginf=0)
    changes = np.abs(np.diff(rows, axis=0))
    usual = np.delete(changes, places, axis=0)
    # Near 0, the last digits of a value are those of its usual change.
    slack = 1e-4 * (np.abs(rows[places]) + (usual.mean(axis=0) if len(usual) else 0))
    varies = changes.any(axis=0)
    return (changes[places] <= slack)[:, varies if varies.any() else slice(None)].mean(axis=1) >= 0.5


class Timeline:
    """Follows the times of a table's rows, block by block."""

    def __init__(self, name: str) -> None:
        self.name, self.length, self.step = name, 0, 0.0
        self.last: tuple[float, Callable[[], np.ndarray]] | None = None  # the last time, and the rows of its block
        self.repeats = np.zeros(0, np.int64)
        self.n_clashes = 0  # rows that have the time of the one before, and other values
        self.jumps: dict[int, tuple[float, float]] = {}  # the times before and at a row

    def extend(self, own_times: np.ndarray, read: Callable[[], np.ndarray]) -> None:
        """Take the next block. `read` gives its features, which are needed only where a time repeats."""
        if not len(own_times):
            return
        first = self.length - (self.last is not None)
        times = own_times if self.last is None else np.r_[self.last[0], own_times]
        elapsed = np.diff(times)
        if not self.step and (forward := elapsed[elapsed > 0]).size:
            typical = np.sort(forward)[(len(forward) - 1) // 2]
            self.step = float(forward[forward < 2.1 * typical].mean() if len(forward) > 20 else typical)
        is_jump = ~is_one_step(elapsed, self.step)
        again = np.flatnonzero(is_jump & (np.abs(elapsed) <= self.step / 2))
        if len(again):
            rows = read() if self.last is None else np.concatenate([self.last[1]()[-1:], read()])
            # sander writes step 0 twice, and one row makes no run.
            is_repeat = _are_repeats(rows, again) | (first + again == 0)
            self.n_clashes += int((~is_repeat).sum())
            self.repeats = np.r_[self.repeats, first + again[is_repeat] + 1]
            is_jump[again[is_repeat]] = False
        self.jumps |= {first + k + 1: (times[k], times[k + 1]) for k in np.flatnonzero(is_jump).tolist()}
        if not is_jump.any() and len(times) - len(again) > 20:
            self._check_pace(np.delete(times, again + 1) if len(again) else times)
        self.length, self.last = self.length + len(own_times), (float(own_times[-1]), read)
        # Colvars repeats a row at each of many short runs. Times that are only rounded repeat with other values.
        n_odd = len(self.jumps) + (len(self.repeats) if self.n_clashes else 0)
        if n_odd > max(10, self.length / 4) or (not self.step and len(self.repeats) > 10):
            raise InputError(
                f"The time column of {self.name} does not rise evenly: it repeats or jumps at "
                f"{len(self.jumps) + len(self.repeats):,} of its first {self.length:,} rows. If the rows are evenly "
                "spaced and the times only rounded, pass ignore_time=True."
            )

    def _check_pace(self, times: np.ndarray) -> None:
        """Steps that each pass for rounding must not add up, as they do when the spacing changes."""
        pace = (times[-1] - times[0]) / (len(times) - 1)
        wander = np.abs(times - times[0] - pace * np.arange(len(times))).max()
        if wander > 2 * self.step or abs(pace - self.step) > 0.15 * self.step:
            raise InputError(
                f"The spacing of the times in {self.name} changes, so a lag would not be one time. Split the file "
                "where it does, or pass ignore_time=True if the rows are evenly spaced."
            )

    def _restart_row(self, table: Reader, run: Sequence[Part], row: int) -> int | None:
        """Return the frame of a run from which a row that jumps back goes on, as after a restart from a checkpoint."""
        before, now = self.jumps[row]
        earlier = SplicedReader(run, self.name)
        if not self.step or not before >= now:
            return None
        frame = earlier.length - 1 - round(min((before - now) / self.step, earlier.length))
        if frame < 1:  # clones start from one frame too
            return None
        (previous, old), new = earlier.read(frame - 1, frame + 1), table.read(row, row + 1)[0]
        is_close = np.abs(new - old) < _DRIFT_AFTER_RESTART * np.abs(old - previous)
        return frame if same_frame(old, new, previous) or is_close.mean() > 0.5 else None

    def _unbroken(self, table: Reader) -> list[list[Part]]:
        """Return the parts that make each unbroken trajectory. Rows that a restart wrote again count once."""
        runs: list[list[Part]] = [[]]
        start, jumps = 0, []
        for row in sorted([*self.repeats.tolist(), *self.jumps]):
            runs[-1].append(Part(table, start, row))
            start = row if row in self.jumps else row + 1
            if row in self.jumps:
                if (frame := self._restart_row(table, runs[-1], row)) is None:
                    jumps.append("{:.10g} to {:.10g} at row {}".format(*self.jumps[row], row))
                    runs.append([])
                else:
                    runs[-1] = list(SplicedReader(runs[-1], self.name).within(0, frame))
        runs[-1].append(Part(table, start, self.length))
        warn_of_jumps(self.name, jumps)
        return runs

    def cut(self, table: Table) -> list[Reader]:
        """Return the unbroken trajectories of the table that was followed."""
        if len(self.repeats) > _MOST_SPLICED_REPEATS:  # a part for each would be slow to read
            table = Rows(table, np.delete(np.arange(self.length), self.repeats), table.name)
            self.jumps = {row - int(np.searchsorted(self.repeats, row)): times for row, times in self.jumps.items()}
            self.length, self.repeats = table.length, self.repeats[:0]
        return as_runs(table, self._unbroken(table), "row")
