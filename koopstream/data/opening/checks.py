"""Checks across the runs of one data set."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...base.errors import InputError, counted, listing, warn
from ...io.md.mdcath import MdcathReader, mixed_temperatures
from ...io.md.reader import MdReader
from ...io.reader import Reader
from ...molecules.frames import Frames
from ...molecules.structure import Structure
from ..spans import evenly_spaced

_SHARED_ROWS, _LONGEST_SHIFT = 8, 100_000
_SHORTEST_BOND, _LONGEST_BOND = 0.05, 0.8  # nm; a coarse-grained model's lie between them too
_MEASURED_FRAMES = 8


def warn_of_repeats(readers: Sequence[Reader]) -> None:
    stored = [reader for reader in readers if reader.path]
    seen = Counter((reader.path, reader.member) for reader in stored)
    if repeated := list({(r.path, r.member): r.name for r in stored if seen[r.path, r.member] > 1}.values()):
        warn(f"{listing(repeated)}: listed twice or more, and counted each time.")


def check_alike(readers: Sequence[Reader]) -> None:
    """Refuse trajectories whose columns differ in number or in name."""
    filled = [reader for reader in readers if reader.length] or readers[:1]
    first, named = filled[0], next((reader for reader in filled if reader.column_names), filled[0])
    for reader in filled:
        if reader.width != first.width:
            raise InputError(
                f"The inputs have unequal widths: {first.name} has {first.width} features and {reader.name} has "
                f"{reader.width}. Every trajectory needs the same features."
            )
        if reader.column_names and reader.column_names != named.column_names:
            raise InputError(
                f"{named.name} has the columns {listing(named.column_names or ())}, but {reader.name} has "
                f"{listing(reader.column_names)}. Choose those they share, by name, with columns=."
            )
    if first.length and not first.width:
        raise InputError(f"{first.name} has no features: its shape is ({first.length}, 0).")


def check_one_temperature(readers: Sequence[Reader]) -> None:
    leaves = [leaf for reader in readers for leaf in reader.leaves() if isinstance(leaf, MdcathReader)]
    if len(names := {leaf.temperature: leaf.name for leaf in leaves}) > 1:
        raise mixed_temperatures(listing(list(names.values())), list(names))


def check_scale(run: MdReader, structure: Structure, unit: str) -> None:
    """Warn if the bonds in a plain array show a wrong unit, or molecules that only a box could mend."""
    bonds = np.array([(bond[0].index, bond[1].index) for bond in structure.topology.bonds], np.int64)
    if not len(bonds) or not run.length or run.n_atoms != structure.topology.n_atoms:
        return
    frames = evenly_spaced(run.length, _MEASURED_FRAMES).tolist()
    xyz = np.concatenate([Frames(run.read(frame, frame + 1)).xyz for frame in frames])
    lengths = np.linalg.norm(xyz[:, bonds[:, 0]] - xyz[:, bonds[:, 1]], axis=2)
    if not len(lengths := lengths[np.isfinite(lengths)]):
        return
    if not _SHORTEST_BOND < (usual := float(np.median(lengths))) < _LONGEST_BOND:
        warn(f"With length_unit={unit!r}, a typical bond in {run.name} is {usual:.2g} nm long. Check the unit.")
    elif lengths.max() > _LONGEST_BOND:
        warn(
            f"{run.name} has a bond of {lengths.max():.2g} nm, as when a molecule is broken over the box. A plain "
            "array has no box to mend that with, so make the molecules whole before storing them."
        )


def warn_if_lagged_copies(inputs: object) -> None:
    """Warn of (X, Y) as other packages take them, where Y is X some frames later."""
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
            warn(
                f"The second array is the first, shifted by {counted(shift, 'frame')}. A tuple or list is read as "
                "separate trajectories, not as time-lagged pairs, so their frames count twice. Pass the whole "
                f"trajectory once, with lags={shift}."
            )
            return
