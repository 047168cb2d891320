"""Where reactive trajectories go: their density and their current on chosen coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..base.estimates import Estimates, Withholding
from ..base.facts import Doubt
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..engine.batch import Batch
from ..engine.options import StreamOptions, documents_run_options
from ..engine.passes.averages import Tally, observed, stream
from ..engine.passes.grids import Grid, bin_edges
from ..engine.passes.setup import PerFrame
from ..engine.passes.surfaces import bin_middles, extremes_text, grid_text
from ..engine.passes.weights import weight_sources
from ..engine.store.result import check_stride, stored_lag
from .accumulate import dga_sources
from .checks import doubt_of_basis, doubt_of_motion
from .functions import Solution, combine, defined
from .moments import DgaMoments, require_dga
from .quantities import backward_committor, committor, rate, stationary
from .regions import PeriodLike, each_period
from .setup import Values
from .windows import Windows, values_of


@dataclass(frozen=True, eq=False, repr=False)
class Pathways(Withholding):
    """Projections of the reactive trajectories from A to B, from `koopstream.dga.pathways`.

    The arrays have one axis of bins for each coordinate. An array that the data does not support is NaN, and printing
    the result says why.

    Attributes
    ----------
    edges : tuple of ndarray, each of shape (bins + 1,)
        The edges of the bins on each coordinate.
    density : ndarray of shape (bins, ...)
        The probability density of being on a reactive path, π q₋ q₊, per volume of the coordinates.
    current : ndarray of shape (bins, ..., coordinates)
        The reactive current. Its integral over a dividing surface is the flux, in transitions per `unit`.
    committor : ndarray of shape (bins, ...)
        The mean forward committor of the frames; NaN where there are none.
    names : tuple of str
        The name of each coordinate.
    unit : str
        The unit of time.
    """

    edges: tuple[np.ndarray, ...]
    density: np.ndarray
    current: np.ndarray
    committor: np.ndarray
    names: tuple[str, ...]
    unit: str
    _doubts: tuple[Doubt | None, ...] = (None, None, None)  # on the committor, the density and the current

    @property
    def estimates(self) -> Estimates:
        middles, (on_committor, on_density, on_current) = bin_middles(self.edges), self._doubts
        return Estimates(
            Estimates.of("committor", self.committor, doubt=on_committor, axes=middles),
            Estimates.of("density", self.density, doubt=on_density, axes=middles),
            Estimates.of("current", self.current, unit=f"1/{self.unit}", doubt=on_current, axes=[*middles, self.names]),
        )

    def _title(self) -> str:
        return "Reactive pathways"

    def description(self) -> dict[str, str]:
        estimates = self.estimates
        facts = {"grid": grid_text(self.names, self.edges)}
        facts |= {quantity: extremes_text(estimates.only(quantity)) for quantity in ("committor", "density")}
        for name in self.names:
            along = (replace(row, index=row.index[:-1]) for row in estimates.only("current") if row.index[-1] == name)
            facts[f"current along {name} (1/{self.unit})"] = extremes_text(Estimates(along))
        return facts | estimates.doubt_lines()


@documents_run_options()
def pathways(
    moments: DgaMoments,
    data: DataLike,
    coordinates: PerFrame | None = None,
    lag: int | None = None,
    *,
    bins: ArrayLike | Sequence[ArrayLike] = 30,
    range: ArrayLike | None = None,
    period: PeriodLike = None,
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    **options: Unpack[StreamOptions],
) -> Pathways:
    """Stream the data once more, and project the reactive density and current on one to three coordinates.

    Parameters
    ----------
    moments : DgaMoments
        With both committors. The current is corrected as the flux of `rate` is, but has no memory terms.
    data : Trajectories, or anything that `koopstream.open` takes
        The data that made the moments.
    coordinates : function of frames, or data of the same lengths, optional
        By default, the features.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    bins, range : optional
        As for `koopstream.free_energy`.
    period : float or list, optional
        That of the coordinates, such as 2π for angles: one number, or a number or None for each.
    weights, path_weights : data or function of frames, optional
        Those that made the moments.

    Returns
    -------
    Pathways
        With the `density`, the `current` and the mean `committor` in each bin.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> A, B = ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)
    >>> sums = ks.dga.accumulate(data, ks.basis.Bins(20, (0, 2)), lags=1, A=A, B=B)
    >>> ks.dga.pathways(sums, data, bins=4, range=(0, 2)).committor.round(1)
    array([0. , 0.2, 1. , 1. ])
    """
    raw = require_dga(moments).fitted
    solutions = _Solutions(committor(raw, lag), backward_committor(raw, lag), stationary(raw, lag))
    data = as_trajectories(data)
    lag = stored_lag(moments, lag)
    setup = moments.setup.complete()
    settings = moments.settings
    if (settings.weights, settings.has_path_weights) != (weights is not None, path_weights is not None):
        raise InputError("π multiplies the weights of the moments. Pass the same weights= and path_weights= here.")
    check_stride(moments, data, "The moments")

    axes = observed(coordinates, data, "coordinates")
    edges = bin_edges(data, {"coordinates": axes}, bins, range, options)
    periods = each_period([item or None for item in np.ravel(np.array(period, object))], len(edges))
    weighting = weight_sources(data, weights, path_weights, [lag])
    embedded, extras = dga_sources(data, setup, {**weighting, "coordinates": axes})

    def summary(batch: Batch, *_: object) -> np.ndarray:
        windows = Windows.of(batch, values_of(batch, setup), lag)
        return _histograms(windows, solutions, Grid(tuple(edges), np.zeros(len(edges))), periods).joined()

    terms = stream(embedded, extras, Tally([lag], summary, whole_windows=True), "Pathways", options)
    sums = _Histograms.split(terms[f"sum/{lag}"])
    volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
    scale = terms[f"weight/{lag}"] * volumes  # π has a mean of 1
    named = data.source if coordinates is None else axes
    found = Pathways(
        edges=tuple(edges),
        density=sums.reactive / scale,
        current=sums.flows / scale[..., None] / moments.time_step,
        committor=sums.committor / np.where(sums.frames > 0, sums.frames, np.nan),
        names=named.feature_names,
        unit=moments.time_unit,
    )
    return _checked(found, moments, lag)


def _checked(found: Pathways, moments: DgaMoments, lag: int) -> Pathways:
    on_committor = doubt_of_motion(moments, "committor", lag) or doubt_of_basis(moments, "committor", lag)
    on_current = on_density = on_committor or doubt_of_motion(moments, "backward", lag)
    factor = 1.0
    if on_density is None and "rate" in moments.quantities:
        checked = rate(moments, lag)
        factor, on_current = checked.flux / checked.fitted.flux, checked.estimates[0].doubt
    return found.withholding(
        committor=found.committor * (np.nan if on_committor else 1),
        density=found.density * (np.nan if on_density else 1),
        current=found.current * (np.nan if on_current else factor),
        _doubts=(on_committor, on_density, on_current),
    )


class _Solutions(NamedTuple):
    forward: Solution
    backward: Solution
    stationary: Solution


class _Histograms(NamedTuple):
    """Sums in each bin. The engine adds them up as one array."""

    frames: np.ndarray
    committor: np.ndarray
    reactive: np.ndarray  # π q₋ q₊
    flows: np.ndarray  # with one more axis, for the coordinates

    def joined(self) -> np.ndarray:
        scalars = np.stack([self.frames, self.committor, self.reactive], axis=-1)
        return np.concatenate([scalars, self.flows], axis=-1)

    @classmethod
    def split(cls, joined: np.ndarray) -> _Histograms:
        return cls(frames=joined[..., 0], committor=joined[..., 1], reactive=joined[..., 2], flows=joined[..., 3:])


def _unclipped(solution: Solution, values: Values) -> np.ndarray:
    """Return a solution on each row, with 0 where it is undefined."""
    return defined(combine(values, solution.problem, solution.coefficients, solution.mean))


def _histograms(plain: Windows, solutions: _Solutions, grid: Grid, periods: np.ndarray) -> _Histograms:
    """Bin the windows of one piece. `periods` is infinite for a coordinate that has none."""
    forward, backward, density = (_unclipped(solution, plain.values) for solution in solutions)
    windows, runs = plain.times(density), plain.batch.pairs(plain.lag)
    points = defined(plain.batch.values("coordinates").astype(float, order="F"))
    bins, is_inside = grid.bins_of(points)
    bins[~is_inside] = grid.size

    def histogram(places: np.ndarray, amounts: np.ndarray | None) -> np.ndarray:
        return np.bincount(places, amounts, grid.size + 1)[:-1].reshape(grid.shape)

    # Half of each step counts where it starts and half where it ends. None starts at the last row.
    halves, flows = windows.reactive_steps(forward, backward)[:-1] / 2, []
    for coordinate, period in zip(points.T, periods, strict=True):
        steps = np.diff(coordinate)
        if period < np.inf:
            steps -= period * np.rint(steps / period)
        steps *= halves
        flows.append(histogram(bins[:-1], steps) + histogram(bins[1:], steps))

    starts = runs.index(runs.earlier)
    towards_b, from_a = forward[starts].clip(0, 1), backward[starts].clip(0, 1)
    return _Histograms(
        frames=histogram(at_start := bins[starts], None),
        committor=histogram(at_start, towards_b),
        reactive=histogram(at_start, windows.weights[starts] * (towards_b * from_a)),
        flows=np.stack(flows, axis=-1),
    )
