"""Redoing the second pass for each resample, so that each has sums under its own weights."""

from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np

from ...base.errors import InputError, collecting_warnings
from ...base.machine import serial_blas
from ...data.opening import as_trajectories
from ...data.opening.inputs import DataLike
from ...data.sources import Source
from ...data.trajectories import Trajectories
from ..analysis import Analysis, Reduction
from ..batch import Batch
from ..job import Job
from ..options import Run
from ..passes.setup import PerFrame
from ..passes.weights import weight_sources
from ..runner import sum_again
from ..store.result import Resample, Result
from ..store.terms import LazyTerms, Terms

FAILURES = (InputError, np.linalg.LinAlgError)  # these cost one resample, not the whole bootstrap


@dataclass(frozen=True)
class _PendingResample:
    """A resample whose weights are solved, and whose second pass is still to be summed."""

    drawn: Resample
    moments: Result
    reduction: Reduction


@dataclass(frozen=True)
class _BatchedResamples:
    """The second passes of several resamples in one read. Its terms are named "<resample>|<term>"."""

    reductions: Sequence[Reduction]
    draws: np.ndarray  # (resamples, folds): how often each resample takes each fold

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
        times_drawn = self.draws[:, batch.fold].tolist()
        terms = {}
        for index, (reduction, times) in enumerate(zip(self.reductions, times_drawn, strict=True)):
            if times:
                terms.update({f"{index}|{key}": value * times for key, value in reduction(batch).items()})
        return terms


@singledispatch
def job_of(moments: Result, data: Trajectories, weights: Mapping[str, Source], lags: Sequence[int]) -> Job:
    """Return the job that makes such a result at some lags. An analysis of two passes registers its own."""
    raise InputError("The passes of this analysis cannot be redone for each resample. Resample those of the first.")


def recognised_job(
    moments: Result, data: DataLike, weights: PerFrame | None, path_weights: PerFrame | None, lags: Sequence[int]
) -> tuple[Job, np.ndarray]:
    """Return the job that made the moments, for the lags in use, and the trajectory of the data for each input.

    Data that the moments were not made from is refused.
    """
    data = as_trajectories(data)
    weighting = weight_sources(data, weights, path_weights, moments.lags)
    with collecting_warnings(mute=True):
        job = job_of(moments, data, weighting, lags)
    record = moments.record.with_settings(replace(moments.settings, derived={}, lags=tuple(lags)))
    try:
        trajectories = job.recognise(record)
    except InputError as error:
        raise InputError(
            f"The data is not what these sums were made from: {error}. Give the same inputs, options and weights."
        ) from None
    return job, trajectories


def streamed_resamples(
    resamples: Sequence[Resample], job: Job, trajectories: np.ndarray, run: Run
) -> Iterator[Result | Exception]:
    """Yield each resample with the sums of its own second pass, or the error that its weights gave.

    One read of the data serves as many resamples as fit the memory.
    """
    most_bytes = run.memory // 16  # so that four partials take a quarter of the memory

    waiting: list[_PendingResample] = []
    for drawn in resamples:
        try:
            waiting.append(_with_own_weights(drawn, job.analysis))
        except FAILURES as error:
            yield error
        is_full = sum(item.reduction.partial_bytes() for item in waiting) > most_bytes
        if waiting and (is_full or drawn is resamples[-1]):
            draws = np.array([item.drawn.draw for item in waiting])
            several = _BatchedResamples([item.reduction for item in waiting], draws)
            sums = sum_again(job, drawn.whole.record, trajectories, several, run)
            for place, item in enumerate(waiting):
                item.drawn.has_own_weights = True
                yield _with_own_sums(item.moments, _terms_of_resample(sums, place)).with_resample(item.drawn)
            waiting = []


def _with_own_weights(drawn: Resample, analysis: Analysis) -> _PendingResample:
    resample = drawn.whole.sum_of_folds(drawn.draw.tolist())
    record = resample.record
    plain = record.with_settings(replace(record.settings, derived={}))
    with collecting_warnings(mute=True), serial_blas:
        parameters = analysis.next_pass(plain)
    assert parameters is not None
    solved = resample.with_record(replace(record, parameters=parameters), resample.terms)
    return _PendingResample(drawn, solved, analysis.reduction(1, parameters))


def _terms_of_resample(sums: Terms, index: int) -> Terms:
    """Pick one resample's terms from the sums of `_BatchedResamples`."""
    prefix = f"{index}|"
    return {key.removeprefix(prefix): sums[key] for key in sums if key.startswith(prefix)}


def _with_own_sums(resample: Result, own: Terms) -> Result:
    """Return the resample with `own` in place of the stored terms of the second pass."""
    stored = resample.terms
    first_pass_keys = [key for key in stored if not resample.is_from_second_pass(key)]
    first_pass = LazyTerms(first_pass_keys, stored.__getitem__, remember=False)
    terms: Terms = ChainMap(own, first_pass)  # type: ignore[arg-type]
    return resample.with_record(replace(resample.record, folds=(terms,)), terms)
