"""A study of biased runs gives populations and no kinetics."""

import json
import runpy

import numpy as np
import pytest
from pages import table, text_of
from twins import markov_chain, quietly

import koopstream as ks
from synthetic.umbrella import hidden_barrier

RARE = 1 / (1 + np.exp(3.5))


@pytest.fixture
def colvar(cli):
    """A bias of 3.5 kT has made two wells equally likely."""
    (wells,) = markov_chain([[0.98, 0.02], [0.02, 0.98]], 1, 20_000)
    x = wells + np.random.default_rng(0).normal(0, 0.1, len(wells))
    np.savetxt("COLVAR", np.c_[np.arange(len(x)), x, -7 * wells], header="#! FIELDS time x opes.bias", comments="")
    np.save("x.npy", x)
    return x, wells


@pytest.mark.parametrize("inputs", [["COLVAR"], ["x.npy", "--weights", "COLVAR"]])
def test_the_weights_of_a_bias_give_the_true_populations(inputs, cli, colvar):
    flags = ["--bias", "opes.bias", "--kT", 2, "--states", 8, "--observables", "x.npy", "-o", "out", "--json"]
    printed = json.loads(cli("study", *inputs, *flags).stdout)
    low, high = printed["population_intervals"][1]
    assert low < RARE < high < 1.5 * low and printed["timescales"] == [None] and printed["resolved"] == [False]
    assert printed["observed"][0] == pytest.approx(RARE, abs=0.006) and printed["rates"] == []
    assert "bias" in table("out/timescales.csv")[0]["doubt"] and "no timescales or rates" in text_of("out/report.html")
    with quietly():
        assert runpy.run_path("out/repeat.py")["sets"].populations == pytest.approx(printed["populations"])


def test_without_its_weights_a_biased_table_gives_nothing(colvar):
    with pytest.warns(ks.DataWarning, match="give the weights of the bias"):
        found = ks.study("COLVAR", "out", columns="x", states=8)
    assert not found.resolved.any() and np.isnan(found.timescales).all() and not len(found.populations)


def test_any_weights_that_vary_within_runs_are_those_of_a_bias(colvar):
    x, wells = colvar
    with pytest.warns(ks.DataWarning, match="No kinetics"):
        found = ks.study(x, "out", weights=np.exp(-3.5 * wells), states=8)
    assert found.populations[1] == pytest.approx(RARE, rel=0.2)
    runs = np.split(x, 20)
    assert ks.study(runs, "by run", weights=np.linspace(1, 2, 20), states=8).intervals[0, 1] > 24.5


def test_the_weights_of_umbrella_windows_give_populations_without_intervals(tmp_path):
    system = hidden_barrier(3000, 0)
    with quietly():
        weights = ks.mbar(ks.Ensembles.umbrella(system.x, system.centres, system.springs, kT=1)).weights
        found = ks.study(system.x, tmp_path, weights=weights, states=14)
    right = ks.average(ks.open(system.x).map(lambda x: x > 0), weights=weights)
    assert found.populations == pytest.approx(sorted([right, 1 - right], reverse=True), abs=0.02)
    assert np.isnan(found.population_intervals).all() and "no true intervals" in text_of(found.report)


def test_biased_runs_of_several_systems_are_refused(colvar):
    with pytest.raises(ks.InputError, match="one system at a time"):
        ks.study(np.split(colvar[0], 2), "out", system=["a", "b"], weights=np.split(np.exp(-3.5 * colvar[1]), 2))


def test_weight_that_is_in_no_set_is_named(colvar):
    x, wells = colvar
    far = np.random.default_rng(1).normal(5, 0.1, 2000)
    with pytest.warns(ks.DataWarning) as said:
        ks.study([x, far], "out", weights=[np.exp(-3.5 * wells), np.ones(2000)], states=8, sets=2)
    assert any("States with 16% of the weight" in str(each.message) for each in said)


def test_one_well_is_no_sets(tmp_path):
    (steps,) = markov_chain((np.eye(20, k=1) + np.eye(20, k=-1) + np.diag([2] + [1] * 18 + [2])) / 3, 1, 20_000)
    with quietly():
        found = ks.study(steps + 0.0, tmp_path, weights=np.exp(-((steps - 10) ** 2) / 20), states=10)
    assert found.sets is None and "no high barrier" in text_of(found.report)
