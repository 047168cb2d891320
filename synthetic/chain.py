"""Chains of sites with exact committors, times and rates."""

import numpy as np
from scipy.linalg import expm, null_space

import koopstream as ks
from koopstream import dga


class ExactChain:
    """Any chain of sites, of which `a` and `b` mark those of the two states, with the exact answers."""

    def __init__(self, matrix, stationary, a, b):
        self.matrix, self.stationary, self.a, self.b = matrix, stationary, a, b
        self.sites, between = np.arange(len(matrix))[:, None], ~(a | b)
        self.committor = b + self.solve(between, matrix @ b)
        self.time_to_b = self.solve(~b, np.ones(len(matrix)))
        self.flux = stationary[a] @ (matrix @ self.committor)[a]
        visits = np.linalg.inv(np.eye(between.sum()) - matrix[np.ix_(between, between)])
        self.rate = self.flux / (stationary @ a + (((stationary * a) @ matrix)[between] @ visits).sum())

    def solve(self, inside, right):
        found = np.zeros(len(inside))
        found[inside] = np.linalg.solve(np.eye(inside.sum()) - self.matrix[np.ix_(inside, inside)], right[inside])
        return found

    def every_path(self, length, start):
        """All paths as runs, with their probabilities: sums over these are exact expectations."""
        paths, weights = self.sites, start
        for _ in range(length):
            rows, sites = np.nonzero(self.matrix[paths[:, -1]])
            paths, weights = np.column_stack([paths[rows], sites]), weights[rows] * self.matrix[paths[rows, -1], sites]
        return ks.open(list(paths)), weights

    def simulate(self, n_runs, length, seed=0, start=None):
        """Return runs that start in equilibrium, or from the distribution `start`."""
        random, count = np.random.default_rng(seed), len(self.matrix)
        ladder = (np.cumsum(self.matrix, axis=1).clip(max=1) + np.arange(count)[:, None]).ravel()
        sites = [random.choice(count, n_runs, p=self.stationary if start is None else start)]
        for _ in range(length - 1):
            sites.append(np.searchsorted(ladder, sites[-1] + random.random(n_runs)) - count * sites[-1])
        return list(np.array(sites, np.int16).T.copy())


class Chain(ExactChain):
    """Metropolis moves in a tilted double well."""

    def __init__(self, n_sites, moves):
        x = np.linspace(-1.4, 1.4, n_sites)
        energy, a, b = 4 * (x**2 - 1) ** 2 + x / 2, x < -1, x > 1
        step = np.diag(0.45 * np.minimum(1, np.exp(-np.diff(energy))), 1)
        step += np.diag(0.45 * np.minimum(1, np.exp(np.diff(energy))), -1)
        matrix = np.linalg.matrix_power(step + np.diag(1 - step.sum(axis=1)), moves)
        super().__init__(matrix, np.exp(-energy) / np.exp(-energy).sum(), a, b)
        self.states = {"A": dga.Range(0, high=a.sum()), "B": dga.Range(0, low=(~b).sum())}


def _hopping(energy: np.ndarray, neighbours: np.ndarray, a: np.ndarray, b: np.ndarray, time: float) -> ExactChain:
    """`neighbours` has the rate of each hop on a flat landscape."""
    rates = neighbours * np.exp((energy[:, None] - energy) / 2)
    generator = rates - np.diag(rates.sum(axis=1))
    stationary = np.abs(null_space(generator.T)[:, 0])
    return ExactChain(expm(time * generator), stationary / stationary.sum(), a, b)


def coarsely_seen() -> dict[str, tuple[ExactChain, np.ndarray]]:
    """Return each chain, and the state in which each of its sites is seen."""
    x, line = np.linspace(0, 1, 45), np.eye(45, k=1) + np.eye(45, k=-1)
    rough = _hopping(1.5 * np.sin(np.pi * x) ** 2 + 0.9 * np.cos(10 * np.pi * x), line, x < 0.15, x > 0.85, 4)
    y = np.linspace(-1.3, 1.3, 24).repeat(2)  # each place, heading left and heading right
    heading = np.kron(np.eye(24, k=-1), np.diag([1, 0.3])) + np.kron(np.eye(24, k=1), np.diag([0.3, 1]))
    turning = 0.3 * np.kron(np.eye(24), 1 - np.eye(2))
    persistent = _hopping(4.5 * (y**2 - 1) ** 2, heading + turning, y < -0.9, y > 0.9, 2)
    u, v = (axis.ravel() for axis in np.meshgrid(np.linspace(-1.4, 1.4, 16), np.linspace(-1.5, 1.5, 8), indexing="ij"))
    along, across = np.kron(line[:16, :16], np.eye(8)), np.kron(np.eye(16), line[:8, :8])
    island = 3 * np.exp(-2 * u**2 - 3 * v**2)
    channels = _hopping(3 * (u**2 - 1) ** 2 + 0.5 * v**2 + island, along + across, u < -1, u > 1, 1)
    coupled = _hopping(2 * (u**2 - 1) ** 2 + 1.5 * (v - 0.9 * u) ** 2, along + 0.1 * across, u < -1, u > 1, 1)
    return {
        "A rough barrier, each site seen": (rough, np.arange(45)),
        "A rough barrier, 4 states": (rough, np.arange(45) // 12),
        "Persistent motion, its heading unseen, 8 states": (persistent, np.arange(48) // 6),
        "Two channels, not told apart, 4 states": (channels, np.arange(128) // 32),
        "A slow coordinate unseen, 16 states": (coupled, np.arange(128) // 8),
    }
