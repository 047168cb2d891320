"""Models against deeptime, the exact answers, and their own definitions."""

import numpy as np
import pytest
from deeptime.covariance import KoopmanWeightingEstimator
from deeptime.decomposition import TICA
from hypothesis import given
from hypothesis import strategies as st
from twins import markov_chain, pairs, quietly, slow_process

import koopstream as ks

ESTIMATORS = [ks.tica, ks.koopman, ks.reversible_koopman]
CHAIN = np.array([[0.8, 0.19, 0.01], [0.02, 0.8, 0.18], [0.3, 0.02, 0.68]])


@pytest.fixture(scope="module")
def runs():
    return slow_process([200] * 60, 4, start=1.0)


@pytest.fixture(scope="module")
def moments(runs):
    return ks.accumulate(ks.open(runs, dt=0.5, unit="ns"), [1, 3], reweight=True)


def peer_tica(runs, lag, reweight=False, scaling=None):
    weights = KoopmanWeightingEstimator(lag, epsilon=1e-12).fit(runs).fetch_model() if reweight else None
    return TICA(lag, scaling=scaling, epsilon=1e-12).fit(runs, weights=weights).fetch_model()


@pytest.mark.parametrize("scaling", [None, "kinetic", "commute"])
@pytest.mark.parametrize("reweight", [False, True])
def test_projections_equal_deeptimes(runs, moments, scaling, reweight):
    peer = peer_tica(runs, 3, reweight, scaling and f"{scaling}_map")
    model = (ks.reversible_koopman if reweight else ks.tica)(moments, 3)
    np.testing.assert_allclose(model.eigenvalues, peer.singular_values, atol=1e-12)
    np.testing.assert_allclose(
        np.abs(model.transform(runs[0], scaling=scaling)), np.abs(peer.transform(runs[0])), atol=1e-9
    )


@pytest.mark.parametrize("form", ["dcd", "h5", "zarr"])
def test_alanine_equals_deeptime(real_data, alanine, tmp_path, form):
    import mdtraj

    def torsions(trajectory):
        angles = np.hstack([mdtraj.compute_phi(trajectory)[1], mdtraj.compute_psi(trajectory)[1]])
        return np.hstack([np.cos(angles), np.sin(angles)])

    data = ks.open(real_data / "alanine" / "*.dcd", top=real_data / "alanine" / "ala2.pdb", features=torsions)
    moments = ks.accumulate(data if form == "dcd" else data.write(tmp_path / f"copy.{form}"), 10, reweight=True)
    np.testing.assert_allclose(ks.tica(moments).eigenvalues, [0.950591, 0.181355, 0.046676, -0.001798], atol=1e-6)
    features = [torsions(trajectory).astype(float) for trajectory in alanine]
    for estimator, reweight in ((ks.tica, False), (ks.reversible_koopman, True)):
        np.testing.assert_allclose(
            estimator(moments).eigenvalues, peer_tica(features, 10, reweight).singular_values, rtol=0, atol=1e-7
        )


@pytest.mark.parametrize(
    ("system", "border", "repeats", "exact", "seen"),
    [
        (ks.systems.double_well(), 1, 15, (0.1815, 0.236), (0.138, 0.182, 0.175, 0.76, 0.237)),
        (ks.systems.three_wells(), 0, 5, (0.7341, 0.5), (0.580, 0.735, 0.736, 0.79, 0.500)),
    ],
    ids=["double well", "three wells"],
)
def test_the_papers_two_systems(system, border, repeats, exact, seen):
    assert system.timescales[0] == pytest.approx(exact[0], abs=5e-5)
    assert system.stationary[system.centres[:, 0] < border].sum() == pytest.approx(exact[1], abs=5e-4)
    found = []
    for seed in range(repeats):
        positions = system.simulate(seed=seed)
        data = ks.open(positions, dt=system.dt).map(ks.basis.random_gaussians(100, positions[0].shape[1], seed=seed))
        left = [run[:, 0] < border for run in positions]
        with quietly():
            moments = ks.accumulate(data, system.lag, reweight=True)
            shares = [ks.average(data, left, reweight=w) for w in (None, ks.equilibrium_weights(moments))]
            found.append([estimator(moments).timescales[0] for estimator in ESTIMATORS] + shares)
    np.testing.assert_allclose(np.median(found, axis=0), seen, rtol=0.05)


@given(st.integers(0, 999))
def test_eigenvalues_ignore_units_duplicates_and_constants(runs, moments, seed):
    random = np.random.default_rng(seed)
    scale, offset = 10.0 ** random.uniform(-9, 9, 4), random.normal(size=4) * 1e3
    changed = [
        np.column_stack([np.full(200, 0.1), (run + offset) * scale, run[:, seed % 4], np.zeros(200)]) for run in runs
    ]
    changed = [np.column_stack([run, np.cos(run[:, 1]) ** 2 + np.sin(run[:, 1]) ** 2]) for run in changed]
    other = ks.accumulate(changed, 3, reweight=True, memory="500kB")
    for estimator in ESTIMATORS:
        assert estimator(other).rank == 4
        np.testing.assert_allclose(estimator(other).eigenvalues, estimator(moments, 3).eigenvalues, atol=1e-10)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_conventions(moments, estimator, tmp_path, runs):
    model = estimator(moments, 3)
    source = {ks.tica: moments[3].symmetrised(), ks.koopman: moments[3], ks.reversible_koopman: moments.equilibrium[3]}[
        estimator
    ]
    vectors = model.eigenvectors
    np.testing.assert_allclose(np.diagonal(vectors.conj().T @ source.cov_00 @ vectors), 1)
    assert (vectors[np.abs(vectors).argmax(axis=0), range(4)].real > 0).all() and (
        np.diff(np.abs(model.eigenvalues)) <= 0
    ).all()
    np.testing.assert_allclose(model.timescales, -1.5 / np.log(np.abs(model.eigenvalues)))
    np.testing.assert_allclose(
        model.transform(ks.open(runs), dim=2)[1][5:9], (runs[1][5:9] - model.mean) @ vectors[:, :2]
    )
    model.save(tmp_path / "model.h5")
    loaded = ks.load(tmp_path / "model.h5")
    assert np.array_equal(loaded.transform(runs[0]), model.transform(runs[0])) and repr(loaded) == repr(model)


def test_times_count_stride_and_dt(runs):
    strided = ks.tica(ks.accumulate(ks.open(runs, stride=2), 1))
    assert strided.timescales[0] == pytest.approx(-2 / np.log(strided.eigenvalues[0]))
    assert ks.tica(ks.accumulate(ks.open(runs, stride=2, dt=0.1), 1)).timescales[0] == pytest.approx(
        strided.timescales[0] / 10
    )


def test_an_indicator_basis_gives_the_markov_model():
    states = markov_chain(CHAIN, 400, 20, start=[1, 0, 0])
    x, y, _ = pairs([np.eye(3)[run] for run in states], 1)
    matrix = ((x.T @ y) / x.sum(axis=0)[:, None]).astype(float)
    stationary = np.linalg.matrix_power(matrix, 4096)[0]
    data = ks.open(states).map(lambda labels: np.eye(3)[labels[:, 0].astype(int)])
    moments = ks.accumulate(data, 1)
    model, weights = ks.koopman(moments), ks.equilibrium_weights(moments)
    np.testing.assert_allclose(model.mean, stationary)
    modes = (np.eye(3) - model.mean) @ model.eigenvectors
    np.testing.assert_allclose(matrix @ modes, modes * model.eigenvalues, atol=1e-12)
    assert model.eigenvalues[0].imag > 0
    np.testing.assert_allclose(model.transform(np.eye(3)), np.column_stack([modes[:, 0].real, modes[:, 0].imag]))
    np.testing.assert_allclose(weights(np.eye(3)) * moments[1].mean_0, stationary)
    np.testing.assert_allclose(ks.equilibrium_weights(moments, constant=False)(np.eye(3)), weights(np.eye(3)))
    np.testing.assert_allclose(ks.average(data, reweight=weights), stationary)
    np.testing.assert_allclose(model.propagate(steps=4)(np.eye(3)), np.linalg.matrix_power(matrix, 4), atol=1e-12)
    np.testing.assert_allclose(model.propagate([1.0, 2, 5], 2)(np.eye(3)), matrix @ matrix @ [1, 2, 5])
    density = model.propagate_density(np.eye(3)[[1]], 3)(np.eye(3)) * moments[1].mean_0
    np.testing.assert_allclose(density, np.linalg.matrix_power(matrix, 3)[1])


def test_weights_without_the_constant_have_mean_one(runs):
    shifted = [np.exp(run / 10) for run in runs]
    weights = ks.equilibrium_weights(ks.accumulate(shifted, 2), constant=False)
    assert np.concatenate([weights(run[:-2]) for run in shifted]).mean() == pytest.approx(1)
    assert weights(np.zeros((1, 4))) == pytest.approx(0, abs=1e-9)


def test_correlations_and_free_energies_follow_their_definitions(runs, moments):
    weights = ks.equilibrium_weights(moments, 3)
    x, y, w = (a.astype(float) for a in pairs(runs, 3, [weights(run) for run in runs]))
    assert w.mean() == pytest.approx(1) and weights.effective_size == pytest.approx(w.sum() ** 2 / (w @ w))
    found = ks.correlation(
        runs, lambda f: f[:, 0], lambda f: f[:, 1] ** 2, lags=[3, 0], reweight=weights, memory="100kB"
    )
    assert found[0] == pytest.approx(w @ (x[:, 0] * y[:, 1] ** 2) / w.sum())
    predicted = ks.reversible_koopman(moments, 3).correlation(np.eye(4)[0], steps=[0, 1])
    assert predicted[1] == pytest.approx(w @ (x[:, 0] * y[:, 0]) / w.sum())
    surface = ks.free_energy(runs, lambda f: f[:, :2], bins=[6, 4], reweight=weights, kT=2.5)
    histogram = np.histogramdd(x[:, :2], surface.edges, weights=w)[0] / w.sum()
    np.testing.assert_allclose(surface.probability, histogram, atol=1e-14)
    filled = histogram > 0
    np.testing.assert_allclose(surface.values[filled], 2.5 * np.log(histogram.max() / histogram[filled]), atol=1e-9)
    assert surface.edges[0][0] == min(run[:, 0].min() for run in runs)
    np.testing.assert_allclose(ks.free_energy(np.array([0.5, 1.5, 2.5]), bins=[0, 1, 3]).values, 0)


def test_negative_weights_and_an_indefinite_covariance_are_reported():
    slow, fast = slow_process([6] * 300, 1, start=4.0), slow_process([6] * 300, 2, seed=1)
    moments = ks.accumulate([np.hstack(parts) for parts in zip(slow, fast, strict=True)], 1, reweight=True)
    assert ks.equilibrium_weights(moments).negative_share > 0.05
    with pytest.warns(ks.DataWarning) as caught:
        model = ks.reversible_koopman(moments)
    assert any("indefinite" in str(warning.message) for warning in caught) and "indefinite" in repr(model)


def test_doubts_about_the_spectrum_and_the_sample():
    apart = [np.column_stack([np.full(200, side), run]) for side, run in enumerate(slow_process([200, 200], 1))]
    model = ks.tica(ks.accumulate(apart, 1))
    assert np.isnan(model.timescales[0]) and model.fitted.timescales[0] == np.inf and "never relaxes" in repr(model)
    with pytest.raises(ks.InputError, match="disconnected"):
        ks.equilibrium_weights(ks.accumulate(apart, 1))
    alternating = ks.tica(ks.accumulate(np.tile([1.0, -1.0, 0.5], 50), 1))
    assert alternating.eigenvalues[0] < 0 and np.isnan(alternating.timescales[0])


def test_asking_for_what_is_not_there_names_the_option(runs, moments):
    plain, symmetric = (ks.accumulate(runs, 1, symmetric=flag) for flag in (False, True))
    for action, message in [
        (lambda: ks.tica(moments), "Choose one with lag="),
        (lambda: ks.tica(moments, 2), "stored lags are 1, 3. Choose one"),
        (lambda: ks.tica(plain, dim=5), "dim=5 is above the rank"),
        (lambda: ks.tica(plain).transform(runs[0], dim=5), "above the rank"),
        (lambda: ks.tica(plain).transform(runs[0][:, :3]), r"takes a \(frames, 4\) array"),
        (lambda: ks.tica(plain).transform(runs[0], scaling="big"), "scaling must be one of"),
        (lambda: ks.reversible_koopman(plain), "reweight=True"),
        (lambda: ks.koopman(symmetric), "without symmetric="),
        (lambda: ks.equilibrium_weights(symmetric), "without symmetric="),
        (lambda: ks.tica(runs, 1), "takes the moments"),
        (lambda: ks.tica(ks.accumulate(np.full((50, 2), 0.1), 1)), "All features are constant"),
        (lambda: ks.tica(ks.accumulate(runs[0], 1, weights=np.zeros(200))), "sum to zero"),
    ]:
        with pytest.raises(ks.InputError, match=message):
            action()


def test_a_model_picks_its_features_by_name(tmp_path):
    data = ks.open(slow_process([300])).map(ks.basis.Polynomials(2))
    model = ks.tica(ks.accumulate(data, 1).select(["x1^2", "x0"]))
    np.testing.assert_allclose(model.transform(data).load()[0], model.transform(data.load()[0][:, [6, 0]]))
    with pytest.raises(ks.InputError, match="made for 2 features"):
        model.transform(ks.open(data, columns=["x0^2", "x0"]))


@pytest.mark.parametrize("steps", [0, 3, 500])
@pytest.mark.parametrize("estimator", [ks.tica, ks.koopman])
def test_a_propagator_is_applied_as_its_power_would_be(estimator, steps):
    random = np.random.default_rng(0)
    model = estimator(ks.accumulate(random.normal(size=(2000, 30)).cumsum(axis=0), 1))
    power = np.linalg.matrix_power(model.koopman_matrix, steps)
    for vectors in (random.normal(size=31), random.normal(size=(31, 2))):
        np.testing.assert_allclose(model.propagator.applied(vectors, steps), power @ vectors, atol=1e-11)
        np.testing.assert_allclose(model.propagator.applied(vectors, steps, True), power.T @ vectors, atol=1e-11)
