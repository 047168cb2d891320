"""What follows from a Markov state model: weights, correlations and propagation."""

from pathlib import Path

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from twins import markov_chain, quietly, slow_process

import koopstream as ks

MATRIX = np.random.default_rng(0).random((6, 6)) ** 3 + 5 * np.eye(6)
MATRIX /= MATRIX.sum(axis=1, keepdims=True)
LABELS = [*markov_chain(MATRIX, 10, 500), np.array([8, 8, 8, 8, 2, 2])]  # 8 is left out


@pytest.fixture(params=["reversible", "direct"])
def markov(request):
    with quietly():
        return ks.msm(ks.count(LABELS, None, 2), method=request.param)


@pytest.mark.parametrize("role", ["reweight", "weights"])
def test_weighted_labels_have_the_stationary_distribution(markov, role):
    found = ks.average(LABELS, lambda labels: labels == np.arange(9), **{role: markov.weights})
    np.testing.assert_allclose(found, markov.mean, atol=1e-14)
    surface = ks.free_energy(LABELS, bins=np.arange(10) - 0.5, **{role: markov.weights})
    np.testing.assert_allclose(surface.probability, markov.mean, atol=1e-14)
    assert markov.weights(np.array([7, 8, 50])).tolist() == [0, 0, 0]


@pytest.mark.parametrize("width", [1, 2, 4])  # as wide as labels, as neither, and as the memberships of the states
def test_a_saved_model_takes_frames_and_labels(width, tmp_path):
    runs = [np.random.default_rng(seed).normal(size=(400, width)).cumsum(axis=0) % 4 for seed in range(3)]
    states = ks.basis.Bins(4, (0, 4), columns=[0])
    counts, labels = ks.count(runs, states, 3), [states(run) for run in runs]
    ks.msm(counts).save(tmp_path / "msm.h5")
    markov = ks.load(tmp_path / "msm.h5")
    np.testing.assert_array_equal(markov.assign(runs[0]), labels[0])
    for given in (runs[0], labels[0], labels[0].astype(float), np.eye(4)[labels[0]]):
        np.testing.assert_array_equal(markov.transform(given), markov.eigenvectors[labels[0]])
    for data in (runs, labels, markov.assign(runs)):
        np.testing.assert_array_equal(markov.transform(data).load()[1], markov.eigenvectors[labels[1]])
        for weights in (markov.weights, ks.equilibrium_weights(counts, 3)):
            found = ks.average(data, [np.eye(4)[run] for run in labels], reweight=weights)
            np.testing.assert_allclose(found, markov.stationary)
    again = ks.msm(ks.count(runs, markov.assign, 3))
    np.testing.assert_array_equal(again.weights(runs[0]), markov.weights(runs[0]))
    earlier, later = (np.concatenate([run[part] for run in labels]) for part in (slice(-3), slice(3, None)))
    np.testing.assert_allclose(
        ks.correlation(runs, states, lags=3, reweight=markov.weights),
        np.average(earlier * later, weights=markov.weights(earlier)),
    )


def test_the_weights_multiply_those_of_the_counts():
    runs, states, own = slow_process([3000, 3000], 1), ks.basis.Bins(3, (-1, 1)), [1.0, 5.0]
    markov = ks.msm(ks.count(runs, states, 1, weights=own))
    found = ks.average(runs, states, weights=own, reweight=markov.weights)
    np.testing.assert_allclose(found, markov.stationary @ np.arange(3))
    with pytest.raises(ks.InputError, match="same weights"):
        ks.average(runs, reweight=markov.weights)


def test_correlations_equal_deeptimes(markov):
    first, second = np.random.default_rng(1).normal(size=(2, 9))
    peer = MarkovStateModel(markov.transition_matrix).correlation(first[:6], second[:6], maxtime=8)[1]
    np.testing.assert_allclose(markov.correlation(first, second, [7, 0, 3]), peer[[7, 0, 3]].real)
    both = markov.correlation(np.c_[first, second][:6], steps=3)
    np.testing.assert_allclose(both[0, 1], peer[3].real)


@pytest.mark.parametrize("steps", [0, 3, 100])
def test_propagation_is_a_power_of_the_matrix(markov, steps):
    power, values = np.linalg.matrix_power(markov.koopman_matrix.toarray(), steps), np.arange(9.0) ** 2
    np.testing.assert_allclose(markov.propagate(values, steps)(np.arange(10)), np.r_[power @ values[:6], [np.nan] * 4])
    np.testing.assert_allclose(markov.propagate(steps=steps)(np.arange(6))[:, :6], power)
    density = markov.propagate_density(np.array([1, 1, 4]), steps)
    np.testing.assert_allclose(density(markov.states) * markov.stationary, (2 * power[1] + power[4]) / 3)
    with pytest.raises(ks.InputError, match="connected"):
        markov.propagate_density(np.array([1, 8]))


def test_a_feature_of_whole_numbers_is_not_silently_read_as_labels():
    contacts = LABELS[0][:, None]
    markov = ks.msm(ks.count(contacts, ks.basis.Bins(2, (0, 6)), 1))
    with pytest.raises(ks.InputError, match="may be labels"):
        ks.average(contacts, reweight=markov.weights)
    labels = markov.assign([contacts])
    assert ks.average(labels, reweight=markov.weights) == pytest.approx(markov.stationary[1])


def test_a_model_of_the_first_release_transforms_labels_and_has_no_weights():
    markov = ks.load(Path(__file__).parents[1] / "stores" / "version1" / "markov_model.h5")
    np.testing.assert_array_equal(markov.transform(markov.states), markov.eigenvectors[markov.states].real)
    with pytest.raises(ks.InputError, match="Fit it again"):
        _ = markov.weights


def test_a_round_value_of_the_one_feature_is_not_silently_read_as_a_label():
    frames = ks.systems.double_well().simulate(10, 2000)
    markov = ks.msm(ks.count(frames, ks.basis.Bins(20, (0, 2)), 5))
    with pytest.raises(ks.InputError, match="may be labels"):
        markov.transform(np.array([[1.0]]))
    assert markov.transform(np.array([10]))[0, 0] == markov.transform(np.array([[1.01]]))[0, 0]
