"""A made-up peptide with a ligand, and writers for the MD formats."""

import mdtraj
import numpy as np

_RESIDUES = {
    "ALA": ["N", "H", "CA", "CB", "C", "O"],
    "LYS": ["N", "H", "CA", "CB", "CG", "CD", "CE", "NZ", "C", "O"],
    "SER": ["N", "H", "CA", "CB", "OG", "C", "O"],
}
FORMATS = ["xtc", "trr", "dcd", "nc", "h5", "pdb"]


def peptide(n_frames, box="cubic", seed=0):
    """Return a trajectory in which the x of atom 0 is the frame number / 100."""
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    for number, name in enumerate(["ALA", "LYS", "SER", "ALA", "LYS", "ALA"], start=1):
        residue = topology.add_residue(name, chain, number)
        for atom in _RESIDUES[name]:
            topology.add_atom(atom, mdtraj.element.get_by_symbol(atom[0]), residue)
    ligand = topology.add_residue("LIG", topology.add_chain(), 7)
    for atom in ("C1", "C2", "O1"):
        topology.add_atom(atom, mdtraj.element.get_by_symbol(atom[0]), ligand)
    topology.create_standard_bonds()
    random = np.random.default_rng(seed)
    shape = np.cumsum(np.random.default_rng(1).normal(0, 0.12, (topology.n_atoms, 3)), axis=0)
    xyz = shape + random.normal(0, 0.03, (n_frames, topology.n_atoms, 3))
    xyz[:, 0, 0] = np.arange(n_frames) / 100
    trajectory = mdtraj.Trajectory(xyz, topology, time=2.0 * np.arange(n_frames))
    if box:
        trajectory.unitcell_lengths = np.tile([1.1, 1.2, 1.3], (n_frames, 1))
        trajectory.unitcell_angles = np.tile([90, 90, 90] if box == "cubic" else [70, 80, 65], (n_frames, 1))
    return trajectory


def frame_number(trajectory):
    return np.rint(100 * trajectory.xyz[:, 0, :1])


TOP = peptide(1)


def saved(trajectory, path):
    trajectory.save(path)
    return path
