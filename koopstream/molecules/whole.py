"""Making molecules whole, and putting those of a complex side by side, from each frame alone."""

import math
from dataclasses import dataclass

import numpy as np

from .bonds import as_pairs
from .chemistry import Chemistry
from .frames import Frames

_LONGEST_STEP = 0.5  # nm along links; far less than half of any real box
_UNKNOWN_LINK = 0.3  # nm, where no structure tells
_LANDMARKS, _ALL_LANDMARKS, _ATOMS_PER_LANDMARK = 32, 256, 5
_LARGE = 0.2  # of the largest fragment's atoms; a smaller one is placed later, so that it never bridges two
_TOUCHING = 1.0  # nm between landmarks


@dataclass(frozen=True, eq=False)
class Joining:
    """How to make some atoms whole. All numbers but those in `atoms` are places in `atoms`."""

    atoms: np.ndarray  # those asked for, then others that lie between them
    steps: np.ndarray  # rows of (atom, an earlier atom beside which it belongs)
    # For a complex. Each fragment has a range of `members`, whose first few are its landmarks.
    members: np.ndarray
    fragments: np.ndarray  # rows of (first member, end of its landmarks, end of its members, 1 if it is small)

    @classmethod
    def plan(cls, chemistry: Chemistry, carried: np.ndarray, whole: np.ndarray, together: np.ndarray) -> "Joining":
        """Plan for frames of the atoms `carried`. Of those, `whole` are joined, and `together` are one complex."""
        groups = _complex(chemistry, together)
        landmarks = [_landmarks(chemistry, group, len(groups)) for group in groups]
        steps = _steps(chemistry, np.unique(np.concatenate([whole, together, *landmarks])))
        atoms = np.concatenate([carried, np.setdiff1d(np.concatenate([steps.ravel(), *landmarks]), carried)])
        place = np.zeros(chemistry.n_atoms, np.int64)
        place[atoms] = np.arange(len(atoms))

        members, fragments = list[int](), []
        for group, own in zip(groups, landmarks, strict=True):
            others = np.setdiff1d(np.intersect1d(group, atoms), own)
            first, is_small = len(members), len(group) < _LARGE * len(groups[0])
            members += place[np.r_[own, others]].tolist()
            fragments.append((first, first + len(own), len(members), is_small))
        return cls(atoms, place[steps], np.array(members, np.int64), np.array(fragments, np.int64).reshape(-1, 4))

    def apply(self, frames: Frames, keep_contacts: bool = False) -> None:
        """Move atoms by box vectors, in place. A frame that is whole already keeps its bits.

        With `keep_contacts`, fragments that touch as they are stay there: a crystal's cell offers closer neighbours.
        """
        if (len(self.steps) or len(self.fragments)) and frames.box.any():
            from koopstream_kernels.images import make_whole

            boxes, touching = np.ascontiguousarray(frames.box), _TOUCHING if keep_contacts else 0.0
            make_whole(frames.rows, boxes, self.steps, self.members, self.fragments, touching)


def _complex(chemistry: Chemistry, together: np.ndarray) -> list[np.ndarray]:
    """Return the atoms of each fragment that `together` touches, largest first; none for one, or for a liquid."""
    labels = np.unique(chemistry.fragment[together])
    if not 1 < len(labels) <= _ALL_LANDMARKS:
        return []
    return sorted((np.flatnonzero(chemistry.fragment == label) for label in labels), key=len, reverse=True)


def _landmarks(chemistry: Chemistry, group: np.ndarray, n_groups: int) -> np.ndarray:
    """Pick atoms all along a fragment. Its centre would not do, since a long one touches its partner at an end."""
    heavy = group[~chemistry.is_hydrogen[group]]
    heavy = heavy if len(heavy) else group
    count = min(_LANDMARKS, max(_ALL_LANDMARKS // n_groups, 4), math.ceil(len(heavy) / _ATOMS_PER_LANDMARK))
    return heavy[np.unique(np.linspace(0, len(heavy) - 1, count).round().astype(np.int64))]


def _steps(chemistry: Chemistry, wanted: np.ndarray) -> np.ndarray:
    """Return short steps along links that reach every wanted atom from the first of its fragment."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    # One made-up atom is linked to those firsts, so that one search serves all fragments.
    start = chemistry.n_atoms
    roots = wanted[np.unique(chemistry.fragment[wanted], return_index=True)[1]]
    links = np.concatenate([chemistry.links, np.column_stack([np.full(len(roots), start), roots])])
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(start + 1, start + 1))
    order, parents = (found.tolist() for found in breadth_first_order(graph, start, directed=False))
    length = np.full(start + 1, _UNKNOWN_LINK)  # of the link to each atom's parent
    for child, parent in (chemistry.links.T, chemistry.links.T[::-1]):
        is_in_tree = (np.array(parents)[child] == parent) & np.isfinite(chemistry.link_lengths)
        length[child[is_in_tree]] = chemistry.link_lengths[is_in_tree]

    is_wanted = set(wanted.tolist())
    longest_onward: dict[int, float] = {}  # for the atoms on the way to a wanted one
    for atom in reversed(order[1:]):
        if atom in is_wanted or atom in longest_onward:
            longest_onward[parents[atom]] = max(longest_onward.get(parents[atom], 0.0), length[atom])

    steps, last_stop, walked = [], {}, {}  # the atom at which the way to each last stopped, and how far back that is
    for atom in order[1:]:
        if parents[atom] == start:
            last_stop[atom], walked[atom] = atom, 0.0
        elif atom in is_wanted or atom in longest_onward:
            last_stop[atom], walked[atom] = last_stop[parents[atom]], walked[parents[atom]] + length[atom]
            if atom in is_wanted or walked[atom] + longest_onward[atom] > _LONGEST_STEP:
                steps.append((atom, last_stop[atom]))
                last_stop[atom], walked[atom] = atom, 0.0
    return as_pairs(steps)


def whole_coordinates(chemistry: Chemistry, frames: Frames, atoms: np.ndarray) -> Frames:
    """Return some atoms of frames of all atoms, whole and together."""
    joining = Joining.plan(chemistry, atoms, atoms, atoms)
    part = frames.of_atoms(joining.atoms)
    chemistry.tidy_boxes(part)
    joining.apply(part, keep_contacts=True)
    return part.of_atoms(slice(len(atoms)))
