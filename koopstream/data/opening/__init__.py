"""`koopstream.open`: readers, then skip and stride, then features, then columns and their cosines and sines."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...base import options
from ...base.errors import InputError, collecting_warnings
from ...base.files import PathLike
from ...base.machine import within_memory
from ...io.bundles import unbundled
from ...io.file import Choice
from ...io.handles import files_kept_open
from ...io.reader import Clock, Reader
from ...io.scans import scans_in
from ...molecules.selections import Selection
from .. import lineages
from ..angles import TrigLike, with_trig
from ..columns import ColumnsLike, find_columns
from ..features.featurizer import FeaturesLike
from ..sources import Source, Stored
from ..suspects import mark_biased
from ..trajectories import Trajectories
from ..view_reader import ViewReader
from ..views import Mapped, Selected, Strided, on_grid
from .checks import check_alike
from .clocks import check_dt, measure_spacings, stamped_clock, stored_clock
from .inputs import DataLike, readers_of
from .md_files import MdOpener
from .parts import check_pattern
from .systems import Systems, TopologiesLike

if TYPE_CHECKING:
    import distributed

TIME = "time"  # the check that `ignore_time` turns off
CHECKS = ("atoms", "bias", "columns", "copies", "ensembles", "weights")
_FINEST = 1e-100  # resolution; with a finer one, the squares of the steps may overflow


@within_memory()
def open(
    inputs: DataLike,
    *,
    datasets: str | Sequence[str] | None = None,
    parts: str | None = None,
    columns: ColumnsLike | None = None,
    trig: TrigLike = False,
    top: TopologiesLike | None = None,
    system: str | Sequence[str] | None = None,
    select: Selection | None = None,
    features: FeaturesLike | None = None,
    whole: bool = True,
    length_unit: str | None = None,
    resolution: float | None = None,
    skip: int = 0,
    stride: int = 1,
    dt: float | str | None = None,
    unit: str | None = None,
    layout: str | None = None,
    allow_missing: bool = False,
    ignore_time: bool = False,
    unchecked: str | Sequence[str] = (),
    storage_options: Mapping[str, Any] | None = None,
    store: PathLike | None = None,
    client: distributed.Client | None = None,
) -> Trajectories:
    """Describe trajectories without reading their frames.

    Parameters
    ----------
    inputs : path, folder, glob, URL, array of shape (frames, features), or a list of those
        An inner list is one trajectory split over files. A data frame, an xarray object, an
        `mdtraj.Trajectory`, and an MDAnalysis `Universe` or `AtomGroup` are taken too.
    datasets : str or list of str, optional
        Paths or patterns of the arrays to take from HDF5, Zarr or NPZ. In a WESTPA file, such as "auxdata/x".
    parts : str, optional
        A pattern for one folder or file name, such as "results*". Files whose paths differ only in that name are one
        trajectory, in natural order. A part that is missing from the numbering ends it, and another starts.
    columns : name, pattern, number, or a list of those, optional
        The features to keep, in this order. Numbers count from 0; a table's time is not a feature. In a table without a
        header, the numbers also count the time column, which is left out unless you choose it.
    trig : bool, columns, or dict
        Put the cosine and sine of angles in their place. True takes the columns that the file marks as periodic.
        Others are taken as radians, unless a dict gives their periods: `{"phi": 360}`.
    top : path or topology, or a list of those, optional
        The topology of MD files. A list has one for each item of `inputs` or for each run. The features are then
        those that all the systems have, matched by chain, residue number and atom name.
    system : str or list of str, optional
        A name for each item of `inputs` or for each run, as `systems` gives them back. Runs with the same name form one
        system. By default, runs of the same solute form one, named after their topology's file.
    select : str or list of int, optional
        The atoms of MD files to keep: a selection such as "protein", or their numbers.
    features : str, feature, function, or a list of those, optional
        What to compute from the atoms: a name such as "torsions", a `koopstream.features` object, or a function of an
        `mdtraj.Trajectory`.
    whole : bool
        Make molecules whole, and put those of a complex side by side, before any feature sees them. With False,
        atoms stay as they are stored, and all distances go to the nearest image.
    length_unit : str, optional
        The unit of coordinates in plain (frames, atoms, 3) arrays, or in H5MD that names none: "nm" or "angstrom".
    resolution : float, optional
        Round the features to multiples of this, such as 2**-10 for nm. They are then summed as integers, which is up
        to three times as fast, and `featurize` stores them in 16 bits. Results keep the features' units.
    skip, stride : int
        Use the view `[skip::stride]` of each trajectory. Lags count frames of that view.
    dt : float or "auto", optional
        The time between stored frames, before the stride. "auto" takes it from time stamps. Without a `dt`, times are
        reported in stored frames.
    unit : str, optional
        The unit of `dt`, such as "ps", and so of every reported time.
    layout : {"trajectories", "frames"}, optional
        What the first axis counts, in a 3-D array or a 2-D array of integer labels. "frames" also keeps a table
        whole, whatever its columns are named.
    allow_missing : bool
        Read chunks that were never written as the fill value, where they are otherwise refused.
    ignore_time : bool
        Take frames and files as evenly spaced, and `dt` as true, whatever their time stamps say.
    unchecked : str or list of str
        Turn off heuristic checks, if you know that the input is sound. "atoms": the order of atoms and the unit of
        length are right. "bias": a bias column does not make the run biased. "columns": models take angles and the
        columns of a bias as they are, and `resolution` holds however coarse. "copies": a run may count twice.
        "ensembles": windows and temperatures are as described, and in equilibrium. "weights": they are used as they are
        given.
    storage_options : dict, optional
        Passed to fsspec, for a URL.
    store, client : optional
        The store and Dask client that you will give to `accumulate`. Opening must scan each XTC file for the positions
        of its frames. The store remembers those for unchanged files, and the cluster scans the rest.

    Returns
    -------
    Trajectories
        Lazy data, with `map`, `delay`, `load` and `write`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open([np.zeros((10, 2)), np.zeros((5, 2))], skip=1, stride=2)
    >>> data.lengths, data.n_features
    ([5, 2], 2)
    """
    skip, stride = options.check_integer("skip", skip, 0), options.check_integer("stride", stride)
    step = (
        None
        if dt is None or (isinstance(dt, str) and dt == "auto")
        else options.check_number("dt, unless it is 'auto',", dt)
    )
    options.check_choice("layout", layout, (None, "trajectories", "frames"))
    scans = {} if store is None else scans_in(os.path.expanduser(store))
    check_pattern(parts)
    is_md = any(option is not None for option in (top, select, features, length_unit))
    waived = _waived(unchecked, ignore_time, inputs)
    choice = Choice(
        _patterns(datasets),
        layout,
        allow_missing,
        ignore_time,
        storage_options,
        scans,
        is_md,
        length_unit,
        "copies" in waived,
    )
    checks_atoms = "atoms" not in waived
    systems = (
        Systems(top, lambda one: MdOpener(one, select, features, bool(whole), length_unit, checks_atoms))
        if is_md
        else None
    )
    with files_kept_open, collecting_warnings() as notes:
        if isinstance(inputs, Trajectories) and not is_md and parts is None and system is None:
            source = inputs.source
            clock = Clock(inputs.dt, inputs.unit) if inputs.dt else None
            notes += inputs.notes
            if ignore_time or "bias" in waived - inputs.unchecked:
                source = _unmarked(source, waived)
        else:
            readers = readers_of(inputs, choice, parts, systems, client, system)
            if columns is not None and not is_md:
                readers = [reader.with_unnamed_clocks() for reader in readers]
            mark_biased(readers, "bias" in waived)
            if columns is not None and not is_md and _headers_differ(readers):
                readers, columns = [_own_columns(reader, columns) for reader in unbundled(readers)], None
            check_alike(readers)
            source = Stored(readers)
            if len(source.readers) > 1 and dt is None and TIME not in waived:
                measure_spacings(readers, has_dt=False)
            if dt is None:
                clock = stored_clock(readers, unit)
            elif any(isinstance(reader, ViewReader) and reader.source.spacing > 1 for reader in readers):
                raise InputError("dt cannot be set on a list of strided views. Pass it where each one is opened.")
        if step is not None and lineages.strides(source):
            raise InputError("dt cannot be set on a weighted ensemble that has a stride. Pass both in one call.")
        if step is not None and TIME not in waived:
            measure_spacings(source.readers.holders, has_dt=True)
            check_dt(source.readers.holders, Clock(step, unit))
        if dt is not None:
            clock = stamped_clock(source.readers.holders, unit) if step is None else Clock(step, unit)
    if unit is not None and (clock is None or clock.unit != unit):
        raise InputError(f"unit={unit!r} needs dt=, the time between stored frames in that unit.")
    if (skip, stride) != (0, 1):
        if source.branching:
            source, clock = lineages.thinned(source, clock, skip, stride)
        else:
            source = Strided(source, skip, stride)
    if systems is not None:
        source = Mapped(source, systems.featurizer, "features")
    if columns is not None and not (isinstance(columns, slice) and columns == slice(None)):
        source = Selected(source, find_columns(columns, source.feature_names))
    if trig is not False and trig is not None:
        source = with_trig(source, trig)
    if resolution is not None:
        with files_kept_open, collecting_warnings() as doubts:
            source = on_grid(source, options.check_number("resolution", resolution, _FINEST), "columns" in waived)
        notes += doubts
    return Trajectories(source, clock.dt if clock else None, clock.unit if clock else None, tuple(notes), waived)


def as_trajectories(data: DataLike) -> Trajectories:
    """Accept whatever `open` takes."""
    return data if isinstance(data, Trajectories) else open(data)


def _waived(unchecked: str | Sequence[str], ignore_time: bool, inputs: Any) -> frozenset[str]:
    """Return the checks that are off: by this call, or by those that opened its inputs."""
    names = unchecked if isinstance(unchecked, list | tuple | set | frozenset) else [unchecked]
    given = {str(options.check_choice("unchecked", name, CHECKS)) for name in names}
    items = inputs if isinstance(inputs, list | tuple) and inputs else [inputs]
    are_views = all(isinstance(item, Trajectories) for item in items)
    inherited = frozenset.intersection(*(item.unchecked for item in items)) if are_views else frozenset()
    return inherited | given | ({TIME} if ignore_time else set())


def _unmarked(source: Source, waived: frozenset[str]) -> Source:
    """Return the same view of readers that have forgotten what the checks which are now off had found."""
    readers = [copy.copy(reader) for reader in source.readers.holders]
    for reader in readers:
        reader.spacing = None if TIME in waived else reader.spacing
    if "bias" in waived:
        mark_biased(readers, is_harmless=True)
    return source.on_readers(source.readers.through(readers))


def _patterns(datasets: str | Sequence[str] | None) -> Sequence[str] | None:
    patterns = [datasets] if isinstance(datasets, str) else datasets
    if patterns is not None and not (isinstance(patterns, Sequence) and all(isinstance(p, str) for p in patterns)):
        raise InputError(f"datasets takes names or patterns, such as 'run*'; got {datasets!r}.")
    return patterns


def _headers_differ(readers: Sequence[Reader]) -> bool:
    return len({reader.column_names for reader in readers if reader.length}) > 1


def _own_columns(reader: Reader, columns: ColumnsLike) -> Reader:
    """Pick columns by each file's own header, where the headers differ."""
    if not reader.length:
        return reader
    alone: Source = Stored([reader])
    view = ViewReader(Selected(alone, find_columns(columns, alone.feature_names, f"columns, in {reader.name}")), 0)
    view.clock = reader.clock
    return view
