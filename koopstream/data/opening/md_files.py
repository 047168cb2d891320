"""Opening MD runs: their topologies, their features, and the atoms that those need."""

import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError, listing
from ...base.facts import Facts
from ...base.machine import collecting_no_garbage
from ...io.arrays.hdf5 import from_h5py_object
from ...io.arrays.hdf5_files import path_of
from ...io.file import Choice, File, is_url
from ...io.formats import FORMATS, Holds, Rank, format_of, open_as
from ...io.md.bare import BareReader, states_unit
from ...io.md.hdf5 import Hdf5MdReader
from ...io.md.mdcath import MdcathReader, is_mdcath, open_mdcath
from ...io.md.reader import MdReader, OwnStructure
from ...io.md.units import unit_factor
from ...io.reader import Reader
from ...io.structures import TopologyLike, load_structure, structure_in, topologies_beside
from ...molecules.bond_check import BondCheck, unknown_unit
from ...molecules.frames import Frames
from ...molecules.matching import is_renamed, match_atoms
from ...molecules.residues import SOLUTE, residue_kinds, standard_name
from ...molecules.selections import Selection
from ...molecules.structure import Structure
from ...molecules.system import System, sequence_digest
from ..features.featurizer import FeaturesLike, Featurizer
from ..spans import evenly_spaced
from .parts import unbroken_runs

if TYPE_CHECKING:
    import h5py

_GIVEN = "given as top="
_MEASURED_FRAMES = 8


class MdOpener:
    """The features are resolved for the first run. A later run that has its own topology is matched to it by name."""

    def __init__(
        self,
        top: "TopologyLike | None",
        select: Selection | None,
        features: "FeaturesLike | None",
        whole: bool,
        length_unit: str | None,
        checks_atoms: bool,
    ) -> None:
        self._top, self._select, self._features, self._whole = top, select, features, whole
        self.length_unit, self.has_arrays, self.checks_atoms = length_unit, False, checks_atoms
        self._to_nm = None if length_unit is None else unit_factor("length", str(length_unit), "length_unit=")
        self._featurizer: Featurizer | None = None
        self._structures: dict[Hashable, Structure] = {}
        self._beside: dict[str, tuple[str, OwnStructure] | list[str]] = {}  # by folder: the topology, or the choices
        self._numbers: dict[Hashable, np.ndarray] = {}  # by a topology's key
        self._bonded: dict[Hashable, np.ndarray] = {}  # likewise, for the atoms of `_bond_check`
        self._facts: dict[Hashable, Facts] = {}  # likewise

    @property
    def featurizer(self) -> Featurizer:
        if self._featurizer is None:
            raise InputError("top=, select= and features= are for MD files. For arrays, use columns=.")
        return self._featurizer

    @cached_property
    def _given(self) -> Structure | None:
        return None if self._top is None else load_structure(self._top)

    @collecting_no_garbage()
    def open(self, file: File) -> list[Reader]:
        row, has_unit = format_of(file, Holds.ATOMS), True
        if row.open == Hdf5MdReader.open:
            if is_mdcath(file):
                return self._mdcath(file)
            # Coordinates without a unit are mdtraj's, in nm, unless an option says that they are a plain array.
            has_unit = bool(stated := states_unit(file))
            if stated is None or not (has_unit or (self.length_unit is None and file.choice.datasets is None)):
                row = format_of(file, Holds.FEATURES)
        if row.rank is Rank.ARRAY:
            return self.of_arrays(open_as(row, file), file.choice, None if is_url(file.name) else file)
        if row.holds is not Holds.ATOMS:
            known = " ".join(ending for row in FORMATS if row.holds is Holds.ATOMS for ending in row.endings)
            raise InputError(
                f"top=, select= and features= are for MD files, and {file.name} is none. Use columns=. "
                f"If it is one, give it its usual ending ({known}). Python also takes an MDAnalysis Universe."
            )
        file.structure = lambda: self._given or self._load(self._topology_beside(file)[1])
        (reader,) = open_as(row, file)
        assert isinstance(reader, MdReader)
        self.has_arrays |= reader.takes_unit
        return self.runs_in(reader, file.choice, file, has_unit)

    def _mdcath(self, file: File) -> list[Reader]:
        readers = open_mdcath(file)
        for reader in readers:
            assert isinstance(reader, MdcathReader)
            if self._to_nm not in (None, reader.to_nm):
                raise InputError(f"{file.name} is of mdCATH, whose unit is not {self.length_unit}. Drop length_unit=.")
        self.has_arrays = True
        return [run for each in readers if isinstance(each, MdReader) for run in self.runs_in(each, file.choice)]

    def of_h5py_object(self, item: "h5py.Group | h5py.Dataset", choice: Choice) -> list[Reader]:
        if item and item.name and path_of(item.file):
            file = File(item.file.filename, choice)
            if item.name == "/":
                return self.open(file)
            if is_mdcath(file):
                within = [f"{item.name}/{pattern}" for pattern in choice.datasets or ()] or [item.name]
                return self._mdcath(File(file.name, replace(choice, datasets=within)))
        return self.of_arrays(from_h5py_object(item, choice), choice)

    def of_arrays(self, arrays: Sequence[Reader], choice: Choice, file: File | None = None) -> list[Reader]:
        """Take (frames, atoms, 3) arrays as runs."""
        if self._to_nm is None:
            raise InputError(
                f"{arrays[0].name} is a plain array, so the unit of its coordinates is not known. Pass "
                "length_unit='nm' or length_unit='angstrom'."
            )
        readers: list[Reader] = []
        for array in arrays:  # the unit is the same for all, and so is checked on the first
            readers += self.runs_in(BareReader(array, self._to_nm), choice, file, has_unit=self.has_arrays)
            self.has_arrays = True
        return readers

    @collecting_no_garbage()
    def runs_in(
        self, reader: MdReader, choice: Choice, file: File | None = None, has_unit: bool = True
    ) -> list[Reader]:
        """Return its trajectories, of just the atoms that the features need, in the order of the first topology."""
        name, own = reader.name, reader.own_structure()
        names_atoms = own is not None
        if own is None and self._given is None:
            if file is None:
                raise InputError(f"{name} needs a topology. Pass top=, such as top='system.pdb'.")
            name, own = self._topology_beside(file)
        if is_first := self._featurizer is None:
            self._begin(reader, name, own)
        system, wanted = self.featurizer.system, self.featurizer.joining.atoms
        if own is None:
            _check_count(reader, system.structure, system.name)
        else:
            reader.structure = self._load(own)
            _check_count(reader, reader.structure, name)
            wanted = self._own_numbers(own, reader.name)
        if self.checks_atoms and reader.length and (is_first or not names_atoms):
            self._check_bonds(reader, own, has_unit)
        reader = reader.of_atoms(wanted, len(self.featurizer.atoms))
        reader.facts |= self._facts_of(own, name)
        return [reader] if choice.ignore_time else unbroken_runs(reader)

    @cached_property
    def _bond_check(self) -> BondCheck:
        return BondCheck(self.featurizer.system, self.featurizer.atoms)

    def _check_bonds(self, reader: MdReader, own: OwnStructure | None, has_unit: bool) -> None:
        check = self._bond_check
        if own is not None and own.key not in self._bonded:
            self._bonded[own.key] = self._match(check.system.structure, check.atoms, self._load(own))
        atoms = check.atoms if own is None else self._bonded[own.key]
        if not len(atoms) or (atoms < 0).any():
            if not has_unit and self.length_unit is None:
                raise unknown_unit(reader.name)
            return
        bonded = reader.of_atoms(atoms)
        frames = evenly_spaced(reader.length, 1 if has_unit else _MEASURED_FRAMES).tolist()
        sample = Frames(np.concatenate([bonded.read(frame, frame + 1) for frame in frames]))
        check.check_first_frame(sample, reader.name)
        if not has_unit:
            check.check_unit(sample, reader.name, self.length_unit)

    def _facts_of(self, own: OwnStructure | None, name: str) -> Facts:
        """A run with a topology of its own may be of another system, though it has the atoms that are needed."""
        system, key = self.featurizer.system, None if own is None or self._given else own.key
        if key not in self._facts:
            structure = self._given or (system.structure if own is None else self._load(own))
            is_other = structure is not system.structure and _solute(structure) != _solute(system.structure)
            digest = sequence_digest(_solute(structure)) if is_other else system.solute_digest
            self._facts[key] = Facts(
                systems=(digest,), system_names=(name_of_topology(name if is_other else system.name),)
            )
        return self._facts[key]

    def _begin(self, reader: MdReader, name: str, own: OwnStructure | None) -> None:
        frame = reader.first_frame()
        if (structure := self._given) is None:
            assert own is not None
            structure = self._load(own)
        else:
            name = os.fspath(self._top) if isinstance(self._top, str | os.PathLike) else _GIVEN
            if own is not None and frame is not None:  # the frame is of use only in the topology's order
                numbers = self._match(structure, np.arange(structure.topology.n_atoms), self._load(own))
                frame = frame.of_atoms(numbers) if (numbers >= 0).all() else None
        if frame is not None and frame.n_atoms != structure.topology.n_atoms:
            _check_count(reader, structure, name)
        self._featurizer = Featurizer(self._features, System.of(structure, frame, self._select, name), self._whole)

    def _load(self, own: OwnStructure) -> Structure:
        if own.key not in self._structures:
            self._structures[own.key] = own.load()
        return self._structures[own.key]

    def _topology_beside(self, file: File) -> tuple[str, OwnStructure]:
        """Return the only topology in a file's folder or, for a later run, that of the first."""
        folder = os.path.dirname(os.path.abspath(file.name))
        if folder not in self._beside:
            found = topologies_beside(file)
            self._beside[folder] = (found[0], structure_in(File(found[0]))) if len(found) == 1 else found
        if isinstance(beside := self._beside[folder], tuple):
            return beside
        if self._featurizer is not None:
            system = self._featurizer.system
            return system.name, OwnStructure("of the first run", lambda: system.structure)
        choices = f" Beside it are {listing([os.path.basename(path) for path in beside])}." if beside else ""
        raise InputError(f"{file.name} needs a topology. Pass top=, such as top='system.pdb'.{choices}")

    def _match(self, ours: Structure, atoms: np.ndarray, theirs: Structure) -> np.ndarray:
        if ours is theirs:
            return atoms
        numbers = match_atoms(ours.topology, atoms, theirs.topology)
        # A user may give top= just because the run's own names are poor.
        if (numbers < 0).any() and self._top is not None and is_renamed(ours.topology, theirs.topology):
            return atoms
        return numbers

    def _own_numbers(self, own: OwnStructure, run: str) -> np.ndarray:
        """Return the numbers that the needed atoms have in a run's own topology."""
        if own.key not in self._numbers:
            system, wanted = self.featurizer.system, self.featurizer.joining.atoms
            numbers = self._match(system.structure, wanted, self._load(own))
            if missing := wanted[numbers < 0].tolist():
                atoms = listing([system.chemistry.topology.atom(atom) for atom in missing[:6]], 6, len(missing))
                raise InputError(
                    f"{run} has a topology of its own, which lacks atoms of the topology {system.name}: {atoms}. "
                    "Use runs of one molecule, or select= the atoms that all have."
                )
            self._numbers[own.key] = numbers
        return self._numbers[own.key]


def _solute(structure: Structure) -> list[str]:
    residues = zip(structure.topology.residues, residue_kinds(structure.topology).tolist(), strict=True)
    return [standard_name(residue.name) or residue.name for residue, kind in residues if kind in SOLUTE]


def name_of_topology(path: str) -> str:
    """Return "wt" for "runs/wt.pdb.gz"."""
    return re.sub(r"\.\w+(\.(gz|bz2|xz))?$", "", os.path.basename(path)) if path != _GIVEN else "system"


def _check_count(reader: MdReader, structure: Structure, name: str) -> None:
    if reader.length and reader.n_atoms != structure.topology.n_atoms:
        raise InputError(
            f"{reader.name} has {reader.n_atoms:,} atoms, but the topology {name} has "
            f"{structure.topology.n_atoms:,}. Give top= a topology of just the atoms that were saved, and each "
            "system its own."
        )
