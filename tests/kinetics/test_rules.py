"""Each rule for "resolved" has a case in which it alone decides: all the evidence is good but for one piece."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.kinetics import processes
from koopstream.kinetics.crossings import Crossings
from koopstream.kinetics.processes import timescale_curves

GOOD = Crossings(each_way=50, n_folds=20, splits_data=True)


@pytest.fixture(scope="module")
def curves():
    matrix = np.array([[0.99, 0.01, 0], [0.01, 0.94, 0.05], [0, 0.05, 0.95]])
    features = [np.eye(3)[run][:, :2] for run in markov_chain(matrix, 20, 1000)]
    with quietly():
        return timescale_curves(ks.accumulate(features, [1, 2], folds=20), {"TICA": ks.tica}, 2, n=40)["TICA"]


def reasons(curves, crossings=(GOOD, GOOD), held_out=(1.0, 1.0)):
    with (
        mock.patch.object(processes, "crossings_of_mode", side_effect=crossings),
        mock.patch.object(processes, "held_out", return_value=processes.HeldOut(np.ones(2), np.array(held_out))),
    ):
        return [process.doubt and process.doubt.reason for process in processes.survey(curves, lag=2).processes]


def test_good_evidence_resolves_both(curves):
    assert reasons(curves) == [None, None]


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"each_way": 0.2}, "both ways"), ({"each_way": 4}, "only about 4 times"), ({"n_folds": 2}, "fewer than 3 folds")],
)
def test_the_crossings_decide(curves, change, reason):
    first, second = reasons(curves, (GOOD, replace(GOOD, **change)))
    assert first is None and reason in second


def test_held_out_runs_decide(curves):
    assert "held out" in reasons(curves, held_out=(1, 0.4))[1]


def test_a_slower_process_blocks_the_others_if_it_splits_the_data(curves):
    assert "slower process" in reasons(curves, (replace(GOOD, each_way=1), GOOD))[1]
    assert reasons(curves, (replace(GOOD, each_way=1, splits_data=False), GOOD))[1] is None


def test_it_needs_an_interval(curves):
    assert "without folds" in reasons(replace(curves, resampled=None))[0]


def test_it_must_be_seen_to_relax(curves):
    """A correlation that is the same at both lags gives a timescale in proportion to the lag."""
    values, samples = curves.values.copy(), curves.resampled.samples.copy()
    values[0], samples[:, 0] = values[1] / 2, samples[:, 1] / 2
    level = replace(curves, values=values, resampled=replace(curves.resampled, estimate=values, samples=samples))
    assert "not seen to relax" in reasons(level)[0]


def test_its_interval_must_end(curves):
    samples = curves.resampled.samples.copy()
    samples[:4, :, 0] = [np.nan, np.inf]
    assert "not seen to relax" in reasons(replace(curves, resampled=replace(curves.resampled, samples=samples)))[0]


def test_it_must_be_slower_than_the_lag(curves):
    fast = replace(curves.models[2], timescales=np.array([50, 1.5]))
    assert "faster than the lag" in reasons(replace(curves, models={2: fast}))[1]
