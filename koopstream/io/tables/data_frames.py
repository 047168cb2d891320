"""A data frame or a series, of pandas or Polars."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..arrays.memory import ArrayReader
from ..file import Choice
from ..reader import Reader
from .columns import Column, open_columns


def column_of(name: str, values: np.ndarray, is_index: bool = False) -> Column:
    """Describe values in memory. Durations are taken in ns."""
    if values.dtype.kind == "m":
        return Column(name, ArrayReader(values / np.timedelta64(1, "ns"), name), is_index=is_index, unit="ns")
    if values.dtype.kind in "fiub":
        return Column(name, ArrayReader(values, name), is_index=is_index)
    return Column(name, text=lambda: [values.astype(str)], is_index=is_index)


def _column(name: str, series: Any, is_index: bool = False) -> Column:
    values = series.to_numpy()
    if values.dtype.kind == "O":
        missing = np.asarray(series.isna() if hasattr(series, "isna") else series.is_null())
        values, objects = np.where(missing, "", values), values
        with suppress(TypeError, ValueError):
            values = np.where(missing, np.nan, objects).astype(float)
    return column_of(name, values, is_index)


def open_data_frame(table: Any, name: str, choice: Choice) -> list[Reader]:
    is_series = not hasattr(table, "columns")
    frame = table.to_frame() if is_series else table
    if hasattr(frame, "index"):
        levels = enumerate(frame.index.names)
        columns = [_column(str(label or ""), frame.index.get_level_values(level), True) for level, label in levels]
        columns += [_column(str(label), series) for label, series in frame.items()]
    else:
        columns = [_column(series.name, series) for series in frame.get_columns()]
    return open_columns(columns, name, choice, is_series=is_series)
