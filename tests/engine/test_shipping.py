"""What a Dask task is sent, and how a job is cut into tasks."""

import pickle

import h5py
import mdtraj
import numpy as np
import pytest

import koopstream as ks
from koopstream.data.sources import Stored
from koopstream.data.spans import Spans
from koopstream.data.views import Central, Delayed, Mapped, Strided
from koopstream.engine.batch import role_under
from koopstream.engine.pieces import size_tasks
from koopstream.engine.shipping import excerpts_for, with_excerpts, without_files
from koopstream.io.file import Choice, File
from koopstream.io.md.xtc import XtcReader
from koopstream.io.spliced import Part, SplicedReader
from koopstream.linear.accumulate import MomentsReduction


def sent(sources, spans, lag):
    bare, excerpts = pickle.dumps(without_files(sources)), pickle.dumps(excerpts_for(sources, spans, lag))
    return with_excerpts(pickle.loads(bare), pickle.loads(excerpts)), len(bare) + len(excerpts)


def xtc_reader(path, frames, atoms):
    xyz = np.random.default_rng(0).random((frames, atoms, 3), np.float32)
    with mdtraj.formats.XTCTrajectoryFile(str(path), "w") as file:
        file.write(xyz)
    return XtcReader(File(str(path), Choice()))


def hdf5_reader(path, frames):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=np.random.default_rng(0).random((frames, 256)), chunks=(4, 256))
    return ks.open(path).source.readers[0]


@pytest.mark.parametrize("kind", ["small xtc", "large xtc", "few atoms", "hdf5", "spliced"])
def test_an_excerpt_gives_its_frames_and_never_wrong_ones(kind, tmp_path):
    if kind in ("hdf5", "spliced"):
        reader = hdf5_reader(tmp_path / "x.h5", 60)
    else:
        reader = xtc_reader(tmp_path / "x.xtc", 60, 2000 if kind == "small xtc" else 9000)
    if kind == "few atoms":
        reader = reader.of_atoms(np.arange(5))
    if kind == "spliced":
        reader = SplicedReader([Part(reader, 30, 55), Part(reader, 2, 12), Part(reader, 7, 32)], "joined")
    for start, stop in [(0, 60), (0, 1), (59, 60), (21, 43), (24, 32)]:
        excerpt = reader.excerpt(start, stop)
        excerpt.read_ahead(start, stop)
        assert np.array_equal(excerpt.read(start, stop), reader.read(start, stop))
        for frame in range(60):
            try:
                found = excerpt.read(frame, frame + 1)
            except (IndexError, NotImplementedError):
                assert not start <= frame < stop
            else:
                assert np.array_equal(found, reader.read(frame, frame + 1))
    if "xtc" in kind:
        assert len(reader.excerpt(24, 32).file_scan.marks) < len(reader.file_scan.marks) / 2


def test_views_read_the_same_from_excerpts(tmp_path):
    reader = xtc_reader(tmp_path / "x.xtc", 80, 9000).of_atoms(np.arange(3))
    strided = Strided(Stored([reader, reader]), 3, 2)
    data = Delayed(strided, 3)
    sources = {"data": data, "centre": Central(strided, 3), "sine": Mapped(data, np.sin)}
    assert sources["sine"].width
    for start, stop in [(0, 4), (10, 20), (30, int(data.lengths[1]))]:
        found, _ = sent(sources, Spans.of(1, start, stop), 5)
        window = Spans.of(1, max(0, start - 5), stop)
        assert all(np.array_equal(found[role].read(window), sources[role].read(window)) for role in sources)
        assert role_under(found["sine"], found) == "data"


def test_a_task_gets_only_its_readers_and_the_type_of_the_whole(tmp_path):
    for index in range(200):
        np.save(tmp_path / f"run{index}.npy", np.full((9, 2), index, "f4" if index else "f8"))
    sources = {"data": ks.open(tmp_path).source}
    found, size = sent(sources, Spans.of(150, 0, 9), 1)
    frames = found["data"].read(Spans.of(150, 0, 9))
    assert (frames == 150).all() and frames.dtype == np.float64
    assert size < len(pickle.dumps(sources)) / 5


@pytest.mark.parametrize("memory", [50_000_000, 1_000_000_000])
def test_tasks_are_large_in_a_large_job_and_many_in_a_small_one(memory):
    sources, reduction = {"data": ks.open(np.zeros((9, 64), "f4")).source}, MomentsReduction([1], 64, "plain")
    large, small = (size_tasks(sources, reduction, size // 256, memory) for size in (10**12, 10**8))
    assert large.task_frames * 256 >= 250e6
    assert large.at_once * large.frames * 256 <= memory
    assert 10**8 // 256 // small.task_frames >= 200


def test_whoever_reads_builds_a_chunk_table_and_a_task_gets_its_rows(tmp_path):
    reader = hdf5_reader(tmp_path / "x.h5", 4000)
    expected = np.random.default_rng(0).random((4000, 256))
    assert np.array_equal(reader.read(3, 9), expected[3:9]) and reader.table is None
    assert np.array_equal(reader.read(0, 4000), expected) and len(reader.table) == 1000
    excerpt = reader.excerpt(402, 442)
    assert np.array_equal(excerpt.read(402, 442), expected[402:442]) and len(excerpt.table) == 11
