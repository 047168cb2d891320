"""Results go to other processes and are copied, as multiprocessing, joblib and scikit-learn do with them."""

import copy
import pickle

import numpy as np
import pytest
from twins import markov_chain, quietly

import koopstream as ks

WELLS = np.array(markov_chain([[0.97, 0.03], [0.03, 0.97]], 8, 400))
RUNS = list(3 * WELLS[..., None] + np.random.default_rng(0).normal(0, 0.4, (8, 400, 3)))
REGIONS = {"A": ks.dga.Range(0, high=0), "B": ks.dga.Range(0, low=3)}


def counts():
    return ks.count(RUNS, ks.basis.Bins(5, columns=[0]).fit(RUNS), [1, 2, 5])


def dga_sums():
    return ks.dga.accumulate(RUNS, ks.basis.Bins(5, columns=[0]).fit(RUNS), 1, **REGIONS)


MAKERS = {
    "moments": lambda: ks.accumulate(RUNS, [1, 2], folds=2),
    "merged folds": lambda: sum(ks.accumulate(RUNS, 1, folds=2).folds),
    "reweighted moments": lambda: ks.accumulate(RUNS, 1, reweight=True),
    "weights": lambda: ks.equilibrium_weights(ks.accumulate(RUNS, 1)),
    "koopman": lambda: ks.koopman(ks.accumulate(RUNS, 1), dim=1),
    "pca": lambda: ks.pca(ks.accumulate(RUNS, 1)),
    "test": lambda: ks.ck_test(ks.accumulate(RUNS, [1, 2]), 1),
    "compression": lambda: ks.compress(RUNS, 1, dim=2),
    "counts": counts,
    "msm": lambda: ks.msm(counts(), 1),
    "sets": lambda: ks.metastable(ks.msm(counts(), 1), 2),
    "rate model": lambda: ks.rate_model(counts(), 2),
    "dga": dga_sums,
    "committor": lambda: ks.dga.committor(dga_sums()),
    "tram": lambda: ks.tram(ks.Ensembles.umbrella([run[:, 1] for run in RUNS], [0] * 8, 0, kT=1), list(WELLS), 1),
    "transformer": lambda: ks.interop.TICA().fit(RUNS),
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_result_can_be_pickled_and_copied(name):
    with quietly():
        made = MAKERS[name]()
    for twin in (pickle.loads(pickle.dumps(made)), copy.deepcopy(made)):
        assert repr(twin) == repr(made)
        if isinstance(made, ks.Moments):
            assert np.array_equal(twin[1].cov_0t, made[1].cov_0t)
