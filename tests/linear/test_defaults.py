"""The linear model that nobody named, and the timescales that no model may give."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

import koopstream as ks
from koopstream.kinetics.estimators import default_estimator


def relaxing(n_runs, length, spread=1.0, centre=0.0, n_features=1, seed=0):
    """Return runs with a timescale of 50 frames, and of variance 1 at equilibrium."""
    kept, noise = np.exp(-1 / 50), np.random.default_rng(seed).normal(size=(n_runs, length, n_features))
    noise[:, 0] = (centre + spread * noise[:, 0]) / np.sqrt(1 - kept**2)
    return list(lfilter([np.sqrt(1 - kept**2)], [1, -kept], noise, axis=1))


def default(runs, lag=1, **options):
    moments = ks.accumulate(runs, lag, **options)
    return default_estimator(moments)(moments)


@pytest.mark.parametrize(("spread", "centre"), [(0.2, 0), (2, 0), (0.1, 3)])
def test_short_runs_out_of_equilibrium_are_corrected(spread, centre, cli):
    moments = ks.accumulate(relaxing(2000, 30, spread, centre), [1, 2], folds=20, store="sums.h5")
    assert ks.tica(moments, 1).timescales[0] != pytest.approx(50, rel=0.3)
    found = ks.implied_timescales(moments, n=10)
    assert found.timescales == pytest.approx(50, rel=0.15) and (found.high < 1.5 * found.low).all()
    assert json.loads(cli("fit", "sums.h5", "--lag", 2, "--json").stdout)["timescales"][0] == found.timescales[1, 0]
    test = ks.ck_test(moments, n=0)
    np.testing.assert_allclose(test.observed, test.predicted, atol=0.002)


@pytest.mark.parametrize("shape", [(2, 5000), (500, 30)])
def test_runs_at_equilibrium_keep_the_less_noisy_tica(shape):
    assert [default(relaxing(*shape, seed=seed)).method for seed in range(5)] == ["tica"] * 5


def test_what_cannot_be_corrected_is_withheld():
    short = relaxing(500, 30, 0.2)
    assert "symmetrised" in default(short, symmetric=True).doubts[0].reason
    assert default(relaxing(4, 400), symmetric=True).timescales[0] == pytest.approx(50, rel=0.4)
    moments = ks.accumulate(short, 1)
    assert "shrinkage" in default_estimator(moments)(moments, shrinkage=0.1).doubts[0].reason


def test_a_lasting_oscillation_is_found_even_in_two_columns_of_many():
    random = np.random.default_rng(0)
    frames = random.normal(size=(6000, 200))
    turning = lfilter([0.2], [1, -0.98j], random.normal(size=(6000, 2)) @ [1, 1j])
    frames[:, 7], frames[:, 9] = turning.real, turning.imag
    compressed = ks.compress(frames, 1, dim=12, block=50, memory="2MB")(frames)
    assert default(compressed).timescales[:2] == pytest.approx(-1 / np.log(0.98), rel=0.25)


def test_too_few_pairs_give_no_timescale_but_repeated_features_do_no_harm(tmp_path):
    frames = np.random.default_rng(0).normal(size=(100, 40))
    for estimator in (ks.tica, ks.koopman, ks.vamp, ks.ivac):
        estimator(ks.accumulate(frames, 1)).save(tmp_path / "model.h5")
        model = ks.load(tmp_path / "model.h5")
        assert np.isnan(model.timescales).all() and model.fitted.timescales[0] > 1 and "fit noise" in repr(model)
        assert np.isfinite(model.transform(frames, scaling="kinetic")).all()
    assert not any(ks.tica(ks.accumulate(frames[:, :20].repeat(10, axis=1), 1)).doubts)


def test_a_drift_gives_no_timescale_and_no_interval_and_the_rest_stands():
    frames = np.column_stack([np.arange(20_000), relaxing(1, 20_000)[0]])
    moments = ks.accumulate(frames, [1, 2], folds=20)
    found = ks.implied_timescales(moments, n=5)
    assert np.isnan([found.timescales[:, 0], found.low[:, 0], found.high[:, 0]]).all()
    assert found.timescales[:, 1] == pytest.approx(50, rel=0.2) and "only drifts" in repr(found)
    assert np.isnan(ks.bootstrap(lambda m: ks.tica(m, 1).timescales[0], moments, n=5).interval()).all()


def test_a_resample_keeps_a_timescale_that_outlasts_the_data():
    runs = [run + 1000 * (index % 2) for index, run in enumerate(relaxing(20, 10))]
    runs[0][5:] += 1000  # the one crossing, which many resamples lack
    found = ks.bootstrap(lambda m: ks.tica(m).timescales[0], ks.accumulate(runs, 1, folds=20), n=20)
    assert found.estimate < 200 < found.interval()[1] and not np.isnan(found.samples).any()


def noisy_two_states(noise):
    """Return a run with a timescale of 50 frames."""
    random = np.random.default_rng(0)
    return (np.cumsum(random.random(60_000) < 0.0099) % 2 + noise * random.normal(size=60_000))[:, None]


@pytest.mark.parametrize(("lags", "folds", "reason"), [([1, 2, 10], 1, "other lags"), ([1], 20, "folds differ")])
def test_a_timescale_that_noise_has_shortened_is_only_a_bound(lags, folds, reason, cli):
    noisy = ks.accumulate(noisy_two_states(0.2), lags, folds=folds, store="noisy.h5")
    found, printed = ks.implied_timescales(noisy, n=0), json.loads(cli("fit", "noisy.h5", "--lag", 1, "--json").stdout)
    assert np.isnan(found.timescales).all() and all(5 < row.low < 50 for row in found.estimates)
    assert printed["timescales"] == [None] and reason in printed["estimates"][0]["doubt"]
    assert ks.plots.implied_timescales(found).lines[0].get_ydata()[0] == ks.tica(noisy, 1).timescales[0] < 10
    clean = ks.accumulate(noisy_two_states(0), lags, folds=folds)
    assert ks.implied_timescales(clean, n=0).timescales == pytest.approx(50, rel=0.15)


def test_a_timescale_far_below_its_lag_or_within_the_noise_is_withheld():
    labels = noisy_two_states(0).astype(int)
    for sums in (ks.accumulate(labels, [10, 500]), ks.count(labels, None, [10, 500])):
        early, late = ks.implied_timescales(sums).estimates
        assert early.value == pytest.approx(50, rel=0.15) and "faster than the lag" in late.doubt.reason
    found = ks.implied_timescales(ks.accumulate(np.random.default_rng(0).normal(size=(1000, 100)), 1), dim=1)
    assert found.fitted.timescales > 1 and np.isnan(found.timescales) and "by chance" in repr(found)


@pytest.mark.parametrize("dim", [1, 60])
def test_a_timescale_that_many_slow_features_have_overfitted_is_withheld(dim):
    many = ks.implied_timescales(ks.accumulate(relaxing(1, 20_000, n_features=60), 1), dim=dim)
    assert many.fitted.timescales[0, 0] > 85 and "too slow by chance" in many.estimates[0].doubt.reason
    one = np.hstack([relaxing(1, 20_000)[0], np.random.default_rng(1).normal(size=(20_000, 59))])
    assert ks.implied_timescales(ks.accumulate(one, 1), dim=dim).timescales[0, 0] == pytest.approx(50, rel=0.15)


def test_a_comparison_of_counts_gives_only_a_bound_for_states_that_overlap(cli):
    for name, noise in (("noisy.h5", 0.3), ("clean.h5", 0)):
        ks.count(noisy_two_states(noise), ks.basis.Bins(2, (0, 1)), [1, 5], folds=10, store=name)
    noisy, clean = json.loads(cli("fit", "noisy.h5", "clean.h5", "--lag", 1, "--json").stdout)["stores"]
    assert noisy["timescales"] == [None] and clean["timescales"][0] == pytest.approx(50, rel=0.15)
