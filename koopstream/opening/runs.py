"""Sorting the items of a call into runs, with each glob expanded once."""

import os
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from ..base import files
from ..base.errors import InputError, warn
from .parts import likely_pattern, place_of
from .paths import files_of


class Run(NamedTuple):
    """One file or object, or those that make one trajectory."""

    members: list[Any]  # paths of files, as text, or objects
    items: list[int]  # the items of the input that they came from
    is_listed: bool = False  # as an inner list
    parts: str | None = None  # the pattern that numbers the members


def runs_of(items: Iterable[object], parts: str | None) -> list[Run]:
    """The parts of a run may come from several items, as when a shell has expanded the glob."""
    runs: list[Run] = []
    by_place: dict[tuple[str, ...], Run] = {}
    for index, item in enumerate(items):
        if is_list(item):
            runs.append(Run(_listed(item), [index], is_listed=True))
            continue
        for member in _expanded(item):
            if parts is None or not isinstance(member, str) or (place := place_of(member, parts)) is None:
                runs.append(Run([member], [index]))
                continue
            if place.run not in by_place:
                runs.append(by_place.setdefault(place.run, Run([], [], parts=parts)))
            by_place[place.run].members.append(member)
            by_place[place.run].items.append(index)
    if parts is not None and runs and not by_place:
        if any(run.is_listed for run in runs):
            raise InputError("An inner list (--join) is one trajectory already. Use either that or parts=.")
        raise InputError(
            f"parts={parts!r} matches no folder or file name among the inputs. It must match a whole name, as "
            "'results*' or 'frame*.xtc' does."
        )
    joins_nothing = by_place and all(len(run.members) == 1 for run in by_place.values())
    if joins_nothing and (likely := likely_pattern(paths_in(runs))):
        warn(
            f"parts={parts!r} joins no two files. The pattern is for the name that counts the parts, as in {likely!r}."
        )
    return runs


def paths_in(runs: Sequence[Run]) -> list[str]:
    return [member for run in runs for member in run.members if isinstance(member, str)]


def _listed(items: Any) -> list[object]:
    if not (members := [member for item in items for member in _expanded(item)]):
        raise InputError("An inner list of the input is empty. List the files of that trajectory, or leave it out.")
    return members


def _expanded(item: object) -> Sequence[object]:
    return files_of(os.fspath(item)) if is_path(item) else [item]


def is_path(item: object) -> TypeGuard[files.PathLike]:
    return isinstance(item, str | os.PathLike)


def is_list(inputs: object) -> bool:
    """Tell a list of inputs from one input, which may be a list of numbers or of rows."""
    if not isinstance(inputs, list | tuple):
        return hasattr(inputs, "__next__") or type(inputs).__name__ == "dict_values"
    first = inputs[0] if inputs else None
    if isinstance(first, list | tuple) and first:
        first = first[0]
    return not isinstance(first, Real | np.bool_)
