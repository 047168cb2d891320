"""Many threads: how they share a piece, what they hold, and that they change no bit."""

import itertools
import pickle
import threading
import tracemalloc
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twins import assert_moments, assert_same, pairs, quietly, slow_process, two_pass

import koopstream as ks
from koopstream.base import teams
from koopstream.base.teams import Team
from koopstream.data import sources, views
from koopstream.data.sources import Stored
from koopstream.data.spans import Spans
from koopstream.data.views import Delayed, Gridded, Mapped, Selected, Strided
from koopstream.engine import options, schedulers
from koopstream.engine.options import Run
from koopstream.engine.pieces import size_pieces, size_tasks
from koopstream.engine.plan import Piece
from koopstream.engine.reading import read_in_parts
from koopstream.engine.schedulers import Task
from koopstream.engine.store.digests import Digesting
from koopstream.engine.store.ledger import DATA
from koopstream.io.reader import Reader
from koopstream.linear.accumulate import MomentsReduction
from koopstream_kernels import products, spectra

LAGS = [1, 2, 5, 10, 20]


class Rows(Reader):
    """Frames that are not known to be in memory. It counts those that it gives."""

    def __init__(self, frames):
        self.frames, self.name, self.counts = frames, "rows", []
        self._take_shape(frames.shape, frames.dtype)

    def read(self, start, stop):
        self.counts.append(stop - start)
        return self.frames[start:stop].copy()


@pytest.fixture
def all_is_shared(monkeypatch):
    """Let small jobs be divided as large ones are."""
    monkeypatch.setattr(teams, "_BAND_BYTES", 30_000)
    monkeypatch.setattr(products, "_WORTH_A_THREAD", 1)
    for module in (sources, views):
        monkeypatch.setattr(module, "BLOCK_BYTES", 20_000)


def test_a_team_raises_the_first_error_and_nests():
    def fail_from_three(number):
        if number >= 3:
            raise IndexError(number)

    with Team(4) as team:
        table = team.map(lambda row: team.map(lambda column: 10 * row + column, range(10)), range(10))
        with pytest.raises(IndexError, match=r"^3$"):
            team.map(fail_from_three, range(50))
    assert np.array_equal(table, np.arange(100).reshape(10, 10))


def test_spare_threads_help_the_item_under_way():
    meeting = threading.Barrier(3, timeout=20)
    with Team(3) as team:
        (places,) = team.in_order(lambda _: team.map(lambda _: meeting.wait(), range(3)), [0], 2)
    assert sorted(places) == [0, 1, 2]


WIDE_JOBS = {
    "plain": lambda data, **run: ks.accumulate(data, [1, 7], folds=2, **run),
    "symmetrised": lambda data, **run: ks.accumulate(data, [1, 7], symmetric=True, **run),
    "reweighted": lambda data, **run: ks.accumulate(data, 3, reweight=True, weights=lambda x: x[:, 0] ** 2, **run),
    "grid": lambda data, **run: ks.accumulate(data.with_source(Gridded(data.source, 2**-10)), [1, 7], **run),
    "contacts": lambda data, **run: ks.accumulate(data.map(lambda x: x > 0), [1, 7], **run),
    "constants": lambda data, **run: ks.accumulate(data.map(lambda x: x * (np.arange(260) < 140)), 2, **run),
    "mixed": lambda data, **run: ks.accumulate(data.map(lambda x: x @ np.tri(260, dtype=x.dtype)), 2, **run),
}


@pytest.mark.parametrize("memory", ["3MB", None])
@pytest.mark.parametrize("job", WIDE_JOBS)
def test_wide_moments_have_the_same_bits_on_any_threads(all_is_shared, job, memory):
    runs = [run.astype(np.float32) for run in slow_process([1300, 9, 800], 260)]
    data = ks.open(runs).with_source(Stored([Rows(run) for run in runs]))
    with quietly():
        alone, *shared = (WIDE_JOBS[job](data, threads=threads, memory=memory) for threads in (1, 2, 7))
    for moments in shared:
        assert_same(moments, alone, 0)
    if job in ("plain", "symmetrised"):
        assert_moments(alone[7], two_pass(*pairs(runs, 7), symmetric=job == "symmetrised"))


@pytest.mark.parametrize("memory", ["300kB", None])
def test_narrow_jobs_have_the_same_bits_on_any_threads(memory):
    runs = slow_process([30_000, 21_000], 9)
    labels = [np.digitize(run[:, 0], [-1, 0, 1]) for run in runs]
    weights = [run[:, 1] ** 2 for run in runs]
    alone = ks.accumulate(runs, [1, 50], threads=1, memory=memory)
    counts = ks.count(labels, None, 3, weights=weights, threads=1, memory=memory)
    for threads in (2, 5):
        assert_same(ks.accumulate(runs, [1, 50], threads=threads, memory=memory), alone, 0)
        assert (ks.count(labels, None, 3, weights=weights, threads=threads, memory=memory)[3] != counts[3]).nnz == 0


def test_a_job_resumes_on_other_threads_to_the_same_bits_and_digests(all_is_shared, tmp_path):
    (run,), stop = slow_process([2500], 260), []
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=run, chunks=(20, 260), compression="gzip")

    def stopping(frames):
        if stop and run[1500, 0] in frames[:, 0]:
            raise KeyboardInterrupt
        return frames

    def job(name, threads):
        data = ks.open(tmp_path / "x.h5").map(stopping)
        with quietly():
            return ks.accumulate(data, [1, 7], store=tmp_path / name, threads=threads, memory="4MB")

    expected = job("alone.h5", 1)
    stop.append(True)
    with pytest.raises(KeyboardInterrupt):
        job("shared.h5", 6)
    stop.clear()
    found = job("shared.h5", 3)
    assert_same(found, expected, 0)
    assert np.array_equal(found.record.ledger.checks.digests, expected.record.ledger.checks.digests)


VIEWS = {
    "stored": lambda stored: stored,
    "strided": lambda stored: Strided(stored, 3, 2),
    "columns": lambda stored: Selected(stored, [5, 1]),
    "delayed": lambda stored: Delayed(stored, 4),
    "strided function": lambda stored: Strided(Mapped(stored, np.sin), 1, 3),
}


@given(st.sampled_from(list(VIEWS)), st.lists(st.integers(0, 150), max_size=6), st.randoms(use_true_random=False))
def test_parts_that_are_read_in_any_order_give_one_digest_and_are_read_once(view, cuts, random):
    reader = Rows(np.random.default_rng(0).random((600, 7)))
    source, piece = VIEWS[view](Stored([reader, reader])), Spans.of([1, 0], [20, 0], [170, 30])
    assert source.width
    expected = Digesting({"data": source}, piece, [DATA]).digests()
    borders = sorted({20, 170, *(20 + cut for cut in cuts)})
    parts = [Spans.of(0, 0, 30), *(Spans.of(1, *ends) for ends in itertools.pairwise(borders))]
    random.shuffle(parts)
    digesting = Digesting({"data": source}, piece, [DATA])
    for part in parts:
        digesting.sources["data"].read(part)
    reader.counts.clear()
    assert np.array_equal(digesting.digests(), expected) and not reader.counts


def test_steps_that_leave_16_bits_in_one_part_are_kept(all_is_shared):
    frames = np.random.default_rng(0).random((900, 30))
    frames[400, 3], frames[700, 4] = 1e6, np.nan
    source, spans = Gridded(Stored([Rows(frames)]), 2**-8), Spans.of(0, 5, 900)
    with Team(3):
        np.testing.assert_array_equal(read_in_parts(source, spans, 3, in_steps=True), np.rint(frames[5:] * 2**8))


def test_all_threads_read_a_piece_whose_partial_fills_the_budget(all_is_shared):
    meeting, met = threading.Barrier(6, timeout=20), []

    class Slow(Rows):
        def read(self, start, stop):
            if teams.current_team().threads > 1 and not met:
                meeting.wait()
                met.append(True)
            return super().read(start, stop)

    (run,) = slow_process([1500], 260)
    with quietly():
        ks.accumulate(ks.open(run).with_source(Stored([Slow(run)])), LAGS, threads=6, memory="4MB")
    assert len(met) == 6


def wide_sources(n):
    return {"data": Stored([Rows(np.broadcast_to(np.float32(1), (10**6, n)))])}


@pytest.mark.parametrize("n", [1024, 2145, 8000])
@pytest.mark.parametrize("threads", [16, 64])
def test_a_proteins_width_has_many_readers_in_a_fixed_budget(n, threads):
    reduction = MomentsReduction(LAGS, n, "plain")
    sizing = size_pieces(wide_sources(n), reduction, 10**6, Run(threads=threads, memory="1GB"))
    assert sizing.at_once * sizing.readers >= 16
    assert sizing.held_bytes <= 10**9 + reduction.partial_bytes() * (n == 8000)
    tasks = size_tasks(wide_sources(n), reduction, 20_000, 10**9)
    assert (
        tasks.task_frames >= 2048 and tasks.at_once == (2 if n == 1024 else 1) and tasks.at_once * tasks.readers >= 16
    )


def test_memory_does_not_grow_with_the_threads(all_is_shared):
    (run,) = slow_process([3000], 300)
    data = ks.open(run).with_source(Stored([Rows(run)]))

    def peak(threads):
        tracemalloc.start()
        with quietly():
            ks.accumulate(data, LAGS, threads=threads, memory="12MB")
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(2)  # loads the kernels
    assert peak(32) < 1.2 * peak(1)


@pytest.mark.parametrize(
    ("limit", "threads", "budget"),
    [(256e9, 2, 1e9), (256e9, 64, 16e9), (16e9, 64, 4e9), (2e9, 64, 1e9), (1e9, 64, 75e7)],
)
def test_the_default_budget_follows_the_cores_and_the_limit(monkeypatch, limit, threads, budget):
    monkeypatch.setattr(options, "memory_limit", lambda: int(limit))
    assert Run(threads=threads).budget == budget and Run(threads=threads).memory == Run(threads=1).memory
    assert Run(threads=threads, memory="1GB").budget == 10**9


def test_a_workers_spare_threads_help_its_one_task(all_is_shared, monkeypatch):
    (run,), sizes = slow_process([1500], 260), set()
    data = Mapped(Stored([Rows(run)]), lambda frames: sizes.add(teams.current_team().threads) or frames)
    task = Task({"data": data}, MomentsReduction([7], data.width, "plain"))
    sizing = size_tasks(task.sources, task.reduction, len(run), 2_000_000)
    parcel = pickle.dumps((Piece.of(0, 0, len(run), 0, 0, 0), [{}]))

    def on_worker(threads):
        monkeypatch.setattr("distributed.get_worker", lambda: SimpleNamespace(state=SimpleNamespace(nthreads=threads)))
        sizes.clear()
        return schedulers._run_on_worker(parcel, schedulers._Shared(task, sizing, "job"))["pairs/7"]

    alone, shared = on_worker(1), on_worker(5)
    assert sizes == {5} and sizing.readers > 1 and np.array_equal(alone.sum_0t, shared.sum_0t)
    assert_moments(shared, two_pass(*pairs([run], 7)))


def test_dga_and_compression_have_the_same_bits_on_any_threads(all_is_shared):
    runs = slow_process([1300, 800], 200)
    states = {"A": lambda x: x[:, 0] < np.median(runs[0][:, 0]) - 1, "B": lambda x: x[:, 0] > np.median(runs[0][:, 0])}

    def results(threads):
        with quietly():
            sums = ks.dga.accumulate(runs, np.tanh, 3, quantities="committor", threads=threads, memory="2MB", **states)
            compression = ks.compress(runs, 2, dim=8, block=50, threads=threads, memory="2MB")
        return sums.terms["committor/3"]["drift"], sums.terms["committor/3"]["gram"], compression(runs[1])

    for alone, shared in zip(results(1), results(6), strict=True):
        assert alone.any() and np.array_equal(alone, shared)


def test_cross_spectra_are_divided_too(monkeypatch):
    monkeypatch.setattr(spectra, "_GROUP", 12)
    monkeypatch.setattr(spectra, "_BAND", 5)
    monkeypatch.setattr(spectra.Spectra, "beats", lambda *_: True)
    runs, lags, calls, multiply = slow_process([4000, 900], 30), range(2, 34, 2), [], spectra.Spectra.products
    monkeypatch.setattr(spectra.Spectra, "products", lambda *arguments: calls.append(1) or multiply(*arguments))
    alone, shared = (ks.accumulate(runs, lags, threads=threads) for threads in (1, 6))
    assert calls
    assert_same(shared, alone, 0)
    for lag in (2, 32):
        assert_moments(shared[lag], two_pass(*pairs(runs, lag)))
