"""Flags that must agree with each other."""

import numpy as np
from twins import slow_process

import koopstream as ks

RUNS = slow_process([600] * 4, 4)


def test_weights_are_joined_like_the_frames(cli):
    weights = np.linspace(1, 2, 600)
    for part, rows in enumerate((slice(250), slice(250, None))):
        np.save(f"x{part}.npy", RUNS[0][rows]), np.save(f"w{part}.npy", weights[rows])
    cli("accumulate", "x*.npy", "--join", "--weights", "w*.npy", "--lags", 2, "-o", "run.h5")
    np.testing.assert_allclose(ks.load("run.h5")[2].xty, (RUNS[0][:-2].T * weights[:-2]) @ RUNS[0][2:])


def test_the_default_solution_is_one_that_was_accumulated(cli):
    np.save("x.npy", RUNS[0][:, 0])
    cli("accumulate", "x.npy", "--lags", 1, "--A", "x0 < -1", "--basis", "bins:4", "--quantities", "mfpt", "-o", "a.h5")
    assert "quantity" not in cli("fit", "a.h5").stdout
    cli("project", "a.h5", "x.npy", "-o", "time.npy")
    np.testing.assert_allclose(
        np.load("time.npy").ravel(), ks.dga.mfpt(ks.load("a.h5"), to="A")(RUNS[0][:, :1]).ravel()
    )
