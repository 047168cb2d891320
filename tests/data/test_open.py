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


def test_a_file_listed_twice_counts_once(tmp_path):
    a, b = hdf5(tmp_path / "a.h5", x=X), hdf5(tmp_path / "b.h5", x=X[:7])
    with pytest.warns(ks.DataWarning, match=r"a\.h5:x: listed twice"):
        assert ks.open([a, b, a]).lengths == [40, 7]
    assert ks.open([a, b, a], unchecked="copies").lengths == [40, 7, 40]
    assert ks.open([ks.open(a, stride=2), ks.open(a, skip=1, stride=2)]).lengths == [20, 20]


def test_stores_that_disagree_on_dt_are_refused(tmp_path):
    ks.open(X, dt=1).write(tmp_path / "a.h5"), ks.open(X, dt=2).write(tmp_path / "b.h5")
    with pytest.raises(ks.InputError, match="disagree on dt"):
        ks.open(tmp_path)
    shutil.copy(tmp_path / "a.h5", tmp_path / "b.h5")
    assert ks.open(tmp_path).dt == 1


RUNS = slow_process([600] * 4, 4)


def test_dt_is_not_set_on_strided_views():
    with pytest.raises(ks.InputError, match="strided views"):
        ks.open([ks.open(run, stride=2) for run in RUNS], dt=0.5)
