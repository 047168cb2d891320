"""Molecules with real bond lengths and angles, built by walking a local frame along the chain."""

import mdtraj
import numpy as np
from scipy.spatial.transform import Rotation

HELIX, STRAND = (-62, -43), (-135, 145)
CUBE, SLANTED, OCTAHEDRON = (90, 90, 90), (75, 100, 62), (109.4712,) * 3


def _step(position, axes, length, angle, torsion):
    """Twist about the last bond, bend away from it, and walk along the new one."""
    torsion = np.broadcast_to(torsion, len(position))
    axes = axes * Rotation.from_euler("XZ", np.column_stack([torsion, np.full(len(torsion), 180 - angle)]), True)
    return position + axes.apply([length, 0, 0]), axes


def assemble(residues, xyz, first=1):
    """Return one chain of (residue name, atom names), with its middle at the origin."""
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    for number, (name, atoms) in enumerate(residues, first):
        residue = topology.add_residue(name, chain, number)
        for atom in atoms:
            symbol = atom if atom in ("NA", "CL", "ZN", "MG") else atom[0]
            topology.add_atom(atom, mdtraj.element.get_by_symbol(symbol), residue)
    topology.create_standard_bonds()
    xyz = np.asarray(xyz, float)
    return mdtraj.Trajectory((xyz - xyz.mean(axis=1, keepdims=True)).round(3), topology, 2.0 * np.arange(len(xyz)))


def polyalanine(length=8, n_frames=6, shape=HELIX, seed=0, first=1):
    """Return the heavy atoms of a peptide whose torsions wander slowly about `shape`."""
    noise = np.random.default_rng(seed).normal(0, 7, (n_frames + 2, length, 2))
    phis, psis = (shape + noise[:-2] + noise[1:-1] / 2 + noise[2:] / 2).T
    nitrogen, omega, atoms = (np.zeros((n_frames, 3)), Rotation.identity(n_frames)), 180, []
    for phi, psi in zip(phis, psis, strict=True):
        alpha = _step(*nitrogen, 0.146, 122, omega)
        carbon = _step(*alpha, 0.152, 111, phi)
        beta, oxygen = _step(*alpha, 0.153, 110, phi - 122), _step(*carbon, 0.123, 121, psi - 180)
        atoms += [place[0] for place in (nitrogen, alpha, beta, carbon, oxygen)]
        nitrogen = _step(*carbon, 0.133, 116, psi)
    return assemble([("ALA", ["N", "CA", "CB", "C", "O"])] * length, np.stack(atoms, axis=1), first)


def zigzag(residues, n_frames=6, seed=0, first=1):
    """Return atoms in one unbranched row, 0.15 nm apart."""
    count = sum(len(atoms) for _, atoms in residues)
    places = [(np.zeros((n_frames, 3)), Rotation.identity(n_frames))]
    for torsion in np.random.default_rng(seed).normal(180, 35, (count - 1, n_frames)):
        places.append(_step(*places[-1], 0.15, 112, torsion))
    return assemble(residues, np.stack([position for position, _ in places], axis=1), first)


def shifted(run, shift):
    run = run[:]
    run.xyz = (run.xyz + np.asarray(shift)).round(3)
    return run


def in_box(run, edge=4.0, angles=CUBE):
    run = run[:]
    run.unitcell_lengths, run.unitcell_angles = np.ones((len(run), 3)) * edge, np.ones((len(run), 1)) * angles
    return run


def broken(run, edge=4.0, angles=CUBE):
    """Wrap each atom into the box, as an MD program does."""
    run = in_box(run, edge, angles)
    fractions = run.xyz @ np.linalg.inv(run.unitcell_vectors.astype(float))
    run.xyz = (fractions % 1) @ run.unitcell_vectors
    return run
