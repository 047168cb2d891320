"""What tells how good a rate is: transitions, the held-out score, intervals and the report."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_memory import pairs_of_sites
from twins import markov_chain, quietly

import koopstream as ks
from koopstream import dga
from koopstream.dga.quantities import scalars
from koopstream.dga.steps import held_out_steps
from synthetic.chain import Chain

CHAIN = Chain(12, 3)
RUNS = markov_chain(CHAIN.matrix, 40, 3000, start=CHAIN.stationary)
SITES = ks.basis.Bins(12, [(0, 12)])


def transitions(runs):
    steps = np.concatenate([np.diff(1 * CHAIN.b[run][(CHAIN.a | CHAIN.b)[run]]) for run in runs])
    return (steps == 1).sum(), (steps == -1).sum()


@given(st.integers(1, 3), st.integers(1, 5), st.integers(1, 3), st.sampled_from(["8kB", "1GB"]))
def test_transitions_are_counted_across_every_cut(n_runs, folds, shards, memory):
    runs = markov_chain(Chain(12, 40).matrix, n_runs, 150, seed=folds)
    options = {"folds": folds, "memory": memory, "quantities": "committor", **CHAIN.states}
    with quietly():
        sums = sum(dga.accumulate(runs, SITES, [2, 3], shard=(i, shards), **options) for i in range(shards))
    assert sums.n_transitions == transitions(runs)


def test_transitions_of_runs_that_grow(tmp_path):
    for length in (700, 1300, 3000):
        sums = dga.accumulate([run[:length] for run in RUNS], SITES, 1, store=tmp_path / "run.h5", **CHAIN.states)
    assert sums.n_transitions == ks.load(tmp_path / "run.h5").n_transitions == transitions(RUNS)


def test_the_score_prefers_the_better_basis_on_runs_of_two_frames():
    pairs, weights = CHAIN.every_path(1, CHAIN.stationary)
    scores = [
        dga.mean_squared_step(dga.committor(dga.accumulate(RUNS, basis, 1, **CHAIN.states)), pairs, 1, weights=weights)
        for basis in (SITES, pairs_of_sites)
    ]
    assert scores[0] == pytest.approx(2 * CHAIN.flux, rel=0.01) and scores[0] < 0.9 * scores[1]


def test_stored_folds_give_the_score_of_the_runs_held_out():
    stored = held_out_steps(dga.accumulate(RUNS, pairs_of_sites, 3, folds=2, **CHAIN.states), 3)
    committor = dga.committor(dga.accumulate(RUNS[1::2], pairs_of_sites, 3, **CHAIN.states))
    assert stored[0] == pytest.approx(dga.mean_squared_step(committor, RUNS[::2], 3))


def test_resamples_from_stored_sums_follow_those_that_stream_again():
    sums = dga.accumulate(RUNS, SITES, 2, folds=20, **CHAIN.states)
    stored = ks.bootstrap(lambda sample: list(scalars(sample, 2).values()), sums, n=12, approximate=True)
    streamed = ks.bootstrap(lambda sample: list(scalars(sample, 2).values()), sums, n=12, data=RUNS)
    assert (np.abs(stored.samples - streamed.samples) < 0.2 * streamed.samples.std(axis=0)).all()


@pytest.mark.parametrize(
    ("basis", "verdict"), [("bins:12", "agrees with the transitions"), ("bins:3", "was corrected by")]
)
def test_the_report_says_how_good_the_rate_is(cli, basis, verdict):
    np.savez("runs.npz", *RUNS)
    states = ["--A", "x0 < 1.5", "--B", "x0 > 9.5", "--basis", basis, "--folds", 20]
    cli("accumulate", "runs.npz", *states, "--lags", "1,2,4", "-o", "rates.h5")
    cli("report", "rates.h5")
    page = open("report.html").read()  # noqa: SIM115
    for text in (
        verdict,
        "95 % intervals",
        "mean squared step",
        "against the lag",
        f"{transitions(RUNS)[0]} transitions",
    ):
        assert text in page
    assert "interval" in cli("fit", "rates.h5", "--lag", 2, "--bootstrap", 20).stdout


def test_the_mean_squared_step_weights_a_delayed_frame_by_its_central_one():
    run = np.asarray(RUNS[0], float).reshape(-1, 1)
    A, B = dga.Range(0, high=2), dga.Range(0, low=10)
    sites = ks.basis.Bins(12, [(0, 12)], columns=[1])
    committor = dga.committor(dga.accumulate(RUNS, sites, 1, A=A, B=B, delay=2, quantities="committor"))
    steps = np.diff(committor(ks.open(run)).load()[0][:, 0])
    expected = np.average(steps**2, weights=1 + run[1:-2, 0])
    for weights in (1 + run, lambda frames: 1 + frames[:, 0]):
        assert dga.mean_squared_step(committor, run, 1, weights=weights) == pytest.approx(expected)
    with pytest.raises(ks.InputError, match="weights sum to zero"):
        dga.mean_squared_step(committor, run, 1, weights=0 * run)
