"""The molecule behind MD files: its topology, the atoms chosen, and a reference structure."""

import json
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.errors import InputError, listing
from ..hdf5 import open_file
from .amber import Hdf5MdReader
from .frames import MdReader, coordinates
from .pdb import PdbReader

_TOPOLOGY_ENDINGS = (".pdb", ".gro", ".psf", ".prmtop", ".parm7")
_SELF_DESCRIBING = (".pdb", ".pdb.gz", ".gro")


@dataclass(frozen=True, eq=False)
class System:
    topology: Any  # of the chosen atoms
    atoms: np.ndarray  # their numbers in the files
    structure: np.ndarray | None  # their coordinates in the topology's file, if it has any
    whole: Any  # the topology of all the atoms in the files
    name: str

    @property
    def n_stored(self) -> int:
        return self.whole.n_atoms

    def check(self, readers: Sequence[MdReader]) -> None:
        for reader in readers:
            if reader.length and reader.n_atoms != self.n_stored:
                raise InputError(
                    f"{reader.name} has {reader.n_atoms:,} atoms, but the topology {self.name} has {self.n_stored:,}. "
                    "Give top= a topology of just the atoms that were saved."
                )


def select_atoms(topology: Any, selection: Any, option: str = "select") -> np.ndarray:
    """Return atom numbers for a text in mdtraj's selection language, or check a list of them."""
    if isinstance(selection, str):
        try:
            atoms = topology.select(selection)
        except Exception as error:  # the parser raises many kinds
            raise InputError(
                f"{option}={selection!r} is not a selection that mdtraj understands. Try 'protein and name CA'."
            ) from error
    else:
        atoms = np.asarray(selection)
    if not atoms.size:
        residues = listing(list(dict.fromkeys(residue.name for residue in topology.residues)), 12)
        raise InputError(f"{option}={selection!r} picks no atom: the selection is empty. The residues are {residues}.")
    if atoms.dtype.kind not in "iu" or atoms.min() < 0 or atoms.max() >= topology.n_atoms:
        raise InputError(f"{option} takes a selection, or atom numbers from 0 to {topology.n_atoms - 1}.")
    return atoms.astype(np.int64)


def _embedded_topology(path: str) -> Any:
    """Build the topology that mdtraj's HDF5 format holds as JSON; mdtraj itself would need PyTables."""
    import mdtraj

    with open_file(path, path) as file:
        if "topology" not in file:
            raise InputError(f"{path} holds no topology. Pass top=, such as top='system.pdb'.")
        described = json.loads(np.ravel(file["topology"][()])[0])
    topology = mdtraj.Topology()

    def ordered(items: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return sorted(items, key=lambda item: item["index"])

    for chain_entry in ordered(described["chains"]):
        chain = topology.add_chain()
        for entry in ordered(chain_entry["residues"]):
            residue = topology.add_residue(entry["name"], chain, entry.get("resSeq"), entry.get("segmentID", ""))
            for atom in ordered(entry["atoms"]):
                try:
                    element = mdtraj.element.get_by_symbol(atom["element"])
                except KeyError:
                    element = mdtraj.element.virtual
                topology.add_atom(atom["name"], element, residue)
    for first, second in described["bonds"]:
        topology.add_bond(topology.atom(first), topology.atom(second))
    return topology


def load_structure(top: Any) -> tuple[Any, np.ndarray | None]:
    """Return the topology of a path or an mdtraj object, and its (frames, atoms, 3) coordinates if it has any."""
    import h5py
    import mdtraj

    if isinstance(top, mdtraj.Topology):
        return top, None
    if isinstance(top, mdtraj.Trajectory):
        return top.topology, top.xyz
    if not isinstance(top, str | os.PathLike) or not os.path.isfile(path := os.path.expanduser(top)):
        raise InputError(f"There is no topology file {top}. Give a path, or an mdtraj Topology or Trajectory.")
    if h5py.is_hdf5(path):
        reader = Hdf5MdReader(os.path.realpath(path), path, allow_missing=False)
        return _embedded_topology(path), coordinates(reader.read(0, 1)) if reader.length else None
    try:
        if path.lower().endswith(".pdb"):  # mdtraj would parse every model
            with tempfile.NamedTemporaryFile(suffix=".pdb") as first_model:
                first_model.write(PdbReader(path, path).structure())
                first_model.flush()
                return load_structure(mdtraj.load_pdb(first_model.name))
        if path.lower().endswith((".gro", ".pdb.gz", ".cif", ".mol2")):
            return load_structure(mdtraj.load(path)[0])
        return mdtraj.load_topology(path), None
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


def load_system(top: Any, select: Any) -> System:
    topology, structure = load_structure(top)
    atoms = np.arange(topology.n_atoms) if select is None else np.unique(select_atoms(topology, select))
    return System(
        topology if len(atoms) == topology.n_atoms else topology.subset(atoms),
        atoms,
        None if structure is None else structure[0, atoms],
        topology,
        os.fspath(top) if isinstance(top, str | os.PathLike) else "given as top=",
    )
