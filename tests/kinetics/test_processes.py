"""The verdict on moments, their crossings, and quick intervals for wide models."""

import numpy as np
import pytest
from twins import markov_chain, quietly, slow_process

import koopstream as ks
from koopstream.base.facts import BIASED
from koopstream.kinetics.crossings import crossings_of_mode
from koopstream.kinetics.curves import timescale_curves
from koopstream.kinetics.moment_windows import processes_of_moments
from koopstream.linear.moments import projected_moments
from synthetic.ensemble import biased_runs, write_ensemble


@pytest.mark.parametrize("start", [None, [1, 0], [0, 1]])
@pytest.mark.parametrize("back", [0.01, 0.003])
def test_crossings_agree_with_those_counted_frame_by_frame(start, back):
    runs = markov_chain(np.array([[0.99, 0.01], [back, 1 - back]]), 300, 100, start=start)
    steps = np.diff(runs, axis=1)
    rarer = min((steps > 0).sum(), (steps < 0).sum())
    moments = ks.accumulate([run.astype(float) for run in runs], 1)
    assert crossings_of_mode(moments, np.ones(1), 1, ks.koopman(moments).timescales[0]).each_way == pytest.approx(
        rarer, rel=0.35
    )


def test_a_process_that_went_one_way_is_unresolved():
    runs = markov_chain(np.array([[0.99, 0.01], [0, 1]]), 300, 100, start=[1, 0])
    moments = ks.accumulate([run.astype(float) for run in runs], [1, 2], folds=20)
    (process,) = processes_of_moments(moments, ks.koopman, 1)[0]
    assert "crossed" in process.doubt.reason and process.crossings < 1.5  # moments only estimate the crossings


def two_states(noise, n_runs=20, length=5000, start=None):
    labels = np.array(markov_chain([[0.9875, 0.0125], [0.0125, 0.9875]], n_runs, length, start=start))
    return list((labels + np.random.default_rng(0).normal(0, noise, labels.shape))[..., None]), -1 / np.log(0.975)


def test_moments_and_counts_give_one_verdict_under_noise():
    runs, exact = two_states(0.7)
    lags = [1, 2, 5, 10, 20, 50]
    (linear,) = processes_of_moments(moments := ks.accumulate(runs, lags, folds=20), ks.tica, 1)[0]
    counted = ks.rate_model(ks.count(runs, ks.basis.Bins(12).fit(runs), lags, folds=20)).processes[0]
    assert all(each.is_resolved and each.low < exact < each.high < 2 * each.low for each in (linear, counted))
    assert ks.tica(moments, 5).timescales[0] < exact / 5


@pytest.mark.parametrize(("noise", "is_resolved"), [(0.01, True), (0.7, False)])
def test_moments_of_short_runs_from_one_state_serve_only_without_noise(noise, is_resolved):
    """Each lag has other first frames, in which another part of the feature's variance is noise."""
    runs, exact = two_states(noise, 4000, 20, start=[1, 0])
    (found,) = processes_of_moments(ks.accumulate(runs, [1, 2, 5, 10], folds=20), ks.koopman, 1)[0]
    assert not found.quoted.low > exact and not found.quoted.high < exact
    assert found.is_resolved == is_resolved


def test_projected_moments_are_those_of_projected_frames():
    runs, directions = slow_process([200] * 4, 5), np.random.default_rng(0).normal(size=(5, 2))
    found, twin = (
        projected_moments(ks.accumulate(runs, 2, folds=2), directions),
        ks.accumulate([r @ directions for r in runs], 2, folds=2),
    )
    for name in ("mean_0", "mean_t", "cov_00", "cov_0t", "cov_tt"):
        np.testing.assert_allclose(getattr(found.folds[1][2], name), getattr(twin.folds[1][2], name))


def test_intervals_within_the_modes_agree_with_refitting_everything():
    moments = ks.accumulate(slow_process([1000] * 20, 30), 2, folds=20)
    quick = timescale_curves(moments, {"": ks.tica}, 1, n=100)[""].implied
    twin = ks.bootstrap(lambda sample: ks.tica(sample).timescales[0], moments, n=100).interval(scale="log")
    np.testing.assert_allclose([quick.low[0, 0], quick.high[0, 0]], twin, rtol=0.01)


def slowest_of(counts):
    return ks.rate_model(counts, 2).processes[0]


@pytest.mark.parametrize("recycle", [False, True])
def test_recycling_leaves_nothing_resolved(tmp_path, recycle):
    data = ks.open(write_ensemble(tmp_path / "west.h5", 200, barrier=2, recycle=recycle))
    with quietly():
        ks.count(data, ks.basis.Bins(12).fit(data), [1, 2, 5, 10], folds=20, store=tmp_path / "counts.h5")
        process = slowest_of(ks.load(tmp_path / "counts.h5"))
    assert "recycled" in process.doubt.reason if recycle else process.is_resolved


@pytest.mark.parametrize(
    ("lags", "has_paths", "reason"), [([1, 2, 4], False, "bias"), ([1, 2, 4], True, None), ([100], True, "collapsed")]
)
def test_a_biased_run_is_resolved_only_while_path_weights_hold(lags, has_paths, reason):
    runs, bins = biased_runs(20, 10_000, height=4.5), ks.basis.Bins(20, (-1.5, 1.5))
    weights = {"weights": ks.bias_weights(list(runs.bias), 0, kT=1)}
    if has_paths:
        weights["path_weights"] = list(runs.path_weights)
    with quietly():
        process = slowest_of(ks.count(list(runs.positions), bins, lags, folds=20, **weights))
    assert reason in process.doubt.reason if reason else process.is_resolved


def test_a_bias_alone_leaves_a_linear_process_unresolved():
    runs = slow_process([1000] * 20, 1)
    weights = ks.bias_weights([0.01 * run for run in runs], kT=1)
    with quietly():
        plain, biased = (
            processes_of_moments(ks.accumulate(runs, [1, 2, 5], weights=each, folds=20), ks.tica, 1)[0][0]
            for each in (None, weights)
        )
    assert plain.is_resolved and biased.doubt == BIASED
