"""What is written: its permissions, locks and syncing, what it may replace, and users' text in it."""

import csv
import errno
import fcntl
import io
import itertools
import os
import shutil
import subprocess
import sys
import xml.dom.minidom
from pathlib import Path

import numpy as np
import pytest
from twins import quietly

import koopstream as ks
from koopstream.base import files
from koopstream.base.display import csv_line
from koopstream.engine.store import codec
from koopstream.plots.canvas import literal

X = np.random.default_rng(0).random((3000, 2))


def tree(path):
    return [path, *path.rglob("*")]


@pytest.mark.parametrize("name", ["store.h5", "model.h5", "x.h5", "x.npy", "x.zarr"])
def test_a_replacement_keeps_mode_and_group(tmp_path, name):
    path = tmp_path / name
    write = {
        "store.h5": lambda runs: ks.accumulate(runs, 1, store=path, overwrite=True),
        "model.h5": lambda runs: ks.tica(ks.accumulate(np.cumsum(runs, axis=0) % 7, 1)).save(path),
    }.get(name, lambda runs: ks.featurize(runs, path, overwrite=True))
    write(X)
    group = 4321 if os.getuid() == 0 else [os.getgid(), *os.getgroups()][-1]
    for part in tree(path):
        os.chown(part, -1, group)
        part.chmod(0o770 if part.is_dir() else 0o660)
    write(np.tile(X, (30, 1)))
    found = {(part.stat().st_mode & 0o777 | 0o110 * part.is_file(), part.stat().st_gid) for part in tree(path)}
    assert found == {(0o770, group)} and os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["x.h5", "x.zarr"])
def test_the_working_files_of_a_private_output_are_private(tmp_path, name):
    path, modes = ks.featurize(X, tmp_path / name), {}
    for part in tree(path):
        part.chmod(0o700 if part.is_dir() else 0o600)

    def looking(frames):
        modes.update({part.name: part.stat().st_mode & 0o007 for part in tmp_path.glob(".*")})
        return frames

    ks.featurize(ks.open(X).map(looking), path, overwrite=True, threads=1)
    assert {f".{name}.draft", f".{name}.progress"} < set(modes) and not any(modes.values())


def test_a_lock_is_open_to_the_group_whatever_the_umask(tmp_path):
    before = os.umask(0o077)
    try:
        with files.locked(tmp_path / "x"):
            assert (tmp_path / ".x.lock").stat().st_mode & 0o777 == 0o660
    finally:
        os.umask(before)


def unsupported(*_):
    raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))


def test_lockf_stands_in_for_flock(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", unsupported)
    other = "import fcntl; fcntl.lockf(open('.x.lock', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with files.locked(tmp_path / "x"):
        with pytest.raises(ks.InputError, match="in use"), files.locked(tmp_path / "x"):
            pass
        assert b"BlockingIOError" in subprocess.run([sys.executable, "-c", other], cwd=tmp_path, stderr=-1).stderr


def test_a_file_system_without_locks_warns_once(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", unsupported), monkeypatch.setattr(fcntl, "lockf", unsupported)
    with pytest.warns(ks.DataWarning, match="Cannot lock") as caught:
        ks.featurize(X, tmp_path / "x.h5"), ks.accumulate(X, 1, store=tmp_path / "run.h5")
    assert len(caught) == 1


def test_zarr_chunks_are_synced_before_progress_is_recorded(tmp_path, monkeypatch):
    synced, unsynced, fsync, replace, write = set(), [], os.fsync, os.replace, codec.write

    def state(status):
        return status.st_ino, status.st_mtime_ns

    def replacing(draft, target):
        if ".x.zarr.draft/0/c" in str(target) and Path(target).exists():
            unsynced.append(state(os.stat(draft)) not in synced)
        replace(draft, target)

    def recording(path, record):
        unsynced.extend(state(part.stat()) not in synced for part in tree(tmp_path / ".x.zarr.draft"))
        write(path, record)

    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(state(os.fstat(descriptor))) or fsync(descriptor))
    monkeypatch.setattr(os, "replace", replacing), monkeypatch.setattr(codec, "write", recording)
    ks.featurize([np.tile(X, (30, 1)), X], tmp_path / "x.zarr", threads=1, memory="400kB", checkpoint_every=0)
    assert len(unsynced) > 30 and not any(unsynced)


def test_old_progress_does_not_vouch_for_a_new_draft(tmp_path, monkeypatch):
    path, seen = tmp_path / "x.h5", []

    def stopping(frames):
        seen.append(len(frames))
        if stop and sum(seen) > 1500:
            raise KeyboardInterrupt
        return frames

    stop, data = False, ks.open(X).map(stopping)
    with monkeypatch.context() as patch:
        stop = True
        with pytest.raises(KeyboardInterrupt):
            ks.featurize(data, path, memory="10kB", threads=1)
        remove = files.remove  # a killed `write` leaves its draft
        patch.setattr(files, "remove", lambda part: (part.suffix == ".draft" and len(seen) > count) or remove(part))
        count = len(seen)
        with pytest.raises(KeyboardInterrupt):
            data.write(path)
    stop = False
    assert np.array_equal(ks.open(ks.featurize(data, path)).load()[0], X)


def test_both_kinds_of_lock_are_held_and_either_refuses(tmp_path):
    for kind in ("flock", "lockf"):
        other = (
            f"import fcntl; f = open('.x.lock', 'a+'); fcntl.{kind}(f, fcntl.LOCK_EX | fcntl.LOCK_NB); print(flush=1)"
        )
        with files.locked(tmp_path / "x"):
            assert b"BlockingIOError" in subprocess.run([sys.executable, "-c", other], cwd=tmp_path, stderr=-1).stderr
        with subprocess.Popen([sys.executable, "-c", f"{other}; input()"], cwd=tmp_path, stdin=-1, stdout=-1) as holder:
            holder.stdout.readline()
            with pytest.raises(ks.InputError, match="in use"), files.locked(tmp_path / "x"):
                pass
            holder.communicate(b"\n")


def test_a_job_does_not_lock_itself_out_where_both_kinds_are_one_lock(tmp_path, monkeypatch):
    held = []

    def lockf(*_):
        if held[-1] != fcntl.LOCK_UN:
            raise BlockingIOError(errno.EAGAIN, "taken")
        held.append("lockf")

    monkeypatch.setattr(fcntl, "flock", lambda _, kind: held.append(kind)), monkeypatch.setattr(fcntl, "lockf", lockf)
    with files.locked(tmp_path / "x"):
        assert held[-1] == "lockf"


def test_saving_replaces_only_what_is_cheap_or_is_kept(tmp_path):
    walk, other = np.cumsum(X, axis=0) % 7, np.cumsum(X[::-1], axis=0) % 7
    windows = ks.Ensembles([X, X[::-1] ** 2], sampled=[0, 1])
    with quietly():
        things = {
            "moments": ks.accumulate(walk, 1),
            "of other frames": ks.accumulate(other, 1),
            "at another lag": ks.accumulate(walk, 2),
            "of both": ks.accumulate([walk, other], 1),
            "counts": ks.count(walk[:, 0].astype(int), None, 1),
            "tica": ks.tica(ks.accumulate(walk, 1)),
            "msm": ks.msm(ks.count(walk[:, 0].astype(int), None, 1)),
            "states": ks.basis.Bins(3).fit(walk),
            "mbar": ks.mbar(windows),
            "mbar in fewer folds": ks.mbar(windows, folds=4),
        }
    replaced = set()
    for old, new in itertools.product(things, repeat=2):
        things[old].save(path := tmp_path / "x.h5", overwrite=True)
        before = path.read_bytes()
        try:
            things[new].save(path)
            replaced.add((old, new))
        except ks.InputError:
            assert path.read_bytes() == before
    others = {("moments", "of both"), ("of other frames", "of both"), ("tica", "msm"), ("msm", "tica")}
    assert replaced == {(name, name) for name in things} | others


def test_what_cannot_fit_the_disk_is_refused_at_once(tmp_path, monkeypatch):
    wide, usage = np.tile(X, 20), shutil.disk_usage(tmp_path)
    done = ks.accumulate(wide, 1, folds=20, store=tmp_path / "done.h5")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=500_000))
    for call in (lambda path: ks.accumulate(wide, 1, folds=20, store=path), ks.open(wide).write):
        with pytest.raises(ks.InputError, match="its disk has 500 kB free"):
            call(tmp_path / "x.h5")
    assert os.listdir(tmp_path) == ["done.h5"]
    assert ks.accumulate(wide, 1, folds=20, store=tmp_path / "done.h5")[1].n_pairs == done[1].n_pairs
    ks.accumulate(wide, 1, folds=5, store=tmp_path / "x.h5")  # as the message advises
    assert (tmp_path / "x.h5").stat().st_size < 500_000


def test_a_coarser_grid_cures_a_late_value_off_the_grid(tmp_path):
    frames = np.r_[X, [[50, 0]]]
    with pytest.raises(ks.InputError, match="coarser resolution"):
        ks.featurize(ks.open(frames, resolution=2**-10), tmp_path / "x.h5", memory="10kB", threads=1)
    assert ks.open(ks.featurize(ks.open(frames, resolution=2**-6), tmp_path / "x.h5")).load()[0][-1, 0] == 50


@pytest.mark.parametrize("name", ["a\r=1+1", "a\n=1", " =1", "a;=1", 'a;"@1', "\t+1", "a\x1b[0m", "\ud800", "\uffff"])
def test_a_name_stays_text_in_tables_and_figures(name):
    for separator in ",;":
        (row,) = csv.reader(io.StringIO(csv_line([name, name, -1.5]), newline=""), delimiter=separator)
        assert not any(cell.lstrip().startswith(("=", "+", "@")) for cell in row) and row[-1].endswith("-1.5")
    assert xml.dom.minidom.parseString(f"<text>{literal(name)}</text>".encode())
