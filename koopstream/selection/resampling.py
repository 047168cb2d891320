"""Error bars from resampled folds. Each resample solves its own weights."""

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from ..base.display import Described
from ..base.errors import InputError, listing, noting, warn
from ..base.machine import serial_blas
from ..base.options import real, whole
from ..dga.accumulate import dga_job
from ..dga.moments import DgaMoments, setup_of
from ..engine.batch import Batch
from ..engine.job import Job
from ..engine.options import Run, StreamOptions
from ..engine.reduction import Reduction
from ..engine.runner import sum_again
from ..moments.result import (
    NeedsOwnWeights,
    Result,
    check_folds,
    is_from_second_pass,
    like,
    record_of,
    settings_of,
    sum_of_folds,
    terms_of,
)
from ..moments.terms import LazyTerms, Terms
from ..opening import as_trajectories
from ..opening.inputs import DataLike
from ..passes.accumulate import moments_job
from ..passes.setup import PerFrame

_ENOUGH_FOLDS = 20
_FAILURES = (InputError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Described):
    """A statistic over resamples of the folds.

    Attributes
    ----------
    estimate : ndarray
        The statistic of all the data.
    samples : ndarray
        One row for each resample; NaN where it failed.
    failures : tuple of str
        The message of each resample that failed.
    """

    estimate: np.ndarray
    samples: np.ndarray
    n_folds: int
    failures: tuple[str, ...]

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return (low, high): percentiles moved to the estimate, and widened by Student's t for the folds."""
        from scipy.special import ndtri, stdtrit

        tail, k = (1 + real("level", level, 0, 1)) / 2, self.n_folds
        widening = stdtrit(k - 1, tail) / ndtri(tail) * np.sqrt(k / (k - 1))
        columns = zip(self.samples.reshape(len(self.samples), -1).T, self.estimate.ravel(), strict=True)
        ends = np.array([_widened(column, estimate, tail, widening) for column, estimate in columns])
        low, high = ends.T.reshape(2, *self.estimate.shape)
        return low, high

    def _facts(self) -> dict[str, str]:
        low, high = self.interval(0.95)
        rows = zip(*(np.ravel(values) for values in (self.estimate, low, high)), strict=True)
        return {
            "estimate [95 %]": listing([f"{value:.5g} [{a:.5g}, {b:.5g}]" for value, a, b in rows]),
            "resamples": f"{len(self.samples)} of {self.n_folds} folds, {len(self.failures)} failed",
        }


def _widened(samples: np.ndarray, estimate: float, tail: float, widening: float) -> tuple[float, float]:
    kept = samples[~np.isnan(samples)]
    if not len(kept):
        return np.nan, np.nan
    # Interpolating towards an infinite timescale would give NaN.
    low, middle, high = np.quantile(
        kept, [1 - tail, 0.5, tail], method="weibull" if np.isfinite(kept).all() else "nearest"
    )
    if not np.isfinite([middle, estimate]).all():
        return low, high
    return estimate + widening * (low - middle), estimate + widening * (high - middle)


@dataclass(frozen=True)
class _Several:
    """The second passes of several resamples in one read. Each counts a fold as often as it drew it."""

    reductions: Sequence[Reduction]
    draws: np.ndarray

    @property
    def lags(self) -> Sequence[int]:
        return self.reductions[0].lags

    @property
    def whole_windows(self) -> bool:
        return self.reductions[0].whole_windows

    def partial_bytes(self) -> int:
        return sum(reduction.partial_bytes() for reduction in self.reductions)

    def frame_bytes(self) -> int:
        return self.reductions[0].frame_bytes()

    def __call__(self, batch: Batch) -> Terms:
        return {
            f"{index}|{key}": value * times
            for index, (reduction, times) in enumerate(
                zip(self.reductions, self.draws[:, batch.fold].tolist(), strict=True)
            )
            if times
            for key, value in reduction(batch).items()
        }


def _second_pass(
    moments: Result, data: DataLike, weights: PerFrame | None, lags: Sequence[int]
) -> tuple[Job, np.ndarray]:
    """Return the job that made the moments, for the lags in use, after checking that the data is the same."""
    settings, data = settings_of(moments), as_trajectories(data)
    if settings.selected:
        raise InputError(
            "A selection keeps the weights of the full basis. Bootstrap the full moments, and select within the "
            "statistic."
        )
    with noting(mute=True):
        if isinstance(moments, DgaMoments):
            job = dga_job(data, setup_of(moments).complete(), lags, weights, None)
        else:
            job = moments_job(data, lags, weights, settings.symmetric, True)
    identity = replace(record_of(moments).identity, settings=replace(settings, equilibrium=False, lags=tuple(lags)))
    try:
        return job, job.recognise(replace(record_of(moments), identity=identity))
    except InputError as error:
        raise InputError(
            f"data= is not what these moments were made from: {error}. Pass the same data and weights."
        ) from None


def _streamed(moments: Result, draws: np.ndarray, job: Job, rows: np.ndarray, run: Run) -> Iterator[Result | Exception]:
    """Yield each resample with the sums of its own second pass, for as many in one read as fit the memory."""
    stage, waiting = job.stages[1], list[tuple[np.ndarray, Result, Reduction]]()
    assert stage.solve is not None
    for index, draw in enumerate(draws):
        resample = sum_of_folds(moments, draw.tolist())
        try:
            with noting(mute=True), serial_blas:
                settings = replace(settings_of(moments), equilibrium=False)
                parameters = stage.solve(
                    replace(record_of(resample), identity=replace(record_of(resample).identity, settings=settings))
                )
            record = replace(record_of(resample), parameters=parameters)
            waiting.append((draw, like(resample, record, terms_of(resample)), stage.reduction(parameters)))
        except _FAILURES as error:
            yield error
        full = sum(item[2].partial_bytes() for item in waiting) > run.memory // (4 * (run.threads + 2))
        if waiting and (full or index == len(draws) - 1):
            several = _Several([item[2] for item in waiting], np.array([item[0] for item in waiting]))
            sums = sum_again(job, record_of(moments), rows, several, run)
            for number, (_, done, _) in enumerate(waiting):
                own = {key.partition("|")[2]: sums[key] for key in sums if key.startswith(f"{number}|")}
                shared = LazyTerms(
                    (k for k in terms_of(done) if not k.startswith(stage.groups)), terms_of(done).__getitem__, False
                )
                terms = ChainMap(own, shared)  # type: ignore[arg-type]
                yield like(done, replace(record_of(done), folds=(terms,)), terms)
            waiting = []


def check_options(options: Mapping[str, Any]) -> None:
    if unknown := sorted(set(options) - {*StreamOptions.__annotations__, "seed", "data", "weights"}):
        raise InputError(
            f"There is no option {listing(unknown)} here. An estimator's options go with the estimator, as in "
            "functools.partial(tica, shrinkage=0.1)."
        )


def bootstrap(
    statistic: Callable[[Any], Any],
    moments: Result,
    *,
    n: int = 200,
    seed: int = 0,
    data: DataLike | None = None,
    weights: PerFrame | None = None,
    **options: Unpack[StreamOptions],
) -> Bootstrap:
    """Evaluate a statistic on `n` resamples of the stored folds, drawn with replacement.

    Parameters
    ----------
    statistic : function of moments
        It returns a number or an array, as does `lambda m: tica(m, 10).timescales[:2]`.
    data, weights
        What the moments were made from. They are needed only if the statistic uses the sums of a second
        pass, which is then redone for every resample, many in each read.
    **options
        For that pass: `threads`, `memory`, `client`, `progress` and `skip_nonfinite`.
    """
    if not isinstance(moments, Result):
        raise InputError(f"bootstrap takes a statistic and then moments or counts; got {type(moments).__name__}.")
    check_options(options)
    used: set[str] = set()

    def watched(key: str) -> Any:
        used.add(key)
        return terms_of(moments)[key]

    estimate = np.asarray(statistic(like(moments, record_of(moments), LazyTerms(terms_of(moments), watched, False))))
    if estimate.dtype.kind not in "fiub":
        raise InputError(f"The statistic must return real numbers; got {estimate.dtype}. Take .real, or abs().")
    k = check_folds(moments, "The bootstrap", max((int(key.rpartition("/")[2]) for key in used), default=None))
    draws = np.random.default_rng(seed).multinomial(k, np.full(k, 1 / k), whole("n", n, 2))
    weighted_lags = sorted({int(key.rpartition("/")[2]) for key in used if is_from_second_pass(moments, key)})
    if weighted_lags and data is not None:
        resamples = _streamed(moments, draws, *_second_pass(moments, data, weights, weighted_lags), Run(**options))
    else:
        resamples = (sum_of_folds(moments, draw.tolist(), resampled=True) for draw in draws)
    samples, failures = np.full((n, *estimate.shape), np.nan), []
    with noting(mute=True), serial_blas if moments.n_features < 500 else nullcontext():
        for index, resample in enumerate(resamples):
            try:
                if isinstance(resample, Exception):
                    raise resample
                if np.shape(value := statistic(resample)) != estimate.shape:
                    raise InputError(
                        f"Its statistic has shape {np.shape(value)}, not {estimate.shape}; fix the size with dim=."
                    )
                samples[index] = value
            except NeedsOwnWeights:
                raise
            except _FAILURES as error:
                failures.append(str(error))
    _report(estimate, samples, failures, k)
    return Bootstrap(estimate.astype(float), samples, k, tuple(failures))


def _report(estimate: np.ndarray, samples: np.ndarray, failures: Sequence[str], n_folds: int) -> None:
    if len(failures) == len(samples):
        raise InputError(f"All {len(samples)} resamples failed. The first: {failures[0]}")
    if n_folds < _ENOUGH_FOLDS:
        warn(f"Intervals from only {n_folds} folds are rough. Accumulate with folds={_ENOUGH_FOLDS} or more.")
    undefined = int((np.isnan(samples) & ~np.isnan(estimate)).reshape(len(samples), -1).any(axis=1).sum()) - len(
        failures
    )
    if failures or undefined > 0:
        first = f" The first: {failures[0]}" if failures else ""
        warn(
            f"{len(failures)} of {len(samples)} resamples failed and {max(undefined, 0)} more gave NaN. The intervals "
            f"rest on the others and may be too narrow.{first}"
        )
