"""Error bars from resampled folds. Each resample solves its own weights."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError, collecting_warnings, warn
from ...base.estimates import Estimate, Estimated, Estimates
from ...base.facts import Doubt
from ...base.machine import check_size, within_memory
from ...base.options import check_integer, refuse_unknown
from ...base.progress import showing_progress
from ...base.teams import side_by_side
from ...data.opening.inputs import DataLike
from ..doubts import doubt_of_motion
from ..options import StreamOptions, documents_run_options, streaming_run
from ..passes.setup import PerFrame
from ..resampled_runs import ReadsAllFrames, resampling
from ..store.result import NeedsOwnWeights, Resample, Result, check_folds
from ..store.terms import LazyTerms
from .intervals import MOST_MISSING, intervals
from .second_pass import FAILURES, recognised_job, streamed_resamples

# It takes whichever kind of `Result` is being resampled.
Statistic = Callable[[Any], ArrayLike]

LEVEL = 0.95  # of the intervals that are not asked for by level
_ENOUGH_FOLDS = 20
_RESAMPLE_OVERHEAD = 50  # numbers
_FEATURES_FOR_THREADS = 500  # smaller matrices are solved on one BLAS thread
_SHARED_WEIGHTS = Doubt(
    "the weights were solved from all the runs by MBAR or TRAM, so their folds give no true interval",
    "the surface of that result, which has its own",
)
_MANY_FAIL = Doubt(
    f"over {MOST_MISSING:.0%} of the resamples give no value, so the others give no true interval",
    "more runs, or fewer modes",
)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Estimated):
    """A statistic over resamples of the folds, from `koopstream.bootstrap`.

    Attributes
    ----------
    estimate : ndarray of shape (...)
        The statistic of all the data, in its own shape.
    samples : ndarray of shape (resamples, ...)
        The statistic of each resample; NaN where it failed.
    n_folds : int
        The number of folds that were resampled.
    failures : tuple of str
        The message of each resample that failed.
    disconnected : tuple of int
        The rows of `samples` in which a Markov state model lost states of the estimate's connected set. They are
        kept: such a state has a population of 0 there, and the time to reach a lost set is infinite.
    lost_populations : tuple of float
        For each of those rows, the population that its lost states have in the estimate.
    approximation : str or None
        The shortcut that the resamples took, if `approximate=True` allowed one.
    doubt : Doubt or None
        Why resampling these folds cannot give valid intervals.
    """

    estimate: np.ndarray
    samples: np.ndarray
    n_folds: int
    failures: tuple[str, ...]
    disconnected: tuple[int, ...] = ()
    lost_populations: tuple[float, ...] = ()
    approximation: str | None = None
    doubt: Doubt | None = None
    _why_withheld: Doubt | None = None  # a NaN in the estimate, if the sums tell

    def interval(self, level: float = 0.95, *, scale: str | None = None) -> tuple[Any, Any]:
        """Return a confidence interval: percentiles moved to the estimate, and widened by Student's t for the folds.

        Where resamples were disconnected, the others understate the spread, and the interval is widened by their share.

        Parameters
        ----------
        level : float
            The confidence level, between 0 and 1.
        scale : {"linear", "log", "logit"}, optional
            The scale on which that is done. By default it is "logit" for a number whose samples all lie in [0, 1],
            "log" for one that is never negative, and else "linear". So a time or a population gets no impossible limit.
            For a time or a rate that happens to lie below 1, pass "log".

        Returns
        -------
        low, high : ndarray of shape (...)
            In the shape and the unit of the statistic. They are NaN if there is a `doubt`, if the estimate is NaN, or
            if over a tenth of the resamples are.
        """
        lost = np.full(len(self.samples), np.nan)
        lost[list(self.disconnected)] = self.lost_populations
        estimate = self.estimate if self.doubt is None else np.nan * self.estimate
        return intervals(estimate, self.samples, lost, self.n_folds, level, scale)

    @cached_property
    def estimates(self) -> Estimates:
        rows = Estimates.of("statistic", self.estimate, ends_of(self, None))
        return Estimates(replace(row, doubt=self._doubt_of(row)) for row in rows)

    def _doubt_of(self, row: Estimate) -> Doubt | None:
        if np.isnan(row.value):
            return self._why_withheld
        return self.doubt or (_MANY_FAIL if np.isnan(row.low) and self.samples.size else None)

    def description(self) -> dict[str, str]:
        disconnected = f", {len(self.disconnected)} disconnected" if self.disconnected else ""
        return {
            **self.estimates.as_joined_lines(lambda _: "estimate (95 %)"),
            "resamples": f"{len(self.samples)} of {self.n_folds} folds, {len(self.failures)} failed{disconnected}",
            **({"approximation": self.approximation} if self.approximation else {}),
        }


@dataclass(frozen=True)
class OnThreads:
    """A statistic of our own, whose resamples may be fitted `side_by_side`. A user's may not be safe on threads."""

    statistic: Statistic
    threads: int | None

    def __call__(self, sample: Any) -> ArrayLike:
        return self.statistic(sample)


def without_samples(estimate: ArrayLike) -> Bootstrap:
    values = np.asarray(estimate)
    return Bootstrap(values, np.zeros((0, *values.shape)), 0, ())


def derived(resampled: Bootstrap, function: Callable[[np.ndarray], np.ndarray]) -> Bootstrap:
    """Apply a function of the statistic, which must count its axes from the last, to the estimate and the samples."""
    return replace(resampled, estimate=function(resampled.estimate), samples=function(resampled.samples))


def column_of(resampled: Bootstrap | None, column: int) -> Bootstrap | None:
    return resampled and derived(resampled, lambda table: table[..., column])


def ends_of(resampled: Bootstrap, scale: str | None, level: float = LEVEL) -> np.ndarray:
    """Return the intervals with their two ends on a last axis. They are NaN without resamples."""
    return stacked_ends(resampled.estimate, *low_and_high(resampled, scale, level))


def low_and_high(resampled: Bootstrap, scale: str | None, level: float) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the intervals as the results that have a `low` and a `high` keep them: None without resamples."""
    return resampled.interval(level, scale=scale) if resampled.samples.size else (None, None)


def stacked_ends(values: np.ndarray, low: np.ndarray | None, high: np.ndarray | None) -> np.ndarray:
    """Return the `low` and `high` of such a result in the shape of `ends_of`."""
    return np.full((*values.shape, 2), np.nan) if low is None or high is None else np.stack([low, high], axis=-1)


def _check_options(options: Mapping[str, Any]) -> None:
    advice = " An estimator's options go with the estimator, as in functools.partial(tica, shrinkage=0.1)."
    refuse_unknown(
        options, [*StreamOptions.__annotations__, "seed", "approximate", "data", "weights", "path_weights"], advice
    )


@documents_run_options()
@within_memory()
def bootstrap(
    statistic: Statistic,
    moments: Result,
    *,
    n: int = 200,
    seed: int = 0,
    approximate: bool = False,
    data: DataLike | None = None,
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    **options: Unpack[StreamOptions],
) -> Bootstrap:
    """Put error bars on any statistic, from resamples of the stored folds that are drawn with replacement.

    Parameters
    ----------
    statistic : function of moments
        It returns a number or an array, as does `lambda m: tica(m, 10).timescales[:2]`. The states of an `msm`
        and the sets of `metastable` come in the order of the estimate's in every resample. An `average`, `correlation`
        or `free_energy` with the resample's own `reweight=` gets its frames; any other pass over these runs is refused.
    moments : Moments, Counts or DgaMoments
        Accumulated with `folds=`. Fewer than 20 give wide intervals, and a warning.
    n : int
        The number of resamples.
    seed : int
        For the draws.
    approximate : bool
        Approximate the resamples of DGA's rates and passage times, so that they need no `data`. The result says so.
    data, weights, path_weights : optional
        What the moments were made from. No frames are read unless the statistic uses the sums of a second pass, as
        after `reweight=True`. These are then needed, and that pass is redone for every resample, many in each read.

    Returns
    -------
    Bootstrap
        With the `estimate`, the `samples` and `interval`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> moments = ks.accumulate(basis, lags=10, folds=20)
    >>> low, high = ks.bootstrap(lambda m: ks.tica(m).timescales[0], moments, n=50).interval(0.95)
    >>> bool(low < 0.1815 < high)  # the exact timescale
    True
    """
    if not isinstance(moments, Result):
        raise InputError(f"bootstrap takes a statistic and then moments or counts; got {type(moments).__name__}.")
    _check_options(options)
    with showing_progress(options.get("progress")):
        estimate, used_terms = _estimate_and_terms(statistic, moments)
    if estimate.dtype.kind not in "fiub":
        cure = "Take .real, or abs()." if estimate.dtype.kind == "c" else "Pick a figure, such as .timescales or .rate."
        raise InputError(f"The statistic must return real numbers; got {estimate.dtype}. {cure}")

    longest_lag = max(map(_lag_of, used_terms), default=None)
    n_folds = check_folds(moments, "The bootstrap", longest_lag)
    check_size(f"n={check_integer('n', n, 2):,} resamples", n * 8 * (n_folds + estimate.size + _RESAMPLE_OVERHEAD))
    draws = fold_draws(n_folds, n, seed)

    fits: dict[Hashable, Any] = {}
    drawn = [Resample(moments, draw, fits, may_approximate=approximate) for draw in draws]
    weighted_lags = sorted({_lag_of(key) for key in used_terms if moments.is_from_second_pass(key)})
    if weighted_lags and data is not None:
        job, trajectories = recognised_job(moments, data, weights, path_weights, weighted_lags)
        resamples = streamed_resamples(drawn, job, trajectories, streaming_run(options))
    else:
        resamples = (moments.sum_of_folds(each.draw.tolist()).with_resample(each) for each in drawn)

    threads = statistic.threads if isinstance(statistic, OnThreads) else None
    threads = threads or (1 if moments.n_features < _FEATURES_FOR_THREADS else None)
    with collecting_warnings(mute=True), showing_progress(options.get("progress")):
        samples, failures, lost = _evaluate(statistic, resamples, n, estimate.shape, threads)
    if len(failures) == n:
        raise InputError(f"All {n} resamples failed. The first: {failures[0]}")
    if n_folds < _ENOUGH_FOLDS:
        warn(f"Intervals from only {n_folds} folds are wide. Accumulate with folds={_ENOUGH_FOLDS} or more.")
    if lost:
        warn(
            f"{len(lost)} of {n} resamples ({100 * len(lost) / n:.3g} %) were disconnected: they lost states that hold "
            f"up to {100 * max(lost.values()):.3g} % of the population. They are kept, with a population of 0 for "
            "those states. Only more transitions to and from those states can help."
        )
    shortcut = next((each.approximation for each in drawn if each.approximation), None)
    return Bootstrap(
        estimate.astype(float),
        samples,
        n_folds,
        tuple(failures),
        tuple(lost),
        tuple(lost.values()),
        shortcut,
        _SHARED_WEIGHTS if moments.facts.from_ensembles else None,
        doubt_of_motion(moments, longest_lag or moments.lags[0]),
    )


def fold_draws(n_folds: int, n: int, seed: int) -> np.ndarray:
    """Return how often each resample takes each fold, as (resamples, folds)."""
    return np.random.default_rng(seed).multinomial(n_folds, np.full(n_folds, 1 / n_folds), n)


def _lag_of(key: str) -> int:
    """Return the lag of a term, whose key is "<group>/<lag>"."""
    return int(key.rpartition("/")[2])


def _estimate_and_terms(statistic: Statistic, moments: Result) -> tuple[np.ndarray, set[str]]:
    """Return the statistic of all the data, and the keys of the terms that it asked for."""
    terms = moments.terms
    used: set[str] = set()

    def noted_term(key: str) -> object:
        used.add(key)
        return terms[key]

    watched = moments.with_record(moments.record, LazyTerms(terms, noted_term, remember=False))
    return np.asarray(statistic(watched)), used


def _evaluate(
    statistic: Statistic, resamples: Iterator[Result | Exception], n: int, shape: tuple[int, ...], threads: int | None
) -> tuple[np.ndarray, list[str], dict[int, float]]:
    """Return the statistic of each resample, NaN where that failed, and the messages of the failures.

    Last comes the population that each disconnected resample lost, by its row.
    """
    samples = np.full((n, *shape), np.nan)

    def evaluate(numbered: tuple[int, Result | Exception]) -> tuple[str | None, float | None]:
        index, resample = numbered
        try:
            if isinstance(resample, Exception):
                raise resample
            with resampling(resample.record.ledger):
                value = statistic(resample)
            if np.shape(value) != shape:
                raise InputError(f"Its statistic has shape {np.shape(value)}, not {shape}; fix the size with dim=.")
        except (NeedsOwnWeights, ReadsAllFrames):
            raise  # every other resample would fail alike
        except FAILURES as error:
            return str(error), None
        samples[index] = value
        return None, resample.resample.lost_population if resample.resample else None

    numbered = enumerate(resamples)
    # The first makes the fits to all the data, which the others share.
    found = side_by_side(evaluate, [next(numbered)], threads, "resamples")
    found += side_by_side(evaluate, numbered, threads, "resamples", n - 1)
    lost = {index: population for index, (_, population) in enumerate(found) if population is not None}
    return samples, [failure for failure, _ in found if failure is not None], lost


def bootstrap_if_folds(statistic: Statistic, moments: Result, n: int, options: Mapping[str, Any]) -> Bootstrap:
    """Resample where there are folds and `n` is not 0. Otherwise the result has the estimate and no samples."""
    _check_options(options)
    if len(moments.record.folds) > 1 and check_integer("n", n, 0):
        return bootstrap(statistic, moments, n=n, **options)
    with showing_progress(options.get("progress")):
        return without_samples(statistic(moments))
