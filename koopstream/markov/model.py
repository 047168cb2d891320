"""`MarkovModel`: what a Markov state model predicts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, listing
from ..base.estimates import Estimates
from ..base.facts import BIASED, Doubt, refuse_under
from ..base.machine import check_size
from ..base.options import check_integer
from ..base.storable import stored
from ..engine.model import Model, real_modes
from ..engine.sparse_sums import SparseSums
from . import chains, routes
from .by_state import Assignment, ByState, StateWeights
from .observables import Means, checked_times, required, start_of
from .recrossing import LaggedCounts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DENSE = 2000  # states; above this, only the leading modes are found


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
    doubt_of_populations : Doubt or None
        Why `stationary`, `mean` and `observed` are NaN, and there are no `weights`.
    """

    states: np.ndarray
    left_out: np.ndarray
    transitions: SparseSums
    assign: Assignment | None = None
    doubt_of_populations: Doubt | None = None
    _n_labels: int
    # These four have a row for each of the `states`, so that a label which no frame has costs nothing.
    _stationary: np.ndarray
    _modes: np.ndarray
    _reweighting: StateWeights | None = None
    _means: Means | None = None
    _lagged: LaggedCounts | None = None
    _of_all_data: MarkovModel | None = None  # if this is the model of a resample

    if not TYPE_CHECKING:  # these go by label, so here they are no fields, and are made when they are read
        mean: ClassVar
        eigenvectors: ClassVar
        feature_names: ClassVar

    @cached_property  # type: ignore[misc]
    def mean(self) -> np.ndarray:
        """The equilibrium probability of each label, of shape (labels,)."""
        return self._by_label(self.stationary)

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
        return scattered(values, self.states, self._n_labels)

    @cached_property
    def _sets_found(self) -> dict[Any, Any]:
        """By what was asked for, for its resamples to match."""
        return {}

    @property
    def transition_matrix(self) -> np.ndarray:
        """The probability of going from each state (row) to each state (column) in a lag, of shape (states, states)."""
        return self.koopman_matrix.toarray()

    @property
    def stationary(self) -> np.ndarray:
        """The equilibrium probability of each state, of shape (states,)."""
        return self._stationary * (np.nan if self.doubt_of_populations else 1)

    @property
    def weights(self) -> StateWeights:
        """The function of labels or frames that turns the sampled distribution into the stationary one."""
        refuse_under(self.doubt_of_populations, "equilibrium to reweight to")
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
        return self.stationary @ required(self._means).values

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
        self.check_motion("prediction")
        means = self.fitted.correlation(shares[self.states] / self._stationary, values, whole)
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
        self.check_motion("prediction")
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
        self.check_motion("prediction")
        places = self._function(np.arange(len(self.states), dtype=float), ("place",), np.nan)(np.atleast_1d(start))
        if not len(places) or np.isnan(places).any():
            raise InputError("An ensemble must start in the model's connected states. Leave the other frames out.")
        now = np.bincount(places.astype(np.int64), minlength=len(self.states)) / len(places)
        later = _advance(self.koopman_matrix.T, now, check_integer("steps", steps, 0))
        return self._function(later / self._stationary, ("density",), 0.0)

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
        self.check_motion("prediction")
        earlier, later = self._on_states(first), self._on_states(first if second is None else second)
        counts = [check_integer("steps", count, 0) for count in np.ravel(steps)]
        matrix, found, done = self.koopman_matrix, {}, 0
        for count in sorted(set(counts)):
            later, done = _advance(matrix, later, count - done), count
            found[count] = (earlier.T * self.stationary) @ later
        values = np.array([found[count] for count in counts])
        return values if np.ndim(steps) else values[0]

    def _between(self, A: ArrayLike, B: ArrayLike, what: str) -> tuple[csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """Return the flows per unit of time among the populated states, their places, and which are in A and in B."""
        self.check_motion(what)
        in_a, in_b = among_states(A, self.states, "A"), among_states(B, self.states, "B")
        if (in_a & in_b).any():
            raise InputError(f"A and B share the states {listing(self.states[in_a & in_b].tolist())}. Part them.")
        kept = np.flatnonzero(self._stationary)
        if not (in_a[kept].any() and in_b[kept].any()):
            raise InputError("This resample does not connect A and B. Add runs that cross between the two.")
        flows = chains.scaled(self.koopman_matrix, self._stationary / (self.lag * self.time_step))
        return flows[kept][:, kept], kept, in_a[kept], in_b[kept]

    def mfpt(self, A: ArrayLike, B: ArrayLike) -> float:
        """Return the model's mean first-passage time from equilibrium within some states to any of some others.

        It is as good as the model: check the timescales against the lag. `koopstream.rate_model` needs no such check.

        Parameters
        ----------
        A, B : int or list of int
            Labels among `states`, and none in both.

        Returns
        -------
        float
            In `unit`.

        Examples
        --------
        >>> import numpy as np
        >>> import koopstream as ks
        >>> markov = ks.msm(ks.count(np.array([0, 0, 0, 0, 1, 1, 0]), None, lags=1))
        >>> round(markov.mfpt([0], [1]), 6)
        4.0
        """
        flows, _, in_a, in_b = self._between(A, B, "passage time")
        return self.lag * self.time_step * routes.mean_steps(flows, in_a, in_b)

    def committor(self, A: ArrayLike, B: ArrayLike) -> np.ndarray:
        """Return the chance to reach B before A from each state.

        Parameters
        ----------
        A, B : int or list of int
            As for `mfpt`.

        Returns
        -------
        ndarray of shape (states,)
            In the order of `states`: 0 in A, and 1 in B.
        """
        flows, kept, in_a, in_b = self._between(A, B, "committor")
        values = np.full(len(self.states), np.nan)  # in a state that a resample lost
        values[kept] = chains.committor(flows, in_a, in_b)
        return values

    def pathways(self, A: ArrayLike, B: ArrayLike) -> routes.SetPathways:
        """Find the rate from some states to some others, and the routes through the states (transition-path theory).

        Parameters
        ----------
        A, B : int or list of int
            As for `mfpt`.

        Returns
        -------
        SetPathways
            Its `paths` are of labels, and are the busiest 200 at most. Its `flux` is in the order of `states`.
        """
        flows, kept, in_a, in_b = self._between(A, B, "rate")
        return routes.through_states(flows, kept, self.states, in_a, in_b, self.unit)

    def without_motion(self, doubt: Doubt) -> Self:
        """The weights of a bias still give the equilibrium, unless the fit finds the bias again."""
        is_undone = self._reweighting is not None and self._reweighting.on_top_of_weights and self.reversible
        others = (each for each in (doubt, *self.facts.doubts) if each != BIASED or not is_undone)
        return super().without_motion(doubt).withholding(doubt_of_populations=next(others, None))

    @property
    def estimates(self) -> Estimates:
        states, rows_of = [self.states.tolist()], partial(Estimates.of, doubt=self.doubt_of_populations)
        populations = rows_of("population", self.stationary, label="population of state {}", axes=states)
        if self._means is None:
            return Estimates(super().estimates, populations)
        means = rows_of("observed", self.observed[:, None], label="mean of {}", axes=[self._means.names, ["all"]])
        return Estimates(super().estimates, populations, means)

    def description(self) -> dict[str, str]:
        facts = super().description()
        del facts["features"]  # which are the labels, in use or not
        states = f"{len(self.states):,}" + f", and {len(self.left_out):,} left out" * bool(len(self.left_out))
        return {"states": states} | facts | self.estimates.doubt_lines()

    def summary(self) -> dict[str, Any]:
        observables = {"observables": self._means.names} if self._means else {}
        return {"states": self.states, "left_out": self.left_out, **observables, **super().summary()}


def among_states(labels: ArrayLike, states: np.ndarray, name: str) -> np.ndarray:
    """Mark the states that a user has listed."""
    given = np.ravel(sorted(labels) if isinstance(labels, set | frozenset) else labels)
    if not given.size or given.dtype.kind not in "iuf":
        raise InputError(f"{name} must list one or more labels of states; got {labels!r}.")
    if (missing := np.setdiff1d(given, states)).size:
        raise InputError(
            f"{name} has {listing(missing.tolist())}, which the model's connected states lack. Choose among its "
            f"states: {listing(states.tolist())}."
        )
    return np.isin(states, given)


def scattered(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """Return rows of zeros, with the values at some places."""
    table = np.zeros((size, *values.shape[1:]), values.dtype)
    table[places] = values
    return table


def _advance(matrix: csr_array, values: np.ndarray, steps: int) -> np.ndarray:
    """Return the matrix to the power `steps`, times the values."""
    if len(values) <= DENSE and steps > 10 * len(values):  # then squaring is the cheaper way
        return np.linalg.matrix_power(matrix.toarray(), steps) @ values
    for _ in range(steps):
        values = matrix @ values
    return values
