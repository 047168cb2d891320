"""Bond angles and torsions in float64, with frames in the lanes."""

import numpy as np

from .jit import inlined, kernel
from .lanes import LANES, Vector, cross, dot, empty_rows, exact_position, gather, minus, put, sqrt, where
from .lattices import TABLE_ROWS, gather_lattices, lattice_of, nearest


@inlined
def _step(block: np.ndarray, first: int, second: int, is_imaged: bool, table: np.ndarray) -> Vector:
    step = minus(exact_position(block, second), exact_position(block, first))
    return nearest(step, lattice_of(table), table)[0] if is_imaged else step


@kernel
def angles(
    frames: np.ndarray, boxes: np.ndarray, atoms: np.ndarray, chains: np.ndarray, imaged: np.ndarray, out: np.ndarray
) -> None:
    """Write the cosine, then the sine, of each chain of three or four places in `atoms`."""
    block, square = empty_rows(3 * len(atoms), np.float32), empty_rows(LANES, np.float32)
    table = empty_rows(TABLE_ROWS, np.float64)
    for first in range(0, len(frames), LANES):
        gather(frames, first, atoms, block)
        gather_lattices(boxes, first, table)
        for k in range(len(chains)):
            before = _step(block, chains[k, 0], chains[k, 1], imaged[k, 0], table)
            middle = _step(block, chains[k, 1], chains[k, 2], imaged[k, 1], table)
            normal = cross(before, middle)
            if chains.shape[1] == 3:
                cos, sin = 0 - dot(before, middle), sqrt(dot(normal, normal))
            else:
                other = cross(middle, _step(block, chains[k, 2], chains[k, 3], imaged[k, 2], table))
                cos, sin = dot(normal, other), dot(before, other) * sqrt(dot(middle, middle))
            length = sqrt(cos * cos + sin * sin)
            put(square, where(length == 0, 1, cos / length), out, first, 2 * k)
            put(square, where(length == 0, 0, sin / length), out, first, 2 * k + 1)
