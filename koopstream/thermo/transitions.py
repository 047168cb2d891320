"""TRAM's second stage: populations from every ensemble's counts (Stelzl et al. 2017), and the model without a bias."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError, warn
from ..engine.sparse_sums import SparseSums
from ..markov import chains
from ..markov.msm import MarkovModel, model_of, model_without_motion

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_UNTOUCHED = 0.02  # of the population, that a model may leave out


@dataclass(frozen=True, eq=False)
class Transitions:
    """Parallel arrays, with an entry for each kind of pair that was seen."""

    fold: np.ndarray
    ensemble: np.ndarray
    start: np.ndarray
    end: np.ndarray
    count: np.ndarray
    n_states: int

    @classmethod
    def of(cls, sums: SparseSums, n_ensembles: int, n_states: int) -> "Transitions":
        rest, start = np.divmod(sums.keys >> 32, n_states)
        fold, ensemble = np.divmod(rest, n_ensembles)
        return cls(fold, ensemble, start, sums.keys & 0xFFFFFFFF, sums.values, n_states)

    def matrix(self, is_kept: np.ndarray, states: np.ndarray | None = None) -> "coo_array":
        """Return some entries, which must lie within `states`, without adding up those that repeat."""
        from scipy.sparse import coo_array

        states = np.arange(self.n_states) if states is None else states
        places = tuple(np.searchsorted(states, each[is_kept]) for each in (self.start, self.end))
        return coo_array((self.count[is_kept], places), shape=(len(states),) * 2)

    def populations(self, biases: np.ndarray, guess: np.ndarray, draw: np.ndarray) -> np.ndarray:
        """`biases`, (states, ensembles), are free energies over that without a bias. A state left out gets 0."""
        drawn, leaving = replace(self, count=self.count * draw[self.fold]), np.zeros(biases.shape)
        np.add.at(leaving, (self.start, self.ensemble), drawn.count)
        with np.errstate(divide="ignore", invalid="ignore"):
            exposures = np.log(leaving) + biases
            tilts = exposures[self.end, self.ensemble] - exposures[self.start, self.ensemble]
        is_kept = np.isfinite(tilts) & (drawn.count > 0)
        states = chains.largest_connected(drawn.matrix(is_kept).tocsr())
        if len(states) < 2:
            raise InputError("No two states reach one another within any ensemble. Use a shorter lag, or other states.")
        is_kept &= np.isin(self.start, states) & np.isin(self.end, states) & (self.start != self.end)
        free = chains.balancing(
            drawn.matrix(is_kept, states), -np.log(np.maximum(guess[states], 1e-300)), tilts[is_kept]
        )
        found = np.zeros(self.n_states)
        found[states] = np.exp(free.min() - free)
        return found / found.sum()

    def unbiased_model(
        self, unbiased: np.ndarray, populations: np.ndarray, labels: np.ndarray, fields: Mapping[str, Any]
    ) -> MarkovModel:
        """Fit the counts of some ensembles with the populations held fixed. `labels` has that of each state."""
        from scipy.sparse.csgraph import connected_components

        is_kept = np.isin(self.ensemble, unbiased) & (populations[self.start] > 0) & (populations[self.end] > 0)
        counts, n_labels = self.matrix(is_kept).tocsr(), int(labels[-1]) + 1
        parts = connected_components(counts, directed=False)[1]
        states = np.flatnonzero(parts == np.bincount(parts, populations).argmax())
        if (reached := populations[states].sum()) > 1 - _UNTOUCHED and len(states) > 1:
            flows = chains.flows_with(populations[states], counts[states][:, states])
            model = model_of(flows, labels[states], n_labels, None, True, fields)
            return replace(model, method="tram", left_out=np.setdiff1d(labels[populations > 0], model.states))
        if len(unbiased):
            warn(
                f"The runs without a bias join only states with {reached:.0%} of the population, so the Markov model "
                "has no timescales or rates. For those, start runs without a bias on the barriers."
            )
        states = np.flatnonzero(populations)
        return replace(
            model_without_motion(populations[states], labels[states], n_labels, fields),
            method="tram",
            warnings=("No run without a bias touches the slow processes, so this model has only its populations.",),
        )
