"""The least distances between groups of atoms, and contacts, with frames in the lanes.

A frame is a row that starts with x, y and z of each atom. Direct distances are float32. Those to a nearest image
are float64, since a box vector can cancel most of a coordinate.
"""

import numpy as np

from .jit import inlined, kernel
from .lanes import (
    LANES,
    Lanes,
    centre_of,
    dot,
    double,
    empty_rows,
    exact_position,
    gather,
    greater,
    in_any,
    lesser,
    like,
    load,
    minus,
    position,
    put,
    single,
    size,
    sqrt,
    squared_distance,
    store,
    where,
)
from .lattices import TABLE_ROWS, gather_lattices, into_brick, lattice_of, nearest
from .scratch import zeros

_ROUNDING = 1e-6  # relative; above the error of a float32 distance, which is three half units in the last place


@inlined
def _least_direct(block: np.ndarray, start: int, stop: int, other_start: int, other_stop: int) -> Lanes:
    """Return the least squared distance. Two atoms at a time share each load; an odd last one stands for both."""
    least = second_least = like(load(block, 0), np.inf)
    atom = start
    while atom < stop:
        first, second = position(block, atom), position(block, min(atom + 1, stop - 1))
        other = other_start
        while other < other_stop:
            there = position(block, other)
            least = lesser(least, squared_distance(first, there))
            second_least = lesser(second_least, squared_distance(second, there))
            other += 1
        atom += 2
    return lesser(least, second_least)


@inlined
def _least_exact(
    block: np.ndarray, start: int, stop: int, other_start: int, other_stop: int, table: np.ndarray
) -> Lanes:
    """Return the least squared distance to any image."""
    lattice = lattice_of(table)
    least = searched = like(lattice.safe, np.inf)
    for atom in range(start, stop):
        here = exact_position(block, atom)
        for other in range(other_start, other_stop):
            step = into_brick(minus(exact_position(block, other), here), lattice)
            least = lesser(least, dot(step, step))
    is_unsafe = least > lattice.safe
    if in_any(is_unsafe):
        for atom in range(start, stop):
            here = exact_position(block, atom)
            for other in range(other_start, other_stop):
                searched = lesser(searched, nearest(minus(exact_position(block, other), here), lattice, table)[1])
    return where(is_unsafe, searched, least)


@inlined
def _any(marks: np.ndarray) -> bool:
    found = False
    for index in range(len(marks)):
        found |= marks[index]
    return found


@inlined
def _find_damage(block: np.ndarray, starts: np.ndarray, damage: np.ndarray) -> None:
    """Give each group a NaN if some coordinate of it is not finite, else 0. A minimum would lose the NaN."""
    for group in range(len(starts) - 1):
        total = like(load(block, 0), 0)
        for row in range(3 * starts[group], 3 * starts[group + 1]):
            total = total + load(block, row) * 0
        store(damage, group, total)


@kernel
def closest_distances(
    frames: np.ndarray,
    boxes: np.ndarray,
    atoms: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    imaged: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each pair of groups, find the least distance. Group g is `atoms[starts[g] : starts[g + 1]]`."""
    block, damage = empty_rows(3 * len(atoms), np.float32), empty_rows(len(starts) - 1, np.float32)
    square, table = empty_rows(LANES, np.float32), empty_rows(TABLE_ROWS, np.float64)
    has_images, are_single_atoms = _any(imaged), len(starts) - 1 == len(atoms)
    for first in range(0, len(frames), LANES):
        gather(frames, first, atoms, block)
        _find_damage(block, starts, damage)
        if has_images:
            gather_lattices(boxes, first, table)
        for column in range(len(pairs)):
            p, q = pairs[column, 0], pairs[column, 1]
            if imaged[column]:
                distance = single(sqrt(_least_exact(block, starts[p], starts[p + 1], starts[q], starts[q + 1], table)))
            elif are_single_atoms:
                distance = sqrt(squared_distance(position(block, p), position(block, q)))
            else:
                distance = sqrt(_least_direct(block, starts[p], starts[p + 1], starts[q], starts[q + 1]))
            put(square, distance + (load(damage, p) + load(damage, q)), out, first, column)


@inlined
def _bound(block: np.ndarray, starts: np.ndarray, cutoff: float, centres: np.ndarray, reaches: np.ndarray) -> None:
    """Give each group a sphere, so wide that groups whose spheres are apart are surely not in contact."""
    for group in range(len(starts) - 1):
        x, y, z = centre_of(block, starts[group], starts[group + 1])
        centre = single(x), single(y), single(z)
        widest = like(centre[0], 0)
        for atom in range(starts[group], starts[group + 1]):
            widest = greater(widest, squared_distance(position(block, atom), centre))
        for axis in range(3):
            store(centres, 3 * group + axis, centre[axis])
        store(reaches, group, (sqrt(widest) + cutoff / 2) * (1 + 10 * _ROUNDING))


@kernel
def contacts(
    frames: np.ndarray,
    boxes: np.ndarray,
    atoms: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    imaged: np.ndarray,
    cutoff: float,
    out: np.ndarray,
) -> None:
    """Write 1 where `closest_distances` is below the cutoff, else 0; NaN for a damaged frame."""
    n_groups = len(starts) - 1
    block, centres = empty_rows(3 * len(atoms), np.float32), empty_rows(3 * n_groups, np.float32)
    reaches, damage = empty_rows(n_groups, np.float32), empty_rows(n_groups, np.float32)
    square, table = empty_rows(LANES, np.float32), empty_rows(TABLE_ROWS, np.float64)
    no_box, has_images = empty_rows(TABLE_ROWS, np.float64), _any(imaged)
    gather_lattices(zeros((1, 3, 3), np.float32), 0, no_box)
    for first in range(0, len(frames), LANES):
        gather(frames, first, atoms, block)
        _find_damage(block, starts, damage)
        _bound(block, starts, cutoff, centres, reaches)
        if has_images:
            gather_lattices(boxes, first, table)
        for column in range(len(pairs)):
            p, q = pairs[column, 0], pairs[column, 1]
            value, reach = load(damage, p) + load(damage, q), load(reaches, p) + load(reaches, q)
            if imaged[column]:
                step = minus(exact_position(centres, p), exact_position(centres, q))
                apart = nearest(step, lattice_of(table), table)[1]
                value = value + single(apart * 0)  # a damaged box
                if in_any(apart < double(reach * reach)):
                    distance = single(
                        sqrt(_least_exact(block, starts[p], starts[p + 1], starts[q], starts[q + 1], table))
                    )
                    value = where(distance < cutoff, value + 1, value)
            elif in_any(squared_distance(position(centres, p), position(centres, q)) < reach * reach):
                distance = sqrt(_least_direct(block, starts[p], starts[p + 1], starts[q], starts[q + 1]))
                # Coordinates on a grid do fall on the very cutoff. There float64 decides, alike on every CPU.
                if in_any(size(distance - cutoff) < cutoff * _ROUNDING):
                    distance = single(
                        sqrt(_least_exact(block, starts[p], starts[p + 1], starts[q], starts[q + 1], no_box))
                    )
                value = where(distance < cutoff, value + 1, value)
            put(square, value, out, first, column)
