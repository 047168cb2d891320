"""What a pass does before it reads: check its lags, and line up per-frame values, such as weights, with the data."""

import os
import re
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np

from ...base.errors import InputError, counted, listing, warn
from ...data.functions import FunctionOfFrames
from ...data.lineages import longest_lines
from ...data.opening import as_trajectories
from ...data.opening.inputs import DataLike
from ...data.sources import Source
from ...data.trajectories import Trajectories
from ...data.views import Mapped

# Values for each frame: a function of frames, or data of the same lengths.
PerFrame: TypeAlias = FunctionOfFrames | DataLike


def _paths_apart(names: Sequence[str]) -> list[str]:
    """Return what follows the folder that all share, which may have been spelt otherwise, or moved."""
    paths = [os.path.abspath(name) for name in names]
    shared = len(os.path.commonpath(paths))
    return [path[shared:] for path in paths]


def _numbers_apart(names: Sequence[str]) -> list[tuple[int, ...]]:
    """Return those numbers in each name that are not the same in all."""
    numbers = [tuple(map(int, re.findall(r"[0-9]{1,18}", name))) for name in names]
    if len(set(map(len, numbers))) > 1:
        return numbers
    return list(zip(*(column for column in zip(*numbers, strict=True) if len(set(column)) > 1), strict=True))


def _other_order(keys: Sequence[Hashable], wanted: Sequence[Hashable]) -> np.ndarray | None:
    """Return where each of the wanted keys is, if both have the same ones, each once, in unlike order."""
    place_of = {key: place for place, key in enumerate(keys)}
    if keys == wanted or len(place_of) < len(keys) or place_of.keys() != set(wanted):
        return None
    return np.array([place_of[key] for key in wanted])


def in_order_of(data: Source, values: Source, role: str) -> Source:
    """Runs go together by position, unless the values name the very files of the data. Both have as many runs."""
    if len(data.readers) < 2 or not (data.readers[0].path and values.readers[0].path):
        return values
    ours, theirs = ([reader.made_from or reader.name for reader in each.readers] for each in (data, values))
    if ours == theirs:
        return values
    if (order := _other_order(_paths_apart(theirs), _paths_apart(ours))) is not None:
        return values.subset(order)
    if (order := _other_order(_numbers_apart(theirs), _numbers_apart(ours))) is not None:
        run = int((order != np.arange(len(order))).argmax())
        warn(
            f"The {role} are numbered in another order than the data, so {ours[run]} gets those of {theirs[run]}. "
            "List both in one order; a pattern in quotes sorts by number, and a shell does not."
        )
    return values


def check_lags(data: Trajectories, lags: Sequence[int]) -> None:
    lengths = data.source.lengths.copy()
    for run, longest in longest_lines(data.source).items():
        lengths[run] = longest
    if lengths.max() <= lags[-1]:
        raise InputError(
            f"No trajectory is longer than the lag {lags[-1]}: the longest has {counted(int(lengths.max()), 'frame')}, "
            "after skip and stride. Use a shorter lag or longer trajectories."
        )
    short = np.flatnonzero(lengths <= lags[-1])
    if len(short):
        counts = {lag: int((lengths <= lag).sum()) for lag in lags}
        by_lag = listing([f"{count} at lag {lag}" for lag, count in reversed(counts.items()) if count])
        names = listing([data.source.readers[index].name for index in short[:3]], 3, len(short))
        warn(f"{len(short)} of {len(lengths)} trajectories are too short to add a pair ({by_lag}): {names}.")


def open_values(values: DataLike, lengths: np.ndarray) -> Trajectories:
    """Open values that are meant for the frames of runs of these lengths. A matrix may have a row for each run."""
    if isinstance(values, np.ndarray) and len(lengths) > 1 and values.shape == (len(lengths), lengths.max()):
        values = list(values)
    return as_trajectories(values)


def per_frame(values: PerFrame, data: Trajectories, role: str, width: int | None = None) -> Source:
    """Return values for each frame of `data`, given as a function of frames or as data of their own."""
    if callable(values):
        source: Source = Mapped(data.source, values, role)
    else:
        lengths = data.source.lengths
        source = open_values(values, lengths).source
        cure = "Give one value for each frame of the data, after its skip and stride."
        if len(source.lengths) != len(lengths):
            raise InputError(
                f"{role} has {counted(len(source.lengths), 'trajectory')}, but the data has {len(lengths):,}. {cure}"
            )
        source = in_order_of(data.source, source, role)
        if (wrong := np.flatnonzero(source.lengths != lengths)).size:
            index = wrong[0]
            raise InputError(
                f"{role} has the wrong length for {data.source.readers[index].name}: {source.lengths[index]} "
                f"values for {lengths[index]} frames. {cure}"
            )
    if width is not None and source.width != width:
        raise InputError(f"{role} has {source.width} values for each frame; it must have {width}.")
    return source
