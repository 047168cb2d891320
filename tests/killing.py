"""A job in a process of its own, to be killed. Run as a script: killing.py FOLDER [SCHEDULER]."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import koopstream as ks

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


if __name__ == "__main__":
    import signal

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
