"""Observables by state, and what the Markov and rate models make of them."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pages import text_of
from scipy.linalg import expm
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.markov.observables import AT_END, AT_START, observed_sums
from synthetic.kinetics import SUITE

RATES = np.array([[-0.003, 0.003], [0.007, -0.007]])
LAGS = [1, 2, 5, 10, 20]


@settings(max_examples=15)
@given(seed=st.integers(0, 100), lag=st.integers(1, 6), is_weighted=st.booleans())
def test_the_sums_equal_a_loop(seed, lag, is_weighted):
    random = np.random.default_rng(seed)
    labels = [random.choice([0, 1, 5], length) for length in (40, 9, 200)]
    values, weights = ([random.random((len(run), width)) for run in labels] for width in (2, 1))
    values[2][17:30:3, 1], labels[2][-1] = np.nan, 0
    with quietly():
        options = {"weights": weights if is_weighted else None, "skip_nonfinite": True, "memory": "10kB", "folds": 2}
        counts = ks.count(labels, None, lag, observables=values, **options)
    pairs = [
        (run[t], run[t + lag], own[t], own[t + lag], weight[t, 0] if is_weighted else 1)
        for run, own, weight in zip(labels, values, weights, strict=True)
        for t in range(len(run) - lag)
    ]
    sums, known = np.zeros((2, 6, 2))
    for state, _, value, _, weight in pairs:
        sums[state] += weight * np.nan_to_num(value)
        known[state] += weight * np.isfinite(value)
    means, expected = sums / np.maximum(known, 1e-300), {AT_START: np.zeros((6, 2)), AT_END: np.zeros((6, 2))}
    for state, later_state, value, later_value, weight in pairs:
        expected[AT_START][state] += weight * np.where(np.isnan(value), means[state], value)
        expected[AT_END][state] += weight * np.where(np.isnan(later_value), means[later_state], later_value)
    for group, sums in expected.items():
        np.testing.assert_allclose(observed_sums(counts, group, lag), sums)


def overlapping(seed, n_runs=20, length=2500):
    wells = np.array(markov_chain(expm(RATES), n_runs, length, seed))
    x = list(3 * wells + np.random.default_rng(seed).normal(size=wells.shape))
    return ks.count(x, ks.basis.Bins(14, (-2, 5)), LAGS, observables=lambda x: np.c_[x, x**2], folds=20), x


def test_the_means_of_overlapping_wells_are_not_pushed_apart(tmp_path):
    counts, _ = overlapping(0)
    ks.rate_model(counts).save(tmp_path / "model.h5")
    model = ks.load(tmp_path / "model.h5")
    np.testing.assert_allclose(model.observed_by_set, [[0, 1], [3, 10]], atol=0.12)
    times = np.array([0, 50, 1e5])
    np.testing.assert_allclose(model.relaxation(times, 1)[:, 0], 0.9 + 2.1 * np.exp(-times / 100), atol=0.15)
    np.testing.assert_allclose(model.relaxation([7], model.populations)[0], model.observed)


def test_the_intervals_hold():
    held = []
    for seed in range(12):
        model = ks.rate_model(overlapping(seed, length=1500)[0], 2)
        ends = np.r_[model.observed_intervals, model.observed_by_set_intervals.reshape(-1, 2)]
        exact = np.array([0.9, 3.7, 0, 1, 3, 10])
        held += list((ends[:, 0] < exact) & (exact < ends[:, 1]))
    assert np.mean(held) > 0.85


def test_a_markov_model_gives_the_reweighted_average_and_its_own_relaxation():
    counts, x = overlapping(1)
    markov = ks.msm(counts, 5)
    assert markov.observed[0] == pytest.approx(ks.average(x, reweight=markov.weights))
    sets = ks.metastable(markov, 2)
    np.testing.assert_allclose(sets.populations @ sets.observed_by_set, markov.observed)
    at_first, later, between = markov.relaxation([0, 5, 2.5], 12)
    means = np.array([markov.relaxation(0, label)[0] for label in range(14)])
    np.testing.assert_allclose(later, markov.transition_matrix[12] @ means)
    np.testing.assert_allclose(between, (at_first + later) / 2)


def test_sets_that_are_merged_or_lacking_keep_the_mean():
    for name, n_sets in (("Three states, three deviations apart", 3), ("Free diffusion", 0)):
        runs = list(SUITE[name]().simulate(0)[0][..., : n_sets or 1])
        model = ks.rate_model(ks.count(runs, ks.basis.KMeans(20).fit(runs), LAGS, observables=runs, folds=20))
        assert model.observed_by_set.shape == (n_sets, n_sets or 1)
        assert (
            np.abs(model.observed - np.mean(runs, axis=(0, 1))) < np.ptp(model.observed_intervals, axis=1) / 4
        ).all()
        if n_sets:
            np.testing.assert_allclose(model.merged([0, 2]).observed_intervals, model.observed_intervals)


def test_stores_grow_and_merge_only_with_the_same_observables(tmp_path):
    labels, store = markov_chain(expm(10 * RATES), 4, 300), tmp_path / "counts.h5"
    ks.count(labels[:2], None, 1, observables=np.exp, store=store)
    whole = ks.msm(ks.count(labels, None, 1, observables=np.exp, store=store)).observed
    parts = [ks.count(own, None, 1, observables=np.exp) for own in (labels[:1], labels[1:])]
    assert whole == pytest.approx(ks.msm(sum(parts)).observed)
    for other in ({}, {"observables": np.cos}):
        with pytest.raises(ks.InputError, match="differ"):
            parts[0] + ks.count(labels[1:], None, 1, **other)


@pytest.mark.parametrize(
    ("times", "start", "message"), [(-1, 0, "times must"), (1, 2, "start must"), (1, [1, -1], "start must")]
)
def test_bad_requests(times, start, message):
    labels = markov_chain(expm(10 * RATES), 4, 300)
    with pytest.raises(ks.InputError, match=message):
        ks.msm(ks.count(labels, None, 1, observables=labels)).relaxation(times, start)
    with pytest.raises(ks.InputError, match="with observables="):
        ks.msm(ks.count(labels, None, 1)).relaxation(1, 0)


def test_the_commands(cli):
    x = np.concatenate(overlapping(2, 1, 30_000)[1])
    np.savetxt("run.csv", np.c_[x, 2 * x], delimiter=",", header="x,twice", comments="")
    flags = ["run.csv", "--columns", "x", "--observables", "twice", "--lags", "1,2,5,10", "--folds", 20, "-o", "run.h5"]
    assert "need --states" in cli("accumulate", *flags, status=1).stderr
    cli("accumulate", *flags, "--states", "bins:14")
    printed = json.loads(cli("fit", "run.h5", "--json").stdout)
    assert printed["observables"] == ["twice"] and printed["observed_by_set"][1][0] == pytest.approx(6, abs=0.3)
    cli("report", "run.h5")
    assert "the mean of twice is" in text_of("report.html")
