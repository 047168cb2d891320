"""Data frames and series as pandas's `to_hdf` stores them, in its fixed format or as a table.

Some attributes are pickles. They are never loaded: the names in them are picked out of their text.
"""

import pickletools
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError
from .. import raw
from ..file import Choice
from ..handles import borrow, decoded_once
from ..reader import Reader
from ..tables.columns import Column, open_columns
from ..tables.data_frames import column_of
from ..tables.runs import is_run_name
from .hdf5_datasets import check_written, filters_of, load_plugins, stored_reader
from .hdf5_files import Container, open_file, read_as_stored, translating_hdf5_errors

if TYPE_CHECKING:
    import h5py

_LITERALS = {"UNICODE", "STRING", "INT", "LONG", "FLOAT", "NONE"}
_BLOCK_BYTES = 2 << 20


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _attribute(item: "h5py.HLObject", key: str) -> str:
    text = _text(item.attrs.get(key, ""))
    return "" if text == "N." else text  # the pickle of None


def _literals(item: "h5py.HLObject", key: str) -> list[str]:
    """List the texts and numbers in a pickled attribute, in their order."""
    found: list[str] = []
    memo: dict[object, str | None] = {}
    value, last = item.attrs.get(key), None
    for operation, argument, _ in pickletools.genops(bytes(value)) if isinstance(value, bytes) else ():
        if operation.name == "PUT":
            memo[argument] = last
            continue
        is_literal = operation.name in _LITERALS
        last = ("" if argument is None else str(argument)) if is_literal else None
        last = memo.get(argument) if operation.name == "GET" else last
        found += [] if last is None else [last]
    return found


def _typed(name: str, reader: Reader, place: int, kind: str) -> Column:
    """Dates and durations are stored as integers, and only `kind` tells."""
    if kind.startswith("datetime"):
        return Column(name)
    duration = re.fullmatch(r"timedelta64(?:\[(\w+)\])?", kind)
    return Column(name, reader, place, unit=(duration[1] or "ns") if duration else None)


def _decoded(values: np.ndarray) -> np.ndarray:
    return np.strings.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values


def _coded(name: str, codes: np.ndarray, levels: np.ndarray) -> Column:
    """Describe a level of an index, or categories. The code −1 stands for no value."""
    levels = _decoded(levels)
    if (codes < 0).any():
        levels = np.append(levels, "" if levels.dtype.kind == "U" else np.nan)
    return column_of(name, levels[codes])


def _pickled(name: str, column: str) -> Column:
    if is_run_name(column):
        raise InputError(
            f"The column {column} of {name} is stored as a pickle, which is never loaded. Number the runs, or write "
            "the frame with to_hdf(format='table') or to_parquet."
        )
    return Column(column)


def _levels(group: "h5py.Group", key: str) -> list[Column]:
    """Return the levels of a MultiIndex in the fixed format."""
    levels = [group[f"{key}_level{level}"] for level in range(group.attrs[f"{key}_nlevels"])]
    return [
        _coded(_attribute(level, "name"), group[f"{key}_label{number}"][:], level[:])
        for number, level in enumerate(levels)
    ]


def _labels(group: "h5py.Group", key: str, name: str) -> list[str]:
    """Return the names of some columns in the fixed format."""
    if _attribute(group, f"{key}_variety") == "multi":
        levels = [np.concatenate(list(level.in_blocks())).tolist() for level in _levels(group, key)]
        return [str(label) for label in zip(*levels, strict=True)]
    if group[key].dtype.kind == "O":
        raise InputError(
            f"The names of the columns of {name} are stored as a pickle, which is never loaded. Make them all text, "
            "as with frame.rename(columns=str)."
        )
    return [_text(label) for label in group[key][:].tolist()]


def _fixed(group: "h5py.Group", name: str, reader_of: Callable[["h5py.Dataset"], Reader]) -> list[Column]:
    def columns(dataset: "h5py.Dataset", labels: Sequence[str], kind: str) -> list[Column]:
        if dataset.dtype.kind == "O":
            return [_pickled(name, label) for label in labels]
        if "shape" in dataset.attrs:  # it stands in for an array without rows
            return [column_of(label, np.empty(0)) for label in labels]
        if dataset.dtype.kind == "S":
            return [column_of(labels[0], _decoded(dataset[:]))]
        reader = reader_of(dataset)
        return [_typed(label, reader, place, _attribute(dataset, kind)) for place, label in enumerate(labels)]

    key = "index" if "values" in group else "axis1"
    if _attribute(group, f"{key}_variety") == "multi":
        index = _levels(group, key)
    else:
        index = columns(group[key], [_attribute(group[key], "name")], "kind")
    if "values" in group:
        values = columns(group["values"], [""], "value_type")
    else:
        values = [
            column
            for block in (f"block{number}" for number in range(group.attrs["nblocks"]))
            for column in columns(group[f"{block}_values"], _labels(group, f"{block}_items", name), "value_type")
        ]
        values = _in_order(values, _labels(group, "axis0", name))
    return [*(level._replace(is_index=True) for level in index), *values]


def _in_order(columns: Sequence[Column], names: Sequence[str]) -> list[Column]:
    places = {name: place for place, name in enumerate(names)}
    return sorted(columns, key=lambda column: places.get(column.name, -1))


def _records(table: "h5py.Dataset", start: int, stop: int, name: str) -> np.ndarray:
    load_plugins(filters_of(table.id.get_create_plist()), name)
    return read_as_stored(table, [(start, max(start, min(stop, len(table))))])


def _field_blocks(table: "h5py.Dataset", field: str, place: int, name: str) -> Iterator[np.ndarray]:
    step = max(1, _BLOCK_BYTES // table.dtype.itemsize)
    for start in range(0, len(table) or 1, step):
        values = _records(table, start, start + step, name)[field]
        yield _decoded(values if values.ndim == 1 else values[:, place])


class _FieldReader(Reader):
    """One field of a table of records. The fields share each block of rows that is read."""

    def __init__(self, table: "h5py.Dataset", field: str, path: str, name: str) -> None:
        self.name, self.path, self.member, self.field = name, path, table.name[1:], field
        self.version, self.block = raw.version(path), max(1, _BLOCK_BYTES // table.dtype.itemsize)
        self._take_shape((len(table), *table.dtype[field].shape), table.dtype[field].base)

    def _block(self, first: int) -> np.ndarray:
        opener = partial(open_file, self.path, self.name)
        with translating_hdf5_errors(self.name), borrow((self.path, self.version), opener) as file:
            return _records(file[self.member], first, first + self.block, self.name)

    def read(self, start: int, stop: int) -> np.ndarray:
        parts = [np.empty((0, *self.shape[1:]), self.dtype)]
        for first in range(start - start % self.block, stop, self.block):
            rows = decoded_once((self.path, self.version, self.member, first), partial(self._block, first))
            parts.append(rows[self.field][max(0, start - first) : stop - first])
        if sum(map(len, parts)) < stop - start:
            raise self._shortened()
        return np.concatenate(parts).reshape(stop - start, self.width)


def _table(group: "h5py.Group", name: str, path: str) -> list[Column]:
    table, columns = group["table"], []
    check_written(table, name)
    for field in table.dtype.names:
        if field == "index":
            info = _literals(group, "info")
            labels = info[info.index("index_name") + 1 :][:1] if "index_name" in info else [""]
        else:
            labels = _literals(table, f"{field}_kind")
        if len(labels) != np.prod(table.dtype[field].shape):
            raise InputError(
                f"The names of the columns of {name} cannot be read without loading a pickle. Make them all text, as "
                "with frame.rename(columns=str)."
            )
        if _attribute(table, f"{field}_meta") == "category":
            categories = np.concatenate(list(_field_blocks(group[f"meta/{field}/meta/table"], "values", 0, name)))
            own = [_coded(labels[0], np.concatenate(list(_field_blocks(table, field, 0, name))), categories)]
        elif table.dtype[field].base.kind == "S":
            own = [Column(label, text=partial(_field_blocks, table, field, k, name)) for k, label in enumerate(labels)]
        else:
            reader = _FieldReader(table, field, path, name)
            kind = _attribute(table, "index_kind" if field == "index" else f"{field}_dtype")
            own = [_typed(label, reader, place, kind) for place, label in enumerate(labels)]
        columns += own
    index, *values = columns
    # The levels of a MultiIndex are stored as columns, beside a count of the rows.
    levels = _literals(group, "levels")
    return [
        *([] if levels else [index._replace(is_index=True)]),
        *(
            column._replace(name=re.sub(r"^level_\d+$", "", column.name), is_index=True)
            if column.name in levels
            else column
            for column in _in_order(values, _literals(group, "non_index_axes")[1:])
        ),
    ]


def open_pandas_group(group: "h5py.Group", container: Container, file_name: str, choice: Choice) -> list[Reader]:
    member = group.name[1:]
    name = f"{file_name}:{member}"

    def reader_of(dataset: "h5py.Dataset") -> Reader:
        return stored_reader(dataset.id, container, name, dataset.name[1:])

    for key in {"axis0", "values"} & set(group):  # the small arrays beside it are compressed alike
        load_plugins(filters_of(group[key].id.get_create_plist()), name)
    columns = _table(group, name, container.path) if "table" in group else _fixed(group, name, reader_of)
    return open_columns(columns, name, choice, member, _attribute(group, "pandas_type").startswith("series"))
