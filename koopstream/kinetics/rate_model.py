"""`RateModel`: what `koopstream.rate_model` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.display import lags_text
from ..base.errors import InputError, counted
from ..base.estimates import Estimates
from ..base.facts import Doubt, refuse_under
from ..base.options import check_integer
from ..base.storable import stored
from ..engine.batch import NO_STATE
from ..engine.resampling.bootstrap import Bootstrap, ends_of
from ..engine.sparse_sums import SparseSums
from ..markov.by_state import StateWeights
from ..markov.metastable import Metastable, n_sets_of
from ..markov.observables import checked_times, required, start_of
from . import rate_matrices
from .chapman_kolmogorov import ChapmanKolmogorov
from .choosing import Candidate
from .count_windows import shares
from .estimates import arrays_for_json, in_brief, kinetic_estimates
from .thresholds import PASSAGE_WIDENING
from .timescales import ImpliedTimescales
from .verdict import Process, quoted_timescales, withholds

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_EDGE_OF_WELL = 0.015  # of the range of an observable over the sets; about the bias seen on exact systems


def _withheld_with_rates(figure: Callable[["RateModel"], np.ndarray]) -> Callable[["RateModel"], np.ndarray]:
    @wraps(figure)
    def quoted(model: "RateModel") -> np.ndarray:
        return np.full_like(figure(model.fitted), np.nan) if model._has_withheld_rates else figure(model)

    return quoted


@stored("rate_model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RateModel(Metastable):
    """Rates between metastable sets, the most populated first, from `koopstream.rate_model`.

    It offers all that `Metastable` does, and so maps labels to sets. Its sets are the wells behind the states, which
    may overlap, so its populations and passage times are not those of the labels in `sets`. Its `transitions` are
    those between sets, and its `lag` is the first of its `lags`. Where it finds no such wells it has only timescales.
    Intervals are at 95 %, and NaN without folds. A number that is not resolved is NaN, and `fitted` has what the fit
    gave. The timescale of such a process may keep the lower end of its interval, which is then a lower bound.

    Attributes
    ----------
    rates : ndarray of shape (sets, sets)
        From set i to set j, per `unit`. Rows sum to 0.
    lags : tuple of int
        The two lags from which the sets come, in frames after the stride. A slow timescale may come from later ones.
    intervals : ndarray of shape (timescales, 2)
        Those of the timescales.
    doubts : tuple
        For each timescale, None if it is resolved, and else the `reason` and the `cure`.
    ck_test : ChapmanKolmogorov or None
        The chance to stay in each set at longer lags, as predicted and as observed, if any such lag is stored.
    by_lag : ImpliedTimescales
        The timescales against the first lag, with the intervals of sampling alone.
    """

    rates: np.ndarray
    lags: tuple[int, int]
    intervals: np.ndarray
    doubts: tuple[Doubt | None, ...]
    ck_test: ChapmanKolmogorov | None
    by_lag: ImpliedTimescales
    _weights: StateWeights
    _samples: np.ndarray  # of `rates`; NaN where a resample failed
    _mean_samples: np.ndarray  # likewise, of the means of the observables
    _n_folds: int
    _time_in_sets: np.ndarray  # as sampled, in `unit`; NaN with weights
    _crossings: np.ndarray  # each way, for each timescale
    _candidates: tuple[Candidate, ...] = ()
    _doubt_of_fit: Doubt | None = None  # on the sets, apart from any on their timescales
    _has_cycle: bool | None = None
    _weighed: np.ndarray | None = None  # under a bias, the populations by its weights, and then those of the resamples

    def quoted(self) -> "RateModel":
        """Return it with NaN for all that its doubts leave open."""
        fit = self.fitted
        if not any(map(withholds, (*self.doubts, self._doubt_of_fit))):
            return fit
        fields: dict[str, Any] = quoted_timescales(fit.processes)
        if withholds(self.doubt_of_sets):
            fields |= {"rates": np.nan * fit.rates, "stationary": np.nan * fit.stationary}
            fields["doubt_of_passages"] = self.doubt_of_sets
            fields["doubt_of_populations"] = self.doubt_of_sets if self._weighed is None else None
        return fit.withholding(**fields)

    @property
    def _has_withheld_rates(self) -> bool:
        return "rates" in self._fit

    @property
    def resolved(self) -> np.ndarray:
        """Whether each timescale can be quoted, of shape (timescales,)."""
        return np.array([doubt is None for doubt in self.doubts])

    @property
    def weights(self) -> StateWeights:
        """The function of labels or frames that turns the sampled distribution into the stationary one."""
        refuse_under(self.doubt_of_passages, "equilibrium to reweight to")
        return self._weights

    @cached_property
    def _set_of_state(self) -> np.ndarray:
        return self.memberships.argmax(axis=1) if len(self.rates) else np.full(len(self.states), NO_STATE)

    @cached_property
    def populations(self) -> np.ndarray:
        """The equilibrium probability of each set, of shape (sets,). Under a bias, it is the weight of its labels."""
        if self._has_withheld_rates:
            return np.full(len(self.rates), np.nan) if self._weighed is None else self._weighed[0]
        return rate_matrices.populations_of(self.rates) if len(self.rates) else np.zeros(0)

    @cached_property
    @_withheld_with_rates
    def passage_times(self) -> np.ndarray:
        """The mean first-passage time (MFPT) in `unit` from set i to set j, of shape (sets, sets)."""
        return rate_matrices.passage_times_of(self.rates)

    @cached_property
    def population_intervals(self) -> np.ndarray:
        """Of shape (sets, 2)."""
        if self._has_withheld_rates:
            samples = np.zeros((0, len(self.rates))) if self._weighed is None else self._weighed[1:]
            return ends_of(Bootstrap(self.populations, samples, self._n_folds, ()), "logit")
        return (
            ends_of(resamples_of(self, rate_matrices.populations_of), "logit") if len(self.rates) else np.zeros((0, 2))
        )

    @cached_property
    @_withheld_with_rates
    def passage_intervals(self) -> np.ndarray:
        """Of shape (sets, sets, 2)."""
        ends = ends_of(resamples_of(self, rate_matrices.passage_times_of), "log")
        if len(self.rates) < 3:
            return ends
        times = self.passage_times[..., None]
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(times) & (times > 0), times * (ends / times) ** PASSAGE_WIDENING, ends)

    @cached_property
    @_withheld_with_rates
    def rate_intervals(self) -> np.ndarray:
        """Of shape (sets, sets, 2). On the diagonal are those of the total rate out of each set."""
        roots = resamples_of(self, lambda rates: np.sqrt(np.abs(rates)))  # not logarithms: a rate may well be 0
        return ends_of(roots, "linear").clip(0) ** 2

    @property
    def detailed_balance(self) -> bool | None:
        """False if a significant net flux runs around a cycle of sets, and otherwise True. None without folds."""
        return None if self._has_cycle is None or self._has_withheld_rates else not self._has_cycle

    @property
    @_withheld_with_rates
    def observed(self) -> np.ndarray:
        """The equilibrium mean of each of the `observables` of the counts, of shape (observables,)."""
        return _equilibrium_mean(self.rates, required(self._means).values)

    @property
    @_withheld_with_rates
    def observed_by_set(self) -> np.ndarray:
        """The mean of each observable in the well behind each set, of shape (sets, observables)."""
        return required(self._means).values[: len(self.rates)]

    @cached_property
    @_withheld_with_rates
    def observed_intervals(self) -> np.ndarray:
        """Those of `observed`, of shape (observables, 2)."""
        return self._observed_intervals(_equilibrium_mean)

    @cached_property
    @_withheld_with_rates
    def observed_by_set_intervals(self) -> np.ndarray:
        """Those of `observed_by_set`, of shape (sets, observables, 2). They allow for the wells' uncertain edges."""
        allowance = _EDGE_OF_WELL * np.ptp(required(self._means).values, axis=0)[:, None] * [-1, 1]
        return (self._observed_intervals(lambda _, means: means) + allowance)[: len(self.rates)]

    def _observed_intervals(self, figures: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        estimate = figures(self.rates, required(self._means).values)
        samples = zip(self._samples, self._mean_samples, strict=True)
        found = [figures(rates, means) for rates, means in samples if not np.isnan(rates).any()]
        return ends_of(Bootstrap(estimate, np.array(found), self._n_folds, ()), "linear")

    def relaxation(self, times: ArrayLike, start: ArrayLike) -> np.ndarray:
        """Predict the mean of each observable after a jump.

        Parameters
        ----------
        times : array_like of shape (times,)
            Since the jump, in `unit`.
        start : int, or array_like of shape (sets,)
            The set in which all start, or the share of each.

        Returns
        -------
        ndarray of shape (times, observables)
            They approach `observed`.
        """
        from scipy.linalg import expm

        at_first = start_of(start, n_sets_of(self), "set")
        return at_first @ expm(checked_times(times)[:, None, None] * self.fitted.rates) @ self.observed_by_set

    def _chain(self) -> tuple["csr_array", np.ndarray]:
        """Each set stays as it is for the rest of one common step, so that its flows are in proportion to its share."""
        from scipy.sparse import csr_array

        stays = np.abs(self.rates).max() * np.eye(len(self.rates))
        return csr_array(self.populations[:, None] * (self.rates + stays)), np.arange(len(self.rates))

    @np.errstate(all="ignore")  # sets that are not resolved may have any rates
    def merged(self, *groups: Sequence[int]) -> "RateModel":
        """Take some sets together.

        Parameters
        ----------
        *groups : list of int
            The sets that become one. All others stay as they are.

        Returns
        -------
        RateModel
            With the sets in order of their new populations, and rates that keep the slow relaxation (Hummer and Szabo
            2015). Each timescale has the doubt of the nearest old one.
        """
        if self._fit:
            return self.fitted.merged(*groups)
        n = n_sets_of(self)
        named = [check_integer("A set", each, 0, n - 1) for group in groups for each in group]
        members = [*filter(len, groups), *([each] for each in range(n) if each not in named)]
        if len(set(named)) < len(named) or len(members) < 2:
            raise InputError("Merging must name no set twice, and leave two or more.")
        table = np.array([np.isin(np.arange(n), group) for group in members], float).T
        populations = self.populations if self._weighed is None else self._weighed[0]
        table = table[:, np.argsort(-populations @ table, kind="stable")]
        lumped = resamples_of(self, lambda rates: rate_matrices.lumped(rates, table))
        rates, samples = lumped.estimate, lumped.samples
        mean_samples = [_lumped_means(*each, table) for each in zip(self._samples, self._mean_samples, strict=True)]
        timescales = rate_matrices.modes_of(rates)[0]
        with np.errstate(invalid="ignore"):
            nearest = np.abs(np.log(timescales[:, None] / self.timescales)).argmin(axis=1)
        model = replace(
            self,
            rates=rates,
            timescales=timescales,
            memberships=self.memberships @ table,
            transitions=transitions_of(rates, self.lag * self.time_step),
            doubts=tuple(self.doubts[old] for old in nearest),
            ck_test=None,
            _samples=samples,
            _crossings=self._crossings[nearest],
            _time_in_sets=self._time_in_sets @ table,
            _weighed=None if self._weighed is None else self._weighed @ table,
            _means=self._means and replace(self._means, values=_lumped_means(self.rates, self._means.values, table)),
            _mean_samples=np.reshape(mean_samples, (len(samples), len(members), self._mean_samples.shape[-1])),
        )
        timescales_of = resamples_of(model, lambda rates: rate_matrices.modes_of(rates)[0])
        return replace(model, intervals=ends_of(timescales_of, "log")).quoted()

    def _title(self) -> str:
        return f"Rate model ({counted(len(self.rates), 'set')} of {len(self.states):,} states)"

    @property
    def doubt_of_sets(self) -> Doubt | None:
        """Why populations and rates cannot be quoted, if they cannot. Without sets, it is that of the equilibrium."""
        doubts = [*self.doubts[: max(1, len(self.rates) - 1)], self._doubt_of_fit]
        return next(filter(withholds, doubts), None) or next(filter(None, doubts), None)

    @property
    def observable_names(self) -> tuple[str, ...]:
        return () if self._means is None else self._means.names

    @property
    def processes(self) -> list[Process]:
        figures = zip(
            self.fitted.timescales.tolist(), self.fitted.intervals.tolist(), self._crossings.tolist(), strict=True
        )
        return [
            Process(time, low, high, seen, doubt)
            for (time, (low, high), seen), doubt in zip(figures, self.doubts, strict=True)
        ]

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """The numbers of sets that were tried."""
        return self._candidates

    @property
    def lags_text(self) -> str:
        return lags_text(self.lags, self.time_step, self.unit)

    @cached_property
    def estimates(self) -> Estimates:
        return kinetic_estimates(self, range(len(self.rates)))

    def description(self) -> dict[str, str]:
        rows = {"lags": self.lags_text, **in_brief(self.estimates, "passage_time").as_lines()}
        if not len(self.rates):
            rows["sets"] = "None between which rates can be given."
        return rows | ({"warnings": " ".join(self.warnings)} if self.warnings else {})

    def summary(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("lags", "unit", "detailed_balance", "sets", "warnings")}
        labels = {"method": "rate-model", "observables": self.observable_names}
        return labels | plain | arrays_for_json(self) | {"estimates": self.estimates.as_json()}


def _equilibrium_mean(rates: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Without sets, the one row of means is that of all the states."""
    return rate_matrices.populations_of(rates) @ means if len(rates) else means[0]


def _lumped_means(rates: np.ndarray, means: np.ndarray, groups: np.ndarray) -> np.ndarray:
    populations = np.full(len(rates), np.nan) if np.isnan(rates).any() else rate_matrices.populations_of(rates)
    return shares(groups.T * populations) @ means


def transitions_of(rates: np.ndarray, time: float) -> SparseSums:
    from scipy.linalg import expm

    return SparseSums.of_columns(expm(rates * time) if len(rates) else rates)


def with_doubt(model: RateModel, doubt: Doubt, replacing: bool = False) -> RateModel:
    """Add what the counts alone cannot show. Without `replacing`, an earlier doubt stays, unless it leaves a bound."""
    kept = (withholds(own) and not (own.at_least or replacing) if own else False for own in model.doubts)
    doubts = tuple(own if keep else doubt for own, keep in zip(model.doubts, kept, strict=True))
    return replace(model, doubts=doubts, _weighed=None)


def reordered(model: RateModel, order: np.ndarray) -> RateModel:
    """Return a model that has nothing withheld with its set `order[k]` as set k."""
    test, both = model.ck_test, np.ix_(order, order)
    if test is not None:
        tables = {name: getattr(test, name) for name in ("predicted", "observed", "low", "high")}
        test = replace(test, **{name: table[:, order] for name, table in tables.items() if table is not None})
    return replace(
        model,
        rates=model.rates[both],
        memberships=model.memberships[:, order],
        transitions=transitions_of(model.rates[both], model.lag * model.time_step),
        ck_test=test,
        _samples=model._samples[:, order][:, :, order],
        _means=model._means and replace(model._means, values=model._means.values[order]),
        _mean_samples=model._mean_samples[:, order],
        _time_in_sets=model._time_in_sets[order],
        _weighed=None if model._weighed is None else model._weighed[:, order],
    )


def resamples_of(model: RateModel, figures: Callable[[np.ndarray], np.ndarray]) -> Bootstrap:
    """Return a function of the rates over the model's own resamples."""
    estimate = figures(model.rates)
    samples = [np.full(estimate.shape, np.nan) if np.isnan(each).any() else figures(each) for each in model._samples]
    return Bootstrap(estimate, np.reshape(samples, (len(samples), *estimate.shape)), model._n_folds, ())
