"""The torsions across the bond that closes a cyclic peptide."""

import mdtraj
import numpy as np
import pytest
from proteins import assemble, polyalanine, shifted

import koopstream as ks


def ring(length=6):
    """Backbone atoms on a puckered circle, about 0.15 nm apart."""
    turn = 2 * np.pi * np.arange(3 * length) / (3 * length)
    circle = 0.0205 * len(turn) * np.column_stack([np.cos(turn), np.sin(turn), 0.1 * (-1) ** np.arange(len(turn))])
    noise = np.random.default_rng(0).normal(0, 0.005, (4, len(turn), 3))
    return assemble([("GLY", ["N", "CA", "C"])] * length, circle + noise)


def angles(run, kind):
    return ks.open(run, features=ks.features.Torsions(kind, trig=False)).load()[0]


@pytest.mark.filterwarnings("ignore:.*raw angles")
@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize(("kind", "first"), [("phi", -1), ("psi", 0), ("omega", 1)])
def test_every_residue_of_a_ring_has_its_torsions(kind, first, is_listed):
    run, linear = ring(), shifted(polyalanine(4, 4, first=10), [0, 0, 3])
    if is_listed:
        run.topology.add_bond(run.topology.atom(17), run.topology.atom(0))
    expected = mdtraj.compute_dihedrals(run, (3 * np.arange(6)[:, None] + first + np.arange(4)) % 18)
    of_linear = getattr(mdtraj, f"compute_{kind}")(linear)[1]
    np.testing.assert_allclose(angles(run.stack(linear), kind), np.hstack([expected, of_linear]), atol=1e-4)


def test_a_ring_that_lacks_a_residue_stays_open():
    assert ks.open(ring().atom_slice(range(15)), features="torsions").n_features == 2 * (4 + 4)
