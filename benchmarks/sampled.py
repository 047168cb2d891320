"""Exact answers for Müller–Brown as seen in frames one time unit apart, which miss brief visits to the states."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import ive

import koopstream as ks
from koopstream.systems.jump import grid_generator

Region = Callable[[np.ndarray], np.ndarray]
_DIFFUSION = 0.1


class Answers(NamedTuple):
    flux: float
    rate: float
    mfpt: float  # from B to A


# What `sampled_answers` gives for the system's own discs, at a spacing of 0.02.
DISCS = Answers(flux=2.95e-3, rate=3.59e-3, mfpt=60.8)


def _propagator(generator: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with the exponential of a symmetric generator, as a Chebyshev series."""
    radius = -generator.diagonal().min()  # the spectrum lies between −2 · radius and 0
    shifted = sparse.csr_array(generator / radius + sparse.eye_array(generator.shape[0]))
    coefficients = ive(np.arange(int(7 * np.sqrt(radius)) + 10), radius)

    def propagate(vector: np.ndarray) -> np.ndarray:
        before, term = vector, shifted @ vector
        total = coefficients[0] * vector
        for coefficient in coefficients[1:]:
            total += 2 * coefficient * term
            before, term = term, 2 * (shifted @ term) - before
        return total

    return propagate


def sampled_answers(A: Region, B: Region, spacing: float) -> Answers:
    """Solve with the grid's propagator over one frame. Every function carries a factor √π, which makes it symmetric."""
    axes = [np.arange(low, low + 4 + spacing / 2, spacing) for low in (-2.5, -1.5)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    energy = ks.systems.mueller_brown().potential(points)
    rates = grid_generator(energy.reshape(len(axes[0]), -1), [spacing] * 2, _DIFFUSION, heat_bath=True)
    diagonal = sparse.diags_array(rates.diagonal())
    jumps = rates - diagonal
    propagate = _propagator(sparse.csr_array(jumps.multiply(jumps.T).sqrt() + diagonal))
    root = np.sqrt(np.exp(-energy) / np.exp(-energy).sum())

    def solve(domain: np.ndarray, source: np.ndarray) -> np.ndarray:
        operator = LinearOperator(rates.shape, lambda vector: vector - domain * propagate(domain * vector), dtype=float)
        return cg(operator, domain * source, rtol=1e-7)[0]

    a, b = A(points), B(points)
    committor = b * root + solve(~(a | b), propagate(b * root))
    flux = float((a * root) @ propagate(committor))
    times = solve(~a, root)
    return Answers(flux, flux / float(1 - root @ committor), float((b * root) @ times / (root[b] @ root[b])))
