"""CF encodings and coordinates, against xarray."""

import io

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import koopstream as ks

pytestmark = pytest.mark.filterwarnings("ignore:variable .* has multiple fill", "ignore:Consolidated metadata")
STORED = np.arange(-30, 30).reshape(20, 3)


@pytest.mark.parametrize(
    "dtype, attributes",
    [
        ("i2", {"scale_factor": 0.1, "add_offset": 7.0, "_FillValue": -3}),
        (">i2", {"scale_factor": np.float32(0.1), "add_offset": np.float32(7)}),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 2.0}),
        ("i1", {"_Unsigned": "true"}),
        ("u1", {"_Unsigned": "false"}),
        ("f4", {"missing_value": np.array([4, 5], "f4"), "valid_range": [0, 9]}),
    ],
)
def test_hdf5_is_decoded_as_by_xarray(tmp_path, dtype, attributes):
    stored = STORED.astype(dtype)
    want = xr.decode_cf(xr.Dataset({"x": (("t", "f"), stored, attributes)}))["x"].values
    for place in (tmp_path / "x.h5", io.BytesIO()):
        with h5py.File(place, "w") as file:
            file.create_dataset("x", data=stored).attrs.update(attributes)
            for item in (file, file["x"]):
                np.testing.assert_array_equal(ks.open(item).load()[0], want)
    layout = h5py.VirtualLayout(stored.shape, dtype)
    layout[:] = h5py.VirtualSource("x.h5", "x", stored.shape)
    with h5py.File(tmp_path / "view.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    for name in ("x.h5", "view.h5"):
        np.testing.assert_array_equal(ks.open(tmp_path / name).load()[0], want)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{}, {"_FillValue": -99.0}, {"dtype": "i2", "_FillValue": -99, "scale_factor": 0.5}]
)
def test_zarr_is_decoded_without_its_coordinates(tmp_path, version, encoding):
    x, path = np.where(STORED == 4, np.nan, STORED), tmp_path / "x.zarr"
    coordinates = {"t": np.arange(20), "clock": ("t", np.ones(20)), "unused": ("u", np.ones(5))}
    xr.Dataset({"x": (("t", "f"), x)}, coordinates).to_zarr(path, zarr_format=version, encoding={"x": encoding})
    for item in (path, path / "x", zarr.open(path, mode="r"), zarr.open(path, mode="r")["x"]):
        np.testing.assert_array_equal(ks.open(item).load(), [x])
    assert ks.open(path, datasets="*").lengths == [20]
    assert ks.open(path, datasets="unused").lengths == [5]


def test_padded_labels_and_dimension_scales(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"], file["frame"] = np.array([[0, 1, 1, 255], [1, 0, 0, 0]], "u1"), np.arange(4)
        file["x"].attrs["_FillValue"] = np.array([255], "u1")
        file["frame"].make_scale()
    with pytest.warns(ks.DataWarning, match="dropped 1 pair"):
        counts = ks.count(ks.open(tmp_path / "x.h5", layout="trajectories"), None, 1, skip_nonfinite=True)
    np.testing.assert_array_equal(counts[1].toarray(), [[2, 1], [1, 1]])
