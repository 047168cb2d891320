"""The Müller–Brown system of Thiede et al. (2019), with nuisance dimensions and a grid reference."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.options import check_integer, check_number
from ..dga.regions import Ball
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
    """Answers in continuous time. Sampled frames miss brief visits to the states, and come out slower.

    Attributes
    ----------
    committor : function of frames
        The chance to reach B before A, from (frames, dimensions) to (frames,).
    flux : float
        The number of transitions from A to B in a unit of time, at equilibrium.
    rate : float
        From A to B: the flux over the share of time in which A was visited last.
    mfpt : float
        The mean first-passage time to A, from equilibrium within B.
    """

    committor: Callable[[np.ndarray], np.ndarray]
    flux: float
    rate: float
    mfpt: float  # from B to A


@dataclass(frozen=True)
class MuellerBrown:
    """Brownian dynamics in the potential divided by 20, plus z² in each dimension after the second; kT is 1.

    Attributes
    ----------
    dimensions : int
        The number of coordinates: x, y, and the nuisance dimensions.
    A, B : Ball
        The two states, in x and y.
    """

    dimensions: int
    A: Ball
    B: Ball

    def potential(self, frames: np.ndarray) -> np.ndarray:
        """Return the energy of each frame.

        Parameters
        ----------
        frames : (frames, dimensions) ndarray
            Positions; x and y alone will do.

        Returns
        -------
        (frames,) ndarray
            In kT.
        """
        return _terms(frames)[2].sum(axis=1) + (frames[:, 2:] ** 2).sum(axis=1)

    def simulate(
        self, n_runs: int = 10_000, n_steps: int = 500, every: int = 100, *, seed: int = 0
    ) -> list[np.ndarray]:
        """Simulate runs from starts that are uniform in x and y, wherever the energy is at most 100 kT.

        Parameters
        ----------
        n_runs, n_steps : int
            The number of runs, and of integration steps of 0.01 time units in each.
        every : int
            The number of steps between frames.
        seed : int
            Equal seeds give equal runs.

        Returns
        -------
        list of (n_steps // every + 1, dimensions) ndarray
            The positions.
        """
        random, starts = np.random.default_rng(seed), np.zeros((0, 2))
        while len(starts) < check_integer("n_runs", n_runs):
            drawn = random.uniform(_LOW, _HIGH, (n_runs, 2))
            starts = np.vstack([starts, drawn[self.potential(drawn) <= _HIGHEST_START]])[:n_runs]
        frames = [x := np.hstack([starts, random.normal(0, np.sqrt(0.5), (n_runs, self.dimensions - 2))])]
        noise, whole_every = random.standard_normal(x.shape), check_integer("every", every)
        for step in range(1, check_integer("n_steps", n_steps) + 1):
            # Overdamped BAOAB: Euler, with the mean of this step's noise and the last.
            before, noise = noise, random.standard_normal(x.shape)
            x = x - _DIFFUSION * _STEP * _gradient(x) + np.sqrt(_DIFFUSION * _STEP / 2) * (before + noise)
            if step % whole_every == 0:
                frames.append(x)
        return list(np.stack(frames, axis=1))

    def reference(self, spacing: float = 0.01, *, A: Any = None, B: Any = None) -> Reference:
        """Solve for the committor and the rate on a grid in x and y.

        Parameters
        ----------
        spacing : float
            Of the grid.
        A, B : function of frames
            Other states than the system's own: each takes (points, 2) and returns (points,) of bool.

        Returns
        -------
        Reference
            With `committor`, `flux`, `rate` and `mfpt`.
        """
        from scipy.interpolate import RegularGridInterpolator
        from scipy.sparse.linalg import spsolve

        axes = [
            np.arange(low, high + spacing / 2, check_number("spacing", spacing))
            for low, high in zip(_LOW, _HIGH, strict=True)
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
    """Return the Müller–Brown system of Thiede et al. (2019).

    Parameters
    ----------
    dimensions : int
        At least 2. Those after the second are harmonic, and play no part in the reaction.

    Returns
    -------
    MuellerBrown
        Its states `A` and `B` are discs of radius 0.25 on the two deepest minima.
    """
    a, b = (Ball(centre, 0.25, columns=(0, 1)) for centre in ((-0.558, 1.441), (0.623, 0.028)))
    return MuellerBrown(check_integer("dimensions", dimensions, 2), a, b)
