"""Data whose names, files and unit look like markup, and must stay text."""

import numpy as np
from twins import quietly, slow_process

import koopstream as ks

NAMES = ["<script>alert(1)</script>", r"$\frac{$ cost", "_hidden & 'q'"]


def named_data(folder):
    for index, run in enumerate(slow_process([600] * 20 + [3])):
        np.savetxt(folder / f"<b>{index}.csv", run, delimiter=",", header=",".join(NAMES), comments="")
    return ks.open(folder, dt=2, unit="<i>ps")


def moments_of(data):
    with quietly():
        return ks.accumulate(data, [1, 2, 4], reweight="one-pass", folds=20)
