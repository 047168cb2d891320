"""The CF conventions: arrays that are coordinates of others, and values that are packed or marked as missing."""

import posixpath
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.errors import InputError
from ..reader import Reader

NAMING_KEYS = ("coordinates", "bounds")
# As in xarray, valid_range and its kin mask nothing.
ENCODING_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def words(value: object) -> list[str]:
    """Return the words of an attribute, however its text is stored; none if it is no text."""
    items = list(value) if isinstance(value, list | tuple) else np.ravel(np.asarray(value, object))
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return [word for text in texts if isinstance(text, str) for word in text.split()]


def named_coordinates(attributes: Mapping[str, Any], group: str) -> tuple[str, ...]:
    """Return the keys that the attributes of a group, or of an array in it, may mean. A bare name may lie above."""
    parts = group.split("/")
    groups = ["/".join(parts[:depth]) for depth in range(len(parts) + 1)]
    names = [name for key in NAMING_KEYS if key in attributes for name in words(attributes[key])]
    return tuple(posixpath.normpath(posixpath.join(place, name)).lstrip("/") for name in names for place in groups)


@dataclass(frozen=True)
class Encoding:
    meant: np.dtype  # the stored type, with the sign that `_Unsigned` gives it
    dtype: np.dtype  # once decoded
    missing: tuple[float, ...]
    scale: float | None  # None if the attribute is not one finite number
    offset: float | None

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


def _numbers(value: object) -> np.ndarray:
    """Return the numbers in an attribute, which may be written as text."""
    with suppress(ValueError):
        if (found := np.ravel(np.asarray(value))).dtype.kind in "fiu":
            return found
        return np.array([float(word) for word in words(value)])
    return np.empty(0)


def _marks(attributes: Mapping[str, Any], stored: np.dtype, meant: np.dtype) -> tuple[float, ...]:
    """Return the values that stand for no value, in the type that is meant."""
    marks = set()
    for mark in (mark for key in ("_FillValue", "missing_value") for mark in _numbers(attributes.get(key)).tolist()):
        if stored.kind == "f" and not np.isnan(mark):
            with np.errstate(over="ignore"):
                marks.add(stored.type(mark).item())
        elif stored.kind in "iu" and float(mark).is_integer():
            for dtype in (stored, meant):
                if np.iinfo(dtype).min <= mark <= np.iinfo(dtype).max:
                    marks.add(np.array(int(mark), dtype).astype(meant).item())
    return tuple(sorted(marks))


def encoding_of(attributes: Mapping[str, Any], stored: np.dtype) -> Encoding | None:
    """Return what the attributes say, or None if the stored values are the ones that are meant."""
    if not any(key in attributes for key in ENCODING_KEYS):
        return None
    meant, sign = stored, "".join(words(attributes.get("_Unsigned"))).lower()
    if stored.kind in "iu" and sign in ("true", "false"):
        meant = np.dtype(f"{'u' if sign == 'true' else 'i'}{stored.itemsize}")
    given = {key: _numbers(attributes[key]) for key in ("scale_factor", "add_offset") if key in attributes}
    single = {key: float(one[0]) if len(one) == 1 and np.isfinite(one[0]) else None for key, one in given.items()}
    scale, offset = single.get("scale_factor", 1.0), single.get("add_offset", 0.0)
    missing = _marks(attributes, stored, meant)
    if not missing and (scale, offset) == (1, 0):
        return None if meant == stored else Encoding(meant, meant, (), scale, offset)
    is_narrow = list(given) != ["add_offset"] and all(one.dtype == np.float32 for one in given.values())
    return Encoding(meant, np.result_type(meant, np.float32 if is_narrow else np.float64), missing, scale, offset)


class _DecodedReader(Reader):
    """Unpacks the stored values and makes NaN of the missing ones, as xarray does."""

    def __init__(self, stored: Reader, encoding: Encoding) -> None:
        if encoding.scale is None or encoding.offset is None:
            key = "scale_factor" if encoding.scale is None else "add_offset"
            raise InputError(f"The {key} of {stored.name} is not one finite number. Mend or remove that attribute.")
        self.stored, self.encoding, self.scale, self.offset = stored, encoding, encoding.scale, encoding.offset
        self.name, self.path, self.member, self.chunk = stored.name, stored.path, stored.member, stored.chunk
        self._take_shape(stored.shape, encoding.dtype)
        self.stored_chunks = stored.stored_chunks
        if stored.dtype == encoding.meant == np.int16 and self.dtype == float and encoding.is_packed:
            self.resolution = self.scale if self.scale > 0 and not self.offset else None

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._decode(self.stored.read(start, stop))

    def read_columns(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        return self._decode(self.stored.read_columns(start, stop, columns))

    def read_steps(self, start: int, stop: int, columns: np.ndarray | None) -> np.ndarray:
        steps = self.stored.read(start, stop) if columns is None else self.stored.read_columns(start, stop, columns)
        low, high = steps.min(initial=0), steps.max(initial=0)
        if marks := [mark for mark in self.encoding.missing if low <= mark <= high]:
            return np.where(np.isin(steps, marks), np.nan, steps)
        return steps

    def read_region(self, region: Sequence[tuple[int, int]]) -> np.ndarray:
        return self._decode(self.stored.read_region(region))

    def read_slab(self, index: int, start: int, stop: int) -> np.ndarray:
        return self._decode(self.stored.read_slab(index, start, stop))

    def read_row(self, index: int, start: int, stop: int) -> np.ndarray:
        return self._decode(self.stored.read_row(index, start, stop))

    def read_ahead(self, start: int, stop: int) -> None:
        self.stored.read_ahead(start, stop)

    def paths(self) -> tuple[str, ...]:
        return self.stored.paths()

    def excerpt(self, start: int, stop: int) -> Reader:
        return _DecodedReader(self.stored.excerpt(start, stop), self.encoding)

    def has_grown(self) -> bool:
        return self.stored.has_grown()

    def _decode(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(self.encoding.meant, copy=False)
        out = values.astype(self.dtype)
        for mark in self.encoding.missing:
            out[values == mark] = np.nan
        if self.encoding.is_packed:
            out *= self.scale
            out += self.offset
        return out


def decoded(stored: Reader, encoding: Encoding | None) -> Reader:
    return stored if encoding is None else _DecodedReader(stored, encoding)


def holds_integers(reader: Reader) -> bool:
    """Tell whether the values are integers, even if they come as floats so that missing ones can be NaN."""
    if isinstance(reader, _DecodedReader) and not reader.encoding.is_packed:
        reader = reader.stored
    return reader.dtype.kind in "iu"
