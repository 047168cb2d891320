"""The sets that several systems share, from the wells that each has by itself on shared states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.errors import InputError
from ..results.result import record_of
from .estimator import fit_rates
from .kinetics import Kinetics
from .model import reordered
from .pencil import shares

_WITHIN_WELL = 3  # standard deviations
_VISITED = 0.02  # of a system's frames, beyond those that flicker in from its other sets
_UNSEEN_EVENTS = 3  # the 95 % limit on the mean of a count that came out as 0


def _sampled(kinetics: Kinetics) -> np.ndarray:
    return shares(kinetics.counts[kinetics.counts.lags[0]].sum(axis=1))


def wells_of(kinetics: Kinetics) -> np.ndarray:
    """Return each well's distribution over the labels. A system without sets is one well."""
    model = kinetics.model
    if not len(model.rates):
        return _sampled(kinetics)[None]
    wells = np.zeros((len(model.rates), kinetics.counts.n_states))
    wells[:, model.states] = shares(model.memberships.T * model.stationary)
    return wells


@dataclass(frozen=True, eq=False)
class SharedSets:
    wells: np.ndarray  # (sets, labels), each as the system has it that brought it in
    lifetimes: np.ndarray  # in that system; NaN if it never leaves
    centres: np.ndarray  # (labels, coordinates)

    @classmethod
    def of(cls, systems: Sequence[Kinetics], centres: np.ndarray) -> "SharedSets":
        """Take the wells of the system that has most, and add those of the others that lie apart from all so far."""
        found = cls(np.zeros((0, len(centres))), np.zeros(0), centres)
        for kinetics in sorted(systems, key=lambda each: -len(each.model.rates)):
            wells, rates = wells_of(kinetics), kinetics.model.rates
            lifetimes = -1 / np.minimum(np.diagonal(rates), -1e-300) if len(rates) else np.full(1, np.nan)
            is_new = wells @ found._is_covered() < 0.5
            found = cls(np.r_[found.wells, wells[is_new]], np.r_[found.lifetimes, lifetimes[is_new]], centres)
        first = np.zeros(len(centres))
        first[systems[0].model.states] = systems[0].model.stationary
        order = np.argsort(-np.bincount(found.set_of_label, first, len(found.wells)), kind="stable")
        return cls(found.wells[order], found.lifetimes[order], centres)

    def _distances(self) -> np.ndarray:
        """From the middle of each well to each state."""
        return np.linalg.norm((self.wells @ self.centres)[:, None] - self.centres, axis=2)

    def _is_covered(self) -> np.ndarray:
        """Mark the states within a well, or nearer to it than halfway to the next, as a mutant may shift it."""
        distances, middles = self._distances(), self.wells @ self.centres
        reaches = _WITHIN_WELL * np.sqrt((self.wells * distances**2).sum(axis=1))
        if len(middles) > 1:
            reaches = np.maximum(reaches, np.sort(np.linalg.norm(middles[:, None] - middles, axis=2))[:, 1] / 2)
        return (distances <= reaches[:, None] + 1e-12).any(axis=0)

    @property
    def set_of_label(self) -> np.ndarray:
        """A state goes to the well that has it most, and one that hardly any has to the nearest."""
        is_held = self.wells.max(axis=0) > 0.1 / len(self.centres)
        return np.where(is_held, self.wells.argmax(axis=0), self._distances().argmin(axis=0))

    def _in_sets(self, distributions: np.ndarray) -> np.ndarray:
        return distributions @ np.eye(len(self.wells))[self.set_of_label]

    def sampled(self, kinetics: Kinetics) -> np.ndarray:
        """Return the share of a system's frames in each set, without those that only flicker there."""
        found = np.linalg.lstsq(self._in_sets(self.wells).T, self._in_sets(_sampled(kinetics)))[0]
        return shares(np.maximum(found, 0))

    def bounds(self, kinetics: Kinetics) -> np.ndarray:
        """Return the most population that each set can have in a system that is not seen to enter it."""
        duration = record_of(kinetics.counts).ledger.n_frames * kinetics.model.time_step
        return np.fmin(self.sampled(kinetics) + _UNSEEN_EVENTS * self.lifetimes / duration, 1)

    def fitted(self, kinetics: Kinetics, least_lag: int, seed: int) -> tuple[Kinetics, np.ndarray]:
        """Return the kinetics of a system on the sets that it visits, in their order, and a mask of those sets."""
        matches = self._in_sets(wells_of(kinetics)).argmax(axis=1)
        is_visited = np.isin(np.arange(len(self.wells)), matches) | (self.sampled(kinetics) > _VISITED)
        if is_visited.sum() != len(matches) or len(set(matches)) != len(matches):
            kinetics = self._on_given_sets(kinetics, is_visited, least_lag, seed)
            matches = self._in_sets(wells_of(kinetics))[:, is_visited].argmax(axis=1)
            if len(set(matches)) != is_visited.sum():
                raise InputError("Its wells are not those of the other systems.")
        if len(kinetics.model.rates):
            kinetics = replace(kinetics, model=reordered(kinetics.model, np.argsort(matches)))
        return kinetics, is_visited

    def _on_given_sets(self, kinetics: Kinetics, is_visited: np.ndarray, least_lag: int, seed: int) -> Kinetics:
        sets = [np.flatnonzero(self.set_of_label == number).tolist() for number in np.flatnonzero(is_visited)]
        model, _ = fit_rates(kinetics.counts, sets=sets, seed=seed, least_lag=least_lag)
        return replace(kinetics, model=model, given_sets=sets)
