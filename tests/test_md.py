"""MD readers and named features against mdtraj."""

import logging
import os

import mdtraj
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from molecules import FORMATS, frame_number, peptide

import koopstream as ks
from koopstream import features
from koopstream.passes import setup

pytestmark = pytest.mark.filterwarnings("ignore:Warning. The 'netCDF4'")
TOP = peptide(1)


def everything(trajectory):
    box = trajectory.unitcell_vectors
    return np.hstack(
        [
            trajectory.xyz.reshape(len(trajectory), -1),
            np.zeros((len(trajectory), 9)) if box is None else box.reshape(-1, 9),
        ]
    )


def saved(trajectory, path):
    trajectory.save(path)
    return path


@pytest.mark.parametrize("box", ["cubic", "triclinic", None])
@pytest.mark.parametrize("form", [*FORMATS, "gro"])
def test_frames_equal_mdtrajs(tmp_path, form, box):
    path = saved(peptide(12, box), tmp_path / f"x.{form}")
    atoms = TOP.topology.select("resid 1 to 2")
    expected = mdtraj.load(path, **({} if form in ("h5", "pdb", "gro") else {"top": TOP})).atom_slice(atoms)
    data = ks.open(path, top=None if form in ("h5", "pdb", "gro") else TOP, select="resid 1 to 2", features=everything)
    np.testing.assert_allclose(data.load()[0], everything(expected), atol=1e-6)


@given(
    st.integers(1, 120),
    st.sampled_from([0.01, 1, 30, 3000, 16000, 1e5]),
    st.sampled_from([0.003, 0.1, 5]),
    st.integers(0, 99),
)
def test_xtc_decoding_equals_mdtrajs_bit_for_bit(tmp_path, n_atoms, spread, step, seed):
    random, topology = np.random.default_rng(seed), mdtraj.Topology()
    residue = topology.add_residue("X", topology.add_chain())
    for _ in range(n_atoms):
        topology.add_atom("C", mdtraj.element.carbon, residue)
    centres = random.uniform(-spread / 2, spread / 2, (3, n_atoms, 3))[
        :, np.sort(random.integers(0, 1 + n_atoms // 4, n_atoms)) % n_atoms
    ]
    path = saved(mdtraj.Trajectory(centres + random.normal(0, step, centres.shape), topology), tmp_path / "x.xtc")
    atoms = np.arange(n_atoms)[: 1 + seed * 2]
    found = ks.open(path, top=topology, select=atoms, features=lambda t: t.xyz).load()[0]
    np.testing.assert_array_equal(found, mdtraj.load(path, top=topology).xyz[:, atoms].reshape(3, -1))


@given(st.integers(0, 10**6), st.binary(min_size=1, max_size=30))
def test_a_mangled_xtc_never_crashes_the_decoder(tmp_path, place, junk):
    path = saved(peptide(5), tmp_path / "x.xtc")
    content = bytearray(path.read_bytes())
    content[place % len(content) : place % len(content) + len(junk)] = junk
    path.write_bytes(content)
    try:
        with ks.base.errors.noting(mute=True):
            assert len(ks.open(path, top=TOP, features=frame_number).load()[0]) <= 5
    except ks.InputError as error:
        assert "x.xtc" in str(error)


@pytest.mark.parametrize("form", ["xtc", "trr", "dcd", "nc", "pdb"])
@pytest.mark.parametrize("cut", [0.3, 0.93])
def test_a_cut_last_frame_is_dropped_with_a_warning(tmp_path, form, cut):
    path = saved(peptide(20), tmp_path / f"x.{form}")
    if form == "pdb":
        text = path.read_text()
        start, end = text.rindex("MODEL "), text.rindex("ENDMDL")
    else:
        start, end = os.path.getsize(saved(peptide(20)[:19], tmp_path / f"y.{form}")), os.path.getsize(path)
    os.truncate(path, int(end - cut * (end - start)))
    with pytest.warns(ks.DataWarning, match="cut short"):
        data = ks.open(path, top=TOP, features=frame_number)
    np.testing.assert_array_equal(data.load()[0][:, 0], np.arange(19))


@pytest.mark.parametrize("form", ["xtc", "trr", "dcd"])
def test_a_damaged_frame_is_named(tmp_path, form):
    path, start = (
        saved(peptide(20), tmp_path / f"x.{form}"),
        os.path.getsize(saved(peptide(20)[:7], tmp_path / f"y.{form}")),
    )
    with open(path, "r+b") as stream:
        stream.seek(start)
        stream.write(b"\xff" * 100)
    with pytest.raises(ks.InputError, match=rf"x\.{form} is damaged at frame 7"):
        ks.open(path, top=TOP, features=frame_number).load()


def test_trr_frames_without_coordinates_are_passed_over(tmp_path):
    path = saved(peptide(6), tmp_path / "x.trr")
    frames = np.frombuffer(path.read_bytes(), np.uint8).reshape(6, -1).copy()
    frames[[1, 4], 52:60] = np.roll(frames[[1, 4], 52:60], 4, axis=1)  # their coordinates become velocities
    path.write_bytes(frames.tobytes())
    assert ks.open(path, top=TOP, features=frame_number).load()[0].ravel().tolist() == [0, 2, 3, 5]


@pytest.mark.parametrize("form", FORMATS)
def test_a_frame_repeated_at_a_restart_counts_once(tmp_path, form):
    parts = [saved(peptide(30)[a:b], tmp_path / f"part{a}.{form}") for a, b in ((0, 11), (10, 20), (20, 30))]
    data = ks.open([parts], top=TOP, features=frame_number, skip=1, stride=2)
    np.testing.assert_array_equal(data.load()[0][:, 0], np.arange(1, 30, 2))


def test_restarts_that_overlap_or_leave_a_gap(tmp_path):
    first, overlapping, late = (
        saved(peptide(30)[a:b], tmp_path / f"{a}.xtc") for a, b in ((0, 15), (10, 30), (20, 30))
    )
    with pytest.warns(ks.DataWarning, match="restarts at frame 10"):
        assert ks.open([[first, overlapping]], top=TOP, features=frame_number).load()[0].ravel().tolist() == list(
            range(30)
        )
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


def trig(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(angles), -1)


def expectations(t):
    heavy, ligand = t.topology.select("not element H"), t.topology.select("resname LIG")
    alphas = t.topology.select("name CA")
    residue_pairs, chi = [(i, 6) for i in range(6)], [getattr(mdtraj, f"compute_chi{k}")(t)[1] for k in range(1, 6)]
    fitted = t[:].superpose(TOP, atom_indices=alphas)
    yield "torsions", trig(np.hstack([mdtraj.compute_phi(t)[1], mdtraj.compute_psi(t)[1]])), "cos phi LYS2"
    yield "sidechain-torsions", trig(np.hstack(chi)), "cos chi1 LYS2"
    yield features.Torsions("omega", trig=False), mdtraj.compute_omega(t)[1], "omega ALA1"
    yield (
        features.Dihedrals(atoms=[[1, 2, 9, 30]]),
        trig(mdtraj.compute_dihedrals(t, [[1, 2, 9, 30]])),
        "cos dihedral ALA1-H ALA1-CA",
    )
    yield (
        "angles select='resid 0'",
        mdtraj.compute_angles(t, [[0, 2, 3], [0, 2, 4], [1, 0, 2], [2, 4, 5], [3, 2, 4]]),
        "angle ALA1-N ALA1-CA ALA1-CB",
    )
    yield "distances", mdtraj.compute_distances(t, t.topology.select_pairs(heavy, heavy)), "distance ALA1-N ALA1-CA"
    across = [(a, b) for a in alphas for b in ligand]
    yield (
        features.Distances("name CA", "resname LIG", periodic=False),
        mdtraj.compute_distances(t, across, periodic=False),
        "distance ALA1-CA LIG7-C1",
    )
    yield "residue-distances", mdtraj.compute_contacts(t)[0], "closest ALA1 ALA4"
    yield (
        "contacts other='resname LIG' cutoff=0.3",
        mdtraj.compute_contacts(t, residue_pairs)[0] < 0.3,
        "contact ALA1 LIG7",
    )
    yield features.Coordinates(fit="name CA"), fitted.xyz[:, heavy].reshape(len(t), -1), "x ALA1-N"
    rmsd = np.column_stack([mdtraj.rmsd(t[:], peptide(2, seed=5), k, heavy) for k in (0, 1)])
    yield features.RMSD(reference=peptide(2, seed=5)), rmsd, "rmsd 0"
    yield "drid", mdtraj.compute_drid(t, heavy), "drid mean ALA1-N"


@pytest.mark.parametrize("box", ["cubic", "triclinic", None])
def test_named_features_equal_mdtrajs(tmp_path, box):
    trajectory = peptide(15, box, seed=3)
    path, cases = saved(trajectory, tmp_path / "x.h5"), list(expectations(trajectory))
    for feature, expected, first_name in cases:
        data = ks.open(path, top=TOP, features=feature)
        np.testing.assert_allclose(data.load()[0], expected, atol=5e-5, err_msg=str(feature))
        assert data.feature_names[0].startswith(first_name) and len(set(data.feature_names)) == data.n_features
    combined = ks.open(path, top=TOP, features=[case[0] for case in cases] + [frame_number])
    values = np.hstack([case[1] for case in cases] + [frame_number(trajectory)])
    np.testing.assert_allclose(combined.load()[0], values, atol=5e-5)
    for columns in ([200, 3, 60, 0], [-1, 5]):
        np.testing.assert_allclose(ks.open(combined, columns=columns).load()[0], values[:, columns], atol=5e-5)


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
        ({"top": TOP.topology, "features": "rmsd"}, "Pass reference="),
        ({"top": TOP}, "need features="),
        ({"top": "lost.pdb", "features": "torsions"}, "no topology file lost.pdb"),
        ({"features": "torsions"}, "needs a topology"),
        ({}, "needs features="),
    ],
)
def test_bad_md_input_names_its_cause(tmp_path, options, message):
    with pytest.raises(ks.InputError, match=message):
        ks.open(saved(peptide(3), tmp_path / "x.xtc"), **options).load()


def test_two_passes_over_large_md_files_suggest_a_feature_store(tmp_path, caplog, monkeypatch):
    data = ks.open(saved(peptide(400), tmp_path / "x.xtc"), top=TOP, features="torsions", columns=[4])
    monkeypatch.setattr(setup, "_WORTH_FEATURIZING", 1000)
    with caplog.at_level(logging.WARNING):
        ks.accumulate(data, 1)
        assert not caplog.text
        ks.accumulate(data, 1, reweight=True)
    assert "koopstream featurize" in caplog.text


@pytest.mark.parametrize("name", ["out.h5", "out.zarr"])
def test_featurize_resumes_where_it_stopped(tmp_path, name):
    path, seen = saved(peptide(900), tmp_path / "x.xtc"), []

    def run(stop_at=None):
        def function(trajectory):
            seen.extend(frame_number(trajectory).ravel())
            if stop_at in seen:
                raise KeyboardInterrupt
            return frame_number(trajectory)

        seen.clear()
        data = ks.open(path, top=TOP, features=["torsions", function], dt="auto")
        return ks.featurize(data, tmp_path / name, memory="200kB", threads=1)

    with pytest.raises(KeyboardInterrupt):
        run(stop_at=800)
    assert not (tmp_path / name).exists()
    written = ks.open(run())
    assert 400 not in seen and sorted(os.listdir(tmp_path)) == [name, "x.xtc"]
    assert (written.feature_names[0], written.dt, written.unit) == ("cos phi LYS2", 2.0, "ps")
    np.testing.assert_array_equal(written[0][:, -1], np.arange(900))
    run()
    assert 850 not in seen
