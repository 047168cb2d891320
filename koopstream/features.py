"""Named features of MD frames, for `koopstream.open(..., features=...)`.

Lengths are in nm and angles in radians. Selections are in mdtraj's language, or lists of atom numbers.
"""

from .data.features.angles import Angles, Dihedrals, Torsions
from .data.features.distances import DRID, Contacts, Distances, ResidueDistances
from .data.features.fitted import RMSD, Coordinates

__all__ = [
    "DRID",
    "RMSD",
    "Angles",
    "Contacts",
    "Coordinates",
    "Dihedrals",
    "Distances",
    "ResidueDistances",
    "Torsions",
]
