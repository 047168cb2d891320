"""The same request gives the same interval, from any thread and from the command line."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from twins import markov_chain, slow_process

import koopstream as ks
from koopstream.engine.resampling.bootstrap import Bootstrap


def test_a_statistic_that_uses_a_thread_gets_the_same_resamples():
    runs = markov_chain(np.array([[0.99, 0.01], [0.01, 0.99]]), 20, 1000)
    counts = ks.count([(run + number) % 2 for number, run in enumerate(runs)], None, 1, folds=20)

    def population(sample):
        return ks.metastable(ks.msm(sample), 2).populations[0]

    with ThreadPoolExecutor(1) as pool:
        threaded = ks.bootstrap(lambda sample: pool.submit(population, sample).result(), counts, n=20)
    np.testing.assert_allclose(threaded.samples, ks.bootstrap(population, counts, n=20).samples)
    assert threaded.samples.min() < 0.5  # the sets are not sorted anew


def test_few_folds_widen_an_interval_to_students():
    """For the mean of k folds, the bootstrap's deviation is √((k − 1) / k) standard errors."""
    samples = np.sqrt(3 / 4) * stats.norm.ppf(np.linspace(0, 1, 4001)[1:-1])
    assert Bootstrap(np.array(0.0), samples, 4, ()).interval()[1] == pytest.approx(stats.t.ppf(0.975, 3), rel=0.005)


def test_the_command_resamples_wide_moments_as_python_does(cli):
    moments = ks.accumulate(slow_process([1500] * 20, 210), 1, folds=20, store="wide.h5")
    request = ["fit", "wide.h5", "--dim", 1, "--bootstrap", 5, "--json"]
    for flags, approximate in (([], False), (["--approximate"], True)):
        printed = json.loads(cli(*request, *flags).stdout)
        python = ks.implied_timescales(moments, dim=1, n=5, approximate=approximate)
        assert printed["intervals"][0] == pytest.approx([python.low.item(), python.high.item()])
        assert printed["approximation"] == python.approximation
        assert approximate == ("span of the slow modes" in repr(python))


def test_rates_without_the_data_name_their_approximation(cli):
    data = ks.open(ks.systems.double_well().simulate(20, 1000), dt=0.002)
    states = {"A": ks.dga.Range(0, high=0.6), "B": ks.dga.Range(0, low=1.4)}
    sums = ks.dga.accumulate(data, ks.basis.Bins(10, (0, 2)), 1, **states, folds=20, store="rates.h5")
    with pytest.raises(ks.InputError, match="data="):
        ks.bootstrap(lambda sample: ks.dga.rate(sample).rate, sums, n=10)
    python = ks.bootstrap(lambda sample: ks.dga.rate(sample).rate, sums, n=10, approximate=True)
    printed = json.loads(cli("fit", "rates.h5", "--bootstrap", 10, "--json").stdout)
    assert printed["intervals"][1] == pytest.approx(python.interval(scale="log"))
    assert printed["approximation"] == python.approximation and "stationary weights" in repr(python)
