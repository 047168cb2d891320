"""A study describes its sets whether or not it can give their rates."""

import itertools
import json

import numpy as np
import pytest
from pages import table, text_of
from twins import markov_chain, quietly, slow_process

import koopstream as ks
from koopstream.kinetics import events
from koopstream.kinetics.events import least_stay, passages_by_stay
from koopstream.kinetics.landscape import CRISP, crispness_of, sampled_memberships

LAGS = [1, 2, 5, 10, 20]


def plain_passages(runs, core_of, stay):
    found = np.zeros((3, 3))
    for run in runs:
        in_cores = [core_of[label] for label in run if label in core_of]
        visits = [core for core, frames in itertools.groupby(in_cores) if len(list(frames)) >= stay]
        for start, end in itertools.pairwise(visits):
            found[start, end] += start != end
    return found


@pytest.mark.parametrize("longest", [6, 150, 3000])
def test_passages_are_those_of_a_plain_loop_however_the_runs_are_cut(longest, monkeypatch):
    pieces, of = [], events._Visits.of
    monkeypatch.setattr(events._Visits, "of", lambda *given: pieces.append(1) or of(*given))
    random, core_of = np.random.default_rng(longest), {0: 0, 1: 0, 3: 1, 6: 2}
    sizes = (60_000 // longest, 1, 2, 90_000 // longest)
    runs = [np.repeat(random.integers(-1, 8, size), random.integers(1, longest, size)) for size in sizes]
    cores = np.array(list(core_of.items())).T
    found = passages_by_stay(ks.open(runs), *cores, 3, {"memory": "500kB"})
    assert len(pieces) > 10
    for stay, passages in found.items():
        np.testing.assert_array_equal(passages, plain_passages(runs, core_of, stay))


@pytest.mark.parametrize("flicker", [0, 0.003, 0.05])
def test_flicker_is_no_event(flicker):
    wells = np.array(markov_chain([[0.995, 0.005], [0.005, 0.995]], 10, 4000))
    seen = wells ^ (np.random.default_rng(0).random(wells.shape) < flicker)
    passages = passages_by_stay(ks.open(list(seen)), np.arange(2), np.arange(2), 2, {})
    counted = passages[least_stay(passages, 25)].sum()
    assert counted == pytest.approx(np.count_nonzero(np.diff(wells)), rel=0.1 if flicker else 0)


def crispness_of_sampled_sets(labels):
    counts = ks.count(labels, None, LAGS)
    used, memberships = sampled_memberships([counts], 20, False)
    return crispness_of(memberships, memberships.argmax(axis=1), counts[1].sum(axis=1)[used])


def test_wells_are_all_found_though_some_are_soon_left_and_a_continuum_is_not_crisp():
    leaving = np.geomspace(0.003, 0.3, 10)[:, None]
    wells = np.array(markov_chain(np.eye(10) * (1 - leaving) + leaving / 10, 10, 10_000))
    crispness = crispness_of_sampled_sets(list(3 * wells + np.random.default_rng(0).integers(3, size=wells.shape)))
    assert len(crispness) == 10 and crispness.min() > CRISP
    line = ks.open(slow_process([20_000] * 5, 1))
    crispness = crispness_of_sampled_sets(ks.basis.KMeans(25, columns=[0]).fit(line)(line))
    assert 2 <= len(crispness) <= 4 and crispness.min() < CRISP


def binds_for_good(n_runs=12):
    """All runs but two bind, and none leaves."""
    is_bound = np.arange(400) > np.linspace(50, 470, n_runs)[:, None]
    return is_bound, list(np.random.default_rng(0).normal(size=(n_runs, 400, 2)) + is_bound[..., None] * [12, 0])


@pytest.mark.rendered
def test_sets_that_have_no_rates_are_on_every_route(cli):
    is_bound, runs = binds_for_good()
    for number, run in enumerate(runs):
        np.savetxt(f"run{number:02}.csv", run, delimiter=",", header="depth,tilt", comments="")
    flags = ["--dt", 1, "--unit", "ns", "--bound", 1, "--concentration", 0.01, "-o", "out", "--json"]
    printed, found = json.loads(cli("study", "run*.csv", *flags).stdout), ks.load("out/study.h5")

    assert printed["populations"] == [] and np.isnan([*found.sets.populations, found.binding.k_on]).all()
    assert np.array_equal(found.sets(found.markov.assign(runs[0])), is_bound[0])
    assert printed["landscape"]["events"] == found.landscape.events.tolist() == [[0, 10], [0, 0]]
    assert [row["events"] for row in table("out/events.csv")] == ["10", "0"]
    assert [float(row["share"]) for row in table("out/sets.csv")] == pytest.approx(
        [1 - is_bound.mean(), is_bound.mean()]
    )
    values = found.to_dataframe().groupby("quantity")["value"]
    assert values.min()["crispness"] > 0.99 and values.sum()[["binding_events", "unbinding_events"]].tolist() == [10, 0]
    page = text_of("out/report.html")
    assert "Each is a crisp well" in page and "binds 10 times, and leaves 0 times" in page and "depth = 12" in page
    assert list(table("out/figures/sampled-features.csv")[0])[:2] == ["depth", "tilt"]


def test_systems_without_wells_share_their_slices(tmp_path, hasty):
    line = slow_process([2000] * 10, 1)
    with quietly():
        found = ks.study(line, tmp_path, system=["a"] * 5 + ["b"] * 5, dim=1, states=12)
    sets = found.sets(found.markov.assign(np.concatenate(line[5:])))
    assert found.systems["b"].landscape.shares == pytest.approx(np.bincount(sets) / len(sets))
    assert not len(found.systems["b"].populations) and found.systems["a"].landscape.events.sum() > 20


def test_noise_has_no_sets(tmp_path, hasty):
    found = ks.study(np.random.default_rng(0).normal(size=(3000, 3)), tmp_path, dim=1, states=6)
    assert found.sets is None and found.landscape is None and "No process outlasts" in text_of(found.report)
