"""What a pass does before it reads: check its lags, and line up per-frame values, such as weights, with the data."""

import os
import re
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np

from ...base.errors import InputError, counted, listing, warn
from ...data.functions import FunctionOfFrames
from ...data.lineages import longest_lines
from ...data.opening import as_trajectories, open
from ...data.opening.inputs import DataLike
from ...data.sources import Source
from ...data.spacing import check_one_spacing
from ...data.suspects import mapped
from ...data.trajectories import Trajectories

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


def _words_apart(names: Sequence[str]) -> list[tuple[str, ...]]:
    """Return those words of each name that are not in all of them."""
    words = [re.findall(r"[^\W_]+", name) for name in names]
    shared = set(words[0]).intersection(*words)
    return [tuple(word for word in own if word not in shared) for own in words]


def _other_order(keys: Sequence[Hashable], wanted: Sequence[Hashable]) -> np.ndarray | None:
    """Return where each of the wanted keys is, if both have the same ones, each once, in unlike order."""
    place_of = {key: place for place, key in enumerate(keys)}
    if keys == wanted or len(place_of) < len(keys) or place_of.keys() != set(wanted):
        return None
    return np.array([place_of[key] for key in wanted])


def in_order_of(data: Source, values: Source, by_likeness: bool) -> Source:
    """Give each run the values that name its very file, or else those named like it. Both have as many runs.

    Where the names tell nothing, runs go together by position.
    """
    if len(data.readers) < 2 or not (data.readers[0].path and values.readers[0].path):
        return values
    ours, theirs = ([reader.made_from or reader.name for reader in each.readers] for each in (data, values))
    if ours == theirs:
        return values
    for keys_of in (_paths_apart, _words_apart, _numbers_apart) if by_likeness else (_paths_apart,):
        if (wanted := keys_of(ours)) == (keys := keys_of(theirs)) and len(set(keys)) == len(keys):
            break
        if (order := _other_order(keys, wanted)) is not None:
            return values.subset(order)
    return values


def check_lags(data: Trajectories, lags: Sequence[int]) -> None:
    if lags[-1]:
        check_one_spacing(data.source.readers.holders)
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
    is_one_for_each = isinstance(values, list | tuple) and len(values) == len(lengths) > 1
    return open(values, unchecked="copies") if is_one_for_each else as_trajectories(values)  # runs may share a file


def per_frame(values: PerFrame, data: Trajectories, role: str, width: int | None = None) -> Source:
    """Return values for each frame of `data`, given as a function of frames or as data of their own."""
    if callable(values):
        source: Source = mapped(data.source, values, role)
    else:
        lengths = data.source.lengths
        given = open_values(values, lengths)
        source = given.source
        cure = "Give one value for each frame of the data, after its skip and stride."
        if len(source.lengths) != len(lengths):
            raise InputError(
                f"{role} has {counted(len(source.lengths), 'trajectory')}, but the data has {len(lengths):,}. {cure}"
            )
        source = in_order_of(data.source, source, by_likeness="weights" not in data.unchecked | given.unchecked)
        if (wrong := np.flatnonzero(source.lengths != lengths)).size:
            index = wrong[0]
            raise InputError(
                f"{role} has the wrong length for {data.source.readers[index].name}: {source.lengths[index]} "
                f"values for {lengths[index]} frames. {cure}"
            )
    if width is not None and source.width != width:
        raise InputError(f"{role} has {source.width} values for each frame; it must have {width}.")
    return source
