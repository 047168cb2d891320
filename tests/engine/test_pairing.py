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


def test_other_files_follow_the_numbers_in_their_names(runs):
    assert ks.average(runs, weights="w*.npy") == pytest.approx(np.average(NUMBERS, weights=np.add(1, NUMBERS)))
    by_position = np.average([0, 1, 10, 2], weights=np.add(1, NUMBERS))
    assert ks.average(ks.open(runs, unchecked="weights"), weights="w*.npy") == pytest.approx(by_position)


def test_other_files_follow_the_words_in_their_names(runs):
    for name, value in {"x_apo": 0, "x_holo": 1, "apo.weights": 1, "holo.weights": 3}.items():
        np.save(f"{name}.npy", np.full(5, value))
    assert ks.average(["x_holo.npy", "x_apo.npy"], weights="*.weights.npy") == 0.75


def test_runs_may_share_a_file_of_weights(runs):
    assert ks.average(runs[:2], weights=["w1.npy", "w1.npy"]) == 0.5
