"""Runs that were written in numbered parts: which files belong together, in what order, and where one is missing."""

import fnmatch
import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..base.errors import InputError, listing, warn
from ..base.ordering import natural_key

_NUMBER = re.compile(r"[0-9]+")
_CONTINUATION = re.compile(r"\.part[0-9]+")  # GROMACS calls the file after md.xtc md.part0002.xtc
_USUAL_PART = re.compile(r"(.*(?<![a-z])(?:results|frame|part|seg|segment|gen|chunk)[-_.]?)[0-9]+(\D*)", re.IGNORECASE)


class Place(NamedTuple):
    """A path, cut at the component that numbers its part."""

    run: tuple[str, ...]  # the other components, and an empty one for this
    part: str


class Numbered(NamedTuple):
    path: str
    number: int


def check_pattern(parts: object) -> None:
    if parts is not None and not (isinstance(parts, str) and parts and os.sep not in parts):
        raise InputError(
            f"parts takes a pattern for one folder or file name, such as 'results*' or 'frame*.xtc'; got {parts!r}."
        )


def place_of(path: str, pattern: str) -> Place | None:
    """Cut a path at the last of its components that matches."""
    components = os.path.normpath(path).split(os.sep)
    for index in reversed(range(len(components))):
        if fnmatch.fnmatchcase(components[index], pattern):
            return Place((*components[:index], "", *components[index + 1 :]), components[index])
    return None


def in_sequence(paths: Sequence[str], pattern: str) -> list[Numbered]:
    """Order and number the parts of one run."""
    names = [place.part for path in paths if (place := place_of(path, pattern))]
    order = sorted(range(len(paths)), key=lambda index: [natural_key(half) for half in os.path.splitext(names[index])])
    numbers = _numbers([names[index] for index in order], pattern)
    if numbers is None:
        raise InputError(
            f"parts={pattern!r} matches {listing([paths[index] for index in order], 4)}, which are not the parts of "
            "one run: each must come once, and differ from the others in just its last number. Narrow the inputs, or "
            "give each run as an inner list (--join)."
        )
    return [Numbered(paths[index], number) for index, number in zip(order, numbers, strict=True)]


def _numbers(names: Sequence[str], pattern: str) -> list[int] | None:
    """Return the number of each of some sorted names; None unless they are one series."""
    if len(set(names)) < len(names):
        return None
    fields = [_NUMBER.findall(name) for name in names]
    if len(names) == 1:
        return [0]
    if not any(fields):
        return None
    stem, ending = os.path.splitext(names[0])
    if len(fields[0]) < len(fields[1]) and names[1].startswith(stem) and names[1].endswith(ending):
        if len(names) == 2:
            later: list[int] | None = [int(fields[1][-1])]
        else:
            later = _series(names[1:], pattern)
        if later is None:
            return None
        # The first has no number. Where it may stand for 0 or for 1, a cut is safer than a join.
        highest_first = 1 if _CONTINUATION.search(names[1]) else 0
        return [min(later[0] - 1, highest_first), *later]
    return _series(names, pattern)


def _series(names: Sequence[str], pattern: str) -> list[int] | None:
    if len({tuple(_NUMBER.split(name)) for name in names}) > 1:
        return None
    columns = list(zip(*(_NUMBER.findall(name) for name in names), strict=True))
    spelled = _n_closing_numbers(names[0], pattern)
    varying = [index for index, column in enumerate(columns) if len(set(column)) > 1]
    if len(varying) != 1 or varying[0] < len(columns) - 1 - spelled:
        return None
    numbers = [int(text) for text in columns[varying[0]]]
    return numbers if len(set(numbers)) == len(numbers) else None


def _n_closing_numbers(name: str, pattern: str) -> int:
    """Count the last numbers of a name that are no part's: those in "frame*_300K.xtc", or in the ending ".h5"."""
    after_wildcards = re.split(r"[*?\]]", pattern)[-1] if "*" in pattern else ""
    ending = os.path.splitext(name)[1]
    if _NUMBER.fullmatch(ending[1:]):  # as in COLVAR.3, where it is the part's
        ending = ""
    return max(len(_NUMBER.findall(after_wildcards)), len(_NUMBER.findall(ending)))


def warn_of_gaps(gaps: Sequence[tuple[str, str]]) -> None:
    """`gaps` has the files on both sides of each."""
    if gaps:
        places = [f"between {before} and {after}" for before, after in gaps[:3]]
        warn(
            f"A part is missing or empty {listing(places, 3, len(gaps))}. The trajectory ends there and another "
            "starts, so no pair spans the gap. If the part arrives later, a store that has read past it must be "
            "made again, with overwrite=True."
        )


def likely_pattern(paths: Iterable[str]) -> str | None:
    """Return the `parts` that would join some of these files, if they have the names that parts usually have."""
    paths = list(paths)
    patterns: dict[str, None] = {}
    for component in dict.fromkeys(component for path in paths for component in path.split(os.sep)):
        if _CONTINUATION.search(component):
            patterns[_CONTINUATION.sub("*", component)] = None
        elif match := _USUAL_PART.fullmatch(component.removesuffix(".h5").removesuffix(".hdf5")):
            patterns[f"{match[1]}*{component[match.start(2) :]}"] = None
    for pattern in list(patterns)[:4]:  # a few, so that this stays linear
        runs = [place.run for path in paths if (place := place_of(path, pattern))]
        if len(set(runs)) < len(runs):
            return pattern
    return None
