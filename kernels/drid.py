"""Moments of each atom's reciprocal distances to its partners, in float64."""

import numpy as np

from .jit import inlined, kernel
from .lanes import (
    LANES,
    Lanes,
    Vector,
    double,
    empty_rows,
    exact_position,
    gather,
    like,
    load,
    multiply_add,
    plus,
    position,
    put,
    single,
    size,
    sqrt,
    squared_distance,
    store,
    where,
)

_BAND = 32  # atoms whose positions and sums stay in the level-1 cache
# Relative to the raw moment. A central one below this is only rounding, which a root would magnify.
_NOISE = 2e-15


@inlined
def _powers(squared: Lanes) -> Vector:
    """Return 1 / r, its square and its cube. A step of third order turns a float32 root into a float64 one."""
    guess = double(1 / sqrt(single(squared)))
    error = multiply_add(squared * guess, guess, -1)
    first = multiply_add(guess * error, multiply_add(error, 0.375, -0.5), guess)
    second = first * first
    return first, second, first * second


@inlined
def _add_to(sums: np.ndarray, atom: int, powers: Vector) -> None:
    first, second, third = plus(position(sums, atom), powers)
    store(sums, 3 * atom, first)
    store(sums, 3 * atom + 1, second)
    store(sums, 3 * atom + 2, third)


@inlined
def _sum_powers(block: np.ndarray, partners: np.ndarray, sums: np.ndarray) -> None:
    """Take each pair once, for both of its atoms."""
    zero = like(load(sums, 0), 0)
    for row in range(len(sums)):
        store(sums, row, zero)
    for band in range(0, len(partners), _BAND):
        for atom in range(band + 1, len(partners)):
            here, own = exact_position(block, atom), (zero, zero, zero)
            for other in range(band, min(band + _BAND, atom)):
                if partners[np.uint64(atom), np.uint64(other)]:
                    powers = _powers(squared_distance(here, exact_position(block, other)))
                    own = plus(own, powers)
                    _add_to(sums, other, powers)
            _add_to(sums, atom, own)


@kernel
def central_moments(
    frames: np.ndarray, atoms: np.ndarray, partners: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    """Write each atom's mean, standard deviation and third central moment. `counts` are its numbers of partners."""
    block, sums = empty_rows(3 * len(atoms), np.float32), empty_rows(3 * len(atoms), np.float64)
    square = empty_rows(LANES, np.float32)
    for first in range(0, len(frames), LANES):
        gather(frames, first, atoms, block)
        _sum_powers(block, partners, sums)
        for atom in range(len(atoms)):
            totals, count = position(sums, atom), counts[atom]
            mean, second, third = totals[0] / count, totals[1] / count, totals[2] / count
            variance, skew = second - mean * mean, third - mean * (3 * second - 2 * mean * mean)
            put(square, mean, out, first, 3 * atom)
            put(square, sqrt(where(variance < _NOISE * second, 0, variance)), out, first, 3 * atom + 1)
            put(square, where(size(skew) < _NOISE * third, 0, skew), out, first, 3 * atom + 2)
