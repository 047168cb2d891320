"""Free-energy surfaces, counted or reweighted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ...base.errors import InputError, counted
from ...base.estimates import Estimated, Estimates
from ...base.machine import check_size
from ...base.options import check_integer, check_number
from ...data.opening import as_trajectories
from ...data.opening.inputs import DataLike
from ...data.sources import Source
from ...data.trajectories import Trajectories
from ...data.views import Mapped
from ..batch import Batch, PairRuns
from ..options import StreamOptions, documents_run_options
from ..resampled_runs import DRAWN
from ..resampling.bootstrap import stacked_ends
from .averages import (
    Reweighting,
    Tally,
    check_sampled_distribution,
    observed,
    stream,
    unless_weights_need,
    weighted_mean,
    weighting,
)
from .setup import PerFrame


@dataclass(frozen=True)
class _Extent:
    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: _Extent) -> _Extent:
        return _Extent(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def bin_edges(
    data: Trajectories,
    extras: Mapping[str, Source],
    bins: Any,
    limits: Any,
    options: StreamOptions,
    energies: str | None = None,
) -> list[np.ndarray]:
    """Return the edges on each coordinate. Without limits, a pass finds them."""
    width = extras["coordinates"].width
    if width > 3:
        raise InputError(f"A surface has 1 to 3 coordinates, and these are {width}. Choose them with coordinates=.")
    if width == 1 and np.ndim(bins[0] if isinstance(bins, list | tuple) else 0) == 0 and np.size(bins) > 1:
        bins = [bins]
    axes: list[Any] = [bins] * width if np.isscalar(bins) else list(bins)
    if len(axes) != width:
        raise InputError(f"bins is a count, or a count or edges for each of the {width} coordinates; got {bins!r}.")
    if limits is None and any(np.ndim(axis) == 0 for axis in axes):

        def extent(batch: Batch, runs: PairRuns, _: np.ndarray) -> _Extent:
            values = runs.at_earlier(batch.values("coordinates")).astype(float)
            return _Extent(values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf))

        has_own_values = not isinstance(extras["coordinates"], Mapped)
        tally = Tally([0], extent, apart=["data"] * has_own_values, energies=energies)
        found = stream(data, extras, tally, "Range", options)["sum/0"]
        limits = np.column_stack([found.low, found.high]) + np.outer(found.low == found.high, [-0.5, 0.5])
    if limits is not None and np.size(limits) != 2 * width:
        raise InputError(f"range is (low, high) for each of the {width} coordinates; got {limits!r}.")
    n_bins = math.prod(len(axis) if np.ndim(axis) else check_integer("bins", axis) for axis in axes)
    check_size(f"{n_bins:,} bins", 64 * n_bins)  # each thread has a histogram
    bounds = np.zeros((width, 2)) if limits is None else np.reshape(limits, (width, 2))
    edges = [
        np.asarray(axis, float) if np.ndim(axis) else np.linspace(low, high, axis + 1)
        for axis, (low, high) in zip(axes, bounds.tolist(), strict=True)
    ]
    if not all(len(axis) > 1 and (np.diff(axis) > 0).all() for axis in edges):
        raise InputError("The edges of the bins must rise. Check bins= and range=.")
    return edges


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
class FreeEnergy(Estimated):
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
        The ends of the intervals of `values`, from the `surface` of MBAR or TRAM.
    """

    edges: tuple[np.ndarray, ...]
    probability: np.ndarray
    names: tuple[str, ...]
    kT: float
    low: np.ndarray | None = None
    high: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        """−kT ln(density), of shape (bins, ...), with its least at 0.

        It is infinite in an empty bin, and NaN where the weight is negative.
        """
        density = self.probability / np.prod(np.meshgrid(*map(np.diff, self.edges), indexing="ij"), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.kT * np.log(density.max() / density)

    @property
    def _unit(self) -> str:
        return "kT" if self.kT == 1 else f"kT/{self.kT:g}"

    @property
    def estimates(self) -> Estimates:
        values, middles = self.values, bin_middles(self.edges)
        return Estimates(
            Estimates.of(
                "free_energy", values, stacked_ends(values, self.low, self.high), unit=self._unit, axes=middles
            ),
            Estimates.of("probability", self.probability, axes=middles),
        )

    def _title(self) -> str:
        return "Free-energy surface"

    def description(self) -> dict[str, str]:
        energies = self.estimates.only("free_energy")
        facts = {"grid": grid_text(self.names, self.edges), f"free energy ({self._unit})": extremes_text(energies)}
        if n_empty := np.count_nonzero(self.probability == 0):
            facts["empty bins"] = f"{n_empty:,}"
        return facts | energies.doubt_lines()


@documents_run_options()
def free_energy(
    data: DataLike,
    coordinates: PerFrame | None = None,
    *,
    bins: Any = 50,
    range: Any = None,
    kT: float = 1.0,
    weights: PerFrame | None = None,
    reweight: Reweighting | None = None,
    as_sampled: bool = False,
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
    kT : float
        The thermal energy in the unit that you want: 2.494 for kJ/mol at 300 K. By default, energies are in kT.
    weights, reweight, as_sampled : optional
        As for `average`.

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
    edges = bin_edges(data, {"coordinates": source, **drawn}, bins, range, options)

    def histogram(batch: Batch, runs: PairRuns, weights: np.ndarray) -> np.ndarray:
        return np.histogramdd(runs.at_earlier(batch.values("coordinates")), edges, weights=weights)[0]

    apart = [] if coordinates is None or callable(coordinates) else unless_weights_need(data, extras)
    tally = Tally([lag], histogram, apart=apart, result_bytes=8 * math.prod(map(len, edges)))
    probability = weighted_mean(stream(data, {**extras, "coordinates": source}, tally, "Histogram", options), lag)
    return FreeEnergy(
        tuple(edges),
        probability,
        (data.source if coordinates is None else source).feature_names,
        check_number("kT", kT),
    )
