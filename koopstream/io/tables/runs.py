"""The runs of a table: by the columns that number or name them, and then by where the time jumps."""

import re
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ...base.errors import InputError
from ..reader import Reader
from .rows import Rows, Table
from .time_columns import Timeline, bare_name

RUN_WORDS = r"run|traj(?:ectory)?|rep(?:lica(?:te)?)?|walker|sim(?:ulation)?|clone|window|seed"
_RUN = re.compile(rf"(?:i_?)?(?:{RUN_WORDS})(?:[ _.-]?(?:id|idx|index|no|nr|num|number|name|label))?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)  # the last row of a spreadsheet
_IF_NO_RUNS = "If the column does not tell runs apart, pass layout='frames'."
_TIMES_AT_ONCE, _ROWS_AT_ONCE, _VALUES_AT_ONCE = 1 << 20, 1 << 14, 1 << 22


def is_run_name(name: str) -> bool:
    return _RUN.fullmatch(bare_name(name)) is not None


def are_whole(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values == np.round(values))


def unbroken(table: Table, ignore_time: bool) -> list[Reader]:
    """Return the stretches over which the time runs evenly. Features are read only near a repeat or a jump."""
    if ignore_time or not table.has_clock:
        return [table]
    timeline, step = Timeline(table.name), max(64, min(_ROWS_AT_ONCE, _VALUES_AT_ONCE // table.width))
    for first in range(0, table.length, _TIMES_AT_ONCE):
        times = table.times(first, min(first + _TIMES_AT_ONCE, table.length)).astype(float)
        for start in range(0, len(times), step):
            own = times[start : start + step]
            timeline.extend(own, partial(table.read, first + start, first + start + len(own)))
    return timeline.cut(table)


def _stretches(blocks: Iterable[np.ndarray], table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return rows from which a column keeps its value for a while, and those values as text."""
    starts, values, row = [], [], 0
    for block in blocks:
        if len(block):
            firsts = np.flatnonzero(np.r_[True, block[1:] != block[:-1]])
            starts.append(row + firsts)
            values.append(block[firsts])
            row += len(block)
    rows, labels = np.concatenate(starts), np.concatenate(values)
    rows, labels = rows[rows < table.length], labels[rows < table.length]
    is_text = labels.dtype.kind == "U"
    if not (is_label := labels != "" if is_text else are_whole(labels)).all():
        raise InputError(
            f"{table.name}, row {rows[is_label.argmin()]}: the column of runs holds no name or whole number there. "
            f"Fill it in. {_IF_NO_RUNS}"
        )
    return rows, labels if is_text else labels.astype(np.int64).astype(str)


def runs_in(table: Table, columns: Sequence[Iterable[np.ndarray]], ignore_time: bool) -> list[Reader]:
    """Split a table by some columns, each given in blocks. Runs come in the order of their first rows."""
    if not columns or not table.length:
        return unbroken(table, ignore_time)
    found = [_stretches(blocks, table) for blocks in columns]
    starts = np.unique(np.concatenate([rows for rows, _ in found]))
    labels, *others = (own[np.searchsorted(rows, starts, "right") - 1] for rows, own in found)
    for other in others:
        labels = np.strings.add(np.strings.add(labels, ", "), other)
    names, firsts, codes, counts = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    if len(names) in (1, table.length):  # with a row for each run, it is a table about runs, as of their weights
        return unbroken(table, ignore_time)
    stops, runs = np.r_[starts[1:], table.length], []
    stretches_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    for code in np.argsort(firsts).tolist():
        own = stretches_of[code]
        if starts[own[0]] == table.length - 1 and _SUMMARY.fullmatch(names[code]):
            continue
        rows: range | np.ndarray = range(starts[own[0]], stops[own[-1]])
        if (sizes := stops[own] - starts[own]).sum() < len(rows):
            rows = np.repeat(stops[own] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
        run = Rows(table, rows, f"{table.name} (run {names[code]})", f"[run {names[code]}]")
        if not (table.has_clock or isinstance(run.rows, range)):
            raise InputError(
                f"The rows of {run.name} are scattered, and no column of times shows that they follow each other. "
                f"Add one, or sort the table by run. {_IF_NO_RUNS}"
            )
        runs += unbroken(run, ignore_time)
    return runs
