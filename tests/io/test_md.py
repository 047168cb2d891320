"""MD readers against mdtraj."""

import os

import mdtraj
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from peptides import FORMATS, TOP, frame_number, peptide, saved

import koopstream as ks

pytestmark = pytest.mark.filterwarnings("ignore:Warning. The 'netCDF4'")


def everything(trajectory):
    box = trajectory.unitcell_vectors
    return np.hstack(
        [
            trajectory.xyz.reshape(len(trajectory), -1),
            np.zeros((len(trajectory), 9)) if box is None else box.reshape(-1, 9),
        ]
    )


@pytest.mark.parametrize("box", ["cubic", "triclinic", None])
@pytest.mark.parametrize("form", [*FORMATS, "gro"])
def test_frames_equal_mdtrajs(tmp_path, form, box):
    path = saved(peptide(12, box), tmp_path / f"x.{form}")
    atoms = TOP.topology.select("resid 1 to 2")
    expected = mdtraj.load(path, **({} if form in ("h5", "pdb", "gro") else {"top": TOP})).atom_slice(atoms)
    data = ks.open(
        path, top=None if form in ("h5", "pdb", "gro") else TOP, select="resid 1 to 2", features=everything, whole=False
    )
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
        with ks.base.errors.collecting_warnings(mute=True):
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
