"""Averages, time correlations and free-energy surfaces of any observable, counted or reweighted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..base.errors import InputError
from ..base.options import lag_list, real, whole
from ..data.trajectories import Trajectories, source_of
from ..data.views.source import Source
from ..engine.batch import Batch
from ..engine.job import Job, Stage
from ..engine.options import StreamOptions, streaming_run
from ..engine.pair_runs import PairRuns
from ..engine.runner import execute
from ..models.by_state import StateWeights
from ..models.koopman import EquilibriumWeights
from ..moments.settings import Settings
from ..moments.terms import Terms
from ..opening import as_trajectories
from ..opening.inputs import DataLike
from .setup import PerFrame, check_lags, per_frame
from .weights import warn_of_recycling, weight_sources

Reweighting = EquilibriumWeights | StateWeights


@dataclass(frozen=True)
class Tally:
    """A reduction whose partial is small: `summary(batch, runs, weights of those pairs)` for each lag."""

    lags: Sequence[int]
    summary: Callable[[Batch, PairRuns, np.ndarray], Any]
    whole_windows: bool = False

    def partial_bytes(self) -> int:
        return 1 << 16

    def frame_bytes(self) -> int:
        return 128

    def __call__(self, batch: Batch) -> Terms:
        batch.screen()
        terms = dict(batch.tallies())
        for lag in self.lags:
            runs = batch.pairs(lag)
            of_rows = batch.weights(lag)
            weights = np.ones(runs.n_pairs) if of_rows is None else runs.at_earlier(of_rows)
            if "reweight" in batch.sources:
                weights = weights * runs.at_earlier(batch.values("reweight")[:, 0])
            terms |= {f"sum/{lag}": self.summary(batch, runs, weights), f"weight/{lag}": weights.sum()}
        return terms


def stream(data: Trajectories, extras: Mapping[str, Source], tally: Tally, label: str, options: StreamOptions) -> Terms:
    if tally.lags[-1] or not any(data.lengths):
        check_lags(data, tally.lags)
    job = Job("tally", data, [Stage(label, lambda _: tally)], Settings(lags=tuple(tally.lags)), extras)
    return execute(job, streaming_run(options)).terms


def weighted_mean(terms: Terms, lag: int) -> Any:
    """Return the sum of a `Tally` at a lag, over that of its weights."""
    if not terms[f"weight/{lag}"]:
        raise InputError("The weights sum to zero, so there is no average. Check the weights.")
    return terms[f"sum/{lag}"] / terms[f"weight/{lag}"]


def _weighting(
    data: Trajectories, weights: PerFrame | None, reweight: Reweighting | None
) -> tuple[dict[str, Source], int]:
    """Return the sources of the weights, and the lag whose earlier frames the weights are meant for."""
    if isinstance(weights, Reweighting) and reweight is None:
        weights, reweight = None, weights
    extras = weight_sources(data, weights)
    warn_of_recycling(data)
    if reweight is None:
        return extras, 0
    if not isinstance(reweight, Reweighting):
        raise InputError(f"reweight takes koopstream.equilibrium_weights(moments, lag); got {type(reweight).__name__}.")
    if reweight.on_top_of_weights != (weights is not None):
        raise InputError(
            "These weights multiply those of the moments or counts they came from. Pass the same weights= here."
        )
    return {**extras, "reweight": per_frame(reweight, data, "reweight")}, reweight.lag


def _observed(values: PerFrame | None, data: Trajectories, role: str) -> Source:
    return per_frame((lambda frames: frames) if values is None else values, data, role)


def average(
    data: DataLike,
    observable: PerFrame | None = None,
    *,
    weights: PerFrame | None = None,
    reweight: Reweighting | None = None,
    **options: Unpack[StreamOptions],
) -> Any:
    """Return the mean of an observable, streamed over the data.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    observable : function of frames, or data of the same lengths, optional
        By default, the features.
    weights : data or function of frames, optional
        As for `accumulate`.
    reweight : function of frames, optional
        The result of `equilibrium_weights`, or the `weights` of a Markov state model. It gives the equilibrium
        average, over the earlier frames of the pairs at the weights' lag.
    **options
        `threads`, `memory`, `client`, `progress` and `skip_nonfinite`, as for `koopstream.accumulate`.

    Returns
    -------
    float, or ndarray of shape (columns,)
        A number if the observable has one column.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.average(np.arange(5.0), lambda frames: frames**2)
    6.0
    """
    data = as_trajectories(data)
    extras, lag = _weighting(data, weights, reweight)
    tally = Tally([lag], lambda batch, runs, w: w @ runs.at_earlier(batch.values("observable")))
    extras["observable"] = _observed(observable, data, "observable")
    mean = weighted_mean(stream(data, extras, tally, "Average", options), lag)
    return float(mean[0]) if len(mean) == 1 else mean


def correlation(
    data: DataLike,
    first: PerFrame,
    second: PerFrame | None = None,
    *,
    lags: int | Sequence[int],
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    reweight: Reweighting | None = None,
    **options: Unpack[StreamOptions],
) -> np.ndarray:
    """Return the time correlation of two observables: the mean of first(t) · second(t + lag), not centred.

    Parameters
    ----------
    data : Trajectories, or anything that `open` takes
        The frames.
    first, second : function of frames, or data of the same lengths
        Of equal width; they are multiplied column by column. `second` is `first` unless given.
    lags : int or list of int
        In frames after the stride. A lag may be 0.
    weights, path_weights : data or function of frames, optional
        As for `koopstream.accumulate`.
    reweight : function of frames, optional
        As for `average`.
    **options
        `threads`, `memory`, `client`, `progress` and `skip_nonfinite`, as for `koopstream.accumulate`.

    Returns
    -------
    ndarray of shape (lags, columns)
        Without the first axis if `lags` is one number, and without the second if there is one column.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.correlation(np.tile([1.0, -1.0], 50), lambda frames: frames, lags=[0, 1, 2])
    array([ 1., -1.,  1.])
    """
    data, wanted = as_trajectories(data), lag_list(lags, 0)
    extras, _ = _weighting(data, weights, reweight)
    extras |= weight_sources(data, None, path_weights, wanted)
    extras["first"] = _observed(first, data, "first")
    if second is not None:
        extras["second"] = per_frame(second, data, "second", extras["first"].width)

    def summary(batch: Batch, runs: PairRuns, w: np.ndarray) -> np.ndarray:
        later = runs.at_later(batch.values("first" if second is None else "second"))
        return w @ np.multiply(runs.at_earlier(batch.values("first")), later, dtype=float)

    terms = stream(data, extras, Tally(wanted, summary), "Correlation", options)
    values = np.array([weighted_mean(terms, lag) for lag in np.ravel(lags)])
    values = values[:, 0] if values.shape[1] == 1 else values
    return values if np.ndim(lags) else values[0]


@dataclass(frozen=True)
class _Extent:
    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: _Extent) -> _Extent:
        return _Extent(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def bin_edges(
    data: Trajectories, coordinates: Source, bins: Any, limits: Any, options: StreamOptions
) -> list[np.ndarray]:
    """Return the edges on each coordinate. Without limits, a pass finds them."""
    width = coordinates.width
    if width > 3:
        raise InputError(f"A surface has 1 to 3 coordinates, and these are {width}. Choose them with coordinates=.")
    if width == 1 and np.ndim(bins[0] if isinstance(bins, list | tuple) else 0) == 0 and np.size(bins) > 1:
        bins = [bins]
    axes = [bins] * width if np.isscalar(bins) else list(bins)
    if len(axes) != width:
        raise InputError(f"bins is a count, or a count or edges for each of the {width} coordinates; got {bins!r}.")
    if limits is None and any(np.ndim(axis) == 0 for axis in axes):

        def extent(batch: Batch, runs: PairRuns, _: np.ndarray) -> _Extent:
            values = runs.at_earlier(batch.values("coordinates")).astype(float)
            return _Extent(values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf))

        found = stream(data, {"coordinates": coordinates}, Tally([0], extent), "Range", options)["sum/0"]
        limits = np.column_stack([found.low, found.high]) + np.outer(found.low == found.high, [-0.5, 0.5])
    if limits is not None and np.size(limits) != 2 * width:
        raise InputError(f"range is (low, high) for each of the {width} coordinates; got {limits!r}.")
    bounds = np.zeros((width, 2)) if limits is None else np.reshape(limits, (width, 2))
    edges = [
        np.asarray(axis, float) if np.ndim(axis) else np.linspace(low, high, whole("bins", axis) + 1)
        for axis, (low, high) in zip(axes, bounds.tolist(), strict=True)
    ]
    if not all(len(axis) > 1 and (np.diff(axis) > 0).all() for axis in edges):
        raise InputError("The edges of the bins must rise. Check bins= and range=.")
    return edges


@dataclass(frozen=True, eq=False)
class FreeEnergy:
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
    """

    edges: tuple[np.ndarray, ...]
    probability: np.ndarray
    names: tuple[str, ...]
    kT: float

    @property
    def values(self) -> np.ndarray:
        """−kT ln(density), of shape (bins, ...), with its least at 0.

        It is infinite in an empty bin, and NaN where the weight is negative.
        """
        density = self.probability / np.prod(np.meshgrid(*map(np.diff, self.edges), indexing="ij"), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.kT * np.log(density.max() / density)


def free_energy(
    data: DataLike,
    coordinates: PerFrame | None = None,
    *,
    bins: Any = 50,
    range: Any = None,
    kT: float = 1.0,
    weights: PerFrame | None = None,
    reweight: Reweighting | None = None,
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
    weights, reweight : optional
        As for `average`.
    **options
        `threads`, `memory`, `client`, `progress` and `skip_nonfinite`, as for `koopstream.accumulate`.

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
    extras, lag = _weighting(data, weights, reweight)
    source = _observed(coordinates, data, "coordinates")
    edges = bin_edges(data, source, bins, range, options)
    tally = Tally(
        [lag], lambda batch, runs, w: np.histogramdd(runs.at_earlier(batch.values("coordinates")), edges, weights=w)[0]
    )
    probability = weighted_mean(stream(data, {**extras, "coordinates": source}, tally, "Histogram", options), lag)
    return FreeEnergy(
        tuple(edges), probability, (source_of(data) if coordinates is None else source).feature_names, real("kT", kT)
    )
