"""The table of formats. To add one: write its module, add its row, and give the contract test a sample."""

import enum
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from ..base.errors import InputError
from ..molecules.structure import Structure
from .arrays.hdf5 import is_hdf5, open_hdf5
from .arrays.netcdf import holds_features, is_netcdf, open_netcdf
from .arrays.numpy_files import is_npy, is_npz, open_npy, open_npz
from .arrays.zarr_arrays import is_zipped_zarr, open_zarr
from .file import File, UnknownFormat, is_url
from .md.dcd import DcdReader, is_dcd
from .md.desres import DesresReader
from .md.h5md import H5mdReader, is_h5md
from .md.hdf5 import Hdf5MdReader
from .md.mdanalysis import (
    MDANALYSIS_TOPOLOGIES,
    MDANALYSIS_TRAJECTORIES,
    MdanalysisFileReader,
    is_charmm_coordinates,
    load_with_mdanalysis,
)
from .md.netcdf import NetcdfReader
from .md.pdb import PdbReader
from .md.text import TEXT_TRAJECTORIES, TextTrajectoryReader, is_lammps_dump
from .md.topologies import is_prmtop, is_psf, load_mol2, load_prmtop, load_psf, load_with_mdtraj
from .md.trr import TrrReader
from .md.xtc import XtcReader, scan_xtc
from .reader import Reader
from .scans import Scan
from .tables.parquet import is_parquet, open_parquet
from .tables.table import open_table

_PROTOCOLS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def check_not_pickle(file: File) -> None:
    """Refuse a pickle, since loading one runs whatever it holds."""
    if file.name.lower().endswith((".pkl", ".pickle")) or file.head.startswith(_PROTOCOLS):
        raise InputError(f"{file.name} is a pickle, which is never loaded. Save the arrays with numpy.savez instead.")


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
    scan: Callable[[File], Scan] | None = None  # the slow part of opening, which can be done apart and kept


@dataclass(frozen=True)
class TopologyFormat:
    """A format that names atoms and is no trajectory. Those that are both give `MdReader.own_structure`."""

    name: str
    endings: tuple[str, ...]
    load: Callable[[File], Structure]
    signature: Callable[[File], bool] | None = None

    def matches(self, file: File) -> bool:
        return file.ending in self.endings or (self.signature is not None and self.signature(file))


_HDF5 = (".h5", ".hdf5", ".hdf")
_NETCDF = (".nc", ".ncdf", ".netcdf")
_TABLES = (".colvar", ".xvg", ".csv", ".tsv", ".dat", ".traj")
ZARR = Format("Zarr", Holds.FEATURES, (".zarr", ".zip"), open_zarr, Rank.ARRAY, is_zipped_zarr)
DESRES = Format("DESRES, by mdtraj", Holds.ATOMS, (".dtr", ".stk"), DesresReader.open, None)
TEXT = Format("other text tables", Holds.FEATURES, (".txt", ".log"), open_table, Rank.TEXT)
FORMATS = (
    Format("H5MD", Holds.ATOMS, (".h5md",), H5mdReader.open, Rank.TRAJECTORY, is_h5md),
    Format("mdtraj's HDF5 and NetCDF-4", Holds.ATOMS, _HDF5, Hdf5MdReader.open, None, is_hdf5),
    Format("HDF5", Holds.FEATURES, _HDF5, open_hdf5, Rank.ARRAY, is_hdf5),
    Format("NumPy arrays", Holds.FEATURES, (".npy",), open_npy, Rank.ARRAY, is_npy),
    Format("NumPy archives", Holds.FEATURES, (".npz",), open_npz, Rank.ARRAY, is_npz),
    ZARR,
    Format("Parquet", Holds.FEATURES, (".parquet", ".pq"), open_parquet, Rank.TABLE, is_parquet),
    Format("AMBER NetCDF", Holds.ATOMS, _NETCDF, NetcdfReader.open, Rank.TRAJECTORY, is_netcdf),
    Format("classic NetCDF", Holds.FEATURES, _NETCDF, open_netcdf, None, holds_features),
    Format("XTC", Holds.ATOMS, (".xtc",), XtcReader.open, Rank.TRAJECTORY, scan=scan_xtc),
    Format("TRR", Holds.ATOMS, (".trr",), TrrReader.open, Rank.TRAJECTORY),
    Format("DCD", Holds.ATOMS, (".dcd",), DcdReader.open, Rank.TRAJECTORY, is_dcd),
    Format("PDB", Holds.ATOMS, (".pdb", ".ent", ".pdb1"), PdbReader.open, Rank.STRUCTURE),
    Format(
        "others, by MDAnalysis",
        Holds.ATOMS,
        MDANALYSIS_TRAJECTORIES,
        MdanalysisFileReader.open,
        None,
        is_charmm_coordinates,
    ),
    Format("other text, loaded whole", Holds.ATOMS, TEXT_TRAJECTORIES, TextTrajectoryReader.open, None, is_lammps_dump),
    DESRES,
    Format("text tables", Holds.FEATURES, _TABLES, open_table, Rank.TABLE),
    TEXT,
)
TOPOLOGIES = (
    TopologyFormat("AMBER", (".prmtop", ".parm7", ".prm7", ".parm"), load_prmtop, is_prmtop),
    TopologyFormat("PSF", (".psf",), load_psf, is_psf),
    TopologyFormat("mol2", (".mol2",), load_mol2),
    TopologyFormat("others, by mdtraj", (".cif", ".mmcif", ".pdbx", ".hoomdxml", ".lh5"), load_with_mdtraj),
    TopologyFormat("others, by MDAnalysis", MDANALYSIS_TOPOLOGIES, load_with_mdanalysis),
)


def format_of(file: File, wanted: Holds) -> Format:
    """Return a file's format: by its content where that tells, else by its ending, and else text.

    HDF5 can hold atoms or features, so rows of the `wanted` kind are tried first. Otherwise their order decides.
    """
    if is_url(file.name) or os.path.isdir(file.name):
        return DESRES if file.ending in DESRES.endings else ZARR
    check_not_pickle(file)
    rows = sorted(FORMATS, key=lambda row: row.holds is not wanted)
    by_content = (row for row in rows if row.signature is not None and row.signature(file))
    by_ending = (row for row in rows if file.ending in row.endings)
    return next(itertools.chain(by_content, by_ending), TEXT)


def open_as(row: Format, file: File) -> list[Reader]:
    try:
        return row.open(file)
    except UnknownFormat as error:
        known = "; ".join(f"{row.name} ({' '.join(row.endings)})" for row in FORMATS)
        raise InputError(f"{error} It reads {known}.") from None
