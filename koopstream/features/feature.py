"""What a named feature is: a recipe that, given a molecule, becomes columns of numbers."""

from collections.abc import Sequence

import numpy as np

from ..base.errors import InputError
from ..molecules.frames import Frames
from ..molecules.system import System

HEAVY = "not water and not element H"
MOST_COLUMNS = 2_000_000


class Columns:
    """Features resolved against a topology. `atoms` holds every atom number that they use."""

    names: Sequence[str]
    atoms: np.ndarray

    def compute(self, frames: Frames, place: np.ndarray) -> np.ndarray:
        """Return the values for frames in which atom `a` is number `place[a]`."""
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
