"""Values from files go with the runs that they name, in whatever order those are listed."""

import numpy as np
import pytest

import koopstream as ks

NUMBERS = [0, 1, 2, 10]


@pytest.fixture
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in NUMBERS:
        (tmp_path / f"run{number}").mkdir()
        np.save(f"run{number}/x.npy", np.full(5, float(number)))
        np.save(f"w{number}.npy", np.full(5, 1.0 + number))
    return [str(tmp_path / f"run{number}/x.npy") for number in sorted(NUMBERS, key=str)]


@pytest.mark.parametrize("store", ["weights.h5", "weights.zarr"])
def test_stored_weights_follow_their_runs(runs, store):
    weights = ks.open("run*/x.npy").map(lambda x: 1 + x)
    weights.write(store)
    ks.open(runs).write("features.h5")
    for data in (runs, "features.h5"):
        for given in (store, weights):
            assert ks.average(data, weights=given) == pytest.approx(np.average(NUMBERS, weights=np.add(1, NUMBERS)))


def test_other_files_that_are_numbered_in_another_order_are_warned_of(runs):
    with pytest.warns(ks.DataWarning, match=r"run10/x.npy gets those of w2.npy"):
        ks.average(runs, weights="w*.npy")
    ks.average("run*/x.npy", weights="w*.npy")
