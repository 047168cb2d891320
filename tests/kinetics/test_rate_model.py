"""The rate model against exact answers, and each rule of its verdict."""

import json
import os
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pages import text_of
from scipy.linalg import expm
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.base.display import interval_text
from koopstream.base.facts import Doubt
from koopstream.engine.store.terms import only
from koopstream.kinetics import rate_fit, rate_matrices, wells
from koopstream.kinetics.count_windows import shares, slow_functions
from koopstream.markov.windows import Window
from synthetic.ensemble import chain, slowest_timescale, write_ensemble
from synthetic.kinetics import HARDER, SUITE

LAGS = [1, 2, 5, 10, 20]
OVERLAPPING, SHORT = "Three states, three deviations apart", "Overlapping states, in such runs"


@cache
def counted(name, dim, n_states=30, lags=tuple(LAGS)):
    system = (SUITE | HARDER)[name]()
    runs = list(system.simulate(0)[0][..., :dim])
    return system, ks.count(runs, ks.basis.KMeans(n_states, sample=5000).fit(runs), lags, folds=20)


def holds(ends, truth, slack=0.03):
    return ((ends[..., 0] * (1 - slack) <= truth) & (truth <= ends[..., 1] * (1 + slack))).all()


@given(seed=st.integers(0, 1000), n=st.integers(2, 5), is_sparse=st.booleans())
def test_exact_counts_give_the_exact_rates(seed, n, is_sparse):
    """Each well has one state to itself and shares the others. The starts are anything, and nothing is reversible."""
    from scipy.sparse import csr_array

    random = np.random.default_rng(seed)
    rates = random.uniform(0.002, 0.02, (n, n))
    rates -= np.diag(rates.sum(axis=1))
    assume(rate_matrices.populations_of(rates).max() < 0.75)  # or a shared state counts towards the largest well's core
    emissions = shares(np.hstack([np.eye(n), random.uniform(0.5, 1, (n, 12)) / 10]))
    starts = emissions.T * random.uniform(0.2, 1, n)
    early, late = ((csr_array if is_sparse else np.array)(starts @ expm(rates * lag) @ emissions) for lag in (2, 9))
    counts = SimpleNamespace(window=Window(2, 9), early=[early], late=[late])
    counts = wells.ProjectedCounts.of(counts, slow_functions(early + late, n - 1))
    found = wells.fit_wells(counts)
    found = found.reordered(found.emissions[:, :n].argmax(axis=0))
    np.testing.assert_allclose(found.rates, rates, atol=1e-6)
    assert abs(found.blur(counts)) < 1e-5


@pytest.mark.parametrize("name", [OVERLAPPING, SHORT])
def test_overlapping_states_give_the_exact_answers(name):
    system, counts = counted(name, 3)
    model = ks.rate_model(counts)
    assert model.resolved.tolist() == [True, True] and holds(model.intervals, system.timescales)
    assert holds(model.population_intervals, system.populations)
    assert holds(model.passage_intervals, system.passage_times, 0.1) and model.detailed_balance
    assert model.rates.sum(axis=1) == pytest.approx(0) and model.populations @ model.rates == pytest.approx(0)
    assert ks.msm(counts, 1).timescales[0] < 0.2 * model.timescales[0]


def test_old_counts_of_short_runs_give_a_model_that_holds_or_say_to_count_again():
    system, counts = counted(SHORT, 3)
    folds = tuple(only(fold, lambda key: key.startswith("counts")) for fold in counts.record.folds)
    model = ks.rate_model(counts.with_record(replace(counts.record, folds=folds, total=None)), 3)
    assert holds(model.intervals[0], system.timescales[0]) or "counting again" in model.doubts[0].cure


def test_a_vibration_moves_the_lags_or_leaves_a_lower_bound():
    system, counts = counted("Two states behind a vibration", 1, lags=(1, 2, 5, 10, 20, 50, 100))
    model = ks.rate_model(counts)
    assert model.lags[0] >= 5 and len(model.rates) == 2 and holds(model.intervals, system.timescales[0], 0)
    early = ks.rate_model(counts, lags=(1, 10))
    assert early.doubts[0].at_least and "at least" in repr(early) and early.fitted.timescales[0] < 75
    assert np.isnan([early.timescales[0], early.intervals[0, 1]]).all() and early.intervals[0, 0] < system.timescales[0]


def test_diffusion_has_timescales_and_no_sets():
    system, counts = counted("Free diffusion", 1)
    model = ks.rate_model(counts)
    assert model.populations.size == 0 and model.resolved[0] and "None between which" in repr(model)
    assert model.timescales[:2] == pytest.approx(system.timescales[:2], rel=0.15)
    sliced = ks.rate_model(counts, 2)
    assert "slices of a continuum" in sliced.doubt_of_sets.reason and np.isnan(sliced.populations).all()
    assert sliced.timescales[0] == model.timescales[0]


def test_the_bulk_around_a_pocket_is_one_set():
    system, counts = counted("A ligand and its pocket", 8, 60)
    assert ks.rate_model(counts).populations == pytest.approx(np.sort(system.populations)[::-1], abs=0.06)


def test_a_driven_cycle_breaks_detailed_balance():
    system, counts = counted("A driven cycle", 3, 6)
    with pytest.warns(ks.DataWarning, match="detailed balance"):
        model = ks.rate_model(counts)
    assert model.detailed_balance is False and holds(model.passage_intervals, system.passage_times, 0.1)
    routes = model.pathways(0, 2)
    assert routes.paths[0] == (0, 1, 2) and routes.rate == pytest.approx(1 / model.passage_times[0, 2])


def test_sets_may_be_given_or_merged(tmp_path):
    model = ks.rate_model(counts := counted(OVERLAPPING, 3)[1])
    for sets in (model.sets, [np.flatnonzero(column > 0.9) for column in model.memberships.T]):
        given = ks.rate_model(counts, sets=sets[::-1])
        assert given.populations == pytest.approx(model.populations[::-1], abs=0.02)
        assert given.timescales == pytest.approx(model.timescales, rel=0.1) and (given(sets[2]) == 0).all()
    model.merged([1, 2]).save(tmp_path / "two.h5")
    two = ks.load(tmp_path / "two.h5")
    assert sorted(two.populations) == pytest.approx(sorted([model.populations[0], model.populations[1:].sum()]))
    assert holds(two.intervals, two.timescales) and two.timescales[0] == pytest.approx(model.timescales[0], rel=0.1)


def test_chance_alone_seldom_fails_the_chapman_kolmogorov_test_of_many_sets():
    steps, n_failed = expm(0.002 * (np.ones((4, 4)) - 4 * np.eye(4))), 0
    for seed in range(12):
        with quietly():
            counts = ks.count(markov_chain(steps, 6, 2000, seed), None, [1, 10, 20, 50, 100], folds=20)
            n_failed += rate_fit.fails(ks.rate_model(counts, 4, lags=(1, 10)).ck_test)
    assert n_failed == 0


def test_merged_sets_keep_the_doubt_of_their_process():
    model, doubt = ks.rate_model(counted(OVERLAPPING, 3)[1]), Doubt("a reason", "a cure")
    assert replace(model, doubts=(doubt, None)).merged([1, 2]).doubts == (doubt,)
    assert replace(model, doubts=(None, doubt)).merged([1, 2]).doubts == (None,)


def test_pooled_systems_are_never_resolved_and_missing_shards_are_named():
    runs, lags = markov_chain([[0.98, 0.02], [0.02, 0.98]], 20, 1000), [1, 2, 5, 10]
    assert ks.rate_model(ks.count(runs, None, lags, folds=20)).resolved.all()
    with quietly():
        pooled = ks.rate_model(ks.count(ks.open(runs, system=["a", "b"] * 10), None, lags, folds=20))
    assert "several systems" in pooled.doubts[0].reason
    with pytest.warns(ks.DataWarning, match="sees only part"):
        ks.rate_model(ks.count(runs, None, lags, shard=(0, 2)))


@pytest.mark.parametrize(("n_failed", "is_doubted"), [(5, False), (6, True)])
def test_many_resamples_without_a_model_are_a_doubt(n_failed, is_doubted, monkeypatch):
    attempt, calls = rate_fit.Recipe.attempt, iter(range(100))
    monkeypatch.setattr(rate_fit.Recipe, "attempt", lambda *args: None if next(calls) < n_failed else attempt(*args))
    assert (ks.rate_model(counted(OVERLAPPING, 3)[1], 3).doubt_of_sets is not None) == is_doubted


def test_a_bootstrap_of_it_gives_its_own_intervals():
    model = ks.rate_model(counts := counted(OVERLAPPING, 3)[1])
    ends = ks.bootstrap(lambda sample: ks.rate_model(sample).populations, counts, n=100).interval()
    np.testing.assert_allclose(np.transpose(ends), model.population_intervals, atol=1e-3)


def test_its_weights_give_the_equilibrium():
    system, counts = counted(SHORT, 3)
    frames = list(system.simulate(0)[0][..., :3])
    assert ks.average(frames, reweight=ks.rate_model(counts).weights) == pytest.approx(
        system.populations * 3 / 2**0.5, abs=0.12
    )


def test_a_weighted_ensemble(tmp_path):
    walkers = write_ensemble(tmp_path / "west.h5", 300, barrier=3)
    with quietly():
        model = ks.rate_model(ks.count(walkers, ks.basis.Bins(12, (-1.5, 1.5)), [2, 5, 10], folds=10))
    assert model.timescales[0] == pytest.approx(slowest_timescale(chain(3)), rel=0.3)


@given(seed=st.integers(0, 1000), n=st.integers(2, 6))
def test_a_very_fast_rate_does_not_spoil_the_populations(seed, n):
    rng = np.random.default_rng(seed)
    flux, populations = rng.uniform(0.1, 1, (n, n)), shares(10 ** rng.uniform(-18, 0, n))
    flux += flux.T
    rates = (flux - np.diag(flux.sum(axis=1))) / populations[:, None]
    assert rate_matrices.populations_of(rates) == pytest.approx(populations, rel=1e-9, abs=0)


def test_pathways_past_a_set_that_is_cut_off_are_refused():
    model = ks.rate_model(counted(OVERLAPPING, 3)[1])
    with pytest.raises(ks.InputError, match="all reach each other"):
        replace(model, rates=np.array([[-1.0, 1, 0], [1, -1, 0], [0, 0, 0]])).pathways(0, 1)


def test_negative_rates_are_taken_off_the_way_between():
    rates = np.array([[-0.9, 1, -0.1], [1, -2, 1], [-0.1, 1, -0.9]])
    np.testing.assert_allclose(
        rate_matrices.valid_rates(rates, np.full(3, 1 / 3)), [[-0.9, 0.9, 0], [0.9, -1.8, 0.9], [0, 0.9, -0.9]]
    )


def test_crossings_are_counted():
    runs = markov_chain(np.array([[0.999, 0.001], [0.001, 0.999]]), 20, 300, seed=1)
    rarer = min(sum((np.diff(run) == step).sum() for run in runs) for step in (-1, 1))
    assert 0 < rarer < 5
    with quietly():
        assert f"only about {rarer} time" in ks.rate_model(ks.count(runs, None, LAGS, folds=20), 2).doubts[0].reason


def test_a_hidden_third_state_leaves_only_a_bound():
    matrix = expm(np.array([[-0.02, 0.02, 0], [0.02, -0.024, 0.004], [0, 0.002, -0.002]]))
    runs = [np.minimum(run, 1) for run in markov_chain(matrix, 20, 5000)]
    model = ks.rate_model(ks.count(runs, None, [1, 2, 50, 100], folds=20), 2, lags=(1, 2))
    assert model.doubts[0].at_least and (model.ck_test.observed - model.ck_test.predicted).max() > 0.1


def test_sets_that_fail_the_chapman_kolmogorov_test_have_timescales_and_no_rates():
    """The counts at one lag, which no window has, are those of a shorter one."""
    counts = ks.count(markov_chain([[0.99, 0.01], [0.01, 0.99]], 20, 2000), None, [1, 2, 5, 10, 11, 12, 50], folds=20)
    assert ks.rate_model(counts, 2).doubt_of_sets is None
    folds = tuple({**fold, "counts/11": fold["counts/1"]} for fold in counts.record.folds)
    model = ks.rate_model(counts.with_record(replace(counts.record, folds=folds, total=None)), 2)
    assert model.resolved[0] and "Chapman–Kolmogorov" in model.doubt_of_sets.reason and np.isnan(model.rates).all()


def test_a_part_that_is_not_connected_leaves_nothing_resolved():
    runs = markov_chain(np.array([[0.98, 0.02], [0.02, 0.98]]), 20, 1000)
    with quietly():
        model = ks.rate_model(ks.count([*runs, np.full(2000, 2)], None, LAGS, folds=20))
    assert "not connected" in model.doubts[0].reason


def test_the_commands_show_the_same_verdict(cli):
    (counts := counted(OVERLAPPING, 3)[1]).save("counts.h5")
    model, printed = ks.rate_model(counts), json.loads(cli("fit", "counts.h5", "--json", "-o", "model.h5").stdout)
    assert printed["intervals"] == model.intervals.tolist() and printed["doubts"] == [None, None]
    assert json.loads(cli("fit", "counts.h5", "--lag", 2, "--json").stdout)["method"] == "msm, reversible"
    assert len(json.loads(cli("fit", "counts.h5", "--sets", 2, "--lags", "2,10", "--json").stdout)["rates"]) == 2
    reseeded = json.loads(cli("fit", "counts.h5", "--seed", 3, "--json").stdout)
    assert reseeded["intervals"] == ks.rate_model(ks.load("counts.h5"), seed=3).intervals.tolist()
    for refused in (["--level", 0.9, "-o", "no.h5"], ["--dim", 1], ["counts.h5"]):
        assert "rate model" in cli("fit", "counts.h5", "--method", "rate-model", *refused, status=1).stderr
    assert not os.path.exists("no.h5")
    cli("report", "counts.h5")
    assert interval_text(model.timescales[1], model.intervals[1]) in text_of("report.html")
    np.save("frames.npy", np.eye(3) * 3)
    for source in ("counts.h5", "model.h5"):
        cli("project", source, "frames.npy", "--write", "sets", "-o", "sets.npy", "--overwrite")
        assert np.load("sets.npy").ravel().tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((226.8, 198.2, 265.4), "230 (200 to 270)"),
        ((0.5061, 0.4362, 0.5623), "0.51 (0.44 to 0.56)"),
        ((1234.5, 1230.1, 1239.2), "1,234 (1,230 to 1,239)"),
        ((0.0123, 0.0004, 0.31), "0.012 (0.0004 to 0.310)"),
        ((40.0, 3.0, np.inf), "40 (3 to inf)"),
    ],
)
def test_numbers_are_rounded_to_what_their_intervals_support(figures, text):
    assert interval_text(figures[0], figures[1:]) == text


def test_relaxation_within_the_starting_well_is_no_drift():
    """Without the Markov model's weights, the timescale is half as long again and a population is negative."""
    system = ks.systems.double_well()
    runs = system.simulate(seed=0)
    model = ks.rate_model(counts := ks.count(runs, ks.basis.KMeans(25).fit(runs), LAGS, folds=20))
    assert model.resolved.tolist() == [True] and holds(model.intervals, system.timescales[0] / system.dt)
    assert holds(model.population_intervals, [0.764, 0.236], 0)
    assert ks.rate_model(counts, lags=(1, 5)).populations == pytest.approx([0.77, 0.23], abs=0.05)


def test_slices_that_need_negative_rates_are_no_sets():
    system = HARDER["Diffusion down a slope"]()
    runs = list(system.simulate(3)[0][..., :1])
    counts = ks.count(runs, ks.basis.KMeans(25).fit(runs), LAGS, folds=20)
    model = ks.rate_model(counts)
    assert not len(model.rates) and model.resolved[0] and holds(model.intervals[0], system.timescales[0])
    for needs_sets in (lambda: model.pathways(0, 1), lambda: ks.plots.network(model), lambda: model.merged([0, 1])):
        with pytest.raises(ks.InputError, match="no sets"):
            needs_sets()
    with quietly():
        assert np.isnan(ks.rate_model(counts, 4).rates).all()


def test_the_lags_follow_a_timescale_that_rises_past_its_first_value():
    system, counts = counted("A double well behind a slow vibration", 1, lags=(1, 2, 5, 10, 20, 50, 100, 200, 500))
    model = ks.rate_model(counts)
    assert model.resolved[0] and holds(model.intervals[0], system.timescales[0])


def test_sets_are_written_from_a_store_of_one_lag(cli):
    np.save("labels.npy", markov_chain([[0.99, 0.01], [0.01, 0.99]], 1, 2000)[0])
    ks.count("labels.npy", None, 1, store="counts.h5")
    cli("project", "counts.h5", "labels.npy", "--method", "rate-model", "--sets", 2, "-o", "sets.npy")
    assert (np.load("sets.npy").ravel() == np.load("labels.npy")).mean() in (0, 1)


@pytest.mark.parametrize(("flip", "noise", "are_given"), [(0.02, 0.1, True), (0.02, 0.5, False), (0.00005, 0.1, False)])
def test_the_weights_of_a_bias_give_the_populations_of_distinct_sets(flip, noise, are_given, tmp_path):
    random = np.random.default_rng(0)
    wells = np.cumsum(random.random(40_000) < flip) % 2  # a bias has made them equally likely
    labels = np.clip(5 * (wells + noise * random.normal(size=len(wells))) + 3, 0, 10).astype(int)
    weights = ks.bias_weights(np.log(19) * wells, kT=1)
    counts = ks.count(labels, None, [1, 2, 5, 10, 20], weights=weights, folds=20)
    ks.rate_model(counts, 2).save(tmp_path / "model.h5")
    model = ks.load(tmp_path / "model.h5")
    rows = model.estimates.only("population")
    assert np.isnan(model.passage_times).all() and np.isnan(model.timescales).all()
    if not are_given:
        assert np.isnan(model.populations).all() and all(row.doubt for row in rows)
        return
    assert model.populations == pytest.approx([0.95, 0.05], rel=0.1) and 8 in model.sets[0]
    assert 0.04 < rows[1].low < 0.05 < rows[1].high < 0.065 and rows[1].doubt is None
    low, high = ks.bootstrap(lambda sums: ks.rate_model(sums, 2).populations[1], counts, n=10).interval()
    assert 0.035 < low < 0.05 < high < 0.07
