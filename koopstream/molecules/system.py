"""The molecule behind MD files: its topology, the atoms chosen, and a reference structure."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .selections import Selection, select_atoms

if TYPE_CHECKING:
    import mdtraj


@dataclass(frozen=True, eq=False)
class Structure:
    """What a topology file holds."""

    topology: "mdtraj.Topology"
    xyz: np.ndarray | None = None  # (frames, atoms, 3)


@dataclass(frozen=True, eq=False)
class System:
    topology: "mdtraj.Topology"  # of the chosen atoms
    atoms: np.ndarray  # their numbers in the files
    structure: np.ndarray | None  # their coordinates in the topology's file, if it has any
    whole: "mdtraj.Topology"  # of all the atoms in the files
    name: str

    @classmethod
    def of(cls, structure: Structure, select: Selection | None, name: str) -> "System":
        whole = structure.topology
        atoms = np.arange(whole.n_atoms) if select is None else np.unique(select_atoms(whole, select))
        chosen = whole if len(atoms) == whole.n_atoms else whole.subset(atoms)
        return cls(chosen, atoms, None if structure.xyz is None else structure.xyz[0, atoms], whole, name)

    @property
    def n_stored(self) -> int:
        return self.whole.n_atoms
