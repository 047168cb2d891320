"""Scores and checks never drop an option or mix up features."""

import functools

import pytest
from twins import slow_process

import koopstream as ks

RUNS = slow_process([600] * 4, 4)


def test_scores_match_features_and_clocks():
    moments = ks.accumulate(RUNS, 1)
    model = ks.tica(moments)
    assert ks.gmrq(model, moments.select([3, 2, 1, 0]), 2) == pytest.approx(1 + model.eigenvalues[:2].sum())
    with pytest.raises(ks.InputError, match="Select the same"):
        ks.gmrq(ks.tica(moments.select([0, 1])), moments.select([2, 3]))
    with pytest.raises(ks.InputError, match="same stride"):
        ks.gmrq(model, ks.accumulate(ks.open(RUNS, stride=2), 1))


def test_options_are_never_dropped():
    moments = ks.accumulate(RUNS, [1, 2])
    with pytest.raises(ks.InputError, match="unexpected keyword argument 'shrinkage'.*partial"):
        ks.implied_timescales(moments, shrinkage=0.5)
    shrunk = ks.implied_timescales(moments, functools.partial(ks.tica, shrinkage=0.5))
    assert shrunk.timescales[0, 0] == ks.tica(moments, 1, shrinkage=0.5).timescales[0]
    with pytest.raises(ks.InputError, match="without shrinkage"):
        ks.tica(moments, 1, shrinkage=0.5).propagate()
