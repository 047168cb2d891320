"""Parquet files, through pyarrow. A row group may be larger than the memory, so it is decoded in batches."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ...base.errors import InputError, optional
from .. import raw
from ..file import File
from ..handles import borrow, decoded_once
from ..reader import Reader
from .columns import Column, open_columns
from .data_frames import column_of

_BATCH_BYTES, _FEWEST_ROWS = 4 << 20, 1024


def is_parquet(file: File) -> bool:
    return file.head.startswith(b"PAR1\x15")


@contextmanager
def _translating_errors(name: str) -> Iterator[None]:
    pyarrow = optional("pyarrow", f"{name} is a Parquet file, which", "koopstream[parquet]")
    try:
        yield
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, LookupError) as error:
        raise InputError(f"Cannot read {name} as Parquet ({error}). Copy or write it again.") from error


def _open(path: str) -> Any:
    from pyarrow import parquet

    return parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False)


class _Cursor:
    """A place in a row group, which can only be read forwards."""

    def __init__(self, path: str, group: int, fields: Sequence[str], rows: int) -> None:
        self.file, self.number = _open(path), 0  # of the next batch
        self.batches = self.file.iter_batches(rows, [group], list(fields), use_threads=False)

    def close(self) -> None:
        self.file.close()


class ParquetReader(Reader):
    """The columns of a file that come as one type."""

    def __init__(self, file: File, fields: Sequence[str], dtype: np.dtype, starts: np.ndarray) -> None:
        self.name, self.path, self.version = file.name, file.path, raw.version(file.path)
        self.fields, self.starts = np.array(fields, object), starts  # the first row of each group, and the end
        self._take_shape((int(starts[-1]), len(fields)), dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.read_columns(start, stop, np.arange(self.width))

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        unique, order = np.unique(columns, return_inverse=True)
        values = self._read(start, stop, tuple(self.fields[unique]), len(unique))
        return values if np.array_equal(unique, columns) else values[:, order]

    def _read(self, start: int, stop: int, fields: tuple[str, ...], width: int) -> np.ndarray:
        with raw.opened(self.path, self.name) as descriptor:
            if raw.version(descriptor) != self.version:
                raise self._shortened()
        rows = max(_FEWEST_ROWS, _BATCH_BYTES // (8 * width))
        out, row = np.empty((stop - start, width), self.dtype), start
        while row < stop:
            group = int(np.searchsorted(self.starts, row, "right")) - 1
            number, within = divmod(row - int(self.starts[group]), rows)
            if not len(part := self._batch(group, fields, rows, number)[within : within + stop - row]):
                raise self._shortened()
            out[row - start : row - start + len(part)] = part
            row += len(part)
        return out

    def _batch(self, group: int, fields: tuple[str, ...], rows: int, number: int) -> np.ndarray:
        key = (self.path, self.version, group, fields)

        def decode() -> np.ndarray:
            opener = partial(_Cursor, self.path, group, fields, rows)
            with (
                _translating_errors(self.name),
                borrow(key, opener, lambda cursor: cursor.number if cursor.number <= number else -1) as cursor,
            ):
                for batch in cursor.batches:
                    cursor.number += 1
                    if cursor.number > number:
                        return self._values(batch, fields)
            raise self._shortened()

        return decoded_once((key, number), decode)

    def _values(self, batch: Any, fields: Sequence[str]) -> np.ndarray:
        import pyarrow

        values, wanted = np.empty((len(fields), batch.num_rows), self.dtype), pyarrow.from_numpy_dtype(self.dtype)
        for place, field in enumerate(fields):
            column = batch.column(field)
            column = column.cast(pyarrow.int64()) if pyarrow.types.is_duration(column.type) else column
            values[place] = column.cast(wanted, safe=False).to_numpy(zero_copy_only=False)
        return values.T


class _ListReader(ParquetReader):
    """A column with a list of features in each row."""

    def __init__(self, file: File, field: str, dtype: np.dtype, starts: np.ndarray) -> None:
        super().__init__(file, [field], dtype, starts)
        with _open(file.path) as parquet:
            batch = next(parquet.iter_batches(1, columns=[field], use_threads=False), None)
            self._take_shape((self.length, len((batch and batch.column(0)[0].as_py()) or [0])), dtype)

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        return self._read(start, stop, tuple(self.fields), self.width)[:, columns]

    def _values(self, batch: Any, fields: Sequence[str]) -> np.ndarray:
        lists = batch.column(0)
        if (lists.value_lengths().to_numpy(zero_copy_only=False) != self.width).any():
            raise InputError(f"The lists in the column {fields[0]} of {self.name} differ in length. Pad them with NaN.")
        return lists.flatten().to_numpy(zero_copy_only=False).astype(self.dtype).reshape(-1, self.width)


def _text(file: File, field: str) -> Iterator[np.ndarray]:
    import pyarrow

    with _translating_errors(file.name), _open(file.path) as parquet:
        for batch in parquet.iter_batches(columns=[field], use_threads=False):
            yield batch.column(0).cast(pyarrow.string()).fill_null("").to_numpy(zero_copy_only=False).astype(str)


def _may_lack_values(metadata: Any, column: int) -> bool:
    statistics = (metadata.row_group(group).column(column).statistics for group in range(metadata.num_row_groups))
    return any(own is None or not own.has_null_count or own.null_count for own in statistics)


def _dtype(kind: Any, metadata: Any, column: int | None) -> np.dtype | None:
    """Return the type in which a column is read, with room for NaN if it needs that; None if it holds no numbers."""
    from pyarrow import types

    kind = kind.value_type if types.is_dictionary(kind) else kind
    if types.is_floating(kind):
        return np.dtype(kind.to_pandas_dtype())
    if types.is_integer(kind) or types.is_boolean(kind):
        return np.dtype(float if column is None or _may_lack_values(metadata, column) else kind.to_pandas_dtype())
    return np.dtype(float) if types.is_decimal(kind) or types.is_duration(kind) else None


def _columns(file: File) -> list[Column]:
    from pyarrow import types

    with _open(file.path) as parquet:
        schema, metadata = parquet.schema_arrow, parquet.metadata
    starts = np.cumsum([0, *(metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))])
    leaves = {metadata.schema.column(number).path: number for number in range(metadata.num_columns)}
    found: dict[str, Column] = {}
    fields_of: dict[np.dtype, list[str]] = {}
    for field in schema:
        name, kind = field.name, field.type
        found[name] = Column(name, text=None if types.is_nested(kind) else partial(_text, file, name))
        is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
        if (dtype := _dtype(kind.value_type if is_list else kind, metadata, leaves.get(name))) is None:
            continue
        if is_list:
            found[name] = Column(name, _ListReader(file, name, dtype, starts), None)
        else:
            fields_of.setdefault(dtype, []).append(name)
    for dtype, fields in fields_of.items():
        reader = ParquetReader(file, fields, dtype, starts)
        for place, name in enumerate(fields):
            found[name] = Column(name, reader, place, unit=getattr(schema.field(name).type, "unit", None))
    index = []
    for level in json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", ()):
        if isinstance(level, str) and level in found:
            name = "" if level.startswith("__index_level_") else level
            index.append(found.pop(level)._replace(name=name, is_index=True))
        elif isinstance(level, dict) and level["name"]:  # a range, of which only the limits are stored
            index.append(column_of(str(level["name"]), level["start"] + level["step"] * np.arange(starts[-1]), True))
    return [*index, *found.values()]


def open_parquet(file: File) -> list[Reader]:
    with _translating_errors(file.name):
        columns = _columns(file)
    return open_columns(columns, file.name, file.choice)
