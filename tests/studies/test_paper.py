"""From a study of MD files to a paper: what the sets are, binding, structures, starts and figures."""

import json
import re
import runpy
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import mdtraj
import numpy as np
import pytest
from pages import table, text_of
from proteins import polyalanine
from twins import markov_chain, quietly

import koopstream as ks
from koopstream.data.features.quantities import quantities_of
from synthetic.binding import K_OFF, K_ON, write_box_runs

CONTACTS = "contacts select=protein other='not protein and not water'"
OPTIONS = {"dt": 1, "unit": "ps", "dim": 1, "states": 6, "threads": 1}


@pytest.fixture(scope="module")
def boxes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("boxes")
    write_box_runs(folder / "small", 5, 10, 3000, n_waters=20)
    write_box_runs(folder / "large", 7, 10, 3000)
    return folder


@pytest.fixture(scope="module")
def small(boxes):
    with quietly():
        inputs = {"top": boxes / "small/system.pdb", "select": "not water", "features": CONTACTS}
        return ks.study(boxes / "small/*.xtc", boxes / "study", **inputs, **OPTIONS)


def assert_exact(binding):
    for name, exact in (("k_on", K_ON), ("k_off", K_OFF), ("free_energy", np.log(K_OFF / K_ON))):
        low, high = getattr(binding, f"{name}_interval")
        assert low < exact < high and getattr(binding, name) == pytest.approx(exact, rel=0.3)
    assert binding.doubt is None and 30 < binding.n_on < 110


def test_binding_is_found_with_the_concentration_of_the_box(small):
    folder = Path(small.report).parent
    assert_exact(small.binding)
    assert small.binding.concentration == pytest.approx(1.6605 / 125, rel=1e-4)
    assert float(table(folder / "binding.csv")[0]["value"]) == small.binding.k_on and "k_on is" in text_of(small.report)
    assert ks.load(folder / "study.h5").binding.k_off == small.binding.k_off
    with quietly():
        repeated = runpy.run_path(folder / "repeat.py")
    assert repeated["sets"].populations == pytest.approx(small.populations)
    assert "of the time" in text_of(small.report) and table(folder / "residues.csv")[0]["feature"].startswith("contact")


def test_two_box_sizes_give_the_same_constants_and_are_not_pooled(boxes, cli):
    inputs = [
        boxes / "small/*.xtc",
        boxes / "large/*.xtc",
        "--top",
        boxes / "small/system.pdb",
        "--top",
        boxes / "large/system.pdb",
    ]
    flags = [
        "--features",
        CONTACTS,
        "--dt",
        1,
        "--unit",
        "ps",
        "--dim",
        1,
        "--states",
        6,
        "--threads",
        1,
        "-o",
        "out",
        "--json",
    ]
    pooled = cli("study", *inputs, *flags)
    assert json.loads(pooled.stdout)["binding"] is None and "boxes range from 125 to 343" in pooled.stderr
    printed = json.loads(cli("study", *inputs, "--system", "small", "--system", "large", *flags).stdout)
    for name, system in ks.load("out/study.h5").systems.items():
        assert_exact(system.binding)
        assert printed["systems"][name]["binding"]["k_on"] == system.binding.k_on
    alone = [boxes / "large/*.xtc", "--top", boxes / "large/system.pdb"]
    assert "several systems" in cli("starts", "out", *alone, "-o", "next", status=1).stderr
    assert {path.name for path in Path("out/structures").glob("*-large.pdb")} == {"set-0-large.pdb", "set-1-large.pdb"}
    n_atoms = [mdtraj.load(f"out/starts/start-{number}.pdb").n_atoms for number in (0, 19)]
    assert n_atoms[0] == n_atoms[1] + 60


def test_a_free_set_named_as_bound_and_a_concentration_far_from_the_boxs_withhold_the_constants(
    small, boxes, tmp_path, hasty
):
    inputs = {"top": boxes / "small/system.pdb", "select": "not water", "features": CONTACTS}
    for given, reason in (({"bound": small.binding.bulk}, "named as bound"), ({"concentration": 13}, "is 0.0133 M")):
        found = ks.study(boxes / "small/*.xtc", tmp_path, **given, **inputs, **OPTIONS).binding
        assert np.isnan([found.k_on, found.free_energy]).all() and reason in found.doubt.reason and found.fitted.k_on


def test_several_copies_of_a_ligand_are_refused_by_name(tmp_path):
    write_box_runs(tmp_path / "runs", 5, 6, 2000, copies=2)
    with pytest.warns(ks.DataWarning) as said:
        options = {**OPTIONS, "dim": 2, "top": tmp_path / "runs/system.pdb", "features": CONTACTS}
        assert ks.study(tmp_path / "runs/*.xtc", tmp_path / "out", **options).binding is None
    assert any("2 copies of LIG" in str(each.message) for each in said)


def test_features_without_atoms_take_the_bound_sets_and_a_concentration(tmp_path):
    wells = np.array(markov_chain([[0.99, 0.01], [0.03, 0.97]], 20, 500))
    runs = list(wells + np.random.default_rng(0).normal(0, 0.1, wells.shape))
    found = ks.study(runs, tmp_path, bound=1, concentration=0.5, **OPTIONS)
    assert found.binding.k_on == pytest.approx(2e10, rel=0.25)
    with pytest.warns(ks.DataWarning, match="with bound="):
        ks.study(runs, tmp_path, concentration=0.5, **OPTIONS)


def assert_starts_are_their_frames(folder, top, n):
    rows = table(folder / "starts.csv")
    assert len(rows) == n
    for row in rows[:: n // 2]:
        saved, stored = mdtraj.load(folder / row["structure"]), mdtraj.load(row["file"], top=top)[int(row["frame"])]
        moves = (saved.xyz - stored.xyz) / stored.unitcell_lengths[0]
        assert np.abs(moves - moves.round()).max() < 1e-3 and saved.unitcell_lengths == pytest.approx(5)
        assert f"frame {row['frame']} of" in (folder / row["structure"]).read_text()


def test_starts_are_solvated_and_unrotated(small, boxes, cli):
    study, top = Path(small.report).parent, boxes / "small/system.pdb"
    assert_starts_are_their_frames(study / "starts", top, 10)
    command = [
        "starts",
        study,
        boxes / "small/*.xtc",
        "--top",
        top,
        "--features",
        CONTACTS,
        "--stride",
        3,
        "-o",
        "next",
    ]
    cli(*command, "-n", 4, "--format", "gro")
    assert_starts_are_their_frames(Path("next"), top, 4)
    assert "already holds files" in cli(*command, status=1).stderr


@pytest.mark.skipif(shutil.which("pymol") is None, reason="PyMOL is not installed")
def test_pymol_runs_the_overlay(small):
    folder = Path(small.report).parent / "structures"
    command = [
        "pymol",
        "-cq",
        "overlay.pml",
        "-d",
        "print('rms', cmd.rms_cur('set_0 and name CA', 'set_1 and name CA', 5, 9))",
    ]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, env={"PATH": "/usr/bin:/bin"})
    assert "rror" not in done.stdout + done.stderr and float(re.search(r"^rms (\S+)", done.stdout, re.MULTILINE)[1]) < 1


def test_each_figure_is_written_for_print_with_its_numbers(small):
    folder = Path(small.report).parent
    figures = sorted((folder / "figures").glob("*.svg"))
    assert len(figures) == Path(small.report).read_text().count("<img") >= 5
    for figure in figures:
        assert ElementTree.parse(figure).getroot().get("width") == "244.8pt" and table(figure.with_suffix(".csv"))
        assert min(map(float, re.findall(r"font(?:-size)?: ([\d.]+)px", figure.read_text()))) >= 5.5
    methods = (folder / "methods.txt").read_text()
    assert all(
        word in methods for word in ("TICA", "6 states by k-means", "bootstrap", ks.__version__, "Ann. Statist.")
    )
    assert "1 frame (1 ps)" in methods or " frames (" in methods


def test_sets_are_told_by_their_torsions_in_degrees_and_moved_choices_are_named(cli):
    """Only ψ of the third residue flips, between -40° and 170°."""
    runs = []
    for seed, wells in enumerate(markov_chain([[0.99, 0.01], [0.03, 0.97]], 6, 1000)):
        shapes = np.random.default_rng(seed).normal((-70, 140), 12, (1000, 4, 2))
        shapes[:, 1, 1] += np.where(wells, 30, -180)
        runs.append(f"run{seed}.dcd")
        (run := polyalanine(6, 1000, np.pad(shapes, [(0, 0), (1, 1), (0, 0)], "edge"), seed=seed)).save(runs[-1])
    run[0].save("top.pdb")
    flags = [*runs, "--top", "top.pdb", "--dt", 2, "--unit", "ps", "-o", "out", "--threads", 1]
    cli("study", *flags, "--features", "torsions", "--observables", "distances atoms=[[0,20]]", "--states", 6)
    assert [(row["feature"], round(float(row["mean"]), -1)) for row in table("out/set_features.csv")] == [
        ("psi ALA3", -40),
        ("psi ALA3", 170),
    ]
    assert table("out/residues.csv")[0]["residue"] == "ALA3" and "° ± 1" in text_of("out/report.html")
    assert [row["set"] for row in table("out/observables.csv")] == ["all", "0", "1"]
    assert "have moved" not in text_of("out/report.html") and Path("out/figures/relaxation-0.svg").exists()
    cli("study", *flags, "--features", "torsions", "--lag", 2)
    assert re.search("have moved: .*states from 6 to", text_of("out/report.html"))
    assert not Path("out/figures/relaxation-0.svg").exists() and not Path("out/stores/observables.h5").exists()


def test_an_unresolved_study_still_writes_starts(cli):
    write_box_runs(Path("runs"), 5, 2, 150)
    cli("study", "runs/*.xtc", "--top", "runs/system.pdb", "-o", "out", "--dim", 1, "--states", 3)
    assert "Nothing is resolved" in text_of("out/report.html") and "starts/ has frames" in text_of("out/report.html")
    assert len(list(Path("out/starts").glob("*.pdb"))) == 10 and Path("out/structures/set-1.pdb").exists()
    assert "3 starts" in cli("starts", "out", "runs/*.xtc", "--top", "runs/system.pdb", "-n", 3, "-o", "next").stdout


def test_names_tell_kinds_and_residues():
    names = [
        "cos phi ALA2:B",
        "sin phi ALA2:B",
        "distance LYS-3-CA LIG1-C12",
        "contact A12 HEM200#7",
        "rmsd 0",
        "x",
        "sin t",
        "chi",
    ]
    found = [(each.name.split()[0], each.kind, each.residues) for each in quantities_of(names, {"chi": 360})]
    assert found == [
        ("phi", "angle", ["ALA2:B"]),
        ("distance", "length", ["LYS-3", "LIG1"]),
        ("contact", "contact", ["A12", "HEM200#7"]),
        ("rmsd", "length", []),
        ("x", "other", []),
        ("sin", "other", []),
        ("chi", "angle", []),
    ]
