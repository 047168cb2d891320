"""The two diffusions of Wu et al. (2017), as jump processes between the centres of a grid's cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.options import check_integer


def grid_generator(energy: np.ndarray, spacing: Sequence[float], diffusion: float, heat_bath: bool = False) -> Any:
    """Return the sparse generator of jumps between neighbours, with energies in kT.

    The rate is D / h² times exp(−ΔE / 2), or with `heat_bath` times 2 / (1 + exp ΔE).
    """
    from scipy import sparse

    cells, flat = np.arange(energy.size).reshape(energy.shape), energy.ravel()
    rates = sparse.csr_array((energy.size, energy.size))
    for axis, step in enumerate(spacing):
        lower, upper = (np.moveaxis(cells, axis, 0)[part].ravel() for part in (slice(-1), slice(1, None)))
        start, end = np.r_[lower, upper], np.r_[upper, lower]
        rise = flat[end] - flat[start]
        factors = 1 - np.tanh(rise / 2) if heat_bath else np.exp(-rise / 2)
        rates += sparse.csr_array((diffusion / step**2 * factors, (start, end)), rates.shape)
    return rates - sparse.diags_array(rates.sum(axis=1))


@dataclass(frozen=True, eq=False, repr=False)
class JumpProcess:
    """A reversible process on a grid, sampled without discretisation error.

    Attributes
    ----------
    centres : (cells, dimensions) ndarray
        The position of each cell.
    stationary : (cells,) ndarray
        The exact equilibrium probabilities.
    generator : (cells, cells) ndarray
        The rate of jumps from each cell to each other. Rows sum to 0.
    starts : (starting cells,) ndarray
        The numbers of the cells in which runs begin.
    dt : float
        The time between frames.
    lag, n_runs, n_steps : int
        Those that Wu et al. (2017) use. The lag is in frames.
    """

    centres: np.ndarray
    stationary: np.ndarray
    generator: np.ndarray
    starts: np.ndarray  # the cells in which runs begin
    dt: float
    lag: int
    n_runs: int
    n_steps: int

    def __repr__(self) -> str:
        return f"<jump process on {len(self.centres):,} cells, with frames {self.dt:g} apart>"

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(self.stationary)
        rates, vectors = np.linalg.eigh(root[:, None] * self.generator / root)
        return rates[::-1], vectors[:, ::-1] / root[:, None]

    @property
    def timescales(self) -> np.ndarray:
        """The exact relaxation times, (modes,), slowest first and in the unit of `dt`."""
        return -1 / self._spectrum[0][1:]

    @property
    def eigenfunctions(self) -> np.ndarray:
        """The exact slow modes on the cells, (cells, modes), of unit variance."""
        return self._spectrum[1][:, 1:]

    def simulate(self, n_runs: int | None = None, n_steps: int | None = None, *, seed: int = 0) -> list[np.ndarray]:
        """Simulate runs that start far from equilibrium.

        Parameters
        ----------
        n_runs, n_steps : int
            The number of runs, and of steps of `dt` in each. By default, as in the paper.
        seed : int
            Equal seeds give equal runs.

        Returns
        -------
        list of (n_steps + 1, dimensions) ndarray
            The positions.
        """
        from scipy.linalg import expm

        random, count = np.random.default_rng(seed), len(self.centres)
        cumulative = np.cumsum(np.maximum(expm(self.generator * self.dt), 0), axis=1)
        # With row i raised by i, one sorted search draws the next cell of every run.
        ladder = (cumulative / cumulative[:, -1:] + np.arange(count)[:, None]).ravel()
        cells = [random.choice(self.starts, check_integer("n_runs", n_runs or self.n_runs))]
        for _ in range(check_integer("n_steps", n_steps or self.n_steps)):
            found = np.searchsorted(ladder, cells[-1] + random.random(len(cells[0])), side="right")
            cells.append(np.minimum(found - count * cells[-1], count - 1))
        return list(self.centres[np.array(cells).T])


def _process(
    potential: Callable[..., np.ndarray],
    box: Sequence[tuple[float, float]],
    cells: int,
    beta: float,
    start_below: float,
    **sampling: Any,
) -> JumpProcess:
    axes = [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in box]
    grid = np.meshgrid(*axes, indexing="ij")
    energy, centres = beta * potential(*grid), np.stack(grid, axis=-1).reshape(-1, len(box))
    generator = grid_generator(energy, [axis[1] - axis[0] for axis in axes], 1 / beta).toarray()
    density = np.exp(-energy).ravel()
    return JumpProcess(
        centres, density / density.sum(), generator, np.flatnonzero(centres[:, 0] < start_below), **sampling
    )


def double_well() -> JumpProcess:
    """Return the one-dimensional double well on [0, 2] of Wu et al. (2017).

    Returns
    -------
    JumpProcess
        Its slowest timescale is 0.1815.

    Examples
    --------
    >>> import koopstream as ks
    >>> system = ks.systems.double_well()
    >>> runs = system.simulate(n_runs=3, seed=0)
    >>> len(runs), runs[0].shape, system.timescales[:1].round(4)
    (3, (101, 1), array([0.1815]))
    """

    def potential(x: np.ndarray) -> np.ndarray:
        nearness = (np.abs(x[:, None] - np.array([-0.3, 0.5, 1.0, 1.5, 2.3])) + 0.001) ** -2
        return nearness @ np.array([21.0, 4.0, 8.0, -1.0, 20.0]) / nearness.sum(axis=1)

    return _process(potential, [(0, 2)], 100, 0.3, 0.2, dt=0.002, lag=5, n_runs=500, n_steps=100)


def three_wells() -> JumpProcess:
    """Return the two-dimensional system with three wells of Wu et al. (2017).

    Returns
    -------
    JumpProcess
        Its slowest timescales are 0.7341 and 0.4460.
    """

    def potential(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        wells = ((3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0))
        return (
            sum(depth * np.exp(-((x - a) ** 2) - (y - b) ** 2) for depth, a, b in wells) + (x**4 + (y - 1 / 3) ** 4) / 5
        )

    return _process(potential, [(-2, 2), (-1.5, 2.5)], 20, 0.5, -1.5, dt=0.05, lag=2, n_runs=8000, n_steps=25)
