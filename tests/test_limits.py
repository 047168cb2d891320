"""Absurd options and sizes are refused at once."""

import resource
import tracemalloc
from unittest import mock

import h5py
import numpy as np
import pytest
from twins import quietly

import koopstream as ks
from koopstream.engine.store.fingerprints import weight_digests
from synthetic.ensemble import write_ensemble

RUNS = list(np.random.default_rng(0).normal(size=(4, 100, 2)))
HUGE = 10**13


@pytest.mark.parametrize(
    "call",
    [
        lambda: ks.open(RUNS).delay(HUGE),
        lambda: ks.open(RUNS, columns=range(HUGE)),
        lambda: ks.open(RUNS, stride=10**30),
        lambda: ks.accumulate(RUNS, 10**30),
        lambda: ks.accumulate(RUNS, range(1, HUGE)),
        lambda: ks.accumulate(RUNS, 1, folds=HUGE),
        lambda: ks.accumulate(RUNS, 1, folds=10**6),
        lambda: ks.open(RUNS, resolution=1e-320),
        lambda: ks.accumulate(RUNS, 1, shard=(0, HUGE)),
        lambda: ks.accumulate(RUNS, 1, threads=HUGE),
        lambda: ks.bootstrap(lambda m: ks.tica(m).mean, ks.accumulate(RUNS, 1, folds=4), n=HUGE),
        lambda: ks.cross_validate(ks.tica, ks.accumulate(RUNS, 1, folds=4), dim=1, test_fraction=0.5, splits=HUGE),
        lambda: ks.cross_validate_states(RUNS, ks.basis.KMeans(2), 1, dim=1, folds=HUGE),
        lambda: ks.free_energy(RUNS, bins=10**7),
        lambda: ks.basis.KMeans(5, seed=2**32),
        lambda: ks.basis.VonMises(HUGE),
        lambda: ks.accumulate(RUNS, range(1, 10**30)),
        lambda: ks.open(RUNS, dt=10**400),
        lambda: ks.open(np.broadcast_to(0.0, (HUGE, 1))).load(),
        lambda: ks.count(np.zeros(9, int), None, 1, weights=np.full(9, 1e308)),
        lambda: ks.accumulate(RUNS, 1, store="x" * 250),
        lambda: ks.accumulate(RUNS, 1, store="a\0b"),
        lambda: ks.basis.Polynomials(HUGE),
    ],
)
def test_an_absurd_option(call):
    with pytest.raises(ks.InputError):
        call()


def test_an_absurd_range_of_lags(cli):
    assert "is not a list" in cli("accumulate", "x.npy", "--lags", f"1-{HUGE}", "-o", "x.h5", status=2).output


@pytest.mark.parametrize("name", ["seg_index", "pcoord"])
def test_an_absurd_size_in_a_westpa_file(tmp_path, name):
    with h5py.File(path := write_ensemble(tmp_path / "west.h5", 1), "a") as file:
        for group in file["iterations"].values():
            old = group.pop(name)
            shape = (HUGE,) if name == "seg_index" else (len(old), HUGE, 1)
            group.create_dataset(name, shape, old.dtype, chunks=(1,) * len(shape))
    with pytest.raises(ks.InputError, match=name):
        ks.open(path)


def test_a_limit_on_the_memory_of_the_process(monkeypatch):
    def greedy(frames):
        return frames if len(frames) < 100 else np.zeros(2**50)

    with pytest.raises(ks.InputError, match="memory"):
        ks.accumulate(ks.open(np.tile(RUNS[0], (100, 1))).map(greedy), 1)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9 if kind == resource.RLIMIT_AS else 10**12, -1))
    with pytest.raises(ks.InputError, match="has 1 GB"):
        ks.accumulate(np.zeros((5, 6000)), 1)


def test_a_lack_of_memory_in_an_estimator_is_a_message_and_no_failed_resample():
    def greedy(sample):
        with mock.patch("koopstream.linear.reversible._reversible", side_effect=MemoryError):
            return ks.tica(sample)

    def statistic(sample):
        return next(estimators)(sample).eigenvalues

    moments, estimators = ks.accumulate(RUNS, 1, folds=4), iter([*[ks.tica] * 5, greedy, *[ks.tica] * 100])
    for call in (lambda: greedy(moments), lambda: ks.bootstrap(statistic, moments, n=50)):
        with pytest.raises(ks.InputError, match="run out of memory"):
            call()


def test_labels_that_no_frame_has_cost_nothing(tmp_path):
    small = [np.digitize(run[:, 0], [-0.5, 0.5]) for run in RUNS]
    windows = ks.Ensembles.umbrella([run[:, 0] for run in RUNS], [0, 0, 0, 0.1], [0, 0, 0, 0.1], kT=1)

    def figures(step):
        labels = [step * run for run in small]
        markov = ks.msm(ks.count(labels, None, 1, observables=RUNS))
        markov.save(tmp_path / "markov.h5")
        markov, tram = ks.load(tmp_path / "markov.h5"), ks.tram(windows, labels, 1, memory="200kB")
        assert markov.states.tolist() == tram.markov.states.tolist() == [0, step, 2 * step] and repr(markov)
        of_markov = markov.eigenvalues, markov.observed, ks.metastable(markov, 2).observed_by_set
        return *of_markov, tram.markov.stationary, tram.surface(bins=4).high, ks.next_starts(labels, 5)

    with quietly():
        expected = figures(1)
        tracemalloc.start()
        found = figures(5_000_000)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 5e6  # a byte for each label would be twice that
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_the_sums_of_an_indicator_basis_cost_nothing_for_labels_that_no_frame_has():
    def summed(step):
        ends = {"A": ks.dga.Range(0, high=-1), "B": ks.dga.Range(0, low=1)}
        return ks.dga.accumulate(RUNS, lambda x: step * (x[:, 1] > 0), 1, quantities="committor", folds=2, **ends)

    with quietly():
        expected = ks.dga.committor(summed(1)).fitted(RUNS[0])
        tracemalloc.start()
        sums = summed(300_000)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(ks.dga.committor(sums).fitted(RUNS[0]), expected)
    assert peak < 2e6


def test_a_row_of_a_text_file_does_not_keep_its_neighbours_in_memory(tmp_path):
    np.savetxt(tmp_path / "x.dat", np.arange(20_000) % 7, "%d")
    row = ks.open(tmp_path / "x.dat").source.readers[0].read(15_000, 15_001)
    assert row.tolist() == [[15_000 % 7]] and (row.base is None or row.base.nbytes < 1000)


def test_the_fingerprints_of_weights_take_no_more_memory_for_more_runs():
    frames, weights = np.zeros(500_000, np.float32), np.ones(500_000)
    sources = {
        role: ks.open([each] * 40, unchecked="copies").source for role, each in [("data", frames), ("weights", weights)]
    }
    tracemalloc.start()
    weight_digests(sources, np.arange(40), sources["data"].lengths)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * weights.nbytes
