"""Sums over the windows of one lag, each stopped where it leaves the domain (Strahan et al. 2021).

Equation numbers are those of Thiede et al. (2019).
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..base.errors import InputError
from ..engine.batch import Batch, PairRuns
from ..engine.sparse_sums import SparseSums
from ..markov.count import count_pairs, labels_of
from .bundles import Bundle, DriftColumns, StateColumns
from .setup import Setup, Values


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

    @cache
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


@dataclass(frozen=True)
class Windows:
    """The windows of one lag. Each row has the weight of the one that starts there, or 0."""

    batch: Batch
    values: Values
    lag: int
    weights: np.ndarray

    @classmethod
    def of(cls, batch: Batch, values: Values, lag: int) -> "Windows":
        runs, given, weights = batch.pairs(lag), batch.weights(lag), np.zeros(values.length)
        starts = runs.index(runs.earlier)
        weights[starts] = 1 if given is None else given[starts]
        return cls(batch, values, lag, weights)

    def first_steps(self, n: int) -> "Windows":
        """Return these windows, cut after `n` of the equal steps that memory divides them into."""
        return replace(self, lag=n * self.lag // self.values.setup.n_steps)

    def times(self, factors: np.ndarray) -> "Windows":
        """Return these windows, each weighted further by a finite value of the row where it starts."""
        return replace(self, weights=self.weights * factors)

    def stopped(self, problem: str, backwards: bool, with_gram: bool = True) -> Bundle:
        """Sum (42) to (45), from each window's start to its first exit, or from its end back to its last."""
        running, guess = self.values.running_source(problem, backwards), self.values.guess(problem)
        for function in (running, guess):
            if not np.isfinite(function).all():
                place = self.batch.place(int(np.isfinite(function).argmin()))
                raise InputError(f"The source or the boundary value is not finite at {place}. Mend that function.")
        stops = self.values.stops(problem)[0 if backwards else 1]
        if self.values.setup.indicator:
            return self._counted(stops, backwards, guess, running)
        inside, starts = self.values.inside(problem), np.flatnonzero(self.weights)
        starts = starts[inside[starts + backwards * self.lag]]
        origins = starts + backwards * self.lag
        ends = np.maximum(stops[origins], starts) if backwards else np.minimum(stops[origins], starts + self.lag)
        functions = DriftColumns(self.values.basis(problem), guess, running if len(running) else np.zeros(len(guess)))
        return _multiplied(self.batch, functions, inside, origins, ends, self.weights[starts], with_gram)

    def _counted(self, stops: np.ndarray, backwards: bool, guess: np.ndarray, running: np.ndarray) -> Bundle:
        """Return the stopped sums of an indicator basis: the moves within the domain, and totals for each label."""
        from koopstream_kernels.reactive import stopped_sums

        in_use, numbers = self.values.numbered_labels()
        columns = np.zeros((len(in_use), len(StateColumns._fields)))
        staying = np.empty(max(len(stops) - self.lag, 0))
        stopped_sums(self.weights, self.lag, backwards, stops, numbers, guess, running, columns, staying)
        firsts = (self.lag, 0) if backwards else (0, self.lag)
        run = PairRuns(*np.array([*firsts, 0, len(staying)])[:, None])
        moves = count_pairs(self.values.labels(), run, staying)
        return Bundle({"moves": moves, "columns": SparseSums.of_columns(columns, in_use)})

    def functional(self, problem: str, by_row: np.ndarray) -> Bundle:
        """Sum a solution that is not yet known, with a weight for each row: its basis functions and its guess."""
        from koopstream_kernels.reactive import sum_by_label

        values, inside = self.values, self.values.inside(problem)
        if values.setup.indicator:
            in_use, numbers = values.numbered_labels()
            sum_by_label(by_row, inside, numbers, totals := np.zeros(len(in_use)))
            sums = SparseSums.of_columns(totals[:, None], in_use)
        else:
            sums = (by_row * inside) @ values.basis(problem)
        return Bundle({"basis": sums, "guess": by_row @ values.guess(problem), "weight": by_row.sum()})

    def add_flux(self, forward: np.ndarray, progress: np.ndarray, flux: np.ndarray) -> None:
        """Add each window's flux to the rows whose backward committor is to multiply it.

        `progress` is 0 on A and 1 on B.
        """
        from koopstream_kernels.reactive import add_flux

        add_flux(self.weights, self.lag, *self.values.stops("committor"), forward, progress, flux)

    def reactive_steps(self, forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
        """Return π q₋ q₊ of the step from each row to the next, as an average over the steps of each window."""
        from koopstream_kernels.reactive import reactive_steps

        return reactive_steps(self.weights, self.lag, *self.values.stops("committor"), backward, forward) / self.lag


def _multiplied(
    batch: Batch,
    functions: DriftColumns,
    inside: np.ndarray,
    origins: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    with_gram: bool,
) -> Bundle:
    """Return the stopped sums of a smooth basis, given the rows that each window is followed from and to."""
    from koopstream_kernels.products import DRIFT, SQUARE

    size = functions.basis.shape[1]
    columns = functions.joined()
    columns[~inside, :size] = 0  # the basis vanishes outside the domain
    products = batch.products(columns)
    pair_numbers = np.arange(len(origins))
    is_unweighted = (weights == 1).all()

    to_ends = PairRuns.of_pairs(origins, ends, pair_numbers)
    drift_total = products.add(products.zeros(), DRIFT, to_ends.table, None if is_unweighted else weights)
    drift, _ = products.finish(drift_total, DRIFT)
    if not with_gram:
        return Bundle({"drift": drift[:size]})
    # The Gram matrix only tells which functions are independent, so it is kept positive.
    magnitudes = np.abs(weights)
    at_origins = PairRuns.of_pairs(origins, origins, pair_numbers)
    gram_total = products.add(products.zeros(), SQUARE, at_origins.table, None if is_unweighted else magnitudes)

    gram, totals = products.finish(gram_total, SQUARE)
    return Bundle(
        {
            "drift": drift[:size],
            "gram": gram[:size, :size],
            "totals": totals[:size],
            "mass": magnitudes.sum(),
            "n_pairs": len(origins),
        }
    )
