"""Writing a few structures. mdtraj would cut or drop names, numbers and cells in PDB and GRO, so those are ours."""

import re
import shutil
import string
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...base import files
from ...base.errors import InputError, warn
from ...molecules.residues import standard_name
from ...molecules.structure import AtomLabel

if TYPE_CHECKING:
    import mdtraj

_DECIMAL_SERIALS, _HEXADECIMAL_SERIALS = 99_999, range(0xA0000, 0x100000)
_LONGEST_EDGE = 9999.0  # Å; an open side is longer than its field holds


@lru_cache(4096)
def _field(text: str, width: int) -> str:
    return re.sub(r"[^ -~]", "_", text[:width])


def _wrapped(number: int, width: int) -> int:
    return number if -(10 ** (width - 1)) < number < 0 else number % 10**width


def _serial(index: int) -> str:
    """Number an atom as OpenMM does, which goes on from A0000 in hexadecimal."""
    if index < _DECIMAL_SERIALS:
        return f"{index + 1:5d}"
    return f"{_HEXADECIMAL_SERIALS[(index - _DECIMAL_SERIALS) % len(_HEXADECIMAL_SERIALS)]:X}"


def _bond_lines(topology: "mdtraj.Topology") -> Iterator[str]:
    """List the bonds that the names of the residues do not imply."""
    n_used_twice, n_lost = topology.n_atoms - _DECIMAL_SERIALS - len(_HEXADECIMAL_SERIALS), 0
    for bond in topology.bonds:
        is_implied = all(standard_name(atom.residue.name) or atom.residue.is_water for atom in bond)
        if is_implied and abs(bond[0].residue.index - bond[1].residue.index) <= 1:
            continue
        late = [atom.index - _DECIMAL_SERIALS for atom in bond if atom.index >= _DECIMAL_SERIALS]
        if any(place % len(_HEXADECIMAL_SERIALS) < n_used_twice for place in late):
            n_lost += 1
        else:
            yield f"CONECT{_serial(bond[0].index)}{_serial(bond[1].index)}"
    if n_lost:
        warn(f"A PDB file cannot number so many atoms, so it lacks {n_lost:,} bonds. Take those from your topology.")


def _with_coordinates(start: str, end: str = "") -> str:
    """Return the format of an atom's line."""
    return f"{start.replace('%', '%%')}%8.3f%8.3f%8.3f{end.replace('%', '%%')}"


@dataclass(frozen=True, eq=False)
class StructureWriter:
    """It spells the atoms of a topology out once, for any number of frames and files."""

    topology: "mdtraj.Topology"
    labels: Sequence[AtomLabel]

    @cached_property
    def _pdb_atoms(self) -> str:
        atoms, lines = list(self.topology.atoms), []
        for atom, following, label in zip(atoms, [*atoms[1:], None], self.labels, strict=True):
            residue, symbol = atom.residue, getattr(atom.element, "symbol", "").replace("VS", "")
            name = f" {label.name}" if len(label.name) < 4 and len(symbol) < 2 else label.name
            chain = residue.chain.chain_id or string.ascii_uppercase[residue.chain.index % 26]
            start = (
                f"ATOM  {_serial(atom.index)} {_field(name, 4):<4} {_field(label.residue_name, 4):>3}".ljust(21)
                + f"{_field(chain, 1)}{_wrapped(residue.resSeq, 4):4d}{_field(label.insertion_code, 1):1}   "
            )
            end = f"  1.00  0.00      {_field(residue.segment_id, 4):<4}{symbol.upper():>2}  "
            lines.append(_with_coordinates(start, end))
            if following is None or following.residue.chain is not residue.chain:
                lines.append("TER")
        return "\n".join(lines)

    @cached_property
    def _pdb_bonds(self) -> list[str]:
        return list(_bond_lines(self.topology))

    @cached_property
    def _gro_atoms(self) -> str:
        return "\n".join(
            _with_coordinates(
                f"{_wrapped(atom.residue.resSeq, 5):5d}{_field(label.residue_name, 5):<5}{_field(label.name, 5):>5}"
                f"{_wrapped(atom.index + 1, 5):5d}"
            )
            for atom, label in zip(self.topology.atoms, self.labels, strict=True)
        )

    def _pdb_lines(self, structures: "mdtraj.Trajectory", origins: Sequence[str]) -> Iterator[str]:
        for model, origin in enumerate(origins):
            yield f"REMARK   1 MODEL {model + 1} IS {_field(origin, 1000)}"
        for model, xyz in enumerate(10 * structures.xyz):
            if structures.unitcell_lengths is not None:
                cell = (
                    *np.minimum(10 * structures.unitcell_lengths[model], _LONGEST_EDGE),
                    *structures.unitcell_angles[model],
                )
                yield "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} P 1           1".format(*cell)
            yield f"MODEL     {model + 1:4d}"
            yield self._pdb_atoms % tuple(xyz.ravel().tolist())
            yield "ENDMDL"
        yield from self._pdb_bonds
        yield "END"

    def _gro_lines(self, structures: "mdtraj.Trajectory", origins: Sequence[str]) -> Iterator[str]:
        boxes = structures.unitcell_vectors
        for frame, (xyz, origin) in enumerate(zip(structures.xyz, origins, strict=True)):
            yield f"{_field(origin, 1000).replace('=', '_')}, t= {structures.time[frame]:.5f}"
            yield str(len(xyz))
            yield self._gro_atoms % tuple(xyz.ravel().tolist())
            box = np.zeros(9) if boxes is None else boxes[frame].ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7]]
            yield "".join(f" {value:9.5f}" for value in box)

    def save(self, structures: "mdtraj.Trajectory", origins: Sequence[str], target: Path) -> None:
        """`origins` say where each frame came from, in the formats that have a place for that."""
        ending = target.suffix.lower()
        lines_of = {".pdb": self._pdb_lines, ".gro": self._gro_lines}.get(ending)
        # mdtraj chooses the format by the ending, which a draft lacks.
        with tempfile.TemporaryDirectory() as folder:
            written = Path(folder, target.name)
            if lines_of is None:
                _save_with_mdtraj(structures, written, target)
            elif np.abs(structures.xyz).max() * (10 if ending == ".pdb" else 1) > 999:
                raise InputError(
                    f"The atoms lie too far out for the columns of {target}. End its name in .xtc or .dcd."
                )
            else:
                written.write_text("".join(f"{line}\n" for line in lines_of(structures, origins)))
            with files.locked(target), files.replacing(target) as draft:
                shutil.copyfile(written, draft)


def _save_with_mdtraj(structures: "mdtraj.Trajectory", path: Path, target: Path) -> None:
    try:
        structures.save(str(path))
    except OSError as error:
        if error.errno is not None:
            raise
        raise InputError(f"mdtraj cannot write {target}. End its name in .pdb, .gro, .xtc or .dcd.") from error
