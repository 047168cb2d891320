"""The diffusion-map basis of Thiede et al. (2019), on landmarks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np

from ...base.errors import InputError
from ...base.machine import serial_blas
from ...base.options import check_integer
from ...base.storable import stored
from ...data.opening.inputs import DataLike
from ..leading import of_diffusion
from ..whitening import signs
from .function import OnColumns
from .smooth import squared_distances
from .states import sample_of, signature

_BLOCK_VALUES = 1 << 19


def _bandwidth(scaled: np.ndarray) -> tuple[float, float]:
    """Return ε and the dimension from where log Σ exp(−scaled / ε) rises fastest with log ε, as in (74)."""
    with np.errstate(divide="ignore"):
        counts, edges = np.histogram(np.log2(scaled).clip(-60, 60), bins=120 * 64, range=(-60, 60))
    powers = np.arange(-40.0, 42.0)
    sums = np.exp(-(2 ** (edges[:-1] + 1 / 128 - powers[:, None]))) @ counts
    slopes = np.diff(np.log2(sums))
    return 2 * 2 ** powers[slopes.argmax()], 2 * slopes.max()  # the steepest point itself is too narrow in practice


def _rows(squared: np.ndarray, row_scales: np.ndarray, column_scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from koopstream_kernels.jit import frozen
    from koopstream_kernels.neighbours import gaussian_rows

    out, log_sums = np.empty(squared.shape), np.empty(len(squared))
    gaussian_rows(frozen(squared), frozen(row_scales), frozen(column_scales), out, log_sums)
    return out, log_sums


def _local_scales(squared: np.ndarray, coincident: float) -> np.ndarray:
    from koopstream_kernels.jit import frozen
    from koopstream_kernels.neighbours import local_scales

    local_scales(frozen(squared), coincident, out := np.empty(len(squared)))
    return out


@stored("diffusion_kernel")
@dataclass(frozen=True, eq=False)
class _Kernel:
    """exp(−|x − y|² / (ε ρ(x) ρ(y))), where the bandwidth ρ is the density to the power −1 / dimension."""

    points: np.ndarray
    coincident: float  # a squared distance that is only rounding
    scales: np.ndarray  # each landmark's distance to its neighbours, times 2 ε₀
    dimension: float
    bandwidths: np.ndarray  # each landmark's ρ, times ε

    @classmethod
    def fit(cls, points: np.ndarray) -> Self:
        squared = squared_distances(points, points)
        np.fill_diagonal(squared, 0)
        coincident = 1e-13 * squared.mean()
        scales = np.maximum(_local_scales(squared, coincident), np.sqrt(coincident))
        first, dimension = _bandwidth(squared / (2 * np.outer(scales, scales)))
        kernel = cls(points, coincident, 2 * first * scales, float(dimension), scales)
        widths = kernel._widths(squared)
        return replace(kernel, bandwidths=widths * _bandwidth(squared / np.outer(widths, widths))[0])

    def _widths(self, squared: np.ndarray) -> np.ndarray:
        scales = np.maximum(_local_scales(squared, self.coincident), np.sqrt(self.coincident))
        return scales * np.exp(-_rows(squared, scales, self.scales)[1] / self.dimension)

    def rows(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the transition probabilities (56) to the landmarks, and the log of the kernel's row sums."""
        squared = squared_distances(frames, self.points)
        return _rows(squared, self._widths(squared), self.bandwidths)


@stored("diffusion_extension")
@dataclass(frozen=True, eq=False, repr=False)
class Extension(OnColumns):
    """Values on the landmarks, carried to any frame by one step of the diffusion: (76) and (79)."""

    kernel: _Kernel
    values: np.ndarray
    sourced: np.ndarray  # for each column, the −h of (79)

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        points = self._pick(frames, self.kernel.points.shape[1])
        out, step = np.empty((len(points), self.values.shape[1])), max(1, _BLOCK_VALUES // len(self.values))
        for first in range(0, len(points), step):
            rows, log_sums = self.kernel.rows(points[first : first + step])
            out[first : first + step] = rows @ self.values
            if self.sourced.any():  # far from every landmark, the second term would grow without bound
                out[first : first + step] += np.outer(1 + np.exp(-np.maximum(log_sums, 0)), self.sourced)
        return np.where(np.isfinite(points).all(axis=1)[:, None], out, np.nan)

    def combined(self, matrix: np.ndarray) -> Extension:
        """Return the function `self(x) @ matrix`, at the cost of its few columns."""
        return replace(self, values=self.values @ matrix, sourced=self.sourced @ matrix)

    def identity(self) -> str:
        return f"diffusion map on {len(self.values)} landmarks ({signature(self.kernel.points)})"


@stored("diffusion_map")
@dataclass(frozen=True, eq=False, repr=False)
class DiffusionMap(OnColumns):
    """Smooth functions that follow the data's own geometry (Thiede et al. 2019).

    `dga.accumulate` adapts them to each domain.

    Parameters
    ----------
    n : int
        The number of functions.
    landmarks : int
        The number of frames that define the kernel. The time for fitting grows as its cube, and the memory as its
        square.
    seed : int
        For the landmarks.
    kernel
        Set by `fit`.
    frames : (landmarks, features) ndarray
        Set by `fit`: the landmarks, with all the features.
    columns : str, int or list
        The features that it sees, by name, pattern or number. By default, all.
    """

    n: int
    _: KW_ONLY
    landmarks: int = 4000
    seed: int = 0
    kernel: _Kernel | None = None
    frames: np.ndarray | None = field(default=None, repr=False)  # the landmarks, with all the features

    def fit(self, data: DataLike) -> Self:
        """Draw the landmarks from the data, and find the bandwidth and the dimension from them.

        Parameters
        ----------
        data
            Anything that `koopstream.open` takes.

        Returns
        -------
        DiffusionMap
            A fitted copy. The original is unchanged.
        """
        frames, names = sample_of(data, None, check_integer("landmarks", self.landmarks, 16), self.seed)
        bound = self.bind(names)
        frames = frames[np.sort(np.unique(bound._pick(frames), axis=0, return_index=True)[1])]
        if len(frames) < max(16, check_integer("n", self.n)):
            raise InputError(
                f"A diffusion map of {self.n} functions needs more than {len(frames)} distinct landmarks. Use "
                "fewer functions."
            )
        with serial_blas:
            return replace(bound, kernel=_Kernel.fit(bound._pick(frames)), frames=frames)

    @property
    def kernel_and_landmarks(self) -> tuple[_Kernel, np.ndarray]:
        if self.kernel is None or self.frames is None:
            raise InputError("This diffusion map has not been fitted. Use what its fit(data) returns.")
        return self.kernel, self.frames

    @property
    def dimension(self) -> float:
        """The estimated intrinsic dimension of the data."""
        return self.kernel_and_landmarks[0].dimension

    def on_domain(self, inside: np.ndarray, boundary: np.ndarray | None = None, sourced: bool = False) -> Extension:
        """Adapt the basis to a domain, as `dga.accumulate` does. Equations are those of Thiede et al. (2019).

        Parameters
        ----------
        inside : (landmarks,) ndarray of bool
            The landmarks in the domain. The basis (57) vanishes at the others.
        boundary : (landmarks,) ndarray
            The values outside the domain, for which alone the guess (58) solves. By default, 0.
        sourced : bool
            Add the response to a uniform source. It is one more basis function and not part of the guess, since the
            diffusion's clock is not the data's.

        Returns
        -------
        function of frames
            It gives the basis, then the guess as a last column.
        """
        known = vars(self).setdefault("_extensions", {})
        key = (inside.tobytes(), None if boundary is None else boundary.tobytes(), sourced)
        if key not in known:
            with serial_blas:  # so that a resumed job finds the very same vectors
                known[key] = self._solve(inside, boundary, sourced)
        return known[key]

    def _solve(self, inside: np.ndarray, boundary: np.ndarray | None, sourced: bool) -> Extension:
        from scipy import linalg

        kernel, size = self.kernel_and_landmarks[0], int(inside.sum())
        if size < 2 or (size == len(inside) and (sourced or boundary is not None)):
            where = "in the domain" if size < 2 else "in the states, which are never or too rarely visited"
            raise InputError(
                f"None of the {len(inside):,} landmarks lies {where}. Check the states, or use more landmarks."
            )
        rows, log_sums = kernel.rows(kernel.points)
        within, root = rows if inside.all() else rows[np.ix_(inside, inside)], np.exp(log_sums[inside] / 2)
        symmetric = (root[:, None] * within / root).T
        if not (found := of_diffusion(symmetric, self.n)):
            rising = linalg.eigh(symmetric, subset_by_index=(max(0, size - self.n), size - 1), overwrite_a=True)
            found = rising[0][::-1], rising[1][:, ::-1]
        values, vectors = found
        vectors = (vectors / root[:, None] / values)[:, values > 1e-8]
        vectors[:, np.ptp(vectors, axis=0) < 1e-7 * np.abs(vectors[0])] = size**-0.5  # or its noise would be a function
        columns = np.zeros((len(inside), vectors.shape[1] + sourced + 1))
        columns[inside, : vectors.shape[1]] = vectors * signs(vectors) * np.sqrt(size)
        columns[~inside, -1] = 0.0 if boundary is None else boundary[~inside]
        if size < len(inside):
            right = np.column_stack([np.ones(size), rows[inside] @ columns[:, -1]])
            # The slight loss keeps this solvable where the kernel leaves some landmarks unconnected.
            solved = linalg.solve((1 + 1e-10) * np.eye(size) - within, right, assume_a="gen")
            columns[inside, -1 - sourced :] = solved[:, 1 - sourced :]
        sources = np.zeros(columns.shape[1])
        sources[-2] = sourced
        return Extension(kernel, columns, sources, columns=self.columns)

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        return self.on_domain(np.ones(len(self.kernel_and_landmarks[1]), bool)).evaluate(frames)[:, :-1]

    def bind(self, inputs: Sequence[str]) -> Self:
        return self if self.kernel is not None else super().bind(inputs)

    def __repr__(self) -> str:
        fitted = (
            "not fitted"
            if self.kernel is None
            else f"{len(self.kernel.points):,} landmarks, dimension {self.dimension:.1f}"
        )
        return f"<DiffusionMap of {self.n} functions, {fitted}>"
