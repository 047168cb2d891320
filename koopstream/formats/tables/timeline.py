"""Where the time column of a table repeats, jumps back or skips."""

import numpy as np

from ...base.errors import InputError, counted, listing, warn
from ..reader import Reader
from ..spliced import Part, SplicedReader


def same_frame(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two rows of one time are one frame; a restart may change a bias, but not most columns."""
    return bool(np.isclose(first, second, rtol=1e-4, atol=0, equal_nan=True).mean() >= 0.5)


def is_one_step(elapsed: np.ndarray | float, step: float) -> np.ndarray:
    """Half a step either way is put down to rounding."""
    return np.abs(np.subtract(elapsed, step)) < step / 2


class Timeline:
    """Follows rows whose last column is the time, block by block."""

    def __init__(self, name: str) -> None:
        self.name, self.length, self.step = name, 0, 0.0
        self.last: np.ndarray | None = None
        self.repeats: list[int] = []
        self.jumps: dict[int, str] = {}

    def extend(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        first = self.length - (self.last is not None)
        times = rows[:, -1] if self.last is None else np.r_[self.last[-1], rows[:, -1]]
        elapsed = np.diff(times)
        if not self.step and (forward := elapsed[elapsed > 0]).size:
            typical = np.quantile(forward, 0.5, method="lower")
            self.step = float(forward[forward < 2.1 * typical].mean() if len(forward) > 20 else typical)
        odd = np.flatnonzero(~is_one_step(elapsed, self.step)).tolist()
        if not odd and len(times) > 20:
            self._check_pace(times)
        for index in odd:
            row = first + index + 1 - self.length
            before = rows[row - 1] if row else self.last
            if abs(elapsed[index]) <= self.step / 2 and before is not None and same_frame(before[:-1], rows[row, :-1]):
                self.repeats.append(self.length + row)
            else:
                self.jumps[self.length + row] = f"{times[index]:.10g} to {times[index + 1]:.10g}"
        self.length, self.last = self.length + len(rows), rows[-1].copy()
        if len(self.jumps) + len(self.repeats) > max(10, self.length / 4):
            raise InputError(
                f"The time column of {self.name} does not rise evenly: it repeats or jumps at "
                f"{len(self.jumps) + len(self.repeats):,} of its first {self.length:,} rows. If the rows are evenly "
                "spaced and the times only rounded, pass ignore_time=True."
            )

    def _check_pace(self, times: np.ndarray) -> None:
        """Steps that each pass for rounding must not add up, as they do when the spacing changes."""
        wander = np.abs(times - np.linspace(times[0], times[-1], len(times))).max()
        pace = (times[-1] - times[0]) / (len(times) - 1)
        if wander > 2 * self.step or abs(pace - self.step) > 0.15 * self.step:
            raise InputError(
                f"The spacing of the times in {self.name} changes, so a lag would not be one time. Split the file "
                "where it does, or pass ignore_time=True if the rows are evenly spaced."
            )

    def _unbroken(self) -> list[list[tuple[int, int]]]:
        """Report what was found, and return the ranges of rows that make each unbroken trajectory."""
        if self.repeats:
            warn(
                f"{self.name} repeats {counted(len(self.repeats), 'frame')} (rows {listing(self.repeats)}), as at "
                "a restart. Each counts once."
            )
        if self.jumps:
            places = listing([f"{change} at row {row}" for row, change in self.jumps.items()], 3)
            warn(
                f"The time in {self.name} jumps ({places}). It is read as {len(self.jumps) + 1} trajectories, so "
                "no pair spans a jump."
            )
        found: list[list[tuple[int, int]]] = [[]]
        start = 0
        for row in sorted([*self.repeats, *self.jumps]):
            found[-1].append((start, row))
            start = row if row in self.jumps else row + 1
            if row in self.jumps:
                found.append([])
        found[-1].append((start, self.length))
        return found

    def cut(self, table: Reader) -> list[Reader]:
        """Return the unbroken trajectories of the table that was followed."""
        found = self._unbroken()
        if found == [[(0, table.length)]]:
            return [table]
        readers: list[Reader] = []
        for ranges in found:
            parts = [Part(table, start, stop) for start, stop in ranges]
            name = table.name if len(found) == 1 else f"{table.name} (from row {parts[0].start})"
            readers.append(SplicedReader(parts, name, f"@{parts[0].start}" if readers else ""))
        return readers
