"""From whatever a user passes to one reader for each trajectory."""

import gc
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..base.errors import InputError, listing, warn
from . import paths
from .hdf5 import check_written, open_hdf5
from .layout import Choice, Entry, choose
from .md.amber import Hdf5MdReader, NetcdfReader
from .md.dcd import DcdReader
from .md.frames import MdReader
from .md.gromacs import TrrReader, XtcReader
from .md.pdb import LoadedReader, PdbReader
from .md.system import System
from .numpy_files import open_npy, open_npz
from .reader import ArrayReader, Reader
from .restarts import check_even, join
from .text.table import open_table
from .trajectories import Trajectories, Trajectory
from .zarr_arrays import from_zarr_object, open_zarr

_OF_FEATURES = {"hdf5": open_hdf5, "zarr": open_zarr, "npy": open_npy, "npz": open_npz, "table": open_table}
_OF_ATOMS: dict[str, Callable[[str, str], MdReader]] = {
    "xtc": XtcReader,
    "trr": TrrReader,
    "dcd": DcdReader,
    "netcdf": NetcdfReader,
    "pdb": PdbReader,
}
# Given the first MD file's path and name: the molecule, and the atoms to read.
Molecule = Callable[[str, str], tuple[System, np.ndarray]]


class Inputs:
    """Opens the items of one call. `molecule` is None unless MD files are expected."""

    def __init__(self, choice: Choice, molecule: Molecule | None) -> None:
        self.choice, self.molecule = choice, molecule

    def readers(self, inputs: Any) -> list[Reader]:
        if not _is_list(inputs):
            found = self._item(inputs, "array 0")
        elif isinstance(inputs, list | tuple) and all(type(item) is np.ndarray and item.ndim < 3 for item in inputs):
            found = _array_readers(inputs)
        else:
            found = []
            for index, item in enumerate(inputs):
                found += (self._split if _is_list(item) else self._item)(item, f"array {index}")
        if not found:
            raise InputError("There are no files or arrays to read: the input is empty.")
        _warn_of_repeats(found)
        return found

    def _split(self, items: Iterable[Any], name: str) -> list[Reader]:
        """Open the files of one trajectory."""
        files = []
        for item in items:
            for part in paths.expand(os.fspath(item)) if isinstance(item, str | os.PathLike) else [item]:
                files.append(self._item(part, name))
                if len(files[-1]) > 1 and not (isinstance(part, str) and paths.format_of(part) == "table"):
                    raise InputError(
                        f"An inner list is one trajectory split over files, but {files[-1][0].name} is one of "
                        f"{len(files[-1])} in its file. Choose one with datasets=, or use a flat list."
                    )
        if not files:
            raise InputError("An inner list of the input is empty. List the files of that trajectory, or leave it out.")
        _warn_of_repeats([readers[0] for readers in files])
        return join(files, self.choice.ignore_time)

    def _item(self, item: Any, name: str) -> list[Reader]:
        if isinstance(item, str | os.PathLike):
            return [reader for file in paths.expand(os.fspath(item)) for reader in self._file(file)]
        if isinstance(item, Trajectories):
            return [trajectory.as_reader() for trajectory in item]
        if isinstance(item, Trajectory):
            return [item.as_reader()]
        library = type(item).__module__.partition(".")[0]
        if library == "zarr" and hasattr(item, "store"):
            return from_zarr_object(item, name, self.choice)
        if library == "h5py":
            return self._h5py_object(item)
        if library == "mdtraj":
            raise InputError("An mdtraj.Trajectory is not read directly. Pass its file, or an array of its features.")
        if library == "pandas" or isinstance(item, list | tuple | range):
            reader = ArrayReader(_as_array(item, name), name)
            reader.column_names = tuple(map(str, item.columns)) if hasattr(item, "columns") else None
            return self.choice.arrange(reader)
        if hasattr(item, "shape") and hasattr(item, "dtype") and library != "scipy":
            if not all(isinstance(size, int | np.integer) for size in item.shape):
                raise InputError(f"{name} has an unknown shape. For a Dask array, call compute_chunk_sizes() first.")
            return self.choice.arrange(ArrayReader(item, name))
        raise InputError(
            f"Cannot read frames from a {type(item).__name__}. Pass a path, a glob, an array, or a list of those."
        )

    def _file(self, name: str) -> list[Reader]:
        path, kind = name if paths.is_url(name) else os.path.realpath(name), paths.format_of(name)
        if self.molecule is None and kind in _OF_FEATURES:
            return _OF_FEATURES[kind](path, name, self.choice)
        if self.molecule is None:
            raise InputError(f"{name} is an MD file, which needs features=, such as features='torsions', and top=.")
        if kind in _OF_FEATURES and kind != "hdf5":
            raise InputError(
                f"top=, select= and features= are for MD files, and {name} is none. Use columns= or map()."
            )
        system, atoms = self.molecule(os.path.abspath(name), name)
        if kind == "hdf5":
            reader: MdReader = Hdf5MdReader(path, name, self.choice.allow_missing)
        else:
            reader = _OF_ATOMS[kind](path, name) if kind in _OF_ATOMS else LoadedReader(path, name, system.whole)
        system.check([reader])
        reader = reader.of_atoms(atoms)
        if not self.choice.ignore_time:
            check_even(reader)
        return [reader]

    def _h5py_object(self, item: Any) -> list[Reader]:
        """Read through the file's path, so that the result can travel to other processes and outlive the object."""
        if not item:
            raise InputError("That h5py object's file is closed. Pass its path, with datasets= to choose within it.")
        file, is_dataset = item.file, hasattr(item, "shape")
        if file.driver == "sec2" and item.name and os.path.isfile(file.filename):
            return open_hdf5(os.path.realpath(file.filename), file.filename, self.choice, item)

        def reader(dataset: Any) -> Reader:
            if not self.choice.allow_missing:
                check_written(dataset, str(dataset.name))
            return ArrayReader(dataset, str(dataset.name))

        if is_dataset:
            return self.choice.arrange(reader(item))
        datasets = [(key, value) for key, value in item.items() if hasattr(value, "shape")]
        return choose([Entry(k, v.shape, v.dtype, lambda v=v: reader(v)) for k, v in datasets], item.name, self.choice)  # type: ignore[misc]


def _array_readers(arrays: Sequence[np.ndarray]) -> list[Reader]:
    """Open what may be very many arrays. That makes no garbage, yet collecting would take most of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return [ArrayReader(array, f"array {index}") for index, array in enumerate(arrays)]
    finally:
        if collecting:
            gc.enable()


def _is_list(inputs: Any) -> bool:
    """Tell a list of inputs from one input, which may be a list of numbers or of rows."""
    if isinstance(inputs, list | tuple):
        first = (
            inputs[0][0] if inputs and isinstance(inputs[0], list | tuple) and inputs[0] else next(iter(inputs), None)
        )
        return not isinstance(first, Real | np.bool_)
    return hasattr(inputs, "__next__") or type(inputs).__name__ == "dict_values"


def _as_array(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(
            f"{name} has rows of unequal length. For several trajectories, pass a list of arrays."
        ) from error


def _warn_of_repeats(readers: Sequence[Reader]) -> None:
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
