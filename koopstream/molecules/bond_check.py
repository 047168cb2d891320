"""Measuring a topology's bonds in a run: they show atoms in another order, a wrong unit, and broken molecules."""

import numpy as np

from ..base.errors import InputError
from .frames import Frames, nearest_lengths
from .system import System

# Lengths, in nm.
_BOND, _FAR_TOO_LONG = (0.085, 0.2), 0.3  # between atoms
_LONGEST_BETWEEN_BEADS = 0.6
_OF_ANY_MODEL = (0.05, 0.8)  # a typical bond, of atoms or of beads
# A sound run stretches no bond so far. Two programs' orders within residues may differ in only one bond of twenty.
_LEAST_SHARE, _LEAST_COUNT = 0.02, 3
_FAR_STRETCHED, _LEAST_SHARE_OF_BEADS = 2.5, 0.25  # their springs are soft
_OTHER_SCALE = 3  # units of length differ by a factor of 10 or more
_OVERRULE = "If the run is right as it is, pass unchecked='atoms'."


def _is_atomistic(xyz: np.ndarray) -> bool:
    """Tell, whatever their order, whether nearly all atoms are a bond from their nearest. Beads are further apart."""
    from scipy.spatial import KDTree

    if not np.isfinite(xyz).all():
        return False
    nearest = KDTree(xyz).query(xyz[:: 1 + len(xyz) // 2000], 2)[0][:, 1]
    return bool(((nearest > _BOND[0]) & (nearest < _BOND[1])).mean() > 0.9)


class BondCheck:
    """The bonds of a solute. Solvent is left out, since its many sound bonds would hide them.

    Its methods take frames of just `atoms`.
    """

    def __init__(self, system: System, used: np.ndarray) -> None:
        self.system, chemistry, own = system, system.chemistry, system.structure.frames
        bonds = chemistry.links if own else chemistry.bonds
        bonds = bonds[chemistry.is_solute[bonds].all(axis=1)]
        self.atoms, places = np.unique(bonds, return_inverse=True)
        self.bonds, self.is_bond = places.reshape(bonds.shape), chemistry.are_bonded(bonds)
        self.is_used = np.isin(chemistry.fragment[bonds[:, 0]], chemistry.fragment[used])  # by the features
        self.own_lengths = self._lengths(own[:1].of_atoms(self.atoms)) if own and len(bonds) else None

    def _lengths(self, frame: Frames) -> np.ndarray:
        first = Frames(frame.rows[:1].copy())
        self.system.chemistry.tidy_boxes(first)
        return nearest_lengths(first, self.bonds)

    def check_first_frame(self, frame: Frames, run: str) -> None:
        """Refuse a run whose atoms are in another order than the topology's, or on another scale."""
        lengths, own = self._lengths(frame), self.own_lengths
        of_atoms = np.ones(len(lengths), bool) if own is None else own < _BOND[1]
        too_long = of_atoms & (lengths > _FAR_TOO_LONG)
        is_many = too_long.sum() >= max(_LEAST_COUNT, _LEAST_SHARE * of_atoms.sum())
        if is_many and _is_atomistic(frame.xyz[0, np.unique(self.bonds[of_atoms])]):
            raise self._other_order(np.where(too_long, lengths, 0), frame, run)
        if own is None or (is_known := own > 0).sum() < _LEAST_COUNT:
            return
        stretch = lengths[is_known] / own[is_known]
        if not 1 / _OTHER_SCALE < np.median(stretch) < _OTHER_SCALE:
            low, typical, high = np.quantile(stretch, [0.1, 0.5, 0.9])
            if high < 1.5 * low:
                raise InputError(
                    f"The bonds in {run} are {typical:.2g} times as long as in the topology {self.system.name}, so "
                    "one of the two is not in the unit that is taken for it. For coordinates that state none, pass "
                    f"length_unit='{'angstrom' if typical > 1 else 'nm'}'; else write the file again. {_OVERRULE}"
                )
        if ((own > _BOND[1]) & (own < _LONGEST_BETWEEN_BEADS)).mean() > 0.9:
            too_long = self.is_bond & (lengths > _FAR_STRETCHED * own)
            if too_long.sum() >= max(_LEAST_COUNT, _LEAST_SHARE_OF_BEADS * self.is_bond.sum()):
                raise self._other_order(np.where(too_long, lengths, 0), frame, run)

    def _other_order(self, too_long: np.ndarray, frame: Frames, run: str) -> InputError:
        first, second = map(self.system.chemistry.topology.atom, self.atoms[self.bonds[too_long.argmax()]].tolist())
        no_box = "" if frame.box.any() else " If molecules are split over a box that the run lacks, join them first."
        return InputError(
            f"{np.count_nonzero(too_long):,} of {len(too_long):,} bonds of the topology {self.system.name} are far "
            f"too long in the first frame of {run}, such as {first} to {second} at {too_long.max():.2f} nm. The run "
            "probably has its atoms in another order, so features would be of the wrong atoms. Give top= the topology "
            f"that the run was made with.{no_box} {_OVERRULE}"
        )

    def check_unit(self, frames: Frames, run: str, unit: str | None) -> None:
        """Refuse coordinates without a unit of their own if their bonds contradict `unit`; None stands for nm."""
        measured = np.array([self._lengths(frames[k : k + 1]) for k in range(len(frames))])
        if not len(lengths := measured[np.isfinite(measured) & self.is_bond]):
            if unit is None:
                raise unknown_unit(run)
            return
        usual, own = float(np.median(lengths)), self.own_lengths
        is_as_in_topology = own is not None and 0.5 * usual < np.median(own[self.is_bond]) < 2 * usual
        if not (is_as_in_topology or _OF_ANY_MODEL[0] < usual < _OF_ANY_MODEL[1]):
            raise InputError(
                f"If the coordinates of {run} are in {unit or 'nm'}, a typical bond is {usual:.2g} nm long. Pass "
                f"length_unit='{'angstrom' if usual > _OF_ANY_MODEL[1] else 'nm'}'. {_OVERRULE}"
            )
        # A bond across the box is about as long as the box. One that is also seen half as long is really breaking.
        limit = max(_OF_ANY_MODEL[1], _FAR_STRETCHED * usual)
        is_breaking = ((measured > max(limit / 2, 2 * usual)) & (measured <= limit)).any(axis=0)
        longest = measured[np.isfinite(measured) & self.is_bond & self.is_used & ~is_breaking].max(initial=0)
        if longest > limit:
            raise InputError(
                f"{run} has a bond of {longest:.2g} nm, as when a molecule is broken over the box. It has no "
                f"box to mend that with, so make the molecules whole before storing them. {_OVERRULE}"
            )


def unknown_unit(run: str) -> InputError:
    return InputError(
        f"{run} does not state the unit of its coordinates. Pass length_unit='nm' or length_unit='angstrom'."
    )
