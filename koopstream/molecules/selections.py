"""Choosing atoms."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, listing

if TYPE_CHECKING:
    import mdtraj


# A text in mdtraj's selection language, or atom numbers.
Selection: TypeAlias = str | ArrayLike


def select_atoms(topology: "mdtraj.Topology", selection: Selection, option: str = "select") -> np.ndarray:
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


def atom_rows(topology: "mdtraj.Topology", rows: ArrayLike, width: int, option: str) -> np.ndarray:
    """Check a user's table of atom numbers."""
    atoms = select_atoms(topology, rows, option)
    if atoms.ndim != 2 or atoms.shape[1] != width:
        raise InputError(f"{option} must be rows of {width} atom numbers; got shape {atoms.shape}.")
    return atoms
