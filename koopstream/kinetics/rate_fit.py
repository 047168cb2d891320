"""`koopstream.rate_model`: the fit to all the counts and to each resample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.errors import InputError, collecting_warnings, warn
from ..base.facts import BIASED_EQUILIBRIUM
from ..base.machine import serial_blas
from ..base.options import check_integer, check_seed
from ..data.spans import evenly_spaced
from ..engine.model import check_shards, check_timescales
from ..engine.resampling.bootstrap import Bootstrap, bootstrap, derived, without_samples
from ..engine.store.result import has_full_folds, stored_lag
from ..markov.by_state import assignment_of
from ..markov.counts import Counts
from ..markov.msm import state_weights
from ..markov.observables import AT_END, Means, observable_names, observed_sums
from . import rate_matrices, verdict
from .chapman_kolmogorov import compared, moves_between_sets
from .choosing import MOST_SETS, Chosen, Explorer, Ladder, choose
from .crossings import crossings_between, crossings_without_sets
from .pencil import (
    Subspace,
    TwoLags,
    Wells,
    Window,
    counts_at,
    equilibrium_of,
    fit_wells,
    shares,
    slow_subspace,
    timescales_of,
)
from .processes import NO_FOLDS
from .rate_model import RateModel, transitions_of, with_intervals
from .timescales import ImpliedTimescales, implied_timescales_of, intervals_by_lag
from .verdict import Evidence

_RESAMPLES = 100
_MOST_RESCALED = 0.02  # of the pairs
_CK_LAGS, _CK_REACH, _CK_LEVEL = 4, 3, 0.99  # up to so many timescales


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that was chosen, so that a resample is fitted in the same way."""

    window: Window
    states: np.ndarray
    factors: np.ndarray  # on the first state of each pair
    rank: int
    cores: np.ndarray | None
    like: Wells | None = None  # those of all the data, whose order a resample takes

    @property
    def lag(self) -> int:
        return self.window.first or self.window.last

    def pair(self, counts: Counts) -> TwoLags:
        return TwoLags.of(counts, self.window, self.states).weighted(self.factors)

    def subspace(self, pair: TwoLags) -> Subspace:
        if self.cores is None:
            return slow_subspace(pair, self.rank)
        functions = np.column_stack([np.ones(len(self.cores)), self.cores[:, 1:] - self.cores[:, :1]])
        return Subspace(functions, functions)

    def wells(self, pair: TwoLags) -> Wells:
        from scipy.optimize import linear_sum_assignment

        found = fit_wells(pair, self.subspace(pair), self.cores).purified(pair)
        if not np.isfinite(found.rates).all():
            raise np.linalg.LinAlgError("The sets cannot be told apart.")
        if self.like is not None:
            return found.reordered(linear_sum_assignment(self.like.emissions @ found.memberships, maximize=True)[1])
        return found.reordered(np.argsort(-found.populations, kind="stable"))

    def staying(self, counts: Counts, wells: Wells, rates: np.ndarray, lags: Sequence[int]) -> np.ndarray:
        """Return the predicted and the observed chance to stay in each well, as (2, lags, wells)."""
        from scipy.linalg import expm

        def moves(lag: int) -> np.ndarray:
            return moves_between_sets(counts_at(counts, lag, self.states), self.factors, wells.indicators)

        last = self.window.last
        predicted = [np.diagonal(moves(last) @ expm(rates * (lag - last))) for lag in lags]
        return np.reshape([predicted, [np.diagonal(moves(lag)) for lag in lags]], (2, len(lags), len(rates)))

    def means(self, counts: Counts, wells: Wells | None) -> np.ndarray:
        """Return the observables in each well, (wells, observables); without wells, their one mean at equilibrium.

        They are taken a lag after the state. Within one frame, a value and its state share their noise, which would
        push the means of overlapping wells apart.
        """
        if not observable_names(counts):
            return np.zeros((1 if wells is None else self.rank, 0))
        sums, pairs = observed_sums(counts, AT_END, self.lag)[self.states], counts_at(counts, self.lag, self.states)
        if wells is None:
            pair, visits = self.pair(counts), pairs.sum(axis=1)
            stationary = equilibrium_of(pair, self.subspace(pair))
            return shares(stationary * (visits > 0))[None] / np.where(visits > 0, visits, np.inf) @ sums
        left = wells.indicators.T * self.factors
        return np.linalg.solve(left @ (pairs @ wells.indicators), left @ sums)


@dataclass(frozen=True, eq=False)
class Resamples:
    """Each has the resamples along its first axis, with NaN where one failed."""

    rates: np.ndarray  # for each frame
    means: np.ndarray
    deviations: Bootstrap  # of the chance to stay from its prediction, at some later lags

    @classmethod
    def of(cls, counts: Counts, recipe: Recipe, lags: Sequence[int], seed: int) -> "Resamples":
        def statistic(sample: Counts) -> np.ndarray:
            if recipe.like is None:
                return recipe.means(sample, None).T
            wells = recipe.wells(recipe.pair(sample))
            rates = rate_matrices.valid_rates(wells.rates, wells.populations)
            predicted, observed = recipe.staying(sample, wells, rates, lags)
            return np.vstack([rates, observed - predicted, recipe.means(sample, wells).T])

        with collecting_warnings(mute=True), np.errstate(all="ignore"):  # the verdict says what matters
            found = bootstrap(statistic, counts, n=_RESAMPLES, seed=seed)
        n = 0 if recipe.like is None else recipe.rank
        of_test = slice(n, n + len(lags))
        deviations = Bootstrap(found.estimate[of_test], found.samples[:, of_test], found.n_folds, found.failures)
        return cls(found.samples[:, :n, :n], found.samples[:, of_test.stop :].transpose(0, 2, 1), deviations)


def _by_lag(counts: Counts, ladder: Ladder) -> ImpliedTimescales:
    found = without_samples(ladder.values)
    if ladder.resampled is not None:
        found = replace(ladder.resampled, approximation="resamples keep the singular functions of all the data")
    firsts = [window.first or window.last for window in ladder.windows]
    return implied_timescales_of(counts, firsts, derived(found, lambda frames: frames * counts.time_step))


def _model(counts: Counts, recipe: Recipe, wells: Wells | None, by_lag: ImpliedTimescales) -> RateModel:
    """Return the model with no intervals yet."""
    pair, step, states = recipe.pair(counts), counts.time_step, recipe.states
    lag, subspace = recipe.lag, recipe.subspace(pair)
    if wells is None:
        rates, memberships = np.zeros((0, 0)), np.zeros((len(states), 0))
        timescales = step * timescales_of(subspace.project(pair.early), subspace.project(pair.late), recipe.window)
        stationary = equilibrium_of(pair, subspace)
    else:
        rates = rate_matrices.valid_rates(wells.rates, wells.populations) / step
        timescales, memberships, stationary = rate_matrices.modes_of(rates)[0], wells.memberships, wells.stationary
        if recipe.cores is not None:  # a label stays in the set to which it was given
            given = np.eye(recipe.rank)[(recipe.cores.T @ memberships).argmax(axis=1)]
            memberships = np.where(recipe.cores.any(axis=1, keepdims=True), recipe.cores @ given, memberships)
    names, means = observable_names(counts), recipe.means(counts, wells)
    by_label = np.bincount(states, stationary, counts.n_states)
    return RateModel(
        states=states,
        memberships=memberships,
        stationary=stationary,
        transitions=transitions_of(rates, lag * step),
        timescales=timescales,
        lag=lag,
        time_step=step,
        unit=counts.time_unit,
        rates=rates,
        lags=(recipe.window.first, recipe.window.last),
        intervals=np.full((len(timescales), 2), np.nan),
        doubts=(NO_FOLDS,) * len(timescales),
        ck_test=None,
        by_lag=by_lag,
        _weights=replace(state_weights(counts, counts[lag], by_label, lag), assign=assignment_of(counts)),
        _samples=np.zeros((0, *rates.shape)),
        _means=Means(names, means) if names else None,
        _mean_samples=np.zeros((0, *means.shape)),
        _n_folds=len(counts.record.folds),
        _time_in_sets=np.full(len(rates), np.nan),
        _crossings=np.full(len(timescales), np.nan),
    )


def _judged(explorer: Explorer, chosen: Chosen, recipe: Recipe, model: RateModel, seed: int) -> RateModel:
    """Add the intervals, the Chapman–Kolmogorov test and the verdict."""
    counts, window, step, wells = explorer.counts, chosen.window, model.time_step, recipe.like
    has_folds, resampled, test = has_full_folds(counts, window.last), None, None
    if wells is None:
        crossings = crossings_without_sets(explorer, model.timescales / step)
        if has_folds:
            model = replace(model, intervals=intervals_by_lag(model.by_lag)[chosen.row, : len(model.timescales)])
        if has_folds and observable_names(counts):
            samples = Resamples.of(counts, recipe, [], seed)
            model = replace(model, _samples=samples.rates, _mean_samples=samples.means)
    else:
        crossings = crossings_between(explorer, window, wells, model.rates * step)
        lags = [lag for lag in explorer.lags if window.last < lag <= _CK_REACH * model.timescales[0] / step]
        lags = [lag for lag in lags if not has_folds or has_full_folds(counts, lag)]
        lags = [lags[place] for place in evenly_spaced(len(lags), _CK_LAGS)]
        if has_folds:
            samples = Resamples.of(counts, recipe, lags, seed)
            model = with_intervals(replace(model, _samples=samples.rates / step, _mean_samples=samples.means))
            resampled = samples.deviations
        if lags:
            predicted, observed = recipe.staying(counts, wells, model.rates * step, lags)
            test = compared(counts, lags, predicted, observed, resampled, _CK_LEVEL, "set", jointly=True)
        if not explorer.is_weighted:
            model = replace(model, _time_in_sets=step * explorer.frames_in(window, wells))
    evidence = [
        Evidence(
            in_lags=time / (step * model.lag),
            signal=explorer.signal(window, mode + 2),
            crossings=crossings[mode],
            low=model.intervals[mode, 0],
            high=model.intervals[mode, 1],
            plateau=chosen.plateau(mode),
            has_later_window=len(chosen.ladder.windows) > 1,
        )
        for mode, time in enumerate(model.timescales.tolist())
    ]
    with np.errstate(all="ignore"):
        of_model = verdict.doubt_of_model(resampled, test, 0 if wells is None else wells.distortion)
    doubts = verdict.doubts_of(evidence, verdict.doubt_of_data(explorer, window), of_model, has_folds)
    seen = np.array([each.each_way if np.isfinite(each.each_way) else np.nan for each in crossings])
    return replace(model, doubts=doubts, ck_test=test, _crossings=seen, _candidates=chosen.candidates)


def _cores(sets: Sequence[Sequence[int]], states: np.ndarray) -> np.ndarray:
    labels = [[check_integer("A label", label, 0) for label in np.ravel(each).tolist()] for each in sets]
    cores = np.array([np.isin(states, each) for each in labels], float).reshape(len(labels), len(states)).T
    if len(labels) < 2 or not cores.any(axis=0).all() or (cores.sum(axis=1) > 1).any():
        raise InputError(
            "sets must be two or more lists of labels. Each needs a connected state, and no two share one."
        )
    return cores


def _window(counts: Counts, lags: Sequence[int] | None) -> Window | None:
    if lags is None:
        return None
    if np.shape(lags) != (2,) or not stored_lag(counts, lags[0]) < stored_lag(counts, lags[1]):
        raise InputError(f"A rate model takes two stored lags, the shorter first; got {lags!r}.")
    return Window(int(lags[0]), int(lags[1]))


def fit_rates(
    counts: Counts,
    n: int | None = None,
    lags: Sequence[int] | None = None,
    sets: Sequence[Sequence[int]] | None = None,
    seed: int = 0,
    least_lag: int = 0,
) -> tuple[RateModel, Recipe]:
    """`least_lag` fixes the first lag, and leaves the last to be chosen."""
    with serial_blas, collecting_warnings() as notes:
        n = len(sets) if sets is not None else n
        explorer = Explorer(counts, n or MOST_SETS)
        cores = None if sets is None else _cores(sets, explorer.states)
        if n is not None and check_integer("n", n, 2) > len(explorer.states):
            raise InputError(f"{n} sets cannot be made of {len(explorer.states)} connected states. Ask for fewer sets.")
        chosen = choose(explorer, n, _window(counts, lags), least_lag, seed)
        rank = chosen.n_sets or 1 + int(np.isfinite(chosen.ladder.values[chosen.row]).sum())
        recipe = Recipe(chosen.window, explorer.states, explorer.factors(chosen.window), rank, cores)
        try:
            recipe = replace(recipe, like=recipe.wells(explorer.pair(chosen.window)) if chosen.n_sets else None)
        except np.linalg.LinAlgError:
            raise InputError(f"The counts do not tell {rank} sets apart. Ask for fewer sets, or add runs.") from None
        model = _judged(
            explorer, chosen, recipe, _model(counts, recipe, recipe.like, _by_lag(counts, chosen.ladder)), seed
        )
        _warn(explorer, chosen, model, is_given=n is not None)
    return replace(model, warnings=tuple(notes)), recipe


def _warn(explorer: Explorer, chosen: Chosen, model: RateModel, is_given: bool) -> None:
    counts, window = explorer.counts, chosen.window
    check_timescales(model.timescales, counts, window.last)
    check_shards(counts)
    if counts.record.facts.biased:
        warn(BIASED_EQUILIBRIUM)
    is_rescaled = explorer.pair(window).rescaled > _MOST_RESCALED
    if is_rescaled:
        warn(
            f"These counts do not have the lags {window.first} and {window.last} from the same first frames, and the "
            "runs are short, so timescales and populations may be off by tens of percent. Count again, with few lags."
        )
    if is_given and window.first and (fault := explorer.candidate(window, chosen.n_sets).fault):
        warn(f"These {chosen.n_sets} sets are not all metastable: {fault}. Use fewer, or save frames more often.")
    for number, labels in enumerate(model.sets):
        if not len(labels):
            warn(f"Set {number} is the likeliest for no state, so no frame is labelled with it. Use fewer sets.")
    if model.detailed_balance is False and not is_rescaled:  # which alone can make a net flux
        warn(
            "The data breaks detailed balance: a net flux runs around a cycle of sets. The rate model allows for that, "
            "and a reversible Markov model or TICA does not. If nothing drives the system, check the runs."
        )


def rate_model(
    counts: Counts,
    n: int | None = None,
    *,
    lags: Sequence[int] | None = None,
    sets: Sequence[Sequence[int]] | None = None,
    seed: int = 0,
) -> RateModel:
    """Estimate the rates between metastable sets from the counts at two lags.

    Unlike a Markov state model, it is right where the sets overlap in the features, and needs no detailed balance.
    Within `bootstrap`, each resample keeps the lags and the sets of the estimate.

    Parameters
    ----------
    counts : Counts
        With lags such as 1, 2, 5, 10, 20 and 50, and with `folds=` for intervals and a verdict.
    n : int, optional
        The number of sets. By default the most, up to 20, that are true wells; none if nothing is metastable.
    lags : pair of int, optional
        Two stored lags. By default the first from which the timescales stay level.
    sets : list of lists of int, optional
        In place of `n`: the labels in each set, or just some in its core.
    seed : int
        For the resamples.

    Returns
    -------
    RateModel
        With `rates`, `timescales`, `populations` and `passage_times`, their intervals, and `resolved`.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> model = ks.rate_model(ks.count(data, ks.basis.Bins(20, (0, 2)), lags=[2, 5, 10, 20, 50], folds=20))
    >>> model.timescales.round(1), model.resolved, model.populations.round(1)
    (array([0.2]), array([ True]), array([0.8, 0.2]))
    """
    if not isinstance(counts, Counts):
        raise InputError(
            "rate_model takes the counts from koopstream.count (`koopstream accumulate --states`); got "
            f"{type(counts).__name__}."
        )
    if n is not None and sets is not None:
        raise InputError("Give either n or sets, which tell their own number.")
    fit = partial(fit_rates, n=n, lags=lags, sets=sets, seed=check_seed(seed))
    if (resample := counts.resample) is None:
        return fit(counts)[0]
    whole, recipe = resample.of_whole(("rate_model", n, repr(lags), repr(sets), seed), fit)
    with serial_blas:
        wells = None if recipe.like is None else recipe.wells(recipe.pair(counts))
        return _model(counts, recipe, wells, whole.by_lag)
