"""Hierarchical TICA: against plain TICA of each block, and as a job."""

import json

import numpy as np
import pytest
from deeptime.decomposition import TICA
from scipy.signal import lfilter

import koopstream as ks
from koopstream.linear.compress import _plan
from koopstream.linear.compression import block_slices


def wide(n_frames=3000, n_features=90, seed=0):
    """Return frames, and the two slow modes that they hold under four strong fast ones."""
    random, decay = np.random.default_rng(seed), [0.98, 0.92, 0.3, 0.2, 0.1, 0.0]
    modes = np.transpose([lfilter([np.sqrt(1 - d * d)], [1, -d], random.normal(size=n_frames)) for d in decay])
    mixing = np.random.default_rng(99).normal(size=(6, n_features)) * [[0.5], [0.5], [3], [3], [3], [3]]
    return 7 + modes @ mixing + random.normal(size=(n_frames, n_features)), modes[:, :2]


def slow_level(x, lag, block, count, **options):
    models = [(ks.tica(ks.accumulate(x[:, part], lag, **options)), part) for part in block_slices(x.shape[1], block)]
    return np.hstack([model.transform(x[:, part])[:, :count] for model, part in models])


def model_of(data, compression, **options):
    moments = ks.accumulate(ks.open(data).map(compression), 2, **options)
    return ks.tica(moments, dim=2), moments


@pytest.mark.parametrize("weighted", [False, True])
def test_two_levels_equal_tica_of_each_block(weighted):
    x, _ = wide(n_features=95)
    options = {"weights": np.random.default_rng(1).random(len(x))} if weighted else {}
    expected = slow_level(slow_level(x, 2, 12, 3, **options), 2, 12, 3, **options)
    assert _plan(95, 7, 12).modes == [3, 3]
    compression = ks.compress(x, 2, dim=7, block=12, memory="300kB", **options)
    np.testing.assert_allclose(compression(x), expected, atol=1e-8)


def test_one_block_is_deeptimes_tica():
    x, _ = wide(n_features=20)
    expected = TICA(2, dim=2, scaling=None).fit_transform(x)
    np.testing.assert_allclose(np.abs(ks.compress(x, 2, dim=2)(x)), np.abs(expected), atol=1e-7)


def test_every_plan_ends_within_dim():
    random = np.random.default_rng(0)
    for n_features, dim, block in (10 ** random.uniform([0, 0, 0.31], [6, 3.3, 3], (2000, 3))).astype(int).tolist():
        width = n_features
        for count in _plan(n_features, dim, block).modes:
            width = min(width, count * -(-width // block))
        assert 1 <= width <= dim
    assert [len(_plan(n, 1000, None).modes) for n in (10, 4000, 100_000, 200_000, 1_000_000)] == [1, 1, 1, 2, 2]


@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_find_the_slow_modes_of_unseen_frames(seed):
    (x, _), (unseen, truth) = wide(4000, 1200, seed), wide(2000, 1200, seed + 10)
    compression = ks.compress(x.astype("f4"), 2)
    found = model_of(x, compression)[0].transform(compression(unseen))
    assert (np.abs(np.corrcoef(found.T, truth.T)[:2, 2:].diagonal()) > 0.95).all()


def test_constant_repeated_and_binary_blocks_are_ordinary():
    x, truth = wide(n_features=320)
    x[:, :80], x[:, 80:160], x[:, 160:240] = 3.0, x[:, 80:82].repeat(40, axis=1), x[:, 160:240] > 7
    compression = ks.compress(x, 2, dim=12, block=80)
    assert compression.dim == 0 + 2 + 3 + 3
    np.testing.assert_allclose(compression(x)[:, 2:5], slow_level(x[:, 160:240], 2, 80, 3), atol=1e-8)
    model, moments = model_of(x, compression)
    assert abs(np.corrcoef(model.transform(compression(x))[:, 0], truth[:, 0])[0, 1]) > 0.95
    assert not compression.loadings(model)[:80].any() and not compression.correlations(model, moments)[:80].any()
    with pytest.raises(ks.InputError, match="constant"):
        ks.compress(x[:, :80], 2)


def test_blocks_that_are_short_of_frames_invent_no_slow_mode():
    x = np.random.default_rng(0).normal(size=(120, 400))
    with pytest.warns(ks.DataWarning, match="118 effective pairs"):
        z = ks.compress(x, 2)(x)
    assert (z[2:] * z[:-2]).mean(axis=0).max() < 0.8
    with pytest.warns(ks.DataWarning, match="effective pairs"):
        assert all(model_of(x, ks.compress(x, 2))[0].doubts)


def test_a_model_reads_in_the_original_features():
    x, _ = wide(6000, 200)
    compression = ks.compress(x, 2, dim=9, block=30)
    model, moments = model_of(x, compression)
    modes = model.transform(compression(x))
    assert np.ptp(x @ compression.loadings(model) - modes, axis=0).max() < 1e-9
    exact = np.corrcoef(x.T, modes.T)[:-2, -2:]
    assert np.abs(compression.correlations(model, moments) - exact).max() < 0.05
    np.testing.assert_allclose(compression.correlations(model, [x[:1000], x[1000:]]), exact, atol=1e-10)
    leading = compression.leading(model, moments, n=40)
    assert len(set(leading)) == 40 and set(np.abs(exact).argmax(axis=0)) <= set(leading)
    part = ks.tica(moments.select([4, 0, 3]))
    z = compression(x)[:, [4, 0, 3]]
    assert np.ptp(x @ compression.loadings(part) - part.transform(z), axis=0).max() < 1e-9
    with pytest.raises(ks.InputError, match="features of data.map"):
        ks.compress(x, 3, dim=9, block=30).loadings(model)


def test_scores_are_withheld_when_data_has_leaked():
    runs = [wide(500, seed=seed)[0] for seed in range(6)]
    compression = ks.compress(runs[:3], 2, dim=6, block=45)
    for part, has_data_leakage in ((runs[2:], True), (runs[3:], False)):
        scores = ks.cross_validate(ks.tica, model_of(part, compression, folds=3)[1], 2, dim=1)
        assert ("data leakage" in repr(scores)) == np.isnan(scores.test).all() == has_data_leakage
        assert np.isfinite(scores.fitted.test).all() and np.isfinite(scores.train).all()


@pytest.mark.parametrize("after", [1000, 4500])
def test_it_resumes_to_equal_bits_in_either_pass_and_grows(tmp_path, after):
    (x, _), (more, _), passed = wide(), wide(800, seed=1), []
    options = {"dim": 7, "block": 12, "memory": "400kB", "threads": 1}

    def failing(frames):
        passed.append(len(frames) * (len(frames) > 50 and (tmp_path / "c.h5").exists()))
        if sum(passed) > after:
            raise KeyboardInterrupt
        return frames

    with pytest.raises(KeyboardInterrupt):
        ks.compress(ks.open([x]).map(failing), 2, store=tmp_path / "c.h5", **options)
    with pytest.raises(ks.InputError, match="unfinished"):
        ks.load(tmp_path / "c.h5")
    for runs, rounding in (([x], 0), ([x, more], 1e-8)):
        data = ks.open(runs).map(lambda frames: frames)
        ks.compress(data, 2, store=tmp_path / "c.h5", **options)
        np.testing.assert_allclose(ks.load(tmp_path / "c.h5")(x), ks.compress(data, 2, **options)(x), 0, rounding)
    with pytest.raises(ks.InputError, match="dim"):
        ks.compress(data, 2, store=tmp_path / "c.h5", **options | {"dim": 8})


def test_threads_workers_and_a_saved_file_agree(tmp_path, client):
    np.save(path := tmp_path / "x.npy", x := wide()[0])
    (compression := ks.compress(path, 2, dim=7, block=12, threads=1)).save(tmp_path / "c.h5")
    for other in ({"threads": 2}, {"client": client}):
        np.testing.assert_allclose(ks.compress(path, 2, dim=7, block=12, **other)(x), compression(x), atol=1e-8)
    np.testing.assert_array_equal(ks.load(tmp_path / "c.h5")(path).load()[0], compression(x))


def test_bad_input_is_refused_by_name():
    x, _ = wide()
    x[70, 55] = np.nan
    with pytest.raises(ks.InputError, match="frame 70, column 55 is NaN"):
        ks.compress(x, 2, dim=7, block=12)
    with pytest.warns(ks.DataWarning, match="dropped 2 pairs"):
        assert np.isnan(ks.compress(x, 2, dim=7, block=12, skip_nonfinite=True)(x)).any(axis=1).sum() == 1
    with pytest.raises(ks.InputError, match="up to 1,000,000"):
        ks.compress(np.broadcast_to(0.0, (10, 1_000_001)), 1)
    with pytest.raises(ks.InputError, match="no folds or shards"):
        ks.compress(x, 2, folds=2)
    with pytest.raises(ks.InputError, match="compress"):
        ks.accumulate(np.broadcast_to(np.float32(0), (10, 900_000)), 1)


def test_the_command_line_goes_from_wide_files_to_named_features(tmp_path, cli):
    for seed in range(3):
        np.savetxt(
            f"run{seed}.csv",
            wide(1000, seed=seed)[0],
            "%.4f",
            ",",
            header=",".join(f"d{i}" for i in range(90)),
            comments="",
        )
    assert "90 to 6 features" in cli("compress", "run*.csv", "--lag", 2, "--dim", 6, "--block", 45, "-o", "c.h5").stdout
    assert json.loads(cli("info", "c.h5", "--json").stdout)["dim"] == 6
    cli("accumulate", "run*.csv", "--compress", "c.h5", "--lags", 2, "--folds", 3, "-o", "m.h5")
    moments, compression = ks.load("m.h5"), ks.load("c.h5")
    best = np.abs(compression.correlations(ks.tica(moments), moments)[:, 0]).argmax()
    assert f"d{best} (" in (text := cli("fit", "m.h5", "--score").stdout) and "data leakage" in text
    assert json.loads(cli("fit", "m.h5", "--json").stdout)["leading"][0] == best
    cli("report", "m.h5", "-o", "m.html")
    assert f"correlates most with d{best}." in (page := (tmp_path / "m.html").read_text()) and "Data leakage" in page
    cli("project", "m.h5", "run0.csv", "--compress", "c.h5", "--dim", 1, "-o", "z.npy")
    np.testing.assert_allclose(np.load("z.npy"), ks.tica(moments, dim=1).transform(compression("run0.csv")).load()[0])


def test_a_nan_does_not_spoil_the_correlations():
    frames = np.random.default_rng(0).normal(size=(2000, 40))
    frames[:, 30] += 3 * np.sin(np.arange(2000) / 10)
    compression = ks.compress(frames, 2, dim=10, block=10)
    model = ks.tica(ks.accumulate(compression(frames), 2), dim=1)
    frames[10, 3] = np.nan
    with pytest.warns(ks.DataWarning, match="Non-finite"):
        assert compression.leading(model, frames, n=1) == [30]
