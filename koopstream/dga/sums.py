"""The reduction of DGA: which sums each pass takes over one piece."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..engine.batch import Batch
from ..engine.job import Parameters
from ..moments.counts import SparseSums
from ..moments.pairs import PairMoments
from ..moments.terms import Terms
from ..passes.count import count_pairs
from ..passes.sums import typical_frame, weighted_moments
from .bundles import Bundle, ObservableColumns
from .functions import combine
from .setup import Setup
from .windows import Windows, values_of

_FLOAT_BYTES = 8
_BOOKKEEPING_BYTES = 256  # for each frame: its states, stops, weights and the like
_MATRICES_PER_PROBLEM = 2  # the drift and the Gram matrix
_MATRICES_FOR_STATIONARY = 3  # those of `PairMoments`
_COLUMNS_BESIDE_BASIS = 2  # the guess and the source


@dataclass(frozen=True)
class DgaReduction:
    """The forward sums, the π-weighted sums for which `estimates` has what the first pass found, or both."""

    setup: Setup
    lags: Sequence[int]
    width: int  # of the widest basis; 0 for an indicator basis
    first: bool  # whether to take the forward sums
    estimates: Mapping[str, Parameters]  # for each lag as text, what `quantities.estimates` found
    whole_windows = True

    def partial_bytes(self) -> int:
        matrices = 0
        if self.first:
            matrices += _MATRICES_PER_PROBLEM * len(self.setup.forward)
            if "stationary" in self.setup.quantities:
                matrices += _MATRICES_FOR_STATIONARY
        if self.estimates:
            matrices += _MATRICES_PER_PROBLEM * len(self.setup.backward)
        matrix_bytes = _FLOAT_BYTES * (self.width + _COLUMNS_BESIDE_BASIS) ** 2
        return len(self.lags) * matrices * matrix_bytes

    def frame_bytes(self) -> int:
        return _FLOAT_BYTES * self.width + _BOOKKEEPING_BYTES

    def __call__(self, batch: Batch) -> Terms:
        if not self.first and not any(str(lag) in self.estimates for lag in self.lags):
            return {}
        values = values_of(batch, self.setup)
        terms: dict[str, object] = {}
        for lag in self.lags:
            windows = Windows.of(batch, values, lag)
            if self.first:
                for name, total in self._forward(windows).items():
                    terms[f"{name}/{lag}"] = total
            if str(lag) in self.estimates:
                for name, total in self._weighted(windows, self.estimates[str(lag)]).items():
                    terms[f"weighted {name}/{lag}"] = total
        if self.first:
            terms.update(batch.tallies())
        return terms

    def _forward(self, windows: Windows) -> Terms:
        sums: dict[str, Bundle | PairMoments | SparseSums] = {}
        for problem in self.setup.forward:
            sums[problem] = windows.stopped(problem, backwards=False)
        if "stationary" in self.setup.quantities:
            sums["whole"] = _unstopped_sums(windows)
        sums["visits"] = _visits(windows)
        return sums

    def _weighted(self, plain: Windows, found: Parameters) -> Terms:
        values = plain.values
        starts = plain.starts
        density = np.nan_to_num(combine(values, "whole", found["stationary"], found["mean"]))
        windows = replace(plain, weights=plain.weights * density[starts])

        sums = {problem: windows.stopped(problem, backwards=True) for problem in self.setup.backward}
        if self.setup.averages_passage:
            for problem, origin in (("mfpt_A", "B"), ("mfpt_B", "A")):
                weights_in_origin = windows.weights * values.state(origin)[starts]
                sums[problem] = windows.functional(problem, starts, weights_in_origin)
        if "committor" in found:
            # The backward committor comes from this very pass, so the flux is kept as a functional of it.
            forward = np.nan_to_num(combine(values, "committor", found["committor"]))
            reactive = windows.reactive(forward, backward=np.zeros(len(forward)))
            sums["flux"] = windows.functional("backward", np.arange(len(forward)), reactive.by_stop)
            sums["origin"] = windows.functional("backward", starts, windows.weights)
        if "autocorrelation_time" in self.setup.quantities:
            sums["observables"] = _observable_sums(plain, windows.weights, density, found)
        return sums


def _unstopped_sums(windows: Windows) -> PairMoments | SparseSums:
    """Return the ordinary moments or counts of the unmasked basis, from which π follows."""
    batch = windows.batch
    basis = windows.values.basis("whole")
    runs, weights = batch.pairs(windows.lag), batch.weights(windows.lag)
    if windows.values.setup.indicator:
        return count_pairs(basis, runs, weights)
    products = batch.products(basis)
    products.centre_on(typical_frame(basis, runs, weights))
    return weighted_moments(products, runs, weights, symmetric=False)


def _visits(windows: Windows) -> Bundle:
    """Count the piece's own frames and those of them in each state, and sum the observables over them."""
    values = windows.values
    own = windows.batch.all_pairs(0).earlier_rows()
    visits: dict[str, int | np.ndarray] = {"frames": len(own)}
    for state in "AB":
        visits[state] = int(values.state(state)[own].sum())
    if "observables" in values.setup.roles:
        visits["observables"] = values.get("observables")[own].sum(axis=0, dtype=float)
    return Bundle(visits)


def _observable_sums(plain: Windows, weighted: np.ndarray, density: np.ndarray, found: Parameters) -> Bundle:
    """Sum the basis against each observable's sum over the window, and under π against its first value."""
    values = plain.values
    starts = plain.starts
    ends = starts + plain.lag
    observed = values.get("observables") - found["offsets"]
    running = np.cumsum(np.vstack([np.zeros(observed.shape[1]), observed]), axis=0)
    first = observed[starts]

    weights = plain.weights
    if values.setup.indicator:  # π and the source must rest on the same pairs
        weights = weights * (density[starts] > 0) * (density[ends] > 0)
    over_window = weights[:, None] * (running[ends] - running[starts])
    columns = ObservableColumns(over_window, at_start=weighted[:, None] * first, weight=weighted).joined()

    basis = values.basis("whole")[starts]
    products: SparseSums | np.ndarray
    if values.setup.indicator:
        by_label = [np.bincount(basis, column, minlength=1) for column in columns.T]
        products = SparseSums.of_columns(np.column_stack(by_label).astype(float))
    else:
        products = (basis - found["mean"]).T @ columns
    return Bundle(
        {"basis": products, "first": weighted @ first, "squares": weighted @ first**2, "weight": weighted.sum()}
    )
