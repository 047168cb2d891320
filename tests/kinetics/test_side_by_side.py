"""Fits on several threads give what one thread gives."""

import numpy as np
import pytest
from twins import quietly, slow_process

import koopstream as ks
from koopstream.base.errors import collecting_warnings, warn
from koopstream.base.machine import serial_blas
from koopstream.kinetics import estimators
from koopstream.kinetics.estimators import side_by_side, threads_for_fits


@pytest.fixture(scope="module")
def moments():
    with quietly():
        return ks.accumulate(slow_process([1500] * 4, 100), [1, 2, 4], folds=4)


def test_warnings_come_in_order_and_end_at_the_first_error():
    def work(number):
        warn(str(number))
        if number >= 5:
            raise ks.InputError(f"no {number}")
        return -number

    with collecting_warnings(mute=True) as notes:
        assert side_by_side(work, range(4), 3) == [0, -1, -2, -3]
        with pytest.raises(ks.InputError, match="no 5"):
            side_by_side(work, range(9), 3)
    assert notes == list("0123012345")


def test_lags_resamples_and_splits_have_the_bits_of_one_thread(moments, monkeypatch):
    def results(threads):
        monkeypatch.setattr(estimators, "blas_threads", lambda: threads)
        with quietly(), serial_blas:
            implied = ks.implied_timescales(moments, estimator=ks.tica, dim=2, n=3, approximate=False, threads=threads)
            return implied.fitted.timescales, implied.fitted.low, ks.cross_validate(ks.vamp, moments, 2, dim=2).test

    for alone, shared in zip(results(1), results(3), strict=True):
        assert np.isfinite(alone).all() and np.array_equal(alone, shared)


def test_only_our_estimators_take_the_threads_that_blas_may_use(moments, monkeypatch):
    with serial_blas:
        assert threads_for_fits(ks.tica, moments) == 1
    monkeypatch.setattr(estimators, "blas_threads", lambda: 8)
    assert threads_for_fits(ks.tica, moments) == 8
    assert threads_for_fits(lambda sums, lag: ks.tica(sums, lag), moments) == 1
