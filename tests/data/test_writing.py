"""Writing frames."""

import csv
import os

import numpy as np
import pytest

import koopstream as ks
from koopstream.io.arrays.labels import Labels
from koopstream.io.arrays.sinks import TextSink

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


@pytest.mark.parametrize("name", ["out.csv", "out.txt", "out.dat"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16, bool])
def test_text_holds_every_value_with_its_trajectory_and_stored_frame(tmp_path, name, dtype):
    values = (1.025 * X**-1.0 * 100).astype(dtype)
    path = ks.open([values[:9], values[:2], values], skip=2, stride=3).write(tmp_path / name)
    table = np.loadtxt(path, delimiter="," if name == "out.csv" else None, skiprows=1)
    assert table[:, :2].tolist() == [[0, 2], [0, 5], [0, 8]] + [[2, frame] for frame in range(2, 40, 3)]
    np.testing.assert_array_equal(table[:, 2:].astype(dtype), np.vstack([values[2:9:3], values[2::3]]))
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("dtype", ["f8", ">f8", "f4", "f2", "i8", "u8"])
def test_any_number_reads_back_from_text(tmp_path, dtype):
    values = np.frombuffer(np.random.default_rng(0).bytes(48_000), dtype).reshape(-1, 3).copy()
    if values.dtype.kind == "f":
        values[np.isnan(values)] = np.nan
        values[:2] = [[np.inf, np.nan, -np.inf], [10, -0.0, 1.05]]
    sink = TextSink(tmp_path / "out.csv", [len(values)], values.dtype, Labels(["a", "b", "c"], None, ["run"]), 0, 1)
    sink.put(0, 0, values)
    np.testing.assert_array_equal(np.loadtxt(sink.draft, dtype, delimiter=",", usecols=(2, 3, 4)), values)


def test_names_stay_text(tmp_path):
    import pandas as pd

    data = ks.open(pd.DataFrame(X, columns=["=1+2", 'a, "b"', "c\nd"]))
    with open(data.write(tmp_path / "out.csv")) as file:
        assert list(csv.reader(file))[:2] == [
            ["trajectory", "frame", "'=1+2", 'a, "b"', "c d"],
            ["0", "0", "1", "2", "3"],
        ]
    assert data.write(tmp_path / "out.txt").read_text().startswith('# trajectory frame =1+2 a,_"b" c_d\n0 0 1 2 3\n')


def test_text_is_whole_or_absent(tmp_path):
    with pytest.raises(ks.InputError, match="no feature store"):
        ks.featurize(X, tmp_path / "out.csv")
    with pytest.raises(ZeroDivisionError):
        ks.open(np.arange(1e3)).map(lambda x: x + 1 // int(300 not in x)).write(tmp_path / "out.csv")
    assert os.listdir(tmp_path) == []
