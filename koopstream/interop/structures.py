"""Reading single frames of MD files as whole structures, and writing them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..data.features.feature import NO_ATOMS
from ..data.features.featurizer import Featurizer, featurizing_layer
from ..data.features.shared import SharedFeaturizer
from ..data.trajectories import Trajectories
from ..io.md.reader import MdReader
from ..io.md.saving import StructureWriter
from ..io.reader import Reader
from ..molecules.chemistry import Chemistry
from ..molecules.frames import Frames
from ..molecules.matching import is_renamed, match_atoms, site_numbers
from ..molecules.system import System
from ..molecules.whole import Joining

if TYPE_CHECKING:
    import mdtraj


@dataclass(frozen=True)
class Frame:
    """A frame that was saved.

    Attributes
    ----------
    file : str
        The file that it came from.
    frame : int
        Its number in that file, from 0.
    value : float
        Its value of the coordinate, or its set.
    """

    file: str
    frame: int
    value: float


def featurizer_of(data: Trajectories, caller: str) -> Featurizer:
    if (found := featurizing_layer(data.source)) is None:
        raise InputError(f"{caller} needs the MD files, opened with features=. A feature store holds no atoms.")
    return found[1]


def stored_place(data: Trajectories, run: int, frame: int) -> tuple[Reader, int]:
    """Return the reader of the file that holds a frame of a view, and its number there."""
    source = data.source
    return source.readers[run].locate(source.stored_frame(frame))


def _first_frame(reader: MdReader) -> Frames:
    return Frames(reader.of_atoms(np.arange(reader.n_atoms)).read(0, 1))


class _Reading(NamedTuple):
    """The atoms to read from files of one topology, the kept ones first, and how to make them whole."""

    atoms: np.ndarray
    chemistry: Chemistry
    joining: Joining


@dataclass(frozen=True, eq=False)
class Structures:
    """Gives frames of some runs as the atoms that one system keeps."""

    data: Trajectories
    featurizer: Featurizer
    system: System
    makes_whole: bool

    @classmethod
    def of(cls, data: Trajectories, caller: str, run: int = 0) -> Structures:
        """Take the atoms of `select=`. Among several systems, take those of one run's."""
        featurizer = featurizer_of(data, caller)
        leaf = data.source.readers[run].leaves()[0]
        systems = featurizer.systems if isinstance(featurizer, SharedFeaturizer) else []
        own = (each for each in systems if isinstance(leaf, MdReader) and each.structure is leaf.structure)
        return cls(data, featurizer, next(own, featurizer.system), featurizer.makes_whole)

    def solvated(self, reader: MdReader) -> Structures:
        """Take all the atoms of one file, by its own topology."""
        system = self.system
        if reader.structure is not None and reader.structure is not system.structure:
            system = System.of(reader.structure, _first_frame(reader), None, reader.name)
        return replace(self, system=replace(system, atoms=np.arange(system.chemistry.n_atoms)), makes_whole=True)

    def solute(self) -> Structures:
        kept = self.system.atoms
        return replace(self, system=replace(self.system, atoms=kept[self.system.chemistry.is_solute[kept]]))

    def _reading(self, reader: MdReader) -> _Reading:
        system, own, joining = self.system, reader.structure, self.featurizer.joining
        chemistry, kept = system.chemistry, system.atoms
        in_features = (
            joining.atoms[joining.members] if system.chemistry is self.featurizer.system.chemistry else NO_ATOMS
        )
        if own is not None and own is not system.structure and isinstance(self.featurizer, SharedFeaturizer):
            # Another system, such as a mutant, is made whole along its own bonds.
            ours, theirs = site_numbers([system.structure.topology, own.topology])
            if np.isin(ours[kept], theirs).all():
                order = np.argsort(theirs)
                kept, in_features = order[np.searchsorted(theirs, ours[kept], sorter=order)], NO_ATOMS
                chemistry, own = Chemistry.of(own, _first_frame(reader)), None
        if self.makes_whole:
            joining = Joining.plan(chemistry, kept, kept, np.union1d(kept[chemistry.is_solute[kept]], in_features))
        else:
            joining = Joining.plan(chemistry, kept, NO_ATOMS, NO_ATOMS)
        atoms = joining.atoms
        if own is not None and own is not system.structure:
            matched = match_atoms(system.structure.topology, atoms, own.topology)
            if (matched >= 0).all():
                atoms = matched
            elif not is_renamed(system.structure.topology, own.topology):
                raise InputError(
                    f"{reader.name} lacks some atoms of the first run. Narrow select= to those that all have."
                )
        return _Reading(atoms, chemistry, joining)

    def read(self, wanted: Iterable[tuple[int, int, float]]) -> tuple[mdtraj.Trajectory, list[Frame]]:
        """Read each (run, frame, value), with the atoms in the order of the topology."""
        rows, found = [], []
        readings: dict[int, _Reading] = {}  # by topology, since planning for a large one is slow
        for run, number, value in wanted:
            reader, frame = stored_place(self.data, int(run), int(number))
            assert isinstance(reader, MdReader)
            if id(reader.structure) not in readings:
                readings[id(reader.structure)] = self._reading(reader)
            atoms, chemistry, joining = readings[id(reader.structure)]
            frames = Frames(reader.of_atoms(atoms).read(frame, frame + 1))
            chemistry.tidy_boxes(frames)
            joining.apply(frames)
            rows.append(frames.of_atoms(slice(len(self.system.atoms))).rows)
            found.append(Frame(reader.name, frame, float(value)))
        return Frames(np.concatenate(rows)).to_mdtraj(self.system.topology), found

    def fit_if_harmless(self, structures: mdtraj.Trajectory, by_backbone: bool) -> None:
        """Fit the frames onto the first, unless they need their cell, which no format lets turn with them."""
        system = self.system
        is_one_molecule = self.makes_whole and not np.ptp(system.chemistry.fragment[system.atoms])
        if structures.unitcell_lengths is not None and not is_one_molecule:
            return
        atoms = structures.topology.select("backbone") if by_backbone else NO_ATOMS
        if len(atoms) < 3 and system is self.featurizer.system:
            atoms = np.searchsorted(system.atoms, self.featurizer.atoms)
        structures.unitcell_vectors = None
        structures.superpose(structures[0], atom_indices=atoms if len(atoms) else None)

    @cached_property
    def _writer(self) -> StructureWriter:
        return StructureWriter(self.system.topology, self.system.labels)

    def write(self, structures: mdtraj.Trajectory, frames: Sequence[Frame], path: Path) -> None:
        self._writer.save(structures, [f"frame {each.frame} of {each.file}" for each in frames], path)
