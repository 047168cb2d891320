"""The inner problem of sparse tICA: min ½|x − b|² + Σ wᵢ|xᵢ| over an ellipsoid xᵀΣx ≤ 1."""

import numpy as np

from .jit import kernel


@kernel
def multiplier(values: np.ndarray, point: np.ndarray) -> float:
    """Return the μ for which point / (1 + μ · values) is the nearest point of the ellipsoid, in Σ's eigenbasis.

    Newton's method runs on 1/√(xᵀΣx), which is concave and nearly linear in μ. From μ = 0 it therefore
    rises to the root without overshooting, in a few steps at any condition number.
    """
    mu = 0.0
    for _ in range(200):
        size = slope = 0.0
        for i in range(len(values)):
            shrink = 1 / (1 + mu * values[i])
            term = values[i] * (point[i] * shrink) ** 2
            size, slope = size + term, slope + term * values[i] * shrink
        step = (np.sqrt(size) - 1) * size / slope
        if size <= 1 + 1e-15 or step <= 1e-16 * mu:
            break
        mu += step
    return mu


@kernel
def admm(
    vectors: np.ndarray,
    values: np.ndarray,
    target: np.ndarray,
    thresholds: np.ndarray,
    step: float,
    x: np.ndarray,
    z: np.ndarray,
    u: np.ndarray,
    iterations: int,
) -> tuple[float, float]:
    """Advance x, z and the scaled dual u in place. Return the last primal and dual residuals, both relative."""
    primal = dual = np.inf
    for _ in range(iterations):
        pulled = target + step * (z - u)
        x[:] = np.sign(pulled) * np.maximum(np.abs(pulled) - thresholds, 0.0) / (1 + step)
        rotated = (x + u) @ vectors
        projected = vectors @ (rotated / (1 + multiplier(values, rotated) * values))
        u += x - projected
        primal = np.sqrt(((x - projected) ** 2).sum() / ((projected**2).sum() + 1e-300))
        dual = np.sqrt(((z - projected) ** 2).sum() / ((u**2).sum() + (projected**2).sum() / step**2 + 1e-300))
        z[:] = projected
    return primal, dual
