"""Parsers of XYZ files and LAMMPS dumps, which come in more forms than mdtraj reads.

Damaged text raises `ValueError` or `IndexError`, which the reader turns into a message.
"""

import re
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...molecules.frames import OPEN_EDGE

# The columns that may hold the coordinates in a dump: plain, scaled to the box, unwrapped, or both.
_AXES = ((b"x", b"y", b"z"), (b"xs", b"ys", b"zs"), (b"xu", b"yu", b"zu"), (b"xsu", b"ysu", b"zsu"))
_IN_ANGSTROM = (b"real", b"metal", b"lj")


class ParsedFrames(NamedTuple):
    """Lengths are in nm."""

    xyz: np.ndarray
    boxes: np.ndarray | None
    is_cut_short: bool  # whether an unfinished last frame was left out
    steps: list[int] | None = None


def _check_count(name: str, found: int, n_atoms: int) -> None:
    if found != n_atoms:
        raise InputError(
            f"{name} has a frame of {found:,} atoms, but the topology has {n_atoms:,}. Give top= a topology of just "
            "the atoms that were saved."
        )


def _other_units(name: str, unit: bytes) -> InputError:
    return InputError(f"{name} has the units {unit.decode()}, and only Å are read. Convert it to XTC.")


def _in_nm(positions: list[list[bytes]], n_atoms: int) -> np.ndarray:
    """Convert the coordinates of one frame from text in Å."""
    return (0.1 * np.array(positions, float).reshape(n_atoms, 3)).astype(np.float32)


def _with_open_sides(boxes: np.ndarray, is_open: np.ndarray) -> np.ndarray | None:
    """Stretch the axes that are not periodic so far that no image along them is ever the nearest."""
    return None if is_open.all() else np.where(is_open[:, None], OPEN_EDGE * np.eye(3), boxes)


def parse_xyz(text: bytes, n_atoms: int, name: str) -> ParsedFrames:
    """Read plain or extended XYZ. A frame is a line with the number of atoms, a title, and a line for each atom."""
    lines, at, is_cut_short = text.rstrip().splitlines(), 0, False
    titles: list[bytes] = []
    frames: list[np.ndarray] = []
    while at < len(lines):
        if not lines[at].strip():
            at += 1
            continue
        title, *atoms = lines[at + 1 : at + 2 + n_atoms] or [b""]
        first = _position_column(title)
        positions = [atom.split()[first : first + 3] for atom in atoms]
        is_last = len(frames) > 0 and at + 2 + n_atoms >= len(lines)
        if is_last and (len(atoms) < n_atoms or len(positions[-1]) < 3 or _ends_within_a_number(text, positions)):
            is_cut_short = True
            break
        if (unit := re.search(rb"positions\{(\w+)\}", title)) and unit[1] != b"angstrom":  # as i-PI writes it
            raise _other_units(name, unit[1])
        _check_count(name, int(lines[at].split()[0]), n_atoms)
        if len(atoms) < n_atoms:  # the only frame is unfinished
            is_cut_short = True
            break
        titles.append(title)
        frames.append(_in_nm(positions, n_atoms))
        at += 2 + n_atoms
    return ParsedFrames(np.array(frames, np.float32).reshape(-1, n_atoms, 3), _lattices(titles, name), is_cut_short)


def _ends_within_a_number(text: bytes, positions: list[list[bytes]]) -> bool:
    """The last newline is optional. So a last number counts as cut if all the other atoms have more decimals."""
    *others, last = (len(position[-1].partition(b".")[2]) for position in positions)
    return text.endswith(positions[-1][-1]) and len(set(others)) == 1 and last < others[0]


def _position_column(title: bytes) -> int:
    """Extended XYZ lists its columns as name:type:count."""
    column, listed = 0, re.search(rb'(?i)\bProperties\s*=\s*"?([\w:]+)', title)
    for name, count in re.findall(rb"(\w+):\w:(\d+)", listed[1] if listed else b""):
        if name.lower() in (b"pos", b"positions"):
            return column
        column += int(count)
    return 1


def _arrays_named(key: bytes, text: bytes) -> list[list[bytes]]:
    """Return the items of each array that extended XYZ gives for a key, in quotes, braces or brackets."""
    arrays = re.findall(rb"(?i)\b" + key + rb"""[ \t]*=[ \t]*("[^"]*"|'[^']*'|\{[^}]*\}|\[[^=\n]*\])""", text)
    return [re.findall(rb"[\w.+-]+", array) for array in arrays]


def _lattices(titles: list[bytes], name: str) -> np.ndarray | None:
    """Return the boxes of extended XYZ."""
    text = b"\n".join(titles)
    if not (found := _arrays_named(b"Lattice", text)):
        return None
    try:
        boxes = 0.1 * np.array(found, float).reshape(len(titles), 3, 3)
    except ValueError as error:
        raise InputError(f"{name} does not give a Lattice of nine numbers for every frame. Mend it.") from error
    flags = next((each for each in _arrays_named(b"pbc", text) if len(each) == 3), [b"T"] * 3)
    return _with_open_sides(boxes, np.array([flag.upper().startswith(b"F") for flag in flags]))


def parse_lammps_dump(text: bytes, n_atoms: int, name: str) -> ParsedFrames:
    """Read a dump, whose frames are made of items. Atoms are put in the order of their ids, whatever those are."""
    frames: list[np.ndarray] = []
    steps: list[int] = []
    bounds: list[np.ndarray] = []
    box: list[list[bytes]] = []  # for each axis: low, high and tilt
    walls: list[bytes] = []  # for each axis: "pp" if it is periodic
    step, first_ids, is_scaled, is_cut_short = 0, None, False, False
    items = [item.splitlines() or [b""] for item in re.split(rb"(?m)^ITEM: ", text)[1:]]
    for number, (head, *body) in enumerate(items, start=1):
        words, rows = head.split(), [line.split() for line in body if line.strip()]
        is_last = number == len(items) and len(frames) > 0
        if words[:1] != [b"ATOMS"] and is_last:
            is_cut_short = True
        elif words == [b"TIMESTEP"]:
            step = int(rows[0][0])
        elif words == [b"UNITS"] and rows[0][0] not in _IN_ANGSTROM:
            raise _other_units(name, rows[0][0])
        elif words[:2] == [b"BOX", b"BOUNDS"]:
            if b"abc" in words:
                raise InputError(f"{name} has a general triclinic box. Dump it without triclinic/general.")
            box = [row[:3] if b"xy" in words else [*row, b"0"] for row in rows[:3]]
            walls = walls or [word for word in words[2:] if word not in (b"xy", b"xz", b"yz")] or [b"pp"] * 3
        elif words[:1] == [b"ATOMS"]:
            columns = words[1:] or [b"id", b"type", *_AXES[1]]
            if is_last and (len(rows) < n_atoms or len(rows[-1]) < len(columns) or not text[-1:].isspace()):
                is_cut_short = True
                break
            _check_count(name, len(rows), n_atoms)
            axes = next((axes for axes in _AXES if set(axes) <= set(columns)), None)
            if axes is None or b"id" not in columns:
                raise InputError(f"{name} lacks the ids or the coordinates of its atoms. Dump id with x, y and z.")
            of_id, of_axes = columns.index(b"id"), [columns.index(axis) for axis in axes]
            by_id = dict(sorted((int(row[of_id]), [row[axis] for axis in of_axes]) for row in rows))
            if first_ids is None:
                first_ids, is_scaled = list(by_id), axes[0].startswith(b"xs")
            if list(by_id) != first_ids or len(by_id) < n_atoms:
                raise InputError(
                    f"{name} has other atoms at step {step} than before. Dump a group that stays the same."
                )
            frames.append(_in_nm(list(by_id.values()), n_atoms))
            bounds.append(np.array(box, float).reshape(3, 3))
            steps.append(step)
    if not frames:
        raise ValueError("it has no whole frame")
    xyz, (corners, boxes) = np.array(frames), _dump_boxes(np.array(bounds))
    if is_scaled:
        xyz = 10 * xyz @ boxes + corners[:, None]  # they are fractions of the box, and were not in Å
    is_open = np.array([wall != b"pp" for wall in walls]).reshape(3)
    return ParsedFrames(xyz, _with_open_sides(boxes, is_open), is_cut_short, steps)


def _dump_boxes(bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's lower corner and box vectors, in nm, from its three rows of low, high and tilt."""
    from mdtraj.utils import lengths_and_angles_to_box_vectors

    low, high, (xy, xz, yz) = bounds.T
    zero = np.zeros_like(xy)
    # The bounds of a slanted box enclose all of it, so they lie this far outside its own.
    shifts = np.array([[zero, xy, xz, xy + xz], [zero, zero, zero, yz], [zero] * 4])
    low, high = low - shifts.min(axis=1), high - shifts.max(axis=1)
    a, height, depth = high - low
    # By way of lengths and angles in float32, as mdtraj holds a box: stores know their inputs by these bits.
    b, c = np.sqrt(height**2 + xy**2), np.sqrt(depth**2 + xz**2 + yz**2)
    with np.errstate(invalid="ignore"):  # an axis may have no length
        angles = np.degrees(np.arccos(np.nan_to_num([(xy * xz + height * yz) / (b * c), xz / c, xy / b])))
    lengths = 0.1 * np.array([a, b, c])
    vectors = lengths_and_angles_to_box_vectors(*lengths.astype(np.float32), *angles.astype(np.float32))
    return 0.1 * low.T, np.stack(vectors, axis=1)
