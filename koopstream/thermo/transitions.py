"""TRAM's second stage: populations from every ensemble's counts (Stelzl et al. 2017), and the model without a bias."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError
from ..base.facts import Doubt
from ..data.sources import Source
from ..data.spans import Spans
from ..engine.sparse_sums import SparseSums
from ..markov import chains
from ..markov.model import MarkovModel
from ..markov.msm import model_of, model_without_motion
from .doubts import LEFT_OUT

if TYPE_CHECKING:
    from scipy.sparse import coo_array, csr_array

_FEWEST_TRANSITIONS, _JUDGED_MODES = 10, 10
_COMPARED_FRAMES, _COMPARED_RUNS = 20_000, 4
_SELDOM_SEEN = Doubt(
    f"it rests on fewer than {_FEWEST_TRANSITIONS} transitions without a bias", "more runs that start on the barriers"
)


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
        if (reached := populations[states].sum()) > 1 - LEFT_OUT and len(states) > 1:
            counts = counts[states][:, states]
            flows = chains.flows_with(populations[states], counts)
            model = model_of(flows, labels[states], n_labels, None, True, fields)
            model = replace(model, method="tram", left_out=np.setdiff1d(labels[populations > 0], model.states))
            is_seldom = _transitions_behind(flows, counts, fields) < _FEWEST_TRANSITIONS
            doubts = [_SELDOM_SEEN if each else None for each in is_seldom]
            return model.doubting(doubts + [None] * (len(model.timescales) - len(doubts)))
        doubt = Doubt(
            f"the runs without a bias join only states with {reached:.0%} of the population"
            if len(unbiased)
            else "no run is without a bias, or at the target temperature",
            "such runs, which may start on the barriers",
        )
        states = np.flatnonzero(populations)
        model = model_without_motion(populations[states], labels[states], n_labels, fields)
        return only_populations(replace(model, method="tram"), doubt)


def only_populations(model: MarkovModel, doubt: Doubt) -> MarkovModel:
    """Withhold the motion. The populations come from all the ensembles, so they stand without it."""
    return replace(model.without_motion(doubt), doubt_of_populations=None)


def _transitions_behind(flows: "csr_array", counts: "csr_array", fields: Mapping[str, Any]) -> np.ndarray:
    """Return how many transitions would give each slow mode's rate the error that it has.

    The rate is Σ flow × (step of the mode)², and each flow has the Poisson error of its count.
    """
    n = flows.shape[0]
    modes = model_of(flows, np.arange(n), n, min(_JUDGED_MODES, n - 1), True, fields).eigenvectors
    seen = (counts + counts.T).tocoo()
    start, end = seen.row, seen.col
    parts = np.asarray(flows[start, end]).reshape(-1, 1) * (modes[start] - modes[end]) ** 2
    return parts.sum(axis=0) ** 2 / (2 * (parts**2 / seen.data[:, None]).sum(axis=0))


def seem_swapped(states: Source, run: int, others: np.ndarray) -> bool:
    """Tell whether a run trades states with one of the first few others more often than chance has it."""
    length = min(_COMPARED_FRAMES, int(states.lengths[run]))
    own = states.read(Spans.of(run, 0, length))[:, 0]

    def n_trades(other: np.ndarray) -> int:
        return int(np.sum((own[1:] != own[:-1]) & (own[1:] == other[:-1]) & (other[1:] == own[:-1])))

    for partner in others[(others != run) & (states.lengths[others] >= length)][:_COMPARED_RUNS].tolist():
        other = states.read(Spans.of(partner, 0, length))[:, 0]
        by_chance = np.mean([n_trades(np.roll(other, shift)) for shift in (-7, -3, -1, 1, 3, 7)])
        if n_trades(other) > 1.5 * by_chance + 5 * np.sqrt(by_chance + 1):
            return True
    return False
