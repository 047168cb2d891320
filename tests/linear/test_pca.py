"""Principal components, from moments and by randomised passes, against scikit-learn."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.decomposition import PCA

import koopstream as ks

FRAMES = np.random.default_rng(0).normal(size=(3000, 80)) * 0.7 ** np.arange(80) + 1e3


def test_variances_and_components(cli):
    twin, moments = PCA(3).fit(FRAMES), ks.accumulate(FRAMES, [1, 5], folds=20, store="run.h5")
    model = ks.pca(moments, dim=3)
    assert model.eigenvalues == pytest.approx(twin.explained_variance_, rel=2e-3)
    np.testing.assert_allclose(ks.interop.PCA(3).fit_transform(FRAMES), twin.transform(FRAMES), atol=0.02)
    printed = json.loads(cli("fit", "run.h5", "--method", "pca", "--dim", 3, "--bootstrap", 30, "--json").stdout)
    low, high = printed["intervals"][1]
    assert printed["eigenvalues"] == pytest.approx(model.eigenvalues) and low < 0.49 < high
    with pytest.raises(ks.InputError, match="no timescales"):
        model.transform(FRAMES, scaling="kinetic")


def test_by_variance_with_weights_in_pieces(tmp_path):
    weights = np.random.default_rng(1).random(3000)
    ks.compress(FRAMES, by="variance", dim=3, weights=weights, memory="200kB", store=tmp_path / "c.h5")
    vectors = np.linalg.eigh(np.cov(FRAMES.T, aweights=weights))[1][:, :-4:-1]
    values = ks.load(tmp_path / "c.h5")(FRAMES)
    np.testing.assert_allclose(np.cov(values.T, aweights=weights, ddof=0), np.eye(3), atol=1e-8)
    assert np.abs(np.corrcoef(values.T, (FRAMES @ vectors).T)[:3, 3:].diagonal()) == pytest.approx(1)


@pytest.mark.parametrize("by", ["slowness", "variance"])
@pytest.mark.parametrize("angle", [0.5, np.pi / 2, 2, np.pi])
def test_an_oscillation_is_kept(angle, by):
    random, exact = np.random.default_rng(0), 0.98 * np.exp(1j * angle)
    amplitude = lfilter([0.2], [1, -exact], random.normal(size=(2000, 2)) @ [1, 1j])
    field = np.outer(amplitude, np.exp(4j * np.linspace(0, 6, 300))).real + 0.5 * random.normal(size=(2000, 300))
    model = ks.koopman(ks.accumulate(ks.compress(field, 1, by=by, dim=6)(field), 1))
    assert np.abs(model.eigenvalues - exact).min() < 0.02
