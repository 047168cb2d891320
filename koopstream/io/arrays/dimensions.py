"""Arrays whose axes have names, as xarray, netCDF and HDF5's dimension scales give them.

The names say which axis is the time and which counts runs. Variables that share one time are columns of one table.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError, listing
from ..file import Choice
from ..reader import Reader
from ..tables.columns import Column, open_columns
from ..tables.data_frames import column_of
from ..tables.runs import RUN_WORDS, is_run_name
from ..tables.time_columns import find_clocks, is_clock_name
from .slabs import Slabs

_TIME = re.compile(r"(n_?)?(t|times?|frames?|steps?|snapshots?|samples?)([ _]?\d+|_\w+)?", re.IGNORECASE)
_RUNS = re.compile(rf"(n_?)?(({RUN_WORDS}|member|reali[sz]ation)s?|trajectories)", re.IGNORECASE)
_FEATURES = re.compile(r"(n_?)?(feature|feat|variable|cv|colvar|column|component|descriptor)s?", re.IGNORECASE)
_MAY_COUNT_RUNS = re.compile(r"(sample|temperature|system|lambda|ensemble|chain|copy)s?", re.IGNORECASE)
_UNNAMED = re.compile(r"(phony_)?dim_?\d+")
_ONE_RUN = re.compile(rf"(({RUN_WORDS})([ _-]\w+|\d+)|\d+)", re.IGNORECASE)
_NO_FEATURE = re.compile(r"(.*[ _])?(w|weights?|logw|labels?|states?|forces?|velocities|box|cell\w*)", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """An array in a container; `reader` and `text` are called only for those that are needed."""

    key: str
    shape: tuple[int, ...]
    dtype: np.dtype
    reader: Callable[[], Reader]
    is_coordinate: bool = False
    coordinates: tuple[str, ...] = ()  # the keys that it names as its own
    axes: tuple[str, ...] = ()  # their names, if it has any
    unit: str | None = None
    text: Callable[[], np.ndarray] | None = None  # its values, if they are text

    def __str__(self) -> str:
        return f"{self.key} {self.shape}"

    @property
    def group(self) -> str:
        return self.key.rpartition("/")[0]

    @property
    def leaf(self) -> str:
        return self.key.rpartition("/")[2]


class _AlongTime(Reader):
    """One run of an array, whichever axis is its time. The other axes are flattened."""

    def __init__(self, whole: Reader, time: int, run_axis: int | None, run: int) -> None:
        self.whole, self.time, suffix = whole, time, "" if run_axis is None else f"[{run}]"
        self.name, self.path, self.member = whole.name + suffix, whole.path, whole.member + suffix
        self.region = [(run, run + 1) if axis == run_axis else (0, size) for axis, size in enumerate(whole.shape)]
        others = [stop - start for axis, (start, stop) in enumerate(self.region) if axis != time]
        self._take_shape((whole.shape[time], *others), whole.dtype)
        self.chunk = whole.stored_chunks[time] if whole.stored_chunks else 1

    def read(self, start: int, stop: int) -> np.ndarray:
        values = self.whole.read_region([*self.region[: self.time], (start, stop), *self.region[self.time + 1 :]])
        return np.moveaxis(values, self.time, 0).reshape(stop - start, self.width)

    def paths(self) -> tuple[str, ...]:
        return self.whole.paths()


def _stated_time(entry: Entry) -> str | None:
    times = [axis for axis in entry.axes if is_clock_name(axis)] or [a for a in entry.axes if _TIME.fullmatch(a)]
    return times[0] if times else None


def named_time(entry: Entry) -> str | None:
    """Return the axis that is named as the time, or else the only one beside axes of features and runs."""
    rest = [axis for axis in entry.axes if not (_FEATURES.fullmatch(axis) or _counts_runs(axis))]
    return _stated_time(entry) or (rest[0] if len(rest) == 1 < len(entry.axes) else None)


def _counts_runs(axis: str) -> bool:
    return is_run_name(axis) or _RUNS.fullmatch(axis) is not None


def _other_axes(entry: Entry, *known: str | None) -> list[str]:
    return [axis for axis in entry.axes if axis not in known]


def _are_runs(variables: Sequence[Entry], time: str, name: str, choice: Choice) -> bool:
    """Tell variables that are each a run, and share a time only because they are equally long."""
    if len(variables) == 1 or len({entry.axes for entry in variables}) > 1 or choice.layout == "frames":
        return False
    others = _other_axes(variables[0], time)
    if any(map(_counts_runs, others)):
        return False
    if choice.layout == "trajectories" or all(_ONE_RUN.fullmatch(entry.leaf) for entry in variables):
        return True
    if any(_FEATURES.fullmatch(axis) or _UNNAMED.fullmatch(axis) for axis in others):
        raise InputError(
            f"{name} holds {listing(variables, 12)} over one {time} and the same features. Pass layout='trajectories' "
            "if each is a run, or layout='frames' if they are columns of one run; or choose with datasets=."
        )
    return False


def tables_of(arrays: Sequence[Entry], name: str, choice: Choice) -> list[tuple[str, list[Entry]]] | None:
    """Return each time axis with its variables, or None if the names of the axes do not tell."""
    if choice.datasets is None and any(map(_stated_time, arrays)):  # the others describe the atoms or the runs
        arrays = [entry for entry in arrays if _stated_time(entry) or not entry.axes]
    timed = [(named_time(entry), entry) for entry in arrays]
    if choice.layout != "trajectories":  # as in an array without names, the first axis is then the time
        timed = [(time or (entry.axes[0] if 0 < len(entry.axes) < 3 else None), entry) for time, entry in timed]
    by_time: dict[tuple[str, str], list[Entry]] = {}
    for time, entry in timed:
        if not time:
            return None
        by_time.setdefault((entry.group, time), []).append(entry)
    tables: list[tuple[str, list[Entry]]] = []
    for (_, time), variables in by_time.items():
        if _are_runs(variables, time, name, choice):
            tables += [(time, [entry]) for entry in variables]
            continue
        features = [entry.key for entry in variables if not _NO_FEATURE.fullmatch(entry.leaf)]
        if choice.datasets is None and 0 < len(features) < len(variables):
            raise InputError(
                f"{name} holds {listing(variables, 12)}, and it is not certain which are features. Choose them with "
                f"datasets=, such as datasets={features[0] if len(features) == 1 else features[:12]!r}."
            )
        tables.append((time, variables))
    return tables


def _run_axis(variables: Sequence[Entry], time: str, name: str, choice: Choice) -> str | None:
    widest = max(variables, key=lambda entry: len(entry.axes))
    others = _other_axes(widest, time)
    if choice.layout == "frames":
        return None
    named = list(dict.fromkeys(axis for entry in variables for axis in entry.axes if _counts_runs(axis)))
    if not named and choice.layout == "trajectories" and others:
        may_be_runs = len(others) > 1 or widest.axes[0] != time or _MAY_COUNT_RUNS.fullmatch(others[0])
        named = [axis for axis in others if may_be_runs and not _FEATURES.fullmatch(axis)][:1]
    if len(named) > 1:
        raise InputError(f"The axes {listing(named)} of {name} all count runs. Stack them into one.")
    if not named and choice.layout is None and (len(others) > 1 or any(map(_MAY_COUNT_RUNS.fullmatch, others))):
        raise InputError(
            f"{name} has the axes ({', '.join(widest.axes)}), and it is not certain whether {others[0]} counts runs. "
            "Pass layout='trajectories' if it does, or layout='frames' to flatten each frame to one row."
        )
    return named[0] if named else None


def _along(whole: Reader, entry: Entry, time: str, run_axis: str | None, run: int) -> Reader:
    place = entry.axes.index(run_axis) if run_axis in entry.axes else None
    return whole if entry.axes[0] == time and place is None else _AlongTime(whole, entry.axes.index(time), place, run)


def _labels(entry: Entry, axes: Sequence[str], coordinates: Sequence[Entry]) -> list[str] | None:
    """Return a name for each column of a variable, if text labels all its axes of features."""
    found = {own.leaf: own for own in coordinates if own.axes == (own.leaf,)}
    labels = []
    for axis in axes:
        if axis not in found or (text := found[axis].text) is None:
            return None
        labels.append(text().tolist())
        if len(labels[-1]) != entry.shape[entry.axes.index(axis)]:
            return None
    return [".".join(parts) for parts in itertools.product(*labels)] if axes else None


def _time_unit(entry: Entry) -> str | None:
    return find_clocks([f"time ({entry.unit})"]).unit if entry.unit else None


def _index(entry: Entry, reader: Reader | None, time: str) -> Column:
    if reader is None:
        return Column(entry.leaf, is_index=True) if entry.text is None else column_of(entry.leaf, entry.text(), True)
    name = entry.leaf if entry.leaf != time or is_clock_name(time) else "time" if time == "t" else ""
    return Column(name, reader, is_index=True, unit=_time_unit(entry))


def open_variables(
    variables: Sequence[Entry], time: str, coordinates: Sequence[Entry], name: str, choice: Choice
) -> list[Reader]:
    """Return the runs of variables that share a time axis."""
    first, is_alone = variables[0], len(variables) == 1
    wholes, run_axis = [entry.reader() for entry in variables], _run_axis(variables, time, name, choice)
    name = wholes[0].name if is_alone else f"{name}:{first.group}".removesuffix(":")
    member = wholes[0].member if is_alone else f"{first.group}[{','.join(entry.leaf for entry in variables)}]"
    # Those of an inner group come last, and so take the place of an outer group's.
    near = [own for own in coordinates if f"{first.group}/".startswith(f"{own.group}/".lstrip("/"))]
    near = list({own.leaf: own for own in sorted(near, key=lambda own: len(own.group))}.values())
    beside = [
        (own, own.reader() if own.dtype.kind in "fiu" else None)
        for own in sorted(near, key=lambda own: own.leaf == time)
        if own.key not in {entry.key for entry in variables} and time in own.axes and set(own.axes) <= {time, run_axis}
        if own.leaf == time or is_clock_name(own.leaf) or is_run_name(own.leaf)
    ]
    sizes: dict[str, int] = {}
    for entry in (*variables, *(own for own, _ in beside)):
        for axis, size in zip(entry.axes, entry.shape, strict=True):
            if axis in (time, run_axis) and sizes.setdefault(axis, size) != size:
                raise InputError(f"{name}: {entry} and {first} differ in the length of {axis}. Write it again.")
    labels = [_labels(entry, _other_axes(entry, time, run_axis), near) for entry in variables]
    is_unnamed = is_alone and labels[0] is None
    if is_unnamed and not beside and first.axes[:2] == (run_axis, time) and len(first.axes) == 3:
        if (slabs := Slabs(wholes[0])).are_short:
            return [slabs]
    runs: list[Reader] = []
    for run in range(1 if run_axis is None else sizes[run_axis]):
        columns = [_index(own, whole and _along(whole, own, time, run_axis, run), time) for own, whole in beside]
        for entry, whole, own_labels in zip(variables, wholes, labels, strict=True):
            reader = _along(whole, entry, time, run_axis, run)
            if own_labels is None:
                place = None if _other_axes(entry, time, run_axis) else 0
                columns.append(Column(entry.leaf, reader, place, unit=_time_unit(entry)))
            else:
                prefix = "" if is_alone else f"{entry.leaf}."
                columns += [Column(prefix + label, reader, place) for place, label in enumerate(own_labels)]
        suffix = "" if run_axis is None else f"[{run}]"
        if is_unnamed and not beside:
            runs.append(reader)
        else:
            runs += open_columns(columns, name + suffix, choice, member + suffix, is_unnamed)
    return runs
