"""The whole study, on arrays with known answers."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from pages import Parsed, table, text_of
from twins import markov_chain, quietly, slow_process

import koopstream as ks
from koopstream.studies.held_out import HeldOut
from koopstream.studies.kinetics import doubted
from koopstream.studies.run_ranges import RunRanges
from synthetic import ensemble, rough
from synthetic.kinetics import HARDER
from synthetic.wells import exact_populations

QUICK = {"dim": 1, "states": 6}
TWO_STATES = np.array([[0.99, 0.01], [0.03, 0.97]])


def hopping(n_runs=20, length=500, seed=0):
    """Return runs of two states, which only the first of three features tells apart."""
    states = np.array(markov_chain(TWO_STATES, n_runs, length, seed))
    return list(np.random.default_rng(seed).normal(size=(n_runs, length, 3)) + states[..., None] * [8, 0, 0])


def test_short_runs_out_of_equilibrium_give_the_exact_answers(tmp_path):
    system = ks.systems.double_well()
    found = ks.study(system.simulate(1000, 300), tmp_path, dt=system.dt)
    assert found.resolved[0] and found.timescales[0] == pytest.approx(system.timescales[0], rel=0.1)
    np.testing.assert_allclose(found.populations, exact_populations(system, 2), atol=0.03)
    assert (found.population_intervals > 0).all() and (found.population_intervals < 1).all()
    assert "Counted averages are biased" in text_of(found.report)


@pytest.mark.rendered  # the user's text goes into the figures too
def test_the_command_writes_all_and_the_script_repeats_it(cli, capsys):
    names = ["<script>alert(1)</script>", "=cmd", "c'); import os #"]
    for index, run in enumerate(hopping()):
        np.savetxt(f"it's {index}.csv", run, delimiter=",", header=",".join(names), comments="")
    flags = ["--dt", 2, "--unit", "=<i>ps", "--dim", 1, "--states", 6, "--lag", 2]
    printed = json.loads(cli("study", "it's *.csv", *flags, "-o", "out", "--json").stdout)

    (low, high), exact = printed["intervals"][0], -2 / np.log(0.96)
    assert low < exact < high and printed["resolved"] == [True, False, False] and printed["unit"] == "=<i>ps"
    assert printed["population_intervals"][0][0] < 0.75 < printed["population_intervals"][0][1] and printed["lag"] == 2
    assert [float(row["population"]) for row in table("out/populations.csv")] == printed["populations"]
    assert table("out/timescales.csv")[0]["unit"] == "'=<i>ps"
    np.testing.assert_array_equal(ks.load("out/study.h5").timescales, np.array(printed["timescales"], float))
    page = Parsed(Path("out/report.html").read_text())
    assert not {tag for tag, _ in page.tags} & {"script", "i", "a"} and names[0] in page.text
    assert "The free-energy surface with the sets" in {attributes.get("alt") for _, attributes in page.tags}
    assert Path("out/figures/free_energy.svg").exists()

    with quietly():
        repeated = runpy.run_path("out/repeat.py")
    assert repeated["sets"].timescales[0] == pytest.approx(printed["timescales"][0], rel=1e-6)
    assert repeated["sets"].populations == pytest.approx(printed["populations"], rel=1e-6)


def one_crossing():
    frames = np.random.default_rng(0).normal(size=(4000, 2))
    frames[1900:, 0] += 10
    return frames


def there_and_back():
    frames = one_crossing()
    frames[3000:, 0] -= 10
    return frames


@pytest.mark.parametrize(
    "frames",
    [
        one_crossing(),
        there_and_back(),
        np.random.default_rng(0).normal(size=(3000, 3)),
        np.random.default_rng(0).normal(size=(400, 120)),
    ],
    ids=["one crossing", "there and back", "noise", "wide noise"],
)
def test_nothing_is_resolved(frames, tmp_path):
    with quietly():
        found = ks.study(frames, tmp_path, **QUICK)
    assert not found.resolved.any() and not len(found.populations)
    assert found.sets is None or np.isnan([*found.sets.populations, found.sets.passage_times[0, 1]]).all()
    assert "Nothing is resolved" in repr(found) and "What would help" in text_of(found.report)
    assert all(map(table, tmp_path.rglob("*.csv"))) and not (tmp_path / "populations.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"lag": 0}, "lag must be"), ({"sets": 1}, "sets must be"), ({"dim": 7}, "only 3 slow"), ({"lag": 600}, "lag")],
)
def test_impossible_options(options, message, tmp_path):
    with pytest.raises(ks.InputError, match=message), quietly():
        ks.study(hopping(), tmp_path, **options)


def test_other_files_are_safe(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(ks.InputError, match="holds files, and no study"):
        ks.study(hopping(), tmp_path)
    with pytest.raises(ks.InputError, match="is a file"):
        ks.study(hopping(), tmp_path / "report.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_too_few_frames(tmp_path):
    with pytest.raises(ks.InputError, match="needs 200 frames"):
        ks.study(hopping(2, 50), tmp_path)


def test_overwrite_makes_every_store_again(tmp_path, hasty):
    runs, names = hopping(4, 4000), [tmp_path / f"{index}.npy" for index in range(4)]
    options = {**QUICK, "lag": 2}
    for name, run in zip(names, runs, strict=True):
        np.save(name, run)
    with quietly():
        before = ks.study(names, tmp_path / "out", **options)
        for name, run in zip(names, runs, strict=True):
            run[600:1400:2, 0] = 8 - run[600:1400:2, 0]  # where no frames are sampled
            run[601:1400:4, 0] = 8 - run[601:1400:4, 0]
            np.save(name, run)
        again = ks.study(names, tmp_path / "out", overwrite=True, **options)
        fresh = ks.study(names, tmp_path / "fresh", **options)
    assert again.timescales[0] == fresh.timescales[0]
    assert again.markov.fitted.timescales[0] < 0.8 * before.markov.timescales[0]


def test_the_script_skips_what_the_study_skipped(tmp_path, hasty):
    runs = hopping()
    runs[3][100, 0] = np.nan
    with quietly():
        found = ks.study(runs, tmp_path, **QUICK, lag=2, skip_nonfinite=True)
        repeated = runpy.run_path(tmp_path / "repeat.py")
    assert repeated["msm"].timescales[0] == pytest.approx(found.markov.timescales[0], rel=1e-6)


def test_the_saved_model_labels_the_users_own_frames(cli):
    runs = [run[:, ::-1] for run in hopping()]  # as many features as slow coordinates, and unlike them
    np.save("first.npy", runs[0])
    found, is_rare = ks.study(runs, "out", **QUICK, lag=2), runs[0][:, 2] > 4
    assert np.array_equal(found.sets(found.markov.assign(runs[0])), is_rare)
    assert np.array_equal(ks.load("out/study.h5").sets(found.markov.assign(runs[0])), is_rare)
    cli("project", "out/counts.h5", "first.npy", "--lag", 2, "--sets", 2, "-o", "sets.npy")
    assert np.array_equal(np.load("sets.npy").ravel(), is_rare)


def test_groups_of_runs_that_never_meet_are_named(tmp_path):
    runs = [np.add(run, [0, 12 * (number < 3), 0]) for number, run in enumerate(hopping())]
    with quietly():
        found = ks.study(runs, tmp_path, dim=2, states=8)
    assert not found.resolved.any() and "array 0, array 1, array 2 apart from the other 17" in found.doubts[0].reason
    assert table(tmp_path / "timescales.csv")[0]["doubt"] == found.doubts[0].reason
    assert found.doubts[0].reason in text_of(found.report) and "close to equilibrium" not in text_of(found.report)
    means = [float(row["mean_1"]) for row in table(tmp_path / "runs.csv")]
    assert np.ptp(means[:3]) < 0.5 < abs(means[0] - means[3])


def test_slow_coordinates_that_fit_noise_are_doubted():
    model = ks.rate_model(ks.count(markov_chain(TWO_STATES, 20, 500), None, [1, 2, 5], folds=20))
    mixing = RunRanges(["one"], np.zeros((1, 1)), np.ones((1, 1)))
    assert doubted(model, HeldOut(np.array([0.9]), np.array([0.8])), mixing).resolved[0]
    assert "held out" in doubted(model, HeldOut(np.array([0.9]), np.array([0.3])), mixing).doubts[0].reason


def test_large_features_are_read_twice_and_the_choices_see_a_bounded_part(tmp_path, monkeypatch):
    from koopstream.studies import coordinates, counting, states

    read = []
    monkeypatch.setattr(coordinates, "fits_in_memory", lambda *_: False)  # or their block means would be tried
    monkeypatch.setattr(counting, "_SAMPLE", 1000)
    monkeypatch.setattr("koopstream.studies.set_features._FEW", 2)  # few features are read again, to be drawn
    monkeypatch.setattr(states, "_FRAMES_TO_SCORE", 8000)
    data = ks.open(hopping(2, 30_000)).map(lambda frames: read.append(len(frames)) or frames)
    monkeypatch.setattr("koopstream.studies.features._WORTH_A_COPY", 0)
    found = ks.study(data, tmp_path, dim=1)
    assert found.resolved[0] and sum(read) < 2.3 * 60_000
    part, stride = states._thinned(data, 10)
    assert sum(part.lengths) <= 8000 and stride == 5


@pytest.mark.parametrize("seed", [2, 3])  # with 3, the means of 128 frames last long, and yet show nothing new
def test_a_faint_slow_mode_is_kept_beside_strong_fast_ones(seed, tmp_path):
    system = HARDER["A star of four states, 2.5 deviations apart"]()
    found = ks.study(list(system.simulate(seed)[0]), tmp_path, states=50)
    assert len(found.populations) == 4 and found.intervals[0, 0] < system.timescales[0] < found.intervals[0, 1]


def test_a_switch_that_shows_only_in_long_block_means_is_not_taken_for_the_loud_one(tmp_path):
    project = rough.project_of("faint", 2)
    found = ks.study(project.runs, tmp_path)
    assert found.intervals[0, 0] < project.timescales[0] < found.intervals[0, 1]


def test_half_of_an_oscillation_is_not_taken_for_a_slower_process(tmp_path):
    project = rough.project_of("motor", 1)
    with pytest.warns(ks.DataWarning, match="breaks detailed balance"):
        found = ks.study(project.runs, tmp_path)
    assert found.timescales[:2] == pytest.approx(project.timescales[:2], rel=0.1)


def test_slow_coordinates_that_exceed_the_memory_go_through_stores_and_grow(tmp_path, hasty):
    names = [tmp_path / f"{index}.npy" for index in range(8)]
    for name, run in zip(names, hopping(8, 1500), strict=True):
        np.save(name, run)
    with quietly():
        ks.study(names[:6], tmp_path / "out", memory="500kB", **QUICK)
        grown, in_memory = (
            ks.study(names, tmp_path / folder, memory=memory, **QUICK)
            for folder, memory in (("out", "500kB"), ("plain", "1GB"))
        )
    assert (tmp_path / "out/stores/modes.h5").exists() and not (tmp_path / "plain/stores/modes.h5").exists()
    assert grown.timescales[0] == pytest.approx(in_memory.timescales[0], rel=1e-6)
    assert grown.populations == pytest.approx(in_memory.populations, rel=1e-6)


def test_resolved_diffusion_asks_for_no_more_runs(tmp_path):
    found = ks.study(slow_process([200] * 10, 1), tmp_path, dim=1, states=12)
    assert found.resolved[0] and not found.resolved.all() and not len(found.populations)
    assert "parts of a continuum" in text_of(found.report) and "next round" not in text_of(found.report)


def test_a_weighted_ensemble_is_studied_along_its_lineages(tmp_path):
    with quietly():
        found = ks.study(
            ensemble.write_ensemble(tmp_path / "west.h5", 40, barrier=1, per_bin=32), tmp_path / "out", **QUICK
        )
    low, high = found.intervals[0]
    assert low < ensemble.slowest_timescale(ensemble.chain(1)) < high < 2 * low
    assert np.isnan(found.landscape.events).all() and not (tmp_path / "out/events.csv").exists()


@pytest.mark.parametrize("shift", [0, 0.06])
def test_block_means_are_taken_only_where_they_show_a_slower_process(shift, tmp_path, hasty):
    random = np.random.default_rng(0)
    slow, loud = (np.cumsum(random.random(80_000) < 0.5 / time) % 2 for time in (300, 5))
    frames = random.normal(size=(80_000, 25)) + shift * slow[:, None]
    frames[:, :2] += 3 * loud[:, None] * [1, -1]
    np.savez(tmp_path / "runs.npz", *np.split(frames, 8))
    found = ks.study(tmp_path / "runs.npz", tmp_path / "out", states=16)
    assert ("block" in found.choices) == bool(shift)
    exact = 300 if shift else 4.75
    assert found.intervals[0, 0] < exact < found.intervals[0, 1]
    assert runpy.run_path(tmp_path / "out/repeat.py")["sets"].timescales[0] == pytest.approx(found.timescales[0], 1e-3)
