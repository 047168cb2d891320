"""The features that several systems have in common, such as a wild type and its mutants."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...base.errors import InputError, counted, listing, warn
from ...molecules.frames import Frames
from ...molecules.matching import site_numbers
from ...molecules.residues import standard_name
from ...molecules.whole import Joining
from .feature import NO_ATOMS, Columns
from .featurizer import Featurizer

_ADVICE = (
    "Atoms are matched by chain, residue number and name, and must form the same molecules. A fit or DRID needs the "
    "same atoms in all, such as select='name CA', and a fit needs one reference."
)


class SharedFeaturizer(Featurizer):
    """The first system's columns that every other has too, on frames that their readers have made whole.

    `places_in_systems` says where its `atoms` are in the rows of each system's own featurizer.
    """

    def __init__(self, alone: Sequence[Featurizer], checks_numbering: bool) -> None:
        first = alone[0]
        sites = site_numbers([own.system.chemistry.topology for own in alone])
        self.system, self.makes_whole, self.framewise = first.system, first.makes_whole, first.framewise
        self.parts, self.systems = [], [own.system for own in alone]
        left_out: dict[Hashable, str] = {}
        for index, versions in enumerate(zip(*(own.parts for own in alone), strict=True)):
            part, dropped = _in_common(versions, sites)
            self.parts += [part] if part is not None else []
            left_out |= {(index, meaning): name for meaning, name in dropped.items()}
        names = listing([own.system.name for own in alone])
        if not self.parts:
            raise InputError(f"The systems ({names}) have no feature in common. {_ADVICE}")
        self._take_atoms()
        self.joining = Joining.plan(self.system.chemistry, self.atoms, NO_ATOMS, NO_ATOMS)
        own_atoms = [_atoms_at(own, sites[0][self.atoms]) for own in sites]
        self.places_in_systems = [own.place[atoms] for own, atoms in zip(alone, own_atoms, strict=True)]
        self.left_out = list(dict.fromkeys(left_out.values()))
        if checks_numbering:
            _check_numbering(alone, own_atoms)
        if self.left_out:
            warn(
                f"Left out, since the systems ({names}) do not all have them: "
                f"{counted(len(self.left_out), 'feature')} ({listing(self.left_out, 12)}). {_ADVICE}"
            )

    def _prepared(self, rows: np.ndarray) -> Frames:
        return Frames(np.require(rows, np.float32, ["C_CONTIGUOUS", "WRITEABLE"]))

    def evaluate_as_stored(self, frames: np.ndarray) -> np.ndarray:
        """The stored places are gone by now, so return what agrees with no store of such a release."""
        return np.empty((len(frames), 0), np.float32)

    def description(self) -> dict[str, str]:
        return super().description() | ({"not in all systems": listing(self.left_out)} if self.left_out else {})


def _in_common(versions: Sequence[Columns], sites: Sequence[np.ndarray]) -> tuple[Columns | None, dict[Hashable, str]]:
    """Return the shared columns of one feature, and the names of the others by their meaning."""
    meanings = [version.meanings(own) for version, own in zip(versions, sites, strict=True)]
    common = set(meanings[0]).intersection(*meanings[1:])
    if not versions[0].names:  # a user's function, whose columns cannot be told apart
        if not common:
            raise InputError(
                "A features function must see the same atoms in every system, in one order. Keep those that all "
                "have, such as with select='backbone', or use the named features."
            )
        return versions[0], {}
    dropped: dict[Hashable, str] = {}
    for version, own in zip(versions, meanings, strict=True):
        for meaning, name in zip(own, version.names, strict=True):
            if meaning not in common:
                dropped.setdefault(meaning, name)
    kept = np.flatnonzero([meaning in common for meaning in meanings[0]])
    if len(kept) == len(meanings[0]):
        return versions[0], dropped
    return versions[0].shared(kept) if len(kept) else None, dropped


def _atoms_at(sites: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(sites)
    return order[np.searchsorted(sites, wanted, sorter=order)]


def _check_numbering(alone: Sequence[Featurizer], atoms: Sequence[np.ndarray]) -> None:
    """Residues that are numbered from another start match as well, but most of them then look mutated."""

    def residue_names(own: Featurizer, atoms: np.ndarray) -> list[str]:
        names = (own.system.chemistry.topology.atom(atom).residue.name for atom in atoms.tolist())
        return [standard_name(name) or name for name in names]

    one_each = np.unique(alone[0].system.chemistry.residue_of[atoms[0]], return_index=True)[1]
    ours = residue_names(alone[0], atoms[0][one_each])
    for other, own_atoms in zip(alone[1:], atoms[1:], strict=True):
        differing = sum(a != b for a, b in zip(ours, residue_names(other, own_atoms[one_each]), strict=True))
        if differing > max(2, len(ours) / 2):
            raise InputError(
                f"{differing:,} of {len(ours):,} matched residues are of another kind in {other.system.name} than in "
                f"{alone[0].system.name}. Residues are matched by number, so number both alike. If they are, as "
                "distant homologues may be, pass unchecked='atoms'."
            )
