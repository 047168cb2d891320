"""`koopstream.msm`: estimating a Markov state model from counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError, collecting_warnings, counted, listing, warn
from ..base.facts import Doubt
from ..base.machine import within_memory
from ..base.options import check_choice, check_integer
from ..engine.doubts import OUTLASTS_DATA, doubt_of_motion, doubts_of_sampling
from ..engine.model import check_dim, fields_of_store, implied
from ..engine.resampled_runs import draw_of
from ..engine.sparse_sums import SparseSums
from ..engine.store.result import Resample, stored_lag
from ..engine.whitening import signs
from . import chains
from .by_state import StateWeights, assignment_of
from .counts import Counts, counts_in_use
from .model import DENSE, MarkovModel, scattered
from .observables import means_by_state
from .recrossing import LaggedCounts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ITERATIVE_MODES = 10
_MOST_STRANDED = 0.02  # of the pairs, in states from which none was seen to come back
_OFTEN = 5  # transitions


@within_memory()
def msm(
    counts: Counts,
    lag: int | None = None,
    *,
    dim: int | None = None,
    method: str = "reversible",
    containing: int | None = None,
) -> MarkovModel:
    """Estimate a Markov state model on the connected set of states with most data. A warning names those left out.

    Parameters
    ----------
    counts : Counts
        From `count`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    dim : int, optional
        The number of modes; by default all, or 10 above 2,000 states.
    method : {"reversible", "direct", "symmetrised"}
        The maximum-likelihood estimate with detailed balance or without, or the counts plus their
        transpose, which is biased out of equilibrium. Under the weights of a bias, the first keeps their equilibrium.
    containing : int, optional
        Take the connected set that has this label instead. Without it, timescales and populations are withheld if over
        2 % of the pairs end in states that never lead back to the connected set.

    Returns
    -------
    MarkovModel
        A `Model` that also has `states`, `transition_matrix` and `stationary`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> markov = ks.msm(ks.count(np.array([0, 0, 0, 0, 1, 1, 0]), None, lags=1))
    >>> markov.transition_matrix.round(2)
    array([[0.75, 0.25],
           [0.5 , 0.5 ]])
    """
    if not isinstance(counts, Counts):
        raise InputError(
            "msm takes the counts from koopstream.count (`koopstream accumulate --states`); got "
            f"{type(counts).__name__}."
        )
    lag = stored_lag(counts, lag)
    reversible = check_choice("method", method, ("reversible", "direct", "symmetrised")) != "direct"
    with collecting_warnings() as notes:
        labels, everything = counts_in_use(counts, lag)
        if containing is not None:
            check_integer("containing", containing, 0, counts.n_states - 1)
        cure = "For another connected set, name one of its states in containing=."
        states, left_out = connected_states(everything, lag, containing, cure, labels)
        places = np.searchsorted(labels, states)
        flows = everything if len(states) == len(labels) else everything[places][:, places]
        is_biased, is_weighted = counts.facts.biased, counts.settings.weights
        if method == "direct":
            flows = chains.scaled(flows, chains.stationary_ratio(flows))
        elif method == "reversible" and is_biased and is_weighted:  # a free fit would find the bias again
            flows = chains.flows_without_bias(flows)
        elif method == "reversible":
            flows = chains.reversible_flows(flows)
        else:
            flows = flows + flows.T
        model = model_of(flows, states, counts.n_states, dim, reversible, fields_of_store(counts, lag))
    dim, visits = len(model.timescales), everything.sum(axis=1)[places]
    weights = state_weights(counts, everything, scattered(model.stationary, places, len(labels)), lag)
    model = replace(
        model,
        method=f"msm, {method}",
        warnings=tuple(notes),
        left_out=left_out,
        assign=assignment_of(counts),
        _reweighting=replace(weights, table=weights.table[places]),
        _means=means_by_state(counts, lag, states, visits),
    )
    if (resample := counts.resample) is None:
        model = replace(model, _lagged=LaggedCounts.around(counts, lag))
        return _judged(model, counts, None if containing is not None else _stranded(everything, places))
    fit = partial(msm, lag=lag, dim=min(dim, _ITERATIVE_MODES), method=method, containing=containing)
    whole = resample.of_whole(("msm", lag, method, containing), fit)
    return _judged(
        replace(_on_states_of(whole, model, resample), _of_all_data=whole), counts, whole.doubt_of_populations
    )


def _stranded(counts: csr_array, connected: np.ndarray) -> Doubt | None:
    """States that runs only leave for the connected set hold next to nothing at equilibrium. Others may hold all."""
    if len(connected) == counts.shape[0]:
        return None
    comes_back = chains.reaching(counts, np.isin(np.arange(counts.shape[0]), connected))
    if (share := counts.sum(axis=0) @ ~comes_back / counts.sum()) <= _MOST_STRANDED:
        return None
    return Doubt(
        f"{100 * share:.2g} % of the pairs end in states that are not seen to lead to the others",
        "runs that start in the states left out, or containing= for the model of one connected set alone",
    )


def _judged(model: MarkovModel, counts: Counts, stranded: Doubt | None) -> MarkovModel:
    doubts = doubts_of_sampling(model.timescales, counts, model.lag)
    if OUTLASTS_DATA in doubts:
        is_seen = _rests_on_frequent_steps(model, counts)
        doubts = [
            None if seen and doubt == OUTLASTS_DATA else doubt for doubt, seen in zip(doubts, is_seen, strict=True)
        ]
    if motion := doubt_of_motion(counts, model.lag):
        model = model.without_motion(motion)
    if stranded and not model.doubt_of_populations:
        model = model.doubting([stranded] * len(doubts)).withholding(doubt_of_populations=stranded)
    return model.doubting(doubts)


def _rests_on_frequent_steps(model: MarkovModel, counts: Counts) -> np.ndarray:
    """Runs that were seeded along a barrier measure a process that none of them is long enough to show."""
    pairs = counts.term("counts", model.lag).among(model.states)
    if counts.settings.weights:  # which hide how many there were
        return np.zeros(len(model.timescales), bool)
    joined = chains.largest_connected((pairs >= _OFTEN * model.lag).astype(float))  # each is in up to `lag` pairs
    return model._stationary[joined] @ np.abs(model._modes[joined]) ** 2 > 0.9


def model_of(
    flows: csr_array, states: np.ndarray, n_labels: int, dim: int | None, reversible: bool, fields: Mapping[str, Any]
) -> MarkovModel:
    """Make a model of the flows πᵢ Pᵢⱼ on some states. `fields` has its lag and its clock."""
    sums, rank = flows.sum(axis=1), len(states) - 1
    stationary, matrix = sums / sums.sum(), chains.scaled(flows, 1 / sums)
    dim = check_dim(_ITERATIVE_MODES if dim is None and rank >= DENSE else dim, rank, rank)
    values, modes = chains.leading_modes(matrix, stationary, dim, reversible, DENSE)
    return MarkovModel(
        method="msm",
        eigenvalues=values,
        timescales=implied(values, fields["lag"] * fields["time_step"], reversible),
        _n_labels=n_labels,
        _modes=modes * signs(modes),
        _stationary=stationary,
        rank=rank,
        reversible=reversible,
        states=states,
        left_out=states[:0],
        transitions=SparseSums.of_matrix(matrix),
        **{name: value for name, value in fields.items() if name != "feature_names"},
    )


def model_without_motion(
    populations: np.ndarray, states: np.ndarray, n_labels: int, fields: Mapping[str, Any]
) -> MarkovModel:
    """Make a model that has its equilibrium, and NaN for all else."""
    from scipy.sparse import diags_array

    model = model_of(diags_array(populations).tocsr(), states, n_labels, 1, True, fields)
    return replace(
        model,
        eigenvalues=np.full(1, np.nan),
        timescales=np.full(1, np.nan),
        transitions=SparseSums(model.transitions.keys, np.nan * model.transitions.values),
        _modes=np.nan * model._modes,
    )


def _on_states_of(whole: MarkovModel, model: MarkovModel, resample: Resample) -> MarkovModel:
    """Give the states that a resample lost a population of 0 and no transitions, so that its values go by label."""
    if np.array_equal(model.states, whole.states):
        return model
    # A resample has no transition that the data lacks, so its connected set lies within the whole's or apart.
    if not np.isin(model.states, whole.states).all():
        raise InputError(
            f"At lag {model.lag} its largest connected set is another than that of all the data. Add runs that "
            "cross between the two."
        )
    places = np.searchsorted(whole.states, model.states)
    resample.lost_population = max(resample.lost_population or 0, float(np.delete(whole._stationary, places).sum()))
    moves = model.transitions.matrix(len(places)).tocoo()
    transitions = SparseSums.of_entries(places[moves.row], places[moves.col], moves.data)
    spread, means = partial(scattered, places=places, size=len(whole.states)), model._means
    assert model._reweighting is not None
    return replace(
        model,
        states=whole.states,
        transitions=transitions,
        _stationary=spread(model._stationary),
        _modes=spread(model._modes),
        _reweighting=replace(model._reweighting, table=spread(model._reweighting.table)),
        _means=means and replace(means, values=spread(means.values)),
    )


def state_weights(counts: Counts, matrix: csr_array, stationary: np.ndarray, lag: int) -> StateWeights:
    sampled, is_weighted = matrix.sum(axis=1) / matrix.sum(), counts.settings.weights
    table = np.divide(stationary, sampled, out=np.zeros(len(sampled)), where=stationary > 0)
    return StateWeights(
        table=table, output_names=("weight",), lag=lag, on_top_of_weights=is_weighted, _draw=draw_of(counts)
    )


def connected_states(
    counts: csr_array,
    lag: int,
    containing: int | None = None,
    cure: str = "Add runs that join them.",
    labels: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of the connected set, and those that are left out. `labels` has that of each row."""
    if (counts.data < 0).any():
        raise InputError(
            "Some counts are negative, so they are no transition probabilities. Use weights of at least 0."
        )
    labels = np.arange(counts.shape[0]) if labels is None else labels
    if not len(labels) or (containing is not None and containing not in labels):
        states = labels[:0]
    else:
        states = chains.largest_connected(counts, None if containing is None else int(labels.searchsorted(containing)))
    if len(states) < 2:
        raise InputError(
            f"At lag {lag} no two states reach one another, so there is no model. Use more data or other states."
        )
    if len(states) == counts.shape[0]:
        return labels, labels[:0]
    left_out = labels[np.setdiff1d(np.flatnonzero(counts.sum(axis=0) + counts.sum(axis=1)), states)]
    if len(left_out):
        share = 1 - counts[states][:, states].sum() / counts.sum()
        warn(
            f"At lag {lag}, {counted(len(left_out), 'state')} ({listing(left_out.tolist())}) and {100 * share:.3g} % "
            f"of the pairs were left out: they are not connected both ways to the other {len(states):,}. {cure}"
        )
    return labels[states], left_out
