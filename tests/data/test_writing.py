"""Writing frames."""

import os

import numpy as np
import pytest

import koopstream as ks

X = np.arange(1.0, 121).reshape(40, 3)


@pytest.mark.parametrize("name", ["out.h5", "out.zarr"])
def test_written_stores_keep_frames_names_and_dt(tmp_path, name):
    data = ks.open([np.zeros((30, 3)), X[:0], X], stride=2, dt=0.25, unit="ns").map(ks.basis.Polynomials(2))
    again = ks.open(data.write(tmp_path / name))
    assert (again.lengths, again.feature_names, again.dt, again.unit) == ([15, 0, 20], data.feature_names, 0.5, "ns")
    np.testing.assert_array_equal(np.vstack(again.load()), np.vstack(data.load()))
    with pytest.raises(ks.InputError, match="already exists"):
        data.write(tmp_path / name)
    with pytest.raises(ks.InputError, match="would change the input"):
        again.write(tmp_path / name, overwrite=True)
    ks.open(X > 9).write(tmp_path / name, overwrite=True)
    assert np.array_equal(ks.open(tmp_path / name)[0], X > 9) and os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["out.h5", "out.zarr", "out.npy"])
def test_a_failed_write_leaves_nothing_and_keeps_what_was_there(tmp_path, name):
    def failing(frames):
        if (frames == 900_000).any():
            raise RuntimeError("the node died")
        return frames

    ks.open(X).write(tmp_path / name)
    with pytest.raises(RuntimeError):
        ks.open(np.arange(1e6)).map(failing).write(tmp_path / name, overwrite=True)
    assert os.listdir(tmp_path) == [name] and np.array_equal(ks.open(tmp_path / name)[0], X)
