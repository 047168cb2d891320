"""Time stamps: what they say of the dt that is given, of other runs, and of where runs begin."""

import mdtraj
import numpy as np
import pandas as pd
import pytest
from peptides import TOP, frame_number, peptide

import koopstream as ks

MD = {"top": TOP, "features": frame_number}
pytestmark = pytest.mark.filterwarnings("ignore:Warning. The 'netCDF4'")


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def md_file(path, frames, times):
    run = peptide(max(frames) + 1)[list(frames)]
    run.time = np.asarray(times, float)
    run.save(path)
    return path


def table(path, name, spacing, n=60):
    pd.DataFrame({name: spacing * np.arange(n), "d": np.random.default_rng(n).random(n)}).to_csv(path, index=False)
    return path


def frames_of(data):
    return [run.ravel().round().astype(int).tolist() for run in data.load()]


@pytest.mark.parametrize("ending", ["xtc", "trr", "nc"])
def test_concatenated_runs_are_parted(ending):
    path = md_file(f"all.{ending}", range(30), [*range(0, 20, 2), *range(0, 10, 2), *range(100, 130, 2)])
    with pytest.warns(ks.DataWarning, match="3 trajectories"):
        data = ks.open(path, dt="auto", **MD)
    assert frames_of(data) == [list(range(10)), list(range(10, 15)), list(range(15, 30))] and data.dt == 2
    assert (
        ks.accumulate(data, 1, store="sums.h5")[1].n_pairs == 27 == ks.accumulate(data, 1, store="sums.h5")[1].n_pairs
    )
    assert ks.open(path, ignore_time=True, **MD).lengths == [30]


RESTARTS = {
    "a repeated frame": ([*range(10), *range(9, 20)], None),
    "the first frame twice": ([0, *range(20)], None),
    "from a checkpoint": ([*range(12), *range(5, 20)], None),
    "twice from checkpoints": ([*range(12), *range(8, 15), *range(4, 20)], None),
    "with a new clock": ([*range(10), *range(9, 20)], [*range(10), *range(11)]),
}


@pytest.mark.parametrize(("frames", "times"), RESTARTS.values(), ids=RESTARTS)
def test_what_a_restart_wrote_again_counts_once(frames, times):
    assert frames_of(ks.open(md_file("md.xtc", frames, 2 * np.array(times or frames)), **MD)) == [list(range(20))]


def test_clones_of_one_frame_are_all_kept():
    first, second = list(range(10)), [0, *range(20, 29)]
    parts = [md_file(f"{k}.dcd", frames, range(10)) for k, frames in enumerate((first, second))]
    for inputs in (md_file("both.xtc", first + second, [*range(10)] * 2), [parts]):
        with pytest.warns(ks.DataWarning, match="trajectories"):
            assert frames_of(ks.open(inputs, **MD)) == [first, second]


@pytest.mark.parametrize("ending", ["dcd", "xtc"])
@pytest.mark.parametrize("overlap", [0, 1, 7])
def test_parts_that_overlap_without_a_common_clock(ending, overlap):
    md_file(f"md1.{ending}", range(15), range(15))
    md_file(f"md2.{ending}", range(15 - overlap, 30), range(15 + overlap))
    for inputs, parts in (([["md?.*"]], None), ("md?.*", "md*")):
        assert frames_of(ks.open(inputs, parts=parts, **MD)) == [list(range(30))]


def test_a_spacing_that_changes_within_a_file_is_refused():
    with pytest.raises(ks.InputError, match="spacing .* changes"):
        ks.open(md_file("md.xtc", range(40), [*range(32), *range(40, 120, 10)]), **MD)


@pytest.mark.parametrize("times", [np.zeros(40), 3e7 + np.arange(40) / 2, np.arange(40) / 3])
def test_stamps_that_are_all_equal_or_rounded_cut_nothing(times):
    assert ks.open(md_file("md.xtc", range(40), times), **MD).lengths == [40]


def test_a_dt_that_the_file_contradicts_is_refused():
    ks.open(np.arange(9.0), dt=2, unit="ps", stride=2).write("store.h5")
    sources = {
        md_file("md.xtc", range(10), 4 * np.arange(10)): MD,
        table("with a unit.csv", "time (ns)", 0.004): {},
        table("without.csv", "time", 4): {},
        "store.h5": {},
    }
    for path, options in sources.items():
        for given, own in ((path, options), (ks.open(path, **options), {})):
            with pytest.raises(ks.InputError, match="dt= says 2 ps"):
                ks.open(given, dt=2, unit="ps", **own)
            assert ks.open(given, dt=2, unit="ps", ignore_time=True, **own).dt == 2
            assert ks.open(given, dt=0.004, unit="ns", **own).dt == 0.004


def test_stamps_that_only_count_contradict_no_dt():
    counting = [md_file(f"{first}.xtc", range(10), first + np.arange(10)) for first in (0, 1)]
    assert ks.open([*counting, md_file("md.xtc", range(9), 4 * np.arange(9))], dt=4, unit="ps", **MD).dt == 4
    for name, spacing in (("step", 500), ("", 5), ("time", 1)):
        assert ks.open(table("run.csv", name, spacing), dt=4, unit="ps").dt == 4


@pytest.mark.parametrize("path", ["md.xtc", "md.trr"])
def test_the_steps_of_gromacs_show_that_its_stamps_are_times(path):
    with mdtraj.open(path, "w") as file:
        file.write(peptide(10).xyz, time=np.arange(10.0), step=500 * np.arange(10))
    with pytest.raises(ks.InputError, match="are 1 ps apart"):
        ks.open(path, dt=0.002, unit="ps", **MD)
    assert ks.open(md_file(path, range(10), range(10)), dt=0.002, unit="ps", **MD).dt == 0.002


def test_runs_of_unlike_spacing_have_an_average_but_no_lag():
    files = [table("a.csv", "time", 1, 60), table("b.csv", "time", 1, 61), table("c.csv", "time", 5, 62)]
    data = ks.open(files)
    assert ks.average(data) == pytest.approx(np.concatenate(data.load()).mean())
    for action in (lambda: ks.accumulate(data, 1), lambda: ks.featurize(data, "store.h5")):
        with pytest.raises(ks.InputError, match="1 apart in a.csv and 5 in c.csv.*stride="):
            action()
    strided = ks.open([ks.open(files[0], stride=5, dt="auto"), ks.open(files[2], dt="auto")])
    sound = {119: data[:2], 180: ks.open(files, ignore_time=True), 72: strided}
    assert [ks.accumulate(each, 1)[1].n_pairs for each in sound.values()] == list(sound)
    assert ks.accumulate(ks.open(data, ignore_time=True), 1)[1].n_pairs == 180


def test_a_later_run_may_be_the_one_that_contradicts_dt():
    files = [md_file(f"{spacing}.xtc", range(10), spacing * np.arange(10)) for spacing in (2, 20)]
    with pytest.raises(ks.InputError, match="2 ps apart in 2.xtc and 20 ps in 20.xtc"):
        ks.open(files, dt=2, unit="ps", **MD)
