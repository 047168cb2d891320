"""A job in a process of its own, to be killed. Run as a script: killing.py FOLDER [SCHEDULER].

`killing.py --many FOLDER KILLS` kills each kind of job that many times, and prints the tallies.
"""

import gc
import hashlib
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np

import koopstream as ks
from koopstream.base.machine import thread_count

OPTIONS = {"lags": [1, 30], "reweight": True, "folds": 3, "memory": "400kB", "threads": 2}


def make_data(folder, frames=40_000):
    from twins import slow_process

    for index, run in enumerate(slow_process([frames, 700], 6)):
        np.save(folder / f"run{index}.npy", run)
    return ks.accumulate(data(folder), **OPTIONS)


def data(folder, pause=0.0):
    return ks.open(Path(folder) / "run*.npy").map(lambda frames: time.sleep(pause) or frames)


def start(folder, *more):
    """Start the job, and return once it has written a checkpoint."""
    store = folder / "store.h5"
    before = store.stat().st_mtime_ns if store.exists() else None
    process = subprocess.Popen([sys.executable, __file__, str(folder), *more], stderr=subprocess.DEVNULL)
    while process.poll() is None and (store.stat().st_mtime_ns if store.exists() else None) == before:
        time.sleep(0.002)
    return process


def kill_at_random(folder, random, longest=0.25):
    """SIGKILL the job. Return whether it was still running, and whether it was writing a checkpoint."""
    process = start(folder)
    time.sleep(random.uniform(0, longest))
    process.kill()
    return process.wait() != 0, (folder / ".store.h5.draft").exists()


SMALL = {"threads": 2, "checkpoint_every": 0}
STATES = ks.basis.Bins(6, (-3, 3))
REGIONS = {"A": ks.dga.Range(0, high=-1), "B": ks.dga.Range(0, low=1)}
# The name of each job's output, and the job.
JOBS = {
    "`accumulate` with reweighting": (
        "out.h5",
        lambda runs, out: ks.accumulate(runs, 5, reweight=True, folds=2, store=out, memory="1MB", **SMALL),
    ),
    "`count`": ("out.h5", lambda runs, out: ks.count(runs, STATES, 5, folds=2, store=out, memory="250kB", **SMALL)),
    "DGA": (
        "out.h5",
        lambda runs, out: ks.dga.accumulate(runs, STATES, 2, store=out, memory="2MB", **REGIONS, **SMALL),
    ),
    "`featurize` to HDF5": ("out.h5", lambda runs, out: ks.featurize(runs, out, memory="40kB", **SMALL)),
    "`featurize` to Zarr": ("out.zarr", lambda runs, out: ks.featurize(runs, out, memory="40kB", **SMALL)),
}


def _bits(name, out):
    """Return a digest of every array of an output."""
    if "featurize" in name:
        arrays = ks.open(out).load()
    else:
        with h5py.File(out) as file:
            file.visit((keys := []).append)
            arrays = [file[key][()] for key in keys if key != "header" and isinstance(file[key], h5py.Dataset)]
    assert len(arrays) > 1
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()


def _forked(name, runs, out, kill_after=None):
    """Run a job in a child. Return its seconds and bits, "killed" if a kill hit it, or "failed"."""
    assert threading.active_count() == 1
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            os.write(writer, b"[")
            started = time.perf_counter()
            JOBS[name][1](runs, out)
            os.write(writer, b"%f," % (time.perf_counter() - started))
            os.write(writer, b'"%s"]' % (_bits(name, out) if kill_after is None else "").encode())
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    os.close(writer)
    with open(reader, "rb") as pipe:
        pipe.read(1)
        if kill_after is not None:
            time.sleep(kill_after)
            os.kill(child, signal.SIGKILL)
        said = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status == -signal.SIGKILL and kill_after is not None:
        return "missed" if said else "killed"
    return json.loads(b"[" + said) if status == 0 else "failed"


def _emptied(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    return folder


def _kill_in_turn(name, runs, work, kills, seed):
    """Return the kills, how many hit a checkpoint, and how many resumed to equal bits."""
    output, random = JOBS[name][0], np.random.default_rng(seed)
    draft = work / (f"..{output}.progress.draft" if "featurize" in name else f".{output}.draft")
    whole = [_forked(name, runs, _emptied(work) / output) for _ in range(3)]
    assert "failed" not in whole and len({bits for _, bits in whole}) == 1, whole
    seconds, expected = sorted(whole)[1]
    killed = in_checkpoint = equal = 0
    while killed < kills:
        end = _forked(name, runs, _emptied(work) / output, random.uniform(0, 1.1 * seconds))
        assert end != "failed"
        if end == "killed":
            killed, in_checkpoint = killed + 1, in_checkpoint + draft.exists()
            resumed = _forked(name, runs, work / output)
            equal += resumed != "failed" and resumed[1] == expected
    return killed, in_checkpoint, equal


def _kill_many(folder, kills):
    import zarr  # noqa: F401  # loaded for the children, but not used: it would start a thread
    from twins import slow_process

    for index, run in enumerate(slow_process([6000, 700], 1)):
        np.save(folder / f"run{index}.npy", run / run.std())
    runs, lanes = folder / "run*.npy", min(kills, thread_count(), 4)
    for name, (output, job) in JOBS.items():
        if output != "out.zarr":
            job(runs, _emptied(folder / "warm") / output)  # loads the kernels
        gc.freeze()  # or each child's collector would copy the parent's pages
        shares = [(name, runs, folder / f"lane{k}", len(range(k, kills, lanes)), k) for k in range(lanes)]
        with ProcessPoolExecutor(lanes, multiprocessing.get_context("fork")) as pool:  # forks before its threads start
            counts = np.sum([lane.result() for lane in [pool.submit(_kill_in_turn, *share) for share in shares]], 0)
        tally = dict(zip(("kills", "in_checkpoint", "equal"), counts.tolist(), strict=True))
        print(json.dumps({"job": name, **tally}), flush=True)


def kill_many(folder, kills):
    """Kill each job of `JOBS` while it runs, `kills` times, and resume it each time. Return a tally for each."""
    # The caller may have threads, so one new interpreter without any is the parent of all.
    serial = dict.fromkeys(["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"], "1")
    command = [sys.executable, __file__, "--many", str(folder), str(kills)]
    printed = subprocess.run(command, env=os.environ | serial, stdout=subprocess.PIPE, check=True).stdout
    return [json.loads(line) for line in printed.splitlines()]


if __name__ == "__main__" and sys.argv[1] == "--many":
    _kill_many(Path(sys.argv[2]), int(sys.argv[3]))
elif __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
    client = None
    if len(sys.argv) > 2:
        from distributed import Client

        client = Client(sys.argv[2])
    ks.accumulate(np.zeros((9, 1)), 1)  # load the kernels, so that the store appears as work begins
    every = float(os.environ.get("CHECKPOINT_EVERY", 0))
    ks.accumulate(
        data(sys.argv[1], 0.01), store=Path(sys.argv[1], "store.h5"), checkpoint_every=every, client=client, **OPTIONS
    )
