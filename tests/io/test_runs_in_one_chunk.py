"""Short runs that lie in the same chunks decode them once, and never see a chunk from an earlier read."""

from unittest import mock

import h5py
import numpy as np
import pytest
import zarr

import koopstream as ks
from koopstream.io.arrays.chunks import ChunkedReader

RUNS = np.random.default_rng(0).normal(size=(200, 30, 3))


def write(path, runs):
    if path.suffix == ".zarr":
        zarr.create_array(path, data=runs, chunks=(64, 20, 3), overwrite=True)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("x", data=runs, chunks=(64, 20, 3), compression="gzip")
    return ks.open(path, layout="trajectories")


@pytest.mark.parametrize("name", ["runs.zarr", "runs.h5"])
def test_the_sums_are_right_and_the_chunks_are_not_decoded_for_each_run(name, tmp_path):
    data = write(tmp_path / name, RUNS)
    kind = type(data.source.readers[0].whole)
    assert issubclass(kind, ChunkedReader)
    with mock.patch.object(kind, "decode", autospec=True, side_effect=kind.decode) as decode:
        pairs = ks.accumulate(data, 2, store=tmp_path / "sums.h5")[2]
    np.testing.assert_allclose(pairs.xty, np.einsum("rti,rtj->ij", RUNS[:, :-2], RUNS[:, 2:]), atol=1e-9)
    assert 0 < decode.call_count < len(RUNS) / 4


def test_a_later_read_sees_an_edit(tmp_path):
    data = write(tmp_path / "runs.zarr", RUNS)
    np.testing.assert_array_equal(data.load(), RUNS)
    zarr.open_array(tmp_path / "runs.zarr")[:] = -RUNS
    np.testing.assert_array_equal(data[-1:].load(), -RUNS[-1:])
