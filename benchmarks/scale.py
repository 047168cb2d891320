"""What bounds a very large job: the Dask scheduler, and the checkpoints of many folds."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import koopstream as ks
from koopstream.base import files
from koopstream.data.sources import Stored
from koopstream.engine.analysis import OnePass
from koopstream.engine.batch import Batch
from koopstream.engine.job import Job
from koopstream.engine.options import Run
from koopstream.engine.runner import execute
from koopstream.engine.store.merge import merge_stores
from koopstream.engine.store.terms import Terms
from koopstream.io.reader import Reader
from koopstream.linear.accumulate import MomentsReduction

from .common import Row, Scale, at_most, noise, scratch

FEATURES = 64
FRAME_BYTES = 4 * FEATURES
THREAD_RATE = 0.6e9  # bytes a second that a simulated thread reads and sums


class _Imagined(Reader):
    """A long trajectory in no file. Only the job's fingerprints read it."""

    # Long chunks make long pieces, so that the workers leave this machine's cores to the scheduler. Tasks are as ever.
    chunk = 1 << 16

    def __init__(self, index: int, length: int) -> None:
        self.index, self.name, self.path = index, f"run {index}", __file__
        self.member = self.name
        self._take_shape((length, FEATURES), np.float32)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.full((stop - start, FEATURES), self.index, np.float32)


@dataclass(frozen=True)
class _Sleeping(MomentsReduction):
    """Has the sizes of the real sums, and sleeps in their place."""

    def __call__(self, batch: Batch) -> Terms:
        time.sleep(batch.fetched.n_frames * FRAME_BYTES / THREAD_RATE)
        return {"frames": batch.spans.n_frames, "sums": np.ones(self.partial_bytes() // 8)}


def _simulate(client: object, n_runs: int, length: int) -> float:
    """Return the seconds of a whole job."""
    data = ks.open(noise(9, FEATURES)).with_source(Stored([_Imagined(index, length) for index in range(n_runs)]))
    job = Job(OnePass("Sleeping", _Sleeping([1], FEATURES, "symmetric")), data)
    started = time.perf_counter()
    record = execute(job, Run(client=client, memory="64GB", progress=False))
    assert record.terms["frames"] == n_runs * length
    return time.perf_counter() - started


def scheduler_ceiling(scale: Scale) -> Iterator[Row]:
    """A simulation: one real Dask scheduler, and workers that sleep in place of reading and summing 64 features"""
    from distributed import Client, LocalCluster

    workers, threads, n_runs, length = scale((4, 80, 200, 40_000_000), (1, 2, 2, 2000))
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=threads, processes=True, memory_limit=0, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        client.run(_Imagined, 0, 1)  # the workers import the package
        seconds = _simulate(client, n_runs, length)
    size = n_runs * length * FRAME_BYTES
    rate, offered = size / seconds / 1e9, workers * threads * THREAD_RATE / 1e9
    yield Row(
        f"{size / 1e12:.1f} TB on {workers * threads} threads that could take {offered:.0f} GB/s",
        f"{seconds:.3g} s; in this simulation 100 TB would take {1e5 / rate / 60:.0f} min",
        f"**{rate:.0f} GB/s**",
        "≥ 100 GB/s",
        rate >= 100,
    )


def bytes_written(folds: int, features: int) -> int:
    """Return the size of all the files that a job writes, with one checkpoint for each fold."""
    sizes, publish = [], files.publish

    def counting(draft: Path, target: Path) -> None:
        sizes.append(draft.stat().st_size)
        publish(draft, target)

    runs = list(noise(folds * 300, features).reshape(folds, 300, features))
    with scratch() as folder, mock.patch.object(files, "publish", counting):
        ks.accumulate(runs, 1, folds=folds, store=folder / "run.h5", checkpoint_every=0, threads=1)
    return sum(sizes)


def checkpoint_bytes(scale: Scale) -> Iterator[Row]:
    """Bytes written over a job with one checkpoint for each fold"""
    folds, features = scale((20, 256), (1, 8))
    few, many = (bytes_written(count, features) for count in (folds, 10 * folds))
    case, measured = (
        f"{features} features; {folds} folds, then {10 * folds}",
        f"{few / 1e6:.0f} MB; {many / 1e6:.0f} MB",
    )
    yield at_most(case, measured, many / few, "× the bytes", 11)


def merging(scale: Scale) -> Iterator[Row]:
    """Merging the stores of a job array, of 20 runs each"""
    counts, times = scale((100, 1000), (2, 4)), []
    with scratch() as folder:
        paths = [str(folder / f"{number}.h5") for number in range(counts[-1])]
        for number, path in enumerate(paths):
            ks.accumulate(list(noise(20 * 30, 8, number).reshape(20, 30, 8)), 1).save(path)
        for count in counts:
            times += scale.seconds(partial(merge_stores, paths[:count], folder / "all.h5", overwrite=True), repeats=2)
    yield at_most(
        f"{counts[0]:,} stores, then {counts[1]:,}",
        f"{times[0]:.3g} s; {times[1]:.3g} s",
        times[1] / times[0],
        "× the time",
        11,
    )


BENCHMARKS = [scheduler_ceiling, checkpoint_bytes, merging]
