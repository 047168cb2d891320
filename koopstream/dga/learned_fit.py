"""Choosing the network whose committor does best on held-out windows, and the directions in which it changes."""

from typing import NamedTuple

import numpy as np

from ..base.errors import warn
from .network import Network, fit_network
from .sample import Sample

_STRONG, _LIGHT = 8.0, 0.8  # penalties, in units of √features / windows
_FEATURES_KEPT = (30, 10, 3)
TOLERANCE = 0.01  # scores that differ by a smaller share count as equal
_LEAST_VARIANCE = 1e-8  # of a direction that is whitened, in standardised features
_LEAST_SHARE = 0.01  # of the squared gradient, for a direction to be tried
_SPREAD = 0.3  # of the first coordinate, beside a committor that runs from 0 to 1
SUMMARISED = 15_000  # windows that are enough for gradients and for k-means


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
    views = (_View(training, None), _whitened(training))
    fits = [_fitted(view, varying, _STRONG, held_out, seed) for view in views]
    view, best = min(zip(views, fits, strict=True), key=lambda pair: pair[1].score)
    strength, lighter = _STRONG, _fitted(view, varying, _LIGHT, held_out, seed)
    if lighter.score < best.score:
        strength, best = _LIGHT, lighter
    latest = best
    for count in (count for count in _FEATURES_KEPT if count < len(varying)):
        leading = np.sort(np.argsort(-latest.shares, kind="stable")[:count])
        latest = _fitted(view, leading, strength, held_out, seed)
        best = min(best, latest, key=lambda fit: fit.score)
    return best


def warn_if_flat(fit: Fit, training: Sample, held_out: Sample) -> None:
    """Say if the features tell nothing of the reaction: the committor is then no better than a constant."""
    constant = np.average(training.outcomes[training.stopped], weights=training.weights[training.stopped])
    flat = np.full(len(held_out.keys), constant)
    if held_out.stopped.any() and fit.score > (1 - TOLERANCE) * held_out.mean_squared_step(flat, flat):
        warn(
            "On windows that were held out, the learned committor is no better than a constant, so rates from this "
            "basis may be far too high. Use other features, a shorter lag or more data."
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
