"""Moments against an extended-precision two-pass result."""

import threading

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import assert_moments, assert_same, pairs, quietly, slow_process, two_pass

import koopstream as ks
from koopstream_kernels.products import Products
from koopstream_kernels.spectra import Spectra


@st.composite
def jobs(draw):
    lags = draw(st.lists(st.integers(1, 12) | st.integers(40, 150), min_size=1, max_size=4, unique=True))
    awkward = st.sampled_from([0, 1, *lags, *(lag + 1 for lag in lags), 2 * max(lags)])
    lengths = draw(st.lists(awkward | st.integers(0, 400), max_size=5))
    lengths.insert(draw(st.integers(0, len(lengths))), max(lags) + draw(st.integers(60, 500)))
    random, n = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(1, 19))
    scale, offset = 10.0 ** random.integers(-6, 7, n), draw(st.sampled_from([0, 1e6]))
    dtype = draw(st.sampled_from([np.float32, np.float64]))
    runs = [((random.normal(size=(length, n)) + offset) * scale).astype(dtype) for length in lengths]
    options = {"memory": draw(st.sampled_from(["2kB", "40kB", "1GB"])), "symmetric": draw(st.booleans())}
    return runs, lags, {**options, "threads": draw(st.integers(1, 3)), "folds": draw(st.sampled_from([1, 1, 3, 7]))}


@given(jobs())
def test_moments_are_exact_for_any_chunking(job):
    runs, lags, options = job
    with quietly():
        moments = ks.accumulate(runs, lags, **options)
    for lag in lags:
        assert_moments(moments[lag], two_pass(*pairs(runs, lag), options["symmetric"]))


@given(jobs())
def test_signed_and_zero_weights_are_exact(job):
    runs, lags, options = job
    random = np.random.default_rng(0)
    weights = [random.normal(1, 1, len(run)) * (np.arange(len(run)) % 100 > 40) for run in runs]
    with quietly():
        moments = ks.accumulate(runs, lags, weights=weights, **options)
    for lag in lags:
        assert_moments(moments[lag], two_pass(*pairs(runs, lag, weights), options["symmetric"]))


@given(jobs(), st.integers(0, 99))
def test_skipping_non_finite_frames_drops_exactly_the_pairs_that_touch_them(job, seed):
    runs, lags, options = job
    random = np.random.default_rng(seed)
    for run in runs:
        run[random.random(len(run)) < 0.02, -1] = random.choice([np.nan, np.inf, -np.inf])
    with quietly():
        moments = ks.accumulate(runs, lags, skip_nonfinite=True, **options)
    for lag in lags:
        x, y, w = pairs(runs, lag)
        kept = np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1)
        assert_moments(moments[lag], two_pass(x[kept], y[kept], w[kept], options["symmetric"]))
        assert kept.all() or f"{(~kept).sum()} pairs at lag {lag}" in repr(moments)


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_threads_give_equal_bits_run_after_run(threads):
    runs = slow_process([30_000, 21_000], 9)
    first, second = (ks.accumulate(runs, [1, 50], threads=threads, memory="3MB") for _ in range(2))
    assert_same(first, second, 0)
    assert_moments(first[50], two_pass(*pairs(runs, 50)))


@pytest.mark.parametrize(
    ("options", "cost"),
    [({"symmetric": True}, 1 + 4), ({}, 1 + 2 * 4), ({"symmetric": True, "weights": lambda x: x[:, 0] ** 2}, 2 * 4)],
)
def test_products_cost_what_the_design_says(monkeypatch, options, cost):
    units, add = [], Products.add

    def counting(self, total, kind, runs, weights=None):
        units.append(runs[:, 3].sum() * (1 + kind // 2))
        return add(self, total, kind, runs, weights)

    monkeypatch.setattr(Products, "add", counting)
    ks.accumulate(slow_process([20_000]), [1, 2, 5, 10], **options)
    assert sum(units) / 20_000 == pytest.approx(cost, rel=0.01)


def test_a_lag_longer_than_a_piece_does_not_read_the_gap():
    largest = []
    data = ks.open(np.arange(200_000.0)).map(lambda x: largest.append(len(x)) or x)
    moments = ks.accumulate(data, 150_000, memory="500kB")
    assert moments[150_000].mean_t - moments[150_000].mean_0 == 150_000 and max(largest) < 10_000


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, ">i4", np.int64, np.float16, ">f8", np.longdouble])
def test_any_real_type_and_one_dimension(dtype):
    values = (np.random.default_rng(0).random(500) * 2.5).astype(int).astype(dtype)
    assert_moments(ks.accumulate(values, 3)[3], two_pass(*pairs([values], 3)))


def test_an_outlier_in_the_first_frame_does_not_spoil_the_later_frames():
    (run,) = slow_process([2000])
    run[0] = 1e9
    np.testing.assert_allclose(ks.accumulate(run, [1, 5])[1].cov_tt, np.cov(run[1:].T, bias=True), rtol=1e-12)


def test_weightless_frames_far_away_cost_no_digits():
    (run,), weights = slow_process([3000]), (np.arange(3000) > 2000) * 1.0
    run[:1900] += 1e9
    assert_moments(ks.accumulate(run, 2, weights=weights, memory="90kB")[2], two_pass(*pairs([run], 2, [weights])))


def test_raw_sums_and_weights_as_a_function():
    runs = [run + 5 for run in slow_process([300, 200])]
    x, y, w = (a.astype(float) for a in pairs(runs, 4, [np.cos(run[:, 0]) for run in runs]))
    found = ks.accumulate(runs, 4, weights=lambda frames: np.cos(frames[:, 0]))[4]
    for name, (a, b) in {"xtx": (x, x), "xty": (x, y), "yty": (y, y)}.items():
        np.testing.assert_allclose(getattr(found, name), (a.T * w) @ b, rtol=1e-11)


def test_reweighting_multiplies_the_users_weights_at_every_lag():
    runs = slow_process([60] * 200, start=0.3)
    weights = [np.full(60, 1.0 + i % 3) for i in range(200)]
    moments = ks.accumulate(runs, [1, 5], weights=weights, reweight=True, memory="200kB")
    for lag in (1, 5):
        koopman = ks.equilibrium_weights(moments, lag)
        product = [koopman(run) * own for run, own in zip(runs, weights, strict=True)]
        assert_moments(moments.equilibrium[lag], two_pass(*pairs(runs, lag, product), symmetric=True))


def test_folds_follow_trajectories_and_add_up():
    runs = slow_process([50, 60, 70, 80, 90])
    moments = ks.accumulate(runs, 3, folds=2)
    for index, fold in enumerate(moments.folds):
        assert_moments(fold[3], two_pass(*pairs(runs[index::2], 3)))
    assert_moments(sum(moments.folds)[3], moments[3])


def test_few_trajectories_give_contiguous_folds():
    folds = ks.accumulate(np.arange(1010.0), 10, folds=4).folds
    assert [(fold[10].n_pairs, fold[10].mean_0[0]) for fold in folds] == [(250, 124.5 + 250 * k) for k in range(4)]


def test_select_equals_accumulating_those_columns():
    runs = slow_process([500, 400], 5)
    moments = ks.accumulate(runs, 2, folds=2).select([4, "x1"])
    assert moments.feature_names == ["x4", "x1"]
    assert_same(moments, ks.accumulate([run[:, [4, 1]] for run in runs], 2, folds=2))


def test_blas_is_serial_inside_and_restored_after():
    seen, before = set(), threadpoolctl.threadpool_info()

    def spy(frames):
        if threading.current_thread() is not threading.main_thread():
            seen.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")
        return frames

    ks.accumulate(ks.open(slow_process([200_000])).map(spy), 1, threads=2)
    assert seen == {1} and threadpoolctl.threadpool_info()[: len(before)] == before


def test_progress_shows_rate_and_time_left_only_when_wanted(capsys):
    ks.accumulate(slow_process([100]), 1)
    assert capsys.readouterr() == ("", "")
    ks.accumulate(slow_process([100]), 1, progress=True)
    out, err = capsys.readouterr()
    assert not out and "frames/s" in err and "<00:00" in err


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_non_finite_value_is_named_by_file_stored_frame_and_column(tmp_path, value):
    good, bad = slow_process([900, 900])
    bad[604, 2] = value
    np.save(tmp_path / "a.npy", good), np.save(tmp_path / "b.npy", bad)
    with pytest.raises(ks.InputError, match=r"b\.npy, frame 604, column 2 is (NaN|infinite)"):
        ks.accumulate(ks.open(tmp_path, skip=4, stride=3), [1, 7], memory="20kB")
    with pytest.raises(ks.InputError, match="weights: array 0, frame 604"):
        ks.accumulate(good, 1, weights=bad[:, 2])


def test_short_trajectories_are_counted_in_one_warning():
    with pytest.warns(ks.DataWarning, match="3 of 4 trajectories") as caught:
        moments = ks.accumulate(slow_process([0, 1, 5, 6]), [2, 5])
    assert len(caught) == 1 and caught[0].filename == __file__ and moments[5].n_pairs == 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "no files or arrays"),
        ([np.ones((9, 2)), np.ones((9, 3))], {}, "array 0 has 2 features and array 1 has 3"),
        (np.ones(9), {"weights": np.ones(8)}, "8 values for 9 frames"),
        (np.ones(9), {"weights": np.ones((9, 2))}, "2 values for each frame"),
        ([np.ones(9)] * 2, {"weights": np.ones(18)}, "1 trajectory, but the data has 2"),
        (np.ones(9), {"lags": 9}, "No trajectory is longer than the lag 9"),
        (np.ones(9), {"lags": 1.5}, "whole number"),
        (np.ones(9), {"lags": [0]}, "at least 1"),
        (np.ones(9), {"lags": []}, "lags is empty"),
        (np.ones(9), {"memory": "lots"}, "such as '512MB'"),
        (np.ones(9), {"threads": 0}, "threads must be"),
        (np.ones(9), {"reweight": "yes"}, "reweight must be"),
        (np.ones(9), {"reweight": True}, "All features are constant"),
        (np.ones(9, complex), {}, "complex128"),
        (np.arange(9) * 1e200, {}, "overflow"),
        (np.broadcast_to(0.0, (3, 900_000)), {}, r"900,000 features need [\d,.]+ TB"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(ks.InputError, match=message):
        ks.accumulate(data, **{"lags": 1, **options})


@settings(max_examples=15)
@given(
    st.integers(1, 4),
    st.integers(16, 25),
    st.sampled_from([3, 70]),
    st.booleans(),
    st.sampled_from(["4MB", "1GB"]),
    st.booleans(),
)
def test_cross_spectra_are_as_exact_as_direct_products(monkeypatch, spacing, count, n, symmetric, memory, outlier):
    runs = [run + 1e6 for run in slow_process([1500, 0, 7, 333], n)]
    runs[0][:, 1], runs[3][0, 2] = 1e6, 1e15 if outlier else 1e6
    runs[2][:, 1] = runs[3][:, 1] = 1e6
    lags, used, products = range(spacing, spacing * count + 1, spacing), [], Spectra.products
    with monkeypatch.context() as patch, quietly():
        patch.setattr(Spectra, "beats", lambda *_: True)
        patch.setattr(Spectra, "products", lambda *arguments: used.append(1) or products(*arguments))
        moments = ks.accumulate(runs, lags, symmetric=symmetric, memory=memory, threads=1)
    for lag in (lags[0], lags[7], lags[-1]):
        assert_moments(moments[lag], two_pass(*pairs(runs, lag), symmetric))
    assert outlier or used or (n, memory) == (70, "4MB")


def mostly_constant(dtype):
    """Of 140 features, 30 vary throughout, some only for a while, and one at a single frame."""
    random = np.random.default_rng(0)
    run = np.tile(random.normal(size=140), (900, 1))
    run[:, 10:130:4], run[300:500, 1:40:4], run[777, 139] = (
        random.normal(size=(900, 30)),
        random.normal(size=(200, 10)),
        -9,
    )
    return run > 0 if dtype is bool else (run + 1e3).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, bool])
@pytest.mark.parametrize(
    ("symmetric", "weighted", "memory"), [(0, 0, "1GB"), (1, 0, "300kB"), (0, 1, "300kB"), (1, 1, "1GB")]
)
def test_constant_columns_are_left_out_of_the_products(monkeypatch, dtype, symmetric, weighted, memory):
    run, widths, begin = mostly_constant(dtype), [], Products.__init__
    monkeypatch.setattr(Products, "__init__", lambda self, x, team: widths.append(x.shape[1]) or begin(self, x, team))
    weights = [np.linspace(-0.5, 2, 900)] if weighted else None
    moments = ks.accumulate(run, [1, 7], symmetric=bool(symmetric), weights=weights, memory=memory)
    assert max(widths) <= 41
    for lag in (1, 7):
        assert_moments(moments[lag], two_pass(*pairs([run], lag, weights), symmetric))


def test_constant_columns_change_no_reweighted_model():
    run = mostly_constant(float)
    with quietly():
        models = [
            ks.reversible_koopman(ks.accumulate(x, 1, reweight=True)) for x in (run, run[:, run.std(axis=0) > 1e-9])
        ]
    np.testing.assert_allclose(*(model.eigenvalues for model in models), atol=1e-8)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_column_that_is_never_finite_is_not_taken_for_a_constant(value):
    run = mostly_constant(float)
    run[:, 3] = value
    with pytest.raises(ks.InputError, match="frame 0, column 3"):
        ks.accumulate(run, 1)
