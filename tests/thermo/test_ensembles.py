"""MBAR and TRAM against pymbar, deeptime and exact answers, and each thing that they say the data cannot tell."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pages import text_of
from scipy.special import logsumexp
from twins import quietly

import koopstream as ks
from koopstream.thermo import biases, sums
from synthetic.umbrella import gaussian_free_energies, gaussian_windows, hidden_barrier

CENTRES = np.linspace(-3, 3, 9)


def windows(seed=0, length=2000, memory=0, centres=CENTRES, spring=5, **options):
    runs = gaussian_windows(centres, 5, length, seed, memory)
    return runs, ks.Ensembles.umbrella(runs, centres, spring, **{"kT": 1, **options})


def self_consistent(energies, sampled):
    sizes, free = np.bincount(sampled, minlength=energies.shape[1]), np.zeros(energies.shape[1])
    for _ in range(150):
        logs = -logsumexp(free - energies, b=sizes, axis=1)
        free = -logsumexp(logs[:, None] - energies, axis=0)
    return free - free[0], np.exp(logs - logsumexp(logs))


@settings(max_examples=8)
@given(sizes=st.lists(st.sampled_from([0, 7, 60]), min_size=2, max_size=5), offset=st.sampled_from([0, 1e5]))
def test_a_table_gives_the_self_consistent_solution(sizes, offset):
    random, sizes = np.random.default_rng(0), [*sizes, 30]
    sampled = random.permutation(np.repeat(range(len(sizes)), sizes))
    energies = (random.normal(0.4 * sampled)[:, None] - 0.4 * np.arange(len(sizes))) ** 2 / 2
    free, weights = self_consistent(energies, sampled)
    shifts = offset * np.arange(len(sizes))
    with quietly():
        found = ks.mbar(ks.Ensembles(np.split(energies + shifts, [20]), np.split(sampled, [20])), memory="20kB")
    np.testing.assert_allclose(found.free_energies, free + shifts, atol=1e-4, rtol=0)
    np.testing.assert_allclose(np.concatenate(found.weights.load()).ravel(), weights, rtol=1e-3)


@pytest.mark.parametrize("kind", ["windows", "ring", "plane", "table", "temperatures"])
def test_leaving_out_far_ensembles_changes_nothing(kind, monkeypatch):
    random, centres = np.random.default_rng(0), np.arange(70.0)
    runs = list(random.normal(centres[:, None], 1, (70, 100)))
    if kind == "ring":
        ensembles = ks.Ensembles.umbrella([run % 70 for run in runs], centres, 1, kT=1, period=70)
    elif kind == "plane":
        centres = np.column_stack(np.divmod(centres, 2))
        ensembles = ks.Ensembles.umbrella(list(random.normal(centres[:, None], 1, (70, 100, 2))), centres, 1, kT=1)
    elif kind == "table":
        tables = [(run[:, None] - centres) ** 2 / 2 for run in runs]
        ensembles = ks.Ensembles([np.where(table > 500, np.inf, table) for table in tables], range(70))
    elif kind == "temperatures":
        ladder = 1.05**centres
        ensembles = ks.Ensembles.temperatures(list(random.gamma(400, ladder[:, None], (70, 100))), ladder, target=2)
    else:
        ensembles = ks.Ensembles.umbrella(runs, centres, 1, kT=1)

    def numbers():
        with quietly():
            found = ks.mbar(ensembles).fitted
        mean = found.average(runs)
        return found.free_energies, found.errors, found.overlap, mean.samples, np.concatenate(found.weights.load())

    quick = numbers()
    for module in (biases, sums):
        monkeypatch.setattr(module, "FEW", 10**6)
    slow = numbers()
    assert (quick[2] == 0).sum() > (slow[2] == 0).sum()
    for ours, twin in zip(quick, slow, strict=True):
        np.testing.assert_allclose(ours, twin, rtol=1e-9, atol=1e-11)


def test_windows_agree_with_pymbar_and_their_surface_is_exact():
    import pymbar

    runs, ensembles = windows()
    twin = pymbar.MBAR(2.5 * (np.concatenate(runs) - CENTRES[:, None]) ** 2, [2000] * 9)
    found = ks.mbar(ensembles)
    np.testing.assert_allclose(found.free_energies, twin.f_k, atol=1e-5)
    np.testing.assert_allclose(found.overlap, twin.compute_overlap()["matrix"], atol=1e-3)
    surface = found.surface(bins=11, range=(-2.75, 2.75))
    plain = ks.free_energy(runs, bins=11, range=(-2.75, 2.75), weights=found.weights)
    np.testing.assert_allclose(surface.values, plain.values, atol=1e-9)
    np.testing.assert_allclose(surface.values, np.linspace(-2.5, 2.5, 11) ** 2 / 2, atol=0.2)
    moments = ks.accumulate(runs, 1, weights=found.weights, folds=20)
    assert "bias changed the motion" in ks.tica(moments).doubts[0].reason
    resampled = ks.bootstrap(lambda sums: sums[1].mean_0, moments, n=5)
    assert np.isnan(resampled.interval()).all() and "no true interval" in repr(resampled)


def test_intervals_hold_on_correlated_frames():
    from scipy.special import ndtr

    edges, held, bins_held = np.linspace(-2.5, 2.5, 6), [], []
    for seed in range(60):
        with quietly():
            found = ks.mbar(windows(seed, 3000, memory=10)[1], threads=1)
        held += list((np.abs(found.free_energies - gaussian_free_energies(CENTRES, 5)) < 1.645 * found.errors)[1:])
        surface = found.surface(bins=[edges], level=0.9, threads=1)
        exact = np.log(surface.probability.max() / np.diff(ndtr(edges)))
        bins_held += list((surface.low < exact) & (exact < surface.high))
    assert 0.85 <= np.mean(held) <= 0.95 and 0.85 <= np.mean(bins_held) <= 0.95


def test_periodic_windows_on_two_coordinates_with_repeats_and_an_unbiased_run():
    random, centres = np.random.default_rng(0), np.array([[170, 0], [-150, 0.5], [170, 0], [5, 9]])
    springs = np.array([[2e-3, 1], [2e-3, 1], [2e-3, 1], [0, 0]])
    runs = [
        np.c_[(random.normal(c, 22, 100) + 180) % 360 - 180, random.normal(y, 1, 100)] for c, y in centres[[0, 1, 2, 1]]
    ]
    offsets = np.concatenate(runs)[:, None] - centres[[0, 1, 3]]
    offsets[..., 0] = (offsets[..., 0] + 180) % 360 - 180
    free, _ = self_consistent((springs[[0, 1, 3]] * offsets**2).sum(axis=2) / 2, np.repeat([0, 1, 0, 2], 100))
    with quietly():
        found = ks.mbar(ks.Ensembles.umbrella(runs, centres, 2.5 * springs, kT=2.5, period=[360, None]))
    np.testing.assert_allclose(found.fitted.free_energies, free, atol=1e-4)


def test_replica_exchange_with_large_energies():
    random, ladder = np.random.default_rng(0), np.array([2.7, 2.5, 2.6, 2.8])
    kT = np.r_[[ladder], random.permuted(np.tile(ladder, (4000, 1)), axis=1)].T
    energies = list(random.gamma(500, kT) - 1e6)
    found = ks.mbar(ks.Ensembles.temperatures(energies, list(kT), target=2.55))
    ladder = np.array(list(dict.fromkeys(kT[0])))
    exact = -500 * np.log(ladder) - 1e6 / ladder
    assert (np.abs(found.free_energies - (exact - exact[0])) <= 3 * found.errors).all() and found.errors.max() < 0.05
    assert ks.average(energies, weights=found.weights) + 1e6 == pytest.approx(500 * 2.55, abs=3)
    with pytest.warns(ks.DataWarning, match="a few frames have nearly all"):
        far = ks.mbar(ks.Ensembles.temperatures(energies, list(kT), target=1.5))
    assert np.isnan([far.average().estimate, *far.surface(bins=3).values]).all() and not np.isnan(far.errors).any()


def test_a_gap_in_a_ring_of_windows_is_named_and_an_open_end_is_not():
    def around(centres):
        runs = list(np.random.default_rng(0).normal(centres[:, None], 9, (len(centres), 500)) % 360)
        return ks.mbar(ks.Ensembles.umbrella(runs, centres, 1 / 81, kT=1, period=360))

    with pytest.warns(ks.DataWarning, match=r"window 10 \(at 300\) and window 0 \(at 0\) is below"):
        around(np.arange(0, 301, 30))
    with quietly():
        assert "overlap" not in str(around(np.arange(0, 200, 20)).warnings)


def test_it_resumes_grows_loads_and_runs_on_dask(tmp_path, monkeypatch, client):
    runs, ensembles = windows()
    whole, store, summing, calls = ks.mbar(ensembles), tmp_path / "run.h5", sums.Sharing.__call__, []
    np.testing.assert_allclose(ks.mbar(ensembles, client=client).free_energies, whole.free_energies, atol=1e-9)

    def failing(self, batch):
        calls.append(self.counts_pairs)
        return 1 / 0 if calls.count(False) == 1 and not self.counts_pairs else summing(self, batch)

    ks.mbar(ks.Ensembles.umbrella([run[:900] for run in runs], CENTRES, 5, kT=1), store=store)
    monkeypatch.setattr(sums.Sharing, "__call__", failing)
    with pytest.raises(ZeroDivisionError):
        ks.mbar(ensembles, store=store, threads=1)
    np.testing.assert_allclose(ks.mbar(ensembles, store=store, threads=1).errors, whole.errors, atol=1e-6)
    assert calls.count(True) == 1
    np.testing.assert_allclose(ks.load(store).free_energies, whole.free_energies, atol=1e-6)
    with pytest.raises(ks.InputError, match="differs in ensembles"):
        ks.mbar(windows(spring=5.1)[1], store=store)


@cache
def hidden(n_unbiased=0):
    system = hidden_barrier(20_000, 0, n_unbiased=n_unbiased)
    return system, ks.Ensembles.umbrella(system.x, system.centres, system.springs, kT=1)


def test_tram_is_right_behind_a_hidden_barrier_where_mbar_is_not(tmp_path):
    from deeptime.markov.msm import TRAM

    system, ensembles = hidden()
    with pytest.warns(ks.DataWarning, match="MBAR and TRAM disagree"):
        found = ks.tram(ensembles, system.labels, 1)
    channel, exact = [run % 2 for run in system.labels], system.populations[1::2].sum()
    with quietly():
        assert ks.average(channel, weights=ks.mbar(ensembles).weights) > exact + 0.3
    assert ks.average(channel, weights=found.weights) == pytest.approx(found.markov.mean[1::2].sum())
    assert np.isnan(found.mbar.free_energies).all() and np.isfinite(found.fitted.mbar.free_energies).all()
    low, high = found.average(channel).interval()
    assert low < exact < high < 3 * exact
    surface = found.surface(channel, bins=2, range=(0, 1))
    assert surface.low[1] < np.log(surface.probability[0] / exact) < surface.high[1] < surface.low[1] + 2
    found.save(tmp_path / "tram.h5")
    assert np.isnan(ks.load(tmp_path / "tram.h5").markov.timescales).all()

    short = slice(1500)
    x, labels = ([run[short] for run in runs] for runs in (system.x, system.labels))
    biases = [system.springs * (run[:, None] - system.centres) ** 2 / 2 for run in x]
    with quietly():
        ours = ks.tram(ks.Ensembles(biases, range(14)), labels, 1).markov
    twin = TRAM(1, maxiter=2000, maxerr=1e-4, init_strategy=None).fit_fetch((labels, biases))
    populations = np.exp(-twin.markov_state_energies)
    assert np.abs(ours.mean - populations / populations.sum()).max() < 0.02


def test_unbiased_runs_give_the_timescale_only_if_they_join_the_wells():
    system, ensembles = hidden(12)
    with quietly():
        markov = ks.tram(ensembles, system.labels, 1).markov
    assert markov.timescales[0] == pytest.approx(system.timescale, rel=0.3)
    x, labels = ([*runs[:14], runs[14][np.sign(system.x[14]) > 0]] for runs in (system.x, system.labels))
    with pytest.warns(ks.DataWarning) as said:
        found = ks.tram(ks.Ensembles.umbrella(x, system.centres[:15], system.springs[:15], kT=1), labels, 1)
    assert np.isnan(found.markov.timescales).all() and any("join only states" in str(each.message) for each in said)


def test_pairs_count_only_within_one_ensemble_and_lost_states_are_named():
    labels = np.tile([0, 1, 1, 0, 0, 0, 2, 2, 2, 2, 2, 2], 50)
    sampled = np.tile([0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1], 50)  # state 2 is reached only over a visit to ensemble 1
    with pytest.warns(ks.DataWarning) as said:
        found = ks.tram(ks.Ensembles(np.zeros((600, 2)), sampled), labels, 2)
    assert any("not connected both ways" in str(each.message) for each in said)
    assert np.isnan(found.markov.stationary).all()
    is_weighed = found.fitted.weights.load()[0][:, 0] > 0
    assert len(set(is_weighed[labels == 2]) | set(is_weighed[labels < 2])) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ks.Ensembles.umbrella(x, [0], 1, kT=1), "centres must have"),
        (lambda x: ks.Ensembles.umbrella(x, [0, 1], [1, -1], kT=1), "negative"),
        (lambda x: ks.Ensembles.temperatures(x, [1, 0], target=1), "kT"),
        (lambda x: ks.Ensembles(x, [0, 1]), "from 0 to 0"),
        (lambda x: ks.mbar(ks.Ensembles(x, [np.ones(9)] * 2)), "only 1 columns"),
        (lambda x: ks.mbar(x), "Ensembles first"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ks.InputError, match=message):
        call([np.arange(9.0), np.arange(1.0, 10)])


def test_the_further_columns_of_a_list_for_wham_are_not_taken_for_a_second_coordinate(cli):
    for number, run in enumerate(windows(length=50)[0][:2]):
        np.savetxt(f"{number}.dat", np.c_[np.arange(50), run])
    Path("list").write_text("0.dat -3 5 10 300\n1.dat -2.25 5 10 300\n")
    assert "1 coordinate (x1)" in cli("ensembles", "list", "--kT", 1, "-o", "out", status=1).stderr


@pytest.mark.parametrize("flags", [[], ["--lag", 1, "--states", "bins:8"]])
def test_the_command(cli, flags):
    Path("in").mkdir()
    runs = windows()[0]
    for number, run in enumerate(runs):
        np.savetxt(
            f"in/w {number}.dat", np.c_[np.arange(2000), run, run**2], header="#! FIELDS time x r.bias", comments=""
        )
    Path("in/list").write_text("# windows\n" + "".join(f"'w {n}.dat' {c} 12.5\n" for n, c in enumerate(CENTRES)))
    command = ["ensembles", "in/list", "--kT", 2.5, "-o", "out", "--skip", 10, *flags]
    assert "Name the biased ones" in cli(*command, status=1).stderr
    printed = json.loads(cli(*command, "--columns", "x", "--json").stdout)
    np.testing.assert_allclose(printed["free_energies"], gaussian_free_energies(CENTRES, 5), atol=0.15)
    surface = np.genfromtxt("out/free_energy.csv", delimiter=",", names=True)[15:35]
    assert (surface["low"] < surface["high"]).all() and "least overlap of" in text_of("out/report.html")
    assert "M. R. Shirts" in Path("out/methods.txt").read_text()
    np.testing.assert_allclose(surface["free_energy"], 2.5 * surface["x"] ** 2 / 2, atol=0.6)
    cli(
        "accumulate",
        "in/*.dat",
        "--columns",
        "x",
        "--skip",
        10,
        "--weights",
        "out/weights.h5",
        "--lags",
        1,
        "-o",
        "m.h5",
    )
    assert ks.load("m.h5")[1].cov_00 == pytest.approx(1, abs=0.1)


def write_colvar(name, **columns):
    table = np.column_stack([np.arange(len(columns["x"])), *columns.values()])
    np.savetxt(name, table, header=f"#! FIELDS time {' '.join(columns)}", comments="")


def test_the_command_takes_temperatures(cli):
    """Six harmonic degrees of freedom have the free energy −3 ln T."""
    temperatures = np.array([300, 350, 400])
    for kelvin in temperatures:
        x = np.random.default_rng(kelvin).normal(0, np.sqrt(2.494 * kelvin / 300), (2000, 6))
        write_colvar(f"{kelvin}.dat", x=x[:, 0], U=(x**2).sum(axis=1) / 2)
    Path("list").write_text("".join(f"{kelvin}.dat {kelvin}\n" for kelvin in temperatures))
    flags = ["--kT", 2.494, "--temperature", 300, "--energy", "U", "--columns", "x", "-o", "out", "--json"]
    printed = json.loads(cli("ensembles", "list", *flags).stdout)
    np.testing.assert_allclose(printed["free_energies"], -3 * np.log(temperatures / 300), atol=0.02)


@pytest.mark.parametrize(("flag", "period"), [("2pi", 2 * np.pi), ("360", 360)])
def test_the_command_takes_windows_around_a_flat_circle(cli, flag, period):
    centres, width = np.arange(-4, 4) * period / 8, period / 14
    for number, centre in enumerate(centres):
        angles = np.random.default_rng(number).normal(centre, width, 1500)
        write_colvar(f"{number}.dat", x=(angles + period / 2) % period - period / 2)
    Path("list").write_text("".join(f"{number}.dat {centre} {width**-2}\n" for number, centre in enumerate(centres)))
    printed = json.loads(cli("ensembles", "list", "--kT", 1, "--period", flag, "-o", "out", "--json").stdout)
    np.testing.assert_allclose(printed["free_energies"], 0, atol=0.2)


def walled(fill):
    """A Gaussian, and the same behind walls at 0 and at 1."""
    random, walls = np.random.default_rng(0), np.array([-np.inf, 0, 1])
    runs = [x[x > wall][:4000] for wall, x in zip(walls, random.normal(size=(3, 40_000)), strict=True)]
    return runs, [np.where(x[:, None] > walls, 0, fill) for x in runs]


def test_an_infinite_energy_is_a_weight_of_zero():
    runs, energies = walled(np.inf)
    ensembles = ks.Ensembles(energies, sampled=[0, 1, 2])
    found = ks.mbar(ensembles)
    assert found.free_energies == pytest.approx(-np.log([1, 0.5, 0.1587]), abs=0.06) and not found.warnings
    assert ks.average(runs, weights=found.weights) == pytest.approx(0, abs=0.04)
    by_state = ks.tram(ensembles, [np.digitize(x, [0, 1, 1.5]) for x in runs], lag=1)
    assert by_state.markov.stationary[0] == pytest.approx(0.5, abs=0.03)
    assert abs(by_state.markov.eigenvalues[0]) < 0.1  # the frames are independent, unless walls pass for no bias
    for each in (found, by_state):
        assert each.surface(runs, bins=2, range=(-9, 9)).probability == pytest.approx([0.5, 0.5], abs=0.03)
    with pytest.raises(ks.InputError, match="which made that frame"):
        ks.mbar(ks.Ensembles(energies, sampled=[1, 0, 2]))


def test_frames_that_lack_some_energies_are_dropped_only_if_rare():
    with pytest.raises(ks.InputError, match=r"column 1 is NaN.* if they are rare.*\+inf"):
        ks.mbar(ks.Ensembles([each[:, :2] for each in walled(np.nan)[1][:2]], sampled=[0, 1]))
    with pytest.raises(ks.InputError, match="lack some of their energies"):
        ks.mbar(ks.Ensembles(walled(np.nan)[1], sampled=[0, 1, 2]), skip_nonfinite=True)
    _, energies = walled(np.inf)
    energies[0][:10, 1] = energies[1][:1000] = np.nan
    with pytest.warns(ks.DataWarning, match="dropped 1010 frames"):
        found = ks.mbar(ks.Ensembles(energies, sampled=[0, 1, 2]), skip_nonfinite=True)
    assert found.free_energies[1] == pytest.approx(np.log(2), abs=0.05)


@pytest.mark.parametrize("clash", [300, 1e8, 1e300])
def test_a_few_clashes_leave_the_check_of_the_units_alone(clash):
    random, springs = np.random.default_rng(1), np.array([1.0, 3, 9])
    energies = [(springs - 1) / 2 * random.normal(0, spring**-0.5, (5000, 1)) ** 2 for spring in springs]
    for own in (0, 1):
        energies[own][np.argsort(energies[own][:, 2])[-3:], own + 1 :] = clash
    found = ks.mbar(ks.Ensembles(energies, sampled=[0, 1, 2]))
    assert found.free_energies == pytest.approx(np.log(springs) / 2, abs=0.03) and not found.warnings
