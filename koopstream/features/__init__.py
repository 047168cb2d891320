"""Named features of MD frames, for `koopstream.open(..., features=...)`.

Lengths are in nm and angles in radians. Selections are in mdtraj's language, or lists of atom numbers.
"""

from .angles import Angles, Dihedrals, Torsions
from .distances import DRID, Contacts, Distances, ResidueDistances
from .fitted import RMSD, Coordinates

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
