"""Reversible estimators: TICA, Algorithm 3* of Wu et al. (2017), and IVAC (Lorpaiboon et al. 2020)."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ..base.errors import collecting_warnings
from ..base.machine import within_memory
from ..base.options import check_lag_list, check_number
from ..engine import leading
from ..engine.model import Model, Propagator, check_definite, check_dim, fields_of_store, implied, judged
from ..engine.pair_moments import PairMoments
from ..engine.store.result import stored_lag
from ..engine.whitening import EPSILON, Whitening, signs, whiten, whiten_quickly
from .moments import Moments, moments_settings, require_moments


def shrunk(
    covariance: np.ndarray, varying: np.ndarray, shrinkage: float | str | None, size: float
) -> tuple[np.ndarray, float]:
    """Move a covariance towards a multiple of the identity; "auto" is the estimate of Chen et al. (2010)."""
    count, trace = max(1, int(varying.sum())), np.diagonal(covariance)[varying].sum()
    if not (isinstance(shrinkage, str) and shrinkage == "auto"):
        amount = check_number("shrinkage, unless it is 'auto',", shrinkage or 0, 0, 1, closed=True)
    elif count > 1 and (spread := count * np.vdot(covariance, covariance) / trace**2 - 1) > 0 and size > 2:
        amount = float(min(1.0, (size - 2 + ((count + 1) * size - 2) / spread) / (size * (size + 2))))
    else:
        amount = float(count > 1)
    if amount:
        covariance = (1 - amount) * covariance
        covariance[np.diag_indices_from(covariance)] += amount * trace / count * varying
    return covariance, amount


@dataclass(frozen=True)
class _Modes:
    values: np.ndarray
    vectors: np.ndarray
    covariance: np.ndarray
    shrinkage: float
    rank: int  # above the number of values, if only the first were found


def _solve(
    pairs: PairMoments,
    lagged: np.ndarray,
    lags: Sequence[int],
    dim: int | None,
    epsilon: float,
    shrinkage: float | str | None,
) -> _Modes:
    """Find at least `dim` modes of `lagged`, a sum of covariances over `lags`."""
    covariance, epsilon = pairs.cov_00, check_number("epsilon", epsilon, 0, 1, closed=True)
    if few := _few_modes(pairs, covariance, lagged, dim, epsilon, shrinkage, len(lags)):
        return few
    whitening = whiten(covariance, pairs.varying(), epsilon)
    check_definite(whitening, lags[0])
    return _all_modes(pairs, covariance, lagged, whitening, dim, epsilon, shrinkage)


def _few_modes(
    pairs: PairMoments,
    covariance: np.ndarray,
    lagged: np.ndarray,
    dim: int | None,
    epsilon: float,
    shrinkage: float | str | None,
    n_lags: int,
) -> _Modes | None:
    """Find only the modes asked for; None unless they are surely the first of `_all_modes`."""
    if not leading.is_few(dim, len(covariance)):
        return None
    varying = pairs.varying()
    if (plain := whiten_quickly(covariance, varying, epsilon)) is None:
        return None
    chooser, amount = shrunk(covariance, varying, shrinkage, pairs.effective_size)
    whitening = whiten_quickly(chooser, varying, epsilon) if amount else plain
    if whitening is None:
        return None
    whitened = whitening.within(lagged)
    if n_lags > 1:
        whitened /= n_lags  # so that a mode which never relaxes has the eigenvalue 1
    found = leading.of_symmetric(whitened, dim, whitening.rounding)
    if found is None or (amount and found[0][-1] < 0):  # below 0 lie the directions that only shrinkage gives
        return None
    values, vectors = found[0] * n_lags, whitening.loadings(found[1])
    if amount:
        variances = np.einsum("ij,ij->j", vectors, covariance @ vectors)
        order = np.argsort(-values / variances, kind="stable")
        values, vectors = (values / variances)[order], (vectors / np.sqrt(variances))[:, order]
        if not leading.are_clear(values / n_lags, leading.least_gap(plain.rounding)):
            return None
    return _Modes(values, vectors * signs(vectors), covariance, amount, min(plain.rank, whitening.rank))


def _all_modes(
    pairs: PairMoments,
    covariance: np.ndarray,
    lagged: np.ndarray,
    whitening: Whitening,
    dim: int | None,
    epsilon: float,
    shrinkage: float | str | None,
) -> _Modes:
    varying = pairs.varying()
    chooser, amount = shrunk(covariance, varying, shrinkage, pairs.effective_size)
    basis = whiten(chooser, varying, epsilon).matrix if amount else whitening.matrix
    values, vectors = np.linalg.eigh(basis.T @ lagged @ basis)
    vectors = basis @ vectors
    if amount:
        # Shrinkage only chooses the modes. Judged on the shrunk matrix, an eigenvalue could exceed 1.
        variances = np.einsum("ij,ij->j", vectors, covariance @ vectors)
        real_modes = np.argsort(-variances, kind="stable")[: min(whitening.rank, int((variances > 0).sum()))]
        values = values[real_modes] / variances[real_modes]
        vectors = vectors[:, real_modes] / np.sqrt(variances[real_modes])
        choice = values * variances[real_modes]
    first = np.argsort(-(choice if amount else values), kind="stable")
    dim = check_dim(dim, len(values), len(values))
    order = np.r_[first[:dim][np.argsort(-values[first[:dim]], kind="stable")], first[dim:]]
    return _Modes(values[order], vectors[:, order] * signs(vectors[:, order]), covariance, amount, len(values))


def _propagator(origin: np.ndarray, modes: _Modes) -> Propagator:
    return Propagator(origin, modes.vectors, modes.covariance @ modes.vectors, modes.values, np.zeros(modes.rank))


def _deferred_propagator(pairs: PairMoments, epsilon: float) -> Propagator:
    covariance = pairs.cov_00
    whitening = whiten(covariance, pairs.varying(), epsilon)
    return _propagator(pairs.mean_0, _all_modes(pairs, covariance, pairs.cov_0t, whitening, None, epsilon, None))


def _reversible(
    method: str, moments: Moments, lag: int | None, dim: int | None, epsilon: float, shrinkage: float | str | None
) -> Model:
    lag = stored_lag(moments, lag)
    with collecting_warnings() as notes:
        pairs = moments[lag].symmetrised()
        modes = _solve(pairs, pairs.cov_0t, [lag], dim, epsilon, shrinkage)
        timescales = implied(modes.values[:dim], lag * moments.time_step, reversible=True)
    propagator: Propagator | Callable[[], Propagator] | None = None
    if not modes.shrinkage:  # shrunk modes are not orthogonal
        has_all = len(modes.values) == modes.rank
        propagator = (
            _propagator(pairs.mean_0, modes) if has_all else partial(_deferred_propagator, pairs, float(epsilon))
        )
    model = Model(
        method=method,
        eigenvalues=modes.values[:dim],
        timescales=timescales,
        eigenvectors=modes.vectors[:, :dim],
        mean=pairs.mean_0,
        rank=modes.rank,
        reversible=True,
        reweighted=moments_settings(moments).equilibrium,
        shrinkage=modes.shrinkage,
        propagator=propagator,
        warnings=tuple(notes),
        **fields_of_store(moments, lag),
    )
    return judged(model, moments, pairs.n_pairs)


@within_memory()
def tica(
    moments: Moments,
    lag: int | None = None,
    *,
    dim: int | None = None,
    epsilon: float = EPSILON,
    shrinkage: float | str | None = None,
) -> Model:
    """Estimate TICA from symmetrised moments. It is biased where the data is out of equilibrium.

    Parameters
    ----------
    moments : Moments
        Plain or symmetrised.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    dim : int, optional
        The number of modes to keep; by default, all.
    epsilon : float
        Directions with less variance than this in the correlation matrix are dropped.
    shrinkage : float or "auto", optional
        Choose the modes with a covariance moved this far, from 0 to 1, towards a multiple of the identity. Their
        eigenvalues are still their autocorrelations in the data. "auto" is the estimate of Chen et al. (2010).

    Returns
    -------
    Model
        With `timescales`, `eigenvectors` and `transform`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> frames = np.tile([1.0, 1.0, 1.0, -1.0, -1.0, -1.0], 1000)
    >>> ks.tica(ks.accumulate(frames, 1)).eigenvalues.round(2)
    array([0.33])
    """
    return _reversible("tica", require_moments(moments, "tica"), lag, dim, epsilon, shrinkage)


@within_memory()
def reversible_koopman(
    moments: Moments,
    lag: int | None = None,
    *,
    dim: int | None = None,
    epsilon: float = EPSILON,
    shrinkage: float | str | None = None,
) -> Model:
    """Estimate the reversible Koopman model: TICA under the equilibrium weights (Wu et al. 2017).

    It suits short runs of a reversible system that start out of equilibrium.

    Parameters
    ----------
    moments : Moments
        Accumulated with `reweight=`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    dim, epsilon, shrinkage : optional
        As for `tica`.

    Returns
    -------
    Model
        With real eigenvalues. Its `mean` is the estimated equilibrium mean.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(), dt=0.002)  # short runs that start in one well
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> moments = ks.accumulate(basis, lags=5, reweight=True)
    >>> ks.reversible_koopman(moments, dim=1).timescales.round(2)  # exactly, 0.18
    array([0.18])
    >>> ks.tica(moments, dim=1).timescales.round(2)
    array([0.13])
    """
    equilibrium = require_moments(moments, "reversible_koopman").equilibrium
    return _reversible("reversible-koopman", equilibrium, lag, dim, epsilon, shrinkage)


def window(moments: Moments, lags: Sequence[int]) -> tuple[PairMoments, np.ndarray]:
    """Return the symmetrised moments of all the lags pooled, and their lagged covariances summed about that mean."""
    parts = [moments[lag].symmetrised() for lag in lags]
    pooled = reduce(operator.add, parts)
    # Each term is the pooled covariance less half the mean squared step, so the lags share one normalisation.
    return pooled, len(parts) * pooled.cov_00 - sum(part.cov_00 - part.cov_0t for part in parts)


@within_memory()
def ivac(
    moments: Moments,
    lags: Sequence[int] | None = None,
    *,
    dim: int | None = None,
    epsilon: float = EPSILON,
    shrinkage: float | str | None = None,
) -> Model:
    """Find the modes whose autocorrelation, summed over a window of lags, is largest (Lorpaiboon et al. 2020).

    Parameters
    ----------
    moments : Moments
        Pass `moments.equilibrium` for reweighted data.
    lags : list of int, optional
        The stored lags that make the window; by default, all.
    dim, epsilon, shrinkage : optional
        As for `tica`.

    Returns
    -------
    Model
        Its eigenvalues are those sums, and a timescale t solves Σ exp(−lag / t) = eigenvalue.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> ks.ivac(ks.accumulate(basis, lags=[5, 10, 20]), dim=1).timescales.round(1)
    array([0.2])
    """
    require_moments(moments, "ivac")
    lags = check_lag_list(moments.lags if lags is None else lags)
    with collecting_warnings() as notes:
        pooled, lagged = window(moments, lags)
        modes = _solve(pooled, lagged, lags, dim, epsilon, shrinkage)
        values = modes.values[:dim]
        timescales = moments.time_step * _window_timescales(values, np.array(lags))
    model = Model(
        method="ivac",
        eigenvalues=values,
        timescales=timescales,
        eigenvectors=modes.vectors[:, : len(values)],
        mean=pooled.mean_0,
        rank=modes.rank,
        reversible=True,
        reweighted=moments_settings(moments).equilibrium,
        shrinkage=modes.shrinkage,
        window=lags,
        warnings=tuple(notes),
        **fields_of_store(moments, lags[0]),
    )
    return judged(model, moments, pooled.n_pairs // len(lags))


def _window_timescales(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Invert Σ exp(−lag / t) by bisection; t lies between what the shortest and the longest lag alone imply."""
    low, high = (implied(values / len(lags), lag, reversible=True) for lag in (lags[0], lags[-1]))
    for _ in range(64):
        middle = np.sqrt(low * high)
        too_slow = np.exp(-lags[:, None] / middle).sum(axis=0) > values
        low, high = np.where(too_slow, low, middle), np.where(too_slow, middle, high)
    return high
