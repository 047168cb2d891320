"""Model selection, counting, DGA and sparse tICA, each beside the usual way."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

import koopstream as ks
from koopstream.engine.basis.smooth import squared_distances
from koopstream.linear.sparse_solver import InnerSolver
from tests.planted import planted

from .common import Row, Scale, at_most, best_chunk, deeptime_covariances, faster, in_new_process, noise, scratch

LAGS = [1, 2, 3, 5, 8, 10, 20, 30, 50, 100]


def model_selection(scale: Scale) -> Iterator[Row]:
    """TICA at ten lags, each scored by 5-fold cross-validation, from HDF5, against deeptime"""
    import h5py
    from deeptime.decomposition import TICA

    n_frames, lags = scale(40_000, 400, page=20_000), scale(LAGS, LAGS[:2])
    runs = [noise(n_frames, scale(256, 4), seed) for seed in range(5)]
    chunk = best_chunk(scale, lambda chunk: deeptime_covariances(runs[0], 10, chunk))
    with scratch() as folder:
        path = ks.open(runs).write(folder / "x.h5")

        def ours() -> None:
            moments = ks.accumulate(path, lags, symmetric=True, folds=5)
            for lag in lags:
                ks.cross_validate(ks.tica, moments, lag, dim=3, score="vamp2")

        def fitted(loaded: list[np.ndarray], lag: int) -> object:
            estimator = TICA(lag, dim=3, scaling=None)
            for run in loaded:
                for start in range(0, len(run) - lag, chunk):
                    frames = run[start : start + chunk + lag]
                    estimator.partial_fit((frames[:-lag], frames[lag:]))
            return estimator.fetch_model()

        def peer() -> None:
            with h5py.File(path) as file:
                loaded = [file[str(index)][:] for index in range(5)]
            for lag in lags:
                for k in range(5):
                    fitted(loaded[:k] + loaded[k + 1 :], lag).score(2, fitted(loaded[k : k + 1], lag), dim=3)

        (first,), (second,) = scale.seconds(ours), scale.seconds(peer, repeats=1)
    yield faster(f"256 features, {5 * n_frames:,} frames", first, second, "deeptime", 20)


def counting(scale: Scale) -> Iterator[Row]:
    """Counting transitions, against deeptime"""
    from deeptime.markov import TransitionCountEstimator

    labels = (
        np.cumsum(np.random.default_rng(0).integers(-20, 21, scale(10**8, 5000), np.int8), dtype=np.int32) % 1000
    ).astype(np.int32)
    peer_counts = TransitionCountEstimator(10, "sliding", sparse=True)
    times = scale.seconds(
        lambda: ks.count(labels, None, 10)[10], lambda: peer_counts.fit(labels).fetch_model(), repeats=2
    )
    yield faster("10⁸ frames, 1,000 states", *times, "deeptime", 1)


_COMMITTOR = """
import numpy as np, koopstream as ks
from scipy.signal import lfilter
random = np.random.default_rng(0)
frames = lfilter([0.3], [1, -0.95], random.standard_normal(({frames}, 2), np.float32), axis=0)
A, B = ks.dga.Range(0, high=-1.5), ks.dga.Range(0, low=1.5)
basis = ks.basis.Gaussians(frames[random.integers(0, len(frames), {size})], 0.3)
"""


def committors(scale: Scale) -> Iterator[Row]:
    """A committor with 500 basis functions, against evaluating the basis and one NumPy product in memory"""
    size, names = scale(500, 5), {}
    exec(_COMMITTOR.format(frames=scale(400_000, 2000), size=size), names)
    frames, a, b, basis = (names[name] for name in ("frames", "A", "B", "basis"))
    states, inside, guess = ks.basis.KMeans(size).fit(frames[:20_000]), ~(a(frames) | b(frames)), b(frames) * 1.0

    def product(values: np.ndarray) -> None:
        values *= inside[:, None]
        np.linalg.lstsq(values[:-1].T @ np.diff(values, axis=0), -values[:-1].T @ np.diff(guess))

    def gaussians_in_numpy() -> np.ndarray:
        scale = np.sqrt(2) * basis.width
        values = squared_distances(frames / scale, basis.centres / scale)
        np.minimum(values, 300, out=values)
        return np.exp(np.negative(values, out=values), out=values)

    def streamed(function: object) -> None:
        ks.dga.committor(ks.dga.accumulate(frames, function, 1, A=a, B=b, quantities="committor"))

    for case, function, dense, target in (
        ("Gaussians", basis, gaussians_in_numpy, 3),
        ("Indicator states", states, lambda: np.eye(size)[states(frames)], 20),
    ):
        ready = dense()
        ours, peer, bare = scale.seconds(lambda: streamed(function), lambda: product(dense()), lambda: product(ready))
        row = faster(f"{case}, 400,000 frames", ours, peer, "NumPy", target)
        yield replace(row, measured=f"{row.measured}, of which the product {bare:.3g} s")
    job = "ks.dga.committor(ks.dga.accumulate(frames, basis, 1, A=A, B=B, quantities='committor'))"
    report = in_new_process(_COMMITTOR.format(frames=scale(10**7, 2000), size=size) + job)
    yield at_most("Gaussians, 10⁷ frames", f"{report['wall']:.0f} s", report["MB"], " MB", 1500)


def sparse_modes(scale: Scale) -> Iterator[Row]:
    """Sparse tICA: two planted modes, against one dense scipy.linalg.eigh(C, S)"""
    import cvxpy

    ks.sparse_tica(ks.accumulate(planted(20, 2000, 0)[0], 2), rho=0.01)
    for n, seeds, target in scale(((500, 5, None), (2500, 3, 1.5), (5000, 1, None)), ((30, 1, None),)):
        recovered = 0
        for seed in range(seeds):
            frames, supports = planted(n, scale(30_000, 3000), seed)
            moments = ks.accumulate(frames, 2, symmetric=True, memory="4GB")
            recovered += [s.tolist() for s in ks.sparse_tica(moments, rho=0.1, dim=2).supports] == supports
        c, s = moments[2].cov_0t, moments[2].cov_00
        ours, dense = scale.seconds(
            lambda: ks.sparse_tica(moments, rho=0.1, dim=2),
            lambda: scipy.linalg.eigh(c, s),
            repeats=3 if n < 5000 else 1,
        )
        measured = f"{ours:.3g} s; eigh {dense:.3g} s; recovered exactly for {recovered} of {seeds} seeds"
        yield at_most(f"{n:,} features", measured, ours / dense, "× the time", target)
    random, n = np.random.default_rng(0), scale(500, 10)
    root, target, thresholds, start = (
        random.normal(size=(n, n)),
        random.normal(size=n),
        random.random(n),
        random.normal(size=n),
    )
    x, found = cvxpy.Variable(n), {}

    def general() -> None:
        objective = cvxpy.Minimize(cvxpy.sum_squares(x - target) / 2 + thresholds @ cvxpy.abs(x))
        cvxpy.Problem(objective, [cvxpy.norm(root @ x) <= 1]).solve(solver=cvxpy.SCS, eps=1e-8)

    times = scale.seconds(lambda: found.update(x=InnerSolver(root.T @ root).solve(target, thresholds, start)), general)
    row = faster("One inner problem, Wishart matrix of 500", *times, "CVXPY with SCS")
    yield replace(row, measured=f"{row.measured}; they differ by {np.abs(found['x'] - x.value).max():.0e}")


BENCHMARKS = [model_selection, counting, committors, sparse_modes]
