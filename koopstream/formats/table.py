"""The table of formats. To add one: write its module, add its row, and give the contract test a sample."""

import enum
import os
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from ..base.errors import InputError
from .arrays.hdf5 import is_hdf5, open_hdf5
from .arrays.numpy_files import is_npy, is_npz, open_npy, open_npz
from .arrays.zarr_arrays import is_zipped_zarr, open_zarr
from .file import File, UnknownFormat, is_url
from .md.dcd import DcdReader
from .md.hdf5 import Hdf5MdReader
from .md.loaded import LoadedReader
from .md.netcdf import NetcdfReader, is_netcdf
from .md.pdb import PdbReader
from .md.trr import TrrReader
from .md.xtc import XtcReader
from .pickles import check_not_pickle
from .reader import Reader
from .tables.table import open_table


class Holds(Enum):
    ATOMS = "coordinates of atoms"
    FEATURES = "features"


class Rank(enum.IntEnum):
    """From a folder, only the files of the first rank present are taken: the rest are topologies, logs and notes."""

    TRAJECTORY = enum.auto()
    ARRAY = enum.auto()
    TABLE = enum.auto()
    TEXT = enum.auto()
    STRUCTURE = enum.auto()


@dataclass(frozen=True)
class Format:
    name: str
    holds: Holds
    endings: tuple[str, ...]
    open: Callable[[File], list[Reader]]  # an `MdReader.open`, for atoms
    rank: Rank | None  # None for a file that is read only when it is named
    signature: Callable[[File], bool] | None = None  # knows a file by its content, whatever its name

    def matches(self, file: File) -> bool:
        return file.name.lower().endswith(self.endings) or (self.signature is not None and self.signature(file))


_HDF5 = (".h5", ".hdf5", ".hdf")
_TABLES = (".colvar", ".xvg", ".csv", ".tsv", ".dat", ".traj")
_LOADED = (".gro", ".pdb.gz", ".xyz", ".xyz.gz", ".lammpstrj", ".mdcrd")
HDF5 = Format("HDF5", Holds.FEATURES, _HDF5, open_hdf5, Rank.ARRAY, is_hdf5)
ZARR = Format("Zarr", Holds.FEATURES, (".zarr", ".zip"), open_zarr, Rank.ARRAY, is_zipped_zarr)
TEXT = Format("other text tables", Holds.FEATURES, (".txt", ".log"), open_table, Rank.TEXT)
# In the order in which they are tried. What matches none is read as text.
FORMATS = (
    HDF5,
    Format("mdtraj's HDF5 and NetCDF-4", Holds.ATOMS, _HDF5, Hdf5MdReader.open, None, is_hdf5),
    Format("NumPy arrays", Holds.FEATURES, (".npy",), open_npy, Rank.ARRAY, is_npy),
    Format("NumPy archives", Holds.FEATURES, (".npz",), open_npz, Rank.ARRAY, is_npz),
    ZARR,
    Format("AMBER NetCDF", Holds.ATOMS, (".nc", ".ncdf", ".netcdf"), NetcdfReader.open, Rank.TRAJECTORY, is_netcdf),
    Format("XTC", Holds.ATOMS, (".xtc",), XtcReader.open, Rank.TRAJECTORY),
    Format("TRR", Holds.ATOMS, (".trr",), TrrReader.open, Rank.TRAJECTORY),
    Format("DCD", Holds.ATOMS, (".dcd",), DcdReader.open, Rank.TRAJECTORY),
    Format("PDB", Holds.ATOMS, (".pdb",), PdbReader.open, Rank.STRUCTURE),
    Format("text trajectories, loaded whole", Holds.ATOMS, _LOADED, LoadedReader.open, None),
    Format("text tables", Holds.FEATURES, _TABLES, open_table, Rank.TABLE),
    TEXT,
)


def format_of(file: File, wanted: Holds) -> Format:
    """Return a file's format. HDF5 can hold atoms or features, and there `wanted` decides."""
    if is_url(file.name) or os.path.isdir(file.name):
        return ZARR
    check_not_pickle(file)
    matching = (row for row in FORMATS if row.matches(file))
    first = next(matching, TEXT)
    if first.holds is wanted or first is not HDF5:
        return first
    return next((row for row in matching if row.holds is wanted), first)


def open_as(row: Format, file: File) -> list[Reader]:
    try:
        return row.open(file)
    except UnknownFormat as error:
        known = "; ".join(f"{row.name} ({' '.join(row.endings)})" for row in FORMATS)
        raise InputError(f"{error} It reads {known}.") from None
