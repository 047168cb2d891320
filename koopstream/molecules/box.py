"""The periodic box."""

import numpy as np

from .frames import Frames

OPEN_EDGE = 1e4  # nm; stands for a direction that is not periodic
# Atoms in a nm³. Diamond has 176; models in reduced units that are read as ångström come near 1,000.
_DENSEST_MATTER, _DENSEST_MODEL = 250, 2000
_SMALLEST_VOLUME = 0.002  # nm³


def box_from_cell(lengths: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return (frames, 3, 3) box vectors: the first along x, and the second in the xy plane."""
    lengths = np.asarray(lengths, float)
    is_open = (lengths == 0) & lengths.any(axis=1, keepdims=True)  # as AMBER's convention writes a slab
    a, b, c = np.where(is_open, OPEN_EDGE, lengths).T
    degrees = np.where(degrees == 0, 90, degrees)
    cos_alpha, cos_beta, cos_gamma = np.where(degrees == 90, 0.0, np.cos(np.radians(np.asarray(degrees, float)))).T
    with np.errstate(invalid="ignore", divide="ignore"):
        sin_gamma = np.sqrt(1 - cos_gamma**2)
        cx, cy = c * cos_beta, c * (cos_alpha - cos_beta * cos_gamma) / sin_gamma
        cz, zero = np.sqrt(c**2 - cx**2 - cy**2), np.zeros(len(a))
        box = np.array([[a, zero, zero], [b * cos_gamma, b * sin_gamma, zero], [cx, cy, cz]]).transpose(2, 0, 1)
    has_box = ~((a <= 0) | (b <= 0) | (c <= 0))  # a NaN stays one
    return np.where(has_box[:, None, None], box, 0.0)


def is_placeholder(box: np.ndarray, n_atoms: int, holds_polymer: bool) -> np.ndarray:
    """Mark the (frames, 3, 3) boxes that the atoms could not fit into, such as a PDB file's cell of 1 Å."""
    volume = np.abs(box[:, 0, 0] * box[:, 1, 1] * box[:, 2, 2].astype(float))
    most_atoms = volume * (_DENSEST_MATTER if holds_polymer else _DENSEST_MODEL)
    return (most_atoms < n_atoms) | (volume < _SMALLEST_VOLUME)


def turn_upright(frames: Frames) -> None:
    """Rotate each frame with its box, until the first vector lies along x and the second in the xy plane."""
    box = frames.box
    is_turned = (box[:, 0, 1] != 0) | (box[:, 0, 2] != 0) | (box[:, 1, 2] != 0) | (np.einsum("fii->fi", box) < 0).any(1)
    if not (is_turned := is_turned & np.isfinite(box).all(axis=(1, 2))).any():
        return
    vectors = box[is_turned].astype(float)
    vectors[np.linalg.det(vectors) < 0, 2] *= -1  # the same lattice, and no mirror image of the molecule
    rotation, upper = np.linalg.qr(vectors.transpose(0, 2, 1))
    signs = np.where(np.einsum("fii->fi", upper) < 0, -1.0, 1.0)
    frames.xyz[is_turned] = frames.xyz[is_turned] @ (rotation * signs[:, None, :])
    box[is_turned] = (upper * signs[:, :, None]).transpose(0, 2, 1)


def nearest_lengths(frames: Frames, pairs: np.ndarray) -> np.ndarray:
    """Return the distances of pairs of atoms in the first frame, by their nearest images."""
    from koopstream_kernels.images import nearest_lengths as lengths

    return lengths(frames.rows[0].copy(), frames.box[0].copy(), np.ascontiguousarray(pairs, np.int64))
