"""Free-energy surfaces, counted or reweighted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from ...base.errors import counted
from ...base.estimates import Estimates, Withholding
from ...base.facts import Doubt
from ...base.machine import check_size
from ...base.options import check_number
from ...data.opening import as_trajectories
from ...data.opening.inputs import DataLike
from ..batch import Batch, PairRuns
from ..doubts import FEW_FRAMES
from ..options import StreamOptions, documents_run_options
from ..resampled_runs import DRAWN
from ..resampling.bootstrap import Bootstrap, fold_draws, stacked_ends
from ..sparse_sums import distinct
from .averages import (
    Reweighting,
    Tally,
    check_sampled_distribution,
    folds_for_intervals,
    observed,
    rests_on_few_frames,
    stream,
    unless_weights_need,
    weighted_mean,
    weighting,
)
from .grids import PeriodLike, grid_of
from .setup import PerFrame
from .stretches import DRIFTING, MOST_CORRELATION, RESAMPLES, Cells, correlation_of_folds, widening


def bin_middles(edges: Sequence[np.ndarray]) -> list[list[float]]:
    return [((axis[1:] + axis[:-1]) / 2).tolist() for axis in edges]


def grid_text(names: Sequence[str], edges: Sequence[np.ndarray]) -> str:
    return "; ".join(
        f"{name} from {axis[0]:.4g} to {axis[-1]:.4g} in {counted(len(axis) - 1, 'bin')}"
        for name, axis in zip(names, edges, strict=True)
    )


def extremes_text(rows: Estimates) -> str:
    """Say where on a grid a quantity is least and greatest, among its finite values."""
    if not (finite := [row for row in rows if math.isfinite(row.value)]):
        return "unknown"
    ends = (choose(finite, key=lambda row: row.value) for choose in (min, max))
    least, greatest = (f"{row.text} at {', '.join(f'{place:.4g}' for place in row.index)}" for row in ends)
    return f"least {least}; greatest {greatest}"


@dataclass(frozen=True, eq=False, repr=False)
class FreeEnergy(Withholding):
    """A histogram and its free energy, from `koopstream.free_energy`.

    Attributes
    ----------
    edges : tuple of ndarray, each of shape (bins + 1,)
        The edges of the bins on each coordinate.
    probability : ndarray of shape (bins, ...)
        The share of the weight in each bin, with one axis for each coordinate.
    names : tuple of str
        The name of each coordinate.
    kT : float
        The thermal energy, in the unit of `values`.
    low, high : ndarray of shape (bins, ...), or None
        The ends of the intervals of `values`, with `folds=` or from the `surface` of MBAR or TRAM.
    doubt : Doubt or None
        Why some bins, or the intervals, are NaN. `fitted` has them all.
    """

    edges: tuple[np.ndarray, ...]
    probability: np.ndarray
    names: tuple[str, ...]
    kT: float
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    doubt: Doubt | None = None

    @property
    def values(self) -> np.ndarray:
        """−kT ln(density), of shape (bins, ...), with its least at 0.

        It is infinite in an empty bin, and NaN where it is withheld or the weight is negative.
        """
        density = self.probability / np.prod(np.meshgrid(*map(np.diff, self.edges), indexing="ij"), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.kT * np.log(np.fmax.reduce(density, axis=None) / density)

    def without_bins(self, is_withheld: np.ndarray, doubt: Doubt) -> FreeEnergy:
        if not is_withheld.any():
            return self
        fields = {name: getattr(self, name) for name in ("probability", "low", "high")}
        quoted = {name: np.where(is_withheld, np.nan, each) for name, each in fields.items() if each is not None}
        return self.withholding(**quoted, doubt=doubt)

    @property
    def _unit(self) -> str:
        return "kT" if self.kT == 1 else f"kT/{self.kT:g}"

    @property
    def estimates(self) -> Estimates:
        values, middles = self.values, bin_middles(self.edges)
        ends = stacked_ends(values, self.low, self.high)
        with np.errstate(invalid="ignore"):
            shares = self.probability[..., None] * np.exp((values[..., None] - ends[..., ::-1]) / self.kT)
        rows = Estimates(
            Estimates.of("free_energy", values, ends, unit=self._unit, axes=middles),
            Estimates.of("probability", self.probability, np.minimum(shares, 1), axes=middles),
        )
        if self.doubt is None:
            return rows
        lacks_intervals = self.doubt == DRIFTING
        return Estimates(
            replace(row, doubt=self.doubt) if lacks_intervals or math.isnan(row.value) else row for row in rows
        )

    def _title(self) -> str:
        return "Free-energy surface"

    def description(self) -> dict[str, str]:
        energies = self.estimates.only("free_energy")
        facts = {"grid": grid_text(self.names, self.edges), f"free energy ({self._unit})": extremes_text(energies)}
        if n_empty := np.count_nonzero(self.probability == 0):
            facts["empty bins"] = f"{n_empty:,}"
        return facts | energies.doubt_lines()


def with_intervals(surface: FreeEnergy, samples: np.ndarray, n_folds: int, level: float, factor: float) -> FreeEnergy:
    """`samples` has the probabilities in each resample, and `factor` widens the intervals."""
    probability = surface.probability
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = Bootstrap(probability, samples.reshape(-1, *probability.shape), n_folds, ()).interval(level, scale="log")
        high, low = (surface.values - factor * surface.kT * np.log(end / probability) for end in ends)
    return replace(surface, low=low, high=high)


def _resampled(surface: FreeEnergy, by_fold: np.ndarray) -> FreeEnergy:
    """`by_fold` has a column for each bin, and a last one for the frames outside."""
    draws, totals = fold_draws(len(by_fold), RESAMPLES, 0), by_fold.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        samples = draws @ by_fold[:, :-1] / (draws @ totals)
    correlation = correlation_of_folds(by_fold[:, :-1] - totals * surface.probability.ravel())
    found = with_intervals(surface, samples, len(by_fold), 0.95, widening(correlation))
    unknown = np.full(surface.probability.shape, np.nan)
    return found.withholding(low=unknown, high=unknown, doubt=DRIFTING) if correlation > MOST_CORRELATION else found


@documents_run_options()
def free_energy(
    data: DataLike,
    coordinates: PerFrame | None = None,
    *,
    bins: Any = 50,
    range: Any = None,
    period: PeriodLike = None,
    kT: float = 1.0,
    weights: PerFrame | None = None,
    reweight: Reweighting | None = None,
    as_sampled: bool = False,
    folds: int | None = None,
    **options: Unpack[StreamOptions],
) -> FreeEnergy:
    """Return the free-energy surface on one to three coordinates, from a streamed histogram.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    coordinates : function of frames, or data of the same lengths, optional
        By default, the features.
    bins : int or sequence
        The number of bins, or a number or the edges for each coordinate, as for `numpy.histogramdd`.
    range : array_like of shape (coordinates, 2), optional
        The low and high end of each coordinate. Without it, a first pass finds them.
    period : float, or one for each coordinate, optional
        Of an angle, and 0 for another coordinate. Angles are folded into the range. By default, those that the file
        marks, or that the weights of umbrella windows were made with.
    kT : float
        The thermal energy in the unit that you want: 2.494 for kJ/mol at 300 K. By default, energies are in kT.
    weights, reweight, as_sampled : optional
        As for `average`.
    folds : int, optional
        As for `average`. The surface then has 95 % intervals.

    Returns
    -------
    FreeEnergy
        With the `edges` of the bins and their `values`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.free_energy(np.array([0.5, 0.5, 1.5]), bins=2, range=(0, 2)).values.round(2)
    array([0.  , 0.69])
    """
    data = as_trajectories(data)
    extras, lag = weighting(data, weights, reweight)
    source = observed(coordinates, data, "coordinates")
    if not as_sampled:
        check_sampled_distribution(data, {**extras, "coordinates": source}, "free-energy surface")
    drawn = {DRAWN: extras[DRAWN]} if DRAWN in extras else {}
    named, folding = data.source if coordinates is None else source, folds_for_intervals(folds, data, extras)
    grid = grid_of(data, {"coordinates": source, **drawn}, bins, range, period, options, named, extras.get("weights"))
    n_folds, width = folding.n if folding else 1, grid.size + 1
    check_size(f"The intervals of {grid.size:,} bins", 32 * RESAMPLES * width if folding else 0)

    def histogram(batch: Batch, runs: PairRuns, weights: np.ndarray) -> Cells:
        places, is_inside = grid.bins_of(runs.at_earlier(batch.values("coordinates")))
        places = np.where(is_inside, places, grid.size)
        present, rows = distinct(runs.at_earlier(folding.of_rows(batch))) if folding else (np.zeros(1, int), 0)
        return Cells(present, np.bincount(rows * width + places, weights, len(present) * width).reshape(-1, width))

    apart = [] if coordinates is None or callable(coordinates) else unless_weights_need(data, extras)
    tally = Tally([lag], histogram, apart=apart, result_bytes=8 * width * n_folds)
    terms = stream(data, {**extras, "coordinates": source}, tally, "Histogram", options)
    by_fold = weighted_mean({**terms, f"sum/{lag}": terms[f"sum/{lag}"].table(n_folds)}, lag)
    probability = by_fold[:, :-1].sum(axis=0).reshape(grid.shape)
    surface = FreeEnergy(grid.edges, probability, named.feature_names, check_number("kT", kT))
    surface = _resampled(surface, by_fold) if folding else surface
    return surface.without_bins(np.full(grid.shape, rests_on_few_frames(terms, data)), FEW_FRAMES)
