"""Markov state models from counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, collecting_warnings, counted, listing, warn
from ..base.estimates import Estimates
from ..base.facts import BIASED_EQUILIBRIUM
from ..base.machine import check_size
from ..base.options import check_choice, check_integer
from ..base.storable import stored
from ..engine.model import Model, check_dim, check_timescales, fields_of_store, implied, real_modes
from ..engine.resampled_runs import draw_of
from ..engine.sparse_sums import SparseSums
from ..engine.store.result import Resample, stored_lag
from ..engine.whitening import signs
from . import chains
from .by_state import Assignment, ByState, StateWeights, assignment_of
from .counts import Counts, counts_in_use
from .observables import Means, checked_times, means_by_state, required, start_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DENSE = 2000  # states; above this, only the leading modes are found
_ITERATIVE_MODES = 10


@stored("markov_model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovModel(Model):
    """A `Model` whose features are states, so that an observable is a value for each label.

    `transform`, and the functions that it returns, take labels; and frames too, if it has `assign`. Where the
    states are on one feature, a column of whole numbers is read as labels unless it has that feature's name.
    `transform` gives 0 for a state that was left out.

    Attributes
    ----------
    states : ndarray of shape (states,)
        The labels of the connected set. `transition_matrix` and `stationary` follow their order.
    left_out : ndarray of shape (labels left out,)
        The labels that were visited but are not in that set.
    transitions : object
        The transition matrix, in the form that is saved.
    assign : function of frames, or None
        From frames to labels, if the counts were made with built-in states.
    """

    states: np.ndarray
    left_out: np.ndarray
    transitions: SparseSums
    assign: Assignment | None = None
    _n_labels: int
    # These four have a row for each of the `states`, so that a label which no frame has costs nothing.
    _stationary: np.ndarray
    _modes: np.ndarray
    _reweighting: StateWeights | None = None
    _means: Means | None = None
    _of_all_data: MarkovModel | None = None  # if this is the model of a resample

    if not TYPE_CHECKING:  # these go by label, so here they are no fields, and are made when they are read
        mean: ClassVar
        eigenvectors: ClassVar
        feature_names: ClassVar

    @cached_property  # type: ignore[misc]
    def mean(self) -> np.ndarray:
        """The equilibrium probability of each label, of shape (labels,)."""
        return self._by_label(self._stationary)

    @cached_property  # type: ignore[misc]
    def eigenvectors(self) -> np.ndarray:
        """The value of each mode at each label, of shape (labels, modes)."""
        return self._by_label(self._modes)

    @cached_property  # type: ignore[misc]
    def feature_names(self) -> tuple[str, ...]:
        """A name for each label."""
        return tuple(f"state {label}" for label in range(self._n_labels))

    @property
    def _n_features(self) -> int:
        return self._n_labels

    def _by_label(self, values: np.ndarray) -> np.ndarray:
        return _scattered(values, self.states, self._n_labels)

    @cached_property
    def _sets_found(self) -> dict[int | None, Any]:
        """By their number, for its resamples to match."""
        return {}

    @property
    def transition_matrix(self) -> np.ndarray:
        """The probability of going from each state (row) to each state (column) in a lag, of shape (states, states)."""
        return self.koopman_matrix.toarray()

    @property
    def stationary(self) -> np.ndarray:
        """The equilibrium probability of each state, of shape (states,)."""
        return self._stationary.copy()

    @property
    def weights(self) -> StateWeights:
        """The function of labels or frames that turns the sampled distribution into the stationary one."""
        if self._reweighting is None:
            raise InputError("This model was saved without its weights. Fit it again from its counts.")
        return replace(self._reweighting, table=self._by_label(self._reweighting.table), assign=self.assign)

    @property
    def koopman_matrix(self) -> csr_array:
        """The transition matrix as a sparse array of shape (states, states), in the order of `states`."""
        return self.transitions.matrix(len(self.states))

    @property
    def observed(self) -> np.ndarray:
        """The equilibrium mean of each of the `observables` of the counts, of shape (observables,)."""
        return self._stationary @ required(self._means).values

    def relaxation(self, times: ArrayLike, start: ArrayLike) -> np.ndarray:
        """Predict the mean of each observable after a jump.

        Parameters
        ----------
        times : array_like of shape (times,)
            Since the jump, in `unit`. Between multiples of the lag, the means are interpolated.
        start : int, or array_like of shape (labels,)
            The label at which all start, or the share of each.

        Returns
        -------
        ndarray of shape (times, observables)
            They approach `observed`.
        """
        shares, values = start_of(start, self._n_labels, "label"), required(self._means).values
        if not np.isclose(shares[self.states].sum(), 1):
            raise InputError("An ensemble must start in the model's connected states. Give the others a share of 0.")
        steps = checked_times(times) / (self.lag * self.time_step)
        whole = np.unique(np.r_[np.floor(steps), np.ceil(steps)]).astype(np.int64)
        means = self.correlation(shares[self.states] / self.stationary, values, whole)
        return np.column_stack([np.interp(steps, whole, column) for column in means.T])

    def projection(self, dim: int | None = None, scaling: str | None = None) -> Any:
        modes = real_modes(self, dim, self._modes)
        names = tuple(f"mode {index + 1}" for index in range(modes.shape[1]))
        table = self._by_label(modes * self.scales(scaling, len(names)))
        return ByState(table=table, output_names=names, assign=self.assign)

    def _on_states(self, observable: ArrayLike | None) -> np.ndarray:
        """Return an observable on the connected set."""
        if observable is None:
            check_size(f"The indicators of {self._n_labels:,} labels", 8 * self._n_labels**2)
        values = np.eye(self._n_labels) if observable is None else np.asarray(observable, float)
        if values.ndim not in (1, 2) or len(values) not in (self._n_labels, len(self.states)):
            raise InputError(
                f"An observable is a value for each of the {self._n_labels:,} labels, or columns of such; got shape "
                f"{values.shape}."
            )
        return values[self.states] if len(values) == self._n_labels else values

    def _function(self, values: np.ndarray, names: tuple[str, ...], elsewhere: float) -> ByState:
        table = np.full((self._n_labels, *values.shape[1:]), elsewhere)
        table[self.states] = values
        return ByState(table=table, output_names=names, assign=self.assign, elsewhere=elsewhere)

    def propagate(self, observable: ArrayLike | None = None, steps: int = 1) -> Any:
        """Predict the mean of an observable some lags after a given state.

        Parameters
        ----------
        observable : array_like of shape (labels,) or (labels, k), optional
            A value for each label, or for each of `states`; by default, the indicator of each label.
        steps : int
            The number of lags.

        Returns
        -------
        function of labels or frames
            It is NaN in a state that was left out.
        """
        moved = _advance(self.koopman_matrix, self._on_states(observable), check_integer("steps", steps, 0))
        names = self.feature_names if observable is None else tuple(f"observable {k}" for k in range(moved[0].size))
        return self._function(moved, names, np.nan)

    def propagate_density(self, start: np.ndarray, steps: int = 1) -> Any:
        """Predict the density of an ensemble some lags after it starts.

        Parameters
        ----------
        start : ndarray of shape (frames,) or (frames, features)
            The labels or the frames at which it starts, all in the connected set.
        steps : int
            The number of lags.

        Returns
        -------
        function of labels or frames
            The probability of the state over its stationary one.
        """
        places = self._function(np.arange(len(self.states), dtype=float), ("place",), np.nan)(np.atleast_1d(start))
        if not len(places) or np.isnan(places).any():
            raise InputError("An ensemble must start in the model's connected states. Leave the other frames out.")
        now = np.bincount(places.astype(np.int64), minlength=len(self.states)) / len(places)
        later = _advance(self.koopman_matrix.T, now, check_integer("steps", steps, 0))
        return self._function(later / self.stationary, ("density",), 0.0)

    def correlation(self, first: ArrayLike, second: ArrayLike | None = None, steps: ArrayLike = 1) -> np.ndarray:
        """Predict the stationary E[first(t) second(t + steps · lag)].

        Parameters
        ----------
        first, second : array_like of shape (labels,) or (labels, k)
            Observables, as for `propagate`. `second` is `first` unless given.
        steps : int or list of int
            The numbers of lags.

        Returns
        -------
        ndarray of shape (steps,) or (steps, k, k)
            The correlations, not centred; without the first axis if `steps` is one number.
        """
        earlier, later = self._on_states(first), self._on_states(first if second is None else second)
        counts = [check_integer("steps", count, 0) for count in np.ravel(steps)]
        matrix, found, done = self.koopman_matrix, {}, 0
        for count in sorted(set(counts)):
            later, done = _advance(matrix, later, count - done), count
            found[count] = (earlier.T * self.stationary) @ later
        values = np.array([found[count] for count in counts])
        return values if np.ndim(steps) else values[0]

    @property
    def estimates(self) -> Estimates:
        states = [self.states.tolist()]
        populations = Estimates.of("population", self.stationary, label="population of state {}", axes=states)
        if self._means is None:
            return Estimates(super().estimates, populations)
        means = Estimates.of("observed", self.observed[:, None], label="mean of {}", axes=[self._means.names, ["all"]])
        return Estimates(super().estimates, populations, means)

    def summary(self) -> dict[str, Any]:
        observables = {"observables": self._means.names} if self._means else {}
        return {"states": self.states, "left_out": self.left_out, **observables, **super().summary()}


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
        Take the connected set that has this label instead.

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
        if is_biased and (method == "direct" or not is_weighted):
            warn(BIASED_EQUILIBRIUM)
        if method == "direct":
            flows = chains.scaled_rows(flows, chains.stationary_ratio(flows))
        elif method == "reversible" and is_biased and is_weighted:  # a free fit would find the bias again
            flows = chains.flows_without_bias(flows)
        elif method == "reversible":
            flows = chains.reversible_flows(flows)
        else:
            flows = flows + flows.T
        model = model_of(flows, states, counts.n_states, dim, reversible, fields_of_store(counts, lag))
        check_timescales(model.timescales, counts, lag)
    dim, visits = len(model.timescales), everything.sum(axis=1)[places]
    weights = state_weights(counts, everything, _scattered(model.stationary, places, len(labels)), lag)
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
        return model
    fit = partial(msm, lag=lag, dim=min(dim, _ITERATIVE_MODES), method=method, containing=containing)
    whole = resample.of_whole(("msm", lag, method, containing), fit)
    return replace(_on_states_of(whole, model, resample), _of_all_data=whole)


def model_of(
    flows: csr_array, states: np.ndarray, n_labels: int, dim: int | None, reversible: bool, fields: Mapping[str, Any]
) -> MarkovModel:
    """Make a model of the flows πᵢ Pᵢⱼ on some states. `fields` has its lag and its clock."""
    sums, rank = flows.sum(axis=1), len(states) - 1
    stationary, matrix = sums / sums.sum(), chains.scaled_rows(flows, 1 / sums)
    dim = check_dim(_ITERATIVE_MODES if dim is None and rank >= _DENSE else dim, rank, rank)
    values, modes = chains.leading_modes(matrix, stationary, dim, reversible, _DENSE)
    entries = matrix.sorted_indices().tocoo()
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
        transitions=SparseSums.of_entries(entries.row, entries.col, entries.data),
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
    resample.lost_population = max(resample.lost_population or 0, float(np.delete(whole.stationary, places).sum()))
    moves = model.transitions.matrix(len(places)).tocoo()
    transitions = SparseSums.of_entries(places[moves.row], places[moves.col], moves.data)
    spread, means = partial(_scattered, places=places, size=len(whole.states)), model._means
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


def _scattered(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """Return rows of zeros, with the values at some places."""
    table = np.zeros((size, *values.shape[1:]), values.dtype)
    table[places] = values
    return table


def state_weights(counts: Counts, matrix: csr_array, stationary: np.ndarray, lag: int) -> StateWeights:
    sampled, is_weighted = matrix.sum(axis=1) / matrix.sum(), counts.settings.weights
    table = np.divide(stationary, sampled, out=np.zeros(len(sampled)), where=stationary > 0)
    return StateWeights(
        table=table, output_names=("weight",), lag=lag, on_top_of_weights=is_weighted, _draw=draw_of(counts)
    )


def _advance(matrix: csr_array, values: np.ndarray, steps: int) -> np.ndarray:
    """Return the matrix to the power `steps`, times the values."""
    if len(values) <= _DENSE and steps > 10 * len(values):  # then squaring is the cheaper way
        return np.linalg.matrix_power(matrix.toarray(), steps) @ values
    for _ in range(steps):
        values = matrix @ values
    return values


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
