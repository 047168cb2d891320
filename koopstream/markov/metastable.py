"""The metastable sets of a Markov state model: their populations, and the times and routes between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, listing
from ..base.estimates import Estimates, Withholding
from ..base.facts import Doubt
from ..base.machine import within_memory
from ..base.options import check_integer, check_number
from ..base.storable import stored
from ..engine.basis.function import FrameFunction
from ..engine.batch import NO_STATE
from ..engine.model import by_mode, doubted, implied, where_sound
from ..engine.sparse_sums import SparseSums
from ..engine.store.terms import term_digest
from . import chains, pcca, recrossing, routes
from .by_state import holds_labels
from .model import MarkovModel, among_states
from .observables import Means, required

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_SETS = 20  # that are chosen unasked
_FEWEST_LAGS = 2  # in a timescale; with fewer, passage times are a quarter too long
# Crossings of a border for each transition. A rate across the border is too high by this factor, and the time to reach
# it is about (1 + 1 / this) / 2 of that from well to well. Beyond these, they are taken between the sets' cores.
_MOST_FOR_FLUXES, _MOST_FOR_PASSAGES = 1.3, 2.5
_NOT_METASTABLE = Doubt("a set is left within about a lag, so visits are missed", "fewer sets, or a shorter lag")


@stored("metastable")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Metastable(Withholding, FrameFunction):
    """Metastable sets of states, from `koopstream.metastable`: the most populated first, or in the order given.

    Each state is in the set of its largest membership. Called on labels, this gives the set of each, and −1 for a
    label that is −1, NaN or in no set. A number that is withheld is NaN, and `fitted` has what the model gave.

    Attributes
    ----------
    states : ndarray of shape (states,)
        The labels of the model's connected set.
    memberships : ndarray of shape (states, sets)
        At least 0, with rows that sum to 1, or to 0 for a state that the given sets leave out.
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
    doubt_of_passages, doubt_of_populations : Doubt or None
        Why the passage times and pathways, or the populations and observed means, are withheld.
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
    doubt_of_passages: Doubt | None = None
    doubt_of_populations: Doubt | None = None
    _border_excess: float = 1.0
    _timescale_doubts: tuple[Doubt | None, ...] = ()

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
        return sums / self.stationary.sum()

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
        kept = np.flatnonzero(self.stationary)
        return flows.tocsr()[kept][:, kept], self._set_of_state[kept]

    def _chain_between_ends(self, most_excess: float) -> tuple["csr_array", np.ndarray]:
        """Return `_chain` as it was fitted, with only the cores in the sets if many runs turn back at their borders."""
        flows, set_of_state = (raw := self.fitted)._chain()
        if self._border_excess > most_excess:
            kept = np.flatnonzero(raw.stationary)
            set_of_state = np.where(
                recrossing.cores(self.memberships[kept], raw.stationary[kept]), set_of_state, NO_STATE
            )
        return flows, set_of_state

    @cached_property
    def passage_times(self) -> np.ndarray:
        """The mean time in `unit` from equilibrium in set i to the first arrival in set j, of shape (sets, sets).

        Where PCCA+ sets touch on a barrier at which most runs turn back, it is the time between their cores.
        """
        flows, set_of_state = self._chain_between_ends(_MOST_FOR_PASSAGES)
        present = np.setdiff1d(set_of_state[:0] if self.doubt_of_passages else set_of_state, NO_STATE)
        starts = (set_of_state == np.reshape(present, (-1, 1))) * flows.sum(axis=1)
        # It takes for ever to or from a set that a resample lost.
        times = np.full((self.memberships.shape[1],) * 2, np.nan if self.doubt_of_passages else np.inf)
        for end in present:
            steps = chains.steps_to(flows, set_of_state == end)
            times[present, end] = self.lag * self.time_step * (starts @ steps) / starts.sum(axis=1)
        np.fill_diagonal(times, 0)
        return times

    def pathways(self, start: int, end: int) -> routes.SetPathways:
        """Find the rate from one set to another, and the routes that the transitions take through the sets.

        A run that turns back at the border between PCCA+ sets makes no transition.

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
        flows, set_of_state = self._chain_between_ends(_MOST_FOR_FLUXES)
        found = routes.SetPathways(0.0, (), np.zeros(0), np.zeros((n, n)), self.unit)
        if start in set_of_state and end in set_of_state:
            found = routes.between(flows, set_of_state, n, int(start), int(end), self.unit)
        return routes.under_doubt(found, self.doubt_of_passages)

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
        label, of_equilibrium = "MFPT from set {} to set {}", partial(Estimates.of, doubt=self.doubt_of_populations)
        times = Estimates.of(
            "passage_time", self.passage_times, unit=self.unit, label=label, doubt=self.doubt_of_passages
        )
        names, means = (self._means.names, self._means.values.T) if self._means else ((), ())
        timescales = by_mode("timescale", self.fitted.timescales, self.unit)
        return Estimates(
            doubted(timescales, self._timescale_doubts or [None] * len(timescales)),
            of_equilibrium("population", self.populations, label="population of set {}"),
            of_equilibrium("free_energy", self.free_energies, unit="kT", label="free energy of set {}"),
            (row for row in times if row.index[0] != row.index[1]),
            of_equilibrium("observed", means, label="mean of {} in set {}", axes=[names, range(len(self.populations))]),
        )

    def _circumstances(self) -> dict[str, str]:
        facts = {
            "states in each set": listing([f"{len(labels):,}" for labels in self.sets]),
            "lag": f"{self.lag} ({self.lag * self.time_step:g} {self.unit})",
        }
        return facts | ({"warnings": " ".join(self.warnings)} if self.warnings else {})


def passage_between(sets: Metastable, is_start: np.ndarray, is_end: np.ndarray) -> float:
    """Return the mean time from equilibrium in some sets to the first arrival in any of some others."""
    if sets.doubt_of_passages:
        return np.nan
    flows, set_of_state = sets._chain_between_ends(_MOST_FOR_PASSAGES)
    starts, ends = (np.isin(set_of_state, np.flatnonzero(chosen)) for chosen in (is_start, is_end))
    if not (starts.any() and ends.any()):  # a resample lost them
        return np.inf
    return sets.lag * sets.time_step * routes.mean_steps(flows, starts, ends)


def sets_by_gap(timescales: ArrayLike, lag_time: float) -> int:
    """Return the number of sets, at least 2, at the largest ratio of a timescale slower than the lag to the next.

    The timescales come slowest first. One that is faster than the lag, or NaN, was not resolved and counts as the lag.
    """
    times = np.fmax(np.ravel(timescales).astype(float), check_number("lag_time", lag_time))
    with np.errstate(invalid="ignore"):
        ratios = np.fmax(times[:-1] / times[1:], 1)  # two infinite timescales have no gap
    return int(ratios.argmax()) + 2 if len(ratios) else 2


@within_memory()
def metastable(markov: MarkovModel, n: int | None = None, *, sets: Sequence[ArrayLike] | None = None) -> Metastable:
    """Group the states of a Markov state model into metastable sets, by PCCA+ or as you list them.

    Passage times and pathways are withheld where the sets overlap in the features, since the model is then too fast.

    Within `bootstrap`, the sets of each resample come in the order of those of the estimate.

    Parameters
    ----------
    markov : MarkovModel
        From `msm`, with any number of modes. PCCA+ needs a reversible one.
    n : int, optional
        The number of sets. By default it is put at the largest gap in the timescales that are slower than the lag,
        and is at most 20.
    sets : list of lists of int, optional
        In place of `n`: the labels in each set. They keep this order. Any other state is in no set, so it has no part
        in the populations, and passages go through it.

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
    _check(markov, n, sets)
    whole, raw = markov._of_all_data, markov.fitted
    key: Any = n if sets is None else (memberships := _listed(markov, sets)).tobytes()
    if whole is not None and key not in whole._sets_found:
        whole._sets_found[key] = metastable(whole, n, sets=sets)
    if sets is not None:
        memberships *= (raw.stationary > 0)[:, None]
        values, modes = _slow_modes(raw, min(len(sets) - 1, raw.rank))
    elif whole is None:
        values, modes, memberships = _pcca_sets(raw, n)
    else:
        values, modes, memberships = _match_sets(raw, whole._sets_found[key].fitted)
    lost = np.full(memberships.shape[1] - 1 - len(values), np.inf)
    found = Metastable(
        states=markov.states,
        memberships=memberships,
        stationary=raw.stationary,
        transitions=markov.transitions,
        timescales=np.append(lost, implied(values, markov.lag * markov.time_step, markov.reversible)),
        lag=markov.lag,
        time_step=markov.time_step,
        unit=markov.unit,
        _means=_means_by_set(raw, memberships),
    )
    if whole is not None:
        estimate = whole._sets_found[key]
        found = replace(found, _border_excess=estimate._border_excess)
        return _withholding(
            found, estimate._timescale_doubts, estimate.doubt_of_passages, estimate.doubt_of_populations
        )
    if sets is None:
        in_set = found._set_of_state[:, None] == np.arange(len(values) + 1)
        found = replace(
            found, _border_excess=recrossing.border_excess(raw.koopman_matrix, raw.stationary, values, in_set)
        )
    return _withholding(found, *_doubts(markov, found, values, modes, sets is not None), markov.doubt_of_populations)


def _withholding(
    sets: Metastable, of_timescales: Sequence[Doubt | None], of_passages: Doubt | None, of_populations: Doubt | None
) -> Metastable:
    if any(of_timescales):
        timescales = where_sound(sets.timescales, of_timescales)
        sets = sets.withholding(timescales=timescales, _timescale_doubts=tuple(of_timescales))
    if of_passages:
        sets = sets.withholding(doubt_of_passages=of_passages)
    if of_populations:
        means = sets._means and replace(sets._means, values=np.nan * sets._means.values)
        sets = sets.withholding(stationary=np.nan * sets.stationary, doubt_of_populations=of_populations, _means=means)
    return sets


def _doubts(
    markov: MarkovModel, sets: Metastable, values: np.ndarray, modes: np.ndarray, is_listed: bool
) -> tuple[list[Doubt | None], Doubt | None]:
    """Return those of the timescales, and that of the passages."""
    doubts = [*markov.doubts, *[markov.doubts[-1]] * len(values)][: len(values)]  # it may have fewer modes
    if not all(doubts):
        too_fast = _too_fast(markov.fitted, values, modes, None if is_listed else sets.memberships)
        doubts = [own or doubt for own, doubt in zip(doubts, too_fast, strict=True)]
    if first := next(filter(None, doubts), None):
        return doubts, replace(first, at_least=False)
    outlasts_lag = sets.timescales[-1] > min(markov.lag, _FEWEST_LAGS) * markov.lag * markov.time_step
    return doubts, None if is_listed or outlasts_lag else _NOT_METASTABLE


def _too_fast(
    markov: MarkovModel, values: np.ndarray, modes: np.ndarray, memberships: np.ndarray | None
) -> list[Doubt | None]:
    """Test some leading modes by the counts at other lags, or else by their sets, which are found unless given."""
    doubts: list[Doubt | None] = [None] * len(values)
    if not markov.reversible or not len(values):
        return doubts
    if markov._lagged is not None:
        times = np.fmax(implied(values, markov.lag, reversible=True), 1e-9)
        is_too_fast, doubt = markov._lagged.outlast(markov.states, markov.stationary, modes, times), recrossing.RISES
    else:
        if memberships is None:
            values, modes, memberships = _pcca_sets(markov, None)
        is_too_fast = recrossing.flicker(markov.koopman_matrix, markov.stationary, modes, values, memberships)
        doubt = recrossing.FLICKERS
    return [doubt if is_too_fast[mode : mode + 1].any() else None for mode in range(len(doubts))]


def without_fast_timescales(markov: MarkovModel) -> MarkovModel:
    """Leave only a lower bound of each timescale that flicker between states has shortened."""
    if markov._of_all_data is not None or all(markov.doubts):
        return markov
    count = min(len(markov.timescales), _MOST_SETS)
    doubts = _too_fast(markov.fitted, *_slow_modes(markov.fitted, count), None)
    return markov.doubting(doubts + [None] * (len(markov.timescales) - count))


def _listed(markov: MarkovModel, sets: Sequence[ArrayLike]) -> np.ndarray:
    """Return the memberships of the user's sets."""
    if not isinstance(sets, Sequence | np.ndarray) or len(sets) < 2:
        raise InputError(f"sets must be two or more lists of labels, as in sets=[[0, 1], [2]]; got {sets!r}.")
    table = np.column_stack([among_states(labels, markov.states, f"Set {k}") for k, labels in enumerate(sets)])
    if (shared := markov.states[table.sum(axis=1) > 1]).size:
        raise InputError(f"The states {listing(shared.tolist())} are in several sets. List each once.")
    return table.astype(float)


def _means_by_set(markov: MarkovModel, memberships: np.ndarray) -> Means | None:
    if (means := markov._means) is None:
        return None
    weights = np.eye(memberships.shape[1])[memberships.argmax(axis=1)].T * markov.stationary * memberships.any(axis=1)
    with np.errstate(invalid="ignore"):  # of a set that a resample lost
        return Means(means.names, weights @ means.values / weights.sum(axis=1, keepdims=True))


def _check(markov: Any, n: int | None, sets: object) -> None:
    if not isinstance(markov, MarkovModel):
        raise InputError(f"metastable takes a model from koopstream.msm; got {type(markov).__name__}.")
    if sets is not None and n is not None:
        raise InputError("Give the number of sets or the sets themselves, but not both.")
    if not markov.reversible and sets is None:
        raise InputError(
            "PCCA+ needs a model with detailed balance, and this one was fitted without. Fit it with "
            "method='reversible' (--method msm)."
        )
    if sets is None and np.isnan(markov.eigenvalues).all():
        raise InputError("This model has only its populations, and no slow modes to find sets by. Give them as sets=.")
    if n is not None and check_integer("n", n, 2) > len(markov.states):  # in a resample, those of the estimate
        raise InputError(f"{n} sets cannot be made of {len(markov.states)} connected states. Ask for fewer sets.")


def _slow_modes(markov: MarkovModel, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return eigenvalues, and modes on the populated states, whether or not the model was fitted with that many."""
    kept = np.flatnonzero(markov.stationary)
    if count <= len(markov.timescales):
        return markov.eigenvalues[:count], markov._modes[kept, :count]
    matrix = markov.transitions.matrix(len(markov.states))[kept][:, kept]
    return chains.leading_modes(matrix, markov.stationary[kept], count, markov.reversible)


def _memberships(markov: MarkovModel, modes: np.ndarray) -> np.ndarray:
    memberships = np.zeros((len(markov.states), modes.shape[1] + 1))
    memberships[markov.stationary > 0] = pcca.memberships(modes)
    return memberships


def _pcca_sets(markov: MarkovModel, n: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the eigenvalues, the modes and the memberships, in the order of the sets' populations."""
    lag_time = markov.lag * markov.time_step
    values, modes = _slow_modes(markov, n - 1 if n else min(_MOST_SETS, markov.rank))
    timescales = implied(values, lag_time, reversible=True)
    # After the last timescale of all comes nothing, so every state may be a set.
    wanted = n or sets_by_gap(np.append(timescales, 0) if markov.rank < _MOST_SETS else timescales, lag_time)
    for count in range(wanted, 1, -1):  # two sets always have a state each
        memberships = _memberships(markov, modes[:, : count - 1])
        populations = np.bincount(memberships.argmax(axis=1), markov.stationary, count)
        if populations.all():
            break
    if n and count < n:
        raise InputError(
            f"Of {n} sets, one would be the largest membership of no state: the model does not have that many. Ask "
            f"for {count} sets."
        )
    return values[: count - 1], modes[:, : count - 1], memberships[:, np.argsort(-populations, kind="stable")]


def _match_sets(markov: MarkovModel, estimate: Metastable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `_pcca_sets` does for a resample, with each set in the place of the one most like it."""
    from scipy.optimize import linear_sum_assignment

    n = estimate.memberships.shape[1]
    _, here, there = np.intersect1d(markov.states, estimate.states, return_indices=True)
    weights = estimate.stationary[there] * (markov.stationary[here] > 0)
    in_set = estimate._set_of_state[there, None] == np.arange(n)
    # A set that is mostly disconnected stays empty. Looking for it anyway would split another in two.
    remaining = weights @ in_set / estimate.populations
    present = np.flatnonzero(remaining >= min(0.5, remaining.max()))
    values, modes = _slow_modes(markov, len(present) - 1)
    found = _memberships(markov, modes)
    overlap = (found[here].T * weights) @ in_set[:, present] / estimate.populations[present]
    memberships = np.zeros((len(found), n))
    memberships[:, present[linear_sum_assignment(overlap, maximize=True)[1]]] = found
    return values, modes, memberships


def n_sets_of(sets: Metastable) -> int:
    """For what needs sets, which a rate model may lack."""
    if not (n := sets.memberships.shape[1]):
        raise InputError("This rate model has found no sets. Give their number, or use a Markov model.")
    return int(n)
