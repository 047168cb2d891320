"""The structures that frames are fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..base.errors import InputError, listing
from ..formats.structures import TopologyLike, load_structure
from ..molecules.chemistry import Chemistry
from ..molecules.frames import Frames
from ..molecules.matching import match_atoms, site_numbers
from ..molecules.structure import Structure
from ..molecules.system import System
from ..molecules.whole import whole_coordinates

if TYPE_CHECKING:
    import mdtraj

Reference: TypeAlias = "TopologyLike | np.ndarray | Sequence[TopologyLike | np.ndarray]"


@dataclass(frozen=True, eq=False)
class References:
    """(structures, atoms, 3) arrays."""

    whole: np.ndarray
    as_stored: np.ndarray

    @classmethod
    def of(cls, reference: "Reference | None", system: System, atoms: np.ndarray) -> "References":
        """Take some of the system's atoms from each reference; by default, from the topology's own structure."""
        if isinstance(reference, Sequence) and not isinstance(reference, str):
            parts = [cls.of(item, system, atoms) for item in reference]
            return cls(np.concatenate([p.whole for p in parts]), np.concatenate([p.as_stored for p in parts]))
        structure = _structure(reference, system)
        if structure.frames is None:
            raise InputError(
                "The topology has no coordinates to fit to. Pass reference=, such as reference='native.pdb'."
            )
        frames, own_atoms = structure.frames.of_atoms(slice(None)), _own_atoms(structure, system, atoms)
        as_stored = frames.xyz[:, own_atoms].astype(float)
        if not frames.box.any() and system.first_frame:  # it may have been cut from a run, without its box
            frames.box[:] = system.first_frame.box
        is_same = structure.topology is system.structure.topology
        chemistry = system.chemistry if is_same else Chemistry.of(structure, frames)
        whole = whole_coordinates(chemistry, frames, own_atoms)
        return cls(whole.xyz.astype(float), as_stored)


def _structure(reference: "TopologyLike | np.ndarray | None", system: System) -> Structure:
    if reference is None:
        return replace(system.structure, frames=system.structure.frames and system.structure.frames[:1])
    if not isinstance(reference, np.ndarray):
        return load_structure(reference)
    xyz, n_all = reference.reshape(-1, *reference.shape[-2:]), system.chemistry.n_atoms
    if xyz.shape[1:] not in ((n_all, 3), (len(system.atoms), 3)):
        raise InputError(f"The reference has {xyz.shape[1]:,} atoms, but the topology has {n_all:,}.")
    frames = Frames.zeros(len(xyz), xyz.shape[1])
    frames.xyz[:] = xyz
    return Structure(system.structure.topology if xyz.shape[1] == n_all else system.topology, frames)


def _by_site(ours: "mdtraj.Topology", atoms: np.ndarray, theirs: "mdtraj.Topology") -> np.ndarray | None:
    our_sites, their_sites = site_numbers([ours, theirs])
    atom_at = {site: atom for atom, site in enumerate(their_sites.tolist())}
    found = np.array([atom_at.get(site, -1) for site in our_sites[atoms].tolist()])
    return found if (found >= 0).all() else None


def _own_atoms(structure: Structure, system: System, atoms: np.ndarray) -> np.ndarray:
    """Return the numbers that some atoms of the system have in a reference."""
    ours, theirs = system.structure.topology, structure.topology
    if theirs is ours:
        return atoms
    found = np.full(len(atoms), -1) if theirs is system.topology else match_atoms(ours, atoms, theirs)
    if (is_found := found >= 0).all():
        return found
    if is_found.mean() > 0.5 and (by_site := _by_site(ours, atoms, theirs)) is not None:  # a mutant
        if (by_site == found)[is_found].all():
            return by_site
    if theirs.n_atoms in (ours.n_atoms, len(system.atoms)):  # under other names, as in a mutant's Cα trace
        by_place = atoms if theirs.n_atoms == ours.n_atoms else np.searchsorted(system.atoms, atoms)
        if is_found.mean() > 0.5 and (found != by_place)[is_found].any():
            missing = listing([ours.atom(atom) for atom in atoms[~is_found].tolist()])
            raise InputError(
                f"The reference lists its atoms in another order than the topology, and has none named {missing}. "
                "Rename those, or leave them out of the fit."
            )
        return by_place
    raise InputError(
        f"The reference has {theirs.n_atoms:,} atoms, but the topology has {ours.n_atoms:,}, and not all that are "
        "fitted are found in it by name. Give a reference with those atoms."
    )
