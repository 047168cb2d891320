"""Algorithms 1* and 2* of Wu et al. (2017): the Koopman model and its equilibrium weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import overload

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..base.facts import refuse_under
from ..base.machine import within_memory
from ..base.options import check_number
from ..base.storable import stored
from ..engine import leading
from ..engine.basis.function import Affine
from ..engine.doubts import PAIRS_FOR_A_DIRECTION, TOO_FEW_PAIRS, doubt_of_motion
from ..engine.model import Model, Propagator, check_definite, check_dim, fields_of_store, implied, judged
from ..engine.pair_moments import PairMoments
from ..engine.passes.averages import Reweighting
from ..engine.resampled_runs import Draw, draw_of
from ..engine.store.record import SOURCE
from ..engine.store.result import stored_lag
from ..engine.store.terms import term_digest
from ..engine.whitening import EPSILON, Regression, Whitening, signs, whiten, whiten_quickly
from ..markov.by_state import StateWeights
from ..markov.counts import Counts
from ..markov.msm import msm
from .moments import Moments, plain_pairs, require_moments, stationary_mean


@within_memory()
def koopman(moments: Moments, lag: int | None = None, *, dim: int | None = None, epsilon: float = EPSILON) -> Model:
    """Estimate the nonreversible Koopman model, which holds for data that is out of equilibrium (Wu et al. 2017).

    Parameters
    ----------
    moments : Moments
        Plain, not symmetrised.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    dim : int, optional
        The number of modes to keep; by default, all.
    epsilon : float
        Directions with less variance than this in the correlation matrix are dropped.

    Returns
    -------
    Model
        Its eigenvalues may be complex, and its `mean` is the estimated equilibrium mean.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(), dt=0.002)  # short runs that start in one well
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> ks.koopman(ks.accumulate(basis, lags=5), dim=1).timescales.round(2)  # exactly, 0.18
    array([0.18])
    """
    lag = stored_lag(require_moments(moments, "koopman"), lag)
    pairs = plain_pairs(moments, lag, "koopman")
    with collecting_warnings() as notes:
        epsilon, covariance = check_number("epsilon", epsilon, 0, 1, closed=True), pairs.cov_00
        modes = _few_modes(pairs, covariance, dim, epsilon) or _all_modes(pairs, covariance, lag, dim, epsilon)
        regression, values = modes.regression, modes.values
        vectors = regression.whitening.loadings(modes.vectors)
        vectors = vectors * signs(vectors)
        if not values.imag.any():
            values, vectors = values.real, vectors.real
        timescales = implied(values, lag * moments.time_step, reversible=False)
        stationary = regression.solve_stationary(lag)
    propagator: Propagator | Callable[[], Propagator]
    if isinstance(regression.whitening, Whitening):
        propagator = _propagator(pairs, covariance, regression)
        mean = pairs.mean_0 + propagator.colouring @ stationary.mean
    else:
        propagator = partial(_deferred_propagator, pairs, epsilon)
        mean = pairs.mean_0 + covariance @ regression.whitening.loadings(stationary.mean)
    model = Model(
        method="koopman",
        eigenvalues=values,
        timescales=timescales,
        eigenvectors=vectors,
        mean=mean,
        rank=regression.whitening.rank,
        reversible=False,
        warnings=tuple(notes),
        **fields_of_store(moments, lag),
        propagator=propagator,
    )
    return judged(model, moments, pairs.n_pairs)


@dataclass(frozen=True)
class _Modes:
    regression: Regression
    values: np.ndarray
    vectors: np.ndarray  # in the whitened basis


def _few_modes(pairs: PairMoments, covariance: np.ndarray, dim: int | None, epsilon: float) -> _Modes | None:
    """Find only the modes asked for; None unless they are surely those of `_all_modes`."""
    if not leading.is_few(dim, len(covariance)):
        return None
    whitening = whiten_quickly(covariance, pairs.varying(), epsilon)
    if whitening is None:
        return None
    regression = Regression(whitening, pairs)
    found = leading.of_general(regression.operator, dim, whitening.rounding)
    return None if found is None else _Modes(regression, *found)


def _all_modes(pairs: PairMoments, covariance: np.ndarray, lag: int, dim: int | None, epsilon: float) -> _Modes:
    whitening = whiten(covariance, pairs.varying(), epsilon)
    check_definite(whitening, lag)
    regression = Regression(whitening, pairs)
    values, vectors = np.linalg.eig(regression.operator)
    order = leading.by_modulus(values)[: check_dim(dim, whitening.rank, whitening.rank)]
    return _Modes(regression, values[order], vectors[:, order])


def _propagator(pairs: PairMoments, covariance: np.ndarray, regression: Regression) -> Propagator:
    basis = regression.whitening.matrix
    return Propagator(pairs.mean_0, basis, covariance @ basis, regression.operator, regression.drift)


def _deferred_propagator(pairs: PairMoments, epsilon: float) -> Propagator:
    """`koopman_matrix` shows the basis, so it is that of `whiten` whatever `dim` is."""
    covariance = pairs.cov_00
    whitening = whiten(covariance, pairs.varying(), epsilon)
    return _propagator(pairs, covariance, Regression(whitening, pairs))


@stored("equilibrium_weights")
@dataclass(frozen=True, eq=False, repr=False)
class EquilibriumWeights(Affine, Reweighting):
    """A function of frames that turns the sampled distribution into the equilibrium. It can be negative.

    The weight of a frame is `(x − mean) @ matrix + offset`.

    Attributes
    ----------
    lag : int
        The lag at which they were solved, in frames after the stride.
    effective_size : float
        The effective number of pairs under these weights.
    negative_share : float or None
        The share of pairs of negative weight; known only after a pass with `reweight=True`.
    on_top_of_weights : bool
        Whether the moments had `weights` of your own, which these multiply.
    """

    lag: int
    effective_size: float
    negative_share: float | None
    on_top_of_weights: bool
    _draw: Draw | None = None

    def __repr__(self) -> str:
        return f"<equilibrium weights at lag {self.lag}, effective sample size {self.effective_size:,.0f}>"


@overload
def equilibrium_weights(moments: Counts, lag: int | None = None) -> StateWeights: ...
@overload
def equilibrium_weights(
    moments: Moments, lag: int | None = None, *, epsilon: float = EPSILON, constant: bool = True
) -> EquilibriumWeights: ...
@within_memory()
def equilibrium_weights(
    moments: Moments | Counts, lag: int | None = None, *, epsilon: float = EPSILON, constant: bool = True
) -> EquilibriumWeights | StateWeights:
    """Return the Koopman weights, which turn the sampled distribution into the equilibrium (Wu et al. 2017).

    Parameters
    ----------
    moments : Moments or Counts
        Plain moments, not symmetrised. Counts give the `weights` of their reversible Markov state model, and take
        neither `epsilon` nor `constant`.
    lag : int, optional
        A stored lag, in frames after the stride. It may be left out if there is only one.
    epsilon : float
        Directions with less variance than this in the correlation matrix are dropped.
    constant : bool
        With False, the constant function is not added to the basis, and the weights are the least-squares solution,
        equation (31) of the paper.

    Returns
    -------
    EquilibriumWeights or StateWeights
        A function of frames, for `reweight=` in `average`, `correlation` and `free_energy`. Its mean over the earlier
        frames of the pairs is 1.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(), dt=0.002)  # short runs that start in one well
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> weights = ks.equilibrium_weights(ks.accumulate(basis, lags=5))
    >>> round(ks.average(data), 1), round(ks.average(basis, data, reweight=weights), 1)  # sampled, reweighted
    (0.7, 1.2)
    """
    if isinstance(moments, Counts):
        if epsilon != EPSILON or not constant:
            raise InputError("epsilon= and constant= are for moments, and these are counts. Leave them out.")
        return msm(moments, lag, dim=1).weights
    lag = stored_lag(require_moments(moments, "equilibrium_weights"), lag)
    pairs = plain_pairs(moments, lag, "equilibrium_weights")
    epsilon = check_number("epsilon", epsilon, 0, 1, closed=True)
    refuse_under(doubt_of_motion(moments, lag), "equilibrium to solve for", "Any weights of a bias serve as they are.")
    if constant:
        regression = Regression.of(pairs, epsilon)
        if pairs.n_pairs < PAIRS_FOR_A_DIRECTION * regression.whitening.rank:
            raise InputError(f"There is no equilibrium to solve for, since {TOO_FEW_PAIRS}")
        slope = regression.whitening.loadings(stationary_mean(regression, moments, lag))
    else:
        slope = _without_constant(pairs, epsilon)
    size, share = pairs.effective_size / (1 + slope @ pairs.cov_00 @ slope), None
    as_in_second_pass = (
        constant
        and epsilon == EPSILON
        and not moments.lacks_own_weights
        and moments.record.parameters.get(SOURCE) == plain_digest(moments)
    )
    if as_in_second_pass:
        weighted = moments.equilibrium[lag]
        size, share = weighted.effective_size, weighted.n_negative / weighted.n_pairs
    return EquilibriumWeights(
        pairs.mean_0,
        slope,
        1.0,
        tuple(moments.feature_names),
        ("weight",),
        lag,
        float(size),
        share,
        moments.settings.weights,
        draw_of(moments),
    )


def plain_digest(moments: Moments) -> str:
    every_lag = (moments.term("pairs", lag) for lag in moments.lags)
    return term_digest(a for p in every_lag for a in (p.weight, p.shift, p.sum_0, p.sum_t, np.diagonal(p.sum_0t)))


def _without_constant(pairs: PairMoments, epsilon: float) -> np.ndarray:
    """Minimise |Kᵀu − u| over weights u · x of mean 1, in the whitened basis so that units do not matter."""
    second = pairs.xtx / pairs.weight
    basis = whiten(second, np.diagonal(second) > 0, epsilon).matrix
    residual, mean = basis.T @ (pairs.xty / pairs.weight).T @ basis - np.eye(basis.shape[1]), basis.T @ pairs.mean_0
    if mean @ mean < 1e-12:
        raise InputError("The features have mean zero, so no combination of them is a weight. Use constant=True.")
    system = np.block([[residual.T @ residual, mean[:, None]], [mean, 0.0]])
    return basis @ np.linalg.lstsq(system, np.r_[np.zeros(len(mean)), 1.0], rcond=None)[0][:-1]
