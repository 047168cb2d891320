"""Trajectories in HDF5: mdtraj's format, and AMBER's NetCDF-4."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from ..arrays.hdf5 import Container, Hdf5Reader, open_file
from ..file import File
from .amber import AmberReader, to_nm

if TYPE_CHECKING:
    import mdtraj

_VARIABLES = ("coordinates", "cell_lengths", "cell_angles", "time")


class Hdf5MdReader(AmberReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        path, name = self.path, self.name
        with open_file(path, name) as root:
            if "coordinates" not in root or root["coordinates"].ndim != 3:
                raise InputError(f"{name} has no coordinates of shape (frames, atoms, 3). It holds {list(root)}.")
            present = [key for key in _VARIABLES if key in root]
            container = Container(root, path, file.choice.allow_missing)
            self.arrays = {key: Hdf5Reader(root[key].id, container, f"{name}:{key}", key) for key in present}
            self.scale = to_nm(root["coordinates"].attrs, "nanometers")
        self.has_time, self.chunk = "time" in self.arrays, self.arrays["coordinates"].chunk
        lengths = {array.length for array in self.arrays.values()}
        self._start(self.arrays["coordinates"].shape[1], min(lengths), len(lengths) > 1)

    def fill(self, start: int, out: Frames) -> None:
        self._place(start, {key: array.read(start, start + len(out)) for key, array in self.arrays.items()}, out)


def embedded_topology(path: str) -> "mdtraj.Topology":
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
