"""The file: readable by h5py, refused when damaged, safe on a full disk, and the same in every release."""

import json
import resource
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twins import assert_same, slow_process

import koopstream as ks
from koopstream.engine.store import codec
from koopstream.engine.store.codec import FORMAT_VERSION

RUNS = slow_process([300, 200])


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "run.h5"
    ks.accumulate(ks.open(RUNS, dt=2, unit="ps"), [1, 5], reweight=True, folds=2, store=path)
    return path.read_bytes()


def test_plain_h5py_reads_a_store(content, tmp_path):
    (tmp_path / "run.h5").write_bytes(content)
    pairs = ks.load(tmp_path / "run.h5")[5]
    with h5py.File(tmp_path / "run.h5") as file:
        assert file.attrs["format_version"] == FORMAT_VERSION
        weight = json.loads(file["header"][()])["fields"]["total"]["items"]["pairs/5"]["fields"]["weight"]
        sums = {name: dataset[()] for name, dataset in file["total/pairs/5"].items()}
    np.testing.assert_allclose(
        sums["sum_0t"] / weight - np.outer(sums["sum_0"], sums["sum_t"]) / weight**2, pairs.cov_0t
    )


def test_views_and_sums_save_and_load(content, tmp_path):
    (tmp_path / "run.h5").write_bytes(content)
    moments = ks.load(tmp_path / "run.h5")
    for part in (moments.select([2, 0]), moments.equilibrium, moments.folds[1], sum(moments.folds)):
        part.save(tmp_path / "part.h5", overwrite=True)
        assert_same(ks.load(tmp_path / "part.h5"), part, 0)
        assert repr(ks.load(tmp_path / "part.h5")) == repr(part)


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_a_flipped_byte_or_a_cut_gives_a_refusal(content, tmp_path, place, flip, cut):
    damaged, at = bytearray(content), int(place * len(content))
    damaged[at] ^= flip
    (tmp_path / "run.h5").write_bytes(content[: max(at, 1)] if cut else damaged)
    for action in (ks.load, lambda path: ks.accumulate(RUNS, [1, 5], reweight=True, folds=2, store=path)):
        with pytest.raises(ks.InputError, match="damaged|not a koopstream store"):
            action(tmp_path / "run.h5")


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(codec, "FORMAT_VERSION", 99)
        ks.accumulate(RUNS, 1, store=tmp_path / "run.h5")
    with pytest.raises(ks.InputError, match="format version 99.*Upgrade"):
        ks.load(tmp_path / "run.h5")


@pytest.mark.parametrize("room", [100, 3000, 9000])
def test_a_full_disk_leaves_the_last_checkpoint_good(tmp_path, room):
    before = ks.accumulate(RUNS[:1], [1, 5], store=tmp_path / "run.h5")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(ks.InputError, match="Cannot write .*unchanged"):
            ks.accumulate(RUNS, [1, 5], store=tmp_path / "run.h5")
        with pytest.raises(ks.InputError, match="Cannot write"):
            ks.open(RUNS).write(tmp_path / "frames.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits), signal.signal(signal.SIGXFSZ, handler)
    assert [path.name for path in Path(tmp_path).iterdir()] == ["run.h5"]
    assert_same(ks.load(tmp_path / "run.h5"), before, 0)
