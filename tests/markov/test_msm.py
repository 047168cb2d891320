"""Markov state models."""

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MaximumLikelihoodMSM
from twins import markov_chain, quietly, slow_process

import koopstream as ks
from koopstream.engine.sparse_sums import SparseSums
from koopstream.markov import msm as msm_module
from koopstream.markov.chains import reversible_flows, steps_to

MATRIX = np.random.default_rng(0).random((8, 8)) ** 6 + 9 * np.eye(8)
MATRIX /= MATRIX.sum(axis=1, keepdims=True)


LABELS = markov_chain(MATRIX, 30, 900)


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
    monkeypatch.setattr(msm_module, "DENSE", 10)
    np.testing.assert_allclose(ks.msm(counts, dim=3, method=method).eigenvectors, dense.eigenvectors, atol=1e-7)


def test_the_reversible_estimate_converges_far_from_equilibrium():
    counts = np.diag(np.full(29, 1e6), 1) + np.diag(np.ones(29), -1) + 1e3 * np.eye(30)
    flows = reversible_flows(SparseSums.of_columns(counts).matrix(30)).toarray()
    np.testing.assert_allclose(
        flows / flows.sum(axis=1, keepdims=True), counts / counts.sum(axis=1, keepdims=True), rtol=1e-7
    )


def test_a_markov_model_transforms_no_labels():
    with quietly():
        model = ks.msm(ks.count(np.tile([0, 0, 1, 1, 1, 2, 2, 1], 9), None, 1))
    assert model.transform(np.zeros(0, int)).shape == (0, 2)


def test_the_connected_set_with_most_data_is_kept_unless_another_is_named():
    random = np.random.default_rng(0)
    counts = ks.count([np.repeat(random.integers(2, size=1000), 20), random.integers(2, 8, size=60)], None, 1)
    with pytest.warns(ks.DataWarning, match="0.294 % of the pairs were left out"):
        assert ks.msm(counts).states.tolist() == [0, 1]
    with pytest.warns(ks.DataWarning, match="99.7 % of the pairs were left out"):
        assert ks.msm(counts, containing=5).states.tolist() == [2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("n_states", [6, 30, 400])
def test_passage_times_up_a_ladder_are_exact_however_rare_its_top(n_states):
    from scipy.sparse import diags_array

    between = 0.25 ** np.arange(n_states - 1.0)
    flows = diags_array([between, between], offsets=[1, -1]).tocsr()
    is_top = np.arange(n_states) == n_states - 1
    exact = np.cumsum((np.cumsum(flows.sum(axis=1))[:-1] / between)[::-1])[::-1]
    np.testing.assert_allclose(steps_to(flows, is_top)[:-1], exact, rtol=1e-9)


def test_the_committor_across_a_deep_trap():
    from scipy.sparse import diags_array

    between = np.array([1e-20, 1, 1, 3e-20])
    flows = diags_array([between, between], offsets=[1, -1]).tocsr()
    found = ks.markov.chains.committor(flows, np.arange(5) == 0, np.arange(5) == 4)
    np.testing.assert_allclose(found, [0, 0.75, 0.75, 0.75, 1])


@pytest.mark.parametrize("reversible", [True, False])
def test_a_few_modes_of_many_states_miss_no_repeated_one(reversible):
    from scipy.sparse import csr_array

    from koopstream.markov.chains import leading_modes

    within = np.kron(np.eye(4), np.full((100, 100), 0.01))
    values, _ = leading_modes(csr_array(0.9 * within + 0.1 / 400), np.full(400, 1 / 400), 3, reversible, 2000)
    assert values == pytest.approx([0.9] * 3)


@pytest.mark.parametrize("link", [1, 1e-4, 1e-8])
@pytest.mark.parametrize(("n", "reach"), [(20, 3), (400, 1), (400, 30), (800, 30)])
def test_reversible_flows_meet_the_conditions_of_the_maximum(n, reach, link):
    """The sizes take each way of solving Newton's system. Two halves are joined by one weak link."""
    random, (i, j) = np.random.default_rng(n), np.indices((n, n))
    counts = random.uniform(1, 1.2, (n, n)) * (abs(i - j) <= reach) * (2 * i // n == 2 * j // n)
    counts[0, -1], counts[-1, 0] = link, 2 * link
    flows = reversible_flows(SparseSums.of_columns(counts).matrix(n)).toarray()
    ratios = counts.sum(axis=1) / flows.sum(axis=1)
    np.testing.assert_allclose(flows * (ratios[:, None] + ratios), counts + counts.T, rtol=1e-11)
    # Only the link carries anything between the halves, so the estimate must keep both its counts.
    np.testing.assert_allclose(flows[0, -1] * ratios[[0, -1]], [link, 2 * link], rtol=1e-11 / link)
