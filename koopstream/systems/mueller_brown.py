"""The Müller–Brown system of Thiede et al. (2019), with nuisance dimensions and a grid reference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.options import real, whole
from ..dga.shapes import Ball
from .jump import grid_generator

_HEIGHT = np.array([-200.0, -100.0, -170.0, 15.0]) / 20
_XX, _XY, _YY = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
_X, _Y = np.array([[1, 0, -0.5, -1], [0, 0.5, 1.5, 1]])
_LOW, _HIGH = np.array([-2.5, -1.5]), np.array([1.5, 2.5])
_DIFFUSION, _STEP, _HIGHEST_START = 0.1, 0.01, 100.0


def _terms(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, y = frames[:, :1] - _X, frames[:, 1:2] - _Y
    return x, y, _HEIGHT * np.exp(_XX * x * x + _XY * x * y + _YY * y * y)


def _gradient(frames: np.ndarray) -> np.ndarray:
    x, y, terms = _terms(frames)
    return np.column_stack(
        [
            (terms * (2 * _XX * x + _XY * y)).sum(axis=1),
            (terms * (_XY * x + 2 * _YY * y)).sum(axis=1),
            2 * frames[:, 2:],
        ]
    )


@dataclass(frozen=True)
class Reference:
    """Answers in continuous time. Sampled frames miss brief visits to the states, and come out slower."""

    committor: Callable[[np.ndarray], np.ndarray]
    flux: float
    rate: float
    mfpt: float  # from B to A


@dataclass(frozen=True)
class MuellerBrown:
    """Brownian dynamics in the potential divided by 20, plus z² in each dimension after the second; kT is 1."""

    dimensions: int
    A: Ball
    B: Ball

    def potential(self, frames: np.ndarray) -> np.ndarray:
        return _terms(frames)[2].sum(axis=1) + (frames[:, 2:] ** 2).sum(axis=1)

    def simulate(
        self, n_runs: int = 10_000, n_steps: int = 500, every: int = 100, *, seed: int = 0
    ) -> list[np.ndarray]:
        """Return runs from uniformly drawn starts, with 0.01 · `every` time units between frames."""
        random, starts = np.random.default_rng(seed), np.zeros((0, 2))
        while len(starts) < whole("n_runs", n_runs):
            drawn = random.uniform(_LOW, _HIGH, (n_runs, 2))
            starts = np.vstack([starts, drawn[self.potential(drawn) <= _HIGHEST_START]])[:n_runs]
        frames = [x := np.hstack([starts, random.normal(0, np.sqrt(0.5), (n_runs, self.dimensions - 2))])]
        noise, whole_every = random.standard_normal(x.shape), whole("every", every)
        for step in range(1, whole("n_steps", n_steps) + 1):
            # Overdamped BAOAB: Euler, with the mean of this step's noise and the last.
            before, noise = noise, random.standard_normal(x.shape)
            x = x - _DIFFUSION * _STEP * _gradient(x) + np.sqrt(_DIFFUSION * _STEP / 2) * (before + noise)
            if step % whole_every == 0:
                frames.append(x)
        return list(np.stack(frames, axis=1))

    def reference(self, spacing: float = 0.01, *, A: Any = None, B: Any = None) -> Reference:
        """Solve on a grid in x and y, for the default states or for other functions of (x, y)."""
        from scipy.interpolate import RegularGridInterpolator
        from scipy.sparse.linalg import spsolve

        axes = [
            np.arange(low, high + spacing / 2, real("spacing", spacing)) for low, high in zip(_LOW, _HIGH, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        energy, shape = self.potential(points), tuple(map(len, axes))
        generator = grid_generator(energy.reshape(shape), [spacing] * 2, _DIFFUSION, heat_bath=True).tocsr()
        a, b = (default(points) if given is None else given(points) for given, default in ((A, self.A), (B, self.B)))
        density, between = np.exp(-energy) / np.exp(-energy).sum(), ~(a | b)
        committor, times = b.astype(float), np.zeros(len(points))
        committor[between] = spsolve(generator[between][:, between].tocsc(), -generator[between] @ committor)
        times[~a] = spsolve(generator[~a][:, ~a].tocsc(), -np.ones((~a).sum()))
        flux = float(density[a] @ (generator[a] @ committor))
        interpolate = RegularGridInterpolator(axes, committor.reshape(shape))
        low, high = points[0], points[-1]
        return Reference(
            lambda frames: interpolate(np.clip(frames[:, :2], low, high)),
            flux,
            flux / float(density @ (1 - committor)),
            float(density[b] @ times[b] / density[b].sum()),
        )


def mueller_brown(dimensions: int = 2) -> MuellerBrown:
    """Return the system, with discs of radius 0.25 on its two deepest minima as the states `A` and `B`."""
    a, b = (Ball(centre, 0.25, columns=(0, 1)) for centre in ((-0.558, 1.441), (0.623, 0.028)))
    return MuellerBrown(whole("dimensions", dimensions, 2), a, b)
