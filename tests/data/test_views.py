"""Functions, delays and views of views."""

import numpy as np
import pytest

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
