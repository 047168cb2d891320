"""Runs in numbered parts."""

import glob
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner
from peptides import TOP, frame_number, peptide

import koopstream as ks
from koopstream.cli import main

CLONES = "PROJ/RUN*/CLONE*/results*/positions.xtc"
MD = {"top": TOP, "features": "torsions", "parts": "results*"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_parts(clone, numbers, size=20):
    """Each part starts with the last frame of the one before, and with its clock at zero."""
    for number in numbers:
        part = peptide(12 * size + 1, seed=clone)[number * size : (number + 1) * size + 1]
        part.time = 2.0 * np.arange(len(part))
        folder = Path(f"PROJ/RUN0/CLONE{clone}/results{number}")
        folder.mkdir(parents=True)
        part.save(folder / "positions.xtc")


def save_arrays(*names):
    for index, name in enumerate(names):
        Path(name).parent.mkdir(exist_ok=True)
        np.save(name, np.arange(3.0) + 3 * index)


def test_each_clone_is_one_trajectory_however_the_files_are_listed():
    save_parts(0, range(12), 4), save_parts(1, range(2), 4)
    for inputs in (CLONES, "PROJ", sorted(glob.glob(CLONES))):
        data = ks.open(inputs, top=TOP, features=frame_number, parts="results*", dt="auto")
        assert [run.ravel().tolist() for run in data.load()] == [list(range(49)), list(range(9))]
        assert data.dt == 2


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("frame*.npy", ["frame8.npy", "frame9.npy", "frame10.npy"]),
        ("md*", ["md_1/md.npy", "md_1/md.part0002.npy", "md_1/md.part0003.npy"]),
        ("md*", ["md300.npy", "md300.part0002.npy"]),
        ("frame*_300K.npy", ["frame0_300K.npy", "frame1_300K.npy"]),
    ],
)
def test_ways_to_number_parts(pattern, names):
    save_arrays(*names)
    (run,) = ks.open(names[::-1], parts=pattern).load()
    assert run.ravel().tolist() == list(range(3 * len(names)))


@pytest.mark.parametrize("names", [["md1.npy", "md3.npy"], ["md.npy", "md.part0003.npy"], ["md.npy", "md2.npy"]])
def test_a_missing_part_ends_the_trajectory(names):
    save_arrays(*names)
    with pytest.warns(ks.DataWarning, match=f"missing or empty between {names[0]} and {names[1]}"):
        assert ks.open("md*", parts="md*").lengths == [3, 3]


def test_an_empty_part_is_a_missing_one():
    save_arrays("md0.npy", "md2.npy"), np.save("md1.npy", np.zeros(0)), np.save("md3.npy", np.zeros(0))
    with pytest.warns(ks.DataWarning, match="missing or empty between md0.npy and md2.npy"):
        assert ks.open("md*", parts="md*").lengths == [3, 3]


@pytest.mark.parametrize(
    ("pattern", "names", "message"),
    [
        ("r*", ["r1_p1.npy", "r1_p2.npy", "r2_p1.npy"], "not the parts of one run"),
        ("r*_p*", ["r1_p1.npy", "r2_p1.npy"], "not the parts of one run"),
        ("md*", ["md.npy", "md.part0002.npy", "md_whole.npy"], "not the parts of one run"),
        ("*.npy", ["apo.npy", "holo.npy"], "not the parts of one run"),
        ("md*", ["md1.npy", "md01.npy"], "not the parts of one run"),
        ("md*", ["md1.npy", "md1.npy"], "not the parts of one run"),
        ("frame", ["frame1.npy"], "matches no folder or file name"),
        ("a/b*", ["frame1.npy"], "one folder or file name"),
    ],
)
def test_what_is_no_series_is_refused(pattern, names, message):
    save_arrays(*names)
    with pytest.raises(ks.InputError, match=message):
        ks.open(names, parts=pattern)


def test_new_parts_and_clones_grow_a_store():
    save_parts(0, [0]), save_parts(1, [0, 1])
    ks.accumulate(ks.open(CLONES, **MD), 3, store="run.h5")
    save_parts(0, [1, 2]), save_parts(1, [2]), save_parts(2, [0])
    data = ks.open(CLONES, **MD)
    grown, fresh = ks.accumulate(data, 3, store="run.h5"), ks.accumulate(data.load(), 3)
    assert data.lengths == [61, 61, 21]
    np.testing.assert_allclose(grown[3].cov_0t, fresh[3].cov_0t, atol=1e-12)


def test_a_late_part_grows_a_store_only_if_nothing_after_it_was_read():
    save_parts(0, [0, 1])
    ks.accumulate(ks.open(CLONES, **MD), 3, store="before.h5")
    save_parts(0, [3])
    with pytest.warns(ks.DataWarning, match="arrives later"):
        ks.accumulate(ks.open(CLONES, **MD), 3, store="past.h5")
    save_parts(0, [2])
    data = ks.open(CLONES, **MD)
    with pytest.raises(ks.InputError, match="results3"):
        ks.accumulate(data, 3, store="past.h5")
    grown = ks.accumulate(data, 3, store="before.h5")
    np.testing.assert_allclose(grown[3].cov_0t, ks.accumulate(data.load(), 3)[3].cov_0t, atol=1e-12)


def test_a_glob_is_expanded_once():
    save_parts(0, [0, 1], 2)
    with mock.patch("glob.glob", wraps=glob.glob) as expand:
        ks.open(CLONES, **MD)
    assert expand.call_count == 1


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        (["results0/x.npy", "results1/x.npy"], "results*"),
        (["frame0.npy", "frame1.npy"], "frame*.npy"),
        (["md.npy", "md.part0002.npy"], "md*.npy"),
        (["run0/frame0.npy", "run1/frame0.npy"], None),
    ],
)
def test_info_points_out_parts(names, pattern):
    def info(*flags):
        return json.loads(CliRunner().invoke(main, ["info", *names, "--json", *flags], catch_exceptions=False).stdout)

    save_arrays(*names)
    if pattern is None:
        assert "parts" not in info()
    else:
        assert f"--parts '{pattern}'" in info()["parts"]
        assert (joined := info("--parts", pattern))["lengths"] == [6] and "parts" not in joined


def test_a_merge_refuses_a_part_that_was_also_read_by_itself():
    for part in range(3):
        np.save(f"part{part}.npy", np.random.default_rng(part).normal(size=(40, 2)))
    whole = ks.accumulate(ks.open("part*.npy", parts="part*"), 1)
    with pytest.raises(ks.InputError, match="part2.npy.*count twice"):
        whole + ks.accumulate("part2.npy", 1)


def test_a_pattern_that_joins_nothing_is_told_the_one_that_would():
    save_arrays("results0/x.npy", "results1/x.npy")
    with pytest.warns(ks.DataWarning, match=r"joins no two files.*'results\*'"):
        assert ks.open("results*/x.npy", parts="*.npy").lengths == [3, 3]
