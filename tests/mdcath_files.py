"""A small file in mdCATH's layout."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
from peptides import peptide


def write_mdcath(path, temperatures=("320", "348")):
    """Return the runs by temperature. They are broken over the box."""
    runs = {name: [peptide(30, box=None, seed=int(name) + replica) for replica in range(2)] for name in temperatures}
    with tempfile.TemporaryDirectory() as folder:
        peptide(1, box=None).save(Path(folder, "top.pdb"))
        lines = Path(folder, "top.pdb").read_bytes().splitlines(keepends=True)
    with h5py.File(path, "w") as file:
        domain = file.create_group("1abcA00")
        domain["pdbProteinAtoms"] = b"".join(line for line in lines if line.startswith((b"MODEL", b"ATOM", b"HETATM")))
        for name, replicas in runs.items():
            for number, run in enumerate(replicas):
                group = domain.create_group(f"{name}/{number}")
                run.xyz, run.unitcell_vectors = run.xyz % 5, np.tile(5 * np.eye(3), (len(run), 1, 1))
                group["coords"], group["forces"], group["box"] = 10 * run.xyz.astype(float), -run.xyz, 5 * np.eye(3)
                group["coords"].attrs["unit"], group["box"].attrs["unit"] = "Angstrom", "nm"
    return runs
