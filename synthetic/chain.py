"""A chain of sites with exact committors, times and rates."""

import numpy as np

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
