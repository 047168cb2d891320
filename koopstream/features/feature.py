"""What a named feature is: a recipe that, given a molecule, becomes columns of numbers."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..io.md.system import System, select_atoms

HEAVY = "not water and not element H"
MOST_COLUMNS = 2_000_000


class Columns:
    """Features resolved against a topology. `atoms` holds every atom number that they use."""

    names: Sequence[str]
    atoms: np.ndarray

    def compute(self, frames: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Return the values for rows of MD frames, in which atom `a` is number `place[a]`."""
        raise NotImplementedError

    def only(self, columns: np.ndarray) -> "Columns | None":
        """Return just these columns, if they can be computed apart."""
        return None

    def definition(self, column: int) -> tuple[str, np.ndarray] | None:
        """Return the kind ("distance", "cos torsion", ...) and atoms of a column that is that simple."""
        return None


class Feature:
    def resolve(self, system: System) -> Columns:
        raise NotImplementedError

    def _nothing(self, what: str) -> InputError:
        return InputError(f"{self!r} finds no {what}: the selection is empty. Check the topology and the selections.")

    def _check_count(self, count: int) -> None:
        if count > MOST_COLUMNS:
            raise InputError(f"{self!r} would make {count:,} features. Narrow it, such as with select='name CA'.")


def residue_names(topology: Any) -> list[str]:
    """Name residues like "ALA2", adding the chain and then the position where that is not unique."""
    residues = list(topology.residues)
    names = [f"{residue.name}{residue.resSeq}" for residue in residues]
    for suffix in (lambda r: f":{r.chain.chain_id or r.chain.index}", lambda r: f"#{r.index}"):
        seen = Counter(names)
        names = [name + suffix(r) if seen[name] > 1 else name for name, r in zip(names, residues, strict=True)]
    return names


def atom_names(topology: Any) -> list[str]:
    residues = residue_names(topology)
    return [f"{residues[atom.residue.index]}-{atom.name}" for atom in topology.atoms]


def atom_rows(topology: Any, rows: Any, width: int, option: str) -> np.ndarray:
    """Check a user's table of atom numbers."""
    atoms = select_atoms(topology, rows, option)
    if atoms.ndim != 2 or atoms.shape[1] != width:
        raise InputError(f"{option} must be rows of {width} atom numbers; got shape {atoms.shape}.")
    return atoms
