"""Times and routes between a user's own states, and the times that overlapping states spoil."""

import json

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.markov import chains

MATRIX = np.random.default_rng(0).random((7, 7)) ** 4 + 4 * np.eye(7)
MATRIX /= MATRIX.sum(axis=1, keepdims=True)
LABELS = [3 * run for run in markov_chain(MATRIX, 20, 1000)]  # so that labels are not places


def fitted(method="reversible"):
    return ks.msm(ks.count(ks.open(LABELS, dt=0.5, unit="ns"), None, 2), method=method)  # a lag is 1 ns


@pytest.mark.parametrize("method", ["reversible", "direct"])
def test_any_states_agree_with_deeptime(method):
    markov = fitted(method)
    peer = MarkovStateModel(markov.transition_matrix)
    flux, found = peer.reactive_flux([0, 4], [2, 6]), markov.pathways([12, 0], [6, 18])
    assert markov.mfpt([12, 0], [6, 18]) == pytest.approx(peer.mfpt([0, 4], [2, 6]))
    np.testing.assert_allclose(markov.committor([12, 0], {6, 18}), flux.forward_committor, atol=1e-12)
    assert found.rate == pytest.approx(flux.rate) and found.shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(found.flux, flux.net_flux, atol=1e-12)
    paths, carried = flux.pathways()
    assert found.paths[0] == tuple(3 * paths[0]) and found.shares[0] == pytest.approx(carried[0] / flux.total_flux)


def test_a_walk_on_a_line_exactly():
    markov = ks.msm(ks.count(np.r_[np.tile([0, 0, 1, 2, 3, 4, 4, 3, 2, 1], 20), 0], None, 1))  # each way has 1/2
    np.testing.assert_allclose(markov.committor(0, 4), np.arange(5) / 4, atol=1e-12)
    assert markov.mfpt(0, 4) == pytest.approx(20) and markov.pathways(0, 4).rate == pytest.approx(1 / 20)
    assert markov.pathways(4, 0).paths == ((4, 3, 2, 1, 0),)


@pytest.mark.parametrize("method", ["reversible", "direct"])
@pytest.mark.parametrize("sets", [[[18], [0, 3, 6], [9, 12, 15]], [[18], [0, 3], [9]]], ids=["all states", "cores"])
def test_the_users_sets_keep_their_order(sets, method, tmp_path):
    markov = fitted(method)
    ks.metastable(markov, sets=sets).save(tmp_path / "sets.h5")
    found = ks.load(tmp_path / "sets.h5")
    assert [labels.tolist() for labels in found.sets] == sets
    assert found(np.array([18, 15])).tolist() == [0, 2 if 15 in sets[2] else -1]
    np.testing.assert_allclose(found.populations, [markov.stationary[np.array(own) // 3].sum() for own in sets])
    np.testing.assert_allclose(found.passage_times, [[a != b and markov.mfpt(a, b) for b in sets] for a in sets])
    routes = found.pathways(0, 1)
    assert routes.rate == pytest.approx(markov.pathways(sets[0], sets[1]).rate)
    assert set(routes.paths) == {(0, 1), (0, 2, 1)} and routes.shares.sum() == pytest.approx(1)


def test_the_users_sets_are_resampled():
    counts = ks.count(LABELS, None, 1, folds=20)
    found = ks.bootstrap(lambda c: ks.metastable(ks.msm(c), sets=[[18], [0, 3]]).passage_times[0, 1], counts, n=5)
    np.testing.assert_allclose(found.samples, ks.bootstrap(lambda c: ks.msm(c).mfpt(18, [0, 3]), counts, n=5).samples)


def test_many_states_without_detailed_balance(monkeypatch):
    markov = fitted("direct")
    dense = markov.mfpt(0, 18)
    monkeypatch.setattr(chains, "_SMALL", 1)
    monkeypatch.setattr(chains, "_LARGE", 1)
    assert markov.mfpt(0, 18) == pytest.approx(dense)


def test_bad_states_are_named():
    markov = fitted()
    for action, message in [
        (lambda: markov.mfpt([0, 1], [3]), "A has 1, which"),
        (lambda: markov.committor([0], []), "B must list"),
        (lambda: markov.pathways([0, 3], [3]), "share the states 3"),
        (lambda: ks.metastable(markov, sets=[[0, 3], [3]]), "in several sets"),
        (lambda: ks.metastable(markov, sets=[[0, 3]]), "two or more"),
        (lambda: ks.metastable(markov, 2, sets=[[0], [3]]), "not both"),
    ]:
        with pytest.raises(ks.InputError, match=message):
            action()


def two_wells(noise, lags, leaving=0.002):
    """The wells are 1 apart, and each is left once in 500 frames."""
    random = np.random.default_rng(0)
    wells = np.cumsum(random.random(150_000) < leaving) % 2
    return ks.count(wells + noise * random.normal(size=len(wells)), ks.basis.Bins(14, (-0.7, 1.7)), lags, folds=20)


@pytest.mark.parametrize("lags", [[1], [1, 5, 20]], ids=["one lag", "several"])
@pytest.mark.parametrize("noise", [0.1, 0.13, 0.2, 0.25, 0.5])
def test_overlapping_sets_give_the_right_times_or_none(noise, lags):
    counts = two_wells(noise, lags)
    with quietly():
        sets, implied = ks.metastable(ks.msm(counts, 1), 2), ks.implied_timescales(counts, dim=1, n=0)
    figures = [sets.passage_times[0, 1], 1 / sets.pathways(0, 1).rate, 2 * implied.timescales[0, 0]]
    assert sets.populations == pytest.approx(0.5, abs=0.06)
    if noise < 0.15:
        assert figures == pytest.approx([500] * 3, rel=0.2)
    else:
        assert np.isnan(figures).all() and "overlap" in sets.doubt_of_passages.reason and "unresolved" in repr(sets)
        assert sets.fitted.passage_times[0, 1] < 200 and implied.to_dataframe().low[0] < 100


def test_a_markov_model_that_nobody_chose_gives_a_bound(cli):
    two_wells(0.25, [1]).save("counts.h5")
    default, named = (json.loads(cli("fit", "counts.h5", "--json", *more).stdout) for more in ([], ["--method", "msm"]))
    assert default["timescales"][0] is None and default["estimates"][0]["low"] == named["timescales"][0]


def test_sets_that_touch_on_a_barrier_give_the_times_from_well_to_well():
    energy = 4 * (np.linspace(-1.3, 1.3, 22) ** 2 - 1) ** 2
    up, down = (0.4 * np.minimum(np.exp(sign * np.diff(energy)), 1) for sign in (-1, 1))
    matrix = np.diag(up, 1) + np.diag(down, -1)
    matrix += np.diag(1 - matrix.sum(axis=1))
    peer = MarkovStateModel(matrix)
    markov = ks.msm(ks.count(peer.simulate(400_000, start=3, seed=1), None, [1, 10]), 1)
    sets, cores = ks.metastable(markov, 2), [list(range(4)), list(range(18, 22))]
    exact = [2 * peer.timescales()[0]] * 2
    assert [sets.passage_times[0, 1], 1 / sets.pathways(0, 1).rate] == pytest.approx(exact, rel=0.3)
    assert markov.mfpt(*sets.sets) < 0.7 * sets.passage_times[0, 1]
    assert sets.timescales[0] == pytest.approx(peer.timescales()[0], rel=0.2)
    assert ks.metastable(markov, sets=cores).passage_times[0, 1] == pytest.approx(peer.mfpt(*cores), rel=0.3)


def test_states_that_runs_never_leave_spoil_the_equilibrium_and_those_they_only_leave_do_not():
    common = np.tile([0, 0, 0, 1, 1], 100)
    with pytest.warns(ks.DataWarning, match="left out"):
        trapped, started = (ks.count(run, None, 1) for run in (np.r_[common, [2] * 50], np.r_[[2] * 50, common]))
        spoilt, sound, named = ks.msm(trapped), ks.msm(started), ks.msm(trapped, containing=0)
    assert np.isnan([*spoilt.stationary, *spoilt.timescales, *ks.metastable(spoilt, 2).populations]).all()
    with pytest.raises(ks.InputError, match="not seen to lead to the others.*containing="):
        _ = spoilt.weights
    for model in (sound, named, spoilt.fitted):
        assert model.stationary == pytest.approx([0.6, 0.4], abs=0.01)


def test_runs_seeded_along_a_barrier_measure_what_outlasts_them_all():
    def ladder(times):
        climbs = [(state, state + 1 - 2 * (state > 4)) for state in range(10)]
        falls = [(after, before) for before, after in climbs if {before, after} != {4, 5}]
        return ks.msm(
            ks.count([np.array(pair) for pair in times * (climbs + 9 * falls + 9 * [(0, 0), (9, 9)])], None, 1)
        )

    assert ladder(6).timescales[0] > 3000 and "longer than all the data" in ladder(1).doubts[0].reason
