"""`koopstream.rate_model`: the fit to all the counts and to each resample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.errors import InputError, collecting_warnings, warn
from ..base.facts import BIASED, Doubt
from ..base.machine import serial_blas, within_memory
from ..base.options import check_integer, check_seed
from ..data.spans import evenly_spaced
from ..engine.model import check_shards
from ..engine.resampling.bootstrap import LEVEL, Bootstrap, derived, fold_draws
from ..engine.store.result import stored_lag
from ..engine.store.terms import Terms
from ..markov.by_state import StateWeights, assignment_of
from ..markov.counts import Counts, counts_in_use
from ..markov.metastable import sets_by_gap
from ..markov.msm import connected_states, msm, state_weights
from ..markov.observables import Means, observable_names
from ..markov.windows import Window
from .chapman_kolmogorov import ChapmanKolmogorov, compared
from .choosing import MOST_SETS, Candidate, CountLadder, windows_from
from .count_windows import CountWindow, is_weighted, shares, summed_terms
from .crossings import crossings_between, crossings_without_sets, frames_in
from .estimators import threads_for_fits
from .ladder import Rung, student
from .rate_matrices import circulation_of, modes_of
from .rate_model import RateModel, reordered, transitions_of
from .recipe import Fit, Recipe
from .thresholds import MOST_BLUR, NOTABLE
from .timescales import ImpliedTimescales
from .verdict import judged, usable_lags, withholds
from .wells import ProjectedCounts

_RESAMPLES = 100
_MOST_WITHOUT_SETS = 3  # timescales
_CK_LAGS, _CK_REACH, _SURE = 4, 3, 0.99  # up to so many timescales
_PURE, _MOST_MIXED = 0.9, 0.1  # a membership; the share of a set's weight that may be another's
_NO_POSITIVE_RATES = Doubt(
    "no positive rates between these sets fit the counts", "fewer sets, or their number left open"
)
_FAILS_CK = Doubt("the model fails the Chapman–Kolmogorov test", "more sets, longer lags, or better features")
_MANY_FAILED = Doubt("many resamples of the folds give no model", "more independent runs that visit every set")


def timescales_by_window(
    rungs: Sequence[Rung], n: int, time_step: float, unit: str, has_folds: bool
) -> ImpliedTimescales:
    """Return the first n timescales on each rung, with the intervals of sampling alone."""
    table = np.full((3, len(rungs), n), np.nan)
    for row, rung in enumerate(rungs):
        table[:, row, : len(rung)] = time_step * np.array([rung.timescales, *rung.limits])[:, :n]
    lags = np.array([rung.window.lag for rung in rungs])
    low, high = table[1:] if has_folds else (None, None)
    return ImpliedTimescales(lags, lags * time_step, table[0], low, high, LEVEL, unit)


def _weights_of(counts: Counts, states: np.ndarray, stationary: np.ndarray, lag: int) -> StateWeights:
    weights, table = (
        state_weights(counts, counts.term("counts", lag).among(states), stationary, lag),
        np.zeros(counts.n_states),
    )
    table[states] = np.where(np.isfinite(weights.table), weights.table, 0)
    return replace(weights, table=table, assign=assignment_of(counts))


def _weights_of_states(terms: Terms, recipe: Recipe) -> np.ndarray:
    return summed_terms(terms, [f"counts/{recipe.window.lag}"], recipe.states).sum(axis=1)


def _in_sets(memberships: np.ndarray) -> np.ndarray:
    return np.eye(memberships.shape[1])[memberships.argmax(axis=1)]


def _fields_of(counts: Counts, recipe: Recipe, fit: Fit) -> dict[str, object]:
    """Return the fields of a model that differ between resamples."""
    step, lag, states = counts.time_step, recipe.window.lag, recipe.states
    names, memberships = observable_names(counts), np.zeros((len(states), 0))
    if fit.wells is not None:
        memberships = fit.wells.memberships
        if recipe.cores is not None:  # a label stays in the set to which it was given
            memberships = np.where(recipe.cores.any(axis=1, keepdims=True), recipe.cores, memberships)
    return {
        "memberships": memberships,
        "stationary": fit.stationary,
        "transitions": transitions_of(fit.rates, lag),
        "timescales": fit.timescales * step,
        "rates": fit.rates / step,
        "_weights": _weights_of(counts, states, fit.stationary, lag),
        "_means": Means(names, recipe.means(counts, fit)) if names else None,
    }


@dataclass(frozen=True, eq=False)
class _Trial:
    """A model with some number of sets, or with none, and its resamples."""

    ladder: CountLadder
    recipe: Recipe
    fit: Fit
    draws: np.ndarray
    resampled: Sequence[Fit | None]  # None where one gave no model

    @classmethod
    def of(cls, ladder: CountLadder, n_sets: int, window: Window, cores: np.ndarray | None, seed: int) -> "_Trial":
        n_folds = len(ladder.folds)
        draws = fold_draws(n_folds, _RESAMPLES * ladder.has_folds, seed)
        rank = n_sets or 1 + int(np.clip(len(ladder.timescales), 1, _MOST_WITHOUT_SETS))
        counts = ladder.projected[window].first(rank)
        recipe = Recipe(window, ladder.states, ladder.factors[window], counts.functions, bool(n_sets), cores)
        whole = recipe.fit(counts)
        recipe = replace(recipe, like=whole.wells)
        resampled = [recipe.attempt(counts.resampled(draw)) for draw in draws]
        recipe = recipe.calibrated(whole, resampled, ladder.leading(rank - 1), n_folds)
        resampled = [fit and recipe.corrected(fit) for fit in resampled]
        return cls(ladder, recipe, recipe.corrected(whole, is_whole=True), draws, resampled)

    def _over_resamples(self, figure: Callable[[Fit, np.ndarray], np.ndarray]) -> Bootstrap:
        """Apply a function of a fit and its draw of the folds. Where a resample gave no model, it is NaN."""
        whole = figure(self.fit, np.ones(len(self.ladder.folds), int))
        samples = np.full((len(self.draws), *whole.shape), np.nan)
        for sample, fit, draw in zip(samples, self.resampled, self.draws, strict=True):
            if fit is not None:
                sample[...] = figure(fit, draw)
        return Bootstrap(whole, samples, len(self.ladder.folds), ())

    def _means(self, fit: Fit, draw: np.ndarray) -> np.ndarray:
        counts = self.ladder.counts
        if not observable_names(counts):
            return np.zeros((max(1, len(fit.rates)), 0))
        return self.recipe.means(counts.sum_of_folds(self.ladder.of_all_folds(draw)), fit)

    def ck_test(self) -> ChapmanKolmogorov | None:
        """Compare the chance to stay in each well at longer lags with what the rates predict."""
        from scipy.linalg import expm

        ladder, recipe, last = self.ladder, self.recipe, self.recipe.window.last
        lags = [lag for lag in usable_lags(ladder.counts) if last < lag <= _CK_REACH * self.fit.timescales[0]]
        lags = [lag for lag in lags if ladder.counts.term("counts", lag).values.any()]
        if self.fit.wells is None or not (lags := [lags[place] for place in evenly_spaced(len(lags), _CK_LAGS)]):
            return None
        left = recipe.functions.T * recipe.factors
        by_fold = np.array(
            [
                [
                    left @ (summed_terms(fold, [f"counts/{lag}"], ladder.states) @ recipe.functions)
                    for lag in (last, *lags)
                ]
                for fold in ladder.folds
            ]
        )

        def staying(fit: Fit, draw: np.ndarray) -> np.ndarray:
            assert fit.wells is not None
            moves = shares(fit.wells.between_wells(np.tensordot(draw, by_fold, 1)))
            predicted = moves[0] @ expm(np.multiply.outer(np.subtract(lags, last), fit.rates))
            return np.diagonal([predicted, moves[1:]], axis1=-2, axis2=-1)

        both = self._over_resamples(staying)
        differences = derived(both, lambda chances: chances[..., 1, :, :] - chances[..., 0, :, :])
        predicted, observed = both.estimate
        return compared(ladder.counts, lags, predicted, observed, differences, _SURE, "set", jointly=True)

    def has_cycle(self) -> bool | None:
        """Tell if a net flux surely runs around a cycle. This takes the rates before they are made positive.

        Afterwards, noise between two sets that are no neighbours would always run one way.
        """
        fits = [fit.wells for fit in self.resampled if fit is not None and fit.wells is not None]
        if (wells := self.fit.wells) is None or len(fits) < 2:
            return None
        net, *others = (circulation_of(each.rates, each.populations) for each in (wells, *fits))
        margin = student(len(self.ladder.folds), 1 - (1 - _SURE) / net.size) * np.std(others, axis=0)
        return bool((net > np.maximum(margin, NOTABLE)).any())

    def doubt_of_fit(self, test: ChapmanKolmogorov | None) -> Doubt | None:
        """Return why the sets have no rates, although their timescales may stand."""
        if self.fit.wells is None:
            return None
        if not abs(np.log(modes_of(self.fit.rates)[0][0] / self.fit.timescales[0])) < MOST_BLUR:
            return _NO_POSITIVE_RATES
        if self.resampled.count(None) > (1 - LEVEL) * len(self.resampled) + 1e-9:
            return _MANY_FAILED
        return _FAILS_CK if test is not None and fails(test) else None

    def weighed(self, memberships: np.ndarray) -> np.ndarray | None:
        """Return the populations by the weights of a bias, and their resamples. None if the labels mix up the wells."""
        by_fold = np.array([_weights_of_states(fold, self.recipe) for fold in self.ladder.folds])
        weights, in_sets = by_fold.sum(axis=0), _in_sets(memberships)
        mixed = (weights * (memberships.max(axis=1) < _PURE)) @ np.abs(memberships - in_sets)
        if not (mixed < _MOST_MIXED * (weights @ in_sets)).all():
            return None
        draws = self.draws[:0] if self.ladder.counts.facts.from_ensembles else self.draws
        return shares(np.vstack([weights, draws @ by_fold]) @ in_sets)

    def model(self, candidates: Sequence[Candidate], fault: str = "") -> RateModel:
        """Return it with nothing withheld. `fault` says why sets that were asked for are no wells."""
        ladder, recipe, fit, counts = self.ladder, self.recipe, self.fit, self.ladder.counts
        step, n, frames = counts.time_step, len(fit.timescales), np.full(len(fit.rates), np.nan)
        if fit.wells is None:
            crossings = crossings_without_sets(ladder, n)
        else:
            frames = frames_in(ladder, recipe.window, fit.wells)
            crossings = crossings_between(ladder, fit.wells, fit.rates, frames)
        of_data = ladder.doubt_of_data(recipe.window)
        processes = judged(ladder.leading(n), crossings, of_data, ladder.has_folds, step)
        test = self.ck_test()
        not_wells = Doubt(f"the sets are not all metastable: {fault}", "fewer sets, or their number left open")
        model = RateModel(
            **_fields_of(counts, recipe, fit),  # type: ignore[arg-type]
            states=recipe.states,
            lag=recipe.window.lag,
            time_step=step,
            unit=counts.time_unit,
            lags=tuple(recipe.window),  # type: ignore[arg-type]
            intervals=np.array([(process.low, process.high) for process in processes]),
            doubts=tuple(process.doubt for process in processes),
            ck_test=test,
            by_lag=timescales_by_window(ladder.rungs, n, step, counts.time_unit, ladder.has_folds),
            _samples=self._over_resamples(lambda each, _: each.rates / step).samples,
            _mean_samples=self._over_resamples(self._means).samples,
            _n_folds=len(ladder.folds),
            _time_in_sets=step * frames * (np.nan if is_weighted(counts) else 1),
            _crossings=np.array([process.crossings for process in processes]),
            _candidates=tuple(candidates),
            _doubt_of_fit=not_wells if fault else self.doubt_of_fit(test),
            _has_cycle=self.has_cycle(),
        )
        if fit.wells is None or of_data != BIASED or counts.facts.pooled or not counts.settings.weights:
            return model
        # The weights of two sets compare only if the biased runs went between them often enough.
        as_biased = judged(ladder.leading(n), crossings, None, ladder.has_folds, step)
        is_sampled = not any(withholds(each.doubt) for each in as_biased)
        return replace(model, _weighed=self.weighed(model.memberships)) if is_sampled else model


def fails(test: ChapmanKolmogorov) -> bool:
    """A difference counts if it is both sure and large."""
    is_large = np.abs(test.observed - test.predicted) > NOTABLE
    return test.low is not None and bool((is_large & ~test.consistent).any())


def _with_most_wells(ladder: CountLadder, seed: int) -> tuple[RateModel, Recipe]:
    """Take the most sets that are true wells and have rates that stand; or else that are wells; or else none."""
    tried = {n: ladder.candidate(n) for n in range(2, len(ladder.timescales) + 2)}
    candidates = [candidate for candidate, _ in tried.values()]
    numbers = [each.n for each in reversed(candidates) if not each.fault]
    if len(ladder.counts.lags) == 1 and candidates:  # one lag cannot tell wells from slices, so go by the gap
        numbers = [sets_by_gap([*(each.value for each in ladder.timescales), 0], ladder.counts.lags[0])]
    unresolved = []
    for n in numbers:
        try:
            trial = _Trial.of(ladder, n, tried[n][1], None, seed)
        except np.linalg.LinAlgError:
            continue
        model = trial.model(candidates)
        if not withholds(model.doubt_of_sets):
            return model, trial.recipe
        if any(map(withholds, model.doubts)):
            unresolved.append((model, trial.recipe))
            if withholds(model.doubts[0]):  # fewer sets would not mend that
                break
    if unresolved:
        return unresolved[0]
    trial = _Trial.of(ladder, 0, ladder.window_of(1), None, seed)
    return trial.model(candidates), trial.recipe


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


def _remark_on(model: RateModel) -> None:
    if model.detailed_balance is False and model.doubt_of_sets is None:
        warn(
            "The data breaks detailed balance: a net flux runs around a cycle of sets. The rate model allows for that, "
            "and a reversible Markov model or TICA does not. If nothing drives the system, check the runs."
        )
    for number in (number for number, labels in enumerate(model.sets) if not len(labels)):
        warn(f"Set {number} is the likeliest for no state, so no frame is labelled with it. Ask for fewer sets.")


def fit_rates(
    counts: Counts,
    n: int | None = None,
    lags: Sequence[int] | None = None,
    sets: Sequence[Sequence[int]] | None = None,
    seed: int = 0,
    first_lag: int | None = None,
) -> tuple[RateModel, Recipe]:
    """`first_lag` fixes the first lag, and leaves the last to be chosen."""
    threads = threads_for_fits(msm, counts)
    with serial_blas, np.errstate(all="ignore"), collecting_warnings() as notes:
        check_shards(counts)
        labels, pairs = counts_in_use(counts, counts.lags[0])
        with collecting_warnings(mute=True):  # if much is left out, the verdict says so
            states = connected_states(pairs, counts.lags[0], labels=labels)[0]
        cores = None if sets is None else _cores(sets, states)
        n = n if sets is None else len(sets)
        if n is not None and check_integer("n", n, 2) > len(states):
            raise InputError(f"{n} sets cannot be made of {len(states)} connected states. Ask for fewer sets.")
        windows = windows_from(usable_lags(counts), _window(counts, lags), first_lag)
        is_given = lags is not None or first_lag is not None
        span = None if cores is None else cores[:, 1:] - cores[:, :1]
        ladder = CountLadder(counts, states, windows, is_given, max(n or 0, MOST_SETS) - 1, span, threads)
        if n is None:
            model, recipe = _with_most_wells(ladder, seed)
        else:
            candidate, window = ladder.candidate(n)
            try:
                trial = _Trial.of(ladder, n, window, cores, seed)
            except np.linalg.LinAlgError:
                raise InputError(f"The counts do not tell {n} sets apart. Ask for fewer sets, or add runs.") from None
            model, recipe = trial.model((), candidate.fault), trial.recipe
        if model._weighed is not None and recipe.like is not None and sets is None:
            order = np.argsort(-model._weighed[0], kind="stable")
            model, recipe = reordered(model, order), replace(recipe, like=recipe.like.reordered(order))
        _remark_on(model)
    return replace(model, warnings=tuple(notes)).quoted(), recipe


@within_memory()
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
        With lags such as 1, 2, 5, 10, 20, 50 and so on, as far as the runs allow, and with `folds=20` for intervals.
    n : int, optional
        The number of sets. By default the most, up to 20, that are true wells; none if nothing is metastable.
    lags : pair of int, optional
        Two stored lags. By default, each timescale uses the shortest two lags that are long enough for it.
    sets : list of lists of int, optional
        In place of `n`: the labels in each set, or just some in its core. They keep this order.
    seed : int
        For the resamples.

    Returns
    -------
    RateModel
        With `rates`, `timescales`, `populations` and `passage_times`, their intervals, and `resolved`. What is
        not resolved is NaN, and `doubts` says why.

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
    with serial_blas, np.errstate(all="ignore"):
        sums = CountWindow.of(counts, [counts.terms], recipe.window, recipe.states, 0, factors=recipe.factors)
        own = recipe.corrected(recipe.fit(ProjectedCounts.of(sums, recipe.functions)))
    fields = _fields_of(counts, recipe, own)
    if whole._weighed is not None:
        populations = shares(_weights_of_states(counts.terms, recipe) @ _in_sets(whole.memberships))
        fields["_weighed"] = np.vstack([populations, whole._weighed[1:]])
    return replace(whole.fitted, **fields).quoted()  # type: ignore[arg-type]
