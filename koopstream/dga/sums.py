"""The sums of DGA over one piece, for the stopped process (Strahan et al. 2021)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..engine.batch import Batch
from ..engine.pair_runs import PairRuns
from ..moments.counts import SparseSums
from ..moments.store import stored
from ..moments.terms import Terms
from ..passes.count import count_pairs, labels_of
from ..passes.sums import typical_frame, weighted_moments
from .functions import combine
from .setup import Setup, Values


@stored("bundle")
@dataclass(frozen=True, eq=False)
class Bundle:
    """Several sums that are one term."""

    parts: Mapping[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.parts[name]

    def __add__(self, other: "Bundle") -> "Bundle":
        return Bundle({name: part + other[name] for name, part in self.parts.items()})

    def __mul__(self, times: int) -> "Bundle":
        return Bundle({name: part * times for name, part in self.parts.items()})


def stops(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each row, the last row at or before it and the next at or after it that is outside the domain."""
    rows = np.arange(len(inside))
    last = np.maximum.accumulate(np.where(inside, -1, rows))
    return last, np.minimum.accumulate(np.where(inside, len(inside), rows)[::-1])[::-1].copy()


def values_of(batch: Batch, setup: Setup) -> Values:
    """Return the job's functions on a batch, with zeros in the rows that no window uses for being non-finite."""
    batch.screen([role for role in batch.sources if role not in ("centre", "source", "boundary")])

    def get(role: str) -> np.ndarray:
        if setup.indicator and role == "basis":
            return labels_of(batch, role)[:, None]
        return batch.values(role) if batch.bad is None else np.where(batch.bad[:, None], 0, batch.values(role))

    values = Values(setup, get, len(batch.frames))
    if (both := values.state("A") & values.state("B")).any():
        raise InputError(
            f"A and B overlap: {both.sum():,} of {len(both):,} frames read are in both, the first at "
            f"{batch.place(int(both.argmax()))}. Make the states disjoint."
        )
    return values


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
        runs = batch.pairs(lag)
        starts = runs.earlier_rows()
        return cls(batch, values, lag, starts, np.ones(len(starts)) if batch.weights is None else batch.weights[starts])

    def stopped(self, problem: str, backwards: bool) -> Bundle:
        """Sum (42) to (45), from each window's start to its first exit, or from its end back to its last."""
        values, inside = self.values, self.values.inside(problem)
        origins = self.starts + self.lag * backwards
        kept = inside[origins] & (self.weights != 0)
        origins, weights, (last, following) = origins[kept], self.weights[kept], stops(inside)
        ends = (
            np.maximum(last[origins], origins - self.lag)
            if backwards
            else np.minimum(following[origins], origins + self.lag)
        )
        source, guess = values.source(problem), values.guess(problem)
        if not (np.isfinite(source).all() and np.isfinite(guess).all()):
            row = int((np.isfinite(source) & np.isfinite(guess)).argmin())
            raise InputError(
                f"The source or the boundary value is not finite at {self.batch.place(row)}. Mend that function."
            )
        # The source is summed over the frames before the stop, as a difference of running totals.
        running = -np.cumsum(source) if backwards else np.cumsum(source) - source
        extras = np.column_stack([guess, running])
        if values.setup.indicator:
            return _counted(values.basis(problem), inside, extras, origins, ends, weights)
        return self._multiplied(values.basis(problem), inside, extras, origins, ends, weights)

    def _multiplied(
        self,
        basis: np.ndarray,
        inside: np.ndarray,
        extras: np.ndarray,
        origins: np.ndarray,
        ends: np.ndarray,
        weights: np.ndarray,
    ) -> Bundle:
        from koopstream_kernels.products import DRIFT, SQUARE

        n, columns = basis.shape[1], np.concatenate([basis, extras], axis=1, dtype=float)
        columns[~inside, :n] = 0
        products, numbers, plain = self.batch.products(columns), np.arange(len(origins)), (weights == 1).all()
        drift = products.add(
            products.zeros(), DRIFT, PairRuns.of_pairs(origins, ends, numbers).table, None if plain else weights
        )
        # The Gram matrix only tells which functions are independent, so it is kept positive.
        gram = products.add(
            products.zeros(),
            SQUARE,
            PairRuns.of_pairs(origins, origins, numbers).table,
            None if plain else np.abs(weights),
        )
        square, totals = products.finish(gram, SQUARE)
        return Bundle(
            {
                "drift": products.finish(drift, DRIFT)[0][:n],
                "gram": square[:n, :n],
                "totals": totals[:n],
                "mass": np.abs(weights).sum(),
                "n_pairs": len(origins),
            }
        )

    def functional(self, problem: str, rows: np.ndarray, weights: np.ndarray) -> Bundle:
        """Sum a solution that is not yet known over some rows: its basis functions and its guess."""
        values = self.values
        by_row = np.bincount(rows, weights, values.length)
        masked, basis = by_row * values.inside(problem), values.basis(problem)
        sums = SparseSums.of_columns(np.bincount(basis, masked)[:, None]) if values.setup.indicator else masked @ basis
        return Bundle({"basis": sums, "guess": by_row @ values.guess(problem), "weight": by_row.sum()})

    def reactive(self, forward: np.ndarray, backward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from koopstream_kernels.reactive import reactive_steps

        by_stop, by_step = np.zeros((2, len(forward)))
        last, following = stops(self.values.inside("committor"))
        reactive_steps(
            self.starts, self.weights / self.lag, self.lag, last, following, backward, forward, by_stop, by_step
        )
        return by_stop, by_step


def _counted(
    labels: np.ndarray,
    inside: np.ndarray,
    extras: np.ndarray,
    origins: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
) -> Bundle:
    stay, first = inside[ends], labels[origins]
    count = int(stay.sum())
    moves = count_pairs(
        np.r_[first[stay], labels[ends[stay]]], PairRuns(*np.array([[0], [count], [0], [count]])), weights[stay]
    )
    per_pair = (weights * ~stay, *(weights * (column[ends] - column[origins]) for column in extras.T), None)
    return Bundle(
        {
            "moves": moves,
            "columns": SparseSums.of_columns(np.column_stack([np.bincount(first, w) for w in per_pair]).astype(float)),
        }
    )


@dataclass(frozen=True)
class DgaReduction:
    """The forward sums, the π-weighted sums for which `estimates` has what the first pass found, or both."""

    setup: Setup
    lags: Sequence[int]
    width: int
    first: bool
    estimates: Mapping[str, Any]
    whole_windows = True

    def partial_bytes(self) -> int:
        setup = self.setup
        matrices = self.first * (2 * len(setup.forward) + 3 * ("stationary" in setup.quantities))
        return 8 * len(self.lags) * (matrices + 2 * len(setup.backward) * bool(self.estimates)) * (self.width + 2) ** 2

    def frame_bytes(self) -> int:
        return 8 * self.width + 256

    def __call__(self, batch: Batch) -> Terms:
        if not self.first and not any(str(lag) in self.estimates for lag in self.lags):
            return {}
        values, terms = values_of(batch, self.setup), dict[str, Any]()
        for lag in self.lags:
            windows = Windows.of(batch, values, lag)
            sums = self._forward(windows) if self.first else {}
            if str(lag) in self.estimates:
                sums |= {
                    f"weighted {name}": value
                    for name, value in self._weighted(windows, self.estimates[str(lag)]).items()
                }
            terms |= {f"{name}/{lag}": value for name, value in sums.items()}
        return {**terms, **(batch.dropped() if self.first else {})}

    def _forward(self, windows: Windows) -> dict[str, Any]:
        batch, values, setup = windows.batch, windows.values, self.setup
        own = batch.all_pairs(0).earlier_rows()
        visits: dict[str, Any] = {"frames": len(own), **{state: int(values.state(state)[own].sum()) for state in "AB"}}
        sums: dict[str, Any] = {problem: windows.stopped(problem, backwards=False) for problem in setup.forward}
        if "stationary" in setup.quantities:
            basis, runs = values.basis("whole"), batch.pairs(windows.lag)
            if setup.indicator:
                sums["whole"] = count_pairs(basis, runs, batch.weights)
            else:
                products = batch.products(basis)
                products.centre_on(typical_frame(basis, runs, batch.weights))
                sums["whole"] = weighted_moments(products, runs, batch.weights, symmetric=False)
        if "observables" in setup.roles:
            visits["observables"] = values.get("observables")[own].sum(axis=0, dtype=float)
        return {**sums, "visits": Bundle(visits)}

    def _weighted(self, plain: Windows, found: Mapping[str, Any]) -> dict[str, Any]:
        values, setup, starts = plain.values, self.setup, plain.starts
        density = np.nan_to_num(combine(values, "whole", found["stationary"], found["mean"]))
        windows = Windows(plain.batch, values, plain.lag, starts, plain.weights * density[starts])
        sums: dict[str, Any] = {problem: windows.stopped(problem, backwards=True) for problem in setup.backward}
        if setup.averages_passage:
            for target, start in ("AB", "BA"):
                sums[f"mfpt_{target}"] = windows.functional(
                    f"mfpt_{target}", starts, windows.weights * values.state(start)[starts]
                )
        if "committor" in found:
            forward = np.nan_to_num(combine(values, "committor", found["committor"]))
            by_stop, _ = windows.reactive(forward, np.zeros(len(forward)))
            sums["flux"] = windows.functional("backward", np.arange(len(forward)), by_stop)
            sums["origin"] = windows.functional("backward", starts, windows.weights)
        if "autocorrelation_time" in setup.quantities:
            sums["observables"] = _observable_sums(plain, windows.weights, density, found)
        return sums


def _observable_sums(plain: Windows, weighted: np.ndarray, density: np.ndarray, found: Mapping[str, Any]) -> Bundle:
    """Sum the basis against each observable's sum over the window, and under π against its first value."""
    values, starts = plain.values, plain.starts
    observed = values.get("observables") - found["offsets"]
    running = np.cumsum(np.vstack([np.zeros(observed.shape[1]), observed]), axis=0)
    first, weights, basis = observed[starts], plain.weights, values.basis("whole")[starts]
    if values.setup.indicator:  # π and the source must rest on the same pairs
        weights = weights * (density[starts] > 0) * (density[starts + plain.lag] > 0)
    columns = np.column_stack(
        [weights[:, None] * (running[starts + plain.lag] - running[starts]), weighted[:, None] * first, weighted]
    )
    if values.setup.indicator:
        products: Any = SparseSums.of_columns(
            np.column_stack([np.bincount(basis, column, 1) for column in columns.T]).astype(float)
        )
    else:
        products = (basis - found["mean"]).T @ columns
    return Bundle(
        {"basis": products, "first": weighted @ first, "squares": weighted @ first**2, "weight": weighted.sum()}
    )
