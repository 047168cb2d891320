"""Undoing HDF5's shuffle filter, which stores all first bytes, then all second bytes, and so on."""

import numpy as np

from .jit import frozen, kernel


@kernel
def _interleave(planes: np.ndarray, out: np.ndarray) -> None:
    count, size = np.uint64(len(out)), out.itemsize
    for index in range(count):
        value = np.uint64(0)
        for byte in range(size):
            value |= np.uint64(planes[np.uint64(byte) * count + index]) << np.uint64(8 * byte)
        out[index] = value


def unshuffle(planes: np.ndarray, itemsize: int) -> np.ndarray:
    if itemsize not in (4, 8):
        return np.ascontiguousarray(planes.reshape(itemsize, -1).T).ravel()
    out = np.empty(len(planes) // itemsize, f"<u{itemsize}")
    _interleave(frozen(planes), out)
    return out.view(np.uint8)
