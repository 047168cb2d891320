"""Finding, ordering and refusing inputs; views; writing."""

import os
import shutil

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


def test_lists_keep_their_order_and_the_rest_sorts_naturally(tmp_path):
    for index in (10, 2, 1):
        (tmp_path / f"run{index}").mkdir()
        np.save(tmp_path / f"run{index}" / "x.npy", X[:index])
    ks.accumulate(X, 1, store=tmp_path / "run.h5")
    assert (
        ks.open(tmp_path).lengths
        == ks.open(tmp_path / "run*" / "*.npy").lengths
        == ks.open(tmp_path / "run*").lengths
        == [1, 2, 10]
    )
    assert ks.open([tmp_path / "run10" / "x.npy", X, tmp_path / "run2"]).lengths == [10, 40, 2]
    group = zarr.open_group(tmp_path / "g.zarr", mode="w")
    for index in (10, 2, 1):
        group.create_array(f"deep/arr_{index}", data=X[:index])
    assert (
        ks.open(tmp_path / "g.zarr").lengths == ks.open(group).lengths == ks.open(group["deep"]).lengths == [1, 2, 10]
    )


def test_datasets_takes_paths_patterns_and_groups(tmp_path):
    path = hdf5(tmp_path / "x.h5", r2__x=X[:2], r10__x=X[:10], r2__time=X[:2, 0], r10__time=X[:10, 0], more__a=X[:5])
    assert ks.open(path, datasets="r*/x").lengths == [2, 10]
    assert ks.open(path, datasets=["more", "/r10/x"]).lengths == [5, 10]
    with pytest.raises(ks.InputError, match=r"nothing in .* matches 'y'.*r2/x \(2, 3\)"):
        ks.open(path, datasets="y")


@pytest.mark.parametrize(
    "datasets",
    [
        {"features": X, "time": X[:, 0]},
        {"x": X[:, 0], "weights": X[:, 0]},
        {"phi": X[:, 0], "psi": X[:, 1]},
        {"a0__x": X, "a0__v": X, "a1__x": X[:9], "a1__v": X[:9]},
        {"positions": X, "forces": X},
    ],
)
def test_a_mixed_file_is_listed_with_the_option_that_chooses(tmp_path, datasets):
    with pytest.raises(ks.InputError, match=r"\(40,.*not certain.*datasets="):
        ks.open(hdf5(tmp_path / "x.h5", **datasets))


def test_a_three_dimensional_array_needs_its_layout():
    cube = X.reshape(4, 10, 3)
    with pytest.raises(ks.InputError, match=r"\(4, 10, 3\).*layout='trajectories'.*layout='frames'"):
        ks.open(cube)
    np.testing.assert_array_equal(ks.open(cube, layout="trajectories").load(), cube)
    np.testing.assert_array_equal(ks.open(cube, layout="frames").load(), [X.reshape(4, 30)])


def test_the_real_layouts_open_with_no_options(real_data):
    paths = sorted((real_data / "layouts").iterdir())
    assert len(paths) == 5
    for path in paths:
        np.testing.assert_allclose(
            ks.tica(ks.accumulate(path, 10)).eigenvalues, [0.950582, 0.181495, 0.046693, -0.001768], atol=1e-6
        )
        assert ks.open(path).lengths[8:] == [3000, 7000, 1234, 8766]


@pytest.mark.parametrize("name", ["typo.h5", "typo.zarr", "none*.npy"])
def test_a_mistyped_path_creates_nothing(tmp_path, name):
    with pytest.raises(ks.InputError, match=r"no file or folder|No files match"):
        ks.open(tmp_path / name)
    assert not os.listdir(tmp_path)


def test_a_file_listed_twice_keeps_its_place(tmp_path):
    a, b = hdf5(tmp_path / "a.h5", x=X), hdf5(tmp_path / "b.h5", x=X[:7])
    with pytest.warns(ks.DataWarning, match=r"a\.h5:x: listed twice"):
        assert ks.open([a, b, a]).lengths == [40, 7, 40]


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


def test_bases_equal_their_formulas():
    x = slow_process([50], 2)[0]
    centres = x[:5] + 0.1
    gaussians = np.exp(-(((x[:, None] - centres) / [0.5, 2]) ** 2).sum(axis=2) / 2)
    np.testing.assert_allclose(ks.basis.Gaussians(centres, [0.5, 2])(x), gaussians, atol=1e-13)
    windows = ks.open(x).map(ks.basis.VonMises(4, kappa=3, columns="x1"))
    np.testing.assert_allclose(
        windows.load()[0], np.exp(3 * (np.cos(x[:, 1:] - np.pi * np.array([-1, -0.5, 0, 0.5])) - 1))
    )
    assert windows.feature_names[1] == "x1 near -90°"
    powers = ks.open(x).map(ks.basis.Polynomials(2))
    assert powers.feature_names == ["x0", "x1", "x0^2", "x0 × x1", "x1^2"]
    np.testing.assert_allclose(powers.load()[0][:, 3], x.prod(axis=1))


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


def test_stores_that_disagree_on_dt_are_refused(tmp_path):
    ks.open(X, dt=1).write(tmp_path / "a.h5"), ks.open(X, dt=2).write(tmp_path / "b.h5")
    with pytest.raises(ks.InputError, match="disagree on dt"):
        ks.open(tmp_path)
    shutil.copy(tmp_path / "a.h5", tmp_path / "b.h5")
    assert ks.open(tmp_path).dt == 1


def test_a_model_picks_its_features_by_name(tmp_path):
    data = ks.open(slow_process([300])).map(ks.basis.Polynomials(2))
    model = ks.tica(ks.accumulate(data, 1).select(["x1^2", "x0"]))
    np.testing.assert_allclose(model.transform(data).load()[0], model.transform(data.load()[0][:, [6, 0]]))
    with pytest.raises(ks.InputError, match="made for 2 features"):
        model.transform(ks.open(data, columns=["x0^2", "x0"]))
