"""What the frames of one system show of the sets: their shares, their crispness and the events between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.facts import Doubt
from ..kinetics.events import least_stay, passages_by_stay
from ..kinetics.kinetics import Kinetics
from ..kinetics.landscape import Landscape, crispness_of
from ..markov.metastable import Metastable
from ..markov.recrossing import cores
from .counting import Counting

_STAYS_IN_FASTEST = 4  # so that few true visits are too short to count


def _rows_for(wanted: np.ndarray, labels: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the rows of a table for some labels, with zeros for those that it lacks."""
    found = np.zeros((len(wanted), *table.shape[1:]))
    _, here, there = np.intersect1d(wanted, labels, return_indices=True)
    found[here] = table[there]
    return found


def memberships_on(labels: np.ndarray, sets: Metastable) -> np.ndarray:
    return _rows_for(labels, sets.states, sets.memberships)


def fastest_of(kinetics: Kinetics, n_sets: int) -> float:
    """Return about the timescale of the fastest process between so many sets, in frames."""
    fits, place = (kinetics.model.timescales, kinetics.markov.fitted.timescales), max(0, n_sets - 2)
    times = [each[place] for each in fits if place < len(each)] or [each[-1] for each in fits]
    return float(np.fmax.reduce(times) / kinetics.model.time_step)


@dataclass(frozen=True, eq=False)
class Survey:
    counting: Counting
    system: str
    labels: np.ndarray  # in order
    memberships: np.ndarray  # (labels, sets)
    sets: np.ndarray  # of each of these labels; −1 for none
    fastest: float  # the timescale of the fastest process between the sets, in frames

    @classmethod
    def of(cls, counting: Counting, sets: Metastable, fastest: float) -> "Survey":
        """For a study of one system."""
        return cls(counting, "", sets.states, sets.memberships, sets(sets.states), fastest)

    @cached_property
    def _frames(self) -> np.ndarray:
        draws = self.counting.draws[self.system]
        return _rows_for(self.labels, draws.labels, draws.sizes)

    @property
    def shares(self) -> np.ndarray:
        in_sets = self._frames @ (self.sets[:, None] == np.arange(self.memberships.shape[1]))
        return in_sets / self.counting.draws[self.system].sizes.sum()

    @property
    def crispness(self) -> np.ndarray:
        return crispness_of(self.memberships, self.sets, self._frames)

    def events_between(self, group_of_set: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the events between groups of sets, and the least stay. Those of the group −1 are passed through."""
        n, runs = group_of_set.max() + 1, self.counting.metadata.of_system(self.counting.labels, self.system)
        if runs.source.branching:  # its rows do not follow one another, and a walker is not a whole event
            return np.full((n, n), np.nan), 1
        is_core = cores(self.memberships, self._frames) & (self.memberships.argmax(axis=1) == self.sets)
        is_core &= self.memberships.any(axis=1) & (group_of_set[self.sets] >= 0)
        options = self.counting.options
        passages = passages_by_stay(runs, self.labels[is_core], group_of_set[self.sets[is_core]], n, options)
        stay = least_stay(passages, self.fastest / _STAYS_IN_FASTEST)
        return passages[stay], stay

    def landscape(self, doubt: Doubt | None = None) -> Landscape:
        events, stay = self.events_between(np.arange(self.memberships.shape[1]))
        block = self.counting.coordinates.block if self.counting.coordinates else 1
        return Landscape(self.shares, self.crispness, events, block * stay, doubt)
