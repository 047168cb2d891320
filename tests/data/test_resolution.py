"""Features on a grid, against the same features rounded by NumPy."""

import h5py
import numpy as np
import pytest
from scipy.signal import lfilter
from twins import assert_moments, pairs, quietly, slow_process, two_pass

import koopstream as ks


def runs_with(odd=None):
    runs = [run.astype(np.float32) for run in slow_process([700, 300], 30)]
    if odd is not None:
        runs[0][400, 3] = odd
    return runs


def rounded(runs, resolution):
    return [np.rint(run.astype(float) / resolution) * resolution for run in runs]


@pytest.mark.parametrize("resolution", [2**-8, 0.01])
@pytest.mark.parametrize("odd", [None, 1e5])
@pytest.mark.parametrize("symmetric", [False, True])
def test_moments_are_those_of_the_rounded_features(resolution, odd, symmetric):
    data, twin = ks.open(runs_with(odd), resolution=resolution), rounded(runs_with(odd), resolution)
    assert np.array_equal(data.load()[0], twin[0])
    moments = ks.accumulate(data, [1, 5], symmetric=symmetric)
    for lag in (1, 5):
        assert_moments(moments[lag], two_pass(*pairs(twin, lag), symmetric))


@pytest.mark.parametrize("options", [{"weights": lambda x: x[:, 0] ** 2}, {"reweight": True}, {"reweight": "one-pass"}])
def test_weighted_sums_are_the_same(options):
    with quietly():
        ours, twin = (
            ks.accumulate(x, 2, **options) for x in (ks.open(runs_with(), resolution=0.01), rounded(runs_with(), 0.01))
        )
    ours, twin = (each.equilibrium if "reweight" in options else each for each in (ours, twin))
    np.testing.assert_allclose(ours[2].cov_0t, twin[2].cov_0t, atol=1e-7)


@pytest.mark.parametrize("name", ["x.h5", "x.zarr"])
def test_a_store_has_16_bits_and_reopens_in_the_features_units(tmp_path, name):
    stored, twin = (
        ks.open(ks.featurize(ks.open(runs_with(np.nan), resolution=0.01), tmp_path / name)),
        rounded(runs_with(np.nan), 0.01),
    )
    np.testing.assert_array_equal(stored.load()[0], twin[0])
    with quietly():
        ours, theirs = (
            ks.accumulate(ks.open(x, columns=slice(2, 29)), 3, skip_nonfinite=True)[3] for x in (stored, twin)
        )
    np.testing.assert_allclose(ours.cov_0t, theirs.cov_0t, atol=1e-12)
    if name == "x.h5":
        with h5py.File(tmp_path / name) as file:
            assert file["0"].dtype == np.int16


@pytest.mark.parametrize("odd", [327.68, -327.68, np.inf])
def test_a_value_off_the_range_is_not_clipped(tmp_path, odd):
    with pytest.raises(ks.InputError, match=r"x3 reaches .* coarser"):
        ks.featurize(ks.open(runs_with(odd), resolution=0.01), tmp_path / "x.h5")
    assert not (tmp_path / "x.h5").exists()


@pytest.mark.parametrize("scale", [0.002, 0.1], ids=["narrower than a step", "wide but slow"])
def test_a_grid_that_would_shorten_a_timescale_is_not_used(scale):
    noise = np.random.default_rng(0).normal(size=(20_000, 2))
    slow = scale * lfilter([0.002**0.5], [1, -0.999], noise[:, 0])
    frames = np.c_[1e-3 * noise[:, 1], slow, slow > 0, 0 * slow]  # rounding does the others no harm
    with pytest.warns(ks.DataWarning, match="coarse for x1:"):
        np.testing.assert_array_equal(ks.open(frames, resolution=0.01)[0], frames)
    assert ks.open(frames[:, [0, 2, 3]], resolution=0.01).source.grid == 0.01
    assert ks.open(frames, resolution=0.01, unchecked="columns").source.grid == 0.01


def test_another_grid_is_another_job(tmp_path):
    ks.accumulate(ks.open(runs_with(), resolution=0.01), 1, store=tmp_path / "run.h5")
    with pytest.raises(ks.InputError, match="resolution"):
        ks.accumulate(ks.open(runs_with(), resolution=0.02), 1, store=tmp_path / "run.h5")
