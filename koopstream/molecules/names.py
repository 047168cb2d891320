"""Naming residues and atoms, for the names of features."""

from collections import Counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import mdtraj


def residue_names(topology: "mdtraj.Topology") -> list[str]:
    """Name residues like "ALA2", adding the chain and then the position where that is not unique."""
    residues = list(topology.residues)
    names = [f"{residue.name}{residue.resSeq}" for residue in residues]
    for suffix in (lambda r: f":{r.chain.chain_id or r.chain.index}", lambda r: f"#{r.index}"):
        seen = Counter(names)
        names = [name + suffix(r) if seen[name] > 1 else name for name, r in zip(names, residues, strict=True)]
    return names


def atom_names(topology: "mdtraj.Topology") -> list[str]:
    residues = residue_names(topology)
    return [f"{residues[atom.residue.index]}-{atom.name}" for atom in topology.atoms]
