"""Metastable sets against deeptime and exact answers."""

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from twins import quietly

import koopstream as ks
from koopstream.markov import chains, pcca
from koopstream.markov.metastable import sets_by_gap


def wells(n_wells, per_well=8, seed=0, frames=60_000):
    """Return the labels of a walk among wells that all touch, with unequal depths."""
    rng = np.random.default_rng(seed)
    well = np.repeat(np.arange(n_wells), per_well)
    flows = rng.random((len(well),) * 2) ** 3 * np.where(well[:, None] == well, 1.0 + well, 0.02)
    flows += flows.T
    return MarkovStateModel(flows / flows.sum(axis=1, keepdims=True)).simulate(frames, start=0, seed=seed + 1)


def fitted(labels, **options):
    return ks.msm(ks.count(ks.open(labels, dt=0.5, unit="ns"), None, lags=2), **options)


def crispness(memberships, stationary):
    return (stationary @ memberships**2 / (stationary @ memberships)).sum()


@pytest.mark.parametrize("n", [2, 3, 4])
def test_all_agrees_with_deeptime(n):
    markov = fitted(wells(n))
    found, theirs = ks.metastable(markov), MarkovStateModel(markov.transition_matrix)
    twin = theirs.pcca(n)
    assert sorted(map(list, found.sets)) == sorted(map(list, twin.sets))
    assert crispness(found.memberships, markov.stationary) >= crispness(twin.memberships, markov.stationary) - 1e-7
    order = [twin.assignments[labels[0]] for labels in found.sets]
    np.testing.assert_allclose(found.memberships, twin.memberships[:, order], atol=0.02)  # theirs stops early
    np.testing.assert_allclose(found.memberships.sum(axis=1), 1)
    populations = [theirs.stationary_distribution[labels].sum() for labels in found.sets]
    np.testing.assert_allclose(found.populations, sorted(populations, reverse=True))
    np.testing.assert_allclose(found.free_energies, np.log(populations[0] / np.array(populations)), atol=1e-9)
    times = [[theirs.mfpt(a, b) for b in found.sets] for a in found.sets]  # the lag is 1 ns
    np.testing.assert_allclose(found.passage_times, times)

    routes, flux = found.pathways(0, n - 1), theirs.reactive_flux(found.sets[0], found.sets[-1])
    assert routes.rate == pytest.approx(flux.rate)
    groups, coarse = flux.coarse_grain(found.sets)
    numbers = [int(found(np.array([min(group)]))[0]) for group in groups]
    paths, carried = coarse.pathways()
    expected = {tuple(numbers[k] for k in path): c / coarse.total_flux for path, c in zip(paths, carried, strict=True)}
    assert dict(zip(routes.paths, routes.shares, strict=True)) == pytest.approx(expected)


def test_two_states_exactly():
    labels = np.tile(np.repeat([0, 1], [10, 30]), 5)
    found = ks.metastable(ks.msm(ks.count(ks.open(np.append(labels, 0), dt=2, unit="ps"), None, lags=1)))
    assert [labels.tolist() for labels in found.sets] == [[1], [0]]
    np.testing.assert_allclose(found.populations, [0.75, 0.25])
    np.testing.assert_allclose(found.passage_times, [[0, 60], [20, 0]])
    assert found.pathways(0, 1).rate == pytest.approx(1 / 60)
    assert "0.75" in repr(found) and "0 → 1" in repr(found.pathways(0, 1))


def test_the_models_dim_does_not_matter():
    labels = wells(3)
    np.testing.assert_allclose(
        ks.metastable(fitted(labels, dim=1)).memberships, ks.metastable(fitted(labels)).memberships, atol=1e-8
    )


@pytest.mark.parametrize("large", [5, 2000], ids=["iterated", "factorised"])
def test_sparse_algebra_gives_the_same(large, monkeypatch):
    labels = wells(3)
    dense = ks.metastable(fitted(labels))
    times, routes = dense.passage_times, dense.pathways(0, 1)
    monkeypatch.setattr(chains, "_SMALL", 5)
    monkeypatch.setattr(chains, "_LARGE", large)
    monkeypatch.setattr(pcca, "_AT_ONCE", 1)
    sparse = ks.metastable(fitted(labels))
    np.testing.assert_allclose(sparse.memberships, dense.memberships, atol=1e-7)
    np.testing.assert_allclose(sparse.passage_times, times, rtol=1e-10)
    np.testing.assert_allclose(sparse.pathways(0, 1).flux, routes.flux, rtol=1e-10)


def test_it_maps_labels_and_is_saved(tmp_path):
    labels = np.append(2 * wells(2, frames=5000), [99, 99])
    with pytest.warns(ks.DataWarning, match="left out"):
        found = ks.metastable(fitted(labels))
    found.save(tmp_path / "sets.h5")
    loaded = ks.load(tmp_path / "sets.h5")
    assert repr(loaded) == repr(found)
    asked = np.array([found.sets[0][0], found.sets[1][0], 1, 99, 1000, -1, np.nan])
    assert loaded(asked).tolist() == [0, 1, -1, -1, -1, -1, -1]
    assert ks.average(ks.open(labels), loaded) == pytest.approx(found(labels).mean())
    assert ks.average(loaded(ks.open(labels))) == pytest.approx(found(labels).mean())
    with pytest.raises(ks.InputError, match="through their states"):
        found(np.array([0.5]))


@pytest.mark.parametrize(
    ("timescales", "n"),
    [
        ([100, 50, 0.5], 3),
        ([1000, 3, 0.001], 2),
        ([100, 90, 80, 4, 3], 4),
        ([0.5, 0.4, 0.001], 2),
        ([np.inf, np.inf, 5, np.nan], 3),
        ([9, 8, np.nan], 3),
        ([7], 2),
        ([], 2),
    ],
)
def test_the_gap(timescales, n):
    assert sets_by_gap(timescales, 1.0) == n


def test_bad_input():
    labels = wells(2, frames=5000)
    with pytest.raises(ks.InputError, match="detailed balance"):
        ks.metastable(fitted(labels, method="direct"))
    with pytest.raises(ks.InputError, match=r"koopstream\.msm"):
        ks.metastable(ks.count(labels, None, lags=1))
    with pytest.raises(ks.InputError, match="fewer sets"):
        ks.metastable(fitted(labels), 17)
    with pytest.raises(ks.InputError, match="two different sets"):
        ks.metastable(fitted(labels)).pathways(0, 2)
    assert "within about a lag" in repr(ks.metastable(fitted(np.random.default_rng(0).integers(2, size=2000))))


def test_many_sets_are_about_as_crisp_as_by_linear_programmes(monkeypatch):
    from koopstream.markov import pcca

    random = np.random.default_rng(0)
    wells = np.cumsum((random.random(100_000) < 0.02) * random.integers(8, size=100_000)) % 8
    model = ks.msm(ks.count(5 * wells + random.integers(5, size=len(wells)), None, 1), dim=7)
    twin = pcca.memberships(model.eigenvectors)
    monkeypatch.setattr(pcca, "_MOST_BY_CORNERS", 2)
    np.testing.assert_allclose(pcca.memberships(model.eigenvectors), twin, atol=0.01)


def test_a_markov_model_prints_the_states_that_it_has():
    labels = np.r_[9, np.random.default_rng(0).integers(1, 4, 500)]
    with quietly():
        assert ks.msm(ks.count(labels, None, 1)).description()["states"] == "3, and 1 left out"
