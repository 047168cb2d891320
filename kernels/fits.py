"""Fitting frames to reference structures in float64. A frame is a row that starts with x, y and z of each atom."""

import numpy as np

from .jit import inlined, kernel
from .lanes import (
    LANES,
    Vector,
    centre_of,
    cross,
    dot,
    empty_rows,
    exact_position,
    gather,
    in_any,
    in_lane,
    like,
    minus,
    plus_times,
    size,
    sqrt,
    squared_distance,
    where,
)
from .scratch import zeros


@inlined
def _overlap(block: np.ndarray, centre: Vector, reference: np.ndarray) -> tuple[Vector, Vector, Vector]:
    """Return the rows of (frame − centre)ᵀ reference."""
    zero = like(centre[0], 0)
    u = v = w = zero, zero, zero
    for atom in range(len(reference)):
        x, y, z = minus(exact_position(block, atom), centre)
        there = reference[atom, 0], reference[atom, 1], reference[atom, 2]
        u, v, w = plus_times(u, x, there), plus_times(v, y, there), plus_times(w, z, there)
    return u, v, w


@kernel
def rmsd(frames: np.ndarray, atoms: np.ndarray, references: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[i, j]` with the least RMSD of frame i to the centred (atoms, 3) reference j.

    The best overlap is the largest root of a quartic (Theobald 2005), found by Newton's method from above.
    """
    block, sizes = empty_rows(3 * len(atoms), frames.dtype), zeros(len(references), np.float64)
    for j in range(len(references)):
        for value in references[j].flat:
            sizes[j] += value * value
    for first in range(0, len(frames), LANES):
        gather(frames, first, atoms, block)
        centre = centre_of(block, 0, len(atoms))
        own_size = like(centre[0], 0)
        for atom in range(len(atoms)):
            own_size = own_size + squared_distance(exact_position(block, atom), centre)
        for j in range(len(references)):
            u, v, w = _overlap(block, centre, references[j])
            vw, wu, uv = cross(v, w), cross(w, u), cross(u, v)
            norm, determinant = dot(u, u) + dot(v, v) + dot(w, w), dot(u, vw)
            minors = dot(vw, vw) + dot(wu, wu) + dot(uv, uv)
            bound = root = (own_size + sizes[j]) / 2
            for _ in range(100):
                excess = root * root - norm
                slope = 4 * root * excess - 8 * determinant
                step = where(slope > 0, (excess * excess - 8 * determinant * root - 4 * minors) / slope, 0)
                is_moving = step > 1e-14 * root
                if not in_any(is_moving):
                    break
                root = where(is_moving, root - step, root)
            least = sqrt(2 * size(bound - root) / len(atoms))
            for lane in range(min(LANES, len(frames) - first)):
                out[first + lane, j] = in_lane(least, lane)


@kernel
def overlaps(
    frames: np.ndarray, atoms: np.ndarray, reference: np.ndarray, centres: np.ndarray, out: np.ndarray
) -> None:
    """Write each frame's centre, and its (3, 3) overlap with a centred reference."""
    block = empty_rows(3 * len(atoms), frames.dtype)
    for first in range(0, len(frames), LANES):
        gather(frames, first, atoms, block)
        centre = centre_of(block, 0, len(atoms))
        overlap = _overlap(block, centre, reference)
        for lane in range(min(LANES, len(frames) - first)):
            for row in range(3):
                centres[first + lane, row] = in_lane(centre[row], lane)
                for column in range(3):
                    out[first + lane, row, column] = in_lane(overlap[row][column], lane)


@kernel
def move(frames: np.ndarray, atoms: np.ndarray, rotations: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[frame, atom]` with position @ rotation + shift."""
    one, two = np.uint64(1), np.uint64(2)
    for t in range(len(frames)):
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotations[t, 0], rotations[t, 1], rotations[t, 2]
        dx, dy, dz = shifts[t]
        for index in range(len(atoms)):
            column = np.uint64(3 * atoms[index])
            x, y, z = frames[t, column], frames[t, column + one], frames[t, column + two]
            out[t, index, 0] = x * xx + y * yx + z * zx + dx
            out[t, index, 1] = x * xy + y * yy + z * zy + dy
            out[t, index, 2] = x * xz + y * yz + z * zz + dz
