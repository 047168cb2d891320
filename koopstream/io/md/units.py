"""The units that MD files name. One that is not known is refused, never guessed."""

import math
from contextlib import suppress

import numpy as np

from ...base.errors import InputError

_NM = {"nm": 1.0, "nanometer": 1.0, "nanometre": 1.0, "pm": 1e-3, "picometer": 1e-3, "fm": 1e-6, "um": 1e3, "m": 1e9}
_NM |= {"a": 0.1, "å": 0.1, "ang": 0.1, "angstrom": 0.1, "angstroem": 0.1, "ångström": 0.1, "bohr": 0.052917721}
_PS = {"ps": 1.0, "picosecond": 1.0, "fs": 1e-3, "femtosecond": 1e-3, "ns": 1e3, "nanosecond": 1e3, "akma": 0.04888821}
_PS |= {"us": 1e6, "µs": 1e6, "microsecond": 1e6, "ms": 1e9, "s": 1e12, "sec": 1e12, "second": 1e12}
_DEGREES = {"degree": 1.0, "deg": 1.0, "radian": 180 / math.pi, "rad": 180 / math.pi}
_FACTORS = {"length": _NM, "time": _PS, "angle": _DEGREES}


def text_of(attribute: object) -> str:
    """Return an attribute of a NetCDF or HDF5 file as text."""
    value = np.ravel(np.asarray(attribute))[0] if np.size(np.asarray(attribute)) == 1 else attribute
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def known_factor(quantity: str, unit: str) -> float | None:
    """Return what turns a length into nm, a time into ps, or an angle into degrees; None for a unit that is not known.

    "0.5 fs" is a unit too.
    """
    factors, (number, _, word) = _FACTORS[quantity], unit.lower().rpartition(" ")
    with suppress(KeyError, ValueError):
        return float(number or 1) * factors[word if word in factors else word.removesuffix("s")]
    return None


def unit_factor(quantity: str, unit: str, owner: str) -> float:
    """Return `known_factor`, or refuse the unit in the name of its `owner`."""
    if (factor := known_factor(quantity, unit)) is None:
        usual = next(iter(_FACTORS[quantity]))
        raise InputError(f"{owner} has the unit {unit!r}, which is no {quantity} that is known. Write it in {usual}.")
    return factor
