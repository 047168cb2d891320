"""The files that hold a topology and no trajectory."""

import importlib.util
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames
from ...molecules.structure import Structure
from ..file import File
from .libraries import by_library
from .mdanalysis import load_with_mdanalysis

if TYPE_CHECKING:
    import mdtraj

_OCTAHEDRON = 109.4712206


def is_prmtop(file: File) -> bool:
    return file.plain_head.lstrip().startswith((b"%VERSION", b"%FLAG"))


def load_prmtop(file: File) -> Structure:
    import mdtraj

    with file.content.as_plain_file(".prmtop") as path, by_library("mdtraj", file.name):
        box = re.search(rb"%FLAG BOX_DIMENSIONS.*\n(?:%.*\n)+\s*(\S+)", Path(path).read_bytes())
        return Structure(mdtraj.load_prmtop(path), has_true_bonds=True, box_angles=box and _angles(float(box[1])))


def _angles(beta: float) -> tuple[float, float, float]:
    """AMBER's topology has one angle. That is enough for a brick and an octahedron."""
    if abs(beta - _OCTAHEDRON) < 0.01:
        return beta, beta, beta
    return (90.0, 90.0, 90.0) if abs(beta - 90) < 0.01 else (math.nan, beta, math.nan)


def is_psf(file: File) -> bool:
    return file.plain_head.startswith(b"PSF") and b"!NTITLE" in file.plain_head


def load_psf(file: File) -> Structure:
    import mdtraj

    try:
        with file.content.as_plain_file(".psf") as path, by_library("mdtraj", file.name):
            topology = mdtraj.load_psf(path)
    except InputError:  # it knows no insertion codes, nor every program's spacing
        if importlib.util.find_spec("MDAnalysis") is None:
            raise
        return load_with_mdanalysis(file)
    return Structure(topology, has_true_bonds=topology.n_bonds > 0)


def load_with_mdtraj(file: File) -> Structure:
    import mdtraj

    with file.content.as_plain_file(file.ending) as path, by_library("mdtraj", file.name):
        return Structure.from_mdtraj(mdtraj.load(path)[0])


def load_mol2(file: File) -> Structure:
    """Read Tripos's format. mdtraj would take force fields' atom types for elements."""
    import mdtraj

    with file.content.reading(), file.content.open() as stream:
        sections = re.split(r"(?m)^@<TRIPOS>(\w+).*\n", stream.read().decode(errors="replace"))[1:]
    rows: dict[str, list[list[str]]] = {}
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        rows.setdefault(title, [words for line in body.splitlines() if (words := line.partition("#")[0].split())])
    topology, atoms, last_residue = mdtraj.Topology(), {}, None
    chain = topology.add_chain()
    try:
        frames = Frames.zeros(1, len(rows["ATOM"]))
        for index, (serial, name, x, y, z, kind, *substructure) in enumerate(rows["ATOM"]):
            number, residue_name = (
                [*substructure, "1", "MOL"][:2] if len(substructure) != 1 else (substructure[0], "MOL")
            )
            if (number, residue_name) != last_residue:
                plain = re.sub(r"^([A-Za-z]{3,})\d+$", r"\1", residue_name)  # as in ALA12
                residue, last_residue = topology.add_residue(plain, chain, int(number)), (number, residue_name)
            atoms[serial] = topology.add_atom(name, _mol2_element(name, kind), residue)
            frames.xyz[0, index] = 0.1 * np.array([x, y, z], float)
        for _, first, second, *_ in rows.get("BOND", []):
            topology.add_bond(atoms[first], atoms[second])
    except (KeyError, ValueError) as error:
        raise InputError(f"{file.name} is not a mol2 file, or it is damaged ({error}). Write it again.") from error
    return Structure(topology, frames, has_true_bonds=topology.n_bonds > 0)


def _mol2_element(name: str, kind: str) -> "mdtraj.element.Element":
    """A Tripos type is an element and a suffix. Of a force field's type, only the first letter or a halogen is."""
    import mdtraj

    is_tripos = "." in kind or kind.istitle()
    is_halogen = kind.upper() in ("CL", "BR") and name.upper().startswith(kind.upper())
    for symbol in (kind.partition(".")[0] if is_tripos or is_halogen else "", name.lstrip("0123456789")[:1]):
        with suppress(KeyError):
            return mdtraj.element.get_by_symbol(symbol)
    return mdtraj.element.virtual
