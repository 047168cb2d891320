"""Resamples with other connected sets, sets matched across resamples, and the test of the sets."""

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel

import koopstream as ks
from koopstream.engine.resampling.bootstrap import Bootstrap

FLOWS = np.diag([0.3, 0.01, 0.3, 0.03, 0.3], 1)  # three wells of two states, all equally populated
MATRIX = FLOWS + FLOWS.T + np.diag(1 - (FLOWS + FLOWS.T).sum(axis=1))


def walk(frames, seed=1):
    return MarkovStateModel(MATRIX).simulate(frames, start=0, seed=seed)


def with_a_rare_well():
    """Return 20 runs, of which only the first visits the states 0 and 1."""
    common = np.tile(np.r_[np.tile([2, 2, 3, 3], 20), np.tile([4, 4, 5, 5], 10)], 3)
    runs = [np.roll(common, 7 * k) for k in range(20)]
    runs[0][20:60] = np.tile([0, 0, 1, 1], 10)
    return ks.count(runs, None, 1, folds=20)


def test_stationary_goes_by_label():
    counts = with_a_rare_well()
    with pytest.warns(ks.DataWarning, match=r"of 30 resamples \(.* %\) were disconnected") as warned:
        found = ks.bootstrap(lambda c: ks.msm(c).stationary, counts, n=30)
    visits = ks.bootstrap(lambda c: c[1].sum(axis=1), counts, n=30).samples
    assert len(warned) == 1 and not found.failures and "disconnected" in repr(found)
    assert found.disconnected == tuple(np.flatnonzero(visits[:, 0] == 0)) != ()
    np.testing.assert_array_equal(found.samples == 0, visits == 0)
    np.testing.assert_allclose(found.samples, visits / visits.sum(axis=1, keepdims=True), atol=0.02)
    low, high = found.interval()
    assert (low[:2] == 0).all() and (low[2:] > 0).all() and (high < 1).all()
    assert len(ks.msm(counts.folds[1]).states) == 4  # and nothing lingers


def test_a_lost_set_stays_empty():
    def statistic(counts):
        sets = ks.metastable(ks.msm(counts), 3)
        return np.vstack([sets.populations, sets.passage_times[0], np.full(3, sets.pathways(0, 2).rate)])

    with pytest.warns(ks.DataWarning, match="disconnected"):
        found = ks.bootstrap(statistic, with_a_rare_well(), n=30)
    populations, times, rates = found.samples[list(found.disconnected)].transpose(1, 0, 2)
    assert not found.failures and len(populations)
    np.testing.assert_allclose(populations, np.tile([2 / 3, 1 / 3, 0], (len(populations), 1)), atol=0.02)
    assert np.isinf(times[:, 2]).all() and np.isfinite(times[:, 1]).all() and not rates.any()
    low, high = found.interval()
    assert (low >= 0).all() and high[1, 2] == np.inf and high[1, 0] == 0


@pytest.mark.parametrize("n", [3, None])
def test_sets_keep_their_places_when_their_ranks_change(n):
    counts = ks.count(walk(20_000), None, 1, folds=20)
    sets = ks.metastable(ks.msm(counts), n).sets
    found = ks.bootstrap(lambda c: ks.metastable(ks.msm(c), n).populations, counts, n=20)
    twin = ks.bootstrap(lambda c: [ks.msm(c).stationary[labels].sum() for labels in sets], counts, n=20)
    np.testing.assert_allclose(found.samples, twin.samples)
    assert (np.diff(found.samples) > 0).any() and not found.disconnected


def test_the_test_of_sets_agrees_with_dense_algebra():
    counts = ks.count(walk(40_000), None, [2, 4, 10], folds=20)
    markov = ks.msm(counts, 2)
    sets = ks.metastable(markov, 3)
    found = ks.ck_test(counts, sets=sets, n=0)
    assert found.columns_are == "set" and ks.ck_test(counts, n=0).columns_are == "mode"
    for row, lag in enumerate(counts.lags):
        pairs = counts[lag].toarray()
        for column, labels in enumerate(sets.sets):
            start = np.isin(range(6), labels) * markov.stationary / sets.populations[column]
            predicted = MarkovStateModel(markov.transition_matrix).propagate(start, lag // 2)
            assert found.predicted[row, column] == pytest.approx(predicted[labels].sum())
            assert found.observed[row, column] == pytest.approx(((start / pairs.sum(axis=1)) @ pairs)[labels].sum())


def test_the_test_of_sets_passes_a_markov_chain():
    verdicts = []
    for seed in range(1, 6):
        counts = ks.count(walk(40_000, seed), None, [2, 10], folds=20)
        verdicts.append(ks.ck_test(counts, sets=ks.metastable(ks.msm(counts, 2), 3), n=40).consistent[1])
    assert np.sum(verdicts) >= 13  # of 15, at a level of 95 %


def test_torn_resamples_stretch_an_interval_and_do_not_move_it():
    samples = np.r_[np.linspace(-1, 1, 50), np.full(50, -9.0)]

    def interval(samples, lost=None):
        rows = () if lost is None else tuple(range(50, 100))
        return Bootstrap(np.array(0.0), samples, 20, (), rows, (lost,) * len(rows)).interval(0.9, scale="linear")

    low, high = interval(samples, 0.3)
    assert low < -9 and high == pytest.approx(2 * interval(samples[:50])[1])
    assert interval(samples, 0.001) == interval(samples)  # shedding a rare state changes nothing


def test_the_test_of_sets_finds_poor_states():
    counts = ks.count(np.array([0, 0, 0, 1, 1, 1])[walk(40_000)], None, [1, 10], folds=20)  # cut through a well
    sets = ks.metastable(ks.msm(counts, 1))
    assert ks.ck_test(counts, 1, sets=sets, n=20).consistent.tolist() == [[True, True], [False, False]]
    with pytest.raises(ks.InputError, match="sets= takes"):
        ks.ck_test(counts, sets=sets.sets)


def test_a_resample_with_fewer_states_than_sets_is_kept():
    runs = [np.roll(np.repeat([0, 1] * 10 + [0], 10), 3 * k) for k in range(20)]
    runs[0][100:130] = 2
    counts = ks.count(runs, None, 1, folds=20)
    with pytest.warns(ks.DataWarning, match="disconnected"):
        found = ks.bootstrap(lambda c: ks.metastable(ks.msm(c), 3).populations, counts, n=10)
        twin = ks.bootstrap(lambda c: ks.msm(c).stationary, counts, n=10)
    assert found.disconnected and not found.failures
    np.testing.assert_allclose(found.samples, twin.samples)
    assert found.interval()[0][2] == 0
