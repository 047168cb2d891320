"""Runs that were written in several files.

The names of the files say which belong together, in what order, and where one is missing. Their time stamps and
frames say how two of them meet: end to end, in a repeated frame, in a restart from an earlier frame, or with a jump.
"""

import fnmatch
import itertools
import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, listing, warn
from ...base.ordering import natural_key
from ...io.md.reader import MdReader
from ...io.reader import Reader
from ...io.spliced import Part, SplicedReader, as_runs, warn_of_jumps
from ...io.tables.time_columns import is_one_step, same_frame
from ...molecules.frames import Frames

_FLOAT32_ROUNDING = 2.4e-7
_SEARCHED_BYTES, _FEWEST_SEARCHED = 16 << 20, 16  # of the frames at the end of a part
_NUMBER = re.compile(r"[0-9]+")
_CONTINUATION = re.compile(r"\.part[0-9]+")  # GROMACS calls the file after md.xtc md.part0002.xtc
_USUAL_PART = re.compile(r"(.*(?<![a-z])(?:results|frame|part|seg|segment|gen|chunk)[-_.]?)[0-9]+(\D*)", re.IGNORECASE)


def _time(reader: Reader, frame: int) -> float | None:
    stamp = reader.stamp(frame)
    return reader.step(frame) if stamp is None else stamp.time


def _step(reader: Reader) -> float | None:
    first, last = _time(reader, 0), _time(reader, reader.length - 1)
    return None if first is None or last is None or last <= first else (last - first) / (reader.length - 1)


def _seems_even(reader: Reader) -> bool:
    """Tell from a few stamps whether all rise evenly. That holds too for a file without any."""
    if reader.length < 3 or (first := _time(reader, 0)) is None:
        return True
    steps, between = reader.length - 1, (reader.length // 3, 2 * reader.length // 3)
    second, last = _time(reader, 1) or 0.0, _time(reader, steps) or 0.0
    step = (last - first) / steps
    slack = abs(step) / 2 + _FLOAT32_ROUNDING * max(abs(first), abs(last))
    is_straight = all(abs(first + step * frame - (_time(reader, frame) or 0.0)) <= slack for frame in between)
    return is_straight and abs(second - first - step) * steps <= slack + _FLOAT32_ROUNDING * abs(second) * steps


def unbroken_runs(reader: MdReader) -> list[Reader]:
    """Cut a file where its time jumps, as in runs that were concatenated. What a restart wrote again counts once."""
    if _seems_even(reader):
        return [reader]
    times = reader.all_times()
    elapsed = np.diff(times)
    if not (elapsed > 0).any():
        return [reader]
    step = float(np.quantile(elapsed[elapsed > 0], 0.5, method="lower"))
    is_odd = np.abs(elapsed - step) >= step / 2 + _FLOAT32_ROUNDING * np.abs(times[1:])
    goes_on = is_odd & (elapsed >= 0)
    if goes_on.sum() > max(2, len(times) / 4) or (goes_on[:-2] & goes_on[1:-1] & goes_on[2:]).any():
        raise InputError(
            f"The spacing of the time stamps in {reader.name} changes (near frame {goes_on.argmax()}), so a lag would "
            "not be one time. Cut the file there, or pass ignore_time=True if the frames are evenly spaced."
        )
    runs: list[list[Part]] = []
    jumps = []
    for start, stop in itertools.pairwise([0, *(np.flatnonzero(is_odd) + 1).tolist(), reader.length]):
        kept = None
        if runs:
            earlier, later = SplicedReader(runs[-1], reader.name), SplicedReader([Part(reader, start, stop)], "")
            kept = _restart_frame(earlier, later, times[start - 1] - times[start], step)
            if kept is None and _is_repeated_frame(earlier, earlier.length - 1, later, by_time=False):
                kept = earlier.length - 1  # a part with a clock of its own
            if kept is None:
                jumps.append(f"{times[start - 1]:.10g} to {times[start]:.10g} at frame {start}")
            else:
                runs[-1] = list(earlier.within(0, kept))
        if kept is None:
            runs.append([])
        runs[-1].append(Part(reader, start, stop))
    warn_of_jumps(reader.name, jumps)
    return as_runs(reader, runs, "frame")


def _holds_atoms(reader: Reader) -> bool:
    return isinstance(reader.locate(0)[0], MdReader)


def _is_repeated_frame(earlier: Reader, frame: int, later: Reader, by_time: bool, own_frame: int = 0) -> bool:
    """Tell whether a frame of `later`, by default its first, is `frame` of `earlier` again."""
    old, new = earlier.read(frame, frame + 1), later.read(own_frame, own_frame + 1)
    if not _holds_atoms(later):
        beside = frame - 1 if frame else min(1, earlier.length - 1)
        return by_time and same_frame(old, new, earlier.read(beside, beside + 1))
    # Where the times agree, the two may have been rounded differently.
    return bool(np.allclose(Frames(old).xyz, Frames(new).xyz, rtol=0, atol=2e-3 if by_time else 0))


def _are_clones(earlier: Reader, later: Reader) -> bool:
    """Tell whether two files that start with one frame then go their own ways."""
    if min(earlier.length, later.length) < 2:
        return earlier.length > 1
    last = min(earlier.length, later.length) - 1
    return not _is_repeated_frame(earlier, last, later, by_time=not _holds_atoms(later), own_frame=last)


def _restart_frame(earlier: Reader, later: Reader, time_back: float, step: float | None) -> int | None:
    """Return the frame of `earlier` that has the time of the first of `later`, if that is the same frame again."""
    frame = earlier.length - 1 - (round(time_back / step) if step else 0)
    if not (0 <= frame < earlier.length and (step or not time_back)):
        return None
    if not _is_repeated_frame(earlier, frame, later, by_time=True) or (frame == 0 and _are_clones(earlier, later)):
        return None
    return frame


def _frame_in_tail(earlier: Reader, later: Reader) -> int | None:
    """Search the end of an MD file for the first frame of the next, where no time says how far they overlap."""
    n_searched = max(_FEWEST_SEARCHED, _SEARCHED_BYTES // max(1, earlier.stored_bytes))
    first = max(0, earlier.length - n_searched)
    is_same = (Frames(earlier.read(first, earlier.length)).xyz == Frames(later.read(0, 1)).xyz).all(axis=(1, 2))
    return first + int(np.flatnonzero(is_same)[-1]) if is_same.any() else None


def _frames_to_keep(earlier: Reader, later: Reader, use_time: bool) -> int | None:
    """Return how many frames of `earlier` to keep, or None if `later` does not continue it."""
    end, start, step = _time(earlier, earlier.length - 1), _time(later, 0), _step(earlier) or _step(later)
    steps = [reader.clock.dt if reader.clock else _step(reader) for reader in (earlier, later)]
    if use_time and steps[0] and steps[1] and not math.isclose(steps[0], steps[1], rel_tol=0.15):
        raise InputError(
            f"Frames are {steps[0]:g} apart in {earlier.name} and {steps[1]:g} in {later.name}, so they cannot be "
            "one trajectory. If the stamps are wrong, pass ignore_time=True."
        )
    if use_time and end is not None and start is not None:
        if step and is_one_step(start - end, step):
            return earlier.length
        if (frame := _restart_frame(earlier, later, end - start, step)) is not None:
            return frame
        # MD programs often start each file's clock afresh, so an equal start says nothing.
        clock_reset = _holds_atoms(later) and start == _time(earlier, 0)
        clock_reset |= later.stamp(0) is None and start <= min(step or 0, end)  # a count of steps that began again
        if step and not clock_reset:
            warn(
                f"The time jumps from {end:.10g} in {earlier.name} to {start:.10g} in {later.name}. They are read as "
                "separate trajectories, so no pair spans the jump. If the stamps are wrong, pass ignore_time=True."
            )
            return None
    if _is_repeated_frame(earlier, earlier.length - 1, later, by_time=False):
        return earlier.length - 1
    if not (use_time and _holds_atoms(later)) or (frame := _frame_in_tail(earlier, later)) is None:
        return earlier.length
    if frame == 0 and _are_clones(earlier, later):
        warn(f"{earlier.name} and {later.name} start from one frame, so they are read as separate trajectories.")
        return None
    return frame


def join(files: Sequence[Sequence[Reader]], ignore_time: bool, keep_first: bool = False) -> list[Reader]:
    """Join the files of one trajectory. A file has several readers where its own time jumps.

    Of a frame that two files hold, `keep_first` takes the earlier file's, so that a new file only adds frames.
    """
    runs: list[list[Part]] = []
    for readers in files:
        for index, reader in enumerate(reader for reader in readers if reader.length):
            kept = None
            if runs and index == 0:
                earlier = runs[-1][-1].reader
                if (earlier.width, earlier.column_names) != (reader.width, reader.column_names):
                    raise InputError(
                        f"{earlier.name} and {reader.name} have different columns, so they cannot be one trajectory."
                    )
                kept = _frames_to_keep(earlier, reader, not ignore_time)
            start = 0
            if kept is None:
                runs.append([])
            else:
                start = int(keep_first and kept < earlier.length)
                runs[-1][-1] = runs[-1][-1]._replace(stop=kept + start)
            runs[-1].append(Part(reader, start, reader.length))
    return [_as_one(parts) for parts in runs] or [files[0][0]]


def _as_one(parts: Sequence[Part]) -> Reader:
    first = parts[0].reader
    return first if len(parts) == 1 else SplicedReader(parts, f"{first.name} (+{len(parts) - 1} more)")


class Place(NamedTuple):
    """A path, cut at the component that numbers its part."""

    run: tuple[str, ...]  # the other components, and an empty one for this
    part: str


class Numbered(NamedTuple):
    """A part of a run, with the number in its name."""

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


def numbered_parts(paths: Sequence[str], pattern: str) -> list[Numbered]:
    """Order and number the parts of one run."""
    names = [place.part for path in paths if (place := place_of(path, pattern))]
    order = sorted(range(len(paths)), key=lambda index: [natural_key(half) for half in os.path.splitext(names[index])])
    numbers = _numbers([names[index] for index in order], pattern)
    if numbers is None:
        raise InputError(
            f"parts={pattern!r} matches {listing([paths[index] for index in order], 4)}, which are not the parts of "
            "one run: each must come once, and differ from the others in just its last number. Narrow the inputs, or "
            "give each run as an inner list, or as one argument with --join."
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
    """Warn of missing parts. Each gap is given by the files before and after it."""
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
