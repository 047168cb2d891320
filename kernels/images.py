"""Periodic images: nearest ones, and whole molecules.

A frame is a row that starts with x, y and z of each atom. Its box is three vectors, the first along x and the
second in the xy plane, or all zero for none.
"""

from typing import NamedTuple

import numpy as np

from .jit import inlined, kernel
from .scratch import empty

Vector = tuple[float, float, float]


class Box(NamedTuple):
    """A lattice in its most compact form."""

    ax: float
    bx: float
    by: float
    cx: float
    cy: float
    cz: float
    safe: float  # a vector whose squared length is below this is its own nearest image
    slanted: bool


@inlined
def compact_box(vectors: np.ndarray) -> Box:
    ax, bx, by = np.float64(vectors[0, 0]), np.float64(vectors[1, 0]), np.float64(vectors[1, 1])
    cx, cy, cz = np.float64(vectors[2, 0]), np.float64(vectors[2, 1]), np.float64(vectors[2, 2])
    if ax <= 0 or by <= 0 or cz <= 0:
        return Box(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, np.inf, False)
    turns = np.rint(cy / by)
    cx, cy = cx - turns * bx, cy - turns * by
    cx, bx = cx - np.rint(cx / ax) * ax, bx - np.rint(bx / ax) * ax
    damage = 0 * (ax + bx + by + cx + cy + cz)  # NaN unless all are finite
    slanted = abs(bx) + abs(cx) + abs(cy) >= 1e-6 * ax
    half = min(ax, by, cz) / 2
    return Box(ax + damage, bx, by, cx, cy, cz, half * half + damage, slanted)


@inlined
def _squared(v: Vector) -> float:
    return v[0] * v[0] + v[1] * v[1] + v[2] * v[2]


@inlined
def _into_brick(v: Vector, box: Box) -> Vector:
    """Return the nearest image, unless the box is slanted and that image is longer than `safe`."""
    x, y, z = v
    turns = np.rint(z * (1 / box.cz))
    x, y, z = x - turns * box.cx, y - turns * box.cy, z - turns * box.cz
    turns = np.rint(y * (1 / box.by))
    x, y = x - turns * box.bx, y - turns * box.by
    return x - np.rint(x * (1 / box.ax)) * box.ax, y, z


@inlined
def _nearest(v: Vector, box: Box) -> Vector:
    if box.ax == 0:
        return v
    best = x, y, z = _into_brick(v, box)
    if box.slanted and _squared(best) > box.safe:
        for k in range(-1, 2):
            for j in range(-1, 2):
                for i in range(-1, 2):
                    image = x + i * box.ax + j * box.bx + k * box.cx, y + j * box.by + k * box.cy, z + k * box.cz
                    if _squared(image) < _squared(best):
                        best = image
    return best


@inlined
def _between(row: np.ndarray, first: int, second: int) -> Vector:
    a, b, one, two = np.uint64(3 * first), np.uint64(3 * second), np.uint64(1), np.uint64(2)
    return np.float64(row[b]) - row[a], np.float64(row[b + one]) - row[a + one], np.float64(row[b + two]) - row[a + two]


@inlined
def _move(row: np.ndarray, atom: int, old: Vector, new: Vector) -> None:
    for axis in range(3):
        row[3 * atom + axis] += new[axis] - old[axis]


@kernel
def nearest_lengths(row: np.ndarray, vectors: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    box, out = compact_box(vectors), empty(len(pairs), np.float64)
    for k in range(len(pairs)):
        out[k] = np.sqrt(_squared(_nearest(_between(row, pairs[k, 0], pairs[k, 1]), box)))
    return out


@inlined
def _closest_pair(
    row: np.ndarray, box: Box, ours: np.ndarray, theirs: np.ndarray, touching: float
) -> tuple[Vector, Vector]:
    """Return the vector between the two landmarks that are closest in any image: as it is, and in that image."""
    stored = image = _between(row, ours[0], theirs[0])
    for search in range(3):  # as they are, then in the brick, then in all images
        if (search == 0 and touching == 0) or (search == 2 and not box.slanted):
            continue
        least = np.inf
        for first in ours:
            for second in theirs:
                v = _between(row, first, second)
                w = v if search == 0 else _into_brick(v, box) if search == 1 else _nearest(v, box)
                if not _squared(w) >= least and least == least:
                    least, stored, image = _squared(w), v, w
        if least < (touching * touching if search == 0 else box.safe):
            break
    return stored, image


@inlined
def _assemble(
    row: np.ndarray,
    box: Box,
    members: np.ndarray,
    fragments: np.ndarray,
    touching: float,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Grow a complex from its first fragment, each time by the one that comes closest to those placed."""
    count, (gaps, shifts, placed) = len(fragments), room
    for other in range(count):
        gaps[other], placed[other] = np.inf, False
    newest = 0
    for _ in range(count - 1):
        placed[newest], following = True, -1
        ours = members[fragments[newest, 0] : fragments[newest, 1]]
        for other in range(count):
            if placed[other]:
                continue
            stored, image = _closest_pair(row, box, ours, members[fragments[other, 0] : fragments[other, 1]], touching)
            if not _squared(image) >= gaps[other] and gaps[other] == gaps[other]:
                gaps[other] = _squared(image)
                for axis in range(3):
                    shifts[other, axis] = image[axis] - stored[axis]
            if following < 0 or (fragments[other, 3], gaps[other]) < (fragments[following, 3], gaps[following]):
                following = other
        shift = shifts[following, 0], shifts[following, 1], shifts[following, 2]
        if _squared(shift) != 0:
            for member in range(fragments[following, 0], fragments[following, 2]):
                _move(row, members[member], (0.0, 0.0, 0.0), shift)
        newest = following


@kernel
def make_whole(
    frames: np.ndarray,
    boxes: np.ndarray,
    steps: np.ndarray,
    members: np.ndarray,
    fragments: np.ndarray,
    touching: float,
) -> None:
    """Carry out a `Joining`. An atom whose place depends on a NaN becomes one."""
    count = len(fragments)
    room = empty(count, np.float64), empty((count, 3), np.float64), empty(count, np.bool_)
    for t in range(len(frames)):
        row, box = frames[t], compact_box(boxes[t])
        if box.ax == 0:
            continue
        for k in range(len(steps)):
            step = _between(row, steps[k, 1], steps[k, 0])
            if not _squared(step) < box.safe:
                _move(row, steps[k, 0], step, _nearest(step, box))
        _assemble(row, box, members, fragments, touching, room)
