"""`koopstream.dga.learn_basis`: from a sample of windows to coordinates, and to states in them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Unpack

import numpy as np

from ..base.errors import InputError
from ..base.machine import serial_blas, within_memory
from ..base.options import check_integer, check_seed
from ..base.progress import progress_bar, showing_progress
from ..data.columns import ColumnsLike, find_columns
from ..data.functions import FunctionOfFrames
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..engine.basis.states import KMeans
from ..engine.options import StreamOptions, documents_run_options, streaming_run
from ..engine.passes.setup import PerFrame, check_lags
from ..engine.passes.weights import weight_sources
from ..io.handles import files_kept_open
from .accumulate import make_setup
from .learned import LearnedStates, Network, fit_network
from .sample import Sample, sample_windows
from .setup import Constant

_STRONG, _LIGHT = 8.0, 0.8  # penalties, in units of √features / windows
_FEATURES_KEPT = (30, 10, 3)
TOLERANCE = 0.01  # scores that differ by a smaller share count as equal
_LEAST_VARIANCE = 1e-8  # of a direction that is whitened, in standardised features
_LEAST_SHARE = 0.01  # of the squared gradient, for a direction to be tried
_SPREAD = 0.3  # of the first coordinate, beside a committor that runs from 0 to 1
SUMMARISED = 15_000  # windows that are enough for gradients and for k-means
_SIZES = (10, 25, 50, 100, 200, 400)
_WINDOWS_PER_STATE = 20
_MIDDLING_SIZE = 100
_MOST_FEATURES = 5000
_FEWEST_WINDOWS = 100
_HELD_OUT_SHARE = 0.2


class Fit(NamedTuple):
    score: float
    projection: np.ndarray  # from the standardised features
    network: Network
    outer: np.ndarray  # the mean outer product of the network's gradient
    shares: np.ndarray  # of each feature, not yet normalised


class _View(NamedTuple):
    """The training windows as a network is given them: the standardised features, times `matrix` if there is one."""

    windows: Sample
    matrix: np.ndarray | None


def _whitened(training: Sample) -> _View:
    frames = training.starts.astype(float)
    variances, axes = np.linalg.eigh(frames.T @ frames / len(frames))
    kept = variances > _LEAST_VARIANCE
    # Of all whitenings, the symmetric one keeps each column nearest to its feature.
    matrix = (axes[:, kept] / np.sqrt(variances[kept]) @ axes[:, kept].T).astype(np.float32)
    return _View(training._replace(starts=training.starts @ matrix, ends=training.ends @ matrix), matrix)


def _fitted(view: _View, used: np.ndarray, strength: float, held_out: Sample, seed: int) -> Fit:
    """Fit a committor to some columns of a view. More columns give more room to fit noise, and get more penalty."""
    seen, width = view.windows, view.windows.starts.shape[1]
    if len(used) < width:
        seen = seen._replace(starts=seen.starts.take(used, axis=1), ends=seen.ends.take(used, axis=1))
    of_used, network = fit_network(seen, strength * np.sqrt(len(used)) / len(seen.keys), seed)
    by_column = np.zeros((width, of_used.shape[1]))
    by_column[used] = of_used
    projection = by_column if view.matrix is None else view.matrix @ by_column
    committors = (network.committor(frames @ projection) for frames in (held_out.starts, held_out.ends))
    gradients = network.gradients(seen.starts[:SUMMARISED] @ of_used)
    outer = gradients.T @ gradients / len(gradients)
    shares = (by_column @ outer * by_column).sum(axis=1).clip(min=0)
    return Fit(held_out.mean_squared_step(*committors), projection, network, outer, shares)


def best_fit(training: Sample, varying: np.ndarray, held_out: Sample, seed: int) -> Fit:
    """Choose in turn whether to decorrelate the features, the penalty, and how many of the features to keep."""
    fewer = [count for count in _FEATURES_KEPT if count < len(varying)]
    with progress_bar("Learning", 3 + len(fewer), None, unit="fits") as advance:

        def fitted(view: _View, used: np.ndarray, strength: float) -> Fit:
            fit = _fitted(view, used, strength, held_out, seed)
            advance(1)
            return fit

        views = (_View(training, None), _whitened(training))
        view, best = min(((view, fitted(view, varying, _STRONG)) for view in views), key=lambda pair: pair[1].score)
        strength, lighter = _STRONG, fitted(view, varying, _LIGHT)
        if lighter.score < best.score:
            strength, best = _LIGHT, lighter
        latest = best
        for count in fewer:
            latest = fitted(view, np.sort(np.argsort(-latest.shares, kind="stable")[:count]), strength)
            best = min(best, latest, key=lambda fit: fit.score)
    return best


def _check_not_flat(fit: Fit, training: Sample, held_out: Sample) -> None:
    """Refuse features that tell nothing of the reaction: the committor is then no better than a constant."""
    constant = np.average(training.outcomes[training.stopped], weights=training.weights[training.stopped])
    flat = np.full(len(held_out.keys), constant)
    if held_out.stopped.any() and fit.score > (1 - TOLERANCE) * held_out.mean_squared_step(flat, flat):
        raise InputError(
            "On windows that were held out, the learned committor is no better than a constant, so the "
            "features tell nothing of the reaction. Use other features, a shorter lag or more data."
        )


def steep_directions(fit: Fit, training: Sample) -> np.ndarray:
    """Return the directions in which the committor changes, each as long as the committor is steep along it."""
    # Steepness is measured against the spread of the data, so that it does not depend on how features are mixed.
    variances, axes = np.linalg.eigh(np.cov((training.starts[:SUMMARISED] @ fit.projection).T))
    kept = variances > _LEAST_VARIANCE * variances[-1]
    axes, deviations = axes[:, kept], np.sqrt(variances[kept])
    steepness, turns = np.linalg.eigh((axes * deviations).T @ fit.outer @ (axes * deviations))
    steepness, turns = steepness[::-1] / steepness[-1], turns[:, ::-1]
    tried = steepness >= _LEAST_SHARE
    return fit.projection @ (axes / deviations) @ turns[:, tried] * (_SPREAD * np.sqrt(steepness[tried]))


class _States(NamedTuple):
    score: float
    dim: int
    clusters: KMeans


def best_states(training: Sample, held_out: Sample, seed: int) -> _States:
    """Choose the number of coordinates at a middling number of states, and then the number of states."""
    points = training.starts[:SUMMARISED]  # they are in random order

    def tried(dim: int, size: int) -> _States:
        seen = points[:, : 1 + dim]
        size = min(size, len(np.unique(seen.astype(np.float32), axis=0)))
        clusters = KMeans(size, seed=seed).fit(seen)

        def labels(windows: Sample) -> Iterator[np.ndarray]:
            return (clusters.evaluate(part[:, : 1 + dim]).astype(int) for part in (windows.starts, windows.ends))

        committor = _committor_of_states(training, size, *labels(training))
        score = held_out.mean_squared_step(*(committor[part] for part in labels(held_out)))
        return _States(score, dim, clusters)

    sizes = [size for size in _SIZES if size * _WINDOWS_PER_STATE <= len(training.keys)] or [_SIZES[0]]
    middling = min(sizes[-1], _MIDDLING_SIZE)
    best = _finest([tried(dim, middling) for dim in range(1, points.shape[1])])
    return _finest([best if size == middling else tried(best.dim, size) for size in sizes])


def _finest(candidates: list[_States]) -> _States:
    """Of those that score alike, take the last: π and passage times gain from detail that the score does not see."""
    least = min(states.score for states in candidates)
    return [states for states in candidates if states.score <= (1 + TOLERANCE) * least][-1]


def _committor_of_states(windows: Sample, size: int, at_starts: np.ndarray, at_ends: np.ndarray) -> np.ndarray:
    """Solve as DGA will. A state from which no window leads to A or B gets one half."""
    moves = np.bincount(at_starts * size + at_ends, windows.weights * ~windows.stopped, size * size).reshape(size, size)
    totals = np.bincount(at_starts, windows.weights, size)
    into_b = np.bincount(at_starts, windows.weights * (windows.outcomes == 1), size)
    leaks = np.where(totals > 0, 1e-9 * totals, 1)
    return np.linalg.solve(np.diag(totals + leaks) - moves, into_b + leaks / 2)


@documents_run_options()
@within_memory()
def learn_basis(
    data: DataLike,
    lag: int,
    *,
    A: FunctionOfFrames,
    B: FunctionOfFrames,
    columns: ColumnsLike | None = None,
    delay: int = 0,
    weights: PerFrame | None = None,
    path_weights: PerFrame | None = None,
    sample: int = 100_000,
    seed: int = 0,
    **options: Unpack[StreamOptions],
) -> LearnedStates:
    """Find the coordinates that the reaction from A to B depends on, and return states in them.

    Among many irrelevant features, plain k-means states miss the reaction. Here the number of
    coordinates and of states are those whose committor has the least mean squared step on windows that were held out.
    The same data and seed give the same states, whatever the threads and the memory.

    Parameters
    ----------
    data : Trajectories, or anything that `koopstream.open` takes
        It is read once. Give angles as sines and cosines.
    lag : int
        The length of the windows, in frames after the stride. The states may then be used at any lag.
    A, B : region, or function of frames that gives booleans
        The two states. They see all the features, whatever `columns` is.
    columns : name, pattern, number, or a list of those, optional
        The features that the basis may use, up to 5,000; by default, all.
    delay : int
        Learn on `data.delay(delay)`, for `koopstream.dga.accumulate` with the same `delay`.
    weights, path_weights : data or function of frames, optional
        As for `koopstream.accumulate`.
    sample : int
        The most windows to learn on. Fewer are taken if they would fill more than 200 MB.
    seed : int
        For the sample, the network and the clusters.

    Returns
    -------
    LearnedStates
        To pass as the `basis` of `koopstream.dga.accumulate`, or to `save`. They have `n_states`, `dim`, and
        `loadings` of shape (features, dim), in the inverse unit of each feature.
    """
    run, lag, seed = streaming_run(options), check_integer("lag", lag), check_seed(seed)
    most = check_integer("sample", sample, _FEWEST_WINDOWS)
    if A is None or B is None:
        raise InputError("A basis is learned from the committor, which needs two states. Give both A and B.")
    with files_kept_open:
        data = as_trajectories(data)
        setup = make_setup(data, Constant(0.0), {"A": A, "B": B}, "committor", check_integer("delay", delay, 0))
        picked = find_columns(slice(None) if columns is None else columns, setup.feature_names)
        if len(picked) > _MOST_FEATURES:
            raise InputError(
                f"A basis is learned from at most {_MOST_FEATURES:,} features; got {len(picked):,}. Choose some with "
                "columns=, or use koopstream.compress (`koopstream compress`) first."
            )
        check_lags(data.delay(delay), [lag])
        sources = weight_sources(data, weights, path_weights, [lag])
        windows = sample_windows(data, setup, lag, sources, columns=picked, most=most, seed=seed, run=run)
    _check(windows)

    with serial_blas:
        mean, scales = _standardisation(windows)
        windows = windows._replace(
            starts=_standardised(windows.starts, mean, scales),
            ends=_standardised(windows.ends, mean, scales),
            weights=windows.weights / windows.weights.max(),
        )
        training, held_out = _split(windows)
        del windows
        with showing_progress(options.get("progress")):
            fit = best_fit(training, np.flatnonzero(scales), held_out, seed)
        _check_not_flat(fit, training, held_out)
        directions = steep_directions(fit, training)
        states = best_states(_placed(training, fit, directions), _placed(held_out, fit, directions), seed)
    return LearnedStates(
        columns=None if columns is None else picked,
        input_names=setup.feature_names,
        lag=lag,
        mean=mean,
        loadings=scales[:, None] * directions[:, : states.dim],
        shares=fit.shares / fit.shares.sum(),
        projection=scales[:, None] * fit.projection,
        network=fit.network,
        clusters=states.clusters,
    )


def _check(windows: Sample) -> None:
    if len(windows.keys) < _FEWEST_WINDOWS:
        raise InputError(
            f"Only {len(windows.keys)} windows start outside A and B, and a basis is learned from {_FEWEST_WINDOWS} or "
            "more. Use smaller states or more data."
        )
    for outcome, state in enumerate("AB"):
        if not (windows.outcomes == outcome).any():
            raise InputError(
                f"None of the {len(windows.keys):,} sampled windows enters {state}, so there is no committor to learn "
                f"from. Check {state}, or use a longer lag or a larger sample."
            )
    if not np.isfinite(windows.weights).all():
        raise InputError("The weights of some windows overflow. Rescale the weights, or use a shorter lag.")


def _standardisation(windows: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's mean and the inverse of its deviation, which is 0 for a constant one."""
    frames = windows.starts.astype(float)
    mean, spans = frames.mean(axis=0), np.ptp(frames, axis=0)
    varies = spans > 0
    if not varies.any():
        raise InputError("No feature varies outside A and B, so there is nothing to learn. Choose other columns=.")
    frames -= mean
    frames /= np.where(varies, spans, 1)  # or the squares of very large or small units would leave the floats
    deviations = spans * np.sqrt(np.einsum("ij,ij->j", frames, frames) / len(frames))
    return mean, np.divide(1, deviations, out=np.zeros(len(mean)), where=varies)


def _standardised(frames: np.ndarray, mean: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return np.multiply(frames - mean, scales, out=np.empty(frames.shape, np.float32))


def _split(windows: Sample) -> tuple[Sample, Sample]:
    """Hold out whole stretches of the runs, since neighbouring windows are alike."""
    blocks = np.unique(windows.blocks)
    is_held_out = windows.blocks < blocks[min(len(blocks) - 1, int(np.ceil(_HELD_OUT_SHARE * len(blocks))))]
    training = windows.rows(~is_held_out)
    if not is_held_out.any() or not np.isin((0, 1), training.outcomes).all():
        raise InputError(
            "Too few stretches of the data enter A and B to hold some out and learn from the rest. Use more data or a "
            "shorter lag."
        )
    return training, windows.rows(is_held_out)


def _placed(windows: Sample, fit: Fit, directions: np.ndarray) -> Sample:
    """Replace the features by the fitted committor and the coordinates."""
    starts, ends = (
        np.column_stack([fit.network.committor(frames @ fit.projection), frames @ directions])
        for frames in (windows.starts, windows.ends)
    )
    return windows._replace(starts=starts, ends=ends)
