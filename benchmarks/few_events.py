"""Whether intervals stay honest when the slow process was seen only a few times."""

from collections.abc import Iterator

import numpy as np

import koopstream as ks

from .common import Row, Scale, for_terminal

_FOLDS = 20
_LEVEL = 0.9
_TARGET = (85, 95)  # per cent
_QUANTITIES = ("timescale", "population", "passage time")


def _chain() -> tuple[np.ndarray, np.ndarray]:
    """Return the transition matrix and the equilibrium of two wells of three states, with 70 and 30 %."""
    stationary = np.array([0.25, 0.3, 0.15, 0.08, 0.12, 0.1])
    flows = np.diag([0.06, 0.06, 0.001, 0.03, 0.03], 1)
    flows += flows.T
    return (flows + np.diag(stationary - flows.sum(axis=1))) / stationary[:, None], stationary


def _exact(matrix: np.ndarray, stationary: np.ndarray) -> np.ndarray:
    steps = np.linalg.solve(np.eye(3) - matrix[:3, :3], np.ones(3))
    timescale = -1 / np.log(np.sort(np.linalg.eigvals(matrix).real)[-2])
    return np.array([timescale, stationary[:3].sum(), np.average(steps, weights=stationary[:3])])


def _walks(matrix: np.ndarray, stationary: np.ndarray, runs: int, frames: int, seed: int) -> np.ndarray:
    rng, cumulative = np.random.default_rng(seed), matrix.cumsum(axis=1)[:, :-1]
    labels = np.empty((frames, runs), np.int8)
    labels[0] = rng.choice(len(matrix), runs, p=stationary)
    for frame in range(1, frames):
        labels[frame] = (rng.random((runs, 1)) > cumulative[labels[frame - 1]]).sum(axis=1)
    return labels.T


def _intervals(counts: ks.Counts, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the limits of the three quantities, and the share of the resamples that were disconnected."""
    # Few crossings can rank the wells wrongly, so the first is told by its states.
    first = int(ks.metastable(ks.msm(counts), 2)(np.array([1]))[0])

    def statistic(sample: ks.Counts) -> list[float]:
        sets = ks.metastable(markov := ks.msm(sample).fitted, 2).fitted
        return [markov.timescales[0], sets.populations[first], sets.passage_times[first, 1 - first]]

    found = ks.bootstrap(statistic, counts, n=n, seed=seed)
    return *found.interval(_LEVEL), len(found.disconnected) / n


def few_crossings(scale: Scale) -> Iterator[Row]:
    """How often a 90 % interval holds the exact value, when a run crosses between two wells only a few times"""
    matrix, stationary = _chain()
    exact, runs = _exact(matrix, stationary), scale(100, 2)
    for crossings in scale((5, 20, 100), (20,)):
        frames = round(crossings / (2 * stationary[2] * matrix[2, 3]))
        walks = _walks(matrix, stationary, runs, frames, crossings)
        # Without a crossing each way there is no estimate to put an interval on.
        walks = walks[np.count_nonzero(np.diff(walks > 2), axis=1) >= 2]
        found = [_intervals(ks.count(walk, None, 1, folds=_FOLDS), scale(60, 5), k) for k, walk in enumerate(walks)]
        low, high, disconnected = map(np.array, zip(*found, strict=True))
        covered = 100 * ((low <= exact) & (exact <= high)).mean(axis=0)
        impossible = (~((low >= 0) & (high <= [np.inf, 1, np.inf]))).sum()
        yield Row(
            f"About {crossings} crossings",
            f"{len(walks)} repeats",
            "; ".join(f"{name} **{share:.0f} %**" for name, share in zip(_QUANTITIES, covered, strict=True)),
            "{} to {} %".format(*_TARGET),
            _TARGET[0] <= covered.min() and covered.max() <= _TARGET[1],
        )
        measured = f"{100 * disconnected.mean():.0f} % of the resamples were disconnected"
        yield for_terminal(Row("Impossible limits", measured, f"**{impossible}**", "none", not impossible))


BENCHMARKS = [few_crossings]
