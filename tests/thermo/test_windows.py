"""Windows and temperatures as people describe them, rightly or not: the right number, or none."""

import csv
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pages import text_of
from scipy.special import ndtr
from twins import quietly

import koopstream as ks
from koopstream.thermo.lists import read_list
from synthetic.umbrella import gaussian_free_energies, gaussian_windows

CENTRES = np.linspace(-3, 3, 9)
RUNS = gaussian_windows(CENTRES, 5, 2000, 0)
GRID = np.linspace(-2, 2, 2001)


def fit(runs=RUNS, centres=CENTRES, springs=5, kT=1, **options):
    return ks.mbar(ks.Ensembles.umbrella(runs, centres, springs, kT=kT, **options), threads=1)


def withheld(reason, *arguments, **options):
    with pytest.warns(ks.DataWarning, match=f"withheld, since .*{reason}"):
        return fit(*arguments, **options)


def changed(values, place, value):
    values = np.array(np.broadcast_to(values, 9), float)
    values[place] = value
    return values


def drawn(energies, n, seed):
    chances = np.exp(energies.min() - energies)
    return np.random.default_rng(seed).choice(GRID, n, p=chances / chances.sum())


@pytest.mark.parametrize("options", [{"springs": 10}, {"springs": 2.5}, {"kT": 2.494}, {"kT": 1 / 4.184}, {"kT": 300}])
def test_a_wrong_unit_gives_no_number(options):
    assert np.isnan(withheld("does not fit kT", **options).free_energies).all()


def test_two_windows_show_only_a_gross_error_of_units():
    withheld("does not fit kT", RUNS[:2], CENTRES[:2], kT=300)
    wells = [drawn(6 * (GRID**2 - 1) ** 2 + (GRID - centre) ** 2, 4000, centre + 1) for centre in (-1, 1)]
    assert fit(wells, [-1, 1], 2).free_energies[1] == pytest.approx(0, abs=0.25)


@pytest.mark.parametrize(
    ("slip", "window"),
    [
        ({"centres": changed(CENTRES, 6, -1.4)}, 6),
        ({"centres": changed(CENTRES, 6, -1.5)}, 2),
        ({"centres": changed(CENTRES, 8, 30)}, 8),
        ({"springs": changed(5, 3, 50)}, 3),
        ({"springs": changed(5, 3, 0.5)}, 3),
        ({"centres": changed(CENTRES, [3, 4], CENTRES[[4, 3]])}, "[34]"),
    ],
)
def test_one_mistyped_window_is_named(slip, window):
    withheld(f"frames of .*window {window} ", **slip)


def test_a_run_with_the_centre_of_its_neighbour_is_told_from_a_repeat():
    runs = gaussian_windows(centres := np.linspace(-3, 3, 13), 5, 2000, 0, 2)
    withheld(r"runs of window 8 \(at 1.5\) lie apart", runs, np.where(centres == 1, 1.5, centres))
    assert fit(runs + gaussian_windows(centres, 5, 2000, 1, 40), np.tile(centres, 2)).doubt is None


def test_what_is_withheld_is_on_no_route_and_the_user_can_overrule_it(tmp_path):
    springs, store = changed(5, 3, 50), tmp_path / "store.h5"
    with pytest.warns(ks.DataWarning, match="unchecked='ensembles'"):
        found = ks.mbar(ks.Ensembles.umbrella(RUNS, CENTRES, springs, kT=1), store=store)
    surface, table = found.surface(bins=4), found.to_dataframe()
    numbers = [found.errors, ks.load(store).free_energies, surface.values, surface.low, found.average().interval()]
    assert np.isnan(np.concatenate([*numbers, table["value"]])).all() and table["doubt"].notna().all()
    assert all("do not lie" in repr(each) for each in (found, surface, found.average()))
    with pytest.raises(ks.InputError, match="no weight for the frames"):
        _ = found.weights
    trusted = ks.mbar(ks.Ensembles.umbrella(ks.open(RUNS, unchecked="ensembles"), CENTRES, springs, kT=1), store=store)
    np.testing.assert_array_equal(trusted.free_energies, found.fitted.free_energies)
    np.testing.assert_allclose(trusted.surface(bins=4).values, surface.fitted.values)
    assert not trusted.warnings and np.isfinite(trusted.free_energies).all()


def test_sound_windows_that_come_close_stand():
    """Soft and stiff springs on a high barrier, a run without a bias, and a first frame that is far from its centre."""
    centres, springs = np.array([-1.2, -0.6, -0.3, 0, 0.3, 0.6, 1.2, 0]), np.array([4, 15, 60, 200, 60, 15, 4, 0])
    energies = 6 * (GRID**2 - 1) ** 2 + springs[:, None] * (GRID - centres[:, None]) ** 2 / 2
    runs = [np.r_[-1, drawn(each, 3000, seed)] for seed, each in enumerate(energies)]
    exact = -np.log(np.exp(-energies).sum(axis=1))
    np.testing.assert_allclose(fit(runs, centres, springs).free_energies, exact - exact[0], atol=0.2)


def test_only_the_side_of_the_first_window_stands_at_a_gap():
    centres = np.array([-1, 0, 7, 8])
    found = withheld(
        r"no overlap between window 1 \(at 0\) and window 2", gaussian_windows(centres, 5, 2000, 0), centres
    )
    assert found.free_energies[1] == pytest.approx(-5 / 12, abs=0.1) and np.isnan(found.free_energies[2:]).all()
    assert np.isnan(found.surface(bins=3).values).all() and np.isinf(found.fitted.surface(bins=3).high).all()
    withheld("no overlap", gaussian_windows(centres := np.array([0, 3.1]), 5, 2000, 0), centres)
    centres = np.array([-1, 0, 2.6])
    with pytest.warns(ks.DataWarning, match="below 1%"):
        assert fit(gaussian_windows(centres, 5, 2000, 0), centres).doubt is None


def test_short_runs_get_wider_errors_and_shorter_ones_none(monkeypatch):
    centres = np.linspace(-3, 3, 30)
    withheld("drift", gaussian_windows(centres, 5, 1000, 0, 300), centres)
    errors = fit(runs := gaussian_windows(centres, 5, 1000, 0, 60), centres).errors
    monkeypatch.setattr("koopstream.thermo.results.widening", lambda _: 1)
    assert 1.15 < errors[-1] / fit(runs, centres).errors[-1] < 1.6


def test_a_solution_that_has_not_converged_is_withheld(monkeypatch):
    monkeypatch.setattr("koopstream.thermo.estimators._Reweighting.most_passes", 2)
    assert np.isnan(withheld("did not converge").free_energies).all()


def test_an_ensemble_without_frames_needs_sampled_ones_near_it():
    energies = [2.5 * (run[:, None] - [*CENTRES, 0.4, 12]) ** 2 for run in RUNS]
    with pytest.warns(ks.DataWarning, match="MBAR are withheld"):
        found = ks.mbar(ks.Ensembles(energies, range(9)))
    assert found.free_energies[9] == pytest.approx(5 / 12 * (0.4**2 - 9), abs=0.15)
    assert np.isnan(found.free_energies[10]) and found.doubt is None


def test_windows_on_a_slope_give_its_shape_but_no_averages():
    found = withheld("a few frames", gaussian_windows(10 + CENTRES, 5, 2000, 0), 10 + CENTRES)
    surface = found.surface(bins=30, range=(3.5, 11))
    errors = surface.values - (surface.edges[0][1:] - 0.125) ** 2 / 2
    assert np.ptp(errors[8:]) < 0.7 and np.isnan(errors[:3]).all() and np.isnan(found.average().estimate)


def test_windows_that_end_on_a_plateau_have_weights_though_the_furthest_frame_has_many():
    centres = np.linspace(-1, 1, 5)
    runs = np.random.default_rng(0).normal(centres[:, None], 0.22, (5, 500))
    weights = np.concatenate(fit(list(runs), centres, 0.22**-2).weights.load())
    assert 1 / (weights**2).sum() < 50


ALL_ROUND = np.arange(12) / 12 - 0.5


def ring(turn, centres=ALL_ROUND):
    """A flat circle, in the images that are nearest to the centres."""
    runs = np.random.default_rng(0).normal(centres[:, None], 1 / 30, (len(centres), 1500))
    return turn * runs, turn * centres, (30 / turn) ** 2


@pytest.mark.parametrize(("turn", "start"), [(360, -180), (360, 0), (2 * np.pi, -np.pi)])
def test_frames_that_were_wrapped_show_their_period(turn, start):
    runs, centres, spring = ring(turn)
    runs = list((runs - start) % turn + start)
    surface = fit(runs, centres, spring).surface(bins=12)
    assert np.ptp(surface.values) < 0.4 and surface.edges[0][[0, -1]] == pytest.approx([start, start + turn])
    withheld("period", runs, centres, spring, period=0)


@pytest.mark.parametrize(("turn", "name"), [(360, "Angle (degrees)"), (360, "χ (°)"), (2 * np.pi, "phi [RAD]")])
def test_an_angle_that_was_not_wrapped_is_not_counted_twice(turn, name):
    runs, centres, spring = ring(turn)
    named = [pd.DataFrame({name: run}) for run in runs]
    at_the_seam = fit(named, centres, spring).average(lambda angles: np.cos(2 * np.pi * angles / turn) < -0.5)
    assert at_the_seam.estimate == pytest.approx(1 / 3, abs=0.03)
    assert "period" not in repr(fit(named, centres, spring, period=0))
    runs, centres, spring = ring(turn, np.arange(24) / 12)  # as in twisting a strand
    assert "period" not in repr(fit([pd.DataFrame({name: run}) for run in runs], centres, spring))


@pytest.mark.parametrize("turn", [360, 6.28])
@pytest.mark.parametrize("centres", [ALL_ROUND, np.arange(13) / 12])
def test_a_nameless_ring_of_windows_needs_its_period(turn, centres):
    runs, centres, spring = ring(turn, centres)
    with pytest.raises(ks.InputError, match="once round.*--period 0"):
        fit(list(runs), centres, spring)
    assert fit(list(runs), centres, spring, period=0).doubt is None
    assert "period" not in repr(fit(list(1.1 * runs), 1.1 * centres, spring / 1.1**2))


def test_a_spring_per_square_radian_on_degrees_gives_no_overflow():
    runs, centres, spring = ring(360)
    found = withheld("does not fit kT", list(runs), centres, spring * (180 / np.pi) ** 2, period=0)
    with np.errstate(over="raise"):
        assert np.isnan(found.surface(bins=12).values).all()


def test_a_line_as_long_as_a_turn_has_no_period_and_a_short_period_is_refused():
    runs, centres, spring = ring(360, np.linspace(-0.4, 0.4, 12))
    assert "period" not in repr(fit(list(runs.clip(-180, 180)), centres, spring))
    for period in (2 * np.pi, 180):
        with pytest.raises(ks.InputError, match="period is only"):
            fit(list(runs), centres, spring, period=period)
    runs, centres, spring = ring(360, np.arange(15) / 12)  # once round, and a little further
    assert fit(list(runs), centres, spring, period=360).doubt is None


def test_every_surface_of_an_angle_is_folded(tmp_path):
    runs, centres, spring = ring(360)
    found, pairs = fit(runs := list(runs), centres, spring, period=360), [np.c_[run > 0, run] for run in runs]
    surfaces = [
        found.surface(bins=12),
        found.surface(bins=12, range=(0, 360)),
        found.surface(pairs, bins=[1, 12]),
        ks.free_energy(runs, bins=12, weights=found.weights),
    ]
    for surface in surfaces:
        assert np.ptp(surface.values) < 0.4 and surface.probability.sum() == pytest.approx(1)
    assert found.surface([2 * run for run in runs], bins=4).edges[0][0] < -400
    with pytest.raises(ks.InputError, match="more than its period"):
        found.surface(range=(-200, 200))
    angles = np.array([-3.0, 3.5, 4, 0.5])
    header = "#! FIELDS time phi\n#! SET min_phi -pi\n#! SET max_phi pi"
    np.savetxt(tmp_path / "COLVAR", np.c_[range(4), angles], header=header, comments="")
    for surface in (ks.free_energy(tmp_path / "COLVAR", bins=2), ks.free_energy(angles, bins=2, period=2 * np.pi)):
        assert surface.probability.tolist() == [0.75, 0.25]


def test_intervals_of_averages_and_populations_hold():
    def observable(x):
        return np.c_[x, 1e6 + x**2, x > 1]

    exact, of_windows, of_weights = np.array([0, 1e6 + 1, ndtr(-1)]), [], []
    for seed in range(25):
        low, high = fit(gaussian_windows(CENTRES, 5, 1500, seed, 5)).average(observable, threads=1).interval(0.8)
        of_windows += list((low < exact) & (exact < high))
        x = 1.5 * gaussian_windows(np.zeros(1), 0, 6000, seed, 5)[0]
        options = {"weights": np.exp(x**2 / 4.5 - x**2 / 2), "folds": 20, "threads": 1}
        low, high = ks.average(x, observable, **options).interval(0.8)
        of_weights += list((low < exact) & (exact < high))
    assert 0.68 < np.mean(of_windows) < 0.92 and 0.68 < np.mean(of_weights) < 0.92
    table = ks.free_energy(x, bins=[[-20, 1, 20]], **options).to_dataframe().iloc[-1]
    interval = ks.average(x, lambda x: x > 1, **options).interval(scale="log")
    assert [table["low"], table["high"]] == pytest.approx(interval, rel=1e-6)


def test_folds_give_no_intervals_to_runs_that_are_stuck_or_to_weights_that_were_solved():
    stuck = [RUNS[0], RUNS[8]]
    assert np.isnan([*ks.average(stuck, folds=20).interval(), *ks.free_energy(stuck, bins=4, folds=20).low]).all()
    with quietly():
        assert np.isnan(ks.average(RUNS[0], weights=np.exp(60 * (RUNS[0] + 2)), folds=20).estimate)
    with pytest.raises(ks.InputError, match="result of mbar"):
        ks.average(RUNS, weights=fit().weights, folds=20)


def test_tram_withholds_just_the_bins_of_states_that_it_leaves_out():
    centres = np.array([-1, 0, 1, 2, 3.6, 5])
    runs = gaussian_windows(centres, 5, 2000, 0)
    labels = [np.digitize(run, [-1, 0, 1, 2]) for run in runs[:-1]] + [np.full(2000, 5)]
    labels[4][runs[4] > 3.5] = 5
    order = np.argsort(labels[4] == 5, kind="stable")  # so that state 5 is entered, and never left
    runs[4], labels[4] = runs[4][order], labels[4][order]
    labels[5], runs[5] = labels[5][runs[5] > 3.5], runs[5][runs[5] > 3.5]
    found = ks.tram(ks.Ensembles.umbrella(runs, centres, 5, kT=1), labels, 1)
    surface = found.surface(bins=[[-1, 0, 1, 3.5, 5]])
    assert np.isnan(surface.values).tolist() == [False, False, False, True] and "not connected" in repr(surface)


KT = np.array([2.49434, 2.9])


@cache
def two_levels(swap_every, n=20_000):
    """Each ensemble's states and energies. The first has a timescale of 100 frames."""
    random = np.random.default_rng(0)
    energies, flips = random.gamma(20, KT, (n, 2)), random.random((n, 2)) < [0.005, 0.05]
    states, now = np.empty((n, 2), int), np.array([0, 1])
    for frame in range(n):
        states[frame] = now = now ^ flips[frame]
        now = now[::-1] if swap_every and frame % swap_every == 0 else now
    return list(states.T.copy()), list(energies.T.copy())


def test_runs_at_one_temperature_each_have_timescales_only_on_the_word_of_the_user():
    states, energies = two_levels(0)
    for kT in (KT, [np.full(20_000, each) for each in KT]):
        with pytest.warns(ks.DataWarning, match="demux.*exchanges=False"):
            markov = ks.tram(ks.Ensembles.temperatures(energies, kT, target=KT[0]), states, 1).markov
        assert np.isnan(markov.timescales[0]) and markov.stationary == pytest.approx(0.5, abs=0.1)
    for target in (KT[0], 2.494, 2.49, 2.5, 0.008314 * 300):
        ensembles = ks.Ensembles.temperatures(energies, KT, target=target, exchanges=False)
        assert ks.tram(ensembles, states, 1).markov.timescales[0] == pytest.approx(100, rel=0.25)
    with pytest.warns(ks.DataWarning, match="target temperature"):
        ks.tram(ks.Ensembles.temperatures(energies, KT, target=2.497, exchanges=False), states, 1)


def test_swaps_between_other_ensembles_show_in_their_states():
    def markov(swap_every, **options):
        states, energies = two_levels(swap_every)
        table = ks.open([np.outer(each, 1 / KT - 1 / KT[0]) for each in energies], **options)
        return ks.tram(ks.Ensembles(table, [0, 1]), states, 1).markov

    assert markov(0).timescales[0] == pytest.approx(100, rel=0.25)
    with pytest.warns(ks.DataWarning, match="trade their states"):
        assert np.isnan(markov(200).timescales[0])
    assert markov(200, unchecked="ensembles").timescales[0] < 100


@pytest.mark.parametrize(("n_stays", "stands"), [(8, False), (14, True)])
def test_a_timescale_needs_ten_transitions(n_stays, stands):
    labels = np.repeat(np.arange(n_stays) % 2, 100)
    with quietly():
        markov = ks.tram(ks.Ensembles(np.zeros((len(labels), 1)), 0), labels, 1).markov
    assert np.isfinite(markov.timescales[0]) == stands


def test_kelvins_are_not_taken_for_kT_unless_the_energies_are_in_kelvins_too():
    kelvins = np.array([300, 310, 320])
    small, large = (list(np.random.default_rng(0).gamma(n, kelvins[:, None] / 120, (3, 2000))) for n in (3, 30_000))
    with pytest.raises(ks.InputError, match="seems to be in kelvins"):
        ks.Ensembles.temperatures(small, kelvins, target=300)
    ks.Ensembles.temperatures(ks.open(small, unchecked="ensembles"), kelvins, target=300)
    with pytest.warns(ks.DataWarning, match="does not fit kT.*kelvins"):
        assert np.isnan(ks.mbar(ks.Ensembles.temperatures(large, kelvins, target=300)).free_energies).all()
    energies = list(np.random.default_rng(0).gamma(1, kelvins[:, None], (3, 2000)))
    found = ks.mbar(ks.Ensembles.temperatures(energies, kelvins, target=300))
    assert found.free_energies == pytest.approx(-np.log(kelvins / 300), abs=0.01)


@pytest.mark.parametrize(
    "text",
    [
        'a.dat -1.5 40\n"b c.dat" 2 50\n',
        "Windows of 3 May\nfile centre spring\na.dat -1.5 40 # left\n\n'b c.dat' 2 5e1",
        "file,centre,spring,\r\na.dat,-1.5,40,\r\nb c.dat,2,50,\r\n,,,\r\n",
        "# Å\nFile;Centre (Å);Spring\na.dat;-1,5;40,0\nb c.dat;2;50\n",
        "k (kJ/mol)\tCenter\tFile\n40\t-1.5\ta.dat\n50\t2\tb c.dat\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_list_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "a.dat").touch(), (tmp_path / "b c.dat").touch()
    (tmp_path / "list").write_bytes(text.encode(encoding))
    listed = read_list(str(tmp_path / "list"))
    assert [Path(path).name for path in listed.paths] == ["a.dat", "b c.dat"]
    assert listed.numbers.tolist() == [[-1.5, 40], [2, 50]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.dat 1 4O\na.dat 2 40\n", "Line 1 .* not a file and its numbers"),
        ("x.dat 1 40\na.dat 2 40\n", "Line 1 .* not there"),
        ("a.dat,1,40\na.dat,,40\n", "Line 2"),
        ("a.dat 1 40\n./a.dat 2 40\n", "Lines 1 and 2"),
        ("file centre spring\n", "lists no files"),
    ],
)
def test_no_line_of_a_list_is_lost_in_silence(tmp_path, text, message):
    (tmp_path / "a.dat").touch(), (tmp_path / "list").write_text(text)
    with pytest.raises(ks.InputError, match=message):
        read_list(str(tmp_path / "list"))


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_the_command_gives_intervals_on_any_column_and_names_its_ensembles(cli):
    for number, run in enumerate(RUNS):
        clock = np.arange(2000) % (1200 if number == 4 else 2000)  # one window is started again
        np.savetxt(f"{number}.dat", np.c_[clock, run, run**2], header="#! FIELDS time x y", comments="")
    Path("list").write_text("".join(f"{n}.dat {c} {5 * 2.494}\n" for n, c in enumerate(CENTRES)))
    command = ["ensembles", "list", "--kT", 2.494, "--columns", "x", "-o", "out", "--observables", "x,y"]
    printed = json.loads(cli(*command, "--surface", "y", "--bins", "0,1,99", "--json").stdout)
    np.testing.assert_allclose(printed["free_energies"], gaussian_free_energies(CENTRES, 5), atol=0.15)
    assert (printed["ensembles"][4], printed["files"][4]) == ("window 4 (at 0)", ["4.dat"])
    inner, mean = table("out/free_energy.csv")[0], table("out/averages.csv")[1]
    assert 0.6 < float(inner["probability_low"]) < 2 * ndtr(1) - 1 < float(inner["probability_high"]) < 0.75
    assert 0.9 < float(mean["low"]) < 1 < float(mean["high"]) < 1.1
    assert "intervals, in kJ/mol" in text_of("out/report.html")

    Path("list").write_text(Path("list").read_text().replace(" 2.25 ", " -2.2 "))
    cli(*command)
    assert "window 7 (at -2.2) do not lie" in text_of("out/report.html") and not Path("out/weights.h5").exists()
    columns = {"free_energy": "free_energy", "averages": "mean", "ensembles": "free_energy_kT"}
    cells = [row[name] for file, name in columns.items() for row in table(f"out/{file}.csv")]
    assert set(cells) == {"nan"}
    cli(*command, "--unchecked", "ensembles")
    assert Path("out/weights.h5").exists()
