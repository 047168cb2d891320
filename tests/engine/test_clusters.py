"""Dask workers and an S3 server, both on loopback."""

import os
import time

import killing
import numpy as np
import pytest
from twins import assert_same

import koopstream as ks


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "processes": True,
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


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
    while process.poll() is None and not ks.moments.store.read(tmp_path / "store.h5").fraction_done():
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
