"""Scores, cross-validation, error bars and validation, against refitting from the data and against deeptime."""

import numpy as np
import pytest
import scipy.linalg
from deeptime.decomposition import VAMP
from twins import assert_moments, markov_chain, pairs, quietly, slow_process, two_pass

import koopstream as ks

RUNS = [run + 0.3 * index for index, run in enumerate(slow_process([400] * 6, 5))]  # the folds' means differ


@pytest.fixture(scope="module")
def moments():
    return ks.accumulate(RUNS, [1, 2, 4], folds=6)


def refitted_gmrq(train, test, lag, dim):
    fitted, held_out = (
        {k: np.asarray(v, float) for k, v in two_pass(*pairs(runs, lag), True).items()} for runs in (train, test)
    )
    modes = scipy.linalg.eigh(fitted["cov_0t"], fitted["cov_00"])[1][:, ::-1][:, :dim]
    return [
        1 + np.trace(modes.T @ m["cov_0t"] @ modes @ np.linalg.inv(modes.T @ m["cov_00"] @ modes))
        for m in (fitted, held_out)
    ]


@pytest.mark.parametrize("splits", [None, 2, 3])
def test_scores_from_folds_equal_refitting(moments, splits):
    scores, k = ks.cross_validate(ks.tica, moments, 2, dim=2, splits=splits), splits or 6
    expected = [refitted_gmrq([r for i, r in enumerate(RUNS) if i % k != s], RUNS[s::k], 2, 2) for s in range(k)]
    np.testing.assert_allclose(np.column_stack([scores.train, scores.test]), expected, rtol=0, atol=1e-9)


def test_random_splits_are_seeded(moments):
    first, again, other = (
        ks.cross_validate(ks.koopman, moments, 1, dim=1, splits=7, test_fraction=0.5, seed=s).test for s in (0, 0, 1)
    )
    assert len(first) == 7 and np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("r", [1, 2, "E"])
def test_vamp_equals_deeptime(moments, r):
    train, test = (VAMP(2, dim=3, epsilon=1e-12).fit(runs).fetch_model() for runs in (RUNS[1:], RUNS[:1]))
    model = ks.vamp(sum(moments.folds[1:]), 2, dim=3)
    np.testing.assert_allclose(model.eigenvalues, train.singular_values[:3], atol=1e-10)
    np.testing.assert_allclose(np.abs(model.transform(RUNS[0])), np.abs(train.transform(RUNS[0])), atol=1e-8)
    scores = ks.cross_validate(ks.vamp, moments, 2, dim=3, score=f"vamp{r}")
    np.testing.assert_allclose(
        [scores.train[0], scores.test[0]], [train.score(r), train.score(r, test)], rtol=0, atol=1e-9
    )
    assert ks.vamp_score(model, moments.folds[0], r=r) == pytest.approx(scores.test[0])


def test_feature_sets_are_ranked_from_one_pass():
    noise = np.random.default_rng(0).normal(size=(6, 400, 2))
    runs = [np.hstack(parts) for parts in zip(slow_process([400] * 6, 2), noise, strict=True)]
    scores = ks.cross_validate(
        ks.tica, ks.accumulate(runs, 1, folds=6), dim=1, over={"columns": {"noise": [2, 3], "slow": ["x0", "x1"]}}
    )
    assert scores.best == "slow" and "columns noise" in repr(scores)
    np.testing.assert_allclose(
        scores.test[0], ks.cross_validate(ks.tica, ks.accumulate(list(noise), 1, folds=6), dim=1).test
    )


def test_shrinkage_follows_the_corrected_formula(moments):
    found = moments[1].symmetrised()
    s, c, n, m = found.cov_00, found.cov_0t, found.n_pairs, 5
    gamma = min(
        (n - 2) / (n * (n + 2)) + ((m + 1) * n - 2) / (n * (n + 2)) / (m * np.trace(s @ s) / np.trace(s) ** 2 - 1), 1
    )
    model = ks.tica(moments, 1, shrinkage="auto")
    assert model.shrinkage == pytest.approx(gamma) and ks.tica(moments, 1).shrinkage == 0
    mode = scipy.linalg.eigh(c, 0.7 * s + 0.3 * np.trace(s) / m * np.eye(m))[1][:, -1]
    strong = ks.tica(moments, 1, dim=1, shrinkage=0.3)
    assert strong.eigenvalues[0] == pytest.approx(mode @ c @ mode / (mode @ s @ mode))
    np.testing.assert_allclose(np.abs(strong.eigenvectors[:, 0]), np.abs(mode) / np.sqrt(mode @ s @ mode))


def test_ivac_recovers_the_timescales_and_equals_tica_at_one_lag():
    moments = ks.accumulate(ks.open(slow_process([200_000], 2), dt=2), range(1, 9), folds=2)
    model = ks.ivac(moments)
    np.testing.assert_allclose(model.timescales, -2 / np.log([0.95, 0.3]), rtol=0.05)
    np.testing.assert_allclose(np.exp(-2 * np.arange(1, 9)[:, None] / model.timescales).sum(axis=0), model.eigenvalues)
    np.testing.assert_allclose(ks.ivac(moments, [3]).eigenvalues, ks.tica(moments, 3).eigenvalues)
    assert ks.cross_validate(ks.ivac, moments, [1, 2], dim=1).test.mean() == pytest.approx(
        1 + (0.95 + 0.95**2) / 2, abs=0.01
    )


def test_one_pass_equals_two_passes_and_gives_each_fold_its_own_weights(tmp_path):
    runs = [run + 50 for run in slow_process([300] * 8, 6, start=0.3)]
    weights = [np.full(300, 1.0 + index % 2) for index in range(8)]
    one = ks.accumulate(
        runs, [1, 3], weights=weights, reweight="one-pass", folds=2, memory="100kB", store=tmp_path / "run.h5"
    )
    two = ks.accumulate(runs, [1, 3], weights=weights, reweight=True)
    assert_moments(ks.load(tmp_path / "run.h5").equilibrium[3], two.equilibrium[3], 1e-10)
    np.testing.assert_allclose(
        ks.reversible_koopman(one, 1).eigenvalues, ks.reversible_koopman(two, 1).eigenvalues, atol=1e-8
    )
    assert_moments(one.select([3, 1, 0]).select([0, 2]).equilibrium[1], two.select([3, 0]).equilibrium[1], 1e-10)
    assert_moments(one.folds[1].equilibrium[3], own_weights(runs[1::2], weights[1::2]), 1e-10)
    merged = sum(ks.accumulate(runs[k::2], 3, weights=weights[k::2], reweight="one-pass") for k in range(2))
    assert_moments(merged.equilibrium[3], two.equilibrium[3], 1e-10)


def own_weights(runs, weights):
    return ks.accumulate(runs, 3, weights=weights, reweight=True).equilibrium[3]


def test_one_pass_states_its_limits():
    with pytest.raises(ks.InputError, match="limited to 128 features"):
        ks.accumulate(np.zeros((9, 129)), 1, reweight="one-pass")
    system = ks.systems.double_well()
    data = ks.open(system.simulate(200)).map(ks.basis.random_gaussians(30, 1))
    with pytest.raises(ks.InputError, match="loses accuracy"):
        ks.reversible_koopman(ks.accumulate(data, 5, reweight="one-pass"))


def reweighted_timescale(moments):
    return ks.reversible_koopman(moments, 2, dim=1).timescales[0]


def test_streaming_again_gives_each_resample_its_own_weights():
    runs = slow_process([60] * 100, 2, start=0.5)
    with quietly():
        two, one = (ks.accumulate(runs, [1, 2], reweight=how, folds=20) for how in (True, "one-pass"))
    with pytest.raises(ks.InputError, match="data=.*count.*one-pass"):
        ks.bootstrap(reweighted_timescale, two, n=5)
    with pytest.raises(ks.InputError, match="not what these sums were made from"):
        ks.bootstrap(reweighted_timescale, two, n=5, data=[run + 1 for run in runs])
    streamed = ks.bootstrap(reweighted_timescale, two, n=12, data=runs, memory="20kB")
    np.testing.assert_allclose(streamed.samples, ks.bootstrap(reweighted_timescale, one, n=12).samples, rtol=1e-9)
    assert ks.bootstrap(lambda m: ks.koopman(m, 1).timescales, two, n=5).samples.shape == (5, 2)
    assert "share Koopman weights" in repr(ks.cross_validate(ks.reversible_koopman, two, 1, dim=1, splits=2))


def test_resamples_equal_accumulating_the_drawn_trajectories(moments):
    with pytest.warns(ks.DataWarning, match="only 6 folds"):
        found = ks.bootstrap(lambda m: m[1].cov_0t, moments, n=3, seed=4)
    for sample, draw in zip(found.samples, np.random.default_rng(4).multinomial(6, np.full(6, 1 / 6), 3), strict=True):
        np.testing.assert_allclose(
            sample, two_pass(*pairs(np.repeat(RUNS, draw, axis=0), 1))["cov_0t"].astype(float), atol=1e-11
        )


def test_failed_resamples_are_counted():
    runs = [np.column_stack([run, run[::-1] * (index == 0)]) for index, run in enumerate(slow_process([99] * 20, 1))]
    found = ks.bootstrap(lambda m: ks.tica(m, dim=2).eigenvalues, ks.accumulate(runs, 1, folds=20), n=40)
    assert len(found.failures) == np.isnan(found.samples[:, 0]).sum() > 4 and "above the rank" in found.failures[0]
    assert np.isnan(found.interval(0.9)).all() and "give no value" in repr(found)


def test_intervals_hold_the_truth_about_as_often_as_they_say():
    """A short form of the coverage benchmark."""
    held = 0
    for seed in range(60):
        moments = ks.accumulate(slow_process([1000] * 20, 1, seed), 2, folds=20, symmetric=True)
        low, high = ks.bootstrap(lambda m: m[2].cov_0t[0, 0] / m[2].cov_00[0, 0], moments, n=50, seed=seed).interval(
            0.9
        )
        held += low < 0.95**2 < high
    assert 48 <= held <= 59


def test_implied_timescales_and_the_chapman_kolmogorov_test():
    runs = slow_process([4000] * 20, 2)
    markovian = ks.accumulate(ks.open(runs, dt=2, unit="ps"), [1, 2, 3, 4, 8], folds=20)
    found = ks.implied_timescales(markovian, dim=1, n=40, level=0.999)
    assert (
        found.lag_times.tolist() == [2, 4, 6, 8, 16] and found.timescales[3, 0] == ks.tica(markovian, 4).timescales[0]
    )
    assert (found.low < -2 / np.log(0.95)).all() and (found.high > -2 / np.log(0.95)).all() and "ps" in repr(found)
    for estimator in (ks.tica, ks.koopman):
        test = ks.ck_test(markovian, 2, estimator, n=40, level=0.999)
        assert test.lags.tolist() == [2, 4, 8] and test.consistent.all()
    projected = ks.ck_test(markovian.select([1]), 1, n=40)
    assert not projected.consistent[1:].any() and (projected.observed > projected.predicted)[1:].all()


def test_bad_folds_are_named(moments):
    steps = [np.column_stack([run, run[::-1] * (index < 2)]) for index, run in enumerate(slow_process([99] * 3, 1))]
    with quietly():
        gap = ks.accumulate([RUNS[0], RUNS[1][:2], RUNS[2]], 3, folds=3)
    for action, message in [
        (lambda: ks.cross_validate(ks.tica, ks.accumulate(RUNS, 1), dim=1), "none are stored.*folds="),
        (lambda: ks.bootstrap(lambda m: 1.0, ks.accumulate(RUNS, 1)), "none are stored"),
        (lambda: ks.cross_validate(ks.tica, gap, dim=1), "Fold 1 of 3 is empty"),
        (lambda: ks.cross_validate(ks.tica, moments, 1, dim=6), "fold 0 held out: dim=6 is above the rank"),
        (
            lambda: ks.cross_validate(ks.tica, ks.accumulate(steps, 1, folds=3), dim=2),
            "fold 2 held out: The quotient is singular",
        ),
        (lambda: ks.cross_validate(ks.tica, moments, 3, dim=1), "Lag 3 was not accumulated"),
        (lambda: ks.cross_validate(ks.tica, moments, 1, dim=1, score="r2"), "score must be one of"),
        (lambda: ks.ck_test(moments, 4), "No multiple of lag 4"),
        (lambda: ks.vamp(ks.accumulate(RUNS, 1, symmetric=True)), "without symmetric="),
        (
            lambda: ks.gmrq(ks.tica(moments, 1), ks.count(markov_chain(np.full((2, 2), 0.5), 1, 9), None, 1)),
            "scored on counts",
        ),
    ]:
        with pytest.raises(ks.InputError, match=message):
            action()
