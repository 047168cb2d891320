"""Checks across the runs of one data set."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...base.errors import InputError, counted, listing, warn
from ...io.md.mdcath import MdcathReader, mixed_temperatures
from ...io.reader import Reader
from ..view_reader import ViewReader

_SHARED_ROWS, _LONGEST_SHIFT = 8, 100_000


class UnlikeColumns(InputError):
    """The trajectories differ in their columns."""


def first_listings(readers: Sequence[Reader]) -> list[int]:
    """Return the places of the runs that repeat no earlier one. Two views of one file may well differ."""
    place_of: dict[Hashable, int] = {}
    repeated: dict[str, None] = {}
    for place, reader in enumerate(readers):
        is_stored = reader.path and not isinstance(reader, ViewReader)
        key = (reader.path, reader.member, reader.length, reader.facts) if is_stored else place
        if place_of.setdefault(key, place) != place:
            repeated[reader.name] = None
    if repeated:
        warn(f"{listing(list(repeated))}: listed twice or more, and counted once.")
    return list(place_of.values())


def check_alike(readers: Sequence[Reader]) -> None:
    """Refuse trajectories whose columns differ in number or in name."""
    filled = [reader for reader in readers if reader.length] or readers[:1]
    first, named = filled[0], next((reader for reader in filled if reader.column_names), filled[0])
    for reader in filled:
        if reader.width != first.width:
            raise UnlikeColumns(
                f"The inputs have unequal widths: {first.name} has {first.width} features and {reader.name} has "
                f"{reader.width}. Every trajectory needs the same features."
            )
        if reader.column_names and reader.column_names != named.column_names:
            raise UnlikeColumns(
                f"{named.name} has the columns {listing(named.column_names or ())}, but {reader.name} has "
                f"{listing(reader.column_names)}. Choose those they share, by name, with columns=."
            )
    if first.length and not first.width:
        raise InputError(f"{first.name} has no features: its shape is ({first.length}, 0).")


def check_one_temperature(readers: Sequence[Reader]) -> None:
    leaves = [leaf for reader in readers for leaf in reader.leaves() if isinstance(leaf, MdcathReader)]
    if len(names := {leaf.temperature: leaf.name for leaf in leaves}) > 1:
        raise mixed_temperatures(listing(list(names.values())), list(names))


def check_not_lagged_copies(inputs: object) -> None:
    """Refuse (X, Y) as other packages take them, where Y is X some frames later."""
    if not (isinstance(inputs, list | tuple) and len(inputs) == 2 and all(type(x) is np.ndarray for x in inputs)):
        return
    if inputs[0].shape != inputs[1].shape or inputs[0].dtype.kind != "f" or inputs[0].size < 2 * _SHARED_ROWS:
        return
    earlier, later = (array[:_LONGEST_SHIFT].reshape(min(len(array), _LONGEST_SHIFT), -1) for array in inputs)
    head = later[:_SHARED_ROWS]
    if len(np.unique(head, axis=0)) < _SHARED_ROWS:
        return
    column = int(head.var(axis=0).argmax())
    for shift in np.flatnonzero(earlier[:, column] == head[0, column])[:100].tolist():
        if shift and np.array_equal(earlier[shift : shift + _SHARED_ROWS], head):
            raise InputError(
                f"The second array is the first, shifted by {counted(shift, 'frame')}. A tuple or list is read as "
                "separate trajectories, not as time-lagged pairs, so their frames would count twice. Pass the whole "
                f"trajectory once, with lags={shift}. If they are two runs, pass unchecked='copies'."
            )
