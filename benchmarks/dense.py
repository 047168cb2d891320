"""Fitting a few modes to many features, beside one partial eigendecomposition."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.signal import lfilter

import koopstream as ks

from .common import Row, Scale, at_most, noise

DIM = 5


def mixed_processes(n_frames: int, n_features: int, n_slow: int) -> np.ndarray:
    """Return noise in which some slow processes are spread over all the features."""
    frames, random = noise(n_frames, n_features), np.random.default_rng(1)
    for memory in np.exp(-1 / np.geomspace(100, 3, n_slow)):
        process = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal(n_frames))
        frames += np.outer(process, 0.3 * random.standard_normal(n_features)).astype(np.float32)
    return frames


def made_deficient(frames: np.ndarray) -> np.ndarray:
    """Make a twentieth of the features each constant, copies of others and sums of others."""
    frames, part = frames.copy(), frames.shape[1] // 20
    frames[:, :part] = 1
    frames[:, part : 2 * part] = frames[:, -part:]
    frames[:, 2 * part : 3 * part] = frames[:, -part:] + frames[:, -2 * part : -part]
    return frames


def dense_fits(scale: Scale) -> Iterator[Row]:
    """Five modes from stored moments, against one scipy.linalg.eigh(C, S) for five modes at full rank"""
    for n in scale((2000, 4000), (20,)):
        frames = mixed_processes(scale(5, 50) * n, n, n_slow=8)
        full = ks.accumulate(frames, 1, memory="4GB")
        symmetrised = full[1].symmetrised()
        c, s = symmetrised.cov_0t, symmetrised.cov_00
        (unit,) = scale.seconds(lambda: scipy.linalg.eigh(c, s, subset_by_index=(n - DIM, n - 1)))
        deficient = ks.accumulate(made_deficient(frames), 1, memory="4GB")
        for kind, moments in (("full rank", full), ("rank-deficient", deficient)):
            for name, fit, target in (
                ("tica", lambda: ks.tica(moments, dim=DIM), 1.3),
                ("equilibrium_weights", lambda: ks.equilibrium_weights(moments), 1.3),
                ("koopman", lambda: ks.koopman(moments, dim=DIM), 2.5),
                ("vamp", lambda: ks.vamp(moments, dim=DIM), 2.5),
            ):
                (ours,) = scale.seconds(fit, repeats=2)
                measured = f"{ours:.3g} s; eigh {unit:.3g} s"
                yield at_most(f"`{name}`, {n:,} features, {kind}", measured, ours / unit, "× the time", target)


BENCHMARKS = [dense_fits]
