"""Coordinates in plain arrays, and mdCATH."""

import json
import pickle

import h5py
import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from mdcath_files import write_mdcath
from peptides import peptide

import koopstream as ks
from koopstream.cli import main

RUN = peptide(40, box=None)
FEATURES = ["torsions", "distances select='name CA'"]
MD = {"top": RUN[0], "features": FEATURES}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_hdf5(**arrays):
    with h5py.File("x.h5", "w") as file:
        for key, array in arrays.items():
            file.create_dataset(key, data=array, compression="gzip")
    return "x.h5"


STORES = {
    "memory": lambda xyz: xyz,
    "npy": lambda xyz: np.save("x.npy", np.asfortranarray(xyz)) or "x.npy",
    "npz": lambda xyz: np.savez("x.npz", xyz=xyz, time=np.arange(len(xyz))) or "x.npz",
    "hdf5": lambda xyz: write_hdf5(positions=xyz, energy=np.zeros(len(xyz))),
    "hdf5 named as mdtraj's": lambda xyz: write_hdf5(coordinates=xyz),
    "h5py": lambda xyz: h5py.File(write_hdf5(positions=xyz))["positions"],
    "zarr": lambda xyz: zarr.save("x.zarr", xyz) or "x.zarr",
    "zarr object": zarr.array,
}


@pytest.mark.parametrize("store", STORES)
def test_any_array_gives_the_features_of_the_trajectory(store):
    data = ks.open(STORES[store](10 * RUN.xyz.astype(float)), length_unit="angstrom", stride=3, **MD)
    np.testing.assert_array_equal(data.load(), ks.open(RUN, features=FEATURES, stride=3).load())


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: RUN.xyz, MD, "Pass length_unit"),
        (lambda: write_hdf5(xyz=RUN.xyz), MD, "Pass length_unit"),
        (lambda: RUN.xyz, {**MD, "length_unit": "furlong"}, "no length that is known"),
        (lambda: RUN.xyz, {"features": "torsions", "length_unit": "nm"}, "needs a topology"),
        (lambda: RUN.xyz[:, :9], {**MD, "length_unit": "nm"}, "has 9 atoms"),
        (lambda: RUN.xyz[:, :, 0], {**MD, "length_unit": "nm"}, r"has shape \(40, 48\)"),
        (lambda: write_hdf5(pos=RUN.xyz, vel=RUN.xyz), {**MD, "length_unit": "nm"}, "not certain which"),
        (lambda: write_hdf5(pos=RUN.xyz, vel=RUN.xyz), {**MD, "length_unit": "nm", "datasets": "*"}, "not certain"),
        (lambda: RUN, {**MD, "length_unit": "nm"}, "MD files have their own"),
    ],
)
def test_nothing_is_guessed(make, options, message):
    with pytest.raises(ks.InputError, match=message):
        ks.open(make(), **options)


@pytest.mark.parametrize("top", [RUN[0], RUN.topology], ids=["with a structure", "bonds alone"])
def test_a_unit_that_the_bonds_contradict_is_refused(top):
    options = MD | {"top": top}
    for xyz, wrong, right in ((RUN.xyz, "Å", "nm"), (10 * RUN.xyz, "nm", "angstrom"), (10 * RUN.xyz, None, "angstrom")):
        path = write_hdf5(coordinates=xyz)
        with pytest.raises(ks.InputError, match=f"length_unit='{right}'"):
            ks.open(path, length_unit=wrong, **options)
        found = ks.open(path, length_unit=right, **options).load()
        np.testing.assert_allclose(found, ks.open(RUN, **options).load(), atol=1e-4)
        assert ks.open(path, length_unit=wrong, unchecked="atoms", **options).lengths == [len(RUN)]
    assert ks.open(write_hdf5(coordinates=RUN.xyz), **options).lengths == [len(RUN)]  # the bonds confirm nm


def test_a_broken_molecule_in_a_plain_array_is_refused():
    broken = RUN.xyz.copy()
    broken[20:, 30:] += 3
    with pytest.raises(ks.InputError, match="broken over the box"):
        ks.open(broken, length_unit="nm", **MD)


def test_a_store_grows_with_its_arrays():
    ks.accumulate(ks.open(write_hdf5(run0=RUN.xyz[:25]), length_unit="nm", **MD), 2, store="run.h5")
    data = ks.open(write_hdf5(run0=RUN.xyz, run1=peptide(20, seed=1).xyz), length_unit="nm", **MD)
    grown = ks.accumulate(data, 2, store="run.h5")
    np.testing.assert_allclose(grown[2].cov_0t, ks.accumulate(data.load(), 2)[2].cov_0t, atol=1e-12)


def test_mdcath_needs_neither_topology_nor_unit():
    runs = write_mdcath("cath.h5")
    expected = ks.open(runs["348"], features=FEATURES).load()
    for datasets in ("348", "*/348", "1abcA00/348/*/coords"):
        data = ks.open("cath.h5", datasets=datasets, features=FEATURES, dt="auto", unit="ns")
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(data)).load(), expected)
        assert data.dt == 1 and data.names == ["cath.h5:1abcA00/348/0", "cath.h5:1abcA00/348/1"]
    with h5py.File("cath.h5") as file:
        np.testing.assert_array_equal(ks.open(file["1abcA00/348"], features=FEATURES).load(), expected)
    with pytest.raises(ks.InputError, match="unit is not nm"):
        ks.open("cath.h5", datasets="348", features=FEATURES, length_unit="nm")


def test_temperatures_are_pooled_only_when_each_is_named():
    write_mdcath("cath.h5"), write_mdcath("cold.h5", ["320"]), write_mdcath("hot.h5", ["450"])
    for inputs, datasets in (("cath.h5", None), ("cath.h5", "*/0"), (["cold.h5", "hot.h5"], None)):
        with pytest.raises(ks.InputError, match="Choose one temperature"):
            ks.open(inputs, datasets=datasets, features="torsions")
    assert len(ks.open("cath.h5", datasets=["320", "348"], features="torsions")) == 4
    assert len(ks.open("cold.h5", features="torsions")) == 2


def test_the_command_line_takes_a_unit():
    np.save("x.npy", RUN.xyz), RUN[0].save("top.pdb")
    flags = ["--top", "top.pdb", "--length-unit", "nm", "--features", "torsions", "--json"]
    assert json.loads(CliRunner().invoke(main, ["info", "x.npy", *flags]).stdout)["lengths"] == [40]


def test_an_edit_of_coordinates_in_memory_is_noticed():
    xyz = np.tile(RUN.xyz, (50, 1, 1))
    ks.accumulate(ks.open(xyz, length_unit="nm", **MD), 2, store="run.h5")
    xyz[777] = xyz[0]
    data = ks.open(xyz, length_unit="nm", **MD)
    np.testing.assert_allclose(ks.accumulate(data, 2, store="run.h5")[2].cov_0t, ks.accumulate(data, 2)[2].cov_0t)
