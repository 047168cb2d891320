"""Signals during a job, and a terminal that closes."""

import faulthandler
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest
from twins import assert_same, slow_process

import koopstream as ks
from koopstream.engine.store import codec

NAMES = ["SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU"]
RUNS, OPTIONS = slow_process([9000]), {"memory": "50kB", "threads": 1, "checkpoint_every": 3600}


@pytest.fixture(autouse=True)
def default_handlers():
    before = {name: signal.signal(signal.Signals[name], signal.SIG_DFL) for name in NAMES}
    yield
    for name, handler in before.items():
        signal.signal(signal.Signals[name], handler)


def job(path, number=None):
    """Run a job that gets a signal halfway."""
    seen = [0]

    def signalling(frames):
        if number and seen[0] < 4500 <= seen[0] + len(frames):
            signal.raise_signal(number)
        seen[0] += len(frames)
        return frames

    return ks.accumulate(ks.open(RUNS).map(signalling), 1, store=path, **OPTIONS)


@pytest.mark.parametrize("name", NAMES)
def test_a_signal_saves_and_ends_the_job(tmp_path, name):
    number = signal.Signals[name]
    with pytest.raises(SystemExit, match=str(128 + number)):
        job(tmp_path / "run.h5", number)
    assert 0.3 < codec.read(tmp_path / "run.h5").fraction_done() < 0.6
    assert signal.getsignal(number) == signal.SIG_DFL
    assert_same(job(tmp_path / "run.h5"), job(None), 0)


@pytest.mark.parametrize("ignored", [False, True])
def test_a_job_outlives_a_handled_or_ignored_signal(tmp_path, monkeypatch, ignored):
    calls, saved, write = [], [], codec.write
    monkeypatch.setattr(
        codec, "write", lambda path, record: saved.append(record.fraction_done()) or write(path, record)
    )
    signal.signal(signal.SIGHUP, signal.SIG_IGN if ignored else lambda *_: calls.append(1))
    assert_same(job(tmp_path / "run.h5", signal.SIGHUP), job(None), 0)
    assert len(calls) == sum(0 < fraction < 1 for fraction in saved) == (not ignored)


def test_a_second_signal_waits_for_the_checkpoint(tmp_path, monkeypatch):
    write = codec.write

    def disturbed(path, record):
        if record.fraction_done():
            signal.raise_signal(signal.SIGXCPU)
        write(path, record)

    monkeypatch.setattr(codec, "write", disturbed)
    with pytest.raises(SystemExit):
        job(tmp_path / "run.h5", signal.SIGTERM)
    assert codec.read(tmp_path / "run.h5").fraction_done() > 0.3


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_handler_set_in_c_stays(tmp_path):
    with open(tmp_path / "trace", "w") as trace:
        faulthandler.register(signal.SIGUSR1, trace)
        try:
            job(tmp_path / "run.h5", signal.SIGUSR1)
        finally:
            faulthandler.unregister(signal.SIGUSR1)
    assert "signalling" in (tmp_path / "trace").read_text()


@pytest.mark.parametrize("connect", [os.pipe, pty.openpty])
def test_a_job_finishes_when_nobody_reads_its_progress(tmp_path, connect):
    np.save(tmp_path / "x.npy", np.vstack([RUNS[0], np.full((1, 3), np.nan)]))
    ours, theirs = connect()
    os.close(ours)
    words = [
        "-m",
        "koopstream",
        "accumulate",
        "x.npy",
        "--lags",
        "1",
        "--skip-nonfinite",
        "--progress",
        "--store",
        "run.h5",
    ]
    ended = subprocess.run([sys.executable, *words], cwd=tmp_path, stderr=theirs, stdout=subprocess.DEVNULL)
    os.close(theirs)
    assert ended.returncode == 0 and codec.read(tmp_path / "run.h5").fraction_done() == 1
