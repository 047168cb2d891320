"""Choosing columns by name, pattern or number."""

import fnmatch
import numbers
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from ..base.errors import InputError, listing

# A name, a pattern, a number or a slice; or a list of names, patterns and numbers; or a mask.
ColumnsLike: TypeAlias = str | int | slice | Iterable[str | int] | np.ndarray


def find_columns(wanted: ColumnsLike, names: Sequence[str], option: str = "columns") -> np.ndarray:
    """Return the numbers of the columns that `wanted` picks, in its order."""
    are_places = isinstance(wanted, slice | range | np.ndarray)
    if isinstance(wanted, slice):
        wanted = range(len(names))[wanted]
    if isinstance(wanted, range):  # a longer one has a number out of bounds within so many
        wanted = wanted[: 2 * len(names) + 1]
    items: Sequence[object] = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(names):
            raise InputError(f"{option} is a mask of {len(items)} values, but there are {len(names)} features.")
        items, are_places = np.flatnonzero(np.array(items)).tolist(), True
    by_name: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        by_name.setdefault(name, []).append(index)
    # GROMACS names its pull coordinates 1, 2 and so on. One number that is no name shows that all are places.
    are_places |= any(isinstance(item, numbers.Integral) and str(item) not in by_name for item in items)
    chosen: list[int] = []
    taken: set[int] = set()
    for item in items:
        if isinstance(item, str):
            found = by_name.get(item) or [i for i, name in enumerate(names) if fnmatch.fnmatchcase(name, item)]
            if not found:
                cure = ' The angle itself comes from "torsions trig=False".' if f"cos {item}" in by_name else ""
                raise InputError(f"{option}: no feature matches {item!r}. The features are {listing(names, 20)}.{cure}")
            found = [index for index in found if item in by_name or index not in taken]
        elif isinstance(item, numbers.Integral) and -len(names) <= int(item) < len(names):
            found = [int(item) % len(names)]
            if not are_places and by_name[str(item)] != found:
                raise InputError(
                    f"{option}: {item} may mean the feature named {item}, or, since numbers count from 0, the one "
                    f"named {names[found[0]]}. Give {_as_text(str(item))!r} for the first, or "
                    f"{_as_text(names[found[0]])!r} for the second."
                )
        else:
            raise InputError(
                f"{option} takes names, patterns, or numbers from 0 to {len(names) - 1}; got {item!r}. "
                f"The features are {listing(names, 20)}."
            )
        chosen += found
        taken.update(found)
    if not chosen:
        raise InputError(f"{option} picks no feature. The features are {listing(names, 20)}.")
    return np.array(chosen, np.int64)


def _as_text(name: str) -> str:
    """Write a name that is a number as a pattern, which no command line takes for a number."""
    return f"[{name[0]}]{name[1:]}" if name.lstrip("-").isdigit() else name


def default_names(width: int) -> tuple[str, ...]:
    return tuple(f"x{column}" for column in range(width))
