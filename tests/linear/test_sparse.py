"""Sparse tICA against TICA, a general convex solver, and planted answers."""

import cvxpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import planted
from twins import quietly, slow_process

import koopstream as ks
from koopstream.io.arrays.memory import ArrayReader
from koopstream.linear import sparse_solver
from koopstream.linear.sparse_solver import Ellipsoid, InnerSolver, SparseProblem

FRAMES, SUPPORTS = planted(60, 20_000, 0)


@pytest.fixture(scope="module")
def moments():
    return ks.accumulate(FRAMES, 2, folds=4, reweight=True)


def covariance(random, size, condition):
    rotation = np.linalg.qr(random.normal(size=(size, size)))[0]
    return rotation * np.geomspace(1, 1 / condition, size) @ rotation.T


@pytest.mark.parametrize("shrinkage", ["auto", 0, 0.2])
@pytest.mark.parametrize("width", [60, 450])
def test_no_penalty_is_tica(width, shrinkage):
    moments = ks.accumulate(planted(width, 5000, 1)[0], 2, symmetric=True)
    sparse, dense = (
        ks.sparse_tica(moments, rho=0, dim=2, shrinkage=shrinkage),
        ks.tica(moments, dim=2, shrinkage=shrinkage),
    )
    np.testing.assert_allclose(sparse.eigenvalues, dense.eigenvalues, atol=1e-10)
    np.testing.assert_allclose(sparse.eigenvectors, dense.eigenvectors, atol=1e-7)
    np.testing.assert_allclose(sparse.dense_timescales, dense.timescales)


@given(st.integers(0, 999), st.floats(0, 12), st.floats(-2, 8))
def test_the_projection_meets_its_optimality_conditions(seed, log_condition, log_size):
    random = np.random.default_rng(seed)
    ellipsoid, point = Ellipsoid(covariance(random, 30, 10**log_condition)), random.normal(size=30) * 10**log_size
    z, mu = ellipsoid.project(point)
    rotated = z @ ellipsoid.vectors
    size = ellipsoid.values @ rotated**2
    assert mu >= 0 and size <= 1 + 1e-9 and (mu == 0 or size >= 1 - 1e-9)
    np.testing.assert_allclose(
        rotated, point @ ellipsoid.vectors / (1 + mu * ellipsoid.values), atol=1e-13 * np.abs(z).max()
    )


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([5, 40, 120]), st.sampled_from([10, 1e4]), st.sampled_from([0.05, 1, 30]))
def test_the_inner_problem_equals_a_general_solver(seed, size, condition, scale):
    random = np.random.default_rng(seed)
    sigma, target, thresholds = (
        covariance(random, size, condition),
        scale * random.normal(size=size),
        scale * random.random(size),
    )
    found = InnerSolver(sigma).solve(target, thresholds, random.normal(size=size) / size)
    x = cvxpy.Variable(size)
    objective = cvxpy.sum_squares(x - target) / 2 + thresholds @ cvxpy.abs(x)
    problem = cvxpy.Problem(cvxpy.Minimize(objective / scale), [cvxpy.norm(np.linalg.cholesky(sigma).T @ x) <= 1])
    problem.solve(solver=cvxpy.SCS, eps=1e-11, max_iters=200_000)
    np.testing.assert_allclose(found, x.value, rtol=0, atol=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 999), st.floats(-6, -1.5), st.sampled_from([0, "auto"]))
def test_every_step_raises_the_objective(monkeypatch, seed, log_rho, shrinkage):
    frames = (
        planted(25, 400, seed)[0]
        * np.geomspace(0.1, 10, 25)
        * (-1.0) ** (np.arange(400)[:, None] * (np.arange(25) % 5 == 0))
    )
    problem, tried = SparseProblem.of(ks.accumulate(frames, 1, symmetric=True)[1], 1, shrinkage, False), []
    objective = sparse_solver.objective
    with monkeypatch.context() as patch:  # every step tried is watched, not only those that were kept
        patch.setattr(sparse_solver, "objective", lambda *arguments: tried.append(objective(*arguments)) or tried[-1])
        ascent = problem.ascend(problem.dense_modes(1)[:, 0], 10**log_rho, int)
    assert len(tried) > 1 and np.diff(tried).min() > -1e-11 and not ascent.residual


@pytest.mark.parametrize("seed", range(3))
def test_planted_coordinates_are_recovered_exactly(seed):
    frames, supports = planted(500, 20_000, seed)
    moments = ks.accumulate(frames, 2, symmetric=True)
    for options in ({"rho": 0.1}, {"n_nonzero": [3, 4]}):
        model = ks.sparse_tica(moments, dim=2, **options)
        assert [support.tolist() for support in model.supports] == supports
    np.testing.assert_allclose(model.eigenvalues[0], ks.tica(moments.select(supports[0])).eigenvalues[0], atol=1e-7)


def test_a_model_prints_saves_and_reads_only_its_columns(moments, tmp_path, monkeypatch):
    ks.sparse_tica(moments.equilibrium, rho=2e-3, dim=2).save(tmp_path / "model.h5")
    model, read = ks.load(tmp_path / "model.h5"), []
    assert (
        model.reweighted
        and f"[x{SUPPORTS[0][0]}]" in model.formula(0)
        and "dense timescales" in repr(model)
        and "own units" in repr(model)
    )
    np.testing.assert_allclose(
        np.diagonal(model.eigenvectors.T @ moments.equilibrium[2].cov_00 @ model.eigenvectors), 1
    )
    monkeypatch.setattr(
        ArrayReader, "read_columns", lambda self, a, b, columns: read.append(columns) or self.array[a:b, columns]
    )
    np.testing.assert_allclose(
        model.transform(ks.open(FRAMES), dim=1).load()[0], (FRAMES - model.mean) @ model.eigenvectors[:, :1], atol=1e-12
    )
    assert {tuple(columns) for columns in read} == {tuple(SUPPORTS[0])}


def test_standardising_makes_units_irrelevant(moments):
    scale = 10 ** np.random.default_rng(0).uniform(-4, 4, 60)
    rescaled, plain = (
        ks.sparse_tica(m, rho=2e-3, dim=2, standardize=True) for m in (ks.accumulate(FRAMES * scale, 2), moments)
    )
    np.testing.assert_allclose(np.abs(rescaled.eigenvectors) * scale[:, None], np.abs(plain.eigenvectors), atol=1e-8)
    assert "standardised" in repr(rescaled)


@pytest.mark.parametrize("shrinkage", ["auto", 0])
def test_constant_and_duplicated_features_are_harmless(shrinkage):
    padded = ks.accumulate(np.column_stack([FRAMES, np.ones(len(FRAMES)), FRAMES[:, SUPPORTS[0]], -FRAMES[:, :3]]), 2)
    model = ks.sparse_tica(padded, rho=2e-3, dim=2, shrinkage=shrinkage)
    assert model.rank == 60 and [support.tolist() for support in model.supports] == SUPPORTS


@pytest.mark.parametrize("size", [1, 2, 5, 17, 60, 99])
def test_n_nonzero_is_met(moments, size):
    assert len(ks.sparse_tica(moments, n_nonzero=size).supports[0]) == min(size, 60)


def test_the_path_and_cross_validation_choose_the_planted_size(moments):
    path = ks.sparse_tica_path(moments, rho=[1e-7, 1e-5, 1e-3, 1e-2, 50])
    sizes = [len(supports[0]) for supports in path.supports]
    assert len(path.rho) == 4 and sizes == sorted(sizes, reverse=True) and sizes[0] > sizes[-1] == 3
    assert (np.diff(path.eigenvalues[:, 0]) <= 1e-9).all()
    assert ks.cross_validate(ks.sparse_tica, moments, dim=2, over={"rho": [0, 2e-3]}).best == 2e-3


def test_bad_penalties(moments, monkeypatch):
    with pytest.raises(ks.InputError, match=r"leaves no feature.*Try rho from \S+ to (\S+),") as caught:
        ks.sparse_tica(moments, rho=50)
    assert ks.sparse_tica(moments, rho=float(caught.value.args[0].split(" to ")[1].split(",")[0]) / 2).supports[0].size
    with pytest.raises(ks.InputError, match="either a penalty"):
        ks.sparse_tica(moments)
    with pytest.raises(ks.InputError, match="above the rank"):
        ks.sparse_tica(ks.accumulate(slow_process([99]), 1), rho=1e-3, dim=4)
    monkeypatch.setattr(sparse_solver, "MOST_ITERATIONS", 1)
    with pytest.warns(ks.DataWarning, match="did not converge.*residual is"):
        ks.sparse_tica(moments, rho=1e-3)


def test_alanine_needs_only_a_few_features_for_psi(real_data):
    data = ks.open(real_data / "alanine", features="distances,angles,dihedrals", dt=1, unit="ps")
    with quietly():
        model = ks.sparse_tica(ks.accumulate(data, 10, symmetric=True), rho=1e-3, standardize=True)
    psi = ks.open(real_data / "alanine", features="torsions", columns="*psi*")[0][:]
    mode = model.transform(data)[0][:][:, 0]
    explained = 1 - np.linalg.lstsq(np.column_stack([psi, np.ones(len(psi))]), mode)[1][0] / (len(mode) * mode.var())
    assert len(model.supports[0]) <= 8 and explained > 0.9 and model.timescales[0] > 0.75 * model.dense_timescales[0]


@pytest.mark.parametrize("seed", range(4))
def test_one_feature_is_the_slowest_single_one(seed):
    mixed = slow_process([3000], 6, seed)[0] @ np.random.default_rng(seed).normal(size=(6, 6))
    moments = ks.accumulate(mixed, 1)
    best = max(ks.tica(moments.select([one])).eigenvalues[0] for one in range(6))
    with quietly():  # without shrinkage the climb itself may stop short
        assert ks.sparse_tica(moments, n_nonzero=1, shrinkage=0).eigenvalues[0] == pytest.approx(best)
