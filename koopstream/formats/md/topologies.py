"""Finding and reading topologies."""

import os
import tempfile
from typing import TYPE_CHECKING, TypeAlias

from ...base.errors import InputError, listing
from ...base.files import PathLike
from ...molecules.frames import Frames
from ...molecules.system import Structure
from ..file import File
from .hdf5 import Hdf5MdReader, embedded_topology
from .pdb import PdbReader

if TYPE_CHECKING:
    import mdtraj

_TOPOLOGY_ENDINGS = (".pdb", ".gro", ".psf", ".prmtop", ".parm7")
_SELF_DESCRIBING = (".pdb", ".pdb.gz", ".gro")


TopologyLike: TypeAlias = "PathLike | mdtraj.Topology | mdtraj.Trajectory"


def load_structure(top: TopologyLike) -> Structure:
    import h5py
    import mdtraj

    if isinstance(top, mdtraj.Topology):
        return Structure(top)
    if isinstance(top, mdtraj.Trajectory):
        return Structure(top.topology, top.xyz)
    if not isinstance(top, str | os.PathLike) or not os.path.isfile(path := os.path.expanduser(top)):
        raise InputError(f"There is no topology file {top}. Give a path, or an mdtraj Topology or Trajectory.")
    if h5py.is_hdf5(path):
        reader = Hdf5MdReader(File(path))
        return Structure(embedded_topology(path), Frames(reader.read(0, 1)).xyz if reader.length else None)
    try:
        if path.lower().endswith(".pdb"):  # mdtraj would parse every model
            with tempfile.NamedTemporaryFile(suffix=".pdb") as first_model:
                first_model.write(PdbReader(File(path)).structure())
                first_model.flush()
                return load_structure(mdtraj.load_pdb(first_model.name))
        if path.lower().endswith((".gro", ".pdb.gz", ".cif", ".mol2")):
            return load_structure(mdtraj.load(path)[0])
        return Structure(mdtraj.load_topology(path))
    except Exception as error:  # mdtraj's parsers raise many kinds
        raise InputError(
            f"mdtraj cannot read the topology {top} ({error}). Give a PDB, GRO, PSF or prmtop file."
        ) from error


def find_topology(path: str, name: str) -> str:
    """Without `top=`: the file itself if it names its atoms, or else the only topology beside it."""
    import h5py

    if path.lower().endswith(_SELF_DESCRIBING) or (h5py.is_hdf5(path) and not path.lower().endswith(".nc")):
        return path
    folder = os.path.dirname(path)
    found = sorted(entry for entry in os.listdir(folder) if entry.lower().endswith(_TOPOLOGY_ENDINGS))
    if len(found) != 1:
        beside = f" Beside it are {listing(found)}." if found else ""
        raise InputError(f"{name} needs a topology. Pass top=, such as top='system.pdb'.{beside}")
    return os.path.join(folder, found[0])
