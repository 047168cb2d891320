"""Markov state models from counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError, counted, listing, noting, warn
from ..base.options import one_of
from ..basis.function import FrameFunction
from ..moments.counts import Counts, SparseSums
from ..moments.result import stored_lag, time_step_of
from ..moments.store import stored
from ..moments.whitening import signs
from . import chains, checks
from .model import Model, check_dim, implied

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DENSE = 2000  # states; above this, only the leading modes are found
_ITERATIVE_MODES = 10


@dataclass(frozen=True, eq=False)
class _ByState(FrameFunction):
    table: np.ndarray

    def __call__(self, data: Any) -> Any:
        if isinstance(data, np.ndarray):
            return self.evaluate(data[:, None] if data.ndim == 1 else data)
        return super().__call__(data)

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        if frames.shape[1] == len(self.table):
            return frames @ self.table
        unassigned = np.isnan(frames) | (frames == -1)
        frames = np.where(unassigned, 0, frames)
        if frames.shape[1] != 1 or (frames < 0).any() or (frames % 1 != 0).any():
            raise InputError(
                "A Markov state model transforms labels. Pass the frames through their states first: data.map(states)."
            )
        labels = frames[:, 0].astype(np.int64)
        values = np.where(labels[:, None] < len(self.table), self.table[np.minimum(labels, len(self.table) - 1)], 0.0)
        return np.where(unassigned, np.nan, values)

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return [f"mode {index + 1}" for index in range(self.table.shape[1])]


@stored("markov_model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovModel(Model):
    """A `Model` whose features are states: `transform` takes labels, and gives 0 for a state that was left out.

    Attributes
    ----------
    states : ndarray
        The labels of the connected set. `transition_matrix` and `stationary` follow their order.
    left_out : ndarray
        The labels that were visited but are not in that set.
    """

    states: np.ndarray
    left_out: np.ndarray
    transitions: SparseSums

    @property
    def transition_matrix(self) -> np.ndarray:
        return self.transitions.matrix(len(self.states)).toarray()

    @property
    def stationary(self) -> np.ndarray:
        return self.mean[self.states]

    def _projection(self, dim: int | None = None, scaling: str | None = None) -> Any:
        return _ByState(super()._projection(dim, scaling).matrix)

    def _summary(self) -> dict[str, Any]:
        return {**super()._summary(), "states": self.states, "left_out": self.left_out, "stationary": self.stationary}


def msm(counts: Counts, lag: int | None = None, *, dim: int | None = None, method: str = "reversible") -> MarkovModel:
    """Estimate a Markov state model on the largest connected set of states.

    Parameters
    ----------
    counts : Counts
    lag : int
        A stored lag; it may be left out if there is only one.
    dim : int
        The number of modes; by default all, or 10 above 2,000 states.
    method : {"reversible", "direct", "symmetrised"}
        The maximum-likelihood estimate with detailed balance or without, or the counts plus their
        transpose, which is biased out of equilibrium.
    """
    from scipy.sparse import diags_array

    if not isinstance(counts, Counts):
        raise InputError(f"msm takes the counts from koopstream.count; got {type(counts).__name__}.")
    lag, reversible = (
        stored_lag(counts, lag),
        one_of("method", method, ("reversible", "direct", "symmetrised")) != "direct",
    )
    with noting() as notes:
        everything = counts[lag]
        states, left_out = _connected(everything, lag)
        flows = everything[states][:, states]
        if method == "direct":
            flows = diags_array(chains.stationary_ratio(flows)) @ flows
        else:
            flows = chains.reversible_flows(flows) if method == "reversible" else flows + flows.T
        stationary, matrix = flows.sum(axis=1) / flows.sum(), (diags_array(1 / flows.sum(axis=1)) @ flows).tocsr()
        rank = len(states) - 1
        dim = check_dim(_ITERATIVE_MODES if dim is None and rank >= _DENSE else dim, rank, rank)
        values, modes = _modes(matrix, stationary, dim, reversible)
        timescales = implied(values, lag * time_step_of(counts), reversible)
        checks.check_timescales(timescales, counts, lag)
    vectors, mean = np.zeros((everything.shape[0], dim), modes.dtype), np.zeros(everything.shape[0])
    vectors[states], mean[states], entries = modes * signs(modes), stationary, matrix.sorted_indices().tocoo()
    return MarkovModel(
        method=f"msm, {method}",
        eigenvalues=values,
        timescales=timescales,
        eigenvectors=vectors,
        mean=mean,
        rank=rank,
        reversible=reversible,
        warnings=tuple(notes),
        states=states,
        left_out=left_out,
        transitions=SparseSums((entries.row.astype(np.int64) << 32) | entries.col, entries.data),
        **{**checks.labels(counts, lag), "feature_names": tuple(f"state {label}" for label in range(len(mean)))},
    )


def _connected(counts: "csr_array", lag: int) -> tuple[np.ndarray, np.ndarray]:
    if (counts.data < 0).any():
        raise InputError(
            "Some counts are negative, so they are no transition probabilities. Use weights of at least 0."
        )
    states = chains.largest_connected(counts)
    if len(states) < 2:
        raise InputError(
            f"At lag {lag} no two states reach one another, so there is no model. Use more data or other states."
        )
    left_out = np.setdiff1d(np.flatnonzero(counts.sum(axis=0) + counts.sum(axis=1)), states)
    if len(left_out):
        share = 1 - counts[states][:, states].sum() / counts.sum()
        warn(
            f"At lag {lag}, {counted(len(left_out), 'state')} ({listing(left_out.tolist())}) and {100 * share:.2g} % "
            f"of the pairs were left out: they are not connected both ways to the other {len(states):,}."
        )
    return states, left_out


def _modes(matrix: "csr_array", stationary: np.ndarray, dim: int, reversible: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading eigenpairs but for the constant, of unit variance in equilibrium."""
    from scipy.sparse import diags_array, linalg

    root = np.sqrt(stationary)
    similar = diags_array(root) @ matrix @ diags_array(1 / root)
    if len(root) <= _DENSE or dim > len(root) // 4:
        values, vectors = (np.linalg.eigh if reversible else np.linalg.eig)(similar.toarray())
    else:
        start = np.random.default_rng(0).normal(size=len(root))
        values, vectors = (
            linalg.eigsh(similar, dim + 1, which="LA", v0=start)
            if reversible
            else linalg.eigs(similar, dim + 2, v0=start)
        )
    keys = (-values,) if reversible else (-values.imag, -values.real, -np.abs(values))
    order = np.lexsort(keys)
    order = order[order != np.abs(values - 1).argmin()][:dim]
    values, vectors = values[order], vectors[:, order] / root[:, None]
    return (values, vectors) if values.imag.any() else (values.real, vectors.real)
