"""A `DataArray` or `Dataset` that the user holds. One that is lazy stays so."""

from functools import partial
from typing import Any

import numpy as np

from ..file import Choice
from ..reader import Reader
from .dask_arrays import DaskReader
from .dimensions import Entry
from .layout import arrange_entry, choose
from .memory import ArrayReader


def _entry(key: str, variable: Any, name: str, is_coordinate: bool) -> Entry:
    values, unit = variable if variable.chunks is None else variable.data, variable.attrs.get("units")
    if variable.dtype.kind == "m":
        values, unit = values / np.timedelta64(1, "ns"), "ns"
    reader = partial(ArrayReader if variable.chunks is None else DaskReader, values, name)
    text = (lambda: variable.values.astype(str)) if variable.dtype.kind in "OSUT" else None
    axes = tuple(map(str, variable.dims))
    return Entry(key, variable.shape, values.dtype, reader, is_coordinate, (), axes, unit, text)


def from_xarray_object(item: Any, name: str, choice: Choice) -> list[Reader]:
    coordinates = [_entry(str(key), own.variable, f"{name}:{key}", True) for key, own in item.coords.items()]
    if not hasattr(item, "data_vars"):
        return arrange_entry(_entry("", item.variable, name, False), coordinates, name, choice)
    variables = [_entry(str(key), own.variable, f"{name}:{key}", False) for key, own in item.data_vars.items()]
    return choose([*variables, *coordinates], name, choice)
