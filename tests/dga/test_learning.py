"""The learned basis, and the sample of windows that it learns on."""

import numpy as np
import pytest
from pages import text_of
from scipy.signal import lfilter
from scipy.special import erfi

import koopstream as ks
from koopstream.dga import learned as network
from koopstream.dga.accumulate import make_setup
from koopstream.dga.sample import Sample, sample_windows
from koopstream.dga.setup import Constant
from koopstream.engine.options import Run
from koopstream.engine.passes.weights import weight_sources
from synthetic import ensemble

STATES = {"A": ks.dga.Range(0, high=-1), "B": ks.dga.Range(0, low=1)}


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    monkeypatch.setattr(network, "_STEPS", 400)


def harmonic(frames, decays, seed=0):
    """Independent coordinates of unit variance; the reaction is along the first."""
    kicks = np.random.default_rng(seed).normal(size=(len(decays), frames))
    return np.column_stack([lfilter([np.sqrt(1 - a * a)], [1, -a], e) for a, e in zip(decays, kicks, strict=True)])


def sampled(data, lag, most=10**6, states=STATES, weights=None, path_weights=None, **options):
    data = ks.open(data)
    setup = make_setup(data, Constant(0.0), states, "committor", 0)
    sources = weight_sources(data, weights, path_weights, [lag])
    columns = np.arange(data.n_features)
    return sample_windows(data, setup, lag, sources, columns=columns, most=most, seed=0, run=Run(**options))


def test_windows_stop_at_the_states_and_carry_their_weights():
    run, lag = np.column_stack([harmonic(400, [0.9]), np.arange(400)]), 4
    weights, logs = np.linspace(1, 2, 400), 0.1 * np.sin(np.arange(400))
    expected = []
    for start in np.flatnonzero(abs(run[:-lag, 0]) < 1):
        end = next((t for t in range(start, start + lag) if abs(run[t, 0]) >= 1), start + lag)
        outcome = run[end, 0] > 0 if abs(run[end, 0]) >= 1 else np.nan
        expected.append((start, end, outcome, weights[start] * np.exp(logs[start + 1 : start + lag + 1].sum())))
    found = sampled(run, lag, weights=weights, path_weights=logs)
    found = found.rows(np.argsort(found.starts[:, 1]))
    np.testing.assert_allclose(np.c_[found.starts[:, 1], found.ends[:, 1], found.outcomes, found.weights], expected)


def test_a_bounded_sample_is_the_start_of_the_whole_however_the_data_is_cut():
    runs = [harmonic(20_000, [0.9, 0.5], seed) for seed in range(3)]
    whole, part = sampled(runs, 3, threads=1), sampled(runs, 3, most=500, threads=2, memory="1MB")
    for ours, theirs in zip(part, whole.rows(np.arange(500)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_windows_of_an_ensemble_give_the_committor_that_dga_finds(tmp_path):
    data = ks.open(ensemble.write_ensemble(tmp_path / "west.h5", 60), datasets="auxdata/site")
    low, high = int(ensemble.A.sum()), int((~ensemble.B).sum())
    states = {"A": ks.dga.Range(0, high=low), "B": ks.dga.Range(0, low=high)}
    found = sampled(data, 5, states=states, memory="1MB")
    assert len(np.unique(found.keys)) == len(found.keys)
    committor = ks.dga.committor(ks.dga.accumulate(data, lambda sites: sites, 5, quantities="committor", **states))
    gains = found.weights * (committor(found.ends) - committor(found.starts))
    np.testing.assert_allclose(np.bincount(found.starts[:, 0], gains), 0, atol=1e-10)


def test_a_window_that_stops_counts_twice_in_the_score():
    windows = Sample(*np.zeros((4, 2)), outcomes=np.array([np.nan, 1]), weights=np.array([3.0, 1.0]))
    score = windows.mean_squared_step(np.array([0.2, 0.5]), np.array([0.3, 0.9]))
    assert score == pytest.approx((3 * 0.1**2 + 2 * 0.5**2) / 4)


def test_the_reaction_is_found_among_slower_constant_repeated_and_ill_scaled_features(tmp_path):
    true = harmonic(8000, [0.97, 0.995, 0.9, 0.5])
    run = np.column_stack([true[:, 0], 1e-9 * true[:, 0] + 1, 1e12 * true[:, 1:], true[:, 1], np.full(8000, 0.1)])
    basis = ks.dga.learn_basis(run, 1, columns=slice(1, None), threads=1, **STATES)
    names, shares = basis.feature_names, basis.shares
    assert names[0] == "x1" and shares[0] > 0.95 and shares[-1] == 0 and shares.sum() == pytest.approx(1)
    assert basis.loadings.shape == (6, basis.dim) and "depends on x1" in repr(basis)
    between = run[abs(run[:, 0]) < 1]
    border = 1 + 0.5826 * np.sqrt(1 - 0.97**2)  # steps overshoot a border by this much (Siegmund 1979)
    exact = (1 + erfi(between[:, 0] / np.sqrt(2)) / erfi(border / np.sqrt(2))) / 2
    committor = ks.dga.committor(ks.dga.accumulate(run, basis, 1, quantities="committor", **STATES))
    assert np.sqrt(np.mean((committor(between) - exact) ** 2)) < 0.06

    again = ks.dga.learn_basis(run, 1, columns=slice(1, None), threads=2, memory="1MB", **STATES)
    np.testing.assert_array_equal(again.loadings, basis.loadings)
    basis.save(tmp_path / "basis.h5")
    loaded = ks.load(tmp_path / "basis.h5")
    assert repr(loaded) == repr(basis)
    np.testing.assert_array_equal(loaded(run), basis(run))
    run[0, 3], run[1, 6] = np.inf, np.nan
    assert np.isnan(basis(run[:3])).tolist() == [True, True, False]


def test_features_that_say_nothing_are_refused():
    with pytest.raises(ks.InputError, match="no better than a constant"):
        ks.dga.learn_basis(harmonic(4000, [0.9, 0.9]), 1, columns=[1], **STATES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": ks.dga.Range(0, low=50)}, "enters B"),
        ({"B": ks.dga.Range(0, low=-0.99)}, "windows start outside"),
        ({"B": ks.dga.Range(0, low=-2)}, "overlap"),
        ({"B": None}, "both A and B"),
        ({"columns": [1]}, "No feature varies"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ks.InputError, match=message):
        ks.dga.learn_basis(np.column_stack([harmonic(2000, [0.9]), np.ones(2000)]), 1, **STATES | changes)


def test_the_command_line_keeps_its_basis_when_the_data_grows(cli):
    runs = [harmonic(2000, [0.9, 0.5, 0.9], seed) for seed in range(2)]
    flags = ["--lags", "2,4", "--A", "x0 < -1", "--B", "x0 >= 1", "--basis", "learned", "--delay", 1, "-o", "a.h5"]
    np.save("x0.npy", runs[0])
    cli("accumulate", "x*.npy", *flags, "--basis-columns", "x0*,x1*")
    np.save("x1.npy", runs[1])
    cli("accumulate", "x*.npy", *flags, "--basis-columns", "x0*,x1*")
    basis = ks.dga.learn_basis(runs[0], 2, columns=["x0*", "x1*"], delay=1, **STATES)
    expected = ks.dga.accumulate(runs, basis, [2, 4], delay=1, **STATES)
    assert ks.dga.rate(ks.load("a.h5"), lag=2).rate == pytest.approx(ks.dga.rate(expected, lag=2).rate, rel=1e-9)
    cli("report", "a.h5")
    assert "The reaction depends most on x0" in text_of("report.html")
