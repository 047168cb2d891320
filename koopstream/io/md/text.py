"""The text formats that mdtraj reads, whole. What it passes over in them is put right here."""

import itertools
import math
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...base.errors import InputError, size_text
from ...molecules.frames import OPEN_EDGE, Frames, box_from_cell
from ...molecules.structure import AtomLabel, Structure
from ..file import File
from .libraries import by_library
from .memory import HeldReader

if TYPE_CHECKING:
    import mdtraj

_AXES = ((b"x", b"y", b"z"), (b"xs", b"ys", b"zs"), (b"xu", b"yu", b"zu"), (b"xsu", b"ysu", b"zsu"))
_IN_ANGSTROM = (b"real", b"metal", b"lj")
_LARGEST = 500_000_000  # bytes
_AMBER_TEXT = (".mdcrd", ".crd", ".trj", ".x", ".crdbox")
_AMBER_RESTART = (".inpcrd", ".rst7", ".restrt", ".rst")
_LAMMPS = (".lammpstrj", ".lammpsdump", ".dump")
LOADED = (".gro", ".xyz", ".extxyz", ".arc", *_LAMMPS, *_AMBER_TEXT, *_AMBER_RESTART)


class PlainText(NamedTuple):
    lines: list[bytes]
    is_cut_short: bool
    steps: list[int] | None = None


def _check_count(name: str, found: int, n_atoms: int) -> None:
    if found != n_atoms:
        raise InputError(
            f"{name} has a frame of {found:,} atoms, but the topology has {n_atoms:,}. Give top= a topology of just "
            "the atoms that were saved."
        )


def listed_values(text: bytes, key: bytes) -> list[list[bytes]]:
    """Return the items of each array that extended XYZ gives for a key, in quotes, braces or brackets."""
    arrays = re.findall(rb"(?i)\b" + key + rb"""[ \t]*=[ \t]*("[^"]*"|'[^']*'|\{[^}]*\}|\[[^=\n]*\])""", text)
    return [re.findall(rb"[\w.+-]+", array) for array in arrays]


def _ends_within_a_number(text: bytes, places: list[list[bytes]]) -> bool:
    """The last newline is optional, so go by the decimals, where all the other atoms have the same."""
    *others, last = (len(place[-1].partition(b".")[2]) for place in places)
    return text.endswith(places[-1][-1]) and len(set(others)) == 1 and last < others[0]


def _position_column(title: bytes) -> int:
    """Extended XYZ lists its columns as name:type:count."""
    column, listed = 0, re.search(rb'(?i)\bProperties\s*=\s*"?([\w:]+)', title)
    for name, count in re.findall(rb"(\w+):\w:(\d+)", listed[1] if listed else b""):
        if name.lower() in (b"pos", b"positions"):
            return column
        column += int(count)
    return 1


def plain_xyz(text: bytes, n_atoms: int, name: str) -> PlainText:
    lines, at = text.rstrip().splitlines(), 0
    plain: list[bytes] = []
    while at < len(lines):
        if not lines[at].strip():
            at += 1
            continue
        title, *atoms = lines[at + 1 : at + 2 + n_atoms] or [b""]
        first = _position_column(title)
        places = [atom.split()[first : first + 3] for atom in atoms]
        is_last = len(plain) > 0 and at + 2 + n_atoms >= len(lines)
        if is_last and (len(atoms) < n_atoms or len(places[-1]) < 3 or _ends_within_a_number(text, places)):
            return PlainText(plain, is_cut_short=True)
        if (unit := re.search(rb"positions\{(\w+)\}", title)) and unit[1] != b"angstrom":  # as i-PI writes it
            raise InputError(f"{name} has the units {unit[1].decode()}, and only Å are read. Convert it to XTC.")
        _check_count(name, int(lines[at].split()[0]), n_atoms)
        plain += [b"%d" % n_atoms, title, *(b" ".join([b"C", *place]) for place in places)]
        at += 2 + n_atoms
    return PlainText(plain, is_cut_short=False)


def plain_dump(text: bytes, n_atoms: int, name: str) -> PlainText:
    """Atoms are put in the order of their ids, whatever those are."""
    plain: list[bytes] = []
    steps: list[int] = []
    first_ids, step, box = None, 0, []
    items = [item.splitlines() or [b""] for item in re.split(rb"(?m)^ITEM: ", text)[1:]]
    for number, (head, *body) in enumerate(items, start=1):
        words, rows = head.split(), [line.split() for line in body if line.strip()]
        is_last = number == len(items) and len(plain) > 0
        if words[:1] != [b"ATOMS"] and is_last:
            return PlainText(plain, True, steps)
        if words == [b"TIMESTEP"]:
            step = int(rows[0][0])
        elif words == [b"UNITS"] and rows[0][0] not in _IN_ANGSTROM:
            raise InputError(f"{name} has the units {rows[0][0].decode()}, and only Å are read. Convert it to XTC.")
        elif words[:2] == [b"BOX", b"BOUNDS"]:
            if b"abc" in words:
                raise InputError(f"{name} has a general triclinic box. Dump it without triclinic/general.")
            box = [b"ITEM: " + head + b" pp pp pp" * (len(words[2:]) == 0 or words[-1] == b"yz"), *body[:3]]
        elif words[:1] == [b"ATOMS"]:
            columns = words[1:] or [b"id", b"type", *_AXES[1]]
            if is_last and (len(rows) < n_atoms or len(rows[-1]) < len(columns) or not text[-1:].isspace()):
                return PlainText(plain, True, steps)
            _check_count(name, len(rows), n_atoms)
            axes = next((axes for axes in _AXES if set(axes) <= set(columns)), None)
            if axes is None or b"id" not in columns:
                raise InputError(f"{name} lacks the ids or the coordinates of its atoms. Dump id with x, y and z.")
            of_id, of_axes = columns.index(b"id"), [columns.index(axis) for axis in axes]
            by_id = dict(sorted((int(row[of_id]), b" ".join([row[axis] for axis in of_axes])) for row in rows))
            if list(by_id) != (first_ids := first_ids or list(by_id)) or len(by_id) < n_atoms:
                raise InputError(
                    f"{name} has other atoms at step {step} than before. Dump a group that stays the same."
                )
            plain += [b"ITEM: TIMESTEP", b"%d" % step, b"ITEM: NUMBER OF ATOMS", b"%d" % n_atoms, *box]
            plain.append(b"ITEM: ATOMS id type " + b" ".join(axes))
            plain += [b"%d 1 %s" % numbered for numbered in enumerate(by_id.values(), start=1)]
            steps.append(step)
    return PlainText(plain, False, steps)


def is_lammps_dump(file: File) -> bool:
    return file.plain_head.startswith(b"ITEM: ")


class LoadedReader(HeldReader):
    steps: Sequence[int] | None = None

    def __init__(self, file: File) -> None:
        import mdtraj

        super().__init__(file)
        if self.content.size() > _LARGEST:
            raise InputError(
                f"{self.name} cannot be read in parts and is larger than {size_text(_LARGEST)}. Convert it to "
                "XTC, DCD or NetCDF."
            )
        ending = _usual_ending(file)
        names_atoms = ending in (".gro", ".arc")
        with self.content.as_plain_file(ending) as path, tempfile.NamedTemporaryFile(suffix=ending) as rewritten:
            is_cut_short = False
            if names_atoms:
                with by_library("mdtraj", self.name):
                    trajectory = mdtraj.load(path)
                self.labels = _gro_labels(path, trajectory.n_atoms) if ending == ".gro" else None
            else:
                structure = file.topology()
                if rewrite := {".xyz": plain_xyz, ".lammpstrj": plain_dump}.get(ending):
                    with by_library("koopstream", self.name):
                        lines, is_cut_short, self.steps = rewrite(
                            Path(path).read_bytes(), structure.topology.n_atoms, self.name
                        )
                    Path(path := rewritten.name).write_bytes(b"\n".join([*lines, b""]))
                _check_before(ending, path, structure, self.name)
                with by_library("mdtraj", self.name):
                    trajectory = mdtraj.load(path, top=structure.topology)
            has_time = ending == ".gro" and _gro_has_times(trajectory)
            self._hold(trajectory, has_time, names_atoms)
            self._start(self.n_atoms, self.length, is_cut_short)
            if ending == ".mdcrd" and self.boxes is not None:
                self.boxes = _amber_boxes(trajectory, structure, self.name)
            elif ending == ".xyz":
                self.boxes = _lattices(path, len(trajectory), self.name)
            elif ending == ".lammpstrj":
                with by_library("koopstream", self.name):
                    self.xyz, self.boxes = _lammps_frames(path, trajectory)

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


def _gro_labels(path: str, n_atoms: int) -> list[AtomLabel]:
    with open(path, encoding="latin-1") as lines:
        return [AtomLabel(line[10:15].strip(), line[5:10].strip()) for line in itertools.islice(lines, 2, 2 + n_atoms)]


def _gro_has_times(trajectory: "mdtraj.Trajectory") -> bool:
    return len(trajectory) > 1 and not np.array_equal(trajectory.time, np.arange(len(trajectory)))


def _check_before(ending: str, path: str, structure: Structure, name: str) -> None:
    """Refuse what mdtraj would read wrongly in silence."""
    n_atoms = structure.topology.n_atoms
    with open(path, "rb") as stream:
        if ending == ".mdcrd" and n_atoms > 3:
            after_frame = next(itertools.islice(stream, 1 + math.ceil(3 * n_atoms / 10), None), b"")
            is_box, is_full_line = len(after_frame.split()) == 3, len(after_frame.rstrip()) == 10 * 8
            if after_frame.strip() and not (is_box or is_full_line):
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


def _lattices(path: str, n_frames: int, name: str) -> np.ndarray | None:
    """Return the boxes of extended XYZ."""
    text = Path(path).read_bytes()
    if not (found := listed_values(text, b"Lattice")):
        return None
    try:
        boxes = 0.1 * np.array(found, float).reshape(n_frames, 3, 3)
    except ValueError as error:
        raise InputError(f"{name} does not give a Lattice of nine numbers for every frame. Mend it.") from error
    flags = next((each for each in listed_values(text, b"pbc") if len(each) == 3), [b"T"] * 3)
    is_open = np.array([flag.upper().startswith(b"F") for flag in flags])
    return None if is_open.all() else np.where(is_open[:, None], OPEN_EDGE * np.eye(3), boxes)


def _lammps_frames(path: str, trajectory: "mdtraj.Trajectory") -> tuple[np.ndarray, np.ndarray | None]:
    """Return the coordinates and boxes of a dump, which may hold fractions of the box and walls that are fixed."""
    headers = re.findall(rb"ITEM: BOX BOUNDS(.*)\n(.*)\n(.*)\n(.*)\nITEM: ATOMS(.*)", Path(path).read_bytes())
    xyz, boxes = trajectory.xyz, trajectory.unitcell_vectors
    columns, is_open = set(headers[0][-1].split()), np.array([w != b"pp" for w in headers[0][0].split()[-3:]])
    taken = next(column for column in (b"x", b"xs", b"xu", b"xsu") if column in columns)  # as mdtraj chooses
    if taken.startswith(b"xs"):
        corners = []
        for _, *lines, _ in headers[: len(trajectory)]:
            low, _, *tilts = np.array([line.split() for line in lines], float).T
            xy, xz, yz = tilts[0] if tilts else (0, 0, 0)  # the bounds of a slanted box enclose all of it
            corners.append(0.1 * (low - np.array([min(0, xy, xz, xy + xz), min(0, yz), 0])))
        xyz = 10 * xyz @ boxes + np.array(corners)[:, None]  # mdtraj took the fractions for ångström
    return xyz, None if is_open.all() else np.where(is_open[:, None], OPEN_EDGE * np.eye(3), boxes)
