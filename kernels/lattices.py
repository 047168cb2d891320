"""Nearest periodic images in float64, with a box for each lane."""

from typing import NamedTuple

import numpy as np

from .images import compact_box
from .jit import inlined
from .lanes import LANES, Lanes, Vector, dot, in_any, like, load, multiply_add, plus_times, rint, size, where

_FIELDS = 10
_NEIGHBOURS = 13  # of the 26 cells around one, those whose opposite is not among them
TABLE_ROWS = _FIELDS + 4 * _NEIGHBOURS


class Lattice(NamedTuple):
    """The fields of `images.Box`. A lane with no box has zeros, and is safe at any length."""

    ax: Lanes
    bx: Lanes
    by: Lanes
    cx: Lanes
    cy: Lanes
    cz: Lanes
    back_x: Lanes  # −1 / ax
    back_y: Lanes
    back_z: Lanes
    safe: Lanes  # infinite unless the box is slanted


@inlined
def gather_lattices(boxes: np.ndarray, first: int, table: np.ndarray) -> None:
    """Fill a table with the fields of `Lattice`, then each neighbour's vector and its squared length."""
    for lane in range(LANES):
        box = compact_box(boxes[min(first + lane, len(boxes) - 1)])
        back_x, back_y, back_z = (0.0, 0.0, 0.0) if box.ax == 0 else (-1 / box.ax, -1 / box.by, -1 / box.cz)
        safe = box.safe if box.slanted else np.inf
        fields = box.ax, box.bx, box.by, box.cx, box.cy, box.cz, back_x, back_y, back_z, safe
        for row in range(_FIELDS):
            table[row, lane] = fields[row]
        for cell in range(_NEIGHBOURS):
            i, j, k = cell % 3 - 1, cell // 3 % 3 - 1, cell // 9 - 1
            x, y, z = i * box.ax + j * box.bx + k * box.cx, j * box.by + k * box.cy, k * box.cz
            for row in range(4):
                table[_FIELDS + 4 * cell + row, lane] = (x, y, z, x * x + y * y + z * z)[row]


@inlined
def lattice_of(table: np.ndarray) -> Lattice:
    ax, bx, by, cx, cy = load(table, 0), load(table, 1), load(table, 2), load(table, 3), load(table, 4)
    cz, back_x, back_y, back_z, safe = load(table, 5), load(table, 6), load(table, 7), load(table, 8), load(table, 9)
    return Lattice(ax, bx, by, cx, cy, cz, back_x, back_y, back_z, safe)


@inlined
def into_brick(v: Vector, lattice: Lattice) -> Vector:
    """Return the nearest image, unless its squared length is above `lattice.safe`."""
    x, y, z = plus_times(v, rint(v[2] * lattice.back_z), (lattice.cx, lattice.cy, lattice.cz))
    turns = rint(y * lattice.back_y)
    x, y = multiply_add(turns, lattice.bx, x), multiply_add(turns, lattice.by, y)
    return multiply_add(rint(x * lattice.back_x), lattice.ax, x), y, z


@inlined
def nearest(v: Vector, lattice: Lattice, table: np.ndarray) -> tuple[Vector, Lanes]:
    """Return the nearest image and its squared length."""
    best = v = into_brick(v, lattice)
    least = squared = dot(v, v)
    is_unsafe = squared > lattice.safe
    if in_any(is_unsafe):
        for row in range(_FIELDS, _FIELDS + 4 * _NEIGHBOURS, 4):
            shift = load(table, row), load(table, row + 1), load(table, row + 2)
            along = dot(v, shift)
            shifted = multiply_add(size(along), -2, squared + load(table, row + 3))
            image = plus_times(v, where(along > 0, like(along, -1), 1), shift)
            is_nearer = shifted < least
            best = (
                where(is_nearer, image[0], best[0]),
                where(is_nearer, image[1], best[1]),
                where(is_nearer, image[2], best[2]),
            )
            least = where(is_nearer, shifted, least)
    vector = where(is_unsafe, best[0], v[0]), where(is_unsafe, best[1], v[1]), where(is_unsafe, best[2], v[2])
    return vector, where(is_unsafe, least, squared)
