"""Cross-validation with the states refitted."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from twins import quietly, slow_process

import koopstream as ks


def test_states_are_refitted_on_each_training_set():
    runs = slow_process([600] * 3, 2)
    scores = ks.cross_validate_states(
        runs, {"ours": ks.basis.KMeans(9), "theirs": KMeans(9, n_init=1, random_state=0)}, 2, dim=2, folds=3
    )
    theirs = KMeans(9, n_init=1, random_state=0).fit(np.concatenate(runs[1:])).cluster_centers_
    for row, states in enumerate([ks.basis.KMeans(9).fit(runs[1:]), ks.basis.KMeans(9, centres=theirs)]):
        model = ks.msm(ks.count(runs[1:], states, 2), method="symmetrised")
        assert scores.train[row, 0] == pytest.approx(1 + model.eigenvalues[:2].sum())
        assert scores.test[row, 0] == pytest.approx(ks.gmrq(model, ks.count(runs[0], states, 2), 2))
    assert len(ks.cross_validate_states(runs[0], ks.basis.KCenters(4), 1, dim=1, folds=3).test) == 3


def test_the_papers_double_well_overfits_with_many_bins():
    system = ks.systems.cosine_well()
    assert system.timescales[0] == pytest.approx(7115.3, abs=0.05) and system.gmrq() == pytest.approx(
        1.986044, abs=1e-6
    )
    bins = {n: ks.basis.Bins(n, (-np.pi, np.pi)) for n in (10, 20, 40, 60, 100, 200, 500)}
    with quietly():
        scores = [ks.cross_validate_states(system.simulate(seed=seed), bins, 1, dim=1) for seed in range(3)]
    train, test = (np.mean([getattr(s, name) for s in scores], axis=(0, 2)) for name in ("train", "test"))
    assert train[0] < system.gmrq() < train[-1] and (np.diff(train) > 0).all()
    assert list(bins)[test.argmax()] in (20, 40, 60) and test[-1] < test.max() - 0.002
