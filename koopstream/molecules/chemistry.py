"""A topology as koopstream understands it: mended, sorted into kinds, and divided into molecules."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .bonds import PairLengths, components, missing_loops, ties, true_bonds
from .frames import Frames, is_placeholder, turn_upright
from .residues import POLYMERS, SOLUTE, Kind, residue_kinds, standard_name
from .structure import Structure

if TYPE_CHECKING:
    import mdtraj
    from mdtraj.core.topology import Atom

# What HG, HE1, HO2' or a hydrogen that was made heavier for long time steps are taken for.
_MISTAKEN_FOR_HYDROGEN = {"Hg", "He", "Ho", "Hf", "Hs", "D", "T", "Li", "VS"}
# GROMACS's dummy masses for CH3, NH3 and tryptophan, and Drude particles.
_IN_POLYMERS = re.compile(r"M[CNW][A-Z]?\d+|D[CNOSP]\w*'?")
_LONE_PAIR = re.compile(r"LP\w*|EP\d*")


def _right_symbol(atom: "Atom", kind: Kind) -> str | None:
    """Return the symbol of an atom's element, or None if the one that it has is right."""
    symbol = "VS" if atom.element is None else atom.element.symbol
    letter = atom.name.lstrip("0123456789")[:1].upper()
    if letter == symbol or kind is Kind.ION:
        return None
    if symbol == "D":
        return "H"
    if letter == "H" and symbol in _MISTAKEN_FOR_HYDROGEN and atom.residue.n_atoms > 1:
        # A compound of mercury has few atoms or none that are named like its hydrogens.
        others = [other for other in atom.residue.atoms if other.name.startswith("H") and other is not atom]
        return "H" if kind is not Kind.OTHER or others or symbol != "Hg" or atom.name.upper() != "HG" else None
    # CA, CD and NE in a standard residue are not calcium, cadmium and neon.
    if kind in POLYMERS and letter and letter in "CNOSP" and standard_name(atom.residue.name) is not None:
        return None if symbol == "Se" or re.match("S[CD]\\d", atom.name) else letter
    return None


def with_right_elements(topology: "mdtraj.Topology", kinds: np.ndarray) -> "mdtraj.Topology":
    """Return the topology, or a copy in which the elements that were guessed wrongly from names are mended."""
    import mdtraj

    # Most atoms have the element that their name starts with.
    doubtful = (atom for atom in topology.atoms if atom.element is None or atom.name[:1] != atom.element.symbol)
    found = ((atom.index, _right_symbol(atom, Kind(kinds[atom.residue.index]))) for atom in doubtful)
    if not (wrong := {index: symbol for index, symbol in found if symbol is not None}):
        return topology
    mended = topology.subset(range(topology.n_atoms))  # unlike copy(), this keeps the chains' names
    for index, symbol in wrong.items():
        mended.atom(index).element = mdtraj.element.get_by_symbol(symbol)
    return mended


def virtual_sites(topology: "mdtraj.Topology", kinds: np.ndarray, residue_of: np.ndarray) -> np.ndarray:
    """Mark the solute's virtual sites: particles that a force field adds to a molecule, which are no atoms."""
    names, of_atom = np.unique([atom.name for atom in topology.atoms], return_inverse=True)

    def named(pattern: re.Pattern[str] | str) -> np.ndarray:
        return np.array([re.fullmatch(pattern, name) is not None for name in names.tolist()])[of_atom]

    in_polymer = np.isin(kinds[residue_of], POLYMERS)
    is_site = (in_polymer & named(_IN_POLYMERS)) | ((kinds[residue_of] <= Kind.OTHER) & named(_LONE_PAIR))
    # Martini puts a Gō site on each backbone bead. An atomistic residue has a nitrogen beside its Cα.
    if (named("BB") & in_polymer).any():
        has_nitrogen = np.bincount(residue_of, named("N")) > 0
        is_site |= in_polymer & named("CA") & ~has_nitrogen[residue_of]
    return is_site


@dataclass(frozen=True)
class BoxRule:
    """What it takes to judge a system's boxes."""

    n_atoms: int
    holds_polymer: bool

    def tidy(self, frames: Frames) -> None:
        """In place: turn the boxes upright, and drop those that are placeholders."""
        if frames.box.any():
            turn_upright(frames)
            frames.box[is_placeholder(frames.box, self.n_atoms, holds_polymer=self.holds_polymer)] = 0


@dataclass(frozen=True, eq=False)
class Chemistry:
    topology: "mdtraj.Topology"
    kinds: np.ndarray  # of each residue
    residue_of: np.ndarray  # each atom's
    is_hydrogen: np.ndarray
    bonds: np.ndarray
    links: np.ndarray  # the bonds, and other pairs that stay close
    link_lengths: np.ndarray  # NaN where no structure is known
    fragment: np.ndarray  # for each atom, the set that links hold together
    molecule: np.ndarray  # the same, but the fragments on both sides of a missing loop are one

    @classmethod
    def of(cls, structure: Structure, frame: Frames | None = None) -> "Chemistry":
        """Examine a structure. `frame` is one of a run, and helps to tell what is bonded."""
        kinds = residue_kinds(structure.topology)
        topology = with_right_elements(structure.topology, kinds)
        residue_of = np.array([atom.residue.index for atom in topology.atoms], np.int64)
        is_hydrogen = np.array([getattr(atom.element, "symbol", "") == "H" for atom in topology.atoms], bool)
        examples = [Frames(frames.rows[:1].copy()) for frames in (structure.frames, frame) if frames]
        for example in examples:
            BoxRule(topology.n_atoms, kinds.min() in POLYMERS).tidy(example)
        lengths_of = PairLengths(examples)
        bonds = true_bonds(structure, kinds, residue_of, lengths_of)
        links = np.concatenate([bonds, ties(topology, kinds, residue_of, bonds, is_hydrogen, lengths_of)])
        fragment = components(topology.n_atoms, links)
        molecule = components(topology.n_atoms, np.concatenate([links, missing_loops(topology, kinds)]))
        return cls(topology, kinds, residue_of, is_hydrogen, bonds, links, lengths_of(links), fragment, molecule)

    @property
    def n_atoms(self) -> int:
        return len(self.residue_of)

    @cached_property
    def is_solute(self) -> np.ndarray:
        """For each atom. A system of only lipids or ions has those as its solute."""
        kind_of = self.kinds[self.residue_of]
        candidates = (np.isin(kind_of, SOLUTE), kind_of == Kind.LIPID, kind_of != Kind.WATER)
        return next((marked for marked in candidates if marked.any()), candidates[0])

    @cached_property
    def is_site(self) -> np.ndarray:
        return virtual_sites(self.topology, self.kinds, self.residue_of)

    def are_bonded(self, pairs: np.ndarray) -> np.ndarray:
        as_number = np.array([self.n_atoms, 1])
        return np.isin(np.sort(pairs, axis=1) @ as_number, self.bonds @ as_number)

    @cached_property
    def box_rule(self) -> BoxRule:
        return BoxRule(self.n_atoms, self.kinds.min() in POLYMERS)

    def tidy_boxes(self, frames: Frames) -> None:
        self.box_rule.tidy(frames)
