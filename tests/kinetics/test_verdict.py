"""The ladder against exact answers, and each rule of the verdict in a case where it alone decides."""

import tracemalloc
from contextlib import suppress
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.base.facts import Doubt
from koopstream.kinetics import verdict
from koopstream.kinetics.crossings import sides_of
from koopstream.kinetics.ladder import Rung, Timescale, timescale_on
from koopstream.kinetics.rate_matrices import modes_of, populations_of, with_timescales
from koopstream.markov.windows import Window, windows_of

LAGS = [1, 2, 5, 10, 20, 50]
GOOD = Timescale(100, 80, 130, 75, Window(5, 20), True, has_neighbour=True, is_rising=False, has_unlike_starts=False)
CROSSED = verdict.Crossings(each_way=50, n_folds=20, splits_data=True)


def judged(found, crossed=CROSSED, of_data=None, has_folds=True):
    return verdict.judged([found, GOOD], [crossed, CROSSED], of_data, has_folds, time_step=1)


@pytest.mark.parametrize(
    ("change", "crossed", "reason", "bound"),
    [
        (None, {}, "noise", False),
        ({"value": 4}, {}, "faster than the lag", False),
        ({}, {"each_way": 0.2}, "both ways", False),
        ({}, {"each_way": 4}, "only about 4 times", False),
        ({}, {"n_folds": 2}, "fewer than 3 folds", False),
        ({"high": 1700}, {}, "spans more than", True),
        ({"is_measured": False}, {}, "spans more than", True),
        ({"has_unlike_starts": True}, {}, "same first frames", True),
        ({"is_rising": True}, {}, "still rises", True),
        ({"has_neighbour": False}, {}, "too few", True),
    ],
)
def test_each_rule_decides_alone_and_blocks_what_is_faster(change, crossed, reason, bound):
    assert all(process.is_resolved for process in judged(GOOD))
    slow, fast = judged(None if change is None else replace(GOOD, **change), CROSSED._replace(**crossed))
    assert reason in slow.doubt.reason and slow.quoted.text == ("at least 75" if bound else "unresolved")
    assert "slower process" in fast.doubt.reason and fast.quoted.text == "unresolved"


def test_a_rare_set_blocks_nothing_and_a_doubt_on_the_data_reaches_all():
    assert judged(GOOD, verdict.Crossings(1, 1, splits_data=False))[1].is_resolved
    doubt = Doubt("reason", "cure")
    assert [process.doubt for process in judged(GOOD, of_data=doubt)] == [doubt, doubt]


def test_without_folds_a_timescale_has_no_interval_and_no_bound():
    assert [process.quoted.text for process in judged(GOOD, has_folds=False)] == ["100", "100"]
    assert judged(replace(GOOD, is_rising=True), has_folds=False)[0].quoted.text == "unresolved"


def ladder(times, overfit=1.0, error=0.05):
    rates = 1 / np.array(times, float)[:, None]
    return [
        Rung(window, rate / overfit, rate * (2 - 1 / overfit), error * rate, np.exp(-error) / rate, 0 * rate)
        for window, rate in zip(windows_of([*LAGS, 100]), rates, strict=False)
    ]


def test_the_window_is_the_first_that_is_late_enough_unless_a_later_one_is_surely_higher():
    assert timescale_on(ladder([100] * 6), 0, 20).window == (5, 20)
    assert timescale_on(ladder([100, 100, 100, 105, 95, 105]), 0, 20).window == (5, 20)
    assert timescale_on(ladder([20, 20, 20, 40, 90, 91]), 0, 20).window == (20, 100)
    assert timescale_on(ladder([20, 20, 20, 40, 90, 91]), 0, 20, is_given=True).is_rising


def test_overfit_widens_both_ends_and_drift_only_the_upper():
    plain, overfit = (timescale_on(ladder([100] * 6, each), 0, 20) for each in (1, 1.1))
    drifting = timescale_on(ladder([100, 100, 100, 108, 108, 108]), 0, 20)
    assert (plain.low, plain.high) == pytest.approx(100 * np.exp([-0.05, 0.05]))
    assert overfit.low < 85 and overfit.high > 118
    assert drifting.low == plain.low and drifting.high > 118


@given(seed=st.integers(0, 1000), n=st.integers(2, 6))
def test_other_timescales_keep_the_populations(seed, n):
    random = np.random.default_rng(seed)
    flux, populations = random.uniform(0.1, 1, (n, n)), random.dirichlet([5] * n)
    rates = (flux + flux.T - np.diag((flux + flux.T).sum(axis=1))) / populations[:, None]
    wanted = np.sort(random.uniform(1, 9, n - 1))[::-1]
    assert modes_of(changed := with_timescales(rates, wanted))[0] == pytest.approx(wanted)
    assert populations_of(changed) == pytest.approx(populations)


def test_a_rare_set_is_a_side_by_itself():
    assert sides_of(np.array([-0.05, 0.02, 9]), np.array([0.8, 0.19, 0.01])).tolist() == [False, False, True]


def with_a_side_well(entry, seed):
    rates = np.array([[-0.01, 0.01, 0], [0.05, -0.05 - entry, entry], [0, 0.025, -0.025]])
    runs = markov_chain(expm(rates), 20, 2500, seed, start=[0.85, 0.15, 0])
    return runs, sum(int((np.diff(run == 2) & (run[1:] == 2)).sum()) for run in runs)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("entry", [0.0004, 0.004])
def test_visits_to_a_rare_set_are_counted_and_a_chain_has_no_cycle(entry, seed):
    runs, visits = with_a_side_well(entry, seed)
    model = ks.rate_model(ks.count(runs, None, LAGS, folds=20), sets=[[2], [1], [0]])
    assert [labels.tolist() for labels in model.sets] == [[2], [1], [0]]
    assert min(process.crossings for process in model.processes) == pytest.approx(visits, rel=0.4, abs=1)
    assert model.resolved.all() == (visits >= 5) and np.isnan(model.populations).all() == (visits < 5)
    assert model.detailed_balance is not False


def test_a_faint_slow_process_behind_a_loud_one_is_not_taken_for_that():
    random = np.random.default_rng(1)
    slow, loud = (np.cumsum(random.random(100_000) < 0.5 / time) % 2 for time in (400, 15))
    labels = 2 * np.digitize(0.5 * slow + random.normal(size=len(slow)), np.linspace(-1, 1.5, 9)) + loud
    model = ks.rate_model(ks.count(np.split(labels, 10), None, [*LAGS, 100, 200, 500, 1000], folds=20))
    assert 50 < model.intervals[0, 0] < 400 and not model.intervals[0, 1] < 400


def test_runs_that_only_flicker_give_no_timescale():
    flicker = np.random.default_rng(0).random((20, 300)) < 0.01
    model = ks.rate_model(ks.count(list(flicker ^ (np.arange(20) % 2 == 1)[:, None]), None, LAGS, folds=20))
    assert np.isnan(model.timescales).all() and not model.intervals[0, 0] > 6000
    with pytest.raises(ks.InputError, match="no equilibrium"):
        _ = model.weights


def test_labels_that_no_frame_has_cost_little():
    runs = markov_chain([[0.98, 0.02], [0.02, 0.98]], 4, 1000)
    near = ks.rate_model(ks.count(runs, None, [1, 2, 5], folds=4))
    counts = ks.count([1_000_000 * run for run in runs], None, [1, 2, 5], folds=4)
    tracemalloc.start()
    with quietly():
        far = ks.rate_model(counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12e6 and far.timescales == pytest.approx(near.timescales)  # its weights take 8 MB


@given(
    seed=st.integers(0, 1000), lags=st.sets(st.sampled_from(LAGS[:5]), min_size=1), folds=st.sampled_from([1, 2, 20])
)
def test_any_short_runs_give_a_model_whose_withheld_figures_have_a_doubt(seed, lags, folds):
    random = np.random.default_rng(seed)
    runs = [np.cumsum(random.random(n) < 0.1) % 3 * 2 + random.integers(2, size=n) for n in random.integers(30, 99, 3)]
    with quietly(), mock.patch("koopstream.kinetics.rate_fit._RESAMPLES", 4), suppress(ks.InputError):
        model = ks.rate_model(ks.count(runs, None, lags, folds=folds), 3)
        for each in (model, model.merged([0, 1])):
            assert all(row.doubt for row in each.estimates if np.isnan(row.value))
            assert not np.isnan(each.timescales[each.resolved]).any()


def test_sparse_counts_give_what_dense_ones_do(monkeypatch):
    runs, random = markov_chain([[0.98, 0.02], [0.02, 0.98]], 10, 2000), np.random.default_rng(0)
    counts = ks.count([25 * run + random.integers(25, size=len(run)) for run in runs], None, LAGS[:4], folds=10)
    dense = ks.rate_model(counts)
    monkeypatch.setattr("koopstream.kinetics.count_windows._DENSE", 10)
    np.testing.assert_allclose(ks.rate_model(counts).intervals, dense.intervals, rtol=1e-3)
