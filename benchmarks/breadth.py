"""Everything that has no benchmark of its own, each beside a peer or a floor, as CPU time on one thread."""

import gzip
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse
from threadpoolctl import threadpool_limits

import koopstream as ks
from synthetic.protein import CUBE, complex_structure, simulate

from .common import Row, Scale, at_most, for_terminal, noise, scratch, significant

LIMIT = 3  # times the other side
LAGS = (1, 2, 4, 7, 10, 15, 22, 30, 40, 50)
moments = partial(ks.accumulate, lags=3, threads=1)
counts = partial(ks.count, states=None, threads=1)


@dataclass(frozen=True)
class Race:
    """Two ways to one result. `figure` takes from either result the numbers on which they must agree."""

    name: str
    ours: Callable[[], Any]
    other: Callable[[], Any]
    figure: Callable[[Any], Any] | None = np.asarray  # None if the other side is only a floor
    tolerance: float = 1e-6


def _lagged(sums: ks.Moments) -> np.ndarray:
    return sums[3].cov_0t


def _with_slow_modes(frames: int, width: int) -> np.ndarray:
    decays = np.array([0.99, 0.96, 0.9])
    slow = [
        scipy.signal.lfilter([np.sqrt(1 - a * a)], [1, -a], noise(frames, 1, 7 + k)[:, 0]) for k, a in enumerate(decays)
    ]
    return (np.column_stack(slow) @ noise(3, width, 1)).astype("f4") + noise(frames, width)


def _walk(frames: int, n_states: int) -> np.ndarray:
    """Return labels that mix quickly within each of three sets, and seldom leave one."""
    random, each = np.random.default_rng(0), n_states // 3
    sets = np.cumsum(random.integers(1, 3, frames) * (random.random(frames) < 0.004)) % 3
    return sets * each + np.cumsum(random.integers(-each // 10, each // 10 + 1, frames)) % each


def _short_runs(scale: Scale, _: Path) -> Iterator[Race]:
    n_runs = scale(100_000, 50)
    lengths = np.random.default_rng(0).integers(12, 49, n_runs)
    frames, labels = noise(48 * n_runs, 16), _walk(lengths.sum(), 99)

    def starts_a_pair(sizes: np.ndarray) -> np.ndarray:
        return (np.repeat(np.cumsum(sizes), sizes) - np.arange(sizes.sum()) > 3).astype(float)

    cube, even = frames[: 30 * n_runs].reshape(n_runs, 30, 16), starts_a_pair(np.full(n_runs, 30))
    yield Race(
        "Short runs in one array, against one long run with weights",
        lambda: moments(ks.open(cube, layout="trajectories")),
        lambda: moments(cube.reshape(-1, 16), weights=even),
        _lagged,
    )
    runs, walks = (np.split(each[: lengths.sum()], np.cumsum(lengths)[:-1]) for each in (frames, labels))
    ragged = starts_a_pair(lengths)
    yield Race(
        "Short runs in a list, against joining them first",
        lambda: moments(runs),
        lambda: moments(np.concatenate(runs), weights=ragged),
        _lagged,
    )

    def by_bincount() -> np.ndarray:
        joined = np.concatenate(walks)
        return np.bincount(99 * joined[:-3] + joined[3:], ragged[:-3], 99**2)

    yield Race(
        "Counts of short runs, against `bincount`", lambda: counts(walks, lags=3)[3].toarray().ravel(), by_bincount
    )


def _write_colvar(path: Path, frames: np.ndarray) -> None:
    names = " ".join(f"d{column}" for column in range(frames.shape[1]))
    np.savetxt(path, np.c_[np.arange(len(frames)), frames], "%.5f", header=f"FIELDS time {names}", comments="#! ")


def _write_hdf5(path: Path, frames: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["frames"] = frames


def _read_hdf5(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        return file["frames"][...]


def _files(scale: Scale, folder: Path) -> Iterator[Race]:
    import pandas
    import pyarrow.csv

    n_files = scale(1000, 3)
    for ending, peer, write, read in (
        ("colvar", "loadtxt", _write_colvar, lambda path: np.loadtxt(path)[:, 1:]),
        ("h5", "h5py", _write_hdf5, _read_hdf5),
        ("npy", "load", np.save, np.load),
    ):
        paths = [folder / f"run{number}.{ending}" for number in range(n_files)]
        for number, path in enumerate(paths):
            write(path, noise(250, 12, number))
        loaded = lambda paths=paths, read=read: moments([read(path) for path in paths])  # noqa: E731
        yield Race(f"Small .{ending} files, against `{peer}`", partial(moments, paths), loaded, _lagged)
    _write_colvar(plain := folder / "COLVAR", noise(scale(300_000, 100), 12))
    (packed := folder / "COLVAR.gz").write_bytes(gzip.compress(plain.read_bytes(), 1))
    by_pandas = partial(pandas.read_csv, packed, sep=" ", header=None, skiprows=1)
    yield Race(
        "A gzipped table, against pandas", partial(moments, packed), lambda: moments(by_pandas().values[:, 1:]), _lagged
    )
    modes, names = noise(scale(400_000, 100), 4).astype(float) / 7, (folder / f"{n}.csv" for n in itertools.count())
    table = pyarrow.table([np.zeros(len(modes), int), np.arange(len(modes)), *modes.T], names=list("rfabcd"))

    def by_pyarrow() -> Path:
        pyarrow.csv.write_csv(table, path := next(names))
        return path

    read_back = partial(np.loadtxt, delimiter=",", skiprows=1)
    yield Race("Writing CSV, against pyarrow", lambda: ks.open(modes).write(next(names)), by_pyarrow, read_back, 0)


def _states(scale: Scale, _: Path) -> Iterator[Race]:
    points, k = _with_slow_modes(scale(50_000, 400), 8).astype(float), scale(400, 5)
    first = ks.basis.KCenters(2).fit(points).centres[0]

    def farthest_first() -> list[np.ndarray]:
        found, nearest, norms = [first], np.inf, np.square(points).sum(axis=1)
        for _ in range(k - 1):
            nearest = np.minimum(nearest, norms + found[-1] @ found[-1] - 2 * (points @ found[-1]))
            found.append(points[nearest.argmax()])
        return found

    yield Race("Fitting k-centres, against NumPy", lambda: ks.basis.KCenters(k).fit(points).centres, farthest_first)
    many = noise(scale(400_000, 400), 8)
    sides = (partial(kind(k, centres=many[:k]), many) for kind in (ks.basis.KCenters, ks.basis.KMeans))
    yield Race("Assigning to k-centres, against k-means", *sides, np.mean, 1e-3)
    few = points[: scale(8000, 300)]
    fit = partial(ks.basis.DiffusionMap(scale(10, 2)).fit, few)
    yield Race("A diffusion map with its modes, against its kernel alone", lambda: fit()(few[:5]), fit, None)


def _counts(scale: Scale, _: Path) -> Iterator[Race]:
    frames = scale(2_000_000, 6000)
    walk, n = _walk(frames, scale(999, 30)), scale(999, 30)
    in_folds = partial(counts, walk, lags=LAGS, folds=20)
    yield Race(
        "Counts in 20 folds, against one fold", in_folds, partial(counts, walk, lags=LAGS), lambda c: c[50].toarray()
    )
    fine, m = _walk(frames, scale(4500, 60)), scale(4500, 60)
    yield Race(
        "Counts of thousands of states, against `bincount`",
        lambda: counts(fine, lags=LAGS)[50].trace(),
        lambda: [np.bincount(m * fine[:-lag] + fine[lag:], minlength=m * m)[:: m + 1].sum() for lag in LAGS][-1],
    )
    coarse, weights = _walk(frames, 99), np.abs(noise(frames, 1)[:, 0]).astype(float)
    yield Race(
        "Weighted counts, against `bincount`",
        lambda: counts(coarse, lags=4, weights=weights)[4].sum(),
        lambda: np.bincount(99 * coarse[:-4] + coarse[4:], weights[:-4]).sum(),
    )
    runs = walk.reshape(20, -1)
    folded, keys = counts(list(runs), lags=50, folds=20), n * runs[:, :-50] + runs[:, 50:]
    by_fold = [np.unique(own, return_counts=True) for own in keys]

    def by_sparse_table() -> list[float]:
        entries, rows = np.unique(np.concatenate([own for own, _ in by_fold]), return_inverse=True)
        columns = np.repeat(np.arange(20), [len(own) for own, _ in by_fold])
        table = scipy.sparse.csr_array((np.concatenate([times for _, times in by_fold]).astype(float), (rows, columns)))
        pattern = entries % n, np.searchsorted(entries, n * np.arange(n + 1))
        draws = np.random.default_rng(1).multinomial(20, np.full(20, 1 / 20), 100)
        return [scipy.sparse.csr_array((table @ draw, *pattern)).trace() for draw in draws]

    resampled = lambda: ks.bootstrap(lambda each: each[50].trace(), folded, n=100).samples  # noqa: E731
    yield Race("100 resamples of counts, against a sparse table", resampled, by_sparse_table, np.mean, scale(0.01, 0.1))
    if not scale.toy:
        counting = partial(counts, _walk(1_000_000, 600), lags=LAGS, folds=20)
        yield Race(
            "A rate model of 600 states, against counting", partial(ks.rate_model, counting(), 3), counting, None
        )


def _committors(scale: Scale, _: Path) -> Iterator[Race]:
    frames = scipy.signal.lfilter([0.25], [1, -0.97], noise(scale(1_000_000, 5000), 2), axis=0).astype("f4")
    states = ks.basis.KMeans(scale(200, 10), sample=5000).fit(frames)
    sums = partial(
        ks.dga.accumulate, frames, states, 10, A=ks.dga.Range(0, high=-1), B=ks.dga.Range(0, low=1), threads=1
    )
    twice = lambda: [ks.count(frames, states, 10, threads=1) for _ in range(2)]  # noqa: E731
    yield Race("A DGA rate on states, against two counts", lambda: ks.dga.rate(sums()), twice, None)
    done = sums()

    def histogram() -> np.ndarray:
        cells = np.clip((frames + 5) * 3, 0, 29).astype(int) @ [30, 1]
        return np.bincount(cells, np.ravel(ks.dga.committor(done)(frames)))

    pathways = partial(ks.dga.pathways, done, frames, bins=30, range=[(-5, 5)] * 2, threads=1)
    yield Race("DGA pathways, against a histogram of the committor", pathways, histogram, None)


def _sums(scale: Scale, _: Path) -> Iterator[Race]:
    frames = noise(scale(2_000_000, 500), 8)
    logs, holed = 0.01 * noise(len(frames), 1, 1)[:, 0].astype(float), frames.copy()
    holed[50::4001, 2] = np.nan

    def by_running_sum() -> ks.Moments:
        so_far = np.cumsum(logs)
        return moments(frames, weights=np.append(np.exp(so_far[3:] - so_far[:-3]), np.zeros(3)))

    yield Race(
        "Path weights, against a running sum", partial(moments, frames, path_weights=logs), by_running_sum, _lagged
    )
    skipping = partial(moments, holed, skip_nonfinite=True)
    yield Race("`skip_nonfinite`, against clean data", skipping, partial(moments, frames), _lagged, 0.02)
    angles = np.clip(frames[: len(frames) // 2], -3, 3)
    by_numpy = lambda: moments(np.dstack([np.cos(angles), np.sin(angles)]).reshape(-1, 16))  # noqa: E731
    yield Race("`trig=`, against NumPy", lambda: moments(ks.open(angles, trig=list(range(8)))), by_numpy, _lagged)
    some = frames[: len(frames) // 4]
    delayed = lambda: moments(ks.open(some).delay(9))  # noqa: E731
    yield Race(
        "`delay(9)`, against the 12 lags in its blocks", delayed, partial(moments, some, lags=range(1, 13)), None
    )
    series = some[:, 0] - some[:, 0].mean(dtype=float)
    yield Race(
        "`correlation` at 100 lags, against dot products",
        lambda: ks.correlation(series, lambda x: x[:, 0], lags=range(1, 101), threads=1),
        lambda: [series[lag:] @ series[:-lag] / (len(series) - lag) for lag in range(1, 101)],
        tolerance=scale(1e-4, 0.2),
    )


def _solves(scale: Scale, _: Path) -> Iterator[Race]:
    wide = moments(_with_slow_modes(*scale((8000, 1800), (300, 12))), symmetric=True)
    sides = (partial(ks.tica, wide, dim=3, shrinkage=shrinkage) for shrinkage in (1e-7, 0))
    yield Race("TICA with shrinkage, against none", *sides, lambda model: model.fitted.eigenvalues, 1e-3)
    n = scale(220, 12)
    narrow = moments(_with_slow_modes(100 * n, n), symmetric=True)
    yield Race(
        "TICA of 220 features, against a partial `eigh`",
        lambda: [ks.tica(narrow, dim=3).fitted.eigenvalues for _ in range(5)],
        lambda: [
            scipy.linalg.eigh(narrow[3].cov_0t, narrow[3].cov_00, subset_by_index=[n - 3, n - 1])[0][::-1]
            for _ in range(5)
        ],
    )


def _molecules(scale: Scale, folder: Path) -> Iterator[Race]:
    import MDAnalysis

    structure = complex_structure(scale(60, 6), 3)
    solvated, ends = simulate(structure, 2, CUBE, scale(12_000, 5)), ks.features.Distances("name CA and resid 0 1")
    solvated.save(run := folder / "solvated.xtc")
    for ending in ("gro", "pdb"):
        solvated[0].save(top := folder / f"solvated.{ending}")
        yield Race(
            f"A solvated .{ending} file, against MDAnalysis",
            lambda top=top: ks.open(run, top=top, features=ends)[0][0],
            lambda top=top: MDAnalysis.Universe(top, run).select_atoms("name CA").positions,
            None,
        )
    (dry := simulate(structure, scale(3000, 3), CUBE)).save(folder / "dry.dcd")
    dry[0].save(folder / "dry.pdb")
    universe = MDAnalysis.Universe(folder / "dry.pdb", folder / "dry.dcd")
    yield Race(
        "A `Universe`, against the file under it",
        lambda: ks.open(universe, features="torsions").load(),
        lambda: ks.open(folder / "dry.dcd", top=folder / "dry.pdb", features="torsions").load(),
        tolerance=1e-3,
    )


def _timed(action: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the least CPU time, and the result."""
    least = np.inf
    for _ in range(repeats):
        started, result = time.process_time(), action()
        least = min(least, time.process_time() - started)
    return max(least, 1e-6), result


def breadth(scale: Scale) -> Iterator[Row]:
    """Other features, each beside a peer or a floor, as CPU time on one thread

    The page shows the summary and the cases that miss the limit.
    """
    rows, ratios = [], []
    for races in (_short_runs, _files, _states, _counts, _committors, _sums, _solves, _molecules):
        with scratch() as folder, threadpool_limits(1):
            for race in races(scale, folder):
                (ours, first), (other, second) = (_timed(side, scale(3, 1)) for side in (race.ours, race.other))
                if race.figure is not None:
                    limits = {"rtol": race.tolerance, "atol": race.tolerance, "err_msg": race.name}
                    np.testing.assert_allclose(race.figure(first), race.figure(second), **limits)
                ratios.append(ours / other)
                rows.append(at_most(race.name, f"{ours:.3g} s and {other:.3g} s", ours / other, "× the time", LIMIT))
    within = f"**{sum(ratio <= LIMIT for ratio in ratios)} of {len(rows)}**"
    yield Row(
        f"Cases within {LIMIT} times the other side", f"the median is {significant(np.median(ratios))} times", within
    )
    yield from (for_terminal(row) if row.met else row for row in rows)


BENCHMARKS = [breadth]
