"""What a named feature is: a recipe that, given a molecule, becomes columns of numbers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from ...molecules.system import System

HEAVY = "solute and not element H"
NO_ATOMS = np.zeros(0, np.int64)
MOST_COLUMNS = 2_000_000


@dataclass(frozen=True)
class Definition:
    """A column that is one plain function of a few atoms."""

    kind: str  # "distance", "cos torsion", ...
    atoms: np.ndarray
    imaged: bool  # whether it takes nearest images, or else needs its molecule whole
    n_first: int = 1  # a distance is the least from this many of the atoms to the rest
    cutoff: float | None = None  # makes a distance a contact: 1 below it, else 0


class Columns:
    """Features resolved against a topology. `atoms` holds every atom number that they use."""

    names: Sequence[str]
    atoms: np.ndarray
    suits_a_grid = False  # whether its values spread over much more than a thousandth, and stay small

    def fill(self, frames: Frames, place: np.ndarray, out: np.ndarray) -> None:
        """Write the values into a C-ordered float32 array. In the frames, atom `a` is number `place[a]`."""
        raise NotImplementedError

    def compute(self, frames: Frames, place: np.ndarray) -> np.ndarray:
        out = np.empty((len(frames), len(self.names)), np.float32)
        self.fill(frames, place, out)
        return out

    def needs_whole(self) -> np.ndarray:
        """Return the atoms whose molecules must not be broken over the box."""
        return self.atoms.ravel()

    def needs_together(self) -> np.ndarray:
        """Return the atoms whose molecules must also lie side by side."""
        return self.atoms.ravel()

    def as_stored(self) -> "Columns":
        """Return these columns for frames that were not made whole."""
        return self

    def only(self, columns: np.ndarray) -> "Columns | None":
        """Return just these columns, if they can be computed apart."""
        return None

    def meanings(self, sites: np.ndarray) -> Sequence[Hashable]:
        """Return a key for each column, equal for the same function of the same sites. Atom `a` is at `sites[a]`."""
        raise NotImplementedError

    def shared(self, columns: np.ndarray) -> "Columns":
        """Return the columns whose meanings other systems have too, without the atoms of the rest."""
        part = self.only(columns)
        assert part is not None
        return part

    def definition(self, column: int) -> Definition | None:
        return None


def digest(*arrays: np.ndarray) -> int:
    """Return a hash of some arrays, to stand for them in a key of `Columns.meanings`."""
    import xxhash

    return xxhash.xxh3_128_intdigest(b"".join(array.tobytes() for array in arrays))


@dataclass(frozen=True, eq=False)
class Vectors:
    """How the vectors between some pairs of atoms cross the box."""

    imaged: np.ndarray  # for each pair: by the nearest image, and not directly
    whole: np.ndarray  # the atoms that the direct ones need whole
    together: np.ndarray  # and those that they need side by side

    @classmethod
    def between(cls, system: System, pairs: np.ndarray, periodic: bool) -> "Vectors":
        """Within a molecule a vector is direct. Across molecules it goes to the nearest image, if `periodic`."""
        molecule, fragment = system.chemistry.molecule[pairs], system.chemistry.fragment[pairs]
        imaged = (molecule[:, 0] != molecule[:, 1]) & bool(periodic)
        across_fragments = ~imaged & (fragment[:, 0] != fragment[:, 1])
        return cls(imaged, np.unique(pairs[~imaged]), np.unique(pairs[across_fragments]))


class Feature:
    def resolve(self, system: System) -> Columns:
        """Find its atoms in a molecular system, and return the columns that it makes of them."""
        raise NotImplementedError

    def _nothing(self, what: str) -> InputError:
        return InputError(f"{self!r} finds no {what}: the selection is empty. Check the topology and the selections.")

    def _check_count(self, count: int) -> None:
        if count > MOST_COLUMNS:
            raise InputError(f"{self!r} would make {count:,} features. Narrow it, such as with select='name CA'.")
