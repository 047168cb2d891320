"""Functions, delays and views of views."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twins import quietly

import koopstream as ks

X = np.arange(1.0, 121).reshape(40, 3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(0),
        lambda x: x / x.max(),
        lambda x: np.cumsum(x, axis=0),
        lambda x: x[1:],
        lambda x: x.sum(),
        lambda x: 1j * x,
    ],
)
def test_a_map_must_treat_each_frame_alone(function):
    with pytest.raises(ks.InputError, match="each frame alone|real numbers"):
        ks.accumulate(ks.open(X).map(function), 1)


def test_a_map_that_works_in_place_leaves_the_input_alone():
    frames = X.copy()
    np.testing.assert_array_equal(ks.open(frames).map(lambda x: np.negative(x, out=x)).load()[0], -X)
    assert np.array_equal(frames, X) and frames.flags.writeable


def test_delay_and_views_of_views():
    data = ks.open(ks.open([X, X[:2], X[:9]], stride=2, dt=0.5).delay(2), skip=1, columns=["x0", "*(t+2)"])
    assert data.lengths == [17, 0, 2] and data.feature_names == ["x0", "x0 (t+2)", "x1 (t+2)", "x2 (t+2)"]
    np.testing.assert_array_equal(data.load()[0], np.hstack([X[2:-4:2, :1], X[6::2]]))
    np.testing.assert_array_equal(data[[2]].load()[0], data[0][:2])


@given(lengths=st.lists(st.integers(0, 60), max_size=3), n=st.integers(1, 9), stride=st.integers(1, 3))
def test_block_means_are_those_of_a_loop(lengths, n, stride):
    runs = [np.random.default_rng(length).integers(9, size=(length, 2)) for length in [*lengths, 90]]
    with quietly():
        data = ks.open(runs, stride=stride, dt=2).block_means(n)
        moments = ks.accumulate(data, 1, memory="20kB")
    twins = [[run[::stride][t : t + n].mean(axis=0) for t in range(0, len(run[::stride]) - n + 1, n)] for run in runs]
    for found, twin in zip(data.load(), twins, strict=True):
        np.testing.assert_allclose(found, np.reshape(twin, (-1, 2)))
    np.testing.assert_allclose(moments[1].mean_t, np.mean([frame for twin in twins for frame in twin[1:]], axis=0))
    assert moments.time_step == 2 * stride * n


def test_block_means_are_no_stride_and_reach_the_workers(tmp_path, client):
    np.save(path := tmp_path / "x.npy", np.random.default_rng(0).normal(size=(4000, 2)))
    here = ks.accumulate(ks.open(path).block_means(4), 1, store=tmp_path / "sums.h5")
    np.testing.assert_allclose(ks.accumulate(ks.open(path).block_means(4), 1, client=client)[1].cov_0t, here[1].cov_0t)
    with pytest.raises(ks.InputError, match="block means"):
        ks.accumulate(ks.open(path, stride=4), 1, store=tmp_path / "sums.h5")


def test_angles_have_no_block_means(tmp_path):
    header = "#! FIELDS time phi\n#! SET min_phi -pi\n#! SET max_phi pi"
    np.savetxt(path := tmp_path / "COLVAR", np.c_[np.arange(20), np.sin(np.arange(20))], header=header, comments="")
    with pytest.raises(ks.InputError, match="trig=True"):
        ks.open(path).block_means(2)
    assert ks.open(path, trig=True).block_means(2).lengths == [10]
