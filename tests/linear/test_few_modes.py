"""The partial solvers against their slow twin, the full decomposition."""

import pickle
import warnings
from functools import cache, partial

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import lfilter

import koopstream as ks
from koopstream.engine import cholesky, leading, spectrum_bounds

N = 160
FITS = {
    "tica": partial(ks.tica, lag=1, dim=4),
    "ivac": partial(ks.ivac, dim=4),
    "koopman": partial(ks.koopman, lag=1, dim=4),
    "vamp": partial(ks.vamp, lag=1, dim=4),
    "weights": partial(ks.equilibrium_weights, lag=1),
}


def frames_of(memories, n_frames=4000, n=N, seed=0):
    """A complex memory makes two features that rotate into each other."""
    random = np.random.default_rng(seed)
    columns = []
    for memory in memories:
        process = lfilter([1], [1, -memory], random.normal(size=(n_frames, 2)) @ [1, 1j])
        columns += [process.real, process.imag] if np.iscomplex(memory) else [process.real]
    frames = np.column_stack([*columns, random.normal(size=(n_frames, n - len(columns)))])
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0]
    return frames @ rotation * np.geomspace(1e-3, 1e3, n)


@cache
def moments_of(case):
    x, random, weights = frames_of([0.98, 0.95, 0.9, 0.8, 0.7]), np.random.default_rng(1), None
    if case == "noise":
        x = frames_of([])
    elif case == "complex pair cut":
        x = frames_of([0.98, 0.95, 0.9, 0.8 * np.exp(0.5j)])
    elif case == "deficient":
        x[:, 0], x[:, 1], x[:, 2], x[:, 3] = 7, x[:, 50], -3 * x[:, 50], x[:, 60] + x[:, 61]
    elif case == "mostly dependent":
        x = np.hstack([x[:, :90], x[:, :90] / x[:, :90].std(axis=0) @ random.normal(size=(90, 70))])
    elif case == "dependent only earlier":
        x[:-1, 0] = x[:-1, 1]
    elif case == "few frames":
        x = x[:100]
    elif case.startswith("variance"):
        x[:, 0] = x[:, 1] + np.sqrt(2 * float(case.split()[1])) * x[:, 1].std() * random.normal(size=len(x))
    elif case == "indefinite":
        weights = np.where(np.arange(len(x)) < 20, -20.0, 1.0)
    elif case == "disconnected":
        x = np.split(x, 4)
        for index, run in enumerate(x):
            run[:, :3] = np.arange(3) == index
    elif case == "drifting":
        x[:, 0] = np.linspace(-1, 1, len(x)) ** 2
    elif case == "degenerate":
        half = frames_of([0.98, 0.95, 0.9], n=N // 2)
        x = [np.hstack(halves) for sign in (1, -1) for halves in ([sign * half, 0 * half], [0 * half, sign * half])]
    return ks.accumulate(x, [1, 2], weights=weights)


def outcome(fit, moments, quick):
    """Return the result or the refusal, the warnings, and whether the full decomposition ran."""
    sizes, eigh = [], np.linalg.eigh
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(cholesky, "FEWEST_FEATURES", 1 if quick else 10**9)
        patch.setattr(np.linalg, "eigh", lambda matrix: sizes.append(len(matrix)) or eigh(matrix))
        try:
            result = fit(moments)
        except ks.InputError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught], max(sizes, default=0) > 20


def numbers(result):
    if isinstance(result, ks.Model):
        names = ["rank", "eigenvalues", "eigenvectors", "mean", "later_vectors"]
        return [np.asarray(getattr(result, name)) for name in names if getattr(result, name) is not None]
    return [result.matrix, np.asarray(result.effective_size)]


def compare(case, name, tolerance, **options):
    """Return whether the quick path was taken."""
    fit = partial(FITS[name], **options)
    quick, warned, was_full = outcome(fit, moments_of(case), quick=True)
    slow, expected, _ = outcome(fit, moments_of(case), quick=False)
    assert warned == expected
    if isinstance(slow, str):
        assert quick == slow
        return False
    deviations = np.sqrt(np.abs(np.diagonal(moments_of(case)[1].cov_00)))
    for ours, twin in zip(numbers(quick), numbers(slow), strict=True):
        assert (ours.dtype, ours.shape) == (twin.dtype, twin.shape)
        if ours.ndim == 2:  # loadings, whose units differ a millionfold
            ours, twin = ours * deviations[:, None], twin * deviations[:, None]
        np.testing.assert_allclose(ours, twin, rtol=0, atol=0 if was_full else tolerance * np.abs(twin).max())
    return not was_full


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(
    "case", ["plain", "noise", "complex pair cut", "deficient", "mostly dependent", "dependent only earlier"]
)
def test_clear_cases_are_solved_in_part(case, name):
    assert compare(case, name, 1e-9)


@pytest.mark.parametrize("shrinkage", [1e-5, "auto"])
@pytest.mark.parametrize("name", ["tica", "ivac"])
@pytest.mark.parametrize("case", ["plain", "deficient", "mostly dependent"])
def test_shrinkage_is_solved_in_part(case, name, shrinkage):
    assert compare(case, name, 1e-9, shrinkage=shrinkage)


@pytest.mark.parametrize("name", FITS)
def test_an_ill_conditioned_basis_loses_no_more_than_its_condition(name):
    assert compare("variance 1e-7", name, 1e-7)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("case", ["variance 1.2e-10", "variance 0.8e-10", "indefinite", "disconnected"])
def test_doubtful_cases_keep_their_bits(case, name):
    assert not compare(case, name, 0)


@pytest.mark.parametrize("name", ["tica", "ivac", "koopman", "vamp"])
def test_tied_eigenvalues_keep_their_bits(name):
    assert not compare("degenerate", name, 0)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("case", ["few frames", "drifting"])
def test_poor_data_keeps_its_results_and_warnings(case, name):
    was_quick = compare(case, name, 1e-7)
    assert was_quick or name != "tica"  # the weights are refused


@pytest.mark.parametrize("name", FITS)
def test_equal_settings_give_equal_bits(name):
    first, second = (outcome(FITS[name], moments_of("deficient"), quick=True)[0] for _ in range(2))
    for one, other in zip(numbers(first), numbers(second), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("dim", [0, -1, 2.5, True, N + 1])
@pytest.mark.parametrize("estimator", [ks.tica, ks.koopman, ks.vamp])
def test_a_bad_dim_is_refused_alike(estimator, dim):
    fit = partial(estimator, lag=1, dim=dim)
    assert outcome(fit, moments_of("plain"), True)[0] == outcome(fit, moments_of("plain"), False)[0]


@pytest.mark.parametrize("name", ["tica", "koopman"])
def test_a_model_of_few_modes_still_propagates_with_all(name, tmp_path):
    slow = outcome(FITS[name], moments_of("deficient"), quick=False)[0]
    quick = outcome(FITS[name], moments_of("deficient"), quick=True)[0]
    unpickled, unseen = pickle.loads(pickle.dumps(quick)), frames_of([], 5, seed=3)
    quick.save(tmp_path / "model.h5")
    for model in (quick, unpickled, ks.load(tmp_path / "model.h5")):
        np.testing.assert_array_equal(model.koopman_matrix, slow.koopman_matrix)
        np.testing.assert_array_equal(model.propagate(steps=3)(unseen), slow.propagate(steps=3)(unseen))
        np.testing.assert_allclose(model.transform(unseen), slow.transform(unseen), rtol=1e-9)
        if model.reversible:
            np.testing.assert_array_equal(model.correlation(np.ones(N)), slow.correlation(np.ones(N)))


@pytest.mark.parametrize("case", ["deficient", "mostly dependent"])
def test_a_second_pass_takes_the_same_weights(case):
    x = frames_of([0.98, 0.95, 0.9, 0.8])
    x = np.hstack([x, x[:, : 5 if case == "deficient" else N]])

    def fit(frames):
        return ks.reversible_koopman(ks.accumulate(frames, 1, reweight=True), dim=3)

    (quick, warned, was_full), (slow, expected, _) = outcome(fit, x, True), outcome(fit, x, False)
    assert warned == expected
    assert not was_full
    np.testing.assert_allclose(quick.eigenvalues, slow.eigenvalues, rtol=1e-10)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda moments: ks.cross_validate(ks.tica, moments, 1, dim=3).test,
        lambda moments: ks.implied_timescales(moments, n=3).high,
        lambda moments: ks.ck_test(moments, estimator=ks.koopman, n=0).observed,
    ],
)
def test_model_selection_needs_no_full_decomposition(analysis):
    moments = ks.accumulate(frames_of([0.98, 0.95, 0.9]), [1, 2], folds=4)
    (quick, warned, was_full), (slow, expected, _) = outcome(analysis, moments, True), outcome(analysis, moments, False)
    assert warned == expected
    assert not was_full
    np.testing.assert_allclose(quick, slow, rtol=1e-9)


@pytest.mark.parametrize(("least", "is_quick"), [(1e-8, True), (1.5e-10, False)])
def test_many_small_variances_are_not_taken_for_one_near_the_cut(least, is_quick):
    covariance = rotated(np.diag(np.r_[np.full(100, least), np.full(100, 2.0)]))
    assert (cholesky.cholesky_whitening(covariance, np.ones(200, bool), 1e-10, 1e-10) is not None) == is_quick


def rotated(matrix):
    rotation = np.linalg.qr(np.random.default_rng(5).normal(size=matrix.shape))[0]
    return np.asfortranarray(rotation @ matrix @ rotation.T)


@pytest.mark.parametrize("solver", [leading.of_symmetric, leading.of_general])
def test_an_eigenvalue_that_the_krylov_space_cannot_see_is_not_missed(solver):
    start = np.random.default_rng(leading._SEED).standard_normal(300)
    hidden = np.zeros(300)
    hidden[:2] = np.array([start[1], -start[0]]) / np.hypot(*start[:2])
    matrix = block_diag(np.zeros((2, 2)), np.diag(np.r_[0.9, 0.8, np.linspace(-0.01, 0.01, 296)]))
    found = solver(np.asfortranarray(matrix + 0.801 * np.outer(hidden, hidden)), 2, 0.0)
    assert found is None or np.allclose(found[0], [0.9, 0.801], rtol=1e-12)


@pytest.mark.parametrize("top", [[1, 0.9999, 0.999, 0.99], [0.9, 0.8, 0.7, 0.6], [1, 1, 0.99, 0.9], [1.1, 1, 0.9, 0.8]])
def test_a_diffusion_gives_its_first_modes_unless_they_tie(top):
    matrix = rotated(np.diag(np.r_[top, np.linspace(0, 0.5, 396)]))
    found = leading.of_diffusion(matrix, 3)
    assert (found is None) == (top[1] == 1)
    if found:
        np.testing.assert_allclose(found[0], top[:3], rtol=1e-13)
        np.testing.assert_allclose(matrix @ found[1], found[1] * top[:3], atol=1e-13)


def test_the_checks_notice_a_mode_that_is_left_out():
    matrix = rotated(np.diag(np.r_[0.9, 0.8, 0.8, np.linspace(-0.3, 0.3, 97)]))
    values, vectors = np.linalg.eigh(matrix)
    for check in (leading._others_are_below, leading._others_are_within):
        assert not check(matrix, values[-2:], vectors[:, -2:], 0.8 - 1e-7)
        assert check(matrix, values[-3:], vectors[:, -3:], 0.8 - 1e-7)


@pytest.mark.parametrize("least", [1e-9, 0.99e-6, 1.1e-6, 1e-5, 0.999e-3, 1.001e-3, 0.1])
def test_an_lu_solve_never_misjudges_the_least_singular_value(least):
    system = rotated(np.diag(np.r_[least, np.linspace(0.2, 1, 99)]))[::-1]
    solved = spectrum_bounds.solve_if_clear(system, np.ones(100), 1e-6, 1e-3)
    if least in (1e-5, 0.1):
        np.testing.assert_allclose(system @ solved[0], 1, rtol=1e-9)
    if solved:
        assert least > 1e-6
        assert (solved[1] < 1e-3) == (least < 1e-3)


@pytest.mark.parametrize("slow", [[], [0.99, 0.8]])
def test_a_crowded_spectrum_needs_no_full_solve(monkeypatch, slow):
    matrix = np.random.default_rng(0).normal(size=(600, 600)) / 60
    matrix[range(len(slow)), range(len(slow))] = slow
    exact, solve, sizes = np.linalg.eigvals(matrix), leading._sorted_eig, []
    monkeypatch.setattr(leading, "_FEWEST_STEPS", 80)
    monkeypatch.setattr(leading, "_sorted_eig", lambda part: sizes.append(len(part)) or solve(part))
    values, vectors = leading.of_general(np.asfortranarray(matrix), 5, 1e-16)
    np.testing.assert_allclose(values, exact[leading.by_modulus(exact)[:5]], atol=1e-12)
    assert max(sizes) <= 150 and np.abs(matrix @ vectors - vectors * values).max() < 1e-12
