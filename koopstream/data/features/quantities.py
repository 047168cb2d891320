"""What the names of features say of them. Names are all that a feature file or a table keeps."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

_RESIDUE = re.compile(r"(\w{1,5}?-?\d+(?::\w+)?(?:#\d+)?)(?:-\S+)?")  # as in molecules/names.py, with any atom
_LENGTHS = ("distance", "closest", "rmsd", "x", "y", "z")
_WITHOUT_RESIDUES = ("rmsd",)


class Quantity(NamedTuple):
    """One feature, or the cosine and the sine of one angle."""

    name: str
    kind: Literal["angle", "length", "contact", "other"]
    columns: tuple[int, ...]
    period: float = 2 * math.pi  # of an angle that is stored as it is

    def values(self, frames: np.ndarray) -> np.ndarray:
        """Return a column of numbers; for an angle, of points on the complex unit circle."""
        first = frames[:, self.columns[0]]
        if self.kind != "angle":
            return first
        return first + 1j * frames[:, self.columns[1]] if self.columns[1:] else np.exp(2j * np.pi * first / self.period)

    @property
    def residues(self) -> list[str]:
        first, *words = self.name.split()
        matches = [] if first in _WITHOUT_RESIDUES else map(_RESIDUE.fullmatch, words)
        return list(dict.fromkeys(match[1] for match in matches if match and match[1][0].isupper()))


def quantities_of(names: Sequence[str], periods: Mapping[str, float]) -> list[Quantity]:
    column_of, found = {name: column for column, name in enumerate(names)}, []
    for column, name in enumerate(names):
        word, _, rest = name.partition(" ")
        if word == "cos" and f"sin {rest}" in column_of:
            found.append(Quantity(rest, "angle", (column, column_of[f"sin {rest}"])))
        elif name in periods or (word == "angle" and rest):
            found.append(Quantity(name, "angle", (column,), periods.get(name, 2 * math.pi)))
        elif word != "sin" or f"cos {rest}" not in column_of:
            plain = Quantity(name, "other", (column,))
            is_ours = bool(plain.residues) or (word in _WITHOUT_RESIDUES and rest.isdigit())
            if is_ours and word in (*_LENGTHS, "contact"):
                plain = plain._replace(kind="contact" if word == "contact" else "length")
            found.append(plain)
    return found
