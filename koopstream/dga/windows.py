"""Sums over the windows of one lag, each stopped where it leaves the domain (Strahan et al. 2021).

Equation numbers are those of Thiede et al. (2019).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..engine.batch import Batch, PairRuns
from ..engine.sparse_sums import SparseSums
from ..markov.count import count_pairs, labels_of
from .bundles import Bundle, DriftColumns, StateColumns
from .setup import Setup, Values


def last_stops(inside: np.ndarray) -> np.ndarray:
    """Return, for each row, the last row at or before it that is outside the domain; −1 if there is none."""
    return np.maximum.accumulate(np.where(inside, -1, np.arange(len(inside))))


def next_stops(inside: np.ndarray) -> np.ndarray:
    """Return, for each row, the first row at or after it that is outside the domain; the length if there is none."""
    stops = np.where(inside, len(inside), np.arange(len(inside)))
    return np.minimum.accumulate(stops[::-1])[::-1].copy()


def _bridged(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Fill each gap with the value before it, so that it costs the other quantities no window."""
    rows = np.maximum.accumulate(np.where(gaps, gaps.argmin(axis=0), np.arange(len(gaps))[:, None]))
    return np.take_along_axis(np.where(gaps, 0, values), rows, axis=0)


def values_of(batch: Batch, setup: Setup) -> Values:
    """Return the job's functions on a batch, with zeros in the rows that no window uses for being non-finite."""
    batch.screen(
        [role for role in batch.sources if role not in ("centre", "source", "boundary")],
        labels="basis" if setup.indicator else None,
        apart=["observables"],
    )

    def get(role: str) -> np.ndarray:
        if setup.indicator and role == "basis":
            return labels_of(batch, role)[:, None]
        if role == "observables" and (gaps := batch.gaps(role)) is not None:
            return _bridged(batch.values(role), gaps if batch.bad is None else gaps | batch.bad[:, None])
        if batch.bad is None:
            return batch.values(role)
        return np.where(batch.bad[:, None], 0, batch.values(role))

    values = Values(setup, get, len(batch.frames))
    both = values.state("A") & values.state("B")
    if both.any():
        raise InputError(
            f"A and B overlap: {both.sum():,} of {len(both):,} frames read are in both, "
            f"the first at {batch.place(int(both.argmax()))}. Make the states disjoint."
        )
    return values


class _StoppedPairs(NamedTuple):
    """For each window that counts: the row in the domain that it is followed from, and the row where it stops."""

    origins: np.ndarray
    ends: np.ndarray
    weights: np.ndarray


class ReactiveSteps(NamedTuple):
    """The weight of the reactive steps, with one entry for each row."""

    by_stop: np.ndarray  # the flux, at the row whose backward committor is still to multiply it
    by_step: np.ndarray  # q₋ q₊ of the step from this row to the next


@dataclass(frozen=True)
class Windows:
    """The windows of one lag: the row at which each starts, and its weight."""

    batch: Batch
    values: Values
    lag: int
    starts: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, batch: Batch, values: Values, lag: int) -> "Windows":
        starts = batch.pairs(lag).earlier_rows()
        weights = batch.weights(lag)
        return cls(batch, values, lag, starts, np.ones(len(starts)) if weights is None else weights[starts])

    def first_steps(self, n: int) -> "Windows":
        """Return these windows, cut after `n` of the equal steps that memory divides them into."""
        return replace(self, lag=n * self.lag // self.values.setup.n_steps)

    def times(self, factors: np.ndarray) -> "Windows":
        """Return these windows, each weighted further by a value of the row where it starts."""
        return replace(self, weights=self.weights * factors[self.starts])

    def stopped(self, problem: str, backwards: bool, with_gram: bool = True) -> Bundle:
        """Sum (42) to (45), from each window's start to its first exit, or from its end back to its last."""
        inside = self.values.inside(problem)
        pairs = self._stopped_pairs(inside, backwards)
        source = self.values.source(problem)
        guess = self.values.guess(problem)
        if not (np.isfinite(source).all() and np.isfinite(guess).all()):
            row = int((np.isfinite(source) & np.isfinite(guess)).argmin())
            raise InputError(
                f"The source or the boundary value is not finite at {self.batch.place(row)}. Mend that function."
            )
        # The source is summed over the frames before the stop, as a difference of running totals.
        running = -np.cumsum(source) if backwards else np.cumsum(source) - source
        functions = DriftColumns(self.values.basis(problem), guess, running)
        if self.values.setup.indicator:
            return _counted(functions, inside, pairs)
        return _multiplied(self.batch, functions, inside, pairs, with_gram)

    def _stopped_pairs(self, inside: np.ndarray, backwards: bool) -> _StoppedPairs:
        origins = self.starts + self.lag if backwards else self.starts
        kept = inside[origins] & (self.weights != 0)
        origins = origins[kept]
        if backwards:
            ends = np.maximum(last_stops(inside)[origins], origins - self.lag)
        else:
            ends = np.minimum(next_stops(inside)[origins], origins + self.lag)
        return _StoppedPairs(origins, ends, self.weights[kept])

    def functional(self, problem: str, rows: np.ndarray, weights: np.ndarray) -> Bundle:
        """Sum a solution that is not yet known over some rows: its basis functions and its guess."""
        values = self.values
        by_row = np.bincount(rows, weights, minlength=values.length)
        masked = by_row * values.inside(problem)
        basis = values.basis(problem)
        if values.setup.indicator:
            sums = SparseSums.by_label(basis, [masked])
        else:
            sums = masked @ basis
        return Bundle({"basis": sums, "guess": by_row @ values.guess(problem), "weight": by_row.sum()})

    def reactive(self, forward: np.ndarray, backward: np.ndarray, progress: np.ndarray) -> ReactiveSteps:
        """Average over the steps within each window, given both committors and a function from 0 on A to 1 on B."""
        from koopstream_kernels.reactive import reactive_steps

        inside = self.values.inside("committor")
        last = last_stops(inside)
        following = next_stops(inside)
        per_step = self.weights / self.lag
        by_stop = np.zeros(len(forward))
        by_step = np.zeros(len(forward))
        reactive_steps(self.starts, per_step, self.lag, last, following, backward, forward, progress, by_stop, by_step)
        return ReactiveSteps(by_stop, by_step)


def _multiplied(
    batch: Batch, functions: DriftColumns, inside: np.ndarray, pairs: _StoppedPairs, with_gram: bool
) -> Bundle:
    """Return the stopped sums of a smooth basis."""
    from koopstream_kernels.products import DRIFT, SQUARE

    size = functions.basis.shape[1]
    columns = functions.joined()
    columns[~inside, :size] = 0  # the basis vanishes outside the domain
    products = batch.products(columns)
    pair_numbers = np.arange(len(pairs.origins))
    is_unweighted = (pairs.weights == 1).all()

    to_ends = PairRuns.of_pairs(pairs.origins, pairs.ends, pair_numbers)
    drift_total = products.add(products.zeros(), DRIFT, to_ends.table, None if is_unweighted else pairs.weights)
    drift, _ = products.finish(drift_total, DRIFT)
    if not with_gram:
        return Bundle({"drift": drift[:size]})
    # The Gram matrix only tells which functions are independent, so it is kept positive.
    magnitudes = np.abs(pairs.weights)
    at_origins = PairRuns.of_pairs(pairs.origins, pairs.origins, pair_numbers)
    gram_total = products.add(products.zeros(), SQUARE, at_origins.table, None if is_unweighted else magnitudes)

    gram, totals = products.finish(gram_total, SQUARE)
    return Bundle(
        {
            "drift": drift[:size],
            "gram": gram[:size, :size],
            "totals": totals[:size],
            "mass": magnitudes.sum(),
            "n_pairs": len(pairs.origins),
        }
    )


def _counted(functions: DriftColumns, inside: np.ndarray, pairs: _StoppedPairs) -> Bundle:
    """Return the stopped sums of an indicator basis: the moves within the domain, and totals for each label."""
    labels = functions.basis
    origin_labels = labels[pairs.origins]
    stays = inside[pairs.ends]

    # With all the origins listed before all the ends, the pairs are one run.
    n_moves = int(stays.sum())
    listed = np.r_[origin_labels[stays], labels[pairs.ends[stays]]]
    run = PairRuns(earlier=np.array([0]), later=np.array([n_moves]), weight=np.array([0]), count=np.array([n_moves]))
    moves = count_pairs(listed, run, pairs.weights[stays])

    def gain(function: np.ndarray) -> np.ndarray:
        return pairs.weights * (function[pairs.ends] - function[pairs.origins])

    of_pairs = StateColumns(
        exits=pairs.weights * ~stays,
        guess_gain=gain(functions.guess),
        source=gain(functions.source),
        n_pairs=np.ones(len(stays)),
    )
    return Bundle({"moves": moves, "columns": SparseSums.by_label(origin_labels, of_pairs)})
