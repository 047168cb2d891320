"""Distances, angles and fits of atoms, without the GIL.

A frame is a row that starts with x, y and z of each atom. Its box is three vectors, all zero for none.
"""

import numpy as np

from .jit import kernel

Vector = tuple[float, float, float]
# The reduced triangular box (ax, bx, by, cx, cy, cz), and the squared length below which a wrapped
# vector is surely the shortest.
Box = tuple[float, float, float, float, float, float, float]


@kernel
def _box(vectors: np.ndarray, periodic: bool) -> Box:
    a, b, c = vectors[0], vectors[1], vectors[2]
    ax, bx, by = np.float64(a[0]), np.float64(b[0]), np.float64(b[1])
    cx, cy, cz = np.float64(c[0]), np.float64(c[1]), np.float64(c[2])
    if not periodic or ax <= 0 or by <= 0 or cz <= 0:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    turns = np.rint(cy / by)
    cx, cy = cx - turns * bx, cy - turns * by
    cx, bx = cx - np.rint(cx / ax) * ax, bx - np.rint(bx / ax) * ax
    square = abs(bx) + abs(cx) + abs(cy) < 1e-6 * ax
    return ax, bx, by, cx, cy, cz, np.inf if square else (min(ax, by, cz) / 2) ** 2


@kernel
def _nearest_image(x: float, y: float, z: float, box: Box) -> Vector:
    ax, bx, by, cx, cy, cz, _ = box
    best, shortest = (x, y, z), x * x + y * y + z * z
    for k in range(-1, 2):
        for j in range(-1, 2):
            for i in range(-1, 2):
                u, v, w = x + i * ax + j * bx + k * cx, y + j * by + k * cy, z + k * cz
                if u * u + v * v + w * w < shortest:
                    best, shortest = (u, v, w), u * u + v * v + w * w
    return best


@kernel
def _wrap(x: float, y: float, z: float, box: Box) -> Vector:
    ax, bx, by, cx, cy, cz, surely_shortest = box
    if ax == 0:
        return x, y, z
    turns = np.rint(z * (1 / cz))
    x, y, z = x - turns * cx, y - turns * cy, z - turns * cz
    turns = np.rint(y * (1 / by))
    x, y = x - turns * bx, y - turns * by
    x -= np.rint(x * (1 / ax)) * ax
    return (x, y, z) if x * x + y * y + z * z <= surely_shortest else _nearest_image(x, y, z, box)


@kernel
def _between(row: np.ndarray, first: int, second: int) -> Vector:
    a, b, one, two = np.uint64(3 * first), np.uint64(3 * second), np.uint64(1), np.uint64(2)
    return np.float64(row[b]) - row[a], np.float64(row[b + one]) - row[a + one], np.float64(row[b + two]) - row[a + two]


@kernel
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@kernel
def _bond(row: np.ndarray, first: int, second: int, box: Box) -> Vector:
    x, y, z = _between(row, first, second)
    return _wrap(x, y, z, box)


@kernel
def closest_distances(
    frames: np.ndarray, boxes: np.ndarray, atoms: np.ndarray, ranges: np.ndarray, imaged: np.ndarray, out: np.ndarray
) -> None:
    """For each row (a, b, c, d) of `ranges`: the least distance from `atoms[a:b]` to `atoms[c:d]`."""
    for t in range(len(frames)):
        row = frames[t]
        own, none = _box(boxes[t], True), _box(boxes[t], False)
        for k in range(len(ranges)):
            box = own if imaged[k] else none
            least = np.inf
            for i in range(ranges[k, 0], ranges[k, 1]):
                for j in range(ranges[k, 2], ranges[k, 3]):
                    step = _bond(row, atoms[i], atoms[j], box)
                    squared = _dot(step, step)
                    if squared < least or np.isnan(squared):
                        least = squared
            out[t, k] = np.sqrt(least)


@kernel
def angles(frames: np.ndarray, boxes: np.ndarray, atoms: np.ndarray, imaged: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[frame, angle]` with (cos, sin) of the angles of three atoms or the torsions of four."""
    for t in range(len(frames)):
        row = frames[t]
        own, none = _box(boxes[t], True), _box(boxes[t], False)
        for k in range(len(atoms)):
            first = _bond(row, atoms[k, 0], atoms[k, 1], own if imaged[k, 0] else none)
            second = _bond(row, atoms[k, 1], atoms[k, 2], own if imaged[k, 1] else none)
            normal = _cross(first, second)
            if atoms.shape[1] == 3:
                cos, sin = -_dot(first, second), np.sqrt(_dot(normal, normal))
            else:
                other = _cross(second, _bond(row, atoms[k, 2], atoms[k, 3], own if imaged[k, 2] else none))
                cos, sin = _dot(normal, other), _dot(first, other) * np.sqrt(_dot(second, second))
            size = np.sqrt(cos * cos + sin * sin)
            out[t, k, 0], out[t, k, 1] = (1.0, 0.0) if size == 0 else (cos / size, sin / size)


@kernel
def drid(frames: np.ndarray, atoms: np.ndarray, partners: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[frame, atom]` with three moments of the reciprocal distances to the atom's partners."""
    values = np.empty(len(atoms))
    for t in range(len(frames)):
        row = frames[t]
        for i in range(len(atoms)):
            count, mean, second, third = 0, 0.0, 0.0, 0.0
            for j in range(len(atoms)):
                if partners[i, j]:
                    step = _between(row, atoms[i], atoms[j])
                    values[count] = 1 / np.sqrt(_dot(step, step))
                    mean, count = mean + values[count], count + 1
            mean /= count
            for j in range(count):
                second, third = second + (values[j] - mean) ** 2, third + (values[j] - mean) ** 3
            out[t, i, 0], out[t, i, 1], out[t, i, 2] = mean, np.sqrt(second / count), np.cbrt(third / count)


@kernel
def rmsd(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Fill `out[i, j]` with the least RMSD of two centred (structures, atoms, 3) sets.

    The best overlap is the largest root of a quartic (Theobald 2005), found by Newton's method from above.
    """
    n = first.shape[1]
    sizes = np.zeros(len(second))
    for j in range(len(second)):
        for value in second[j].flat:
            sizes[j] += value * value
    for i in range(len(first)):
        size = 0.0
        for value in first[i].flat:
            size += value * value
        for j in range(len(second)):
            u = v = w = (0.0, 0.0, 0.0)
            for atom in range(n):
                x, y, z = first[i, atom, 0], first[i, atom, 1], first[i, atom, 2]
                a, b, c = second[j, atom, 0], second[j, atom, 1], second[j, atom, 2]
                u = (u[0] + x * a, u[1] + x * b, u[2] + x * c)
                v = (v[0] + y * a, v[1] + y * b, v[2] + y * c)
                w = (w[0] + z * a, w[1] + z * b, w[2] + z * c)
            vw, wu, uv = _cross(v, w), _cross(w, u), _cross(u, v)
            norm, determinant = _dot(u, u) + _dot(v, v) + _dot(w, w), _dot(u, vw)
            minors = _dot(vw, vw) + _dot(wu, wu) + _dot(uv, uv)
            bound = root = (size + sizes[j]) / 2
            for _ in range(100):
                excess = root * root - norm
                slope = 4 * root * excess - 8 * determinant
                step = (excess * excess - 8 * determinant * root - 4 * minors) / slope if slope > 0 else 0.0
                if not step > 1e-14 * root:
                    break
                root -= step
            out[i, j] = np.sqrt(2 * abs(bound - root) / n)
