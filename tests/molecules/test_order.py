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


def opened(run, top, folder, **options):
    run.save(folder / "run.dcd")
    return ks.open(folder / "run.dcd", top=top, features="distances", **options)


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize("top", TOPS.values(), ids=TOPS)
def test_another_order_is_refused(tmp_path, top, order):
    run = PEPTIDE[:]
    run.xyz = run.xyz[:, order]
    with pytest.raises(ks.InputError, match="far too long.*another order.*top="):
        opened(run, top, tmp_path)
    PEPTIDE.save(tmp_path / "sound.dcd")
    with pytest.raises(ks.InputError, match="first frame of .*run.dcd"):
        ks.open([tmp_path / "sound.dcd", tmp_path / "run.dcd"], top=top, features="distances")
    assert opened(run, top, tmp_path, unchecked="atoms").lengths == [6]


@pytest.mark.parametrize("top", TOPS.values(), ids=TOPS)
def test_bonds_across_the_box_are_no_cause_for_a_refusal(tmp_path, top):
    assert list(opened(broken(PEPTIDE, 4, SLANTED), top, tmp_path).lengths) == [6]


def test_the_long_bonds_of_beads_are_no_cause_for_a_refusal(tmp_path):
    beads = PEPTIDE[:]
    beads.xyz = 3 * beads.xyz
    assert list(opened(beads, beads.topology, tmp_path).lengths) == [6]


def test_beads_are_measured_against_their_own_structure(tmp_path):
    beads = PEPTIDE[:]
    beads.xyz = 3 * beads.xyz
    top = beads[-1]
    beads.xyz += np.random.default_rng(0).normal(0, 0.05, beads.xyz.shape).astype("f4")  # soft springs
    assert opened(beads, top, tmp_path).lengths == [6]
    beads.xyz = beads.xyz[:, ORDERS["shuffled"]]
    with pytest.raises(ks.InputError, match="another order"):
        opened(beads, top, tmp_path)


@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_file_in_another_unit_than_its_format_has_is_refused(tmp_path, factor):
    run = PEPTIDE[:]
    run.xyz = factor * run.xyz
    with pytest.raises(ks.InputError, match=f"are {factor:g} times as long"):
        opened(run, PEPTIDE[-1], tmp_path)
