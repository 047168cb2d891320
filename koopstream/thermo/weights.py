"""The weight of each frame without a bias, and surfaces under those weights."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.facts import Facts
from ..base.storable import stored
from ..data.functions import Builtin
from ..engine.basis.states import signature
from ..engine.batch import Batch, PairRuns
from ..engine.sparse_sums import distinct
from ..io.reader import Reader
from .biases import Biases
from .sums import Folds, in_chunks


@stored("ensemble_weights")
@dataclass(frozen=True, eq=False)
class Weights(Builtin):
    """A function of what the biases take. For TRAM, a last column has the state, and there is a group for each."""

    biases: Biases
    offsets: np.ndarray  # (groups, ensembles)
    log_scales: np.ndarray  # (groups,)
    has_states: bool
    labels: np.ndarray  # of the state of each group, in order

    def _is_known(self, frames: np.ndarray) -> np.ndarray:
        if self.has_states:
            return self.biases.is_known(frames[:, :-1]) & np.isfinite(frames[:, -1])
        return self.biases.is_known(frames)

    def chunks(self, frames: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield a group, some of its rows, their weights, and the shares of its sampled ensembles."""
        from koopstream_kernels.mixtures import to_shares

        rows = np.flatnonzero(self._is_known(frames))
        groups = np.zeros(len(rows), int)
        if self.has_states:
            groups = np.searchsorted(self.labels[:-1], states := frames[rows, -1])
            is_in_a_group = self.labels[groups] == states
            rows, groups = rows[is_in_a_group], groups[is_in_a_group]
        for group, part in in_chunks(rows, groups, len(self.biases)):
            if len(columns := np.flatnonzero(np.isfinite(self.offsets[group]))):
                shares = self.biases(frames[part, : frames.shape[1] - self.has_states], columns)
                logs = self.log_scales[group] - to_shares(shares, self.offsets[group, columns])
                yield group, part, np.exp(np.minimum(logs, 0)), shares

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        weights = np.where(self._is_known(frames), 0.0, np.nan)
        for _, part, own, _ in self.chunks(frames):
            weights[part] = own
        return weights

    def identity(self) -> str:
        return f"weights of several ensembles ({signature(self.offsets, self.log_scales)})"

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return ["weight"]

    def _facts(self, runs: Sequence[Reader]) -> Facts:
        return Facts(biased=True, from_ensembles=True)


@dataclass(frozen=True, eq=False)
class Cells:
    """The weight in each bin of each group that has any there. A state reaches only a few of the bins."""

    keys: np.ndarray  # group × bins + bin, in order
    sums: np.ndarray  # (cells, folds + ensembles): by fold, and then by each ensemble's share

    @classmethod
    def of(cls, keys: np.ndarray, rows: np.ndarray, weights: np.ndarray | None = None) -> "Cells":
        """Add up the rows that have one key."""
        from scipy.sparse import csc_array

        present, places = distinct(keys)
        weights = np.ones(len(keys)) if weights is None else weights
        return cls(present, csc_array((weights, places, np.arange(len(keys) + 1)), (len(present), len(keys))) @ rows)

    def __add__(self, other: "Cells") -> "Cells":
        return Cells.of(np.r_[self.keys, other.keys], np.vstack([self.sums, other.sums]))


@dataclass(frozen=True, eq=False)
class Binning:
    """The summary of a `Tally` that gives the `Cells` of a surface."""

    weights: Weights
    folds: Folds
    edges: Sequence[np.ndarray]

    def __call__(self, batch: Batch, runs: PairRuns, _: np.ndarray) -> Cells:
        shape, n_folds = [len(axis) - 1 for axis in self.edges], self.folds.n
        points, folds = runs.at_earlier(batch.values("coordinates")), runs.at_earlier(self.folds.of_rows(batch))
        places, is_inside = [], np.ones(len(points), bool)
        for axis, values in zip(self.edges, points.T, strict=True):
            places.append(np.searchsorted(axis[1:-1], values, side="right"))
            is_inside &= (axis[0] <= values) & (values <= axis[-1])
        bins, offsets = np.ravel_multi_index(places, shape), self.weights.offsets
        width = n_folds + offsets.shape[1]
        found = [Cells(bins[:0], np.zeros((0, width)))]
        for group, part, weights, shares in self.weights.chunks(runs.at_earlier(batch.frames)):
            rows = np.zeros((len(part), width))
            rows[np.arange(len(part)), folds[part]] = 1
            columns = n_folds + np.flatnonzero(np.isfinite(offsets[group]))
            rows[:, slice(n_folds, None) if len(columns) == offsets.shape[1] else columns] = shares
            found.append(Cells.of(group * math.prod(shape) + bins[part], rows, weights * is_inside[part]))
        return Cells.of(np.concatenate([each.keys for each in found]), np.vstack([each.sums for each in found]))
