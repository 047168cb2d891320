"""A gap in one role costs only what is made from that role."""

import numpy as np
import pytest
from twins import markov_chain, quietly

import koopstream as ks

WELLS = markov_chain(np.array([[0.98, 0.02], [0.02, 0.98]]), 4, 3000)
RANDOM = np.random.default_rng(0)
RUNS = [np.c_[2.0 * well + RANDOM.normal(0, 0.2, len(well)), RANDOM.normal(size=len(well))] for well in WELLS]
STATES, LAGS = ks.basis.Bins(4, (-1, 3), columns=0), [1, 2, 5]
SKIP = {"skip_nonfinite": True, "memory": "200kB"}


def with_gaps(runs, column, n_runs=3):
    """Blank one column in the second well of some runs."""
    found = [np.array(run, float).reshape(len(run), -1) for run in runs]
    for run, well in zip(found[:n_runs], WELLS, strict=False):
        run[well == 1, column] = np.nan
    return found


def test_the_advice_on_a_gap_in_an_observable_keeps_the_counts_and_the_means():
    observed = with_gaps(RUNS, 0)
    with pytest.raises(ks.InputError, match="skip_nonfinite=True to leave out such values"):
        ks.count(RUNS, STATES, LAGS, observables=observed)
    with pytest.warns(ks.DataWarning, match="skipped in the observables"):
        found = ks.count(RUNS, STATES, LAGS, observables=observed, folds=4, **SKIP)
    whole = ks.count(RUNS, STATES, LAGS, observables=RUNS, folds=4)
    assert all((found[lag] != whole[lag]).nnz == 0 for lag in LAGS)
    with quietly():
        for fit in (lambda counts: ks.msm(counts, 1), lambda counts: ks.rate_model(counts, 2)):
            np.testing.assert_allclose(fit(found).observed, fit(whole).observed, atol=0.01)
            assert fit(found).observed[1] == pytest.approx(fit(whole).observed[1])


def test_a_well_without_any_value_has_no_mean_and_keeps_its_kinetics():
    with quietly():
        found, whole = (
            ks.count(RUNS, STATES, LAGS, observables=observed, folds=4, **SKIP)
            for observed in (with_gaps(RUNS, 0, n_runs=4), RUNS)
        )
        for fit in (lambda counts: ks.msm(counts, 1), lambda counts: ks.rate_model(counts, 2)):
            assert np.isnan(fit(found).observed).tolist() == [True, False]
        np.testing.assert_allclose(*(ks.rate_model(each, 2).rate_intervals for each in (found, whole)))


@pytest.mark.parametrize("states", [STATES, WELLS], ids=["built-in", "labels"])
def test_a_gap_in_a_feature_that_the_states_do_not_use_drops_no_pair(states):
    with quietly():
        found = ks.count(with_gaps(RUNS, 1), states, 1, observables=lambda frames: frames[:, 1] > -9, **SKIP)
    assert (found[1] != ks.count(RUNS, states, 1)[1]).nnz == 0
    assert ks.msm(found).observed == pytest.approx(1)


def test_a_function_that_hides_a_gap_gives_no_label():
    with quietly():
        found = ks.count(with_gaps(RUNS, 0, n_runs=4), lambda frames: 1 * (frames[:, 0] > 9), 1, **SKIP)
    assert found[1].sum() == sum(((well[1:] == 0) & (well[:-1] == 0)).sum() for well in WELLS)


def test_a_gap_in_the_weights_is_a_weight_of_zero():
    gaps = with_gaps([np.ones(len(run)) for run in RUNS], 0)
    with quietly():
        for summed in (
            lambda **more: ks.count(WELLS, None, 2, **more)[2].toarray(),
            lambda **more: ks.accumulate(RUNS, 2, **more)[2].mean_t,
            lambda **more: ks.correlation(RUNS, RUNS, lags=2, **more),
        ):
            np.testing.assert_allclose(summed(weights=gaps, **SKIP), summed(weights=list(map(np.nan_to_num, gaps))))


def test_each_column_has_its_own_mean():
    runs = with_gaps(RUNS, 1)
    products = np.concatenate([run[3:] * run[:-3] for run in runs])
    with quietly():
        np.testing.assert_allclose(ks.average(runs, **SKIP), np.nanmean(np.concatenate(runs), axis=0))
        np.testing.assert_allclose(ks.correlation(RUNS, runs, lags=3, **SKIP), np.nanmean(products, axis=0))
        assert ks.average(runs, WELLS, **SKIP) == pytest.approx(np.mean(WELLS))
        assert ks.free_energy(runs, WELLS, bins=2, **SKIP).probability[1] == pytest.approx(np.mean(WELLS))


def test_a_gap_in_an_observable_costs_dga_no_window():
    def summed(has_gap):
        def observable(frames):
            return np.where(has_gap(frames), np.nan, frames[:, 0])

        regions = {"A": ks.dga.Range(0, high=0.3), "B": ks.dga.Range(0, low=1.7)}
        return ks.dga.accumulate(RUNS, STATES, 1, observables=observable, **regions, **SKIP)

    with quietly():
        whole, rare, many = (summed(lambda frames, top=top: frames[:, 1] * frames[:, 0] > top) for top in (99, 5, 0.5))
        assert ks.dga.rate(many).rate == ks.dga.rate(whole).rate
        assert ks.dga.autocorrelation_time(rare) == pytest.approx(ks.dga.autocorrelation_time(whole), rel=0.02)
        assert np.isnan(ks.dga.autocorrelation_time(many))
