"""Fitting a few modes to many features, beside one partial eigendecomposition."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg
from scipy.signal import lfilter

import koopstream as ks
from synthetic.protein import CUBE, complex_structure, simulate

from .common import Row, Scale, at_most, faster, noise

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
    yield from _of_a_protein(scale)


def _of_a_protein(scale: Scale) -> Iterator[Row]:
    """Its distances are nearly dependent, and their spectrum is crowded."""
    run = simulate(complex_structure(scale(54, 8)), scale(8000, 600), CUBE)
    atoms = run.xyz[:, run.topology.select("name CA")].round(3)
    first, second = np.triu_indices(atoms.shape[1], 1)
    moments, n = ks.accumulate(np.linalg.norm(atoms[:, first] - atoms[:, second], axis=2), 1), len(first)
    c, s = moments[1].symmetrised().cov_0t, moments[1].symmetrised().cov_00
    (unit,) = scale.seconds(lambda: scipy.linalg.eigh(c, s, subset_by_index=(n - DIM, n - 1)))
    for name, fit, target in (
        ("equilibrium_weights", lambda: ks.equilibrium_weights(moments), 1.4),
        ("koopman", lambda: ks.koopman(moments, dim=DIM), 2.9),
    ):
        (ours,) = scale.seconds(fit, repeats=2)
        case = f"`{name}`, {n:,} distances of a protein"
        yield at_most(case, f"{ours:.3g} s; eigh {unit:.3g} s", ours / unit, "× the time", target)


def small_solves(scale: Scale) -> Iterator[Row]:
    """Solves that are small beside the data, but not to wait for"""
    n = scale(2000, 100)
    moments = ks.accumulate(noise(5 * n, n), 1, memory="4GB")
    c, s = moments[1].symmetrised().cov_0t, moments[1].symmetrised().cov_00
    ours, unit = scale.seconds(
        lambda: ks.koopman(moments, dim=DIM),
        lambda: scipy.linalg.eigh(c, s, subset_by_index=(n - DIM, n - 1)),
        repeats=2,
    )
    case = f"`koopman(dim=5)` on a crowded spectrum of {n:,} features, against a partial `eigh`"
    yield at_most(case, f"{ours:.3g} s; eigh {unit:.3g} s", ours / unit, "× the time", 5)
    random, size = np.random.default_rng(0), scale(1_000_000, 20_000)
    for n_sets, each in scale(((4, 500), (40, 10)), ((4, 5), (16, 2))):
        wells = np.cumsum((random.random(size) < 0.02) * random.integers(n_sets, size=size)) % n_sets
        counts = ks.count(wells * each + random.integers(each, size=size), None, 1)
        if n_sets == 4:
            case, solve = f"Three modes of {4 * each:,} states", partial(ks.msm, counts, dim=3)
        else:
            case, solve = f"PCCA+ with {n_sets} sets", partial(ks.metastable, ks.msm(counts), n_sets)
        yield at_most(case, "", scale.seconds(solve)[0], " s")


def k_means(scale: Scale) -> Iterator[Row]:
    """k-means on one core, against scikit-learn"""
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    random, (size, n) = np.random.default_rng(0), scale((50_000, 1000), (500, 10))
    for dim in scale((3, 10, 64), (3,)):
        wells = 3 * random.normal(size=(30, dim))[random.geometric(0.3, size).clip(max=29)]
        frames = wells + random.normal(size=(size, dim)) / np.sqrt(1 + np.arange(dim))
        ours, theirs = ks.basis.KMeans(n).fit(frames), KMeans(n, n_init=1, random_state=0)
        with threadpool_limits(1):
            fits = scale.seconds(lambda: ks.basis.KMeans(n).fit(frames), lambda: theirs.fit(frames), repeats=1)
            assigning = scale.seconds(lambda: ours(frames), lambda: theirs.predict(frames))
        inertia = ((frames - ours.centres[ours(frames)]) ** 2).sum() / theirs.inertia_
        row = faster(f"Fitting {n:,} centres in {dim} dimensions", *fits, "scikit-learn", 8)
        yield replace(row, measured=f"{row.measured}; {inertia:.3f} of its inertia")
        yield faster(f"Assigning {size:,} frames to them", *assigning, "scikit-learn", 4)


BENCHMARKS = [dense_fits, small_solves, k_means]
