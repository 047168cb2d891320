"""Text trajectories other than PDB, which are loaded whole. What mdtraj passes over in them is put right here."""

import itertools
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError, size_text
from ...molecules.frames import Frames, box_from_cell
from ...molecules.structure import AtomLabel, Structure
from ..file import File
from ..versions import version_of
from .libraries import by_library
from .memory import HeldReader
from .text_parsers import ParsedFrames, parse_lammps_dump, parse_xyz
from .waters import WATER_NAMES, Columns, repeated_waters, with_repeated_waters

if TYPE_CHECKING:
    import mdtraj

_LARGEST = 500_000_000  # bytes
_AMBER_TEXT = (".mdcrd", ".crd", ".trj", ".x", ".crdbox")
_AMBER_RESTART = (".inpcrd", ".rst7", ".restrt", ".rst")
_LAMMPS = (".lammpstrj", ".lammpsdump", ".dump")
TEXT_TRAJECTORIES = (".gro", ".xyz", ".extxyz", ".arc", *_LAMMPS, *_AMBER_TEXT, *_AMBER_RESTART)
_OWN_PARSERS = {".xyz": parse_xyz, ".lammpstrj": parse_lammps_dump}


def is_lammps_dump(file: File) -> bool:
    return file.plain_head.startswith(b"ITEM: ")


class TextTrajectoryReader(HeldReader):
    steps: Sequence[int] | None = None

    def __init__(self, file: File) -> None:
        super().__init__(file)
        self.version_held = version_of(self.path)
        if self.content.size() > _LARGEST:
            raise InputError(
                f"{self.name} cannot be read in parts and is larger than {size_text(_LARGEST)}. Convert it to "
                "XTC, DCD or NetCDF."
            )
        ending = _usual_ending(file)
        if parse := _OWN_PARSERS.get(ending):
            with self.content.reading(), self.content.open() as stream:
                text = stream.read()
            n_atoms = file.topology().topology.n_atoms
            with by_library("koopstream", self.name):
                parsed = parse(text, n_atoms, self.name)
            self._hold_parsed(parsed)
        else:
            with self.content.as_plain_file(ending) as path:
                self._load_with_mdtraj(file, path, ending)

    def _hold_parsed(self, parsed: ParsedFrames) -> None:
        self.xyz, self.boxes, is_cut_short, self.steps = parsed
        self.times, self.has_time, self.topology = np.arange(len(self.xyz)), False, None
        self._start(self.xyz.shape[1], len(self.xyz), is_cut_short)

    def _load_with_mdtraj(self, file: File, path: str, ending: str) -> None:
        import mdtraj

        structure = None if ending in (".gro", ".arc") else file.topology()
        if structure and ending == ".mdcrd":
            _check_amber_layout(path, structure.topology.n_atoms, self.name)
        with by_library("mdtraj", self.name):
            if ending == ".gro":
                trajectory, self.labels = _load_gro(path, self.name)
            else:
                trajectory = mdtraj.load(path, top=structure.topology) if structure else mdtraj.load(path)
        self._hold(trajectory, has_time=ending == ".gro" and _gro_has_times(trajectory), names_atoms=not structure)
        if structure and ending == ".mdcrd" and self.boxes is not None:
            self.boxes = _amber_boxes(trajectory, structure, self.name)

    def step(self, frame: int) -> float | None:
        return None if self.steps is None else self.steps[frame]

    def read(self, start: int, stop: int) -> np.ndarray:
        out = Frames(super().read(start, stop))
        out.time[:] = self.times[start:stop]  # stores know the file by these, even where they are no real stamps
        return out.rows


def _usual_ending(file: File) -> str:
    """Return the ending under which mdtraj knows the format."""
    if is_lammps_dump(file):
        return ".lammpstrj"
    if file.ending in _AMBER_TEXT + _AMBER_RESTART:
        second_line = [*file.plain_head.splitlines(), b"", b""][1].split()
        return ".inpcrd" if second_line and second_line[0].isdigit() else ".mdcrd"  # a restart counts its atoms
    return ".xyz" if file.ending == ".extxyz" else file.ending


def _gro_coordinates(atoms: Sequence[bytes]) -> np.ndarray:
    """The fields are as wide as their decimal points are apart."""
    point = atoms[0].index(b".", 20)
    width = atoms[0].index(b".", point + 1) - point
    fields = Columns(atoms, 20 + 3 * width).text(slice(20, None)).view(f"S{width}")
    return fields.astype(float).astype(np.float32).reshape(-1, 3)


def _load_gro(path: str, name: str) -> tuple["mdtraj.Trajectory", list[AtomLabel]]:
    """A frame is a title, the number of atoms, a line for each, and the box. mdtraj gets it without most waters."""
    import mdtraj

    lines = Path(path).read_bytes().rstrip().splitlines()
    n_atoms = int(lines[1])
    frames = [lines[first : first + n_atoms + 3] for first in range(0, len(lines), n_atoms + 3)]
    for number, frame in enumerate(frames):
        if len(frame) < n_atoms + 3 or int(frame[1]) != n_atoms:
            raise InputError(
                f"Frame {number} of {name} does not have {n_atoms:,} atoms and a box. If it was cut short, remove it."
            )
    columns = Columns(frames[0][2 : 2 + n_atoms], 20)
    kinds, of_atom = np.unique(columns.text(slice(5, 15)), return_inverse=True)  # a residue's name, then an atom's
    labels = [AtomLabel(*(field.decode("latin-1").strip() for field in (kind[5:], kind[:5]))) for kind in kinds]
    is_water = np.array([kind[:5].strip() in WATER_NAMES for kind in kinds])[of_atom]
    numbers, serials = columns.number(slice(5)), columns.number(slice(15, 20))
    counts = repeated_waters(columns.text(slice(10)), is_water, numbers, serials, of_atom)
    is_kept = [True, True, *(counts > 0).tolist(), True]
    with tempfile.NamedTemporaryFile(suffix=".gro") as short:
        for frame in frames:
            frame[1] = b"%d" % np.count_nonzero(counts)
            short.writelines(line + b"\n" for line in itertools.compress(frame, is_kept))
        short.flush()
        trajectory = mdtraj.load(short.name)
    trajectory.topology = with_repeated_waters(trajectory.topology, counts)
    trajectory.xyz = np.array([_gro_coordinates(frame[2 : 2 + n_atoms]) for frame in frames])
    return trajectory, [labels[place] for place in of_atom.tolist()]


def _gro_has_times(trajectory: "mdtraj.Trajectory") -> bool:
    return len(trajectory) > 1 and not np.array_equal(trajectory.time, np.arange(len(trajectory)))


def _check_amber_layout(path: str, n_atoms: int, name: str) -> None:
    """Refuse a file of another number of atoms, or with a box of six numbers: mdtraj would misread it in silence."""
    with open(path, "rb") as stream:
        after_frame = next(itertools.islice(stream, 1 + math.ceil(3 * n_atoms / 10), None), b"")
    is_box, is_full_line = len(after_frame.split()) == 3, len(after_frame.rstrip()) == 10 * 8
    if n_atoms > 3 and after_frame.strip() and not (is_box or is_full_line):
        raise InputError(
            f"{name} is not an AMBER text trajectory of {n_atoms:,} atoms with a box of three numbers or none. "
            "Check top=, or convert it to NetCDF with cpptraj."
        )


def _amber_boxes(trajectory: "mdtraj.Trajectory", structure: Structure, name: str) -> np.ndarray:
    """The file has only the edges of its box; the angles are in the topology."""
    angles = structure.box_angles or (90.0, 90.0, 90.0)
    if not np.isfinite(angles).all():
        raise InputError(f"{name} holds no box angles, and its topology only one of them. Convert it to NetCDF.")
    if angles == (90, 90, 90):
        return trajectory.unitcell_vectors
    return box_from_cell(trajectory.unitcell_lengths, np.tile(angles, (len(trajectory), 1)))
