"""From whatever a user passes to one reader for each trajectory."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..base import files
from ..base.errors import InputError
from ..data.trajectories import Trajectories, Trajectory
from ..formats.arrays.hdf5 import from_h5py_object
from ..formats.arrays.layout import arrange
from ..formats.arrays.memory import ArrayReader, Sliceable, open_arrays
from ..formats.arrays.zarr_arrays import from_zarr_object
from ..formats.file import Choice, File
from ..formats.md.mdanalysis import UniverseReader
from ..formats.md.memory import MdtrajReader
from ..formats.reader import Reader
from ..formats.table import Holds, format_of, open_as
from ..formats.tables.data_frames import FrameReader, open_data_frame
from ..formats.tables.table import TableReader
from .checks import warn_if_lagged_copies, warn_of_repeats
from .md_files import MdOpener
from .paths import files_of
from .restarts import join
from .scanning import scan_all

if TYPE_CHECKING:
    import distributed

# A path, folder, glob or URL; an array or a library's own object; `Trajectories`; or a list of those.
DataLike: TypeAlias = files.PathLike | Trajectories | Trajectory | Sliceable | Iterable[Any]


@dataclass(frozen=True)
class Inputs:
    """Opens the items of one call. `md_opener` is None unless MD files are expected."""

    choice: Choice
    md_opener: MdOpener | None

    def scanned(self, inputs: object, client: "distributed.Client | None") -> "Inputs":
        """Return these with the scans of all the MD files among `inputs`."""
        if self.md_opener is None:
            return self
        scans = scan_all([File(path, self.choice) for path in _paths_in(inputs)], client)
        return replace(self, choice=replace(self.choice, scans={**self.choice.scans, **scans}))

    def readers(self, inputs: Any) -> list[Reader]:
        inputs = _runs_apart(inputs)
        warn_if_lagged_copies(inputs)
        most_axes = 1 if self.choice.layout == "trajectories" else 2
        if not _is_list(inputs):
            found = self._item(inputs, "array 0")
        elif isinstance(inputs, list | tuple) and all(type(x) is np.ndarray and x.ndim <= most_axes for x in inputs):
            found = open_arrays(inputs)
        else:
            found = []
            for index, item in enumerate(inputs):
                name = f"array {index}"
                found += self._split(item, name) if _is_list(item) else self._item(item, name)
        if not found:
            raise InputError("There are no files or arrays to read: the input is empty.")
        warn_of_repeats(found)
        return found

    def _split(self, items: Iterable[object], name: str) -> list[Reader]:
        """Open the files of one trajectory."""
        parts = [part for item in items for part in (files_of(os.fspath(item)) if _is_path(item) else [item])]
        if not parts:
            raise InputError("An inner list of the input is empty. List the files of that trajectory, or leave it out.")
        warn_if_lagged_copies(parts)
        opened = [self._item(part, name) for part in parts]
        for readers in opened:
            # A table whose time jumps gives several, but those are in order.
            if len(readers) > 1 and not isinstance(readers[0].locate(0)[0], TableReader | FrameReader):
                raise InputError(
                    f"An inner list is one trajectory split over files, but {readers[0].name} is one of "
                    f"{len(readers)} in its file. Choose one with datasets=, or use a flat list."
                )
        warn_of_repeats([readers[0] for readers in opened])
        return join(opened, self.choice.ignore_time)

    def _item(self, item: Any, name: str) -> list[Reader]:
        if _is_path(item):
            return [reader for path in files_of(os.fspath(item)) for reader in self._file(File(path, self.choice))]
        if isinstance(item, Trajectories):
            return [trajectory.as_reader() for trajectory in item]
        if isinstance(item, Trajectory):
            return [item.as_reader()]
        library = type(item).__module__.partition(".")[0]
        if library == "zarr" and hasattr(item, "store"):
            return from_zarr_object(item, name, self.choice)
        if library == "h5py":
            return from_h5py_object(item, self.choice)
        if library in ("mdtraj", "MDAnalysis"):
            return [self._md_object(item, name.replace("array", "trajectory"))]
        if library in ("pandas", "polars") and type(item).__name__ in ("DataFrame", "Series"):
            return open_data_frame(item, name, self.choice)
        if library == "pandas" or isinstance(item, list | tuple | range):
            return arrange(ArrayReader(_as_array(item, name), name), self.choice)
        if hasattr(item, "shape") and hasattr(item, "dtype") and library != "scipy":
            if not all(isinstance(size, int | np.integer) for size in item.shape):
                raise InputError(f"{name} has an unknown shape. For a Dask array, call compute_chunk_sizes() first.")
            return arrange(ArrayReader(item, name), self.choice)
        raise InputError(
            f"Cannot read frames from a {type(item).__name__}. Pass a path, a glob, an array, or a list of those."
        )

    def _md_object(self, item: Any, name: str) -> Reader:
        if self.md_opener is None:
            raise InputError(
                f"A {type(item).__name__} holds atoms, so it needs features=. Pass koopstream.open(it, "
                "features='torsions'), or an array of its features."
            )
        if hasattr(item, "xyz"):
            return self.md_opener.narrowed(MdtrajReader(item, name), self.choice)
        if hasattr(item, "atoms") and hasattr(item, "universe"):
            return self.md_opener.narrowed(UniverseReader(item, name), self.choice)
        raise InputError(f"Cannot read frames from a {type(item).__name__}. Pass a Trajectory, Universe or AtomGroup.")

    def _file(self, file: File) -> list[Reader]:
        if self.md_opener is not None:
            return [self.md_opener.open(file)]
        row = format_of(file, Holds.FEATURES)
        if row.holds is Holds.ATOMS:
            raise InputError(
                f"{file.name} is an MD file, which needs features=, such as features='torsions', and top=."
            )
        return open_as(row, file)


def _paths_in(inputs: object) -> list[str]:
    if isinstance(inputs, list | tuple):
        return [path for item in inputs for path in _paths_in(item)]
    return files_of(os.fspath(inputs)) if _is_path(inputs) else []


def _runs_apart(inputs: Any) -> Any:
    """Turn runs of unequal length into a list of arrays: an array of arrays, or lists of whole numbers."""
    if isinstance(inputs, np.ndarray) and inputs.dtype == object and inputs.ndim == 1:
        if all(isinstance(run, np.ndarray | list) for run in inputs):
            return [np.asarray(run) for run in inputs]
    if isinstance(inputs, list | tuple) and all(isinstance(run, list | tuple) for run in inputs):
        is_ragged = len({len(run) for run in inputs}) > 1
        if is_ragged and all(isinstance(label, int | np.integer) for run in inputs for label in run):
            return [np.array(run, np.int64) for run in inputs]
    return inputs


def _is_path(item: object) -> TypeGuard[files.PathLike]:
    return isinstance(item, str | os.PathLike)


def _is_list(inputs: object) -> bool:
    """Tell a list of inputs from one input, which may be a list of numbers or of rows."""
    if not isinstance(inputs, list | tuple):
        return hasattr(inputs, "__next__") or type(inputs).__name__ == "dict_values"
    first = inputs[0] if inputs else None
    if isinstance(first, list | tuple) and first:
        first = first[0]
    return not isinstance(first, Real | np.bool_)


def _as_array(values: ArrayLike, name: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(
            f"{name} has rows of unequal length. For several trajectories, pass a list of arrays."
        ) from error
