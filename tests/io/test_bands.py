"""Feature stores whose chunks are bands of columns."""

import os
import pickle
from unittest import mock

import h5py
import numpy as np
import pytest

import koopstream as ks
from koopstream.engine.passes.featurize import write_features
from koopstream.io.arrays.sinks import Sink

LENGTHS, WIDTH = (700, 0, 20, 256), 131


def runs_of(dtype="f4"):
    random = np.random.default_rng(0)
    return [(random.integers(-900, 900, (length, WIDTH)) / 8).astype(dtype) for length in LENGTHS]


def written(runs, path, **options):
    return write_features(ks.open(runs, **options), path, {"memory": "2MB"}, False, is_read_by_columns=True)


@pytest.mark.parametrize("dtype, options", [("f4", {}), ("f8", {"resolution": 0.125}), ("i1", {})])
def test_any_frames_and_columns_are_those_that_were_written(tmp_path, dtype, options):
    runs, random = runs_of(dtype), np.random.default_rng(1)
    path = written(runs, tmp_path / "x.h5", **options)
    with h5py.File(path) as file:
        assert [file[str(run)].chunks for run in range(4)] == [(700, 33), None, None, (256, 33)]
        np.testing.assert_array_equal(file["0"][:] * options.get("resolution", 1), runs[0])
    reader = pickle.loads(pickle.dumps(ks.open(path).source.readers[0]))
    for _ in range(40):
        (start, stop), (left, right) = (np.sort(random.integers(0, end + 1, 2)) for end in (700, WIDTH - 1))
        np.testing.assert_array_equal(reader.read(start, stop), runs[0][start:stop])
        for columns in (np.arange(left, right + 1), random.integers(0, WIDTH, 5)):
            np.testing.assert_array_equal(reader.read_columns(start, stop, columns), runs[0][start:stop, columns])


def test_a_pass_over_some_columns_reads_only_their_bands(tmp_path):
    data = ks.open(written(runs_of()[:1], tmp_path / "x.h5"), columns=range(40, 60))
    sizes, read = [], os.preadv
    with mock.patch("os.preadv", lambda *arguments: sizes.append(read(*arguments)) or sizes[-1]):
        data.load()
    assert sum(sizes) == 700 * 33 * 4


def test_a_file_that_was_replaced_is_not_read_at_the_old_offsets(tmp_path):
    runs = runs_of()[:1]
    data = ks.open(written(runs, tmp_path / "x.h5"), columns=[70, 3])
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["0"] = runs[0] + 1
    np.testing.assert_array_equal(data.load()[0], runs[0][:, [70, 3]] + 1)


@pytest.mark.parametrize("began_in_bands", [False, True])
def test_an_interrupted_store_keeps_the_layout_that_it_began_with(tmp_path, began_in_bands):
    runs, path, options = runs_of(), tmp_path / "x.h5", {"memory": "300kB", "threads": 1}
    with mock.patch.object(Sink, "sync", side_effect=[None, KeyboardInterrupt]), pytest.raises(KeyboardInterrupt):
        write_features(ks.open(runs), path, options, False, (), 0, began_in_bands)
    write_features(ks.open(runs), path, options, False, (), 0, not began_in_bands)
    with h5py.File(path) as file:
        assert (file["0"].chunks is not None) == began_in_bands
    np.testing.assert_equal(ks.open(path).load(), runs)
