"""Stores made from MD files. The samples were written by running this with the first release, in an empty folder."""

import contextlib
import warnings
from pathlib import Path
from unittest import mock

import mdtraj
import numpy as np
from proteins import broken, in_box, polyalanine, shifted, zigzag

import koopstream as ks
from koopstream.engine.batch import Batch

ALPHAS = "name CA"
FEATURES = [
    "torsions",
    ks.features.Angles("resid 1"),
    ks.features.Distances(ALPHAS, "resname LIG and name C1"),
    ks.features.Distances("name CA and resid 0 2 5"),
    "residue-distances",
    ks.features.Contacts(cutoff=0.31),
    ks.features.RMSD(ALPHAS),
    ks.features.Coordinates("name CA and resid 1", fit=ALPHAS),
    ks.features.DRID("name CA and resid 0 1 3 5"),
]
MOMENTS = {"lags": 1, "symmetric": True, "threads": 1}
BINS = ks.basis.Bins(3, [(-0.9, -0.5)], columns="sin psi ALA2")
STATES = {"A": ks.dga.Range("sin psi ALA2", high=-0.78), "B": ks.dga.Range("sin psi ALA2", low=-0.58)}


def radius(trajectory):
    return mdtraj.compute_rg(trajectory)


def data(pattern, features=FEATURES):
    return ks.open(pattern, top="system.pdb", features=features, dt="auto")


def _count(pattern, **options):
    return ks.count(data(pattern, "torsions"), BINS, 1, **options)


def _rates(pattern, **options):
    return ks.dga.accumulate(data(pattern, "torsions"), BINS, 1, quantities="committor", **STATES, **options)


# Each takes the pattern of its inputs, and options of the run.
JOBS = {
    "named": lambda pattern, **options: ks.accumulate(data(pattern), **MOMENTS, **options),
    "own": lambda pattern, **options: ks.accumulate(data(pattern, radius), **MOMENTS, **options),
    "counts": _count,
    "rates": _rates,
}


def write_inputs():
    for index in range(3):
        ligand = zigzag([("LIG", ["C1", "C2", "O1"])], 60, seed=index, first=7)
        run = polyalanine(6, 60, seed=index).stack(shifted(ligand, [0, 0, 0.8]))
        in_box(shifted(run, 2)).save(f"run{index}.xtc")
        broken(run).save(f"broken{index}.xtc")
    once = in_box(shifted(run, 2))
    once[0].save("system.pdb")
    once.xyz[22, 10:, 0] += 4
    once = once[np.arange(200) % 22 + (np.arange(200) == 131)]
    once.time = 2.0 * np.arange(200)
    once.save("once.xtc")


@contextlib.contextmanager
def interrupted(after):
    """Stop a job after some of its pieces."""
    begin, pieces = Batch.__init__, []

    def counting(*arguments):
        pieces.append(None)
        if len(pieces) > after:
            raise KeyboardInterrupt
        begin(*arguments)

    with mock.patch.object(Batch, "__init__", counting), contextlib.suppress(KeyboardInterrupt):
        yield


if __name__ == "__main__":
    assert not list(Path().iterdir())
    write_inputs()
    with warnings.catch_warnings(action="ignore"):
        for name, job in JOBS.items():
            job("run[01].xtc", store=f"{name}.h5")
        for name in ("torsions", "rmsd"):
            ks.accumulate(data("broken[01].xtc", name), store=f"broken-{name}.h5", **MOMENTS)
        ks.accumulate(data("once.xtc", "rmsd"), store="once.h5", **MOMENTS)
        with interrupted(after=3):
            JOBS["named"]("run[01].xtc", store="unfinished.h5", memory="10kB")
        ks.featurize(data("run[01].xtc", "torsions"), "features.h5")
        with interrupted(after=3):
            ks.featurize(data("run[01].xtc", "torsions"), "half.h5", memory="10kB", threads=1)
