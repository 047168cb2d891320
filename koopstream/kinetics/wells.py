"""The wells behind the states, from the counts at two lags. docs/methods.md derives the algebra.

Once the motion within wells has died out, the counts are C(t) = Bᵀ diag(r) exp(K t) B, whatever the states and the
starts. K has the rates, B each well's distribution over the states, and r the pairs that start in each. So for any
functions V of the states, G(t) = Vᵀ C(t) V gives G(a)⁻¹ G(b) = (BV)⁻¹ exp(K (b − a)) (BV), if r is the same.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..markov.pcca import inner_simplex
from ..markov.windows import Window
from .count_windows import CountWindow, shares
from .rate_matrices import modes_of, valid_rates

_CORE = 0.9  # the membership from which a state counts towards its well's corner
_PUREST, _MOST_MOVED = 0.25, 0.2  # a share of a well, and a change in membership
_COMMON = 0.1  # a population
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class ProjectedCounts:
    """All that the wells need of the counts. It is small and linear in them, so a resample costs next to nothing."""

    window: Window
    functions: np.ndarray  # V, (states, rank); the first is the constant
    from_functions: np.ndarray  # Vᵀ C, (folds, 2 lags, rank, states)
    to_functions: np.ndarray  # (C(a) + C(b)) V, (folds, states, rank)

    @classmethod
    def of(cls, counts: CountWindow, functions: np.ndarray) -> "ProjectedCounts":
        by_fold = list(zip(counts.early, counts.late, strict=True))
        from_functions = np.array([[functions.T @ pairs for pairs in lags] for lags in by_fold])
        to_functions = np.array([early @ functions + late @ functions for early, late in by_fold])
        return cls(counts.window, functions, from_functions, to_functions)

    def first(self, rank: int) -> "ProjectedCounts":
        parts = self.functions[:, :rank], self.from_functions[:, :, :rank], self.to_functions[..., :rank]
        return ProjectedCounts(self.window, *parts)

    def resampled(self, draw: np.ndarray) -> "ProjectedCounts":
        """Return the sum of the folds, each taken so often."""
        sums = (np.tensordot(draw, each, 1)[None] for each in (self.from_functions, self.to_functions))
        return ProjectedCounts(self.window, self.functions, *sums)

    @cached_property
    def by_fold(self) -> np.ndarray:
        """G, as (folds, 2 lags, rank, rank)."""
        return self.from_functions @ self.functions

    @property
    def arrivals(self) -> np.ndarray:
        """Vᵀ (C(a) + C(b)). Its first row counts the pairs that end in each state."""
        return self.from_functions.sum(axis=(0, 1))


def _logarithms(eigenvalues: np.ndarray) -> np.ndarray:
    """Noise can make a mode grow, or change its sign. It then decays as slowly, or as quickly, as can be told."""
    is_noise = (eigenvalues.imag == 0) & (eigenvalues.real <= 0)
    sizes = np.where(is_noise, _TINY, np.clip(np.abs(eigenvalues), _TINY, 1 - _TINY))
    return np.log(sizes) + 1j * np.where(is_noise, 0, np.angle(eigenvalues))


def _generator(step: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithm of G(a)⁻¹ G(b) for each frame, and the equilibrium means of the functions V."""
    values, vectors = np.linalg.eig(step[1:, 1:])
    logs, inverse = _logarithms(values), np.linalg.inv(vectors)
    means = ((step[0, 1:] @ vectors / -np.expm1(logs)) @ inverse).real
    generator = np.zeros(step.shape)
    generator[1:, 1:] = ((vectors * logs) @ inverse).real / window.span
    generator[0, 1:] = -means @ generator[1:, 1:]
    return generator, np.r_[1, means]


def simplex_corners(points: np.ndarray, weights: np.ndarray, cores: np.ndarray | None) -> np.ndarray:
    """Return the corners of the simplex that holds the points. Each is the mean of a core, which averages out noise."""
    if cores is None:
        is_common = weights > 0.1 * np.median(weights[weights > 0])
        is_common |= is_common.sum() < points.shape[1]
        corners = points[is_common][inner_simplex(points[is_common, 1:])]
    else:
        corners = shares(cores.T * weights) @ points
    for _ in range(3):
        memberships = points @ np.linalg.inv(corners)
        is_core = memberships >= np.minimum(_CORE, memberships[weights > 0].max(axis=0))
        corners = shares(is_core.T * weights) @ points
    return corners


@dataclass(frozen=True, eq=False)
class Wells:
    """What two lags give, before any rate is made positive."""

    rates: np.ndarray  # K, for each frame
    emissions: np.ndarray  # B
    populations: np.ndarray
    indicators: np.ndarray  # the combinations of V whose mean is 1 in their own well and 0 in the others

    @property
    def stationary(self) -> np.ndarray:
        return shares(np.maximum(self.populations @ self.emissions, 0))

    @property
    def memberships(self) -> np.ndarray:
        return shares(np.maximum(self.emissions.T * self.populations, 0))

    @property
    def distortion(self) -> float:
        """By how much the slowest timescale changes, as a logarithm, when the rates are made positive."""
        slowest = np.sort(np.linalg.eigvals(self.rates).real)[-2]
        if slowest > -1e3 * _TINY or self.populations.min() <= 0:  # the rule on crossings tells of these
            return 0.0
        return float(abs(np.log(-slowest * modes_of(valid_rates(self.rates, self.populations))[0][0])))

    def between_wells(self, projected: np.ndarray) -> np.ndarray:
        """Return Vᵀ C V, or a stack of such, as the counts between the wells."""
        return self.indicators.T @ projected @ self.indicators

    def reordered(self, order: np.ndarray) -> "Wells":
        return Wells(
            self.rates[np.ix_(order, order)], self.emissions[order], self.populations[order], self.indicators[:, order]
        )

    def purified(self, counts: ProjectedCounts) -> "Wells":
        """Move each corner out to the purest quarter of its well, since a wide core holds some of the other wells.

        The states are picked by where they lead and measured by where they come from, or noise would pick them.
        """
        stationary = self.populations @ self.emissions
        is_seen = stationary > 0
        memberships = self.emissions.T * self.populations / np.where(is_seen, stationary, np.inf)[:, None]
        departures = counts.to_functions.sum(axis=0)
        leading = departures @ self.indicators / np.maximum(departures[:, :1], _TINY)
        corners = np.zeros(self.rates.shape)
        for well, order in enumerate(np.argsort(-leading.T, axis=1, kind="stable")):
            own = np.maximum(self.emissions[well, order], 0)
            core = order[(np.cumsum(own) - own < _PUREST) & is_seen[order]]
            corners[well] = shares(stationary[core]) @ memberships[core]
        if not (np.abs(np.diagonal(corners) - 1) < _MOST_MOVED).all():
            return self
        weights = np.linalg.inv(corners).T * self.populations
        mixing, inverse = shares(weights), np.linalg.inv(shares(weights))
        return Wells(
            mixing @ self.rates @ inverse, mixing @ self.emissions, weights.sum(axis=1), self.indicators @ inverse
        )

    def blur(self, counts: ProjectedCounts) -> float:
        """Return about 0 for true wells, and 0.3 or more for slices of a continuum.

        Slices show in three ways. Taken back to lag 0, the chance to stay in one is above 1. Or the states do not fit
        into a simplex, so that emissions are negative; in a rare well, noise alone makes some so. Or the rates are
        far from positive.
        """
        from scipy.linalg import expm

        at_zero = shares(self.between_wells(counts.by_fold[:, 0].sum(axis=0)) @ expm(-counts.window.first * self.rates))
        outside = np.maximum(-self.emissions, 0).sum(axis=1) * np.minimum(1, np.abs(self.populations) / _COMMON)
        return float(np.diagonal(at_zero).max() - 1 + outside.max() + self.distortion)


def _solved(counts: ProjectedCounts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `_generator` does, and (BV)⁻¹ B, whose rows span the wells' distributions."""
    early, late = counts.by_fold.sum(axis=0)
    return *_generator(np.linalg.pinv(early) @ late, counts.window), np.linalg.pinv(early + late) @ counts.arrivals


def equilibrium_of(counts: ProjectedCounts) -> np.ndarray:
    """Return the stationary probability of each state, where there are no wells."""
    _, means, spanning = _solved(counts)
    return shares(np.maximum(means @ spanning, 0))


def fit_wells(counts: ProjectedCounts, cores: np.ndarray | None = None) -> Wells:
    """`cores`, (states, wells), marks states from which to look for each well."""
    generator, means, spanning = _solved(counts)
    sampled = shares(counts.arrivals[0])
    equilibrium = np.maximum(means @ spanning, 1e-3 * sampled)
    points = spanning.T / np.where(sampled > 0, equilibrium, np.inf)[:, None]
    # In these coordinates the first is 1, and a point's weights on the corners are its memberships.
    points = np.column_stack([points @ means, points[:, 1:]])
    memberships = points @ np.linalg.inv(simplex_corners(points, equilibrium * (sampled > 0), cores))
    emissions = shares(memberships.T * equilibrium)
    basis = emissions @ counts.functions
    inverse = np.linalg.inv(basis)
    return Wells(basis @ generator @ inverse, emissions, means @ inverse, inverse)
