"""A topology with the right number of atoms in another order."""

import numpy as np
import pytest
from proteins import SLANTED, broken, polyalanine

import koopstream as ks

PEPTIDE = polyalanine(12)
TOPS = {"with a structure": PEPTIDE[-1], "bonds alone": PEPTIDE.topology}
ORDERS = {
    "CB last in each residue": np.arange(60).reshape(12, 5)[:, [0, 1, 3, 4, 2]].ravel(),
    "shuffled": np.random.default_rng(0).permutation(60),
}


def opened(run, top, folder):
    run.save(folder / "run.dcd")
    return ks.open(folder / "run.dcd", top=top, features="distances")


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize("top", TOPS.values(), ids=TOPS)
def test_another_order_is_warned_of(tmp_path, top, order):
    run = PEPTIDE[:]
    run.xyz = run.xyz[:, order]
    with pytest.warns(ks.DataWarning, match="far too long.*another order.*top="):
        opened(run, top, tmp_path)


@pytest.mark.parametrize("top", TOPS.values(), ids=TOPS)
def test_bonds_across_the_box_are_no_cause_for_a_warning(tmp_path, top):
    assert list(opened(broken(PEPTIDE, 4, SLANTED), top, tmp_path).lengths) == [6]


def test_the_long_bonds_of_beads_are_no_cause_for_a_warning(tmp_path):
    beads = PEPTIDE[:]
    beads.xyz = 3 * beads.xyz
    assert list(opened(beads, beads.topology, tmp_path).lengths) == [6]
