"""Finding and reading the topology that goes with MD files."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from ..base.errors import InputError, listing
from ..base.files import PathLike
from ..molecules.structure import Structure
from .content import plain_name
from .file import File
from .formats import TOPOLOGIES, Holds, format_of, open_as
from .md.mdanalysis import UniverseReader, as_structure
from .md.reader import MdReader, OwnStructure

if TYPE_CHECKING:
    import MDAnalysis
    import mdtraj

TopologyLike: TypeAlias = "PathLike | mdtraj.Topology | mdtraj.Trajectory | MDAnalysis.Universe"
# Looked for beside a trajectory, in this order.
_BESIDE = ((".pdb", ".gro", ".psf", ".prmtop", ".parm7"), (".tpr", ".prm7", ".top", ".mol2", ".cif", ".dms"))


def load_structure(top: TopologyLike) -> Structure:
    import mdtraj

    if isinstance(top, mdtraj.Topology):
        return Structure(top)
    if isinstance(top, mdtraj.Trajectory):
        return Structure.from_mdtraj(top)
    if type(top).__module__.startswith("MDAnalysis"):
        if not hasattr(top.atoms.universe, "trajectory"):  # type: ignore[union-attr]
            return as_structure(top.atoms, None)  # type: ignore[union-attr]
        return UniverseReader(top, "top=").own_structure().load()
    if not isinstance(top, str | os.PathLike) or not os.path.isfile(path := os.path.expanduser(top)):
        raise InputError(f"There is no topology file {top}. Give a path, or an mdtraj Topology or Trajectory.")
    return structure_in(File(path)).load()


def structure_in(file: File) -> OwnStructure:
    """Return the topology that a file holds, to be loaded unless one of the same key has been."""
    import xxhash

    for row in TOPOLOGIES:
        if row.matches(file):
            return OwnStructure(xxhash.xxh3_64_intdigest(Path(file.path).read_bytes()), partial(row.load, file))
    trajectory = format_of(file, Holds.ATOMS)
    if trajectory.holds is Holds.ATOMS:
        (reader,) = open_as(trajectory, file)
        if isinstance(reader, MdReader) and (own := reader.own_structure()):
            return own
    known = listing([ending for row in TOPOLOGIES for ending in row.endings], 20)
    raise InputError(f"{file.name} holds no topology. Pass top= a PDB or GRO file, or one of {known}.")


def topologies_beside(file: File) -> list[str]:
    folder = os.path.dirname(os.path.abspath(file.name))
    names = sorted(name for name in os.listdir(folder) if not name.startswith((".", "#")))
    for endings in _BESIDE:
        if found := [os.path.join(folder, name) for name in names if plain_name(name).endswith(endings)]:
            return found
    return []
