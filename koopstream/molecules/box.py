"""The periodic box."""

import numpy as np


def box_from_cell(lengths: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return (frames, 3, 3) box vectors: the first along x, and the second in the xy plane."""
    a, b, c = np.asarray(lengths, float).T
    cos_alpha, cos_beta, cos_gamma = np.where(degrees == 90, 0.0, np.cos(np.radians(np.asarray(degrees, float)))).T
    with np.errstate(invalid="ignore", divide="ignore"):
        sin_gamma = np.sqrt(1 - cos_gamma**2)
        cx, cy = c * cos_beta, c * (cos_alpha - cos_beta * cos_gamma) / sin_gamma
        cz, zero = np.sqrt(c**2 - cx**2 - cy**2), np.zeros(len(a))
        box = np.array([[a, zero, zero], [b * cos_gamma, b * sin_gamma, zero], [cx, cy, cz]]).transpose(2, 0, 1)
    has_box = (a > 0) & (b > 0) & (c > 0)
    return np.where(has_box[:, None, None], box, 0.0)
