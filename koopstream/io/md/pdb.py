"""PDB files of one model or many. Coordinates are read here, and the topology by mdtraj."""

import itertools
import math
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import IO

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import Frames, box_from_cell
from ...molecules.structure import AtomLabel, Structure
from ..file import File
from .libraries import by_library
from .reader import MdReader, OwnStructure
from .waters import WATER_NAMES, Columns, repeated_waters, with_repeated_waters

_WATER_NAMES = tuple(name.ljust(4) for name in WATER_NAMES)
_MOST_SERIALS = 99_999
_LONGEST_BOND = 3.0  # Å
# A serial number of six digits starts in the record's name.
_ATOM = re.compile(rb"^(?:ATOM[ \d]{2}|HETAT[M\d]).*", re.MULTILINE)
# Columns of an atom's line.
_LABEL, _LOCATION, _RESIDUE_NAME, _XYZ = slice(12, 27), 16, slice(17, 21), slice(30, 54)
_CELL_FIELDS = (6, 15, 24, 33, 40, 47, 54)


def _repeated_waters(lines: Sequence[bytes], bonded: Sequence[bytes]) -> np.ndarray:
    """A water that a CONECT line names is kept."""
    named = [int(text) for line in bonded for at in range(6, 31, 5) if (text := line[at : at + 5].strip()).isdigit()]
    columns = Columns(lines, 80)
    serials, is_water = columns.number(slice(6, 11)), np.isin(columns.text(_RESIDUE_NAME), _WATER_NAMES)
    rest = columns.text(slice(6), slice(11, 22), slice(26, 30), slice(66, 80))
    may_repeat = is_water & ~np.isin(serials, named)
    return repeated_waters(columns.text(slice(17, 27)), may_repeat, columns.number(slice(22, 26)), serials, rest)


def _listed_bonds(atoms: Sequence[bytes], bonded: Sequence[bytes]) -> set[tuple[int, int]]:
    """Return the pairs that CONECT lines name, where the serial numbers have outgrown their five digits.

    Programs go on with letters, or start again. Of the atoms that share a serial, those within a bond's length count.
    """
    records = [[text for at in range(6, 31, 5) if (text := line[at : at + 5].strip())] for line in bonded]
    atoms_of: dict[bytes, list[int]] = {serial: [] for record in records for serial in record}
    for index, line in enumerate(atoms):
        if (serial := line[6:11].strip()) in atoms_of and line[_RESIDUE_NAME] not in _WATER_NAMES:
            atoms_of[serial].append(index)

    def length(pair: tuple[int, ...]) -> float:
        return math.dist(*(np.frombuffer(atoms[atom][_XYZ], "S8").astype(float) for atom in pair))

    found = set()
    for first, *others in filter(None, records):
        for other in others:
            pairs = list(itertools.product(atoms_of[first], atoms_of[other]))
            found |= {(min(own), max(own)) for own in pairs if len(pairs) == 1 or 0 < length(own) < _LONGEST_BOND}
    return found


def _cell(line: bytes) -> list[float]:
    """Read a CRYST1 line by its columns or, where a program has ignored those, by its words."""
    words = line[6:].split()[:6]
    with suppress(ValueError):
        if len(words) == 6:
            return [float(word) for word in words]
    return [float(line[start:stop]) for start, stop in itertools.pairwise(_CELL_FIELDS)]


def _first_locations(lines: Sequence[bytes]) -> list[int]:
    """Return the lines to keep: of an atom with alternate locations the first, whatever its letter."""
    seen, names, kept = set(), dict[bytes, bytes](), []
    for index, line in enumerate(lines):
        if line[_LOCATION : _LOCATION + 1].strip():
            residue, atom = line[21:27] + line[72:76], line[12:16]
            # Alternate locations may even be different residues.
            if (residue, atom) in seen or names.setdefault(residue, line[_RESIDUE_NAME]) != line[_RESIDUE_NAME]:
                continue
            seen.add((residue, atom))
        kept.append(index)
    return kept


class PdbReader(MdReader):
    has_time = False

    def __init__(self, file: File) -> None:
        super().__init__(file)
        with self.content.reading(), self.content.open() as stream:
            unfinished = self._scan(stream)
        length = len(self.ends) - 1
        lines = self._atom_lines(0) if length else []
        self.kept, self.labels = np.array(_first_locations(lines), np.int64), _labels_digest(lines)
        cut_short = False
        if unfinished and length > 1:
            last = self._atom_lines(length - 1)
            cut_short = len(last) < len(lines) or len(last[-1]) < _XYZ.stop
        self._start(len(self.kept), length - cut_short, cut_short)

    def _scan(self, stream: IO[bytes]) -> bool:
        """Find where each model ends, and its cell. Tell whether the last one lacks its END."""
        ends, position, inside = [0], 0, False
        cells: dict[int, list[float]] = {}  # by the number of models that had ended before them
        for line in stream:
            if _ATOM.match(line):
                inside = True
            elif inside and line.startswith((b"END", b"MODEL")):
                ends.append(position)
                inside = False
            elif line.startswith(b"CRYST1"):
                try:
                    cells[len(ends) - 1] = _cell(line)
                except ValueError as error:
                    raise InputError(f"{self.name} has a CRYST1 line that is not six numbers. Mend it.") from error
            position += len(line)
        self.ends, self.size = np.array(ends + [position] * inside, np.int64), position
        self._take_cells(cells, len(self.ends) - 1)
        return inside

    def _take_cells(self, cells: dict[int, list[float]], n_models: int) -> None:
        """A cell holds from its model on; but where the first model has none before it, each follows its model."""
        self.cells = np.array(list(cells.values()), float).reshape(-1, 6)
        self.cell_starts = np.array(list(cells), np.int64)
        if cells and 0 not in cells:
            follows_each = list(cells) == list(range(1, len(cells) + 1)) and len(cells) >= n_models - 1
            if len(cells) > 1 and not follows_each:
                raise InputError(
                    f"It is not clear to which models of {self.name} its CRYST1 lines belong. Give each one."
                )
            self.cell_starts = np.arange(len(cells))

    def _model(self, frame: int) -> bytes:
        first, end = self.ends[frame : frame + 2].tolist()
        return self._bytes(first, end - first).tobytes()

    def _atom_lines(self, frame: int) -> list[bytes]:
        return _ATOM.findall(self._model(frame))

    def fill(self, start: int, out: Frames) -> None:
        wanted = self.kept[self.atoms].tolist()
        for index, frame in enumerate(range(start, start + len(out))):
            lines = self._atom_lines(frame)
            if _labels_digest(lines) != self.labels:
                raise InputError(
                    f"{self.name} is damaged at frame {frame}: it lists other atoms than the first, or in another "
                    "order. Put models of unlike atoms into files of their own."
                )
            try:
                xyz = np.frombuffer(b"".join([lines[atom][_XYZ] for atom in wanted]), "S8")
                out.xyz[index] = xyz.reshape(len(wanted), 3).astype(float) / 10
            except ValueError as error:
                raise self._damaged(frame) from error
        if len(self.cells):
            cells = self.cells[np.searchsorted(self.cell_starts, np.arange(start, start + len(out)), "right") - 1]
            is_real = cells[:, :3].prod(axis=1) > self.n_atoms  # a cell of 1 Å is the format's way to give none
            out.box[is_real] = box_from_cell(cells[is_real, :3] / 10, cells[is_real, 3:])

    def own_structure(self) -> OwnStructure | None:
        return OwnStructure(self.labels, self._structure) if self.length else None

    def _structure(self) -> Structure:
        """Let mdtraj name the atoms of the first model; it would parse them all."""
        import mdtraj

        lines, kept, n_seen, has_long_serials = [], set(self.kept.tolist()), 0, False
        for line in self._model(0).splitlines():
            if _ATOM.match(line):
                has_long_serials |= line[:6] not in (b"ATOM  ", b"HETATM")
                if n_seen in kept:
                    record = b"ATOM  " if line.startswith(b"ATOM") else b"HETATM"
                    lines.append((record + line[6:_LOCATION] + b" " + line[_LOCATION + 1 :]).ljust(80))
                n_seen += 1
            elif line.startswith(b"TER"):
                lines.append(b"TER")
        rest = self.content.read(int(self.ends[-1]), self.size).splitlines() + self._model(0).splitlines()
        # A serial of six digits shifts the fields of a bond record.
        bonded = [line for line in rest if line.startswith(b"CONECT") and not has_long_serials]
        atoms, bonds = [line for line in lines if line != b"TER"], set[tuple[int, int]]()
        if has_long_serials or len(atoms) > _MOST_SERIALS or any(line[6:7].isalpha() for line in atoms):
            with by_library("koopstream", self.name):
                bonds, bonded = _listed_bonds(atoms, bonded), []  # mdtraj would lose them, or bond other atoms
            lines = [
                line[:6] + b"%5d" % (n % _MOST_SERIALS + 1) + line[11:] if line[3:] else line
                for n, line in enumerate(lines)
            ]
        counts = _repeated_waters(lines, bonded)
        with tempfile.NamedTemporaryFile(suffix=".pdb") as first_model, by_library("mdtraj", self.name):
            first_model.write(b"\n".join([*itertools.compress(lines, counts), *bonded, b"END\n"]))
            first_model.flush()
            topology = mdtraj.load_pdb(first_model.name).topology
            topology = with_repeated_waters(topology, counts[[line != b"TER" for line in lines]])
        if bonds and topology.n_atoms == len(atoms):
            known = {(min(a.index, b.index), max(a.index, b.index)) for a, b in topology.bonds}
            for first, second in sorted(bonds - known):
                topology.add_bond(topology.atom(first), topology.atom(second))
        labels = [_label(line[12:16], line[_RESIDUE_NAME], line[26:27]) for line in atoms]
        return Structure(topology, self.first_frame(), labels=labels if len(labels) == topology.n_atoms else None)


@lru_cache(maxsize=1024)
def _label(*fields: bytes) -> AtomLabel:
    return AtomLabel(*(field.decode("latin-1").strip() for field in fields))


def _labels_digest(lines: Sequence[bytes]) -> int:
    import xxhash

    return xxhash.xxh3_64_intdigest(b"".join([line[_LABEL] for line in lines]))
