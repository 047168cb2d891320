"""Indicator bases: functions from frames to the labels 0, 1, 2, ... Clusters are fitted on a bounded sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError
from ...base.machine import serial_blas
from ...base.options import check_choice, check_integer
from ...base.progress import progress_bar
from ...base.storable import stored
from ...data.columns import ColumnsLike
from ...data.features.fitted import least_rmsd
from ...data.opening import as_trajectories, open
from ...data.opening.inputs import DataLike
from ...data.sampling import sample_frames
from ...data.suspects import check_no_bias
from .function import Affine, FrameFunction, OnColumns
from .smooth import squared_distances

_SAMPLE_BYTES = 200_000_000


def sample_of(data: DataLike, columns: ColumnsLike | None, most: int, seed: int) -> tuple[np.ndarray, Sequence[str]]:
    """Return finite frames from all over the data, and the names of all its features."""
    data = as_trajectories(data)
    picked = open(data, columns=columns)
    if columns is None and "columns" not in data.unchecked:
        check_no_bias(picked.source)
    frames = np.asarray(
        sample_frames(picked, min(check_integer("sample", most), _SAMPLE_BYTES // (8 * picked.n_features)), seed), float
    )
    return frames[np.isfinite(frames).all(axis=1)], data.feature_names


def signature(*arrays: ArrayLike) -> str:
    """Sum up fitted numbers in a few digits, which rounding on another machine leaves alone."""
    values = np.concatenate([np.ravel(array) for array in arrays]).astype(float)
    values = values[np.isfinite(values)]
    return f"{np.abs(values) @ np.linspace(1, 2, len(values)):.7g}"


@dataclass(frozen=True, eq=False, repr=False)
class States(OnColumns):
    """A function from frames to labels; a frame that is not finite gets NaN."""

    @property
    def n_states(self) -> int:
        """The number of states. Their labels count from 0."""
        raise NotImplementedError

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return ["state"]

    def __call__(self, data: Any) -> Any:
        """Give each frame the label of its state; a frame that is not finite gets NaN.

        Parameters
        ----------
        data
            A (frames, features) array, or anything else that `koopstream.open` takes.

        Returns
        -------
        (frames,) ndarray or Trajectories
            An array for an array, of integers unless it holds a NaN. Otherwise lazy data.
        """
        labels = super().__call__(data)
        return labels.astype(np.int64) if isinstance(labels, np.ndarray) and not np.isnan(labels).any() else labels

    def _unfitted(self) -> InputError:
        return InputError(f"{self._label} has not been fitted. Use what its fit(data) returns.")


@stored("bins")
@dataclass(frozen=True, eq=False)
class Bins(States):
    """The cells of a regular grid; the outermost reach to infinity. Labels run fastest along the last feature.

    Parameters
    ----------
    n : int, or one for each feature
        The number of bins on a feature.
    range : (low, high), or one such pair for each feature
        Without it, `fit` takes it from a sample.
    columns : str, int or list
        The features that it sees, by name, pattern or number. By default, all.

    Examples
    --------
    >>> import numpy as np, koopstream as ks
    >>> ks.basis.Bins(4, range=(0, 1))(np.array([-5.0, 0.3, 0.6, 0.9]))
    array([0, 1, 2, 3])
    """

    n: int | Sequence[int]
    range: ArrayLike | None = None

    def fit(self, data: DataLike) -> Self:
        """Set a range for each feature: the one given, or else the extremes of up to 100,000 sampled frames.

        Parameters
        ----------
        data
            Anything that `koopstream.open` takes.

        Returns
        -------
        Bins
            A fitted copy. The original is unchanged.
        """
        if self.range is not None:
            width = open(data, columns=self.columns).n_features
            return replace(self, range=np.broadcast_to(self._grid(width)[1], (width, 2)).copy())
        frames, names = sample_of(data, self.columns, 100_000, 0)
        return replace(self.bind(names), range=np.column_stack([frames.min(axis=0), frames.max(axis=0)]))

    def _grid(self, width: int | None = None) -> tuple[list[int], np.ndarray]:
        if self.range is None:
            raise self._unfitted()
        limits = np.asarray(self.range, float).reshape(-1, 2)
        width = width or max(len(limits), np.size(self.n))
        if {len(limits), np.size(self.n)} - {1, width} or not (limits[:, 0] <= limits[:, 1]).all():
            raise InputError(
                f"Bins needs a count and a (low, high) for each of its {width} features. Choose them with "
                "columns= (--basis-columns)."
            )
        counts = [check_integer("n", count) for count in np.broadcast_to(self.n, width)]
        if math.prod(counts) >= 2**24:
            raise InputError(
                f"That grid has {math.prod(counts):,} cells. Use fewer columns= (--basis-columns), or k-means."
            )
        return counts, np.broadcast_to(limits, (width, 2))

    @property
    def n_states(self) -> int:
        return math.prod(self._grid()[0])

    def identity(self) -> str:
        return f"bins {np.ravel(self.n).tolist()} on {np.unique(self._grid()[1]).tolist()}"

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        values, labels = self._pick(frames), np.zeros(len(frames))
        for column, count, (low, high) in zip(values.T, *self._grid(values.shape[1]), strict=True):
            labels = labels * count + np.clip(np.floor((column - low) * (count / (high - low or 1))), 0, count - 1)
        return np.where(np.isfinite(values).all(axis=1), labels, np.nan)


def _distances(metric: str) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    def rmsd(frames: np.ndarray, centres: np.ndarray) -> np.ndarray:
        if frames.shape[1] % 3:
            raise InputError(
                f"metric='rmsd' needs x, y and z of each atom; there are {frames.shape[1]} features. Use "
                "features='coordinates'."
            )
        return least_rmsd(*(points.reshape(len(points), -1, 3) for points in (frames, centres)))

    check_choice("metric", metric, ("euclidean", "rmsd"))
    return rmsd if metric == "rmsd" else lambda frames, centres: np.sqrt(squared_distances(frames, centres))


@dataclass(frozen=True, eq=False, repr=False)
class _Clusters(States):
    n: int
    _: KW_ONLY
    sample: int = 50_000
    seed: int = 0
    centres: np.ndarray | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0, 2**32 - 1)
        if self.centres is not None:
            try:
                centres = np.array(self.centres, float, ndmin=1)
            except (TypeError, ValueError):
                centres = np.zeros(0)
            centres = centres[:, None] if centres.ndim == 1 else centres
            if centres.ndim != 2 or len(centres) != self._n_centres or not np.isfinite(centres).all():
                raise InputError(f"centres must be {self.n} rows of finite numbers, one for each state.")
            object.__setattr__(self, "centres", centres)

    @property
    def _n_centres(self) -> int:
        return self.n

    def fit(self, data: DataLike) -> Self:
        """Find the states in at most `sample` frames, drawn from all over the data.

        Parameters
        ----------
        data
            Anything that `koopstream.open` takes.

        Returns
        -------
        Self
            A fitted copy. The original is unchanged.
        """
        frames, names = sample_of(data, self.columns, self.sample, self.seed)
        # Frames that differ along one generic direction are distinct, which is much cheaper to count.
        distinct = len(np.unique(frames @ np.sqrt(np.arange(2, frames.shape[1] + 2))))
        if distinct < check_integer("n", self.n):
            raise InputError(
                f"{self.n} states were asked for, but the sample has only {distinct} distinct frames. Use fewer states."
            )
        with serial_blas:
            return replace(self.bind(names), **self._fit(frames))

    def _fit(self, frames: np.ndarray) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def n_states(self) -> int:
        return self.n

    @property
    def _points(self) -> np.ndarray:
        if self.centres is None:
            raise self._unfitted()
        return self.centres

    def identity(self) -> str:
        return f"{type(self).__name__} of {self.n} states ({signature(self._points)})"

    def _costs(self, frames: np.ndarray) -> np.ndarray:
        """Return (frames, states); a frame belongs to the state of least cost."""
        raise NotImplementedError

    def _nearest(self, frames: np.ndarray) -> np.ndarray:
        from koopstream_kernels.centres import nearest

        return nearest(self._pick(frames, self._points.shape[1]), self._points)

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        values, step = self._pick(frames, self._points.shape[1]), max(16, (1 << 17) // len(self._points))
        with np.errstate(invalid="ignore"):
            labels = [self._costs(values[first : first + step]).argmin(axis=1) for first in range(0, len(values), step)]
        return np.where(np.isfinite(values).all(axis=1), np.concatenate([np.zeros(0), *labels]), np.nan)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.n} states{', not fitted' if self.centres is None else ''}>"


@stored("k_means")
@dataclass(frozen=True, eq=False, repr=False)
class KMeans(_Clusters):
    """States by k-means. Distances are Euclidean, so give angles as cosines and sines.

    Parameters
    ----------
    n : int
        The number of states.
    sample : int
        The most frames that `fit` draws from the data.
    seed : int
        For the sample and the first centres.
    centres : (n, features) ndarray
        Set by `fit`.
    columns : str, int or list
        The features that it sees, by name, pattern or number. By default, all.

    Examples
    --------
    >>> import numpy as np, koopstream as ks
    >>> frames = np.array([0.0, 0.1, 5.0, 5.1])
    >>> states = ks.basis.KMeans(2).fit(frames)
    >>> states.centres[states(frames), 0].round(2)
    array([0.05, 0.05, 5.05, 5.05])
    """

    def _fit(self, frames: np.ndarray) -> dict[str, Any]:
        from koopstream_kernels.centres import k_means

        with progress_bar("k-means", None, None, unit="steps") as advance:
            return {"centres": k_means(frames, self.n, self.seed, advance)}

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return self._nearest(frames)


@stored("k_centers")
@dataclass(frozen=True, eq=False, repr=False)
class KCenters(_Clusters):
    """States whose centres are each the frame farthest from those before. A frame joins the nearest centre.

    Parameters
    ----------
    n : int
        The number of states.
    metric : {"euclidean", "rmsd"}
        "rmsd" is after the best fit, and needs x, y and z of each atom as the features.
    sample : int
        The most frames that `fit` draws from the data.
    seed : int
        For the sample and the first centre.
    centres : (n, features) ndarray
        Set by `fit`.
    columns : str, int or list
        The features that it sees, by name, pattern or number. By default, all.
    """

    metric: str = field(default="euclidean", kw_only=True)

    def _fit(self, frames: np.ndarray) -> dict[str, Any]:
        distances, chosen = _distances(self.metric), [int(np.random.default_rng(self.seed).integers(len(frames)))]
        centred = np.asfortranarray(frames - frames[chosen])  # so that an offset costs no digits
        halves, nearest = np.einsum("ij,ij->i", centred, centred) / 2, np.full(len(frames), np.inf)
        slack = 1e-12 * halves.max()
        with progress_bar("k-centres", self.n, None, done=1, unit="centres") as advance:
            for _ in range(self.n - 1):
                last = frames[chosen[-1:]]
                if self.metric == "euclidean":
                    # One product finds the frames that may have come nearer. Their distances then keep every digit.
                    half_squares = halves + halves[chosen[-1]] - centred @ centred[chosen[-1]]
                    near = np.flatnonzero(half_squares < nearest + slack)
                    nearest[near] = np.minimum(nearest[near], np.square(frames[near] - last).sum(axis=1) / 2)
                else:
                    np.minimum(nearest, distances(frames, last)[:, 0], out=nearest)
                chosen.append(int(nearest.argmax()))
                advance(1)
        return {"centres": frames[chosen]}

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return self._nearest(frames) if self.metric == "euclidean" else super().evaluate(frames)

    def _costs(self, frames: np.ndarray) -> np.ndarray:
        return _distances(self.metric)(frames, self._points)


@stored("upgma")
@dataclass(frozen=True, eq=False, repr=False)
class UPGMA(_Clusters):
    """States by average linkage of landmarks. A frame joins the state whose landmarks are nearest on average.

    Parameters
    ----------
    n : int
        The number of states.
    metric : {"euclidean", "rmsd"}
        "rmsd" is after the best fit, and needs x, y and z of each atom as the features.
    sample : int
        The most landmarks. The memory for fitting grows as its square.
    seed : int
        For the landmarks.
    centres : (landmarks, features) ndarray
        Set by `fit`: the landmarks, state by state.
    sizes : (n,) ndarray
        Set by `fit`: the number of landmarks in each state.
    columns : str, int or list
        The features that it sees, by name, pattern or number. By default, all.
    """

    _: KW_ONLY
    sample: int = 2000
    metric: str = "euclidean"
    sizes: np.ndarray | None = None  # `centres` holds the landmarks, state by state

    @property
    def _n_centres(self) -> int:
        return int(np.sum(self.n if self.sizes is None else self.sizes))

    def _fit(self, frames: np.ndarray) -> dict[str, Any]:
        from scipy.cluster.hierarchy import linkage

        distances, labels = _distances(self.metric)(frames, frames), np.arange(len(frames))
        merges = linkage(distances[np.triu_indices(len(frames), 1)], "average")[: len(frames) - self.n]
        for step, (first, second, _, _) in enumerate(merges):  # cutting by height gives too few where heights tie
            labels[(labels == first) | (labels == second)] = len(frames) + step
        return {"centres": frames[np.argsort(labels, kind="stable")], "sizes": np.unique(labels, return_counts=True)[1]}

    def _costs(self, frames: np.ndarray) -> np.ndarray:
        distances, sizes = _distances(self.metric)(frames, self._points), np.asarray(self.sizes)
        return np.add.reduceat(distances, np.cumsum(sizes) - sizes, axis=1) / sizes


@stored("projected_states")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProjectedStates(States):
    input_names: tuple[str, ...]
    compression: FrameFunction | None  # applied before the projection
    projection: Affine
    clusters: KMeans

    @property
    def n_states(self) -> int:
        return self.clusters.n_states

    @property
    def _inputs(self) -> Sequence[str]:
        return self.input_names

    @property
    def _label(self) -> str:
        return "This model"

    def identity(self) -> str:
        return f"{self.clusters.identity()} on slow coordinates ({signature(self.projection.matrix)})"

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        summed = frames if self.compression is None else self.compression.evaluate(frames)
        labels = self.clusters.evaluate(self.projection.evaluate(summed))
        return np.where(np.isfinite(frames).all(axis=1), labels, np.nan)

    def __repr__(self) -> str:
        return f"<{self.n_states} states on the slow coordinates of {len(self.input_names):,} features>"


@stored("given_labels")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GivenLabels(States):
    """The states of frames that are labels already. Each keeps its label, unless they are too large to be counted."""

    n: int
    originals: np.ndarray | None = None  # if so, the labels in order; each is then known by its place

    @property
    def n_states(self) -> int:
        return self.n

    def identity(self) -> str:
        return "labels" if self.originals is None else f"labels by rank ({signature(self.originals)})"

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        labels = self._pick(frames, 1)[:, 0]
        if self.originals is None:
            return labels
        places = np.minimum(np.searchsorted(self.originals, labels), self.n - 1)
        return np.where(self.originals[places] == labels, places, np.nan)
