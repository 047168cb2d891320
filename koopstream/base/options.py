"""Checks of options, made once where they enter."""

import itertools
import math
import numbers
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from .errors import BadOption, InputError, UnknownOption

Value = TypeVar("Value")
_MOST_LAGS = 100_000
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def check_integer(name: str, value: object, least: int = 1, most: int = 2**62) -> int:
    """Return `value` as an integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise BadOption(name, f"must be a whole number of at least {least}; got {value!r}.")
    if int(value) > most:
        raise BadOption(name, f"must be at most {most:,}; got {value!r}.")
    return int(value)


def check_number(name: str, value: object, low: float = 0.0, high: float = math.inf, *, closed: bool = False) -> float:
    """Return `value` as a finite number between `low` and `high`, which count only if `closed`."""
    if not isinstance(value, bool) and isinstance(value, numbers.Real):
        with suppress(OverflowError):  # of an integer beyond any float
            number = float(value)
            if math.isfinite(number) and (low < number < high or (closed and number in (low, high))):
                return number
    if high == math.inf:
        allowed = f"of at least {low:g}" if closed else f"above {low:g}"
    else:
        allowed = f"from {low:g} to {high:g}" if closed else f"between {low:g} and {high:g}"
    raise BadOption(name, f"must be a number {allowed}; got {value!r}.")


def check_choice(name: str, value: Value, allowed: Collection[object]) -> Value:
    if not (value is None or np.isscalar(value)) or value not in allowed:
        raise BadOption(name, f"must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def check_lag_list(lags: Any, least: int = 1) -> tuple[int, ...]:
    """Return one lag or several as a sorted tuple without repeats."""
    several = isinstance(lags, Iterable) and not isinstance(lags, str) and getattr(lags, "ndim", 1) > 0
    given = list(itertools.islice(lags, _MOST_LAGS + 1)) if several else [lags]
    if len(given) > _MOST_LAGS:
        raise InputError(f"There are more than {_MOST_LAGS:,} lags. Take fewer.")
    values = sorted({check_integer("A lag, which counts frames,", lag, least) for lag in given})
    if not values:
        raise InputError("lags is empty. Give at least one, such as lags=[1, 10].")
    return tuple(values)


def byte_count(memory: object) -> int:
    """Return a size such as "512MB", "2 GiB" or 1e9 in bytes."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(memory).lower())
    size = int(min(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]], 2**62)) if match else 0
    if size < 1000:
        raise BadOption("memory", f"must be a size with its unit, such as '512MB' or '4GB'; got {memory!r}.")
    return size


def refuse_unknown(given: Iterable[str], known: Collection[str], advice: str = "") -> None:
    if unknown := sorted(set(given) - set(known)):
        raise UnknownOption(
            f"Got an unexpected keyword argument {unknown[0]!r}. "
            f"Besides the arguments that help() names, this takes {', '.join(known)}.{advice}"
        )


def check_seed(seed: object) -> int:
    return check_integer("seed", seed, 0, 2**128)
