"""Stores and objects whose axes have names, written by xarray; and ours, read by it."""

import tracemalloc

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from twins import assert_moments, pairs, two_pass

import koopstream as ks

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
RUNS = np.random.default_rng(0).normal(size=(2, 40, 3))
X = RUNS[0]
TIME = {"time": ("time", 0.5 * np.arange(40), {"units": "ps"})}
COLUMNS = xr.Dataset({f"cv{k}": ("time", X[:, k]) for k in range(3)}, TIME)
CUBE = xr.DataArray(RUNS, dims=("replica", "time", "feature"), coords=TIME, name="x")


@pytest.fixture(params=["object", "dask", "netCDF", "classic", "classic records", "Zarr 2", "Zarr 3"])
def saved(request, tmp_path):
    def save(dataset):
        if request.param == "netCDF":
            dataset.to_netcdf(tmp_path / "x.nc", engine="netcdf4")
            return tmp_path / "x.nc"
        if request.param.startswith("classic"):
            is_first = all(own.dims[0] == "time" for own in dataset.values() if own.name != "mass")
            records = ["time"] if "records" in request.param and is_first else []
            dataset.to_netcdf(tmp_path / "x.nc", engine="scipy", unlimited_dims=records)
            return tmp_path / "x.nc"
        if request.param.startswith("Zarr"):
            dataset.to_zarr(tmp_path / "x.zarr", mode="w", zarr_format=int(request.param[-1]))
            return tmp_path / "x.zarr"
        return dataset.chunk(17) if request.param == "dask" else dataset

    return save


@pytest.mark.parametrize(
    "dataset", [COLUMNS, COLUMNS.to_array(name="x").to_dataset(), COLUMNS.assign(mass=("atom", np.ones(5)))]
)
def test_variables_of_one_time_are_columns(saved, dataset):
    data = ks.open(saved(dataset), dt="auto")
    assert (data.feature_names, data.dt, data.unit) == (["cv0", "cv1", "cv2"], 0.5, "ps")
    np.testing.assert_array_equal(data.load(), [X])
    np.testing.assert_array_equal(ks.open(data, columns=["cv2", "cv0"])[0][3:30], X[3:30, [2, 0]])


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_axes_in_any_order(saved, order):
    given = saved(CUBE.transpose(*np.array(CUBE.dims)[list(order)]).to_dataset())
    assert_moments(ks.accumulate(given, 2)[2], two_pass(*pairs(list(RUNS), 2)))


def test_variables_of_unlike_shapes_over_runs(saved):
    dataset = xr.Dataset({"d": CUBE[..., 0], "phi": CUBE[..., 1:].rename(feature="residue")})
    data = ks.open(saved(dataset))
    assert data.feature_names == ["d", "phi.0", "phi.1"]
    np.testing.assert_array_equal(data.load(), RUNS)


def test_variables_that_are_runs(saved):
    dims = ("time", "feature")
    np.testing.assert_array_equal(ks.open(saved(xr.Dataset({f"run{k}": (dims, RUNS[k]) for k in (0, 1)}))).load(), RUNS)
    unclear = saved(xr.Dataset({"apo": (dims, RUNS[0]), "holo": (dims, RUNS[1])}))
    with pytest.raises(ks.InputError, match="layout='trajectories' if each is a run"):
        ks.open(unclear)
    np.testing.assert_array_equal(ks.open(unclear, layout="trajectories").load(), RUNS)
    np.testing.assert_array_equal(ks.open(unclear, layout="frames").load(), [np.hstack(RUNS)])


def test_weights_are_no_feature_and_concatenated_runs_are_parted(saved):
    given = saved(xr.concat([COLUMNS, COLUMNS + 1], "time").assign(weights=("time", np.ones(80))))
    with pytest.raises(ks.InputError, match=r"datasets=\['cv0', 'cv1', 'cv2'\]"):
        ks.open(given)
    with pytest.warns(ks.DataWarning, match="2 trajectories"):
        np.testing.assert_array_equal(ks.open(given, datasets="cv*").load(), [X, X + 1])


def test_a_group_for_each_run_and_a_store_that_sees_an_edit(tmp_path):
    path = tmp_path / "x.zarr"
    for shift in (1, 2):
        for number, run in enumerate((COLUMNS, COLUMNS + shift)):
            run.to_zarr(path, group=f"run{number}", mode="a")
        found = ks.accumulate(path, 1, store=tmp_path / "sums.h5")
        assert_moments(found[1], two_pass(*pairs([X, X + shift], 1)))


def test_a_data_array_and_an_axis_that_may_count_runs():
    np.testing.assert_array_equal(ks.open(COLUMNS.to_array()).load(), [X])
    unclear = CUBE.rename(replica="temperature")
    with pytest.raises(ks.InputError, match="whether temperature counts runs"):
        ks.open(unclear)
    np.testing.assert_array_equal(ks.open(unclear, layout="trajectories").load(), RUNS)


def test_names_that_tell_nothing_leave_the_layout_to_the_user(saved):
    np.testing.assert_array_equal(
        ks.open(saved(xr.Dataset({"x": xr.DataArray(RUNS)})), layout="trajectories").load(), RUNS
    )


def test_some_frames_of_a_transposed_array_are_read_without_the_others(tmp_path):
    x = np.random.default_rng(0).random((3, 500_000))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = x
        file["x"].dims[1].label = "time"
    data = ks.open(tmp_path / "x.h5")
    tracemalloc.start()
    frames = data[0][1000:1100]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 10 and np.array_equal(frames, x.T[1000:1100])


@pytest.mark.parametrize("resolution", [None, 2**-10])
def test_others_read_our_stores(tmp_path, resolution):
    data = ks.open([X, RUNS[1, :3], RUNS[1]], resolution=resolution, unchecked="columns")
    by_xarray = xr.open_zarr(data.write(tmp_path / "x.zarr"), consolidated=False)
    with netCDF4.Dataset(data.write(tmp_path / "x.h5")) as file:
        for number, run in enumerate(data.load()):
            np.testing.assert_array_equal(by_xarray[str(number)], run)
            np.testing.assert_array_equal(file[str(number)][:], run)
        assert resolution is None or file["0"].getncattr("_FillValue").dtype == file["0"].dtype
    by_xarray.to_zarr(tmp_path / "copy.zarr")
    assert ks.open(tmp_path / "copy.zarr").lengths == data.lengths
