"""`koopstream.open`: readers, then skip and stride, then features, then columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .base.errors import InputError, noting
from .base.options import one_of, real, whole
from .features.featurizer import Featurizer
from .io.columns import find_columns
from .io.handles import files_kept_open
from .io.inputs import Inputs, check_alike
from .io.layout import Choice
from .io.md.system import System, find_topology, load_system
from .io.reader import Clock, Reader
from .io.restarts import stamped_clock, stored_clock
from .io.sources import Mapped, Selected, Source, Stored, Strided, ViewReader
from .io.trajectories import Trajectories


def open(
    inputs: Any,
    *,
    datasets: str | Sequence[str] | None = None,
    columns: Any = None,
    top: Any = None,
    select: Any = None,
    features: Any = None,
    skip: int = 0,
    stride: int = 1,
    dt: float | str | None = None,
    unit: str | None = None,
    layout: str | None = None,
    allow_missing: bool = False,
    ignore_time: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Trajectories:
    """Describe trajectories without reading their frames.

    Parameters
    ----------
    inputs : path, folder, glob, URL, array, or a list of those
        An inner list is one trajectory split over files.
    datasets : str or list of str
        Paths or patterns of the arrays to take from HDF5, Zarr or NPZ.
    columns : name, pattern, number, or a list of those
        The features to keep, in this order. Numbers count from 0; a table's time is not a feature.
    top, select, features
        For MD files: the topology, the atoms to keep, and what to compute from them. `features` is a
        name such as "torsions", a `koopstream.features` object, a function of an `mdtraj.Trajectory`,
        or a list of those.
    skip, stride : int
        Use the view `[skip::stride]` of each trajectory. Lags count frames of that view.
    dt : float or "auto"
        The time between stored frames. "auto" takes it from time stamps.
    unit : str
        The unit of `dt`, and so of every reported time.
    layout : {"trajectories", "frames"}
        What the first axis of a 3-D array counts.
    allow_missing : bool
        Read chunks that were never written as the fill value, where they are otherwise refused.
    ignore_time : bool
        Take rows and files as evenly spaced, whatever their time stamps say.
    storage_options : dict
        Passed to fsspec, for a URL.

    Examples
    --------
    >>> data = open([np.zeros((10, 2)), np.zeros((5, 2))], skip=1, stride=2)
    >>> data.lengths, data.n_features
    ([5, 2], 2)
    """
    skip, stride = whole("skip", skip, 0), whole("stride", stride)
    step = None if dt is None or (isinstance(dt, str) and dt == "auto") else real("dt, unless it is 'auto',", dt)
    one_of("layout", layout, (None, "trajectories", "frames"))
    patterns = [datasets] if isinstance(datasets, str) else datasets
    if patterns is not None and not (isinstance(patterns, Sequence) and all(isinstance(p, str) for p in patterns)):
        raise InputError(f"datasets takes names or patterns, such as 'run*'; got {datasets!r}.")
    choice = Choice(patterns, layout, allow_missing, ignore_time, storage_options)
    molecule = _Molecule(top, select, features) if any(x is not None for x in (top, select, features)) else None
    with files_kept_open, noting() as notes:
        if isinstance(inputs, Trajectories) and molecule is None:
            source, clock = inputs._source, Clock(inputs.dt, inputs.unit) if inputs.dt else None
            notes += inputs._notes
        else:
            readers = Inputs(choice, molecule).readers(inputs)
            if columns is not None and molecule is None and len({r.column_names for r in readers if r.length}) > 1:
                readers, columns = [_own_columns(reader, columns) for reader in readers], None
            check_alike(readers)
            views = [reader.source for reader in readers if isinstance(reader, ViewReader)]
            if dt is not None and any(view.stored_frame(1) - view.stored_frame(0) > 1 for view in views):
                raise InputError("dt cannot be set on a list of strided views. Pass it where each one is opened.")
            source, clock = Stored(readers), None if dt is not None else stored_clock(readers, unit)
        if dt is not None:
            clock = stamped_clock(source.readers, unit) if step is None else Clock(step, unit)
    if unit is not None and (clock is None or clock.unit != unit):
        raise InputError(f"unit={unit!r} needs dt, the time between stored frames in that unit.")
    if (skip, stride) != (0, 1):
        source = Strided(source, skip, stride)
    if molecule is not None:
        source = Mapped(source, molecule.featurizer(), "features")
    if columns is not None:
        source = Selected(source, find_columns(columns, source.feature_names))
    return Trajectories(source, clock.dt if clock else None, clock.unit if clock else None, tuple(notes))


def as_trajectories(data: Any) -> Trajectories:
    """Accept whatever `open` takes."""
    return data if isinstance(data, Trajectories) else open(data)


def mapped(data: Trajectories, function: Any, role: str) -> Trajectories:
    """Like `data.map`, with messages that name the option through which the function came."""
    return replace(data, _source=Mapped(data._source, function, role))


class _Molecule:
    """Loads the topology and resolves the features when the first MD file is met."""

    def __init__(self, top: Any, select: Any, features: Any) -> None:
        self.top, self.select, self.features = top, select, features
        self.made: Featurizer | None = None

    def __call__(self, path: str, name: str) -> tuple[System, np.ndarray]:
        if self.made is None:
            top = find_topology(path, name) if self.top is None else self.top
            self.made = Featurizer(self.features, load_system(top, self.select))
        return self.made.system, self.made.atoms

    def featurizer(self) -> Featurizer:
        if self.made is None:
            raise InputError("top=, select= and features= are for MD files. For arrays, use columns= or map().")
        return self.made


def _own_columns(reader: Reader, columns: Any) -> Reader:
    """Pick columns by each file's own header, where the headers differ."""
    if not reader.length:
        return reader
    alone: Source = Stored([reader])
    view = ViewReader(Selected(alone, find_columns(columns, alone.feature_names, f"columns, in {reader.name}")), 0)
    view.clock = reader.clock
    return view
