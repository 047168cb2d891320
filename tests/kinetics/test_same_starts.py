"""Counts at one lag from just the frames that start a pair at a longer one, against a loop over the frames."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twins import quietly

import koopstream as ks
from koopstream.markov.windows import neighbours, paired_lags, windows_of
from synthetic.ensemble import write_ensemble


def from_same_starts(counts, first, last):
    terms = counts.terms
    return (terms[f"counts/{first}"] + terms[f"starts {first}/{last}"]).dense(counts.n_states)


@given(
    lengths=st.lists(st.integers(0, 300), min_size=1, max_size=4),
    lags=st.sets(st.integers(1, 60), min_size=2, max_size=8),
    extra=st.sampled_from(["none", "weights", "gaps", "paths"]),
    folds=st.sampled_from([1, 7]),
)
def test_they_are_those_of_a_loop(lengths, lags, extra, folds):
    random = np.random.default_rng(0)
    runs = [random.integers(-(extra == "gaps"), 4, length) for length in [*lengths, 400]]
    weights, logs = ([random.random(len(run)) for run in runs] for _ in range(2))
    options = {"weights": {"weights": weights}, "paths": {"path_weights": logs}, "gaps": {"skip_nonfinite": True}}
    with quietly():
        counts = ks.count(runs, None, lags, folds=folds, memory="20kB", **options.get(extra, {}))
    for first, last in paired_lags(counts.lags)[-3:]:
        expected = np.zeros((4, 4))
        for run, of_frames, of_steps in zip(runs, weights, logs, strict=True):
            for t in range(len(run) - last):
                if min(run[t], run[t + first], run[t + last]) >= 0:
                    path = np.exp(of_steps[t + 1 : t + last + 1].sum())
                    expected[run[t], run[t + first]] += {"weights": of_frames[t], "paths": path}.get(extra, 1)
        np.testing.assert_allclose(from_same_starts(counts, first, last), expected, atol=1e-9 * expected.max())


@given(lengths=st.lists(st.integers(0, 200), max_size=3), extra=st.sampled_from(["none", "weights", "gaps"]))
def test_the_blocks_are_those_of_a_loop(lengths, extra):
    random, lags = np.random.default_rng(0), [1, 10, 20, 50, 100]
    runs = [random.integers(-(extra == "gaps"), 3, length) for length in [*lengths, 300]]
    weights = [random.random(len(run)) if extra == "weights" else np.ones(len(run)) for run in runs]
    options = {"weights": {"weights": weights}, "gaps": {"skip_nonfinite": True}}.get(extra, {})
    with quietly():
        counts = ks.count(runs, None, lags, folds=2, memory="100kB", **options)
    for window in windows_of(lags)[1:3]:
        early, late = np.zeros((2, 3, 3))
        for first, last in neighbours(window, lags[-1]):
            for run, of_frames in zip(runs, weights, strict=True):
                for t in (t for t in range(len(run) - last) if min(run[t], run[t + last]) >= 0):
                    late[run[t], run[t + last]] += of_frames[t]
                    early[run[t], run[t + first]] += of_frames[t] * (run[t + first] >= 0)
        for name, expected in (("early", early), ("late", late)):
            np.testing.assert_allclose(counts.terms[f"{name} {window.first}/{window.last}"].dense(3), expected)


def test_they_grow_merge_and_run_on_dask(tmp_path, client):
    runs = list(np.random.default_rng(0).integers(3, size=(4, 200)))
    whole = from_same_starts(ks.count(runs, None, [1, 10]), 1, 10)
    ks.count([run[:77] for run in runs], None, [1, 10], store=tmp_path / "counts.h5")
    for other in (
        ks.count(runs, None, [1, 10], store=tmp_path / "counts.h5"),
        sum(ks.count(runs, None, [1, 10], shard=(shard, 5)) for shard in range(5)),
        ks.count(runs, None, [1, 10], client=client),
    ):
        np.testing.assert_array_equal(from_same_starts(other, 1, 10), whole)


def test_walkers_keep_their_starts(tmp_path):
    counts = ks.count(write_ensemble(tmp_path / "west.h5", 20), ks.basis.Bins(6, (-1.5, 1.5)), [2, 7])
    assert from_same_starts(counts, 2, 7).sum(axis=1) == pytest.approx(counts[7].sum(axis=1))
