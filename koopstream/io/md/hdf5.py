"""Trajectories in HDF5: mdtraj's format, and AMBER's NetCDF-4."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from ...molecules.structure import Structure
from ..arrays.hdf5_datasets import stored_reader
from ..arrays.hdf5_files import Container, open_file, translating_hdf5_errors
from ..arrays.memory import ArrayReader
from ..file import File
from ..reader import Reader
from .amber import QUANTITIES, AmberReader
from .reader import OwnStructure
from .units import text_of

if TYPE_CHECKING:
    import mdtraj


class Hdf5MdReader(AmberReader):
    def __init__(self, file: File) -> None:
        super().__init__(file)
        with translating_hdf5_errors(self.name), open_file(self.path, self.name) as root:
            shape: tuple[int, ...] = getattr(root.get("coordinates"), "shape", ())
            if len(shape) not in (2, 3) or shape[-1] != 3 or not shape[-2]:
                raise InputError(f"{self.name} has no coordinates of shape (frames, atoms, 3). It holds {list(root)}.")
            container = Container(root, self.path, file.choice.allow_missing)
            self.arrays: dict[str, Reader] = {}
            self.files = dict.fromkeys([self.path])
            for key in (key for key in QUANTITIES if key in root):
                name = f"{self.name}:{key}"
                if len(shape) == 2 and not root[key].shape:
                    array: Reader = ArrayReader(np.reshape(root[key][()], 1), name)
                else:
                    array = stored_reader(root[key].id, container, name, key)
                self.files.update(dict.fromkeys(array.paths()))
                if len(shape) == 2:  # a restart is one frame
                    array = ArrayReader(array.read(0, array.length).reshape(1, -1), name)
                self.arrays[key] = array
                if self.arrays[key].width != {"coordinates": 3 * shape[-2], "time": 1}.get(key, 3):
                    raise InputError(
                        f"{self.name}:{key} has shape {root[key].shape}, unfit for the coordinates. Rewrite it."
                    )
            by_amber = text_of(root.attrs.get("Conventions", "")).startswith("AMBER")
            self._take_units({key: root[key].attrs for key in self.arrays}, "angstrom" if by_amber else "nm")
            self.has_topology = "topology" in root
        self.chunk = self.arrays["coordinates"].chunk
        lengths = {array.length for array in self.arrays.values()}
        self._start(shape[-2], min(lengths), len(lengths) > 1)

    def paths(self) -> tuple[str, ...]:
        return tuple(self.files)

    def fill(self, start: int, out: Frames) -> None:
        self._place(start, {key: array.read(start, start + len(out)) for key, array in self.arrays.items()}, out)

    def own_structure(self) -> OwnStructure | None:
        if not self.has_topology:
            return None
        with translating_hdf5_errors(self.name), open_file(self.path, self.name) as root:
            text = np.ravel(root["topology"][()])[0]
            return OwnStructure(hash(text), lambda: self._structure(text))

    def _structure(self, text: bytes) -> Structure:
        with translating_hdf5_errors(f"{self.name}:topology"):
            topology = _topology(text)
        return Structure(topology, self.first_frame())


def _topology(text: bytes) -> "mdtraj.Topology":
    """Build the topology that mdtraj's HDF5 format holds as JSON; mdtraj itself would need PyTables."""
    import mdtraj

    described = json.loads(text)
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
