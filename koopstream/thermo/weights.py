"""The weight of each frame without a bias, and surfaces and averages under those weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.facts import Facts
from ..base.storable import stored
from ..data.readers import Readers
from ..engine.basis.states import signature
from ..engine.batch import Batch, PairRuns
from ..engine.passes.grids import Grid, OfCoordinates
from ..engine.passes.stretches import Cells, Folds
from .biases import Biases
from .sums import in_chunks


@stored("ensemble_weights")
@dataclass(frozen=True, eq=False)
class Weights(OfCoordinates):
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

    def chunks(self, frames: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield a group, some of its rows, their weights, the ensembles that reach them, and the shares of those."""
        from koopstream_kernels.mixtures import to_shares

        rows = np.flatnonzero(self._is_known(frames))
        groups = np.zeros(len(rows), int)
        if self.has_states:
            groups = np.searchsorted(self.labels[:-1], states := frames[rows, -1])
            is_in_a_group = self.labels[groups] == states
            rows, groups = rows[is_in_a_group], groups[is_in_a_group]
        for group, part in in_chunks(rows, groups, len(self.biases)):
            inputs = frames[part, : frames.shape[1] - self.has_states]
            if len(columns := np.flatnonzero(self.biases.reach(inputs, self.offsets[group]))):
                shares = self.biases(inputs, columns)
                logs = self.log_scales[group] - to_shares(shares, self.offsets[group, columns])
                yield group, part, np.exp(np.minimum(logs, 0)), columns, shares

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        weights = np.where(self._is_known(frames), 0.0, np.nan)
        for _, part, own, _, _ in self.chunks(frames):
            weights[part] = own
        return weights

    def periods_of_inputs(self) -> np.ndarray:
        return self.biases.periods_of_inputs()

    def identity(self) -> str:
        return f"weights of several ensembles ({signature(self.offsets, self.log_scales)})"

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return ["weight"]

    def _facts(self, runs: Readers) -> Facts:
        return Facts(biased=True, from_ensembles=True)


@dataclass(frozen=True, eq=False)
class Summing:
    """The summary of a `Tally` that sums some positive quantities under the weights.

    It gives `Cells` whose keys are group × quantities + quantity. Their sums are by fold, and then by each ensemble's
    share, which tells how they move with the free energies.
    """

    weights: Weights
    folds: Folds

    def _cells(self, values: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> Cells:
        raise NotImplementedError

    @property
    def n_quantities(self) -> int:
        raise NotImplementedError

    @property
    def width(self) -> int:
        return self.folds.n + len(self.weights.biases)

    def __call__(self, batch: Batch, runs: PairRuns, _: np.ndarray) -> Cells:
        values, folds = runs.at_earlier(batch.values("values")), runs.at_earlier(self.folds.of_rows(batch))
        n_folds = self.folds.n
        keys, sums = [np.zeros(0, np.int64)], [np.zeros((0, self.width))]
        for group, part, weights, columns, shares in self.weights.chunks(runs.at_earlier(batch.frames)):
            rows = np.zeros((len(part), n_folds + len(columns)))
            rows[np.arange(len(part)), folds[part]] = 1
            rows[:, n_folds:] = shares
            cells = self._cells(values[part], weights, rows)
            keys.append(group * self.n_quantities + cells.keys)
            sums.append(np.zeros((len(cells.keys), self.width)))
            sums[-1][:, np.r_[:n_folds, n_folds + columns]] = cells.sums
        return Cells.of(np.concatenate(keys), np.vstack(sums))


@dataclass(frozen=True, eq=False)
class Binning(Summing):
    """The quantities are the bins."""

    grid: Grid

    @property
    def n_quantities(self) -> int:
        return self.grid.size

    def _cells(self, values: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> Cells:
        bins, is_inside = self.grid.bins_of(values)
        return Cells.of(bins, rows, weights * is_inside)


@dataclass(frozen=True, eq=False)
class Averaging(Summing):
    """The quantities are 1, the positive part of each column, and the size of its negative part."""

    n_columns: int

    @property
    def n_quantities(self) -> int:
        return 1 + 2 * self.n_columns

    def _cells(self, values: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> Cells:
        weighted = weights[:, None] * values
        parts = np.column_stack([weights, weighted.clip(min=0), -weighted.clip(max=0)])
        return Cells(np.arange(self.n_quantities), parts.T @ rows)

    def means(self, sums: np.ndarray) -> np.ndarray:
        """Return the mean of each column, from sums that have the quantities on their last axis."""
        positive, negative = np.split(sums[..., 1:], 2, axis=-1)
        return (positive - negative) / sums[..., :1]
