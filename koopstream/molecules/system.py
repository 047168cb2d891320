"""The molecules behind MD files, and the atoms that `select=` keeps. Atoms have their numbers in the topology."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xxhash
from numpy.typing import ArrayLike

from ..base.errors import InputError, counted, listing
from .chemistry import Chemistry
from .frames import Frames
from .residues import POLYMERS, Kind, atom_names, residue_names, standard_name
from .selections import Selection, empty_selection, select_atoms
from .structure import AtomLabel, Structure

if TYPE_CHECKING:
    import mdtraj


def sequence_digest(residue_names: list[str]) -> str:
    return xxhash.xxh32_hexdigest(" ".join(residue_names).encode(errors="replace"))


@dataclass(frozen=True, eq=False)
class System:
    chemistry: Chemistry
    atoms: np.ndarray  # those that are kept
    structure: Structure  # as it was given
    first_frame: Frames | None  # of the first run
    name: str

    @classmethod
    def of(cls, structure: Structure, first_frame: Frames | None, select: Selection | None, name: str) -> "System":
        chemistry = Chemistry.of(structure, first_frame)
        atoms = np.arange(chemistry.n_atoms) if select is None else np.unique(select_atoms(chemistry, select))
        return cls(chemistry, atoms, structure, first_frame, name)

    @cached_property
    def topology(self) -> "mdtraj.Topology":
        """Of just the atoms that are kept."""
        everything = self.chemistry.topology
        return everything if len(self.atoms) == everything.n_atoms else everything.subset(self.atoms)

    @cached_property
    def is_kept(self) -> np.ndarray:
        return np.isin(np.arange(self.chemistry.n_atoms), self.atoms)

    @cached_property
    def atom_names(self) -> dict[int, str]:
        return dict(zip(self.atoms.tolist(), atom_names(self.topology), strict=True))

    @cached_property
    def labels(self) -> list[AtomLabel]:
        """Of the atoms that are kept, as the topology's file has them."""
        if (written := self.structure.labels) is not None:
            return [written[atom] for atom in self.atoms.tolist()]
        return [AtomLabel(atom.name, atom.residue.name) for atom in self.topology.atoms]

    @cached_property
    def residue_names(self) -> dict[int, str]:
        residues = np.unique(self.chemistry.residue_of[self.atoms])
        return dict(zip(residues.tolist(), residue_names(self.topology), strict=True))

    @cached_property
    def solute_digest(self) -> str:
        """Equal for topologies of one system that differ in solvent, ions or protonation."""
        residues = np.unique(self.chemistry.residue_of[self.chemistry.is_solute]).tolist()
        names = (self.chemistry.topology.residue(index).name for index in residues)
        return sequence_digest([standard_name(name) or name for name in names])

    @property
    def has_box(self) -> bool:
        return self.first_frame is not None and bool(self.first_frame.box.any())

    def select(self, selection: Selection, option: str = "select") -> np.ndarray:
        """Return those atoms of a selection that are kept. A text gives virtual sites only if it picks nothing else."""
        atoms = select_atoms(self.chemistry, selection, option)
        if not isinstance(selection, str):
            if left_out := np.unique(atoms[~self.is_kept[atoms]]).tolist():
                raise InputError(
                    f"{option}= has the atoms {listing(left_out)}, which select= leaves out. Atom numbers count all "
                    "the atoms of the topology, from 0. Correct them, or widen select=."
                )
            return atoms
        if not self.is_kept[atoms].any():
            raise empty_selection(self.topology, selection, option)
        atoms = atoms[self.is_kept[atoms]]
        is_site = self.chemistry.is_site[atoms]
        return atoms if is_site.all() else atoms[~is_site]

    def rows(self, rows: ArrayLike, width: int, option: str) -> np.ndarray:
        """Check a user's table of atom numbers."""
        atoms = self.select(rows, option)
        if atoms.ndim != 2 or atoms.shape[1] != width:
            raise InputError(f"{option} must be rows of {width} atom numbers; got shape {atoms.shape}.")
        return atoms

    def describe(self, used: np.ndarray) -> tuple[str, str]:
        """Say which atoms are among those `used`, and which are left out."""
        chemistry, topology = self.chemistry, self.chemistry.topology
        is_used = np.isin(np.arange(chemistry.n_atoms), used)
        in_residue = np.bincount(chemistry.residue_of, is_used) > 0

        def residues(marked: np.ndarray) -> list[str]:
            found = []
            for kind in Kind:
                if indices := np.flatnonzero(marked & (chemistry.kinds == kind)).tolist():
                    names = Counter(topology.residue(index).name for index in indices)
                    copies = listing([f"{name} × {count:,}" for name, count in names.items()], 4)
                    found.append(
                        f"{kind.name.lower()} ({counted(len(indices), 'residue') if kind in POLYMERS else copies})"
                    )
            return found

        unused = in_residue[chemistry.residue_of] & ~is_used
        hydrogens, others = int((unused & chemistry.is_hydrogen).sum()), int((unused & ~chemistry.is_hydrogen).sum())
        rest = [counted(count, noun) for count, noun in ((hydrogens, "hydrogen"), (others, "heavy atom")) if count]
        left_out = residues(~in_residue) + ([f"{' and '.join(rest)} of the selected residues"] if rest else [])
        n_molecules = len(np.unique(chemistry.molecule[used]))
        selected = f"{len(used):,} of {chemistry.n_atoms:,} atoms, in {counted(n_molecules, 'molecule')}"
        return f"{selected}: {', '.join(residues(in_residue))}", ", ".join(left_out) or "nothing"
