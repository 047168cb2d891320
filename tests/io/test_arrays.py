"""Damaged and unusual HDF5, Zarr and NumPy files."""

import os

import h5py
import numpy as np
import pytest
import zarr
from twins import slow_process

import koopstream as ks

X = np.arange(1.0, 121).reshape(40, 3)


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for key, value in datasets.items():
            file[key.replace("__", "/")] = value
    return path


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}, {"shards": (20, 3)}])
def test_a_missing_zarr_object_is_never_read_as_zeros(tmp_path, options):
    array = zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(10, 3), **options)
    opened, lost = ks.open(tmp_path / "x.zarr"), array.metadata.encode_chunk_key((1, 0))
    (tmp_path / "x.zarr" / lost).unlink()
    for action in (opened.load, lambda: ks.open(tmp_path / "x.zarr")):
        with pytest.raises(
            ks.InputError, match=rf"x\.zarr lacks (chunk|shard) {lost}.*frames [123]0 to.*allow_missing"
        ):
            action()
    np.testing.assert_array_equal(ks.open(tmp_path / "x.zarr", allow_missing=True).load()[0], array[:])


def test_a_hole_in_a_shard_and_a_lost_array_are_refused(tmp_path):
    array = zarr.create_array(tmp_path / "x.zarr", name="a", shape=X.shape, dtype=float, chunks=(10, 3), shards=(40, 3))
    array[:20], array[30:] = X[:20], X[30:]
    with pytest.raises(ks.InputError, match="inside its shard, which holds frames 20 to 29"):
        ks.accumulate(tmp_path / "x.zarr", 1)
    zarr.create_array(tmp_path / "x.zarr", name="b", data=X)
    (tmp_path / "x.zarr" / "b" / "zarr.json").unlink()
    with pytest.raises(ks.InputError, match="b has no Zarr metadata"):
        ks.open(tmp_path / "x.zarr")


@pytest.mark.parametrize("compressor", ["auto", None, zarr.codecs.BloscCodec()])
def test_a_cut_zarr_chunk_is_named(tmp_path, compressor):
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(10, 3), compressors=compressor)
    os.truncate(tmp_path / "x.zarr" / "c" / "2" / "0", 40)
    with pytest.raises(ks.InputError, match="damaged within frames 20 to 29"):
        ks.open(tmp_path / "x.zarr").load()


def test_unwritten_hdf5_is_never_read_as_zeros(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("chunked", X.shape, float, chunks=(10, 3))[:20] = X[:20]
        file.create_dataset("blank", X.shape, float)
        for name, rows in (("gone", 40), ("gap", 30), ("short", 40)):
            layout = h5py.VirtualLayout(X.shape, float)
            layout[:rows] = h5py.VirtualSource("gone.h5" if name == "gone" else "source.h5", "x", (rows, 3))
            file.create_virtual_dataset(name, layout)
    hdf5(tmp_path / "source.h5", x=X[:30])
    messages = {
        "chunked": "first at frame 20",
        "blank": "never written",
        "gone": "gone.h5:x is missing",
        "gap": "no source",
        "short": "shorter",
    }
    for name, message in messages.items():
        with pytest.raises(ks.InputError, match=f"{message}.*allow_missing"):
            ks.open(tmp_path / "x.h5", datasets=name)
    assert not ks.open(tmp_path / "x.h5", datasets="chunked", allow_missing=True)[0][20:].any()


def test_a_damaged_gzip_chunk_is_named(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        chunk = file.create_dataset(
            "x", data=slow_process([3000])[0], chunks=(1000, 3), compression="gzip"
        ).id.get_chunk_info(1)
    with open(tmp_path / "x.h5", "r+b") as stream:
        stream.seek(chunk.byte_offset + 500)
        stream.write(b"oops")
    with pytest.raises(ks.InputError, match="damaged within frames 1,000 to 1,999"):
        ks.accumulate(tmp_path / "x.h5", 1)


def test_no_pickle_is_loaded(tmp_path):
    np.save(tmp_path / "x.npy", np.array([X, X[:3]], object), allow_pickle=True)
    np.savez(tmp_path / "x.npz", np.array([X, X[:3]], object))
    (tmp_path / "x.pkl").write_bytes(b"\x80\x04.")
    for name in ("x.npy", "x.npz", "x.pkl"):
        with pytest.raises(ks.InputError, match="pickle"):
            ks.open(tmp_path / name)


@pytest.mark.parametrize("name", ["x.npy", "x.h5", "x.npz"])
def test_a_cut_file_is_refused(tmp_path, name):
    np.save(tmp_path / "x.npy", X), np.savez(tmp_path / "x.npz", X), hdf5(tmp_path / "x.h5", x=X)
    os.truncate(tmp_path / name, os.path.getsize(tmp_path / name) - 100)
    with pytest.raises(ks.InputError, match=name):
        ks.open(tmp_path / name)


def test_offsets_are_not_trusted_once_a_file_is_rewritten(tmp_path):
    data = ks.open(hdf5(tmp_path / "x.h5", x=X))
    hdf5(tmp_path / "x.h5", padding=np.zeros(5000), x=np.vstack([X, X]))
    np.testing.assert_array_equal(data.load()[0], X)
    hdf5(tmp_path / "x.h5", x=X[:5])
    with pytest.raises(ks.InputError, match="shortened"):
        data.load()


def test_an_h5py_file_that_is_open_for_writing(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = X
        np.testing.assert_array_equal(ks.open(file).load()[0], X)


RUNS = slow_process([600] * 4, 4)


def test_a_soft_link_is_no_further_trajectory(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["run0"], file["run1"], file["latest"] = RUNS[0], RUNS[1][:50], h5py.SoftLink("/run1")
    assert ks.open(tmp_path / "x.h5").lengths == [600, 50]
    assert ks.open(tmp_path / "x.h5", datasets="latest").lengths == [50]


def test_a_broken_link_matters_only_if_it_could_be_chosen(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["run0/x"], file["run1"], file["notes"] = RUNS[0], h5py.SoftLink("/gone"), h5py.SoftLink("/gone")
    assert ks.open(tmp_path / "x.h5", datasets="run0").lengths == [600]
    for datasets in (None, "run*/x", "*/x", "run1/x"):
        with pytest.raises(ks.InputError, match="link to something missing"):
            ks.open(tmp_path / "x.h5", datasets=datasets)
