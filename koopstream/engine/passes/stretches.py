"""Sums by stretches of the runs, which give intervals to an average or a surface in the pass that finds it."""

from dataclasses import dataclass

import numpy as np

from ...base.facts import Doubt
from ...base.storable import stored
from ...data.spans import expand, offsets
from ..batch import Batch
from ..sparse_sums import distinct

MOST_FOLDS, RESAMPLES = 100, 400
_FEWEST_FOLDS = 6  # from which their correlation can be told
_SLIGHT, MOST_CORRELATION = 0.1, 0.5  # between neighbouring folds
DRIFTING = Doubt(
    "the runs drift, or are short for their own correlation time", "leaving out their start with skip=, or longer runs"
)


@stored("ensemble_folds")
@dataclass(frozen=True, eq=False)
class Folds:
    """Blocks of consecutive frames go to the folds in turn."""

    n: int
    before: np.ndarray  # for each run, the frames that count as coming before it
    lengths: np.ndarray  # of its blocks

    @classmethod
    def end_to_end(cls, n: int, lengths: np.ndarray, span: float | None = None) -> "Folds":
        """Lay the runs end to end, and cut each `span` frames into `n` blocks. By default that is all of them."""
        return cls(n, offsets(lengths), np.full(len(lengths), (span or lengths.sum()) / n))

    def of_rows(self, batch: Batch) -> np.ndarray:
        spans, folds = batch.spans, np.zeros(batch.n_rows, np.int32)
        places = expand(spans.start + self.before[spans.trajectory], spans.sizes)
        blocks = (places / np.repeat(self.lengths[spans.trajectory], spans.sizes)).astype(np.int64)
        folds[batch.all_pairs(0).earlier_rows()] = blocks % self.n
        return folds


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows of a table that have anything in them. A piece of the data reaches only a few."""

    keys: np.ndarray  # the numbers of those rows, in order
    sums: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, rows: np.ndarray, weights: np.ndarray | None = None) -> "Cells":
        """Add up the rows that have one key."""
        from scipy.sparse import csc_array

        present, places = distinct(keys)
        weights = np.ones(len(keys)) if weights is None else weights
        return cls(present, csc_array((weights, places, np.arange(len(keys) + 1)), (len(present), len(keys))) @ rows)

    def __add__(self, other: "Cells") -> "Cells":
        return Cells.of(np.r_[self.keys, other.keys], np.vstack([self.sums, other.sums]))

    def table(self, n_rows: int) -> np.ndarray:
        table = np.zeros((n_rows, self.sums.shape[1]))
        table[self.keys] = self.sums
        return table


def correlation_of_folds(values: np.ndarray) -> float:
    """Return the mean correlation between neighbouring folds of some series, (folds, series).

    It is 0 if chance explains it, and passes `MOST_CORRELATION` only if chance hardly ever would.
    """
    spreads = values.std(axis=0)
    varies = spreads > 1e-9 * np.abs(values).max(axis=0, initial=0)
    if len(values) < _FEWEST_FOLDS or not varies.any():
        return 0.0
    scaled = (values - values.mean(axis=0))[:, varies] / spreads[varies]
    correlation = (scaled[1:] * scaled[:-1]).mean() + 1 / (len(values) - 1)  # which is 0 for independent folds
    if correlation < max(_SLIGHT, 2 * (noise := scaled.size**-0.5)):
        return 0.0
    return float(correlation if correlation > 3.3 * noise else min(correlation, MOST_CORRELATION))


def widening(correlation: float) -> float:
    """Return how much larger an error is than it seems, if the correlation of the folds decays exponentially."""
    correlation = min(correlation, MOST_CORRELATION)
    return float(np.sqrt((1 + correlation) / (1 - correlation)))
