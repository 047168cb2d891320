"""Dask workers and an S3 server, both on loopback."""

import itertools
import os
import time

import killing
import numpy as np
import pytest
from twins import assert_same

import koopstream as ks
from koopstream.engine.store import codec


def test_workers_give_the_local_result(client, tmp_path, cli):
    expected = killing.make_data(tmp_path)
    assert_same(ks.accumulate(killing.data(tmp_path), client=client, **killing.OPTIONS), expected)
    cli(
        "accumulate",
        "run*.npy",
        "--lags",
        "1,30",
        "--reweight",
        "--folds",
        3,
        "--store",
        "s.h5",
        "--scheduler",
        client.scheduler.address,
    )
    assert_same(ks.load("s.h5"), expected)


def test_bad_input_on_a_worker_is_still_named(client):
    frames = np.ones((500, 2))
    frames[77, 1] = np.nan
    with pytest.raises(ks.InputError, match="frame 77, column 1"):
        ks.accumulate(frames, 1, client=client)


def test_a_killed_client_resumes(client, tmp_path):
    expected = killing.make_data(tmp_path)
    process = killing.start(tmp_path, client.scheduler.address)
    while process.poll() is None and not codec.read(tmp_path / "store.h5").fraction_done():
        time.sleep(0.02)
    process.kill()
    assert process.wait() != 0
    assert_same(
        ks.accumulate(killing.data(tmp_path), store=tmp_path / "store.h5", client=client, **killing.OPTIONS), expected
    )


def test_a_killed_worker_costs_nothing_but_time(client, tmp_path):
    expected, mark, parent = killing.make_data(tmp_path), tmp_path / "killed", os.getpid()
    fatal = np.load(tmp_path / "run0.npy")[25_000, 0]

    def dying(frames):
        if os.getpid() != parent and fatal in frames[:, 0] and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), 9)
        return frames

    assert_same(ks.accumulate(killing.data(tmp_path).map(dying), client=client, **killing.OPTIONS), expected)
    assert mark.exists()
    client.wait_for_workers(2, timeout=120)  # the next tests share the cluster


class Resized:
    """A client whose cluster seems to have another size whenever it is asked."""

    def __init__(self, client, sizes):
        self.submit, self.map, self.sizes = client.submit, client.map, itertools.cycle(sizes)
        self.workers = list(client.nthreads())

    def nthreads(self):
        return dict.fromkeys(self.workers, size) if (size := next(self.sizes)) else {}


def test_bits_depend_neither_on_the_cluster_nor_on_a_resume(client, tmp_path):
    killing.make_data(tmp_path, 150_000)
    stop, parent, fatal = tmp_path / "stop", os.getpid(), np.load(tmp_path / "run0.npy")[130_000, 0]

    def stopping(frames):
        if os.getpid() != parent and stop.exists() and fatal in frames[:, 0]:
            raise RuntimeError("stopped")
        return frames

    data, store = killing.data(tmp_path).map(stopping), tmp_path / "store.h5"
    expected = ks.accumulate(data, client=client, **killing.OPTIONS)
    stop.touch()
    with pytest.raises(Exception, match="stopped"):
        ks.accumulate(data, store=store, client=Resized(client, [0, 1]), **killing.OPTIONS)
    assert 0 < codec.read(store).fraction_done() < 0.5
    stop.unlink()
    assert_same(ks.accumulate(data, store=store, client=Resized(client, [50, 3]), **killing.OPTIONS), expected, 0)


def test_a_small_job_reaches_every_worker(client, tmp_path):
    def signing(frames):
        (tmp_path / str(os.getpid())).touch()
        return frames

    ks.accumulate(ks.open(np.random.default_rng(0).random((200_000, 4))).map(signing), 1, client=client)
    assert {path.name for path in tmp_path.iterdir()} >= set(map(str, client.run(os.getpid).values()))
