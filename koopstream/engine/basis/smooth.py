"""Smooth bases: Gaussians, windows on angles, and polynomials."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError, counted, listing
from ...base.machine import check_size
from ...base.options import check_integer, check_number
from ...base.storable import stored
from ...data.angles import look_like_degrees
from .function import OnColumns

_MOST_FUNCTIONS = 1_000_000

_FEWEST_FOR_BLAS = 20  # features


def _infinite_as_nan(points: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(points), np.nan, points)


def squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return (points, centres) by one matrix product, about the centres' mean so that an offset costs no digits."""
    origin = centres.mean(axis=0)
    points, centres = points - origin, centres - origin
    left = np.column_stack([points, np.einsum("ij,ij->i", points, points), np.ones(len(points))])
    right = np.column_stack([-2 * centres, np.ones(len(centres)), np.einsum("ij,ij->i", centres, centres)])
    out = left @ right.T
    return np.maximum(out, 0, out=out)


def as_points(values: ArrayLike, option: str) -> np.ndarray:
    points = np.asarray(values, float)
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise InputError(f"{option} must be a (points, features) array of finite numbers; got shape {points.shape}.")
    return points.reshape(len(points), -1)


@stored("gaussians")
@dataclass(frozen=True, eq=False, repr=False)
class Gaussians(OnColumns):
    """One function exp(−|x − centre|² / (2 width²)) for each centre.

    Parameters
    ----------
    centres : (functions, features) array
        A flat list is centres on one feature.
    width : float, or one for each feature
        The standard deviation, in the units of the features.
    columns : str, int or list
        The features that it sees, by name, pattern or number. By default, all.

    Examples
    --------
    >>> import numpy as np, koopstream as ks
    >>> ks.basis.Gaussians([0.0, 1.0], width=1.0)(np.array([[0.0]])).round(2)
    array([[1.  , 0.61]])
    """

    centres: Any
    width: ArrayLike

    def __repr__(self) -> str:
        return f"<{counted(len(self.centres), 'Gaussian')} of {counted(self.centres.shape[1], 'feature')}>"

    def __post_init__(self) -> None:
        object.__setattr__(self, "centres", as_points(self.centres, "centres"))
        widths = [check_number("width", width) for width in np.ravel(self.width)]
        if len(widths) not in (1, self.centres.shape[1]):
            raise InputError(f"width must be one number, or one for each of the {self.centres.shape[1]} features.")

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        from koopstream_kernels.bases import GAUSSIAN_FLOOR, exponentiate, gaussians
        from koopstream_kernels.jit import frozen

        n_functions, n_features = self.centres.shape
        points = self._pick(frames, n_features)
        scales = np.ones(n_features) / (np.sqrt(2) * np.ravel(self.width).astype(float))
        if n_features < _FEWEST_FOR_BLAS:
            out = np.empty((len(frames), n_functions))
            gaussians(frozen(points), frozen(self.centres.T), scales, out)
        else:
            out = np.negative(squared_distances(_infinite_as_nan(points) * scales, self.centres * scales), order="C")
            exponentiate(out.reshape(-1), GAUSSIAN_FLOOR)
        return out

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return [f"gaussian {index}" for index in range(len(self.centres))]


@stored("random_gaussians")
@dataclass(frozen=True, eq=False, repr=False)
class RidgeGaussians(OnColumns):
    """The functions exp(−(w · x + b)²), from `random_gaussians`.

    Attributes
    ----------
    slopes : (features, functions) ndarray
        Each column is a w.
    offsets : (functions,) ndarray
        The b of each.
    columns : list or None
        The features that it sees; None for all.
    """

    slopes: np.ndarray
    offsets: np.ndarray

    def __repr__(self) -> str:
        return f"<{counted(len(self.offsets), 'ridge Gaussian')}>"

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        from koopstream_kernels.bases import exponentiate

        values = _infinite_as_nan(self._pick(frames, len(self.slopes))) @ self.slopes + self.offsets
        values = np.multiply(values, -values, order="C")
        exponentiate(values.reshape(-1), -np.inf)
        return values

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return [f"gaussian {index}" for index in range(len(self.offsets))]


def random_gaussians(n: int, n_features: int, *, seed: int = 0) -> RidgeGaussians:
    """Return the basis of Wu et al. (2017): exp(−(w · x + b)²), with w uniform in [−1, 1] and b in [0, 1].

    Parameters
    ----------
    n : int
        The number of functions.
    n_features : int
        The number of features in a frame. They should be of order 1.
    seed : int
        For w and b.

    Returns
    -------
    RidgeGaussians
        A function from (frames, n_features) to (frames, n).
    """
    random, shape = np.random.default_rng(seed), (check_integer("n_features", n_features), check_integer("n", n))
    check_size(f"{n:,} Gaussians of {n_features:,} features", 8 * math.prod(shape))
    return RidgeGaussians(random.uniform(-1, 1, shape), random.uniform(0, 1, n))


class _Assumed(float):
    """A default, as against the same number from the user."""


_RADIANS = _Assumed(2 * math.pi)


@stored("von_mises")
@dataclass(frozen=True, eq=False)
class VonMises(OnColumns):
    """Evenly spaced windows exp(kappa · (cos(angle − centre) − 1)) on each angle.

    It gives (frames, angles × n), angle after angle. The first window is centred at minus half the period.

    Parameters
    ----------
    n : int
        The number of windows on each angle, at least 2.
    kappa : float
        Larger is narrower. By default, neighbouring windows cross at half height.
    period : float
        A full turn: 360 for degrees. If it is left at 2π, angles that look like degrees are refused.
    columns : str, int or list
        The features that it sees, by name, pattern or number. By default, all.

    Examples
    --------
    >>> import numpy as np, koopstream as ks
    >>> ks.basis.VonMises(4)(np.array([[0.0], [np.pi / 4]])).round(2)
    array([[0.01, 0.09, 1.  , 0.09],
           [0.02, 0.02, 0.5 , 0.5 ]])
    """

    n: int = 12
    kappa: float | None = None
    period: float = _RADIANS

    def __post_init__(self) -> None:
        check_integer("n", self.n, 2, _MOST_FUNCTIONS)
        check_number("period", self.period)
        if self.kappa is not None:
            check_number("kappa", self.kappa)

    @property
    def _centres(self) -> np.ndarray:
        return 2 * np.pi * np.arange(self.n) / self.n - np.pi

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        from koopstream_kernels.bases import von_mises
        from koopstream_kernels.jit import frozen

        kappa = self.kappa or math.log(2) / (1 - math.cos(math.pi / self.n))
        angles = self._pick(frames) * (2 * np.pi / self.period)
        out = np.empty((len(frames), angles.shape[1] * self.n))
        von_mises(frozen(angles), self._centres, float(kappa), out)
        return out

    def _review(self, inputs: Sequence[str], sample: Callable[[], np.ndarray]) -> None:
        if isinstance(self.period, _Assumed) and (suspect := look_like_degrees(self._pick(sample()))).any():
            names = [name for name, is_suspect in zip(self._picked_names(inputs), suspect, strict=True) if is_suspect]
            raise InputError(
                f"The angles {listing(names)} look like degrees. Give VonMises their period: period=360, or "
                "period=2 * math.pi for radians that were unwrapped."
            )

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return [
            f"{name} near {degrees:.4g}°"
            for name in self._picked_names(inputs)
            for degrees in np.degrees(self._centres).round(6)
        ]


@stored("polynomials")
@dataclass(frozen=True, eq=False)
class Polynomials(OnColumns):
    """All products of 1 to `degree` features. Centre and scale those first, or high powers lose digits.

    Parameters
    ----------
    degree : int
        The highest total power.
    constant : bool
        Put the function 1 first, which DGA needs. The Koopman models add it themselves.
    columns : str, int or list
        The features that it sees, by name, pattern or number. By default, all.
    """

    degree: int = 2
    constant: bool = False

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, most=1000)

    def _factors(self, width: int) -> list[tuple[int, ...]]:
        if (count := math.comb(width + self.degree, width) - 1) > _MOST_FUNCTIONS:
            raise InputError(
                f"Polynomials of degree {self.degree} in {width} features are {count:,} functions. Lower the degree."
            )
        return [
            f
            for d in range(not self.constant, self.degree + 1)
            for f in itertools.combinations_with_replacement(range(width), d)
        ]

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        values = self._pick(frames).T
        rows = {factors: row for row, factors in enumerate(self._factors(len(values)))}
        out = np.empty((len(rows), len(frames)))
        for factors, row in rows.items():
            out[row] = values[factors[-1]] * (out[rows[factors[:-1]]] if len(factors) > 1 else 1) if factors else 1
        return out.T

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        names = self._picked_names(inputs)
        powers = (Counter(factors).items() for factors in self._factors(len(names)))
        return [" × ".join(names[c] if p == 1 else f"{names[c]}^{p}" for c, p in term) or "1" for term in powers]
