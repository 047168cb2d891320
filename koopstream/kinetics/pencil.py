"""The algebra of two lags. docs/methods.md derives it.

Once the motion within wells has died out, the counts are C(t) = Bᵀ diag(r) exp(K t) B, whatever the states and the
starts. K has the rates, B each well's distribution over the states, and r the pairs that start in each. So for any
functions U and V of the states, G(t) = Uᵀ C(t) V gives G(a)⁻¹ G(b) = (BV)⁻¹ exp(K (b − a)) (BV), if r is the same.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..base.errors import collecting_warnings
from ..engine.sparse_sums import SparseSums
from ..markov import chains
from ..markov.counts import Counts
from ..markov.pcca import inner_simplex
from .rate_matrices import modes_of, valid_rates

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "np.ndarray | csr_array"
_DENSE = 300  # states
_CORE = 0.9  # the membership from which a state counts towards its well's corner
_PUREST, _MOST_MOVED = 0.25, 0.2  # a share of a well, and a change in membership
_COMMON = 0.1  # a population
_TINY = 1e-12


class Window(NamedTuple):
    """Two lags. A first lag of 0 stands for the first frames themselves."""

    first: int
    last: int


def _on_states(sums: SparseSums, size: int, states: np.ndarray) -> Matrix:
    matrix = sums.dense(size) if size <= _DENSE else sums.matrix(size)
    return matrix if len(states) == size else matrix[states][:, states]


def counts_at(counts: Counts, lag: int, states: np.ndarray) -> Matrix:
    return _on_states(counts.term("counts", lag), counts.n_states, states)


def shares(weights: np.ndarray) -> np.ndarray:
    """Scale each row to a sum of 1."""
    sums = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(sums != 0, sums, np.inf)


@dataclass(frozen=True, eq=False)
class TwoLags:
    """The counts of a window, with equal row sums."""

    window: Window
    early: Matrix
    late: Matrix
    rescaled: float  # the share of the pairs by which the stored row sums differed

    @classmethod
    def of(cls, counts: Counts, window: Window, states: np.ndarray) -> "TwoLags":
        late, (first, last) = counts_at(counts, window.last, states), window
        starts = late.sum(axis=1)
        if not first:
            return cls(
                window, _on_states(SparseSums.of_entries(states, states, starts), counts.n_states, states), late, 0
            )
        sums = counts.term("counts", first)
        if (to_same_starts := counts.terms.get(f"starts {first}/{last}")) is not None:
            sums = sums + to_same_starts
        early = _on_states(sums, counts.n_states, states)
        own = early.sum(axis=1)
        factors = np.divide(starts, own, out=np.zeros(len(own)), where=own > _TINY * own.max())
        early = early * factors[:, None]
        return cls(window, early, late * (factors > 0)[:, None], float(np.abs(own - starts).sum() / (own.sum() or 1)))

    def weighted(self, factors: np.ndarray) -> "TwoLags":
        """Weight each pair by its first state. That is only another choice of U, so any factors are right."""
        return replace(self, early=self.early * factors[:, None], late=self.late * factors[:, None])


def towards_equilibrium(counts: Counts, lag: int, states: np.ndarray) -> np.ndarray:
    """Return the Markov model's weight for each state.

    Runs that start off equilibrium within a well relax in it, which would pass for a drift between wells. Under these
    weights the singular functions are close to the slow modes, and so are blind to that.
    """
    matrix = counts[lag][states][:, states]
    connected = chains.largest_connected(matrix)
    matrix, factors = matrix[connected][:, connected], np.ones(len(states))
    if len(connected) > 1:
        with collecting_warnings(mute=True):
            ratios = chains.reversible_flows(matrix).sum(axis=1) / matrix.sum(axis=1)
        factors[connected] = ratios * matrix.sum() / (ratios @ matrix.sum(axis=1))
    return factors


class Subspace(NamedTuple):
    """Functions of the states, (states, rank). The first is the constant."""

    left: np.ndarray
    right: np.ndarray

    def first(self, rank: int) -> "Subspace":
        return Subspace(self.left[:, :rank], self.right[:, :rank])

    def project(self, matrix: Matrix) -> np.ndarray:
        return self.left.T @ (matrix @ self.right)


def singular_functions(matrix: Matrix, rank: int) -> tuple[Subspace, np.ndarray]:
    """Return the leading ones of some counts, and the correlations of all but the constant."""
    before, after = (np.sqrt(np.maximum(matrix.sum(axis=axis) / matrix.sum(), _TINY)) for axis in (1, 0))
    scaled = matrix / matrix.sum() * (1 / before)[:, None] * (1 / after)
    if isinstance(scaled, np.ndarray) or 2 * rank > len(before):
        dense = scaled if isinstance(scaled, np.ndarray) else scaled.toarray()
        left, values, right = np.linalg.svd(dense - np.outer(before, after))
    else:
        from scipy.sparse.linalg import aslinearoperator, svds

        constant = aslinearoperator(before[:, None]) @ aslinearoperator(after[None])
        start = np.random.default_rng(0).normal(size=len(before))
        left, values, right = svds(aslinearoperator(scaled.tocsr()) - constant, rank - 1, v0=start, tol=1e-6)
    order = np.argsort(-values, kind="stable")[: rank - 1]
    left, right = np.column_stack([before, left[:, order]]), np.column_stack([after, right[order].T])
    return Subspace(left / before[:, None], right / after[:, None]), values[order]


def slow_subspace(pair: TwoLags, rank: int) -> Subspace:
    return singular_functions(pair.early + pair.late, rank)[0]


def _logarithms(eigenvalues: np.ndarray) -> np.ndarray:
    """Noise can make a mode grow, or change its sign. It then decays as slowly, or as quickly, as can be told."""
    is_noise = (eigenvalues.imag == 0) & (eigenvalues.real <= 0)
    sizes = np.where(is_noise, _TINY, np.clip(np.abs(eigenvalues), _TINY, 1 - _TINY))
    return np.log(sizes) + 1j * np.where(is_noise, 0, np.angle(eigenvalues))


def timescales_of(early: np.ndarray, late: np.ndarray, window: Window) -> np.ndarray:
    """Return those of projected counts, or of stacks of them, slowest first. The constant is left out."""
    eigenvalues = np.linalg.eigvals((np.linalg.pinv(early) @ late)[..., 1:, 1:])
    return -np.sort((window.last - window.first) / _logarithms(eigenvalues).real)


def _generator(step: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithm of G(a)⁻¹ G(b) for each frame, and the equilibrium means of the functions V."""
    values, vectors = np.linalg.eig(step[1:, 1:])
    logs, inverse = _logarithms(values), np.linalg.inv(vectors)
    means = ((step[0, 1:] @ vectors / -np.expm1(logs)) @ inverse).real
    generator = np.zeros(step.shape)
    generator[1:, 1:] = ((vectors * logs) @ inverse).real / (window.last - window.first)
    generator[0, 1:] = -means @ generator[1:, 1:]
    return generator, np.r_[1, means]


def _corners(points: np.ndarray, weights: np.ndarray, cores: np.ndarray | None) -> np.ndarray:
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
    indicators: np.ndarray  # (states, wells): functions whose mean is 1 in their own well and 0 in the others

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

    def between_wells(self, matrix: Matrix) -> np.ndarray:
        """Return counts between states as the counts between the wells behind them."""
        return self.indicators.T @ (matrix @ self.indicators)

    def reordered(self, order: np.ndarray) -> "Wells":
        return Wells(
            self.rates[np.ix_(order, order)], self.emissions[order], self.populations[order], self.indicators[:, order]
        )

    def purified(self, pair: TwoLags) -> "Wells":
        """Move each corner out to the purest quarter of its well, since a wide core holds some of the other wells.

        The states are picked by where they lead and measured by where they come from, or noise would pick them.
        """
        stationary = self.populations @ self.emissions
        is_seen = stationary > 0
        memberships = self.emissions.T * self.populations / np.where(is_seen, stationary, np.inf)[:, None]
        leading = (
            (pair.early + pair.late)
            @ self.indicators
            / np.maximum((pair.early + pair.late).sum(axis=1), _TINY)[:, None]
        )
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

    def blur(self, pair: TwoLags) -> float:
        """Return about 0 for true wells, and 0.3 or more for slices of a continuum.

        Slices show in three ways. Taken back to lag 0, the chance to stay in one is above 1. Or the states do not fit
        into a simplex, so that emissions are negative; in a rare well, noise alone makes some so. Or the rates are
        far from positive.
        """
        from scipy.linalg import expm

        at_zero = shares(self.between_wells(pair.early) @ expm(-pair.window.first * self.rates))
        outside = np.maximum(-self.emissions, 0).sum(axis=1) * np.minimum(1, np.abs(self.populations) / _COMMON)
        return float(np.diagonal(at_zero).max() - 1 + outside.max() + self.distortion)


def _solved(pair: TwoLags, subspace: Subspace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `_generator` does, and (BV)⁻¹ B, whose rows span the wells' distributions."""
    step = np.linalg.pinv(subspace.project(pair.early)) @ subspace.project(pair.late)
    spanning = subspace.left.T @ (pair.early + pair.late)
    return *_generator(step, pair.window), np.linalg.pinv(spanning @ subspace.right) @ spanning


def equilibrium_of(pair: TwoLags, subspace: Subspace) -> np.ndarray:
    """Return the stationary probability of each state, where there are no wells."""
    _, means, spanning = _solved(pair, subspace)
    return shares(np.maximum(means @ spanning, 0))


def fit_wells(pair: TwoLags, subspace: Subspace, cores: np.ndarray | None = None) -> Wells:
    """`cores`, (states, wells), marks states from which to look for each well."""
    generator, means, spanning = _solved(pair, subspace)
    sampled = shares((pair.early + pair.late).sum(axis=0))
    equilibrium = np.maximum(means @ spanning, 1e-3 * sampled)
    points = spanning.T / np.where(sampled > 0, equilibrium, np.inf)[:, None]
    # In these coordinates the first is 1, and a point's weights on the corners are its memberships.
    points = np.column_stack([points @ means, points[:, 1:]])
    memberships = points @ np.linalg.inv(_corners(points, equilibrium * (sampled > 0), cores))
    emissions = shares(memberships.T * equilibrium)
    basis = emissions @ subspace.right
    inverse = np.linalg.inv(basis)
    return Wells(basis @ generator @ inverse, emissions, means @ inverse, subspace.right @ inverse)
