"""Choosing how many learned coordinates to cluster in, and how many states to make."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..basis.states import KMeans
from .learned_fit import SUMMARISED, TOLERANCE
from .sample import Sample

_SIZES = (10, 25, 50, 100, 200, 400)
_WINDOWS_PER_STATE = 20
_MIDDLING_SIZE = 100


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
