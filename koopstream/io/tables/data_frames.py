"""A data frame of pandas or Polars, read as the CSV file that it would write."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays.memory import ArrayReader
from ..file import Choice
from ..reader import Reader, Stamp
from .time_columns import OPENMM_BOOKKEEPING, Timeline, bare_name, find_clocks, is_clock_name, no_features, warn_of_text

_ROWS_AT_ONCE = 1 << 14


class FrameReader(ArrayReader):
    def __init__(self, values: np.ndarray, name: str, times: np.ndarray | None, unit: str | None) -> None:
        super().__init__(values, name)
        self.times, self.unit = times, unit
        self.text: list[str] | None = None

    def row_names(self) -> Sequence[str] | None:
        return self.text

    def stamp(self, frame: int) -> Stamp | None:
        return None if self.times is None else Stamp(float(self.times[frame]), self.unit)


def _numbers(column: Any) -> np.ndarray | None:
    """Return a column as numbers, with NaN for what is missing; None if it holds something else."""
    values = column.to_numpy()
    if values.dtype.kind in "fiub":
        return values
    if values.dtype.kind != "O":
        return None
    missing = np.asarray(column.isna() if hasattr(column, "isna") else column.is_null())
    try:
        return np.where(missing, np.nan, values).astype(float)
    except (TypeError, ValueError):
        return None


def _columns(table: Any) -> list[tuple[str, Any]]:
    if not hasattr(table, "index"):
        return [(column.name, column) for column in table.get_columns()]
    return [(str(name), column) for name, column in table.items()]


def _index_levels(table: Any) -> list[tuple[str, Any]]:
    """Return the levels of pandas's index that may count rows; not the outer ones that name runs."""
    if not hasattr(table, "index"):
        return []
    levels = [(str(name or ""), table.index.get_level_values(level)) for level, name in enumerate(table.index.names)]
    return [level for level in levels[:-1] if is_clock_name(level[0])] + levels[-1:]


def open_data_frame(table: Any, name: str, choice: Choice) -> list[Reader]:
    is_series = not hasattr(table, "columns")
    index = _index_levels(table)
    columns, n_index = index + _columns(table.to_frame() if is_series else table), len(index)
    names, values = [label for label, _ in columns], [_numbers(column) for _, column in columns]
    clocks = find_clocks(names)
    unit = clocks.unit
    if clocks.best is not None and (durations := columns[clocks.best][1].to_numpy()).dtype.kind == "m":
        values[clocks.best], unit = durations / np.timedelta64(1, "ns"), "ns"
    others = [c for c in range(n_index, len(names)) if c not in clocks.columns]
    others = [column for column in others if bare_name(names[column]) not in OPENMM_BOOKKEEPING]
    if is_series:  # its one column is the feature, whatever its name
        others = [len(names) - 1]
    warn_of_text(name, [names[column] for column in others if values[column] is None])
    features = {column: found for column in others if (found := values[column]) is not None}
    if not features:
        raise no_features(name)

    times = None if clocks.best is None or clocks.best in features else values[clocks.best]
    reader = FrameReader(np.column_stack(list(features.values())), name, times, unit)
    reader.has_time = clocks.is_time
    reader.column_names = None if is_series else tuple(names[column] for column in features)
    text = next((column for (_, column), numbers in zip(columns, values, strict=True) if numbers is None), None)
    reader.text = None if text is None else [str(name) for name in text]
    if times is None or choice.ignore_time:
        return [reader]
    timeline = Timeline(name)
    for start in range(0, reader.length, _ROWS_AT_ONCE):
        stop = min(start + _ROWS_AT_ONCE, reader.length)
        timeline.extend(np.column_stack([reader.read(start, stop), times[start:stop]]).astype(float))
    return timeline.cut(reader)
