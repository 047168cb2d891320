"""A statistic that reads frames gets those of its resample, or is refused."""

import numpy as np
import pytest
from twins import markov_chain, quietly, slow_process

import koopstream as ks

LABELS = markov_chain(np.array([[0.98, 0.02], [0.02, 0.98]]), 20, 500)


@pytest.mark.parametrize("runs", [LABELS, [np.concatenate(LABELS)]], ids=["whole runs", "blocks of one"])
def test_a_reweighted_average_or_histogram_is_the_resamples_population(runs):
    def three_ways(sample):
        markov = ks.msm(sample)
        surface = ks.free_energy(runs[::-1], bins=2, reweight=markov.weights)
        return markov.stationary[1], ks.average(runs, reweight=markov.weights), surface.probability[1]

    samples = ks.bootstrap(three_ways, ks.count(runs, None, 3, folds=20), n=8).samples
    np.testing.assert_allclose(samples[:, 1:], samples[:, [0, 0]], rtol=1e-9)


def test_koopman_weights_get_their_frames():
    runs = slow_process([200] * 20, 1)

    def both_ways(sample):
        return ks.koopman(sample).mean[0], ks.average(runs, reweight=ks.equilibrium_weights(sample))

    samples = ks.bootstrap(both_ways, ks.accumulate(runs, 1, folds=20), n=8).samples
    np.testing.assert_allclose(samples[:, 1], samples[:, 0], rtol=1e-7)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda sample: ks.average(LABELS, weights=ks.msm(sample).weights(LABELS)),
        lambda sample: ks.average(ks.msm(sample).transform(LABELS), np.square),
        lambda sample: ks.average([run + 0.0 for run in LABELS], reweight=ks.msm(sample).weights),
    ],
    ids=["weights as data", "modes", "another copy"],
)
def test_any_other_pass_over_the_runs_is_refused(statistic):
    with pytest.raises(ks.InputError, match="would get all their frames"):
        ks.bootstrap(statistic, ks.count(LABELS, None, 1, folds=20), n=4)


def test_other_runs_may_be_read():
    with quietly():
        found = ks.bootstrap(
            lambda sample: ks.average(np.array([0, 1, 1, 0]), reweight=ks.msm(sample).weights),
            ks.count(LABELS, None, 1, folds=20),
            n=4,
        )
    assert np.isfinite(found.samples).all()
