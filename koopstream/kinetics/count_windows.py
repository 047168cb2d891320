"""The counts of each fold at the two lags of a window, on the connected states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from ..base.errors import collecting_warnings
from ..engine.sparse_sums import SparseSums
from ..engine.store.terms import Terms
from ..markov import chains
from ..markov.chains import Matrix
from ..markov.counts import Counts
from ..markov.windows import Window

_DENSE = 300  # states
_WEIGHTS_COST = 4  # pairs that are worth one, where weights hide the number
_TINY = 1e-12


def shares(weights: np.ndarray) -> np.ndarray:
    """Scale each row to a sum of 1."""
    sums = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(sums != 0, sums, np.inf)


def summed_terms(terms: Terms, keys: Sequence[str], states: np.ndarray) -> Matrix:
    """Return the sum of those of some terms that there are, as a matrix on the states."""
    parts = [terms[key] for key in keys if key in terms] or [SparseSums(np.zeros(0, np.int64), np.zeros(0))]
    if (size := max(int(states[-1]) + 1, *(part.size for part in parts))) <= _DENSE:
        matrix = np.sum([part.dense(size) for part in parts], axis=0)
        return matrix if size == len(states) else matrix[np.ix_(states, states)]
    sparse = parts[0].plus(parts[1:]).among(states)
    return sparse.toarray() if len(states) <= _DENSE else sparse


def is_weighted(counts: Counts) -> bool:
    settings, values = counts.settings, counts.term("counts", counts.lags[0]).values
    return settings.weights or settings.has_path_weights or bool((values % 1).any())


def towards_equilibrium(pairs: Matrix) -> np.ndarray:
    """Return the Markov model's weight for each state.

    Runs that start off equilibrium within a well relax in it, which would pass for a drift between wells. Under these
    weights the fitted functions are close to the slow modes, and so are blind to that.
    """
    from scipy.sparse import csr_array

    matrix = csr_array(pairs)
    connected = chains.largest_connected(matrix)
    factors = np.ones(matrix.shape[0])
    matrix = matrix if len(connected) == len(factors) else matrix[connected][:, connected]
    if len(connected) > 1:
        with collecting_warnings(mute=True):  # any weights are right, so these need not have converged
            ratios = chains.reversible_flows(matrix).sum(axis=1) / matrix.sum(axis=1)
        factors[connected] = ratios * matrix.sum() / (ratios @ matrix.sum(axis=1))
    return factors


def slow_functions(pairs: Matrix, n_modes: int, span: np.ndarray | None = None) -> np.ndarray:
    """Return the constant and the slowest functions of the states, or the slowest within the span of some columns."""
    from scipy.linalg import eigh
    from scipy.sparse.linalg import eigsh

    is_small, pairs = isinstance(pairs, np.ndarray), chains.dense_if_full(pairs)
    both = (pairs + pairs.T) / (2 * pairs.sum() or 1)
    visits = both.sum(axis=1)
    root, n = np.sqrt(visits), len(visits)
    inverse = np.divide(1, root, out=np.zeros(n), where=root > 0)
    scaled = chains.scaled(both, inverse, inverse)
    if span is not None:
        basis = np.linalg.qr(np.column_stack([root, span * root[:, None]]))[0][:, 1:]
        vectors = basis @ np.linalg.eigh(basis.T @ (scaled @ basis))[1]
    elif is_small or 2 * n_modes > n:
        dense = scaled if isinstance(scaled, np.ndarray) else scaled.toarray()
        # This sends the constant to the far end of the spectrum.
        vectors = eigh(dense - 3 * np.outer(root, root), subset_by_index=[n - n_modes, n - 1])[1]
    else:
        without_constant = chains.deflated(scaled, root[:, None], root[None])
        start = np.random.default_rng(0).normal(size=n)
        vectors = eigsh(without_constant, n_modes, which="LA", v0=start, tol=1e-2)[1]
    return np.column_stack([np.ones(n), vectors[:, ::-1] * inverse[:, None]])


def total(matrices: Iterable[Matrix]) -> Matrix:
    first, *others = matrices
    return sum(others, first)


@dataclass(frozen=True, eq=False)
class CountWindow:
    """Each pair is weighted by its first state. That is only another choice of functions, so any weights are right."""

    window: Window
    early: Sequence[Matrix]  # for each fold, with the same row sums in total as `late`
    late: Sequence[Matrix]
    both: Sequence[Any]  # the sum of those two, as an array or as `SparseSums`, of which many add up quickly
    factors: np.ndarray  # on each first state
    visits: np.ndarray  # the share of each state among the weighted pairs
    unlike_starts: np.ndarray  # by how much its share of the stored first frames differed between the lags
    n_frames: float
    n_modes: int
    span: np.ndarray | None  # of the functions, if the sets are given

    @classmethod
    def of(
        cls,
        counts: Counts,
        folds: Sequence[Terms],
        window: Window,
        states: np.ndarray,
        n_modes: int,
        span: np.ndarray | None = None,
        factors: np.ndarray | None = None,
    ) -> "CountWindow":
        first, last = window
        late = [summed_terms(fold, [f"counts/{last}", f"late {first}/{last}"], states) for fold in folds]
        if first:
            keys = [f"counts/{first}", f"starts {first}/{last}", f"early {first}/{last}"]
            early = [summed_terms(fold, keys, states) for fold in folds]
        else:
            rows = np.arange(len(states))
            diagonals = (SparseSums.of_entries(rows, rows, each.sum(axis=1)) for each in late)
            early = [summed_terms({"": each}, [""], rows) for each in diagonals]
        if factors is None:
            factors = towards_equilibrium(summed_terms(counts.terms, [f"counts/{window.lag}"], states))
        own, starts = (total(each.sum(axis=1) for each in by_fold) for by_fold in (early, late))
        ratios = np.divide(starts, own, out=np.zeros(len(own)), where=own > _TINY * own.max())
        early = [chains.scaled(each, factors * ratios) for each in early]
        late = [chains.scaled(each, factors * (ratios > 0)) for each in late]
        both = [one + other for one, other in zip(early, late, strict=True)]
        visits = shares(total(each.sum(axis=0) + each.sum(axis=1) for each in both))
        both = [each if isinstance(each, np.ndarray) else SparseSums.of_matrix(each) for each in both]
        n_frames = counts.record.ledger.n_frames / (_WEIGHTS_COST if is_weighted(counts) else 1)
        return cls(window, early, late, both, factors, visits, shares(own) - shares(starts), n_frames, n_modes, span)

    @property
    def n_folds(self) -> int:
        return len(self.late)

    @property
    def size(self) -> int:
        return len(self.factors)

    def slow_functions(self, is_used: np.ndarray) -> np.ndarray:
        first, *others = compress(self.both, is_used)
        pairs = first.plus(others).matrix(self.size) if isinstance(first, SparseSums) else sum(others, first)
        return slow_functions(pairs, min(self.n_modes, self.size - 1), self.span)

    def projected(self, functions: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        by_lag = (compress(folds, is_used) for folds in (self.early, self.late))
        return np.array([[functions.T @ (pairs @ functions) for pairs in folds] for folds in by_lag])

    def overlaps(self, some: np.ndarray, others: np.ndarray) -> np.ndarray:
        return (some.T * self.visits) @ others

    def mismatch(self, function: np.ndarray) -> float:
        return float(abs(self.unlike_starts @ function**2) + abs(self.unlike_starts @ function))
