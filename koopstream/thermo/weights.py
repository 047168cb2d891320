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

    def chunks(self, frames: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield a group, some of its rows, their weights, and the shares of its sampled ensembles."""
        from koopstream_kernels.mixtures import to_shares

        groups = frames[:, -1] if self.has_states else np.zeros(len(frames))
        rows = np.flatnonzero(np.isfinite(frames).all(axis=1) & (groups >= 0) & (groups < len(self.offsets)))
        for group, part in in_chunks(rows, groups[rows].astype(int), len(self.biases)):
            if len(columns := np.flatnonzero(np.isfinite(self.offsets[group]))):
                shares = self.biases(frames[part, : frames.shape[1] - self.has_states], columns)
                logs = self.log_scales[group] - to_shares(shares, self.offsets[group, columns])
                yield group, part, np.exp(np.minimum(logs, 0)), shares

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        weights = np.where(np.isfinite(frames).all(axis=1), 0.0, np.nan)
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
class Binning:
    """For a `Tally`: the weight in each group and bin, by fold and then by each ensemble's share."""

    weights: Weights
    folds: Folds
    edges: Sequence[np.ndarray]

    def __call__(self, batch: Batch, runs: PairRuns, _: np.ndarray) -> np.ndarray:
        from scipy.sparse import csr_array

        shape, n_folds = [len(axis) - 1 for axis in self.edges], self.folds.n
        points, folds = runs.at_earlier(batch.values("coordinates")), runs.at_earlier(self.folds.of_rows(batch))
        places, is_inside = [], np.ones(len(points), bool)
        for axis, values in zip(self.edges, points.T, strict=True):
            places.append(np.searchsorted(axis[1:-1], values, side="right"))
            is_inside &= (axis[0] <= values) & (values <= axis[-1])
        bins, offsets = np.ravel_multi_index(places, shape), self.weights.offsets
        table = np.zeros((len(offsets), math.prod(shape), n_folds + offsets.shape[1]))
        for group, part, weights, shares in self.weights.chunks(runs.at_earlier(batch.frames)):
            into = csr_array(
                (weights * is_inside[part], (bins[part], np.arange(len(part)))), (table.shape[1], len(part))
            )
            table[group, :, :n_folds] += into @ np.eye(n_folds)[folds[part]]
            table[group][:, n_folds + np.flatnonzero(np.isfinite(offsets[group]))] += into @ shares
        return table
