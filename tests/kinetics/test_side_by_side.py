"""Fits on several threads give what one thread gives."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from twins import quietly, slow_process

import koopstream as ks
from koopstream.base.errors import collecting_warnings, warn
from koopstream.base.machine import serial_blas
from koopstream.base.teams import side_by_side
from koopstream.kinetics import estimators
from koopstream.kinetics.estimators import threads_for_fits


@pytest.fixture(scope="module")
def moments():
    with quietly():
        return ks.accumulate(slow_process([1500] * 4, 100), [1, 2, 4], folds=4)


def _with_cores(monkeypatch, cores):
    monkeypatch.setattr(estimators, "blas_threads", lambda: cores)
    monkeypatch.setattr(estimators, "thread_count", lambda most: most or cores)


def test_warnings_come_in_order_and_end_at_the_first_error():
    def work(number):
        warn(str(number))
        if number >= 5:
            raise ks.InputError(f"no {number}")
        return -number

    with collecting_warnings(mute=True) as notes:
        assert side_by_side(work, range(4), 3, "fits") == [0, -1, -2, -3]
        with pytest.raises(ks.InputError, match="no 5"):
            side_by_side(work, range(9), 3, "fits")
    assert notes == list("0123012345")


def test_lags_resamples_and_splits_have_the_bits_of_one_thread(moments, monkeypatch):
    def results(threads):
        _with_cores(monkeypatch, threads)
        with quietly(), serial_blas:
            implied = ks.implied_timescales(moments, estimator=ks.tica, dim=2, n=3, approximate=False, threads=threads)
            return implied.fitted.timescales, implied.fitted.low, ks.cross_validate(ks.vamp, moments, 2, dim=2).test

    for alone, shared in zip(results(1), results(3), strict=True):
        assert np.isfinite(alone).all() and np.array_equal(alone, shared)


def test_only_our_estimators_take_the_threads_that_blas_may_use(moments, monkeypatch):
    with serial_blas:
        assert threads_for_fits(ks.tica, moments) == 1
    _with_cores(monkeypatch, 8)
    assert threads_for_fits(ks.tica, moments) == 8
    assert threads_for_fits(lambda sums, lag: ks.tica(sums, lag), moments) is None


def test_fits_to_counts_have_the_bits_of_one_thread(monkeypatch):
    random = np.random.default_rng(0)
    labels = np.cumsum(random.random(30_000) < 0.01) % 2 * 160 + random.integers(160, size=30_000)
    counts = ks.count(labels, None, [1, 2, 4, 8], folds=4)

    def results(threads):
        _with_cores(monkeypatch, threads)
        with quietly():
            implied = ks.implied_timescales(counts, lags=[1, 2], dim=1, n=4).fitted
            return implied.low, ks.ck_test(counts, dim=1, n=4).high, ks.rate_model(counts, 2).fitted.intervals

    for alone, shared in zip(results(1), results(3), strict=True):
        assert np.isfinite(alone).all() and np.array_equal(alone, shared)


@pytest.mark.parametrize(("progress", "bars"), [(True, [("lags", 3), ("lags", 3), ("resamples", 4)]), (False, [])])
def test_the_outermost_loop_of_fits_has_a_bar(moments, monkeypatch, progress, bars):
    shown = []

    @contextmanager
    def bar(total, unit, **_):
        steps = []
        yield SimpleNamespace(update=steps.append)
        shown.append((unit.strip(), total))
        assert sum(steps) == total

    monkeypatch.setattr("tqdm.tqdm", bar)
    with quietly():
        ks.implied_timescales(moments, ks.tica, dim=1, n=5, progress=progress)
    assert shown == bars
