"""Named features against mdtraj."""

import mdtraj
import numpy as np
import pytest
from peptides import TOP, frame_number, peptide, saved

import koopstream as ks
from koopstream import features

pytestmark = pytest.mark.filterwarnings("ignore:Warning. The 'netCDF4'")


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
    """mdtraj takes atoms as they are stored. This made-up molecule has bonds longer than half its box."""
    trajectory = peptide(15, box, seed=3)
    path, cases = saved(trajectory, tmp_path / "x.h5"), list(expectations(trajectory))
    for feature, expected, first_name in cases:
        data = ks.open(path, top=TOP, features=feature, whole=False)
        np.testing.assert_allclose(data.load()[0], expected, atol=5e-5, err_msg=str(feature))
        assert data.feature_names[0].startswith(first_name) and len(set(data.feature_names)) == data.n_features
    combined = ks.open(path, top=TOP, features=[case[0] for case in cases] + [frame_number], whole=False)
    values = np.hstack([case[1] for case in cases] + [frame_number(trajectory)])
    np.testing.assert_allclose(combined.load()[0], values, atol=5e-5)
    for columns in ([200, 3, 60, 0], [-1, 5]):
        np.testing.assert_allclose(ks.open(combined, columns=columns).load()[0], values[:, columns], atol=5e-5)
