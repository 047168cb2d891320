"""Smooth bases."""

import numpy as np
import pytest
from twins import slow_process

import koopstream as ks
from koopstream.data.functions import agree
from koopstream.engine.basis.smooth import squared_distances


def test_bases_equal_their_formulas():
    x = slow_process([50], 2)[0]
    centres = x[:5] + 0.1
    gaussians = np.exp(-(((x[:, None] - centres) / [0.5, 2]) ** 2).sum(axis=2) / 2)
    np.testing.assert_allclose(ks.basis.Gaussians(centres, [0.5, 2])(x), gaussians, atol=1e-13)
    windows = ks.open(x).map(ks.basis.VonMises(4, kappa=3, columns="x1"))
    np.testing.assert_allclose(
        windows.load()[0], np.exp(3 * (np.cos(x[:, 1:] - np.pi * np.array([-1, -0.5, 0, 0.5])) - 1))
    )
    assert windows.feature_names[1] == "x1 near -90°"
    powers = ks.open(x).map(ks.basis.Polynomials(2))
    assert powers.feature_names == ["x0", "x1", "x0^2", "x0 × x1", "x1^2"]
    np.testing.assert_allclose(powers.load()[0][:, 3], x.prod(axis=1))


# The twins add the features in order, since exp magnifies the last bit of a large exponent.
def slow_gaussians(basis, frames):
    distances = (frames[:, None] - basis.centres) * (1 / (np.sqrt(2) * basis.width))
    return np.exp(-np.minimum(np.cumsum(distances**2, axis=2)[:, :, -1], 300))


def slow_ridges(basis, frames):
    heights = frames @ basis.slopes + basis.offsets
    return np.exp(-(heights**2))


def slow_von_mises(basis, frames):
    centres = 2 * np.pi * np.arange(basis.n) / basis.n - np.pi
    angles = frames[:, :, None]
    cosines = np.cos(angles) * np.cos(centres) + np.sin(angles) * np.sin(centres)
    return np.exp(basis.kappa * (cosines - 1)).reshape(len(frames), -1)


@pytest.fixture(params=[(2, 1), (37, 2), (64, 4), (131, 11)], ids=str)
def shape(request):
    return request.param


@pytest.fixture
def frames(shape):
    return 5 * np.random.default_rng(0).normal(size=(41, shape[1]))


@pytest.fixture(params=["gaussians", "ridges", "von_mises"])
def twins(request, shape):
    random = np.random.default_rng(1)
    n_functions, n_features = shape
    return {
        "gaussians": (
            ks.basis.Gaussians(random.normal(size=shape), random.uniform(0.3, 2, n_features)),
            slow_gaussians,
        ),
        "ridges": (ks.basis.random_gaussians(n_functions, n_features), slow_ridges),
        "von_mises": (ks.basis.VonMises(n_functions, kappa=1), slow_von_mises),
    }[request.param]


def test_bases_are_within_a_few_ulp_of_their_twins(twins, frames):
    basis, slow = twins
    np.testing.assert_array_max_ulp(basis.evaluate(frames), slow(basis, frames), 4)


def test_gaussians_of_many_features_equal_their_twin():
    frames = np.random.default_rng(0).normal(size=(41, 50))
    basis = ks.basis.Gaussians(frames[:7] + 0.1, 3.0)
    np.testing.assert_allclose(basis.evaluate(frames), slow_gaussians(basis, frames), rtol=1e-13)
    frames[3, 4] = np.inf
    assert np.isnan(basis.evaluate(frames)).all(axis=1).tolist() == [frame == 3 for frame in range(41)]


def test_a_frame_has_the_same_value_among_any_neighbours(twins, frames):
    basis, _ = twins
    alone = np.vstack([basis.evaluate(frame[None]) for frame in frames])
    rounding = 1e-11 if hasattr(basis, "slopes") else 0  # BLAS orders a sum by the shape of the product
    np.testing.assert_allclose(basis.evaluate(np.asfortranarray(frames)), alone, rtol=rounding)
    assert basis.evaluate(frames[:0]).shape == (0, alone.shape[1])


@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_a_frame_that_is_not_finite_gives_nan(twins, frames, odd):
    basis, _ = twins
    expected = basis.evaluate(frames)
    frames[7, -1] = odd
    spoilt = basis.n if isinstance(basis, ks.basis.VonMises) else expected.shape[1]  # a window sees one angle
    expected[7, -spoilt:] = np.nan
    np.testing.assert_array_equal(basis.evaluate(frames), expected)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_gaussians_are_recognised_as_those_of_released_stores(frames, offset):
    frames = frames + offset
    centres, scale = frames[:20] + 0.1, np.sqrt(2) * 0.3
    released = np.exp(-np.minimum(squared_distances(frames / scale, centres / scale), 300))
    assert agree(ks.basis.Gaussians(centres, 0.3)(frames), released, 1e-9)


def test_degrees_are_refused_unless_the_period_is_given():
    turns = ks.open(np.linspace(0, 50, 200))  # or radians that were unwrapped
    with pytest.raises(ks.InputError, match="period=360"):
        turns.map(ks.basis.VonMises(4, columns=0)).load()
    assert turns.map(ks.basis.VonMises(4, period=2 * np.pi, columns=0)).n_features == 4
