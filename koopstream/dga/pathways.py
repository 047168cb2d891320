"""Where reactive trajectories go: their density and their current on chosen coordinates."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..base.errors import InputError
from ..data.trajectories import source_of
from ..engine.batch import Batch
from ..engine.options import StreamOptions
from ..moments.result import check_stride, settings_of, stored_lag, time_step_of, time_unit_of
from ..opening import as_trajectories
from ..opening.inputs import DataLike
from ..passes.averages import Tally, bin_edges, stream
from ..passes.setup import PerFrame, per_frame
from .accumulate import dga_sources
from .functions import combine
from .moments import DgaMoments
from .quantities import backward_committor, committor, stationary
from .windows import Windows, values_of


@dataclass(frozen=True, eq=False)
class Pathways:
    """Projections of the reactive trajectories from A to B, with one entry for each bin.

    Attributes
    ----------
    edges : tuple of ndarray
        The edges of the bins on each coordinate.
    density : ndarray
        The probability density of being on a reactive path, π q₋ q₊.
    current : ndarray
        The reactive current, with its components along the last axis. Its integral over a dividing surface is the flux.
    committor : ndarray
        The mean forward committor of the frames; NaN where there are none.
    """

    edges: tuple[np.ndarray, ...]
    density: np.ndarray
    current: np.ndarray
    committor: np.ndarray
    names: tuple[str, ...]
    unit: str


def pathways(
    moments: DgaMoments,
    data: DataLike,
    coordinates: Any = None,
    lag: int | None = None,
    *,
    bins: Any = 30,
    range: Any = None,
    period: Any = None,
    weights: PerFrame | None = None,
    **options: Unpack[StreamOptions],
) -> Pathways:
    """Stream the data once more, and project the reactive density and current on one to three coordinates.

    `data` and `weights` are those that made the moments. `coordinates`, `bins` and `range` are as for
    `free_energy`. `period` is that of the coordinates: one number, or a number or None for each.
    """
    forward, backward, density = (function(moments, lag) for function in (committor, backward_committor, stationary))
    data, lag, setup = as_trajectories(data), stored_lag(moments, lag), moments._setup.complete()
    if settings_of(moments).weights != (weights is not None):
        raise InputError("π multiplies the weights of the moments. Pass the same weights= here.")
    check_stride(moments, data, "The moments")
    axes = per_frame((lambda frames: frames) if coordinates is None else coordinates, data, "coordinates")
    edges = bin_edges(data, axes, bins, range, options)
    periods = np.array([item or 0.0 for item in np.broadcast_to(np.array(period, object), len(edges))])
    embedded, extras = dga_sources(data, setup, weights, {"coordinates": axes})

    def summary(batch: Batch, *_: object) -> np.ndarray:
        values = values_of(batch, setup)
        plus, minus, pi = (
            np.nan_to_num(combine(values, s.problem, s.coefficients, s.mean)) for s in (forward, backward, density)
        )
        plain, points = Windows.of(batch, values, lag), np.nan_to_num(batch.values("coordinates").astype(float))
        starts, weighted = plain.starts, plain.weights * pi[plain.starts]
        by_step = Windows(batch, values, lag, starts, weighted).reactive(plus, minus)[1][:-1]
        steps = np.diff(points, axis=0)
        steps -= periods * np.rint(steps / np.where(periods > 0, periods, np.inf))

        def histogram(rows: Any, amounts: np.ndarray) -> np.ndarray:
            return np.histogramdd(points[rows], edges, weights=amounts)[0]

        # Half of each step counts where it starts and half where it ends.
        flows = [(histogram(slice(-1), flow) + histogram(slice(1, None), flow)) / 2 for flow in steps.T * by_step]
        reactive = weighted * (plus.clip(0, 1) * minus.clip(0, 1))[starts]
        return np.stack(
            [histogram(starts, amounts) for amounts in (np.ones(len(starts)), plus.clip(0, 1)[starts], reactive)]
            + flows,
            axis=-1,
        )

    terms = stream(embedded, extras, Tally([lag], summary, whole_windows=True), "Pathways", options)
    volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
    sums = terms[f"sum/{lag}"]
    scaled = sums[..., 2:] / (terms[f"weight/{lag}"] * volumes[..., None])  # π has a mean of 1
    mean = sums[..., 1] / np.where(sums[..., 0] > 0, sums[..., 0], np.nan)
    return Pathways(
        tuple(edges),
        scaled[..., 0],
        scaled[..., 1:] / time_step_of(moments),
        mean,
        (source_of(data) if coordinates is None else axes).feature_names,
        time_unit_of(moments),
    )
