"""States, counts and Markov state models."""

import mdtraj
import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MaximumLikelihoodMSM
from hypothesis import given
from hypothesis import strategies as st
from molecules import peptide
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from twins import markov_chain, pairs, quietly, slow_process

import koopstream as ks
from koopstream.models import msm as msm_module

MATRIX = np.random.default_rng(0).random((8, 8)) ** 6 + 9 * np.eye(8)
MATRIX /= MATRIX.sum(axis=1, keepdims=True)
LABELS = markov_chain(MATRIX, 30, 900)


@given(
    st.lists(st.integers(0, 300), max_size=4),
    st.sampled_from([2, 30, 10**6]),
    st.booleans(),
    st.sampled_from(["5kB", "1GB"]),
)
def test_counts_equal_a_loop(lengths, n_states, weighted, memory):
    random = np.random.default_rng(n_states)
    runs = [random.integers(0, n_states, length) for length in (200, *lengths)]
    weights = [random.integers(0, 4, len(run)) for run in runs] if weighted else None
    with quietly():
        counts = ks.count(runs, None, [1, 70], weights=weights, memory=memory, folds=2)
    for lag in (1, 70):
        expected = {}
        for (x,), (y,), w in zip(*pairs(runs, lag, weights), strict=True):
            expected[int(x), int(y)] = expected.get((int(x), int(y)), 0) + w
        assert dict(counts[lag].todok().items()) == {key: value for key, value in expected.items() if value}
        assert (counts.folds[0][lag] + counts.folds[1][lag] != counts[lag]).nnz == 0


def test_counts_resume_grow_merge_and_load(tmp_path):
    runs = slow_process([500] * 4, 2)
    states = ks.basis.Bins(3, (-4, 4)).fit(runs)
    whole = ks.count(runs, states, 2)
    ks.count(runs[:2], states, 2, store=tmp_path / "run.h5")
    for other in (
        ks.count(runs, states, 2, store=tmp_path / "run.h5"),
        ks.count(runs[:1], states, 2) + ks.count(runs[1:], states, 2),
    ):
        np.testing.assert_array_equal(other[2].toarray(), whole[2].toarray())
    np.testing.assert_array_equal(ks.load(tmp_path / "run.h5").states(runs[0]), states(runs[0]))
    with pytest.raises(ks.InputError, match="states function"):
        ks.count(runs, ks.basis.Bins(3, (-4, 4.001)).fit(runs), 2, store=tmp_path / "run.h5")


@pytest.mark.parametrize("method", ["reversible", "direct"])
def test_msms_equal_deeptimes(method, tmp_path):
    runs = [*LABELS, np.array([9, 9, 9, 9, 2, 2]), np.array([1, 1, 1, 11])]
    peer_counts = TransitionCountEstimator(2, "sliding").fit(runs).fetch_model().submodel_largest()
    peer = MaximumLikelihoodMSM(reversible=method == "reversible", maxerr=1e-15).fit(peer_counts).fetch_model()
    with pytest.warns(ks.DataWarning, match=r"2 states \(9, 11\).*left out"):
        ks.msm(ks.count(runs, None, 2), method=method).save(tmp_path / "msm.h5")
    model = ks.load(tmp_path / "msm.h5")
    assert model.states.tolist() == list(range(8)) and model.left_out.tolist() == [9, 11]
    np.testing.assert_allclose(model.transition_matrix, peer.transition_matrix, atol=1e-10)
    np.testing.assert_allclose(model.stationary, peer.stationary_distribution, atol=1e-10)
    np.testing.assert_allclose(model.timescales, peer.timescales(), rtol=1e-8)
    modes = model.eigenvectors[:8]
    np.testing.assert_allclose(model.transition_matrix @ modes, modes * model.eigenvalues, atol=1e-10)
    np.testing.assert_allclose(model.stationary @ np.abs(modes) ** 2, 1)
    np.testing.assert_allclose(model.transform(np.array([3, 9, 40]), dim=1), [modes[3, :1].real, [0], [0]])


def test_the_symmetrised_msm_is_tica_on_indicators():
    counts, moments = ks.count(LABELS, None, 2, folds=3), ks.accumulate([np.eye(8)[run] for run in LABELS], 2, folds=3)
    np.testing.assert_allclose(ks.msm(counts, method="symmetrised").eigenvalues, ks.tica(moments).eigenvalues)
    for score in ("gmrq", "vamp2", "vampE"):
        np.testing.assert_allclose(
            ks.cross_validate(ks.msm, counts, dim=3, method="symmetrised", score=score).test,
            ks.cross_validate(ks.tica, moments, dim=3, score=score).test,
        )


@pytest.mark.parametrize("method", ["reversible", "direct"])
def test_many_states_get_the_same_leading_modes_iteratively(monkeypatch, method):
    runs = slow_process([30_000], 1)
    counts = ks.count(runs, ks.basis.Bins(60, (-5, 5)), 1)
    dense = ks.msm(counts, dim=3, method=method)
    monkeypatch.setattr(msm_module, "_DENSE", 10)
    np.testing.assert_allclose(ks.msm(counts, dim=3, method=method).eigenvectors, dense.eigenvectors, atol=1e-7)


def test_the_reversible_estimate_converges_far_from_equilibrium():
    counts = np.diag(np.full(29, 1e6), 1) + np.diag(np.ones(29), -1) + 1e3 * np.eye(30)
    flows = ks.models.chains.reversible_flows(ks.moments.counts.SparseSums.of_columns(counts).matrix(30)).toarray()
    np.testing.assert_allclose(
        flows / flows.sum(axis=1, keepdims=True), counts / counts.sum(axis=1, keepdims=True), rtol=1e-7
    )


@pytest.mark.parametrize("width", [2, 12])
def test_clusters_follow_their_definitions(width, tmp_path):
    (x,), (new,) = slow_process([300], width), slow_process([200], width, seed=1)
    means = ks.basis.KMeans(7).fit(x)
    np.testing.assert_array_equal(means(new), KMeans(7, n_init=1, random_state=0).fit(x).predict(new))
    centres = ks.basis.KCenters(7).fit(x)
    np.testing.assert_array_equal(centres(new), cdist(new, centres.centres).argmin(axis=1))
    np.testing.assert_array_equal(centres.centres[6], x[cdist(x, centres.centres[:6]).min(axis=1).argmax()])
    groups = fcluster(linkage(x, "average"), 7, "maxclust")
    expected = np.array([cdist(new, x[groups == k]).mean(axis=1) for k in range(1, 8)]).argmin(axis=0)
    ks.basis.UPGMA(7).fit(x).save(tmp_path / "states.h5")
    found = ks.load(tmp_path / "states.h5")(new)
    assert len(set(zip(found, expected, strict=True))) == len(set(found)) == len(set(expected))


def test_rmsd_clusters_ignore_rotation():
    trajectory = peptide(60)
    flat, rotation = trajectory.xyz.reshape(60, -1), np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    turned = (trajectory.xyz @ (rotation * np.linalg.det(rotation)) + 3).reshape(60, -1)
    for kind in (ks.basis.UPGMA, ks.basis.KCenters):
        states = kind(5, metric="rmsd").fit(flat)
        np.testing.assert_array_equal(states(turned), states(flat))
    centres = mdtraj.Trajectory(states.centres.reshape(5, -1, 3), trajectory.topology)
    np.testing.assert_array_equal(
        states(flat), np.argmin([mdtraj.rmsd(trajectory, centres, k) for k in range(5)], axis=0)
    )


def test_fitting_reads_a_bounded_sample_from_all_over():
    sample = ks.open([np.arange(50_000.0), np.arange(50_000.0, 100_000)])._sample(100)
    assert (sample[:, 0] // 1000).tolist() == list(range(100))


def test_states_are_refitted_on_each_training_set():
    runs = slow_process([600] * 3, 2)
    scores = ks.cross_validate_states(
        runs, {"ours": ks.basis.KMeans(9), "theirs": KMeans(9, n_init=1, random_state=0)}, 2, dim=2, folds=3
    )
    states = ks.basis.KMeans(9).fit(runs[1:])
    model = ks.msm(ks.count(runs[1:], states, 2), method="symmetrised")
    assert scores.train[0, 0] == pytest.approx(1 + model.eigenvalues[:2].sum())
    np.testing.assert_allclose(scores.test[:, 0], ks.gmrq(model, ks.count(runs[0], states, 2), 2))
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


def test_bad_states_are_named():
    frames = np.arange(20.0)
    for action, message in [
        (lambda: ks.count(frames / 2, None, 1), "frame 1 is 0.5"),
        (lambda: ks.count(frames - 1, None, 1), "frame 0 is -1"),
        (lambda: ks.count(np.where(frames == 7, np.nan, frames), lambda x: x[:, 0] > 3, 1), "frame 7, column 0 is NaN"),
        (lambda: ks.count(frames, ks.basis.KMeans(3), 1), "not been fitted"),
        (lambda: ks.basis.KMeans(3).fit(frames % 2), "only 2 distinct"),
        (lambda: ks.msm(ks.count(frames, None, 1)), "no two states reach one another"),
        (lambda: ks.tica(ks.count(frames, None, 1)), "takes the moments"),
    ]:
        with pytest.raises(ks.InputError, match=message):
            action()
