"""The weights of a bias are given only where they undo it."""

import numpy as np
import pytest

import koopstream as ks

NOISE = np.random.default_rng(0).normal(size=(6, 2000))


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def colvar(path, **columns):
    rows = np.column_stack([np.arange(2000), *columns.values()])
    np.savetxt(path, rows, "%.6f", header="! FIELDS time " + " ".join(columns).replace("_", "."), comments="#")
    return path


def test_a_growing_bias_is_refused_until_it_has_levelled_off():
    bias = NOISE[0] + np.minimum(np.arange(2000), 1600) / 40
    path = colvar("COLVAR", x=NOISE[1], metad_bias=bias)
    with pytest.raises(ks.InputError, match="COLVAR is still growing.*skip="):
        ks.bias_weights(path, "metad.bias", kT=1)
    for skip, options in ((1600, {}), (0, {"unchecked": "weights"})):
        weights = ks.bias_weights(ks.open(path, skip=skip, **options), "metad.bias", kT=1)
        np.testing.assert_allclose(weights[0][:, 0], np.exp(bias[skip:]), rtol=1e-5)


def test_a_fixed_bias_may_have_its_weight_at_the_end():
    bias = NOISE[0] + 8 * (np.arange(2000) > 1800)  # a late visit to a deep well
    np.testing.assert_allclose(ks.bias_weights(bias, kT=1)[0][:, 0], np.exp(bias))


def test_rbias_takes_the_place_of_the_bias(cli):
    path = colvar("COLVAR", x=NOISE[1], metad_bias=NOISE[0] + np.arange(2000) / 40, metad_rbias=NOISE[0])
    for columns in ("metad.bias", "metad.rbias", "*bias"):
        np.testing.assert_allclose(ks.bias_weights(path, columns, kT=1)[0][:, 0], np.exp(NOISE[0]), rtol=1e-5)
    cli("accumulate", path, "--bias", "metad.bias", "--kT", 1, "--lags", 1, "-o", "sums.h5")
    mean = np.average(NOISE[1, :-1], weights=np.exp(NOISE[0, :-1]))
    assert ks.load("sums.h5")[1].mean_0 == pytest.approx([mean], rel=1e-3)


def test_the_files_of_a_bias_need_share_no_other_column():
    paths = [colvar("a", x=NOISE[0], m_bias=NOISE[1]), colvar("b", m_bias=NOISE[2], y=NOISE[3], z=NOISE[4])]
    np.testing.assert_allclose(np.hstack(ks.bias_weights(paths, "m.bias", kT=1).load()).T, np.exp(NOISE[1:3]), 1e-5)


def restrained(centres, shift):
    runs = centres[:, None] + shift + 0.3 * NOISE
    return [colvar(f"w{k}", x=x, r_bias=5 * (x - centres[k]) ** 2) for k, x in enumerate(runs)]


@pytest.mark.parametrize("shift", [0, 1], ids=["on level ground", "on a steep slope"])
def test_umbrella_windows_are_refused(shift):
    with pytest.raises(ks.InputError, match="look like umbrella windows"):
        ks.bias_weights(restrained(np.arange(6.0), shift), "r.bias", kT=1)


def test_runs_under_one_spring_are_no_windows():
    paths = restrained(np.zeros(6), 0)
    weights = ks.bias_weights(paths, "r.bias", kT=1).load()
    with pytest.raises(ks.InputError, match="unchecked='weights'"):  # the bias alone cannot show it
        ks.bias_weights(ks.open(paths, columns="r.bias"), kT=1)
    overruled = ks.bias_weights(ks.open(paths, columns="r.bias", unchecked="weights"), kT=1)
    np.testing.assert_array_equal(overruled.load(), weights)


@pytest.mark.parametrize(("height", "matters"), [(0, False), (0.0025, False), (2.5, True)])
def test_only_a_bias_that_matters_marks_a_run(height, matters):
    path = colvar("COLVAR", x=NOISE[0], wall_bias=height * (NOISE[0] > 2))
    data = ks.open(path, columns="x")
    assert ks.accumulate(data, 1).facts.biased == matters
    assert ks.accumulate(NOISE[0], 1, weights=ks.bias_weights(path, "wall.bias", kT=2.5)).facts.biased == matters
    for overruled in (ks.open(path, unchecked="bias"), ks.open(data, unchecked="bias")):
        assert not ks.accumulate(overruled, 1).facts.biased
    assert data.source.facts().biased == matters


def test_real_biases(real_data):
    weights = ks.bias_weights(real_data / "plumed" / "opes.COLVAR", "opes.bias", kT=2.494)
    assert weights.lengths == [5001]
    with pytest.raises(ks.InputError, match="still growing"):
        ks.bias_weights(real_data / "plumed" / "metad.COLVAR", "metad.bias", kT=2.494)


@pytest.mark.parametrize("grain", [1, 1e-4], ids=["on a lattice", "continuous"])
def test_runs_that_lie_in_unlike_wells_of_one_slope_are_no_windows(grain):
    runs = grain * np.round(np.abs(np.array([12, 12, 12, 12, 45, 45])[:, None] + 5 * NOISE) / grain)
    np.testing.assert_allclose(np.hstack(ks.bias_weights(list(runs / 60), kT=1).load()).T, np.exp(runs / 60))


def test_one_bias_of_any_shape_is_known_by_its_coordinate():
    runs = 2 * np.pi * np.arange(6)[:, None] + NOISE
    paths = [colvar(f"r{k}", x=x, r_bias=2 - 2 * np.cos(x)) for k, x in enumerate(runs)]
    assert ks.bias_weights(paths, "r.bias", kT=1).lengths == [2000] * 6
    with pytest.raises(ks.InputError, match="look like umbrella windows"):
        ks.bias_weights(ks.open(paths, columns="r.bias"), kT=1)


@pytest.mark.parametrize("text", ["", "# weight\n", "weight\n"])
def test_an_empty_file_of_weights_is_refused(tmp_path, text):
    (tmp_path / "w.txt").write_text(text)
    with pytest.raises(ks.InputError, match="w.txt holds no weights"):
        ks.average(NOISE[0], weights="w.txt")
