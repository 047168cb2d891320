"""Smooth bases."""

import numpy as np
from twins import slow_process

import koopstream as ks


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
