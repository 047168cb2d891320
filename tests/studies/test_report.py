"""Plots, displays and the report: the right numbers, labelled, and users' names as plain text."""

import re
from pathlib import Path

import numpy as np
import pytest
from markup_names import NAMES, moments_of, named_data
from pages import Parsed
from twins import markov_chain, slow_process

import koopstream as ks
from koopstream.kinetics.moment_windows import processes_of_moments


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return named_data(tmp_path_factory.mktemp("named"))


@pytest.fixture(scope="module")
def moments(data):
    return moments_of(data)


@pytest.mark.rendered
def test_the_report_is_self_contained_and_says_what_matters(cli, moments):
    moments.save("run.h5")
    cli("report", "run.h5", "-o", "report.html", "--lag", 2)
    page = Parsed(Path("report.html").read_text())
    assert not {tag for tag, _ in page.tags} & {"script", "b", "i", "link", "a"}
    assert all(attributes["src"].startswith("data:") for tag, attributes in page.tags if tag == "img")
    slowest = processes_of_moments(moments, ks.tica, 1, lag=2)[0][0].quoted.text
    for expected in (
        NAMES[0],
        "<b>19.csv",
        slowest,
        "<i>ps",
        "close to equilibrium",
        "too short to add a pair",
        "95 % intervals",
    ):
        assert expected in page.text
    assert "is not a report" in cli("report", "run.h5", "-o", "run.h5", status=1).stderr


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--lags 3 --symmetric", "Symmetrised moments cannot tell"),
        ("--lags 1,8 --columns 1", "the lags are too few"),
        ("--lags 1,2 --states kmeans:6 --folds 3", "from states"),
        ("--lags 1,2 --A x0<-2 --B x0>2 --basis bins:3", "MFPT from B to A"),
    ],
)
def test_every_kind_of_store_has_a_report(cli, flags, expected):
    ks.open(slow_process([5000] * 3, 2)).write("x.h5")
    cli("accumulate", "x.h5", *flags.split(), "--store", "run.h5")
    cli("report", "run.h5")
    assert expected in Parsed(Path("report.html").read_text()).text


def report_on(cli, runs, flags, *inputs):
    ks.open(runs).write("x.h5", overwrite=True)
    cli("accumulate", "x.h5", *flags.split(), "--folds", 20, "--store", "run.h5", "--overwrite")
    cli("report", "run.h5", *inputs)
    return Parsed(Path("report.html").read_text()).text


def test_tica_is_not_headlined_where_it_is_biased(cli):
    system = ks.systems.double_well()
    text = report_on(cli, system.simulate(300, 200), "--lags 2,5,10,20,50")
    low, high = map(float, re.search(r"interval (\d+) to (\d+)", text).groups())
    assert low < system.timescales[0] / system.dt < high and "so is TICA" in text


def test_a_linear_model_is_compared_with_states_on_its_modes(cli):
    random, states = np.random.default_rng(0), np.array(markov_chain([[0.99, 0.01], [0.01, 0.99]], 20, 400))
    runs = list((2 * states - 1) * random.uniform(0.5, 3, states.shape))  # a wide spread within each state
    text = report_on(cli, runs, "--lags 1,2,4", "x.h5")
    assert "Both are lower bounds" in text and "There are 2 metastable sets" in text


def test_the_inputs_must_be_those_of_the_store_and_take_its_clock(cli):
    states = np.array(markov_chain([[0.99, 0.01], [0.01, 0.99]], 20, 400))
    runs = list(states + np.random.default_rng(0).normal(0, 0.1, states.shape))
    text = report_on(cli, runs, "--lags 1,2,5 --dt 5 --unit ns", "x.h5")
    assert "mean first-passage time, MFPT (ns)" in text
    ks.open([-run for run in runs]).write("other.h5")
    assert "not what this store was made from" in cli("report", "run.h5", "other.h5", status=1).stderr


def test_two_sets_have_rates_that_runs_which_turn_back_do_not_raise(cli):
    """Runs hop often between the two middle states, where the sets meet."""
    chain = np.array([[0.98, 0.02, 0, 0], [0.5, 0.1, 0.4, 0], [0, 0.4, 0.1, 0.5], [0, 0, 0.02, 0.98]])
    runs = markov_chain(chain, 20, 20_000)
    model = ks.rate_model(ks.count(runs, None, [1, 2, 4, 8], folds=20), 2)
    exact = -np.log(np.sort(np.linalg.eigvals(chain))[-2]) / 2
    assert model.rates[[0, 1], [1, 0]] == pytest.approx([exact, exact], rel=0.08)
    assert "rate (per frames)" in report_on(cli, runs, "--states labels --lags 1,2,4,8")
