"""A study of several systems, against exact answers."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pages import Parsed, table, text_of
from scipy.linalg import expm
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.base.facts import POOLED
from koopstream.kinetics.systems import compared

QUICK = {"states": 12, "threads": 1}
PLACES = np.array([[0, 0, 0], [5, 0, 0], [0, 5, 0]])


def runs_of(rates, seed, shift=0, n_runs=20, length=2000, places=PLACES):
    rates = np.array(rates, float)
    wells = np.array(markov_chain(expm(rates - np.diag(rates.sum(axis=1))), n_runs, length, seed))
    return ks.open(list(places[wells] + shift + np.random.default_rng(seed).normal(size=(n_runs, length, 3))))


def holds(ends, truth):
    return bool(np.all((ends[..., 0] <= truth) & (truth <= ends[..., 1])))


def test_each_system_has_its_own_figures_on_shared_sets(cli):
    """The mutant turns the populations round, shifts both wells, and differs for good in a third feature."""
    runs_of([[0, 0.01], [0.04, 0]], 0).write("wt.h5"), runs_of([[0, 0.006], [0.002, 0]], 1, [0.7, 0, 9]).write("mu.h5")
    mutant = "=K2A <b>/x"
    names = ["--system", "wt", "--system", mutant]
    printed = json.loads(cli("study", "wt.h5", "mu.h5", *names, "--states", 12, "-o", "out", "--json").stdout)
    found = ks.load("out/study.h5")
    wild, other = found.systems["wt"], found.systems[mutant]

    assert not found.resolved.any() and np.isnan(found.timescales).all() and np.isnan(found.populations).all()
    assert wild.resolved[0] and holds(wild.intervals[0], 20) and holds(wild.population_intervals, [0.8, 0.2])
    assert other.resolved[0] and holds(other.intervals[0], 125) and holds(other.population_intervals, [0.25, 0.75])
    assert holds(other.ddG_intervals, [0, -np.log(12)]) and np.ptp(other.ddG_intervals[1]) < 1
    assert holds(other.rate_ratio_intervals[[0, 1], [1, 0]], [0.6, 0.05]) and wild.ddG.tolist() == [0, 0]
    assert found.sets(found.markov.assign(PLACES[:2] + 0.0)).tolist() == [0, 1]

    assert printed["systems"][mutant]["ddG"] == other.ddG.tolist() and printed["timescales"] == [None]
    assert float(table("out/ddG.csv")[0]["ddG_kT"]) == other.ddG[1]
    assert [row["system"] for row in table("out/populations.csv")] == ["wt", "wt", f"'{mutant}", f"'{mutant}"]
    page = Parsed(Path("out/report.html").read_text())
    assert page.text.count("In brackets are 95 % intervals") == 1
    assert "b" not in {tag for tag, _ in page.tags} and f"In {mutant} against wt, ΔΔG" in page.text
    assert Path("out/figures/_K2A__b__x-implied_timescales.svg").exists() and "wt: timescale 1" in repr(found)
    with quietly():
        repeated = runpy.run_path("out/repeat.py")["models"]
    assert repeated[mutant].populations == pytest.approx(other.populations[::-1])


THREE = [[0, 0.01, 0.004], [0.02, 0, 0.004], [0.02, 0.01, 0]]


@pytest.mark.parametrize(("order", "sets"), [(["full", "part"], None), (["part", "full"], 3)])
def test_a_set_that_one_system_never_visits_gets_a_bound(order, sets, tmp_path):
    data = {"full": runs_of(THREE, 0), "part": runs_of([[0, 0.01], [0.02, 0]], 1)}
    found = ks.study([data[name] for name in order], tmp_path, system=order, dim=2, sets=sets, **QUICK)
    part, second = found.systems["part"], found.systems[order[1]]
    assert part.visited.tolist() == [True, True, False] and holds(part.population_intervals[:2], [2 / 3, 1 / 3])
    assert 3 * 25 / 40_000 < part.population_intervals[2, 1] < 0.01 and part.resolved[0]
    sign = 1 if second is part else -1
    assert np.isnan([second.ddG[2], part.populations[2]]).all() and 2 < sign * np.nanmin(second.ddG_intervals[2]) < 5
    assert holds(second.ddG_intervals[1], 0) and "lives no longer than" in text_of(found.report)
    assert ("at least" if second is part else "below") in text_of(found.report)


def test_a_system_that_stays_in_one_set_has_no_rates(tmp_path):
    stuck = runs_of([[0]], 1, places=PLACES[1:])
    with quietly():  # of the few frames that stray into the other set's states
        found = ks.study([runs_of([[0, 0.01], [0.04, 0]], 0), stuck], tmp_path, system=["wt", "stuck"], dim=1, **QUICK)
    stuck = found.systems["stuck"]
    assert stuck.fitted.populations.tolist() == [0, 1] and not stuck.resolved[0] and np.isnan(stuck.rates).all()
    assert np.isnan(stuck.ddG[1]) and stuck.ddG_intervals[1, 1] < -4 and "stays in one set" in text_of(found.report)


def test_systems_that_each_have_a_set_of_their_own(tmp_path):
    rates = [[0, 0.01], [0.02, 0]]
    data = [runs_of(rates, 0), runs_of(rates, 1, places=PLACES[[0, 2]])]
    found = ks.study(data, tmp_path, system=["a", "b"], dim=2, **QUICK)
    assert [each.visited.tolist() for each in found.systems.values()] == [[True, True, False], [True, False, True]]
    assert all(holds(each.intervals[0], 100 / 3) for each in found.systems.values())


def test_a_system_that_crosses_once_is_not_compared(tmp_path):
    once = np.random.default_rng(0).normal(size=(4000, 3)) + np.repeat(PLACES[:2], 2000, axis=0)
    with quietly():
        found = ks.study([runs_of([[0, 0.01], [0.04, 0]], 0), once], tmp_path, system=["wt", "once"], dim=1, **QUICK)
    once = found.systems["once"]
    assert found.systems["wt"].resolved[0] and not once.resolved.any() and np.isnan(once.ddG).all()
    assert np.isnan(once.populations).all() and "cannot be compared" in text_of(found.report)


def test_a_difference_has_the_errors_and_doubts_of_both_systems(tmp_path):
    runs = runs_of([[0, 0.01], [0.04, 0]], 0).load()
    shifted = ks.open([run + 1e-3 for run in runs])
    found = ks.study([ks.open(runs), shifted], tmp_path, system=["a", "b"], dim=1, **QUICK).systems["b"]
    doubted = compared(found, replace(found, doubt_of_sets=POOLED))
    assert found.doubt_of_differences is None and doubted.doubt_of_differences == POOLED and "doubt" in repr(doubted)
    own = np.ptp(np.log(found.rate_intervals[0, 1]))
    assert np.ptp(np.log(found.rate_ratio_intervals[0, 1])) == pytest.approx(np.sqrt(2) * own, rel=0.3)
