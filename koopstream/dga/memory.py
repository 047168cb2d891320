"""Solving with memory (Lorpaiboon et al. 2024): each lag is cut into M steps, from the same starts.

The estimate, guess + basis @ c, is propagated one step at a time. After step n, basis @ vₙ is added so that its
projection on the basis is the same again, and c is such that the last step needs no correction:

    Dₙ c + hₙ + Σ K_{n−k} v_k = 0, over k from 1 to n, for n = 1 ... M, with v_M = 0.

Dₙ and hₙ are the changes of the basis and of the guess over n steps, and Kₙ carries a correction n steps on. All
are divided by K₀ here. With M = 1 this is plain DGA, whose solvers have checked that the data determines c.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.facts import Doubt
from ..engine.pair_moments import PairMoments
from ..engine.sparse_sums import SparseSums
from ..engine.whitening import Regression, whiten
from ..markov import chains
from ..markov.chains import Matrix
from .bundles import Bundle, DriftColumns, StateColumns


class Solved(NamedTuple):
    coefficients: np.ndarray
    corrections: np.ndarray  # (M − 1, functions)
    doubt: Doubt | None = None  # on the basis


class _Step(NamedTuple):
    drift: Matrix
    gain: np.ndarray


def _residuals(steps: Sequence[_Step], carried: Sequence[Matrix]) -> list[_Step]:
    """Return −vₙ as an affine function of c. `carried[n − 1]` is Kₙ − I."""
    found: list[_Step] = []
    for step in steps:
        drift, gain = step
        for earlier, change in zip(reversed(found), carried, strict=False):
            drift = drift - earlier.drift - change @ earlier.drift
            gain = gain - earlier.gain - change @ earlier.gain
        found.append(_Step(drift, gain))
    return found


def _solve_linear(matrix: Matrix, right: np.ndarray) -> np.ndarray:
    try:
        solution = np.linalg.solve(matrix, right) if isinstance(matrix, np.ndarray) else chains.solve(matrix, right)
    except np.linalg.LinAlgError:
        solution = np.full(len(right), np.nan)
    if not np.isfinite(solution).all():
        raise InputError("The data does not determine the memory. Use fewer memory_terms=, fewer states or more runs.")
    return solution


def _with_corrections(coefficients: np.ndarray, residuals: Sequence[_Step]) -> np.ndarray:
    """Return the rows c, v₁, ..., v_{M−1}."""
    return np.array([coefficients, *(-(step.drift @ coefficients + step.gain) for step in residuals[:-1])])


def _solve(steps: Sequence[_Step], carried: Sequence[Matrix]) -> np.ndarray:
    residuals = _residuals(steps, carried)
    return _with_corrections(_solve_linear(residuals[-1].drift, -residuals[-1].gain), residuals)


def solve_stopped(
    sums: Sequence[Bundle], carried: Sequence[Bundle] | None, plain: np.ndarray, time_step: float
) -> Solved:
    """Solve a stopped problem from its sums after each step, where `plain`, the solution without memory, is defined.

    A backward problem has `carried`: the forward sums, whose transposes carry its corrections.
    """
    if "moves" in sums[0].parts:
        return _solve_counts(sums, carried, plain, time_step)
    gram = (sums[-1] if carried is None else carried[0])["gram"]
    whitening = whiten(gram, np.diagonal(gram) > 0).matrix

    def whitened(bundle: Bundle) -> _Step:
        columns = DriftColumns.split(bundle["drift"])
        return _Step(
            whitening.T @ columns.basis @ whitening, whitening.T @ (columns.guess - time_step * columns.source)
        )

    steps = [whitened(bundle) for bundle in sums]
    changes = [step.drift for step in steps] if carried is None else [whitened(bundle).drift.T for bundle in carried]
    rows = _solve(steps, changes) @ whitening.T
    return Solved(rows[0], rows[1:])


def _solve_counts(
    sums: Sequence[Bundle], carried: Sequence[Bundle] | None, plain: np.ndarray, time_step: float
) -> Solved:
    from scipy.sparse import diags_array

    size = max(
        len(plain), *(bundle[part].size for bundle in (*sums, *(carried or ())) for part in ("moves", "columns"))
    )
    kept = np.flatnonzero(np.isfinite(plain))

    def counted(bundle: Bundle) -> _Step:
        totals, moves = StateColumns.split(bundle["columns"], size), bundle["moves"].matrix(size)
        drift = -chains.laplacian(moves[kept][:, kept]) - diags_array(totals.exits[kept])
        return _Step(drift, (totals.guess_gain - time_step * totals.source)[kept])

    from_starts = sums[-1] if carried is None else carried[0]
    exits = StateColumns.split(from_starts["columns"], size).exits
    mass = (from_starts["moves"].matrix(size).sum(axis=1) + exits)[kept]
    scales = 1 / np.where(mass > 0, mass, mass.mean())  # a state where no window starts has no correction to carry
    per_mass = diags_array(scales)
    steps = [_Step(per_mass @ step.drift, scales * step.gain) for step in map(counted, sums)]
    changes = [step.drift for step in steps] if carried is None else [per_mass @ counted(b).drift.T for b in carried]
    rows = np.full((len(sums), len(plain)), np.nan)
    rows[:, kept] = _solve(steps, changes)
    return Solved(rows[0], rows[1:])


def solve_stationary(sums: Sequence[PairMoments] | Sequence[SparseSums], plain: np.ndarray) -> Solved:
    """Solve for the weight that makes the sampled distribution stationary. `plain` is that without memory."""
    moments = [pairs for pairs in sums if isinstance(pairs, PairMoments)]
    if not moments:
        return _stationary_of_counts([counts for counts in sums if isinstance(counts, SparseSums)], plain)
    whitening = whiten(moments[-1].cov_00, moments[-1].varying())
    regressions = [Regression(whitening, pairs) for pairs in moments]
    steps = [_Step(each.operator.T - np.eye(whitening.rank), each.drift) for each in regressions]
    rows = _solve(steps, [step.drift for step in steps]) @ whitening.matrix.T
    return Solved(rows[0], rows[1:])


def _stationary_of_counts(sums: Sequence[SparseSums], plain: np.ndarray) -> Solved:
    from scipy.sparse import diags_array

    size, kept = max(counts.size for counts in sums), np.flatnonzero(plain > 0)
    visits = sums[-1].matrix(size).sum(axis=1)
    per_mass = diags_array(1 / visits[kept])
    drifts = [-per_mass @ chains.laplacian(counts.matrix(size)[kept][:, kept]).T for counts in sums]
    residuals = _residuals([_Step(drift, np.zeros(len(kept))) for drift in drifts], drifts)
    # The weight is fixed only up to a factor, so that of the most probable state is set to 1 at first.
    is_pinned = np.arange(len(kept)) == (plain[kept] * visits[kept]).argmax()
    free = np.flatnonzero(~is_pinned)
    system = residuals[-1].drift
    from_pinned = system @ is_pinned.astype(float)
    weights = np.ones(len(kept))
    weights[free] = _solve_linear(system[free][:, free], -from_pinned[free])
    rows = np.zeros((len(sums), len(plain)))
    rows[:, kept] = _with_corrections(weights * visits.sum() / (weights @ visits[kept]), residuals)
    return Solved(rows[0], rows[1:])
