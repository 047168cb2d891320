"""MD frames that are held in memory."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...molecules.frames import Frames
from ...molecules.structure import AtomLabel, Structure
from .reader import MdReader, OwnStructure

if TYPE_CHECKING:
    import mdtraj


class HeldReader(MdReader):
    """The frames of an `mdtraj.Trajectory`, which are not copied."""

    labels: Sequence[AtomLabel] | None = None

    def _hold(self, trajectory: "mdtraj.Trajectory", has_time: bool, names_atoms: bool) -> None:
        self.xyz, self.boxes, self.times = trajectory.xyz, trajectory.unitcell_vectors, trajectory.time
        self.has_time, self.topology = has_time, trajectory.topology if names_atoms else None
        self._start(trajectory.n_atoms, len(trajectory))

    def fill(self, start: int, out: Frames) -> None:
        frames = slice(start, start + len(out))
        out.xyz[:], out.time[:] = self.xyz[frames, self.atoms], self.times[frames]
        if self.boxes is not None:
            out.box[:] = self.boxes[frames]

    def own_structure(self) -> OwnStructure | None:
        if (topology := self.topology) is None:
            return None
        key = hash(tuple((atom.name, atom.residue.name, atom.residue.resSeq) for atom in topology.atoms))
        return OwnStructure(key, lambda: Structure(topology, self.first_frame(), labels=self.labels))


class MdtrajReader(HeldReader):
    def __init__(self, trajectory: "mdtraj.Trajectory", name: str) -> None:
        self.name = name
        # Without real times, mdtraj numbers the frames.
        self._hold(trajectory, not np.array_equal(trajectory.time, np.arange(len(trajectory))), names_atoms=True)
