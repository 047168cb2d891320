"""A rate or a time is right, bounded or withheld: by longer windows, the count, the basis and the kind of runs."""

import json

import numpy as np
import pytest
from twins import markov_chain, quietly

import koopstream as ks
from koopstream import dga
from koopstream.base.facts import BIASED, POOLED, RECYCLED
from koopstream.dga import doubts
from koopstream.dga.quantities import scalar_rows, scalars
from koopstream.dga.recrossing import window_keys
from koopstream.engine.doubts import COLLAPSED
from synthetic.chain import Chain, coarsely_seen
from synthetic.ensemble import write_ensemble

CHAIN = Chain(60, 12)
RUNS = CHAIN.simulate(60, 5000)
COARSE, FINE = ks.basis.Bins(6, [(0, 60)], columns=[0]), ks.basis.Bins(60, [(0, 60)], columns=[0])
ONE_STATE = ks.basis.Bins(1, [(0, 60)], columns=[0])
TIME = np.average(CHAIN.time_to_b, weights=CHAIN.stationary * CHAIN.a)


def sums_of(basis, lag=1, runs=RUNS, **options):
    return dga.accumulate(runs, basis, lag, **CHAIN.states | options)


def withheld(call, doubt):
    with pytest.warns(ks.DataWarning, match=doubt.reason):
        return call()


@pytest.mark.parametrize(("lag", "memory"), [(1, "1GB"), (2, "20kB"), (3, "1GB")])
def test_the_sums_of_longer_windows_equal_a_slow_twin(lag, memory):
    chain = Chain(12, 30)
    runs, weights = markov_chain(chain.matrix, 3, 300), [1 + np.sin(np.arange(300) + k) ** 2 for k in range(3)]
    sums = dga.accumulate(runs, lambda x: x // 2, lag, weights=weights, memory=memory, folds=4, **chain.states)
    q, density = dga.committor(sums)(chain.sites), dga.stationary(sums)(chain.sites)
    stops = chain.a | chain.b

    def squares(path):
        return (np.diff(q[[path[0], *path[1:-1][stops[path[1:-1]]], path[-1]]]) ** 2).sum()

    keys = window_keys(sums.terms, lag)
    assert len(keys) >= 4
    for key in keys:
        begin, end = int(key.split()[-3]), int(key.split()[-1].split("/")[0])
        expected = 0
        for run, weight in zip(runs, weights, strict=True):
            for start in range(len(run) - end):
                path = run[start : start + end + 1]
                at_lag = squares(path) * (end - begin) / end
                if end > lag:
                    at_lag = sum(squares(path[k : k + lag + 1]) for k in range(begin, end, lag))
                from_b = np.mean([q[[path[0], *path[: k + 1][stops[path[: k + 1]]]][-1]] for k in (begin, end)])
                parts = [squares(path) - squares(path[: begin + 1]), at_lag, q[path[end]] - q[path[begin]]]
                undecided = q[path[[0, begin]]] * (1 - q[path[[0, begin]]]) * [1, not stops[path[: begin + 1]].any()]
                times = (end - begin) * from_b, end - begin
                expected += weight[start] * density[path[0]] * np.r_[parts, times, undecided]
        np.testing.assert_allclose(sums.terms[key].sum(axis=0), expected, atol=1e-8)


@pytest.mark.parametrize(("basis", "lag", "least_error"), [(COARSE, 1, 2), (COARSE, 3, 1.4), (ONE_STATE, 1, 10)])
def test_a_poor_basis_gives_the_right_rate_flux_times_and_current(basis, lag, least_error):
    sums = sums_of(basis, lag)
    found, reverse = dga.rate(sums), 1 / (1 / CHAIN.flux - 1 / CHAIN.rate)
    assert [found.rate, found.flux, found.reverse] == pytest.approx([CHAIN.rate, CHAIN.flux, reverse], rel=0.15)
    assert dga.mfpt(sums, to="B", start="A") == pytest.approx(TIME, rel=0.15)
    assert dga.mfpt(sums, to="B")(CHAIN.sites)[0] == pytest.approx(CHAIN.time_to_b[0], rel=0.15)
    named = dga.rate(sums_of(basis, lag, memory_terms=0))
    assert named.rate == pytest.approx(found.fitted.rate) and named.rate > least_error * CHAIN.rate
    current, plain = (dga.pathways(each, RUNS, bins=3).current for each in (sums, sums.fitted))
    np.testing.assert_allclose(current, plain * found.flux / named.flux)


def test_a_good_basis_keeps_its_own_rate_even_on_short_runs_out_of_equilibrium():
    short = markov_chain(CHAIN.matrix, 3000, 6, start=np.full(60, 1 / 60))
    for runs in (RUNS, short):
        found = dga.rate(sums_of(FINE, runs=runs))
        assert found.rate == found.fitted.rate == pytest.approx(CHAIN.rate, rel=0.4)


def test_where_runs_are_too_short_to_correct_it_there_is_only_a_bound(cli):
    short = markov_chain(CHAIN.matrix, 3000, 6, start=np.full(60, 1 / 60))
    sums = sums_of(ONE_STATE, runs=short, folds=20, store="rates.h5")
    assert np.isnan(list(scalars(sums, 1).values())).all()
    rows = scalar_rows(sums, 1)
    assert rows["rate"].high > CHAIN.rate and rows["mfpt_A_to_B"].low < TIME and rows["flux"].doubt == doubts.RATE_FALLS
    assert np.isnan(withheld(lambda: dga.mfpt(sums, to="B"), doubts.RATE_FALLS)(CHAIN.sites)[0])
    assert np.isnan(dga.pathways(sums, short, bins=3).current).all()
    printed = json.loads(cli("fit", "rates.h5", "--bootstrap", 5, "--json").stdout)
    assert printed["rate"] is printed["flux"] is printed["mfpt_A_to_B"] is None
    cli("report", "rates.h5")
    with open("report.html") as page:
        for shown in (repr(dga.rate(sums)), cli("fit", "rates.h5").stdout, page.read()):
            assert "below" in shown and doubts.RATE_FALLS.reason in shown


def test_windows_that_are_level_before_they_leave_an_oversampled_barrier_correct_nothing():
    short = CHAIN.simulate(5000, 10, start=np.full(60, 1 / 60))
    assert dga.rate(sums_of(lambda x: x // 5, runs=short)).estimates[1].doubt == doubts.RATE_FALLS


def test_flicker_that_has_barely_begun_counts_if_the_rate_falls_with_it():
    chain, _ = coarsely_seen()["A slow coordinate unseen, 16 states"]
    runs = chain.simulate(2000, 40, 2, start=np.full(128, 1 / 128))
    states = {"A": dga.Range(0, high=chain.a.sum()), "B": dga.Range(0, low=(~chain.b).sum())}
    found = dga.rate(dga.accumulate(runs, lambda x: x // 8, 1, **states))
    assert np.isnan(found.rate) and found.fitted.rate > 1.5 * chain.rate


def test_without_longer_windows_the_count_of_transitions_decides():
    def as_in_an_old_store(sums):
        return sums.with_record(sums.record, {key: sums.terms[key] for key in sums.terms if "squares" not in key})

    assert dga.rate(as_in_an_old_store(sums_of(COARSE))).estimates[1].doubt == doubts.FEWER_COUNTED
    nearly_right = dga.rate(as_in_an_old_store(sums_of(COARSE, 10)))
    assert nearly_right.rate == nearly_right.fitted.rate


@pytest.mark.parametrize("kind", [lambda bins: bins, lambda bins: lambda x: np.eye(bins.n)[bins(x)]])
def test_a_time_that_no_rate_checks_is_checked_at_a_longer_lag(kind):
    def time(basis, lag):
        return dga.mfpt(dga.accumulate(RUNS[:20], kind(basis), lag, B=CHAIN.states["B"], quantities="mfpt"), to="B")

    assert np.isnan(withheld(lambda: time(COARSE, 1), doubts.TIME_GROWS)(CHAIN.sites)[0])
    assert time(COARSE, 12)(CHAIN.sites)[0] == pytest.approx(CHAIN.time_to_b[0], rel=0.3)


def test_resamples_keep_the_correction_with_or_without_the_data():
    sums = sums_of(COARSE, folds=20)
    stored = ks.bootstrap(lambda sample: list(scalars(sample, 1).values()), sums, n=8, approximate=True)
    streamed = ks.bootstrap(lambda sample: list(scalars(sample, 1).values()), sums, n=8, data=RUNS)
    np.testing.assert_allclose(stored.samples, streamed.samples, rtol=0.03)
    times = ks.bootstrap(lambda sample: dga.mfpt(sample, to="B")(CHAIN.sites[:1])[0], sums, n=40)
    low, high = times.interval(0.99)
    assert low < CHAIN.time_to_b[0] < high < 2 * low


def test_labels_may_be_floats():
    labels = dga.rate(sums_of(lambda x: np.floor(x / 3.0), runs=RUNS[:20]))
    assert labels.rate == pytest.approx(dga.rate(sums_of(lambda x: x // 3, runs=RUNS[:20])).rate)


def test_a_basis_that_only_nearly_makes_the_constant_gives_no_short_time():
    def sums(width):
        return sums_of(ks.basis.Gaussians(np.linspace(0, 59, 16), width), runs=RUNS[:20])

    assert np.isnan(withheld(lambda: dga.mfpt(sums(1.3), to="B", start="A"), doubts.ROUGH_CONSTANT))
    assert dga.mfpt(sums(3), to="B", start="A") == pytest.approx(TIME, rel=0.25)


def test_a_smooth_basis_does_not_bridge_a_gap_with_a_number():
    def time(runs):
        sums = sums_of(lambda x: 1 / (1 + np.exp((30 - x) / [2, np.inf])), runs=runs, B=None, memory_terms=0)
        return dga.mfpt(sums)(np.array([42.0]))[0]

    apart = [run[:500] % 20 for run in RUNS[:5]] + [40 + run[:500] % 5 for run in RUNS[:5]]
    assert np.isnan(withheld(lambda: time(apart), doubts.NEARLY_SINGULAR))
    assert time([*apart, *[np.array([42, 12, 0])] * 3]) > 500  # three ways out are enough


def test_runs_whose_motion_is_not_the_systems_own_give_no_times(tmp_path):
    runs = RUNS[:10]
    logs = [0.6 * np.random.default_rng(k).normal(size=5000) - 0.18 for k in range(10)]
    with quietly():
        cases = {
            BIASED: sums_of(FINE, runs=runs, weights=ks.bias_weights(logs, kT=1), memory_terms=0),
            POOLED: sums_of(FINE, runs=ks.open(runs, system=["a", "b"] * 5)),
            COLLAPSED: sums_of(FINE, 12, runs, path_weights=logs),
        }
    for doubt, sums in cases.items():
        assert {row.doubt for row in scalar_rows(sums, None).values()} == {doubt}
        assert np.isnan(list(scalars(sums, None).values())).all() and dga.rate(sums.fitted).rate > 0
        withheld(lambda sums=sums: dga.mfpt(sums, to="B"), doubt).save(tmp_path / "time.h5")
        time = ks.load(tmp_path / "time.h5")
        assert np.isnan(time(CHAIN.sites)[0]) and time.fitted(CHAIN.sites)[0] > 0
    assert np.isfinite(dga.committor(cases[POOLED])(CHAIN.sites)).all()
    assert dga.rate(sums_of(FINE, 2, runs, path_weights=logs)).rate == pytest.approx(CHAIN.rate, rel=0.5)


def test_with_recycling_only_the_way_into_the_state_that_holds_the_target_stands(tmp_path):
    walkers = ks.open(write_ensemble(tmp_path / "west.h5", 30, barrier=1, recycle=True))
    start, target, middle = dga.Range(0, high=-0.85), dga.Range(0, low=0.85), dga.Range(0, 0, 0.5)
    for A, B, standing in [
        (start, target, {"rate", "mfpt_A_to_B"}),
        (target, start, {"reverse_rate", "mfpt_B_to_A"}),
        (start, middle, set()),
    ]:
        with quietly():
            rows = scalar_rows(dga.accumulate(walkers, ks.basis.Bins(16, (-1.5, 1.5)), 1, A=A, B=B), 1)
        assert {key for key, row in rows.items() if row.value > 0} == standing
        assert {row.doubt for key, row in rows.items() if key not in standing} == {RECYCLED}


def test_the_command_learns_its_basis_unless_a_store_has_another_or_data_is_scarce(cli, monkeypatch):
    monkeypatch.setattr("koopstream.dga.learned._STEPS", 300)
    noise = np.random.default_rng(0).normal(size=(4, 5000, 1))
    np.savez("runs.npz", *np.concatenate([np.array(RUNS[:4])[..., None], 100 * noise], axis=2))
    job = ["accumulate", "runs.npz", "--lags", 1, "--A", "x0 < 9", "--quantities", "committor", "--B"]
    cli(*job, "x0 > 40", "--basis", "kmeans:100", "-o", "old.h5")
    for store, region, kind in [
        ("new.h5", "x0 > 40", "LearnedStates"),
        ("old.h5", "x0 > 40", "KMeans"),
        ("scarce.h5", "x0 >= 9", "KMeans"),
    ]:
        cli(*job, region, "-o", store)
        assert type(ks.load(store).basis).__name__ == kind
