"""Small files of every stored kind. Run this once for each new format version, and never for an old one."""

import contextlib
from pathlib import Path

import numpy as np
from twins import quietly

import koopstream as ks
from koopstream.moments.store import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "stores"
MOMENTS = {"lags": [1, 3], "reweight": True, "folds": 2}


def frames(n_runs=2):
    """Whole numbers over 64, so that every machine makes the same bits."""
    runs = []
    for run in range(n_runs):
        state, position, rows = run + 1, np.zeros(2, int), []
        for _ in range(300):
            state = (1103515245 * state + 12345) % 2**31
            position = position * np.array([9, 6]) // 10 + np.array([state >> 8, state >> 16]) % 65 - 32
            rows.append(position / 64)
        runs.append(np.array(rows))
    return ks.open(runs, dt=0.5, unit="ps")


def results():
    data = frames()
    moments, bins = ks.accumulate(data, **MOMENTS), ks.basis.Bins(3, [(-1, 1)], columns=0)
    counts, states = ks.count(data, bins, 1), {"A": ks.dga.Range(0, high=-0.7), "B": ks.dga.Ball([0.8, 0], 0.5)}
    smooth = ks.basis.Polynomials(1, constant=True)
    return {
        "moments": moments,
        "third": ks.accumulate(data, 1, reweight="one-pass"),
        "counts": counts,
        "rates": ks.dga.accumulate(data, bins, 1, **states),
        "smooth_rates": ks.dga.accumulate(data, smooth, 1, **states),
        "model": ks.reversible_koopman(moments, 1),
        "sparse_model": ks.sparse_tica(moments, 1, n_nonzero=1),
        "markov_model": ks.msm(counts),
    }


def interrupted(path):
    """Leave a store whose first pass is done and whose second is not."""
    from unittest import mock

    with (
        mock.patch("koopstream.passes.accumulate.koopman_parameters", side_effect=KeyboardInterrupt),
        contextlib.suppress(KeyboardInterrupt),
    ):
        ks.accumulate(frames(), store=path, **MOMENTS)


if __name__ == "__main__":
    (folder := FOLDER / f"version{FORMAT_VERSION}").mkdir()
    with quietly():
        for name, result in results().items():
            result.save(folder / f"{name}.h5")
        interrupted(folder / "unfinished.h5")
        frames().write(folder / "features.h5")
        ks.compress(frames(), 1, dim=1, store=folder / "compression.h5")
