"""The metastable sets of a Markov state model: their populations, and the times and routes between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, collecting_warnings, counted, listing, warn
from ..base.estimates import Estimates, Withholding
from ..base.options import check_integer, check_number
from ..base.storable import stored
from ..engine.basis.function import FrameFunction
from ..engine.batch import NO_STATE
from ..engine.model import by_mode, implied
from ..engine.sparse_sums import SparseSums
from ..engine.store.terms import term_digest
from . import chains, pcca, routes
from .by_state import holds_labels
from .msm import MarkovModel
from .observables import Means, required

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_SETS = 20  # that are chosen unasked


@stored("metastable")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Metastable(Withholding, FrameFunction):
    """Metastable sets of states, the most populated first, from `koopstream.metastable`.

    Each state is in the set of its largest membership. Called on labels, this gives the set of each, and −1 for a
    label that is −1, NaN or not in the model.

    Attributes
    ----------
    states : ndarray of shape (states,)
        The labels of the model's connected set.
    memberships : ndarray of shape (states, sets)
        At least 0, with rows that sum to 1.
    stationary : ndarray of shape (states,)
        The equilibrium probability of each state.
    transitions : object
        The model's transition matrix, in the form that is saved.
    timescales : ndarray of shape (sets − 1,)
        Those of the processes between the sets, in `unit`.
    lag : int
        The model's lag, in frames after the stride.
    time_step : float
        The time of a lag of 1, in `unit`.
    unit : str
        The model's unit of time.
    warnings : tuple of str
        Those given when the sets were made.
    """

    states: np.ndarray
    memberships: np.ndarray
    stationary: np.ndarray
    transitions: SparseSums
    timescales: np.ndarray
    lag: int
    time_step: float
    unit: str
    warnings: tuple[str, ...] = ()
    _means: Means | None = None  # by set

    @cached_property
    def _set_of_state(self) -> np.ndarray:
        return np.where(self.memberships.any(axis=1), self.memberships.argmax(axis=1), NO_STATE)

    @property
    def sets(self) -> list[np.ndarray]:
        """The labels of the states in each set: a list of arrays, each of shape (its states,)."""
        return [self.states[self._set_of_state == index] for index in range(self.memberships.shape[1])]

    @property
    def populations(self) -> np.ndarray:
        """The equilibrium probability of each set, of shape (sets,)."""
        sums = np.array([self.stationary[self._set_of_state == k].sum() for k in range(self.memberships.shape[1])])
        return sums / sums.sum()

    @property
    def free_energies(self) -> np.ndarray:
        """−ln(population) in kT, with the least at 0, of shape (sets,)."""
        populations = self.populations
        with np.errstate(divide="ignore"):
            return np.log(populations.max(initial=0) / populations)

    @property
    def observed_by_set(self) -> np.ndarray:
        """The equilibrium mean of each of the `observables` of the counts in each set, of shape (sets, observables)."""
        return required(self._means).values

    def _chain(self) -> tuple["csr_array", np.ndarray]:
        """Return the flows πᵢ Pᵢⱼ per unit of time and the set of each state, without the states a resample lost."""
        from scipy.sparse import diags_array

        flows = diags_array(self.stationary / (self.lag * self.time_step)) @ self.transitions.matrix(len(self.states))
        kept = np.flatnonzero(self._set_of_state != NO_STATE)
        return flows.tocsr()[kept][:, kept], self._set_of_state[kept]

    @cached_property
    def passage_times(self) -> np.ndarray:
        """The mean time in `unit` from equilibrium in set i to the first arrival in set j, of shape (sets, sets)."""
        flows, set_of_state = self._chain()
        weights, present = flows.sum(axis=1), np.unique(set_of_state)
        times = np.full((self.memberships.shape[1],) * 2, np.inf)  # to and from a set that a resample lost
        for end in present:
            steps = chains.steps_to(flows, set_of_state == end)
            sums = np.bincount(set_of_state, weights * steps)[present]
            times[present, end] = self.lag * self.time_step * sums / np.bincount(set_of_state, weights)[present]
        np.fill_diagonal(times, 0)
        return times

    def pathways(self, start: int, end: int) -> routes.SetPathways:
        """Find the rate from one set to another, and the routes that the transitions take through the sets.

        Parameters
        ----------
        start, end : int
            Two different sets, counted from 0.

        Returns
        -------
        SetPathways
            With the `rate` per `unit` of time, the `paths`, and their `shares` of the flux.
        """
        n = n_sets_of(self)
        if max(check_integer("start", start, 0), check_integer("end", end, 0)) >= n or start == end:
            raise InputError(f"pathways takes two different sets from 0 to {n - 1}; got {start} and {end}.")
        flows, set_of_state = self._chain()
        if start not in set_of_state or end not in set_of_state:
            return routes.SetPathways(0.0, (), np.zeros(0), np.zeros((n, n)), self.unit)
        return routes.between(flows, set_of_state, n, int(start), int(end), self.unit)

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        if frames.shape[1] != 1 or not holds_labels(frames):
            raise InputError(
                "Metastable sets are made of labels. Pass the frames through their states first: "
                "data.map(states) (`koopstream project COUNTS INPUTS`)."
            )
        labels = frames[:, 0]
        places = np.minimum(np.searchsorted(self.states, labels), len(self.states) - 1)
        return np.where(self.states[places] == labels, self._set_of_state[places], NO_STATE)

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return ["set"]

    def identity(self) -> str:
        return term_digest([self.states, self._set_of_state])

    def _title(self) -> str:
        return f"Metastable sets ({self.memberships.shape[1]} of {len(self.states):,} states)"

    @property
    def estimates(self) -> Estimates:
        times = Estimates.of("passage_time", self.passage_times, unit=self.unit, label="MFPT from set {} to set {}")
        names, means = (self._means.names, self._means.values.T) if self._means else ((), ())
        return Estimates(
            by_mode("timescale", self.timescales, self.unit),
            Estimates.of("population", self.populations, label="population of set {}"),
            Estimates.of("free_energy", self.free_energies, unit="kT", label="free energy of set {}"),
            (row for row in times if row.index[0] != row.index[1]),
            Estimates.of("observed", means, label="mean of {} in set {}", axes=[names, range(len(self.populations))]),
        )

    def _circumstances(self) -> dict[str, str]:
        facts = {
            "states in each set": listing([f"{len(labels):,}" for labels in self.sets]),
            "lag": f"{self.lag} ({self.lag * self.time_step:g} {self.unit})",
        }
        return facts | ({"warnings": " ".join(self.warnings)} if self.warnings else {})


def passage_between(sets: Metastable, is_start: np.ndarray, is_end: np.ndarray) -> float:
    """Return the mean time from equilibrium in some sets to the first arrival in any of some others."""
    flows, set_of_state = sets._chain()
    weights = flows.sum(axis=1) * is_start[set_of_state]
    if not (weights.any() and is_end[set_of_state].any()):  # a resample lost them
        return np.inf
    return sets.lag * sets.time_step * float(weights @ chains.steps_to(flows, is_end[set_of_state]) / weights.sum())


def sets_by_gap(timescales: ArrayLike, lag_time: float) -> int:
    """Return the number of sets, at least 2, at the largest ratio of a timescale slower than the lag to the next.

    The timescales come slowest first. One that is faster than the lag, or NaN, was not resolved and counts as the lag.
    """
    times = np.fmax(np.ravel(timescales).astype(float), check_number("lag_time", lag_time))
    with np.errstate(invalid="ignore"):
        ratios = np.fmax(times[:-1] / times[1:], 1)  # two infinite timescales have no gap
    return int(ratios.argmax()) + 2 if len(ratios) else 2


def metastable(markov: MarkovModel, n: int | None = None) -> Metastable:
    """Group the states of a Markov state model into metastable sets, by PCCA+.

    Within `bootstrap`, the sets of each resample come in the order of those of the estimate.

    Parameters
    ----------
    markov : MarkovModel
        A reversible one from `msm`, with any number of modes.
    n : int, optional
        The number of sets. By default it is put at the largest gap in the timescales that are slower than the lag,
        and is at most 20.

    Returns
    -------
    Metastable
        With `memberships`, `sets`, `populations`, `free_energies`, `passage_times` and `pathways(i, j)`.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> markov = ks.msm(ks.count(data, ks.basis.Bins(20, (0, 2)), lags=10))
    >>> wells = ks.metastable(markov, 2)
    >>> wells.populations.round(1), wells.pathways(0, 1).paths
    (array([0.8, 0.2]), ((0, 1),))
    """
    _check(markov, n)
    estimate = None
    if (whole := markov._of_all_data) is not None:
        estimate = whole._sets_found[n] = whole._sets_found.get(n) or metastable(whole, n)
    with collecting_warnings() as notes:
        markov.facts.warn_of_kinetics()
        timescales, memberships = _pcca_sets(markov, n) if estimate is None else _match_sets(markov, estimate)
    return Metastable(
        states=markov.states,
        memberships=memberships,
        stationary=markov.stationary,
        transitions=markov.transitions,
        timescales=timescales,
        lag=markov.lag,
        time_step=markov.time_step,
        unit=markov.unit,
        warnings=tuple(notes),
        _means=_means_by_set(markov, memberships),
    )


def _means_by_set(markov: MarkovModel, memberships: np.ndarray) -> Means | None:
    if (means := markov._means) is None:
        return None
    weights = np.eye(memberships.shape[1])[memberships.argmax(axis=1)].T * markov.stationary
    with np.errstate(invalid="ignore"):  # of a set that a resample lost
        return Means(means.names, weights @ means.values / weights.sum(axis=1, keepdims=True))


def _check(markov: Any, n: int | None) -> None:
    if not isinstance(markov, MarkovModel):
        raise InputError(f"metastable takes a model from koopstream.msm; got {type(markov).__name__}.")
    if not markov.reversible:
        raise InputError(
            "PCCA+ needs a model with detailed balance, and this one was fitted without. Fit it with "
            "method='reversible' (--method msm)."
        )
    if n is not None and check_integer("n", n, 2) > len(markov.states):  # in a resample, those of the estimate
        raise InputError(f"{n} sets cannot be made of {len(markov.states)} connected states. Ask for fewer sets.")


def _slow_modes(markov: MarkovModel, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return timescales, and modes on the populated states, whether or not the model was fitted with that many."""
    kept = np.flatnonzero(markov.stationary)
    if count <= len(markov.timescales):
        return markov.timescales[:count], markov._modes[kept, :count]
    matrix = markov.transitions.matrix(len(markov.states))[kept][:, kept]
    values, modes = chains.leading_modes(matrix, markov.stationary[kept], count, reversible=True)
    return implied(values, markov.lag * markov.time_step, reversible=True), modes


def _memberships(markov: MarkovModel, modes: np.ndarray) -> np.ndarray:
    memberships = np.zeros((len(markov.states), modes.shape[1] + 1))
    memberships[markov.stationary > 0] = pcca.memberships(modes)
    return memberships


def _pcca_sets(markov: MarkovModel, n: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the timescales and the memberships, in the order of the sets' populations."""
    lag_time = markov.lag * markov.time_step
    timescales, modes = _slow_modes(markov, n - 1 if n else min(_MOST_SETS, markov.rank))
    # After the last timescale of all comes nothing, so every state may be a set.
    wanted = n or sets_by_gap(np.append(timescales, 0) if markov.rank < _MOST_SETS else timescales, lag_time)
    for count in range(wanted, 1, -1):  # two sets always have a state each
        memberships = _memberships(markov, modes[:, : count - 1])
        populations = np.bincount(memberships.argmax(axis=1), markov.stationary, count)
        if populations.all():
            break
    if count < wanted:
        problem = f"Of {wanted} sets, one would be the largest membership of no state"
        if n:
            raise InputError(f"{problem}: the model does not have that many. Ask for {count} sets.")
        warn(f"{problem}, so {count} were made.")
    if not timescales[count - 2] > lag_time:
        warn(
            f"{count} sets need {counted(count - 1, 'timescale')} slower than the lag ({lag_time:g} {markov.unit}), "
            f"and the model has {(timescales > lag_time).sum()}. So not all of the sets are metastable. Use "
            f"{'fewer sets or ' if count > 2 else ''}a shorter lag."
        )
    return timescales[: count - 1], memberships[:, np.argsort(-populations, kind="stable")]


def _match_sets(markov: MarkovModel, estimate: Metastable) -> tuple[np.ndarray, np.ndarray]:
    """Return the timescales and the memberships of a resample, with each set in the place of the one most like it."""
    from scipy.optimize import linear_sum_assignment

    n = estimate.memberships.shape[1]
    _, here, there = np.intersect1d(markov.states, estimate.states, return_indices=True)
    weights = estimate.stationary[there] * (markov.stationary[here] > 0)
    in_set = estimate._set_of_state[there, None] == np.arange(n)
    # A set that is mostly disconnected stays empty. Looking for it anyway would split another in two.
    remaining = weights @ in_set / estimate.populations
    present = np.flatnonzero(remaining >= min(0.5, remaining.max()))
    timescales, modes = _slow_modes(markov, len(present) - 1)
    found = _memberships(markov, modes)
    overlap = (found[here].T * weights) @ in_set[:, present] / estimate.populations[present]
    memberships = np.zeros((len(found), n))
    memberships[:, present[linear_sum_assignment(overlap, maximize=True)[1]]] = found
    return np.append(np.full(n - len(present), np.inf), timescales), memberships


def n_sets_of(sets: Metastable) -> int:
    """For what needs sets, which a rate model may lack."""
    if not (n := sets.memberships.shape[1]):
        raise InputError("Nothing is metastable, so this model has no sets. Give their number, or use a Markov model.")
    return int(n)
