"""Choosing atoms, in mdtraj's language with more knowledge of residue names."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, listing
from .chemistry import Chemistry
from .residues import Kind

if TYPE_CHECKING:
    import mdtraj

# A text in mdtraj's selection language, or atom numbers.
Selection: TypeAlias = str | ArrayLike

_KEYWORDS = {
    "protein": Kind.PROTEIN,
    "nucleic": Kind.NUCLEIC,
    "water": Kind.WATER,
    "waters": Kind.WATER,
    "ion": Kind.ION,
    "lipid": Kind.LIPID,
}
_WORD_OR_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|\w+'*""")
_TAKE_NAMES = ("name", "resname", "resn", "segname", "segment_id")


def _named(chemistry: Chemistry, residues: np.ndarray) -> str:
    names = dict.fromkeys(chemistry.topology.residue(index).name for index in np.flatnonzero(residues).tolist())
    return " ".join(["resname", *map(repr, names)]) if names else "none"


def _spelt_out(chemistry: Chemistry, text: str) -> str:
    """Replace the keywords for kinds of residue by the names that those have in this topology."""

    def replacement(match: re.Match[str]) -> str:
        word = match[0].removeprefix("is_")
        if text[: match.start()].rstrip(" =!").endswith(_TAKE_NAMES):
            return match[0]
        if word in _KEYWORDS:
            return _named(chemistry, chemistry.kinds == _KEYWORDS[word])
        if word == "solute":
            return _named(chemistry, np.bincount(chemistry.residue_of, chemistry.is_solute) > 0)
        if word in ("backbone", "sidechain"):
            atoms = "name C CA N O" if word == "backbone" else "not name C CA N O HA H"
            return f"({_named(chemistry, chemistry.kinds == Kind.PROTEIN)} and {atoms})"
        return match[0]

    return _WORD_OR_QUOTED.sub(replacement, text)


@lru_cache(256)
def _parsed(text: str) -> "Callable[[mdtraj.core.topology.Atom], bool]":
    """Parsing takes tens of milliseconds, and each feature of each system asks again."""
    from mdtraj.core.selection import parse_selection

    return parse_selection(text).expr


def select_atoms(chemistry: Chemistry, selection: Selection, option: str = "select") -> np.ndarray:
    """Return the atom numbers of a text, or check a list of them."""
    topology = chemistry.topology
    if isinstance(selection, str):
        try:
            atoms = np.array([atom.index for atom in filter(_parsed(_spelt_out(chemistry, selection)), topology.atoms)])
        except Exception as error:  # the parser raises many kinds
            raise InputError(
                f"{option}={selection!r} is not a selection that mdtraj understands. Try 'protein and name CA'."
            ) from error
    else:
        atoms = np.asarray(selection)
    if not atoms.size:
        raise empty_selection(topology, selection, option)
    if atoms.dtype.kind not in "iu" or atoms.min() < 0 or atoms.max() >= topology.n_atoms:
        raise InputError(f"{option} takes a selection, or atom numbers from 0 to {topology.n_atoms - 1}.")
    return atoms.astype(np.int64)


def empty_selection(topology: "mdtraj.Topology", selection: Selection, option: str) -> InputError:
    residues = listing(list(dict.fromkeys(residue.name for residue in topology.residues)), 12)
    return InputError(f"{option}={selection!r} picks no atom: the selection is empty. The residues are {residues}.")
