"""One sparse mode (McGibbon, Husic and Pande 2017): max xᵀCx − ρ Σ log(1 + |xᵢ|/ε) / log(1 + 1/ε), xᵀΣx ≤ 1.

Everything here is in units in which each feature has variance 1, which conditions the solver; the
penalty keeps its own units through `widths`, the ε of each feature.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..engine.model import check_definite
from ..engine.pair_moments import PairMoments
from ..engine.whitening import EPSILON, Whitening, whiten
from .reversible import shrunk

PENALTY_WIDTH = 1e-6
MOST_ITERATIONS = 5000
_MOST_ROUNDS = 400  # of 25 ADMM steps each
_FIRST_WORKING_SET = 48
_ALL_MODES_UP_TO = 400  # features; above this, Lanczos finds just the leading ones
_GREEDY_UP_TO = 20  # features in a mode


class Ellipsoid:
    """The set xᵀΣx ≤ 1."""

    def __init__(self, covariance: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(covariance)
        self.values, self.vectors = np.maximum(values, 0), np.ascontiguousarray(vectors)

    def project(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the nearest point of the set, and its Lagrange multiplier."""
        from koopstream_kernels.ellipsoid import multiplier

        rotated = point @ self.vectors
        mu = multiplier(self.values, rotated)
        return self.vectors @ (rotated / (1 + mu * self.values)), mu


@dataclass
class InnerSolver:
    """Solves min ½|x − b|² + Σ wᵢ|xᵢ| with xᵀΣx ≤ 1, on working sets that are checked against the whole problem."""

    covariance: np.ndarray
    residual: float = 0.0  # the worst with which ADMM has stopped short
    _ellipsoids: dict[bytes, Ellipsoid] = field(default_factory=dict)

    def _ellipsoid(self, features: np.ndarray) -> Ellipsoid:
        if (key := features.tobytes()) not in self._ellipsoids:
            latest = list(self._ellipsoids.items())[-3:]
            self._ellipsoids = {**dict(latest), key: Ellipsoid(self.covariance[np.ix_(features, features)])}
        return self._ellipsoids[key]

    def _on_signs(
        self, features: np.ndarray, signs: np.ndarray, target: np.ndarray, thresholds: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """With the signs known, the problem is a projection, which is solved exactly."""
        x, support = np.zeros(len(target)), features[signs != 0]
        if not len(support):
            return x, 0.0
        x[support], mu = self._ellipsoid(support).project(target[support] - thresholds[support] * signs[signs != 0])
        return x, mu

    def _excess(self, x: np.ndarray, mu: float, target: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """Return by how much each zero loading breaks its optimality condition, relative to its threshold."""
        support = np.flatnonzero(x)
        pull = np.abs(target - mu * (x[support] @ self.covariance[support]))
        return np.where(x == 0, (pull - 1e-11 * np.abs(target).max()) / np.maximum(thresholds, 1e-300) - 1, -1.0)

    def solve(self, target: np.ndarray, thresholds: np.ndarray, start: np.ndarray) -> np.ndarray:
        working = np.flatnonzero(start)
        if len(working) > _FIRST_WORKING_SET and working.tobytes() not in self._ellipsoids:
            working = np.sort(np.argsort(-np.abs(start))[:_FIRST_WORKING_SET])
        x = start
        while True:
            x, mu = self._on_working_set(working, target, thresholds, x)
            excess = self._excess(x, mu, target, thresholds)
            excess[working] = -1
            if not (violating := int((excess > 0).sum())):
                return x
            # Only ever growing, the set cannot cycle.
            working = np.union1d(working, np.argsort(-excess)[: min(violating, max(16, len(working)))])

    def _on_working_set(
        self, working: np.ndarray, target: np.ndarray, thresholds: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, float]:
        from koopstream_kernels.ellipsoid import admm

        def attempt(signs: np.ndarray) -> tuple[np.ndarray, float, bool]:
            x, mu = self._on_signs(working, signs, target, thresholds)
            return (
                x,
                mu,
                (np.sign(x[working]) == signs).all()
                and self._excess(x, mu, target, thresholds)[working].max(initial=-1) <= 0,
            )

        tried = np.sign(start[working])
        solution, mu, optimal = attempt(tried)
        if optimal:
            return solution, mu
        # ADMM only has to find the signs. Its best step is about the root of the extreme curvatures.
        ellipsoid, x = self._ellipsoid(working), start[working].copy()
        step = float(np.sqrt((1 + mu * np.median(ellipsoid.values)) * (1 + mu * ellipsoid.values[0]))) if mu else 1.0
        z, signs = x.copy(), tried
        u = mu * (self.covariance[np.ix_(working, working)] @ x) / step
        for round_ in range(_MOST_ROUNDS):
            primal, dual = admm(
                ellipsoid.vectors, ellipsoid.values, target[working], thresholds[working], step, x, z, u, 25
            )
            settled, signs = np.array_equal(signs, np.sign(x)), np.sign(x)
            if settled and not np.array_equal(signs, tried):
                solution, mu, optimal = attempt(tried := signs)
                if optimal:
                    return solution, mu
            if max(primal, dual) < 1e-12:
                break
            if round_ < _MOST_ROUNDS // 2 and not 0.2 < primal / max(dual, 1e-300) < 5:
                factor = float(np.clip(np.sqrt(primal / max(dual, 1e-300)), 0.2, 5))
                step, u = step * factor, u / factor
        self.residual = max(self.residual, primal, dual)
        solution, normal = np.zeros(len(target)), self.covariance[np.ix_(working, working)] @ z
        solution[working] = x / max(1.0, np.sqrt(x @ self.covariance[np.ix_(working, working)] @ x))
        return solution, step * float(u @ normal / max(normal @ normal, 1e-300))


@dataclass(frozen=True)
class Ascent:
    x: np.ndarray
    objectives: list[float]
    residual: float  # 0 if it converged


def objective(lagged: np.ndarray, x: np.ndarray, rho: float, widths: np.ndarray) -> float:
    return float(x @ lagged @ x - rho * np.log1p(np.abs(x) / widths).sum() / np.log1p(1 / PENALTY_WIDTH))


def ascend(
    lagged: np.ndarray,
    covariance: np.ndarray,
    start: np.ndarray,
    rho: float,
    widths: np.ndarray,
    advance: Callable[[int], object] = int,
) -> Ascent:
    """Climb from a feasible start by the minorise–maximise steps of Sriperumbudur et al. (2011).

    A loading that has reached zero meets a threshold of about ρ/ε, so most never return. The climb goes on
    among the others, and ends only when a step on the whole problem agrees.
    """
    x, objectives, residual = start, [objective(lagged, start, rho, widths)], 0.0
    scale, whole = rho / np.log1p(1 / PENALTY_WIDTH) / 2, InnerSolver(covariance)
    features, part, solver, tau = np.arange(len(x)), lagged, whole, 1e-3
    change = np.inf
    for _ in range(MOST_ITERATIONS):
        now = x[features]
        support = np.flatnonzero(now)
        gradient = now[support] @ part[support] if len(support) < len(now) / 2 else part @ now
        while True:
            new = solver.solve(now + gradient / tau, scale / tau / (np.abs(now) + widths[features]), now)
            # The step is sure to climb if C + τI is not negative along it.
            moved = new - now
            if moved @ (part @ moved) + tau * (moved @ moved) >= 0:
                break
            tau *= 4
        residual, kept = max(residual, solver.residual), np.flatnonzero(new)
        value = objective(part[np.ix_(kept, kept)], new[kept], rho, widths[features[kept]])
        change = value - objectives[-1]
        if change >= 0:
            x = np.zeros(len(x))
            x[features] = new
            objectives.append(value)
        advance(1)
        if not len(kept) or (change < 1e-9 and (change < 0 or len(kept) == len(support))):
            if solver is whole or not len(kept):
                return Ascent(x, objectives, residual if residual > 1e-6 else 0.0)
            features, part, solver = np.arange(len(x)), lagged, whole
        elif len(kept) < 0.7 * len(features):
            features = features[kept]
            part, solver = lagged[np.ix_(features, features)], InnerSolver(covariance[np.ix_(features, features)])
    return Ascent(x, objectives, max(residual, change))


def _pivoted_cholesky(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a largest set of independent features, their Cholesky factor, and the least variance left in the rest."""
    from scipy.linalg import lapack

    factor, order, rank, _ = lapack.dpstrf(correlation.T, tol=EPSILON, lower=True)
    order = order - 1
    left = correlation[order[rank:], order[rank:]] - (factor[rank:, :rank] ** 2).sum(axis=1)
    return order[:rank], np.asfortranarray(factor[:rank, :rank]), float(left.min(initial=0))


def _without_twins(correlation: np.ndarray, rank: int) -> np.ndarray:
    """Mark the first of each set of equal features. Twins would share a loading for ever, by symmetry."""
    if rank == len(correlation):
        return np.ones(rank, bool)
    return (np.abs(correlation) > 1 - 1e-13).argmax(axis=0) == np.arange(len(correlation))


@dataclass(frozen=True, eq=False)
class SparseProblem:
    """The varying features, scaled so that the shrunk covariance has a unit diagonal."""

    features: np.ndarray
    scale: np.ndarray  # a loading here is the true one times this
    deviations: np.ndarray  # of all the features
    lagged: np.ndarray
    covariance: np.ndarray  # shrunk
    shrinkage: float
    correlation: np.ndarray  # not shrunk
    widths: np.ndarray
    candidates: np.ndarray
    rank: int
    independent: np.ndarray
    factor: np.ndarray
    whitened: np.ndarray  # the lower triangle of the lagged matrix, in the basis that `factor` whitens

    @classmethod
    def of(cls, pairs: PairMoments, lag: int, shrinkage: float | str | None, standardize: bool) -> "SparseProblem":
        from scipy.linalg import lapack

        covariance, lagged, varying = pairs.cov_00, pairs.cov_0t, pairs.varying()
        deviations = np.sqrt(np.maximum(np.diagonal(covariance), 0)) * varying
        if len(features := np.flatnonzero(deviations)) < len(deviations):
            if not len(features):
                whiten(covariance, varying)  # which names the cause
            covariance, lagged = (matrix[np.ix_(features, features)] for matrix in (covariance, lagged))
        own = deviations[features]
        correlation = covariance / own / own[:, None]
        independent, factor, least = _pivoted_cholesky(correlation)
        check_definite(Whitening(factor, 0.0, least if least < -1e-7 else 0.0, int(varying.sum()) - len(features)), lag)
        rank = len(independent)
        candidates = _without_twins(correlation, len(independent))
        units = own if standardize else np.ones(len(own))
        chooser, amount = shrunk(
            correlation if standardize else covariance, np.ones(len(own), bool), shrinkage, pairs.effective_size
        )
        root = np.sqrt(np.diagonal(chooser))
        scale, chooser = root * units, chooser / root / root[:, None]
        lagged /= scale
        lagged /= scale[:, None]
        if amount:
            independent, factor, _ = _pivoted_cholesky(chooser)
        whitened, _ = lapack.dsygst(lagged[np.ix_(independent, independent)].T, factor, lower=True, overwrite_a=True)
        return cls(
            features,
            scale,
            deviations,
            lagged,
            chooser,
            amount,
            correlation,
            PENALTY_WIDTH * root,
            candidates,
            rank,
            independent,
            factor,
            whitened,
        )

    def dense_modes(self, count: int) -> np.ndarray:
        """Return the leading dense modes, (features, count)."""
        from scipy import linalg
        from scipy.sparse.linalg import LinearOperator, eigsh

        size = len(self.whitened)
        if size <= _ALL_MODES_UP_TO or count > size // 20:
            vectors = linalg.eigh(self.whitened, lower=True, subset_by_index=(size - count, size - 1))[1]
        else:
            product = LinearOperator(
                (size, size), lambda v: linalg.blas.dsymv(1.0, self.whitened, v, lower=True), dtype=float
            )
            vectors = eigsh(product, count, which="LA", v0=np.random.default_rng(0).normal(size=size), tol=1e-10)[1]
        modes = np.zeros((len(self.features), count))
        modes[self.independent] = linalg.solve_triangular(
            self.factor, vectors[:, ::-1], lower=True, trans="T", check_finite=False
        )
        return modes

    def ascend(self, start: np.ndarray, rho: float, advance: Callable[[int], object]) -> Ascent:
        if not self.candidates.all() and start[~self.candidates].any():
            start = self.refit(np.flatnonzero(self.candidates))
        return ascend(self.lagged, self.covariance, start, rho, self.widths, advance)

    def refit(self, support: np.ndarray) -> np.ndarray:
        """Return the best mode on these features, free of the penalty's bias."""
        from scipy.linalg import lapack

        within, factor, _ = _pivoted_cholesky(self.covariance[np.ix_(support, support)])
        chosen = support[within]
        whitened, _ = lapack.dsygst(self.lagged[np.ix_(chosen, chosen)].T, factor, lower=True)
        return replace(self, independent=chosen, factor=factor, whitened=whitened).dense_modes(1)[:, 0]

    def pruned(self, support: np.ndarray, size: int) -> np.ndarray:
        """Drop the features whose own share of the mode is least, until `size` are left."""
        while len(support) > size:
            mode = self.refit(support)
            support = np.flatnonzero(mode)
            unique = 1 / np.diagonal(np.linalg.inv(self.covariance[np.ix_(support, support)]))
            support = np.sort(support[np.argsort(-(mode[support] ** 2) * unique)[: max(size, int(0.9 * len(support)))]])
        return support

    def better_or_same(self, support: np.ndarray) -> np.ndarray:
        """Return as many features, added greedily, if they make a slower mode. The climb finds only a local best."""
        if len(support) > _GREEDY_UP_TO:
            return support
        own = np.diagonal(self.lagged)
        chosen = [int(np.argmax(np.where(self.candidates, own, -np.inf)))]
        while len(chosen) < len(support):
            mode = self.refit(np.array(chosen))
            value, among = mode @ (image := self.lagged @ mode), np.ix_(chosen, chosen)
            # Pair the mode with the part of each feature that the chosen ones do not explain.
            fits = np.linalg.solve(self.covariance[among], self.covariance[chosen])
            left = 1 - (fits * self.covariance[chosen]).sum(axis=0)
            if not (usable := self.candidates & (left > 1e-8)).any():
                return support
            left = np.where(usable, left, 1)
            alone = (own + (fits * (self.lagged[among] @ fits - 2 * self.lagged[chosen])).sum(axis=0)) / left
            coupling = (image - value * (self.covariance @ mode)) ** 2 / left
            gains = (alone - value) / 2 + np.sqrt((alone - value) ** 2 / 4 + coupling)
            chosen.append(int(np.argmax(np.where(usable, gains, -np.inf))))
        climbed, greedy = (mode @ self.lagged @ mode for mode in map(self.refit, (support, np.array(chosen))))
        return np.sort(chosen) if greedy > climbed + 1e-12 else support

    def deflated(self, mode: np.ndarray) -> "SparseProblem":
        """Remove a mode by the Schur complement (Mackey 2009)."""
        from scipy import linalg

        image = self.lagged @ mode
        factor = -1 / value if (value := float(mode @ image)) else 0.0
        rotated = linalg.solve_triangular(self.factor, image[self.independent], lower=True, check_finite=False)
        lagged = linalg.blas.dger(factor, image, image, a=self.lagged.T).T
        return replace(self, lagged=lagged, whitened=linalg.blas.dsyr(factor, rotated, lower=True, a=self.whitened))

    def judged(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the autocorrelations of modes without shrinkage, and their loadings on all features at variance 1."""
        standardised = modes * (self.deviations[self.features] / self.scale)[:, None]
        variances = np.einsum("ij,ij->j", standardised, self.correlation @ standardised)
        vectors = np.zeros((len(self.deviations), modes.shape[1]))
        vectors[self.features] = modes / self.scale[:, None] / np.sqrt(variances)
        return np.einsum("ij,ij->j", modes, self.lagged @ modes) / variances, vectors
