"""Jobs larger than memory, long plans, and many kills."""

import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

import koopstream as ks

from .common import Row, Scale, at_most, in_new_process, noise, scratch


def _evict(path: Path) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _job(path: Path, store: Path) -> dict[str, float]:
    return in_new_process(
        f"import koopstream as ks\nks.accumulate({str(path)!r}, 1, symmetric=True, store={str(store)!r})"
    )


def _check_repeats(store: Path, block: np.ndarray, copies: int) -> float:
    """Return the error of the moments of a block repeated end to end, whose exact answer is one block's."""
    x = block.astype(float)
    y = np.roll(x, -1, axis=0)
    exact = copies * (x.T @ y) - np.outer(x[-1], y[-1])
    pairs = ks.load(store)[1]
    assert pairs.n_pairs == copies * len(block) - 1
    error = np.abs(pairs.xty - (exact + exact.T) / 2).max() / np.abs(pairs.xtx).max()
    assert error < 1e-11
    return error


def larger_than_memory(scale: Scale) -> Iterator[Row]:
    """Peak memory for a file of 64 features that is read from disk, not from the cache"""
    block, copies = noise(scale(1 << 20, 500), 64), scale(112, 3)
    with scratch() as folder:
        if shutil.disk_usage(folder).free < 1.2 * copies * block.nbytes:
            yield Row("A file of 30 GB", "", "not run: too little disk")
            return
        with h5py.File(path := folder / "x.h5", "w") as file:
            dataset = file.create_dataset("x", (copies * len(block), 64), "f4")
            for copy in range(copies):
                dataset[copy * len(block) : (copy + 1) * len(block)] = block
        _evict(path)
        started, buffer = time.perf_counter(), bytearray(16 << 20)
        with open(path, "rb", buffering=0) as stream:
            while stream.readinto(buffer):
                pass
        plain, size = time.perf_counter() - started, copies * block.nbytes / 1e9
        _evict(path)
        report = _job(path, folder / "run.h5")
        error = _check_repeats(folder / "run.h5", block, copies)
    measured = f"{size / report['wall']:.2f} GB/s; a plain read {size / plain:.2f} GB/s; relative error {error:.0e}"
    yield at_most(f"A file of {size:.0f} GB", measured, report["MB"], " MB", 1000)


def terabyte(scale: Scale) -> Iterator[Row]:
    """One terabyte through a virtual dataset that repeats a small file: cached reads, not a disk's rate"""
    block, copies = noise(scale(1 << 20, 500), 16).astype(float), scale(7451, 3)
    with scratch() as folder:
        with h5py.File(folder / "small.h5", "w") as file:
            file["x"] = block
        layout = h5py.VirtualLayout((copies * len(block), 16), "f8")
        for copy in range(copies):
            layout[copy * len(block) : (copy + 1) * len(block)] = h5py.VirtualSource("small.h5", "x", block.shape, "f8")
        with h5py.File(folder / "x.h5", "w") as file:
            file.create_virtual_dataset("x", layout)
        report = _job(folder / "x.h5", folder / "run.h5")
        error, size = _check_repeats(folder / "run.h5", block, copies), copies * block.nbytes / 1e9
    measured = f"{report['wall']:.0f} s, {report['MB']:.0f} MB; error {error:.0e}"
    yield Row(
        f"{size:,.0f} GB, {copies * len(block):,} frames of 16 float64 features",
        measured,
        f"**{size / report['wall']:.2f} GB/s**",
    )


def planning(scale: Scale) -> Iterator[Row]:
    """Opening many small feature files, and finding that a finished job has read them all"""
    times = []
    with scratch() as folder:
        for count in scale((10_000, 100_000), (5, 50)):
            for index, run in enumerate(noise(25 * count, 4).reshape(count, 25, 4)):
                np.save(folder / f"run{index}.npy", run)
            ks.accumulate(folder, 1, store=folder / "run.h5", overwrite=True)
            times += scale.seconds(lambda: ks.accumulate(folder, 1, store=folder / "run.h5"), repeats=1)
    yield at_most(
        "10,000 files, then 100,000", f"{times[0]:.3g} s; {times[1]:.3g} s", times[1] / times[0], "× the time"
    )


def kills(scale: Scale) -> Iterator[Row]:
    """Jobs killed by SIGKILL at random moments, and run again"""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import killing

    with scratch() as folder:
        tallies = killing.kill_many(folder, scale(200, 1, page=40))
    for tally in tallies:
        measured = f"{tally['in_checkpoint']} kills fell during a checkpoint"
        figure = f"**{tally['equal']} of {tally['kills']}** resumed to the same bits"
        yield Row(
            tally["job"].replace("DGA", "Committors and rates"),
            measured,
            figure,
            "all",
            tally["equal"] == tally["kills"],
        )


BENCHMARKS = [larger_than_memory, terabyte, planning, kills]
