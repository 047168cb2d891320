"""How a pass uses the cores: what two of them gain, what many threads cost, and what stays serial."""

import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import zarr

import koopstream as ks
from koopstream.base.teams import Team
from koopstream.data.sources import Stored
from koopstream.io.reader import Reader
from synthetic.protein import CUBE, complex_structure, simulate

from .common import Row, Scale, at_most, faster, for_terminal, noise, scratch

LAGS = (1, 2, 5, 10, 20)
GRID = 2**-10
Opener = Callable[..., ks.Trajectories]


def _feature_file(folder: Path, form: str, frames: int, n: int) -> Opener:
    data, chunks = noise(frames, n), (min(frames, (1 << 18) // n), n)
    if form == "Zarr":
        zarr.create_array(path := folder / "x.zarr", data=data, chunks=chunks)
    else:
        with h5py.File(path := folder / "x.h5", "w") as file:
            file.create_dataset("x", data=data, chunks=chunks, compression="gzip", compression_opts=1, shuffle=True)
    return partial(ks.open, path)


def _md_file(folder: Path, frames: int, n: int, residues: int) -> Opener:
    """Return distances between random atoms. A short run is repeated, which is as slow to decode as a long one."""
    run = simulate(complex_structure(residues, 3), min(frames, 200), CUBE, 0, 0)
    run.save(folder / "x.xtc")
    run[0].save(folder / "top.pdb")
    (folder / "x.xtc").write_bytes((folder / "x.xtc").read_bytes() * (frames // len(run)))
    pairs = np.random.default_rng(0).permutation(np.column_stack(np.triu_indices(min(run.n_atoms, 400), 1)))[:n]
    distances = ks.features.Distances(atoms=pairs)
    return partial(ks.open, folder / "x.xtc", top=folder / "top.pdb", features=distances, ignore_time=True)


def _opener(folder: Path, form: str, frames: int, n: int, scale: Scale) -> Opener:
    return _md_file(folder, frames, n, scale(60, 24)) if form == "XTC" else _feature_file(folder, form, frames, n)


def _moments(data: ks.Trajectories, threads: int) -> None:
    ks.accumulate(data, LAGS if data.n_features < 4000 else LAGS[:1], symmetric=True, threads=threads)


def two_threads(scale: Scale) -> Iterator[Row]:
    """Two threads against one: symmetrised moments at five lags, and of 8,000 features at one"""
    sizes = scale(((16, 6_000_000), (256, 120_000), (2145, 4500), (8000, 1200)), ((30, 400),))
    for n, frames in sizes:
        gains = []
        for form in ("gzip HDF5", "Zarr", "XTC"):
            with scratch() as folder:
                opener = _opener(folder, form, min(frames, 400_000) if form == "XTC" else frames, n, scale)
                for resolution in (None, GRID):
                    data = opener(resolution=resolution)
                    times = scale.seconds(*(partial(_moments, data, threads) for threads in (2, 1)), repeats=2)
                    case = f"{n:,} features from {form}{', on a grid' if resolution else ''}"
                    gains.append(times[1] / times[0])
                    yield for_terminal(faster(case, *times, "one thread", 1.8))
        spread = f"{min(gains):.2f} to {max(gains):.2f}, from gzip HDF5, Zarr and XTC, in float64 and on a grid"
        yield Row(f"{n:,} features, the median of {len(gains)} jobs", spread, f"**{np.median(gains):.2f}×** as fast")


def _cpu_seconds(action: Callable[[], object]) -> float:
    started = time.process_time()
    action()
    return time.process_time() - started


def _serial_share(action: Callable[[], object]) -> float:
    """Return the share of an action's CPU time that it offers to no other thread, if it runs on one."""
    shared, depth, plain_map = 0.0, 0, Team.map

    def timed_map(team: Team, work: Callable, items: list, *most: float) -> list:
        nonlocal shared, depth
        is_counted, started = depth == 0 and len(items) > 1, time.process_time()
        depth += is_counted
        results = plain_map(team, work, items, 1)
        depth -= is_counted
        shared += is_counted * (time.process_time() - started)
        return results

    with mock.patch.object(Team, "map", timed_map):
        total = _cpu_seconds(action)
    return 1 - shared / total


class _SlowToRead(Reader):
    """Counts how many threads are reading it."""

    def __init__(self, frames: np.ndarray) -> None:
        self.frames, self.name, self.reading, self.most = frames, "slow", set(), 0
        self._take_shape(frames.shape, frames.dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        self.reading.add(threading.get_ident())
        time.sleep(2e-4 * (stop - start))
        self.most = max(self.most, len(self.reading))
        self.reading.discard(threading.get_ident())
        return self.frames[start:stop]


def many_threads(scale: Scale) -> Iterator[Row]:
    """More threads than this machine has cores, at five lags from gzip HDF5

    The serial share is of a job whose budget has room for one piece, so that the pieces run on the calling thread.
    """
    n, frames = scale((2145, 12_000), (30, 400))
    reader = _SlowToRead(noise(frames, n))
    ks.accumulate(ks.open(reader.frames).with_source(Stored([reader])), LAGS, symmetric=True, threads=16, memory="1GB")
    case = f"Threads that read at once, of 16, from a slow source of {n:,} features"
    yield Row(case, 'with `memory="1GB"`', f"**{reader.most}**", "≥ 12", reader.most >= 12)
    for n, frames in scale(((256, 500_000), (2145, 12_000)), ((30, 400),)):
        with scratch() as folder:
            opener = _feature_file(folder, "gzip HDF5", frames, n)
            for resolution in (None, GRID):
                data, case = opener(resolution=resolution), f"{n:,} features{' on a grid' if resolution else ''}"
                _moments(ks.open(data, skip=max(0, frames - 1000)), 1)  # loads the kernels
                one, many = (_cpu_seconds(partial(_moments, data, threads)) for threads in (1, 32))
                measured = f"{many:.3g} s; one thread {one:.3g} s"
                yield at_most(f"CPU time of 32 threads, {case}", measured, many / one, "× that of one", 1.2)
                if n != 256:
                    job = partial(ks.accumulate, data, LAGS, symmetric=True, threads=32, memory="700MB")
                    share = _serial_share(job)
                    measured = f"it would allow 16 cores {1 / (share + (1 - share) / 16):.1f}× one"
                    yield at_most(f"Serial share, {case}", measured, 100 * share, " %")


# The set-up of each job, its call, and the most of its time for which it may hold the GIL.
_PASSES = {
    "Moments of 16 features": (
        "x = np.tile(noise(N, 16), (64, 1))",
        "ks.accumulate(x, 10, symmetric=True, threads=1)",
        5,
    ),
    "Moments of 64 features": ("x = np.tile(noise(N, 64), (16, 1))", "ks.accumulate(x, [1, 10], threads=1)", 5),
    "Moments of 64 features, from a list of runs of 25 frames": (
        "x = ks.open(list(np.tile(noise(N, 64), (4, 1)).reshape(-1, 25, 64)))",
        "ks.accumulate(x, 2, threads=1)",
        10,
    ),
    "The same runs in one array": (
        "x = ks.open(np.tile(noise(N, 64), (4, 1)).reshape(-1, 25, 64), layout='trajectories')",
        "ks.accumulate(x, 2, threads=1)",
        10,
    ),
    "Counts of 100 states": (
        "x = np.random.default_rng(0).integers(100, size=200 * N, dtype='i4')",
        "ks.count(x, None, [1, 10, 100], threads=1)",
        10,
    ),
    "DGA with 32 functions": (
        "x = noise(4 * N, 32)",
        "ks.dga.accumulate(x, lambda x: x, 5, A=lambda x: x[:, 0] < -1, B=lambda x: x[:, 0] > 1, threads=1)",
        10,
    ),
}
_SAMPLED = """
import time, warnings, numpy as np, koopstream as ks
from benchmarks.common import noise
warnings.simplefilter("ignore")
N = {size}
{setup}
{call}
def sampled():
    started = time.process_time()
    while time.process_time() < started + {seconds}:
        {call}
print(flush=True)
input()
sampled()
"""


def _samples_in_passes(script: str, folder: Path, *flags: str) -> int:
    """Return how many of py-spy's samples fall within a pass."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[1], **pipes) as job:
        job.stdout.readline()
        command = ["py-spy", "record", "--pid", str(job.pid), "--rate", "250", "--format", "raw", "-o", folder / "spy"]
        with subprocess.Popen([*command, *flags], stdout=subprocess.DEVNULL):
            job.communicate("\n")
    return sum(map(int, re.findall(r"run_pass .* (\d+)$", (folder / "spy").read_text(), re.MULTILINE)))


def interpreter_lock(scale: Scale) -> Iterator[Row]:
    """The share of a narrow pass for which the GIL is held, by `py-spy record --gil`

    It bounds the gain from any number of threads. It needs py-spy, and the right to trace a process.
    """
    if scale.toy or not shutil.which("py-spy"):
        yield Row("All passes", "it needs py-spy, and does not run at toy size", "not measured")
        return
    for case, (setup, call, target) in _PASSES.items():
        script = _SAMPLED.format(size=250_000, setup=setup, call=call, seconds=3)
        with scratch() as folder:
            held, every = (_samples_in_passes(script, folder, flag) for flag in ("--gil", "--idle"))
        yield at_most(case, f"{held} of {every} samples", 100 * held / every, " %", target)


BENCHMARKS = [two_threads, many_threads, interpreter_lock]
