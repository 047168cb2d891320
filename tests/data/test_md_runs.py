"""MD runs as they lie in folders: restarts, clocks and topologies."""

import mdtraj
import numpy as np
import pytest
from peptides import FORMATS, TOP, frame_number, peptide, saved

import koopstream as ks

pytestmark = pytest.mark.filterwarnings("ignore:Warning. The 'netCDF4'")


@pytest.mark.parametrize("form", FORMATS)
def test_a_frame_repeated_at_a_restart_counts_once(tmp_path, form):
    parts = [saved(peptide(30)[a:b], tmp_path / f"part{a}.{form}") for a, b in ((0, 11), (10, 20), (20, 30))]
    data = ks.open([parts], top=TOP, features=frame_number, skip=1, stride=2)
    np.testing.assert_array_equal(data.load()[0][:, 0], np.arange(1, 30, 2))


def test_restarts_that_overlap_or_leave_a_gap(tmp_path):
    first, overlapping, late = (
        saved(peptide(30)[a:b], tmp_path / f"{a}.xtc") for a, b in ((0, 15), (10, 30), (20, 30))
    )
    assert ks.open([[first, overlapping]], top=TOP, features=frame_number).load()[0].ravel().tolist() == list(range(30))
    with pytest.warns(ks.DataWarning, match="jumps from 28"):
        assert ks.open([[first, late]], top=TOP, features=frame_number).lengths == [15, 10]
    assert ks.open([[first, late]], top=TOP, features=frame_number, ignore_time=True).lengths == [25]


@pytest.mark.parametrize("form", FORMATS)
def test_dt_comes_only_from_real_time_stamps(tmp_path, form):
    path = saved(peptide(9), tmp_path / f"x.{form}")
    assert ks.open(path, top=TOP, features="torsions").dt is None
    if form in ("dcd", "pdb"):
        with pytest.raises(ks.InputError, match="no real time stamps"):
            ks.open(path, top=TOP, features="torsions", dt="auto")
    else:
        data = ks.open(path, top=TOP, features="torsions", dt="auto", unit="ns", stride=3)
        assert (data.dt, data.unit) == (0.002, "ns")


def test_alanine_opens_from_its_folder(real_data, capfd):
    data = ks.open(real_data / "alanine", features="torsions")
    assert (
        data.feature_names == ["cos phi ALA2", "sin phi ALA2", "cos psi ALA2", "sin psi ALA2"]
        and sum(data.lengths) == 99_999
    )
    np.testing.assert_allclose(
        ks.tica(ks.accumulate(data, 10)).eigenvalues, [0.950591, 0.181355, 0.046676, -0.001798], atol=1e-6
    )
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"top": TOP.atom_slice(range(9)), "features": "torsions"}, r"x\.xtc has 48 atoms, but the topology .* has 9"),
        ({"top": TOP, "select": "resname XYZ", "features": "torsions"}, "picks no atom"),
        ({"top": TOP, "select": "name (", "features": "torsions"}, "not a selection"),
        ({"top": TOP, "select": "resname LIG", "features": "torsions"}, "finds no such torsion"),
        ({"top": TOP, "features": "torsoins"}, "named features are torsions"),
        ({"top": TOP, "features": mdtraj.compute_phi}, "returned a tuple"),
        ({"top": TOP.topology, "features": "rmsd"}, "Give the feature a reference"),
        ({"top": TOP}, "need features="),
        ({"top": "lost.pdb", "features": "torsions"}, "no topology file lost.pdb"),
        ({"features": "torsions"}, "needs a topology"),
        ({}, "needs features="),
    ],
)
def test_bad_md_input_names_its_cause(tmp_path, options, message):
    with pytest.raises(ks.InputError, match=message):
        ks.open(saved(peptide(3), tmp_path / "x.xtc"), **options).load()


def save_run(path, times):
    run = peptide(len(times))
    run.time = np.asarray(times, float)
    run.save(str(path))
    return run.topology


def test_a_continuation_sorts_after_the_first_file(tmp_path):
    top = save_run(tmp_path / "md.xtc", range(10))
    save_run(tmp_path / "md.part0002.xtc", range(10, 16))
    data = ks.open([[tmp_path / "md*.xtc"]], top=top, features=lambda run: run.time)
    assert data.load()[0].ravel().tolist() == list(range(16))


def test_parts_of_unlike_spacing_are_refused(tmp_path):
    top = save_run(tmp_path / "a.xtc", range(10))
    save_run(tmp_path / "b.xtc", range(10, 30, 2))
    with pytest.raises(ks.InputError, match="apart in"):
        ks.open([[tmp_path / "a.xtc", tmp_path / "b.xtc"]], top=top, features="torsions")
