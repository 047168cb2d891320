"""Whether a run lists its atoms in the order of its topology."""

import numpy as np

from ..base.errors import warn
from .bonds import Ruler
from .chemistry import Chemistry
from .frames import Frames

# Lengths, in nm.
_BOND, _FAR_TOO_LONG = (0.085, 0.2), 0.3
# A sound run stretches no bond so far. Two programs' orders within residues may differ in only one bond of twenty.
_LEAST_SHARE, _LEAST_COUNT = 0.02, 3


def _lengths(chemistry: Chemistry, frames: Frames, pairs: np.ndarray) -> np.ndarray:
    first = Frames(frames.rows[:1].copy())
    chemistry.tidy_boxes(first)
    return Ruler([first])(pairs)


def _is_atomistic(xyz: np.ndarray) -> bool:
    """Tell, whatever their order, whether nearly all atoms are a bond from their nearest. Beads are further apart."""
    from scipy.spatial import KDTree

    if not np.isfinite(xyz).all():
        return False
    nearest = KDTree(xyz).query(xyz[:: 1 + len(xyz) // 2000], 2)[0][:, 1]
    return bool(((nearest > _BOND[0]) & (nearest < _BOND[1])).mean() > 0.9)


def warn_of_other_order(chemistry: Chemistry, own: Frames | None, frame: Frames, name: str) -> None:
    """Measure the solute's bonds in a run's frame. Solvent is left out, since its many sound bonds would hide them."""
    bonds = chemistry.links if own else chemistry.bonds
    bonds = bonds[chemistry.is_solute[bonds].all(axis=1)]
    if own:
        bonds = bonds[_lengths(chemistry, own, bonds) < _BOND[1]]
    lengths = _lengths(chemistry, frame, bonds)
    count = int((lengths > _FAR_TOO_LONG).sum())
    if count >= max(_LEAST_COUNT, _LEAST_SHARE * len(bonds)) and _is_atomistic(frame.xyz[0, np.unique(bonds)]):
        first, second = map(chemistry.topology.atom, bonds[np.nanargmax(lengths)].tolist())
        no_box = (
            "" if frame.box.any() else " If the molecules are split over a box that the run lacks, join them first."
        )
        warn(
            f"{count:,} of {len(bonds):,} bonds of the topology {name} are far too long in the run's first frame, such "
            f"as {first} to {second} at {np.nanmax(lengths):.2f} nm. The run probably has its atoms in another order, "
            f"so features would be of the wrong atoms. Give top= the topology that the run was made with.{no_box}"
        )
