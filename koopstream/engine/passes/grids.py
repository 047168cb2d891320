"""The bins of a surface, in which a periodic coordinate appears once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ...base.errors import InputError
from ...base.machine import check_size
from ...base.options import check_integer, check_number
from ...data.angles import periods_of
from ...data.functions import Builtin
from ...data.sources import Source
from ...data.spans import spans_over
from ...data.trajectories import Trajectories
from ...data.views import Mapped
from ..batch import Batch, PairRuns
from ..options import StreamOptions
from .averages import Tally, stream

PeriodLike: TypeAlias = float | Sequence[float | None] | None
_SLACK = 0.02  # of a period, by which an extent may fall short of it, or a rounded range pass it
_PLACES, _FRAMES_AT_A_PLACE = 8, 4  # of the sample that tells two coordinates to be the same


class OfCoordinates(Builtin):
    """Weights that are a function of coordinates, and know their periods."""

    def periods_of_inputs(self) -> np.ndarray:
        """Return the period of each, with 0 for none."""
        raise NotImplementedError


def given_periods(source: Source, period: PeriodLike) -> np.ndarray:
    """Return the period of each column, with 0 for none. Without `period`, they are those that the files mark."""
    marked = periods_of(source)
    given = [marked.get(name) for name in source.feature_names] if period is None else period
    listed = list(given) if isinstance(given, Sequence | np.ndarray) else [given] * source.width
    if len(listed) != source.width:
        raise InputError(f"period takes one value, or one for each of the {source.width} coordinates.")
    return np.array([check_number("period", each) if each else 0.0 for each in listed])


def _periods_by_weights(coordinates: Source, weights: Source) -> np.ndarray:
    """Return the periods of those coordinates that have the very values of one that the weights were made from."""
    if not (isinstance(weights, Mapped) and isinstance(weights.function, OfCoordinates)):
        return np.zeros(coordinates.width)
    if not (periods := weights.function.periods_of_inputs()).any():
        return np.zeros(coordinates.width)
    spans = spans_over(coordinates.lengths, _PLACES, _FRAMES_AT_A_PLACE)
    ours, theirs = coordinates.read(spans)[:, :, None], weights.inner.read(spans)[:, None, : len(periods)]
    return (np.isclose(ours, theirs, equal_nan=True).all(axis=0) * periods).max(axis=1)


def _places_on(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the nearest bin of each value. Even edges give it by a product; only where that is wrong is it sought."""
    with np.errstate(all="ignore"):
        places = ((values - edges[0]) * ((len(edges) - 1) / (edges[-1] - edges[0]))).astype(np.intp)
    places.clip(0, len(edges) - 2, out=places)
    bounds = np.r_[-np.inf, edges[1:-1], np.inf]
    wrong = np.flatnonzero(~((bounds[places] <= values) & (values < bounds[1:][places])))
    places[wrong] = np.searchsorted(edges[1:-1], values[wrong], side="right")
    return places


@dataclass(frozen=True, eq=False)
class Grid:
    edges: tuple[np.ndarray, ...]
    periods: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) - 1 for axis in self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def bins_of(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat number of the bin nearest to each point, and whether the point is inside that."""
        places, is_inside = [], np.ones(len(points), bool)
        for axis, period, values in zip(self.edges, self.periods.tolist(), points.T, strict=True):
            if period:
                is_beyond = (values < axis[0]) | (values > axis[-1])
                values = np.where(is_beyond, axis[0] + (values - axis[0]) % period, values)
            places.append(_places_on(axis, values))
            is_inside &= (axis[0] <= values) & (values <= axis[-1])
        return np.ravel_multi_index(places, self.shape), is_inside


def grid_of(
    data: Trajectories,
    extras: Mapping[str, Source],
    bins: Any,
    limits: Any,
    period: PeriodLike,
    options: StreamOptions,
    named: Source,
    weights: Source | None,
    energies: str | None = None,
) -> Grid:
    """`named` has the values of the coordinates among the `extras`, with what the files say of them."""
    periods = given_periods(named, period)
    if period is None and weights is not None:
        periods = np.maximum(periods, _periods_by_weights(named, weights))
    edges = bin_edges(data, extras, bins, limits, options, energies, periods)
    for name, axis, turn in zip(named.feature_names, edges, periods, strict=True):
        if turn and axis[-1] - axis[0] > (1 + _SLACK) * turn:
            raise InputError(
                f"The bins of {name} span {axis[-1] - axis[0]:g}, more than its period of {turn:.4g}. Keep them within "
                "one period, or pass period=0."
            )
    return Grid(tuple(edges), periods)


@dataclass(frozen=True)
class _Extent:
    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: _Extent) -> _Extent:
        return _Extent(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def limits(self, periods: np.ndarray | None) -> np.ndarray:
        """Values that go all the way round get one period, which starts at a multiple of half of it."""
        limits = np.column_stack([self.low, self.high]) + np.outer(self.low == self.high, [-0.5, 0.5])
        for axis, period in enumerate([] if periods is None else periods.tolist()):
            if period and self.high[axis] - self.low[axis] > (1 - _SLACK) * period:
                limits[axis] = period / 2 * (np.rint(limits[axis].sum() / period) + np.array([-1, 1]))
        return limits


def bin_edges(
    data: Trajectories,
    extras: Mapping[str, Source],
    bins: Any,
    limits: Any,
    options: StreamOptions,
    energies: str | None = None,
    periods: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return the edges on each coordinate. Without limits, a pass finds them."""
    width = extras["coordinates"].width
    if width > 3:
        raise InputError(
            f"A surface has 1 to 3 coordinates, and these are {width}. Choose them with coordinates= (--surface)."
        )
    if width == 1 and np.ndim(bins[0] if isinstance(bins, list | tuple) else 0) == 0 and np.size(bins) > 1:
        bins = [bins]
    axes: list[Any] = [bins] * width if np.isscalar(bins) else list(bins)
    if len(axes) != width:
        raise InputError(f"bins is a count, or a count or edges for each of the {width} coordinates; got {bins!r}.")
    if limits is None and any(np.ndim(axis) == 0 for axis in axes):

        def extent(batch: Batch, runs: PairRuns, _: np.ndarray) -> _Extent:
            values = runs.at_earlier(batch.values("coordinates")).astype(float, order="F")  # quicker to reduce
            return _Extent(values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf))

        has_own_values = not isinstance(extras["coordinates"], Mapped)
        tally = Tally([0], extent, apart=["data"] * has_own_values, energies=energies)
        limits = stream(data, extras, tally, "Range", options)["sum/0"].limits(periods)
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
        raise InputError("The edges of the bins must rise. Check the bins and the range.")
    return edges
