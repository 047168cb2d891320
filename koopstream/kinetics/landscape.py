"""The landscape as it was sampled."""

from collections.abc import Sequence

import numpy as np

from ..base.machine import serial_blas
from ..markov.counts import Counts
from .count_windows import shares, slow_functions, summed_terms, total


def sampled_modes(systems: Sequence[Counts], longest: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the labels in use, and the correlations and the values of up to n slow modes on them.

    The pairs at all lags up to `longest` are taken both ways. So the states need not be connected, nor the runs of one
    system or at equilibrium.
    """
    keys = [f"counts/{lag}" for lag in systems[0].lags if lag <= longest]
    labels = np.unique(np.concatenate([counts.terms[key].in_use() for counts in systems for key in keys]))
    pairs = total(summed_terms(counts.terms, keys, labels) for counts in systems)
    with serial_blas:
        modes = slow_functions(pairs, min(n, len(labels) - 1))[:, 1:]
    modes *= np.where(shares(pairs.sum(axis=1)) @ modes**3 < 0, -1, 1)  # whatever the order of the labels
    return labels, (modes * (pairs @ modes)).sum(axis=0) / pairs.sum(), modes
