"""From slow coordinates to states: how many coordinates, and how many states."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..base.errors import InputError, collecting_warnings, counted
from ..data.opening import open
from ..data.sampling import spread_stretches
from ..data.trajectories import Trajectories
from ..data.views import Strided
from ..engine.basis.states import KMeans
from ..engine.options import StreamOptions
from ..io.handles import files_kept_open
from ..kinetics.cross_validation import cross_validate_states
from ..kinetics.estimators import fit_up_to
from ..markov.count import count
from ..markov.msm import msm
from .step import Choice, Step, simplest_near_best

SAMPLE = 20_000  # frames for k-means
_DIMS = (1, 2, 3, 5, 8)
_SIZES = (2, 5, 10, 25, 50, 100, 200)
_SIZE_TO_COMPARE_DIMS = 50
_FEWEST_IF_POSSIBLE = 25  # states; fewer cut the barriers too coarsely for populations
_FRAMES_FOR_A_STATE = 100
_MOST_SCORED = 3  # modes
_SPLITS = 4
_FRAMES_TO_SCORE, _STRETCHES_TO_SCORE = 200_000, 200  # enough of a larger data set
_SAMPLE_TO_SCORE = 5000


@dataclass(frozen=True, eq=False)
class Clustering(Step):
    modes: Trajectories
    states: KMeans
    chosen: Sequence[Choice]

    @property
    def choices(self) -> Sequence[Choice]:
        return self.chosen

    def script(self) -> list[str]:
        states, dim = self.states, np.asarray(self.states.centres).shape[1]
        return [
            f'modes = tica.transform(data, dim={dim}, scaling="kinetic")',
            f"states = ks.basis.KMeans({states.n_states}, sample={SAMPLE}, seed={states.seed}).fit(modes)",
        ]

    def methods(self) -> str:
        dim = np.asarray(self.states.centres).shape[1]
        return (
            f"Frames were clustered into {self.states.n_states} states by k-means (Lloyd 1982) on "
            f"{counted(dim, 'slow coordinate')}, with kinetic scaling."
        )


def k_means(n: int, dim: int, seed: int) -> KMeans:
    return KMeans(n, columns=list(range(dim)), sample=max(_SAMPLE_TO_SCORE, min(10 * n, SAMPLE)), seed=seed)


def _thinned(modes: Trajectories, lag: int) -> tuple[Trajectories, int]:
    """Return a bounded part of the data, and its stride. That divides the lag, and so loses no transition."""
    source = modes.source
    total = int(source.lengths.sum())
    if total <= _FRAMES_TO_SCORE or source.branching:
        return modes, 1
    stride = max(each for each in range(1, min(lag, -(-total // _FRAMES_TO_SCORE)) + 1) if lag % each == 0)
    strided = Strided(source, 0, stride)
    length = max(_FRAMES_TO_SCORE // _STRETCHES_TO_SCORE, 10 * lag // stride)
    spans = spread_stretches(strided.lengths, _FRAMES_TO_SCORE, min(length, _FRAMES_TO_SCORE // _SPLITS))
    with files_kept_open:
        return open(np.split(strided.read(spans), np.cumsum(spans.sizes)[:-1])), stride


@dataclass(frozen=True)
class _Trial:
    modes: Trajectories
    lag: int  # after the stride
    stride: int
    seed: int
    options: StreamOptions

    def feasible_size(self, dim: int, most: int) -> tuple[int, int]:
        """Return the most states, up to `most`, that the frames give, and how many modes those have above the lag."""
        for size in sorted({most, *(size for size in _SIZES if size < most)}, reverse=True):
            with suppress(InputError):
                counts = count(self.modes, k_means(size, dim, self.seed).fit(self.modes), self.lag, **self.options)
                n_slow = (fit_up_to(msm, counts, self.lag, _MOST_SCORED).eigenvalues > math.exp(-1)).sum()
                return size, max(1, int(n_slow))
        return _SIZES[0], 1

    def compare(self, option: str, candidates: Mapping[int, KMeans], n_modes: int, default: int) -> tuple[int, Choice]:
        scores, rows = {}, []
        for value, states in candidates.items():
            with suppress(InputError):  # too few frames for these, or a process that some split lacks
                found = cross_validate_states(self.modes, states, self.lag, dim=n_modes, folds=_SPLITS, **self.options)
                scores[value] = float(found.fitted.test.mean())
                rows.append([str(value), f"{found.train.mean():.4f}", f"{found.fitted.test.mean():.4f}"])
        if not scores:
            return default, Choice(option, str(default), "A default, since the data is too little for held-out scores.")
        best, lag = simplest_near_best(scores, n_modes), self.lag * self.stride
        reason = f"The fewest whose held-out GMRQ, of {counted(n_modes, 'mode')} at lag {lag}, is about the best."
        return best, Choice(option, str(best), reason, [option, "training", "held out"], rows)


def choose_states(
    modes: Trajectories,
    lag: int,
    dim: int | None,
    size: int | None,
    seed: int,
    options: StreamOptions,
    least_dim: int = 1,
) -> tuple[KMeans, list[Choice]]:
    """Return fitted states on the first `dim` modes. What is None is chosen by held-out scores."""
    most, choices = max(_SIZES[0], sum(modes.lengths) // _FRAMES_FOR_A_STATE), []
    with collecting_warnings(mute=True):
        part, stride = _thinned(modes, lag)
        trial = _Trial(part, lag // stride, stride, seed, {**options, "client": None, "progress": False})
        usual, n_modes = trial.feasible_size(dim or modes.n_features, size or min(most, _SIZE_TO_COMPARE_DIMS))
        if dim is not None:
            choices.append(Choice.given("dim", dim))
        else:
            dims = sorted(
                {least_dim, modes.n_features, *(each for each in _DIMS if least_dim < each < modes.n_features)}
            )
            dim, choice = trial.compare("dim", {each: k_means(usual, each, seed) for each in dims}, n_modes, dims[0])
            lasting = f" At least {least_dim} are needed for all that is about as slow as the slowest."
            choices.append(replace(choice, reason=choice.reason + lasting * (least_dim > 1)))
        if size is not None:
            choices.append(Choice.given("states", size))
        else:
            sizes = sorted({usual, *(each for each in _SIZES if min(_FEWEST_IF_POSSIBLE, usual) <= each <= most)})
            size, choice = trial.compare("states", {each: k_means(each, dim, seed) for each in sizes}, n_modes, usual)
            choices.append(choice)
    return KMeans(size, columns=list(range(dim)), sample=SAMPLE, seed=seed).fit(modes), choices


def n_modes_to_keep(correlations: np.ndarray, rank: int) -> int:
    """Keep the modes that are slower than the lag, and two more, which may hide a process that is not linear."""
    return min(rank, int((correlations > math.exp(-1)).sum()) + 2)
