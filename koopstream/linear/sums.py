"""The pair moments of one piece, with as few products as the lags allow.

In units of n² flops for each frame, L lags cost 1 + L symmetrised, 1 + 2 L plain, and 2 L weighted and
symmetrised. Shared sums are built by adding only, never by subtracting the edges from a whole, so an
outlier or a feature that is constant but for the edges costs no digits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..base.teams import current_team
from ..data.spans import offsets
from ..engine.batch import Batch, PairRuns
from ..engine.pair_moments import PairMoments, scale

if TYPE_CHECKING:
    from koopstream_kernels.products import Products, Total

_SHIFT_SAMPLE = 31
FEWEST_SPECTRAL_LAGS = 16
FEWEST_TO_SKIP = 128  # features; with fewer, finding the constant ones costs as much as their products


def _extremes(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest value of each column."""
    bands = current_team().by_bands(lambda rows: (frames[rows].min(axis=0), frames[rows].max(axis=0)), frames)
    return np.min([low for low, _ in bands], axis=0), np.max([high for _, high in bands], axis=0)


def varying_columns(frames: np.ndarray) -> np.ndarray | None:
    """Return the columns that are not one finite value throughout, if leaving out the others would pay."""
    if frames.shape[1] < FEWEST_TO_SKIP or not len(frames):
        return None
    for rows in (frames[:: 1 + len(frames) // _SHIFT_SAMPLE], frames):
        low, high = _extremes(rows)
        varying = (low != high) | ~np.isfinite(low)
        if not 0 < varying.mean() <= 0.75:
            return None
    return np.flatnonzero(varying)


def typical_frame(frames: np.ndarray, runs: PairRuns, weights: np.ndarray | None = None) -> np.ndarray:
    """Return a shift: each feature's median over a sample of the earlier frames, drawn by absolute weight.

    A median is one of the feature's own values, so a constant feature sums to exactly zero.
    """
    counts, fractions = runs.count, (np.arange(_SHIFT_SAMPLE) + 0.5) / _SHIFT_SAMPLE
    if not counts.any():
        return np.zeros(frames.shape[1])
    if weights is None:
        positions = (fractions * counts.sum()).astype(np.int64)
    else:
        mass = np.cumsum(np.abs(runs.weights(weights)))
        positions = np.minimum(np.searchsorted(mass, fractions * mass[-1]), len(mass) - 1)
    run = np.searchsorted(np.cumsum(counts), positions, side="right")
    return np.sort(frames[runs.earlier[run] + positions - offsets(counts)[run]], axis=0)[_SHIFT_SAMPLE // 2].astype(
        float
    )


def _add_squares(products: "Products", total: "Total", starts: np.ndarray, stops: np.ndarray) -> "Total":
    """Add the Gram matrix of some ranges of rows."""
    from koopstream_kernels.products import SQUARE

    return products.add(total, SQUARE, PairRuns.of_rows(starts, stops).table) if (stops > starts).any() else total


def _assemble(
    products: "Products",
    runs: PairRuns,
    weights: np.ndarray | None,
    earlier: "Total",
    later: "Total | None",
    cross: np.ndarray | None = None,
) -> PairMoments:
    """Add the lagged product, unless it is given as `cross`. Without `later`, `earlier` is XᵀX + YᵀY."""
    from koopstream_kernels.products import CROSS, SQUARE, STEP

    count = runs.n_pairs
    tally: tuple[float, float, float, int] = (float(count), float(count), float(count), 0)
    if weights is not None:
        used = runs.weights(weights)
        with np.errstate(over="ignore", invalid="ignore"):
            tally = (float(used.sum()), float(np.abs(used).sum()), float(used @ used), int((used < 0).sum()))
    shift, (square, mean) = products.shift[: products.n].copy(), products.finish(earlier, SQUARE)
    kind = STEP if later is None else CROSS
    lagged = (
        products.finish(products.add(products.zeros(), kind, runs.table, weights), kind)[0] if cross is None else cross
    )
    if later is not None:
        square_t, mean_t = products.finish(later, SQUARE)
        return PairMoments(count, *tally, shift, mean, mean_t, square, lagged, square_t)
    both_ways = lagged if cross is None else np.empty_like(square)

    def halve(rows: slice) -> None:
        if cross is None:  # XᵀY + YᵀX = XᵀX + YᵀY − DᵀD
            np.subtract(square[rows], lagged[rows], out=both_ways[rows])
        else:
            np.add(cross[rows], cross.T[rows], out=both_ways[rows])
        for array in (both_ways, square, mean):
            array[rows] *= 0.5

    with np.errstate(invalid="ignore"):
        current_team().by_bands(halve, square)
    return PairMoments(count, *tally, shift, mean, mean, square, both_ways, None)


def weighted_moments(products: "Products", runs: PairRuns, weights: np.ndarray | None, symmetric: bool) -> PairMoments:
    """Return the moments of any runs of pairs, about the current shift. `weights` has one entry for each row."""
    from koopstream_kernels.products import SQUARE

    if not symmetric:
        earlier = products.add(products.zeros(), SQUARE, runs.table, weights)
        later = products.add(products.zeros(), SQUARE, replace(runs, earlier=runs.later).table, weights)
        return _assemble(products, runs, weights, earlier, later)
    # Frame t carries w(t) + w(t − lag), in one Gram matrix.
    carried, used = np.zeros(len(products.source)), np.zeros(len(products.source) + 2, bool)
    for rows in (runs.index(runs.earlier), runs.index(runs.later)):
        carried[rows] += 1.0 if weights is None else runs.weights(weights)
        used[1:-1][rows] = True
    edges = np.flatnonzero(used[1:] != used[:-1])
    both = products.add(products.zeros(), SQUARE, PairRuns.of_rows(edges[::2], edges[1::2]).table, carried)
    return _assemble(products, runs, weights, both, None)


def _from_spectra(
    products: "Products", batch: Batch, lags: Sequence[int], symmetric: bool, core: "Total"
) -> dict[int, np.ndarray]:
    """Return XᵀY at every lag where cross-spectra are both cheaper and as accurate, and else nothing."""
    if len(lags) < FEWEST_SPECTRAL_LAGS or products.bits is not None:
        return {}
    from koopstream_kernels.spectra import Spectra

    spectra, own = Spectra.plan(lags), batch.all_pairs(0)
    start, stop = batch.spans.start, batch.spans.stop
    unbroken = ((start == 0) | (stop - start >= max(lags))).all()
    if not (unbroken and spectra.beats(products.n, stop - start, (1 if symmetric else 2) / products.speedup)):
        return {}
    # A transform spreads the rounding of a value over all lags, so none may tower over the frames that all lags use.
    shift = products.shift[: products.n]
    low, high = _extremes(products.frames)
    largest = np.maximum(high - shift, shift - low)
    if not (largest <= 10 * np.sqrt(np.diagonal(core.matrix)[: products.n])).all():
        return {}
    spans = np.column_stack([own.earlier - np.minimum(start, max(lags)), own.earlier, own.earlier + own.count])
    return dict(zip(lags, spectra.products(products.frames, shift, spans, products.team.map), strict=True))


def unweighted_moments(
    products: "Products", batch: Batch, lags: Sequence[int], symmetric: bool
) -> Iterator[tuple[int, PairMoments]]:
    """Yield the moments of every lag, longest first, sharing one Gram matrix among them all.

    Within a span, the later frames of a lag are its last rows and the earlier frames its first, so each
    shorter lag adds a few rows to those of the one before. Earlier frames from before the span are each lag's own.
    """
    own = batch.all_pairs(0)
    first, end = own.earlier, own.earlier + own.count
    # The rows that the longest lag has both as earlier and as later frames.
    core_start = end - batch.all_pairs(max(lags)).count
    core_stop = np.maximum(first, end - max(lags))
    core_start, core_stop = (np.where(core_start < core_stop, edge, end) for edge in (core_start, core_stop))
    earlier = _add_squares(products, products.zeros(), core_start, core_stop)
    crosses = _from_spectra(products, batch, lags, symmetric, earlier)
    if symmetric:
        scale(earlier.matrix, 2)
        earlier.vector *= 2
    later = earlier if symmetric else products.copy(earlier)
    has_core = core_start < core_stop
    _add_squares(products, earlier, first, np.where(has_core, core_start, first))
    _add_squares(products, later, core_stop, end)
    earlier_stop, later_start = np.where(has_core, core_stop, first), core_start
    for lag in sorted(lags, reverse=True):
        runs = batch.all_pairs(lag)
        stop, start = np.maximum(first, end - lag), end - runs.count
        _add_squares(products, earlier, earlier_stop, stop)
        _add_squares(products, later, start, later_start)
        earlier_stop, later_start = stop, start
        take = (lambda total: total) if lag == min(lags) else products.copy
        whole = _add_squares(products, take(earlier), runs.earlier, runs.earlier + runs.count - (stop - first))
        yield lag, _assemble(products, runs, None, whole, None if symmetric else take(later), crosses.get(lag))
