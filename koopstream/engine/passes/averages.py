"""Passes with small sums, and the simplest of them: averages and time correlations, counted or reweighted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from ...base.errors import InputError
from ...base.facts import BIASED, POOLED, RECYCLED, WITHOUT_LINEAGES, Doubt, Facts, refuse_under
from ...base.options import check_integer, check_lag_list
from ...data.functions import Builtin
from ...data.opening import as_trajectories
from ...data.opening.inputs import DataLike
from ...data.sources import Source
from ...data.trajectories import Trajectories
from ..analysis import OnePass
from ..batch import Batch, PairRuns
from ..job import Job
from ..options import StreamOptions, documents_run_options, streaming_run
from ..resampled_runs import DRAWN, Draw
from ..resampling.bootstrap import Bootstrap, fold_draws
from ..runner import execute
from ..store.record import PATH_WEIGHTS
from ..store.terms import Terms
from ..store.weight_sums import collapse_at, few_frames, path_sums
from .setup import PerFrame, check_lags, per_frame
from .stretches import DRIFTING, MOST_CORRELATION, MOST_FOLDS, RESAMPLES, Cells, Folds, correlation_of_folds, widening
from .weights import weight_sources

_AS_SAMPLED = "For the frames as they were sampled, pass as_sampled=True."
_UNWEIGHTED_BIAS = Doubt(
    "a bias moved these runs, and nothing undoes it", "weights=koopstream.bias_weights(...), or those of MBAR"
)


class Reweighting(Builtin):
    """A function of frames that turns the sampled distribution into the equilibrium."""

    lag: int  # it is meant for the earlier frames of the pairs at this lag
    on_top_of_weights: bool
    _draw: Draw | None  # if they were solved from a resample


@dataclass(frozen=True)
class Tally:
    """A reduction whose partial is small: `summary(batch, runs, weights of those pairs)` for each lag."""

    lags: Sequence[int]
    summary: Callable[[Batch, PairRuns, Any], Any]
    whole_windows: bool = False
    apart: Sequence[str] = ()  # these two are as for `Batch.screen`
    energies: str | None = None
    result_bytes: int = 0  # of one summary, if that is large
    working_bytes: int = 0  # for each frame, likewise
    takes_no_weights: bool = False  # whether the summary takes None where all are 1

    def partial_bytes(self) -> int:
        return max(1 << 16, self.result_bytes * len(self.lags))

    def frame_bytes(self) -> int:
        return 128 + self.working_bytes

    def __call__(self, batch: Batch) -> Terms:
        batch.screen(apart=self.apart, energies=self.energies)
        terms = dict(batch.tallies())
        for lag in self.lags:
            runs = batch.pairs(lag)
            of_rows = batch.weights(lag)
            if self.takes_no_weights and of_rows is None and not {"reweight", DRAWN} & batch.sources.keys():
                terms |= {f"sum/{lag}": self.summary(batch, runs, None), f"weight/{lag}": float(runs.n_pairs)}
                continue
            weights = np.ones(runs.n_pairs) if of_rows is None else runs.at_earlier(of_rows)
            if "reweight" in batch.sources:
                weights = weights * runs.at_earlier(batch.values("reweight")[:, 0])
            if DRAWN in batch.sources:
                weights = weights * runs.at_later(batch.values(DRAWN)[:, 0])
            terms |= {f"sum/{lag}": self.summary(batch, runs, weights), f"weight/{lag}": weights.sum()}
        return terms


def stream(data: Trajectories, extras: Mapping[str, Source], tally: Tally, label: str, options: StreamOptions) -> Terms:
    if tally.lags[-1] or not any(data.lengths):
        check_lags(data, tally.lags)
    return execute(Job(OnePass(label, tally), data, extras), streaming_run(options)).terms


def weighted_mean(terms: Terms, lag: int) -> Any:
    """Return the sum of a `Tally` at a lag, over that of its weights."""
    if not terms[f"weight/{lag}"]:
        raise InputError("The weights sum to zero, so there is no average. Check the weights.")
    return terms[f"sum/{lag}"] / terms[f"weight/{lag}"]


def folds_for_intervals(folds: int | None, data: Trajectories, extras: Mapping[str, Source]) -> Folds | None:
    """Cut the runs, end to end, into stretches. Those give no intervals under weights that were solved from them."""
    if folds is None:
        return None
    if any(source.facts().from_ensembles for source in extras.values()):
        raise InputError(
            "These weights were solved from all the runs, so folds give no true intervals. The average and the surface "
            "of the result of mbar or tram have them."
        )
    if "reweight" in extras or data.source.branching:
        raise InputError(
            "With reweight=, or for a weighted ensemble, intervals come from koopstream.bootstrap of sums with folds."
        )
    return Folds.end_to_end(check_integer("folds", folds, 2, MOST_FOLDS), data.source.lengths)


def resampled_means(mean: np.ndarray, samples: np.ndarray, n_folds: int) -> Bootstrap:
    """One column gives a number."""
    columns = 0 if len(mean) == 1 else slice(None)
    return Bootstrap(np.asarray(mean[columns]), samples[:, columns], n_folds, ())


def rests_on_few_frames(terms: Terms, data: Trajectories) -> bool:
    return few_frames(terms) is not None and "weights" not in data.unchecked


def _means_with_intervals(
    data: Trajectories, extras: Mapping[str, Source], role: str, folds: Folds, options: StreamOptions
) -> Bootstrap:
    def summary(batch: Batch, runs: PairRuns, weights: np.ndarray) -> np.ndarray:
        values = runs.at_earlier(batch.values(role))
        is_known = np.isfinite(values)
        sides = np.hstack([np.where(is_known, values, 0), is_known])
        return Cells.of(runs.at_earlier(folds.of_rows(batch)), sides, weights).table(folds.n)

    tally = Tally([0], summary, apart=[role, *unless_weights_need(data, extras)])
    terms = stream(data, extras, tally, "Average", options)
    sums, weights = np.hsplit(weighted_mean(terms, 0) * (np.nan if rests_on_few_frames(terms, data) else 1), 2)
    draws = fold_draws(folds.n, RESAMPLES, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, samples = sums.sum(axis=0) / weights.sum(axis=0), draws @ sums / (draws @ weights)
        correlations = [correlation_of_folds(each[:, None]) for each in (sums - mean * weights).T]
    factors = np.array([widening(each) for each in correlations])
    found = resampled_means(mean, mean + factors * (samples - mean), folds.n)
    return replace(found, doubt=DRIFTING) if max(correlations) > MOST_CORRELATION else found


def _dot_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return that of each pair of columns, in float64."""
    if first.shape[1] == 1:
        return np.array([np.vdot(first.astype(float, copy=False), second.astype(float, copy=False))])
    return np.einsum("ti,ti->i", first, second, dtype=float)


def _means_by_column(
    data: Trajectories, extras: Mapping[str, Source], roles: Sequence[str], lags: Sequence[int], options: StreamOptions
) -> dict[int, np.ndarray]:
    """Return at each lag the mean of one role at the earlier frame, times any second at the later.

    A gap in one column leaves the means of the others alone.
    """

    def summary(batch: Batch, runs: PairRuns, weights: np.ndarray | None) -> np.ndarray:
        ends = list(zip(roles, (runs.at_earlier, runs.at_later), strict=False))
        first, *second = (at(batch.values(role)) for role, at in ends)
        gaps = [at(own) for role, at in ends if (own := batch.gaps(role)) is not None]
        if weights is None and second and not gaps:
            return np.array([_dot_products(first, second[0]), np.full(first.shape[1], len(first))])
        weights = np.ones(len(first)) if weights is None else weights
        with np.errstate(invalid="ignore"):
            values = np.multiply(first, second[0], dtype=float) if second else first
        if gaps:
            is_known = ~np.any(gaps, axis=0)
            return np.array([weights @ np.where(is_known, values, 0), weights @ is_known])
        return np.array([weights @ values, np.full(values.shape[1], weights.sum())])

    apart = [*roles, *unless_weights_need(data, extras)]
    label = "Average" if len(roles) == 1 else "Correlation"
    terms = stream(data, extras, Tally(lags, summary, apart=apart, takes_no_weights=True), label, options)
    with np.errstate(divide="ignore", invalid="ignore"):  # a column without a value has no mean
        means = {lag: np.divide(*weighted_mean(terms, lag)) for lag in lags}
    if rests_on_few_frames(terms, data):
        return {lag: np.nan * means[lag] for lag in lags}
    return means | {lag: np.nan * means[lag] for lag, sums in path_sums(terms).items() if collapse_at(lag, sums)}


def unless_weights_need(data: Trajectories, extras: Mapping[str, Source]) -> list[str]:
    """Return the role of the data, to be screened apart, unless any weights are a function of its frames."""
    weights = (extras[role] for role in ("weights", "reweight", PATH_WEIGHTS) if role in extras)
    return [] if any(layer is data.source for source in weights for layer in source.layers()) else ["data"]


def weighting(
    data: Trajectories, weights: PerFrame | None, reweight: Reweighting | None
) -> tuple[dict[str, Source], int]:
    """Return the sources of the weights, and the lag whose earlier frames the weights are meant for."""
    if isinstance(weights, Reweighting) and reweight is None:
        weights, reweight = None, weights
    extras = weight_sources(data, weights)
    if reweight is None:
        return extras, 0
    if not isinstance(reweight, Reweighting):
        raise InputError(f"reweight takes koopstream.equilibrium_weights(moments, lag); got {type(reweight).__name__}.")
    if reweight.on_top_of_weights != (weights is not None):
        raise InputError(
            "These weights multiply those of the moments or counts they came from. Pass the same weights= here."
        )
    if reweight._draw is not None:
        extras |= reweight._draw.source(data.source)
    return {**extras, "reweight": per_frame(reweight, data, "reweight")}, reweight.lag


def check_sampled_distribution(data: Trajectories, extras: Mapping[str, Source], what: str) -> Facts:
    """Refuse frames that are known not to stand for the system's equilibrium. Return what is known of them."""
    facts = Facts.of_all(source.facts() for source in (data.source, *extras.values()))
    holds = {
        WITHOUT_LINEAGES: facts.without_lineages and not data.source.branching,
        RECYCLED: facts.recycled,
        _UNWEIGHTED_BIAS: facts.biased and "weights" not in extras,
    }
    refuse_under(next(filter(holds.get, holds), None), what, _AS_SAMPLED)
    return facts


def observed(values: PerFrame | None, data: Trajectories, role: str) -> Source:
    return per_frame((lambda frames: frames) if values is None else values, data, role)


@documents_run_options()
def average(
    data: DataLike,
    observable: PerFrame | None = None,
    *,
    weights: PerFrame | None = None,
    reweight: Reweighting | None = None,
    as_sampled: bool = False,
    folds: int | None = None,
    **options: Unpack[StreamOptions],
) -> Any:
    """Return the mean of an observable, streamed over the data.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    observable : function of frames, or data of the same lengths, optional
        By default, the features.
    weights : data or function of frames, optional
        As for `accumulate`.
    reweight : function of frames, optional
        The result of `equilibrium_weights`, or the `weights` of a Markov state model. It gives the equilibrium
        average, over the earlier frames of the pairs at the weights' lag.
    as_sampled : bool
        Average over the frames as they were sampled. Without it, biased runs that have no `weights` are refused, and so
        are weighted ensembles with recycling.
    folds : int, optional
        For intervals, cut the runs, end to end, into this many stretches, such as 20, and resample those. The
        intervals are widened if neighbouring stretches are correlated, and withheld if the runs drift.

    Returns
    -------
    float, or ndarray of shape (columns,)
        A number if the observable has one column. With `folds`, a `Bootstrap` that has this as its `estimate`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.average(np.arange(5.0), lambda frames: frames**2)
    6.0
    """
    data = as_trajectories(data)
    extras, lag = weighting(data, weights, reweight)
    if observable is not None:
        extras["observable"] = per_frame(observable, data, "observable")
    if not as_sampled:
        check_sampled_distribution(data, extras, "equilibrium average")
    role = "data" if observable is None else "observable"
    if folding := folds_for_intervals(folds, data, extras):
        return _means_with_intervals(data, extras, role, folding, options)
    mean = _means_by_column(data, extras, [role], [lag], options)[lag]
    return float(mean[0]) if len(mean) == 1 else mean


@documents_run_options()
def correlation(
    data: DataLike,
    first: PerFrame,
    second: PerFrame | None = None,
    *,
    lags: int | Sequence[int],
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    reweight: Reweighting | None = None,
    as_sampled: bool = False,
    **options: Unpack[StreamOptions],
) -> np.ndarray:
    """Return the time correlation of two observables: the mean of first(t) · second(t + lag), not centred.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    first, second : function of frames, or data of the same lengths
        Of equal width; they are multiplied column by column. `second` is `first` unless given.
    lags : int or list of int
        In frames after the stride. A lag may be 0.
    weights, path_weights : data or function of frames, optional
        As for `koopstream.accumulate`.
    reweight, as_sampled : optional
        As for `average`. Beyond lag 0, a biased run also needs `path_weights`.

    Returns
    -------
    ndarray of shape (lags, columns)
        Without the first axis if `lags` is one number, and without the second if there is one column. It is NaN at
        a lag where path weights have collapsed.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.correlation(np.tile([1.0, -1.0], 50), lambda frames: frames, lags=[0, 1, 2])
    array([ 1., -1.,  1.])
    """
    data, wanted = as_trajectories(data), check_lag_list(lags, 0)
    extras, _ = weighting(data, weights, reweight)
    extras |= weight_sources(data, None, path_weights, wanted)
    extras["first"] = observed(first, data, "first")
    if second is not None:
        extras["second"] = per_frame(second, data, "second", extras["first"].width)
    if not as_sampled:
        facts = check_sampled_distribution(data, extras, "equilibrium correlation")
        if wanted[-1]:
            refuse_under(BIASED if facts.biased and path_weights is None else None, "time correlation", _AS_SAMPLED)
            refuse_under(POOLED if facts.pooled else None, "time correlation", _AS_SAMPLED)
    means = _means_by_column(data, extras, ["first", "first" if second is None else "second"], wanted, options)
    values = np.array([means[lag] for lag in np.ravel(lags).tolist()])
    values = values[:, 0] if values.shape[1] == 1 else values
    return values if np.ndim(lags) else values[0]
