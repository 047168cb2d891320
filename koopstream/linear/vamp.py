"""VAMP (Wu and Noé 2020): the singular functions of the Koopman operator."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import collecting_warnings
from ..base.machine import within_memory
from ..base.options import check_number
from ..engine import leading
from ..engine.model import Model, check_definite, check_dim, fields_of_store, implied, judged
from ..engine.pair_moments import PairMoments
from ..engine.store.result import stored_lag
from ..engine.whitening import EPSILON, signs, whiten, whiten_quickly
from .moments import Moments, plain_pairs, require_moments


@within_memory()
def vamp(moments: Moments, lag: int | None = None, *, dim: int | None = None, epsilon: float = EPSILON) -> Model:
    """Estimate the VAMP model: the singular functions of the Koopman operator (Wu and Noé 2020).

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
        Its `eigenvalues` are singular values. `eigenvectors` are the left singular functions, of the earlier frames,
        and `later_vectors` the right.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> ks.vamp(ks.accumulate(basis, lags=10), dim=1).eigenvalues.round(1)
    array([0.9])
    """
    lag = stored_lag(require_moments(moments, "vamp"), lag)
    pairs, epsilon = plain_pairs(moments, lag, "vamp"), check_number("epsilon", epsilon, 0, 1, closed=True)
    with collecting_warnings() as notes:
        modes = _few_modes(pairs, dim, epsilon) or _all_modes(pairs, lag, dim, epsilon)
        timescales = implied(modes.values, lag * moments.time_step, reversible=False)
    model = Model(
        method="vamp",
        eigenvalues=modes.values,
        timescales=timescales,
        eigenvectors=modes.earlier * signs(modes.earlier),
        later_vectors=modes.later * signs(modes.earlier),
        mean=pairs.mean_0,
        later_mean=pairs.mean_t,
        rank=modes.rank,
        reversible=False,
        warnings=tuple(notes),
        **fields_of_store(moments, lag),
    )
    return judged(model, moments, pairs.n_pairs)


@dataclass(frozen=True)
class _Modes:
    values: np.ndarray
    earlier: np.ndarray
    later: np.ndarray
    rank: int


def _few_modes(pairs: PairMoments, dim: int | None, epsilon: float) -> _Modes | None:
    """Find only the modes asked for; None unless they are surely those of `_all_modes`."""
    if not leading.is_few(dim, len(pairs.shift)):
        return None
    earlier = whiten_quickly(pairs.cov_00, pairs.varying(), epsilon)
    # With so few pairs every later frame is predicted exactly, and all singular values tie at 1.
    if earlier is None or earlier.rank >= pairs.n_pairs - 1:
        return None
    later = whiten_quickly(pairs.cov_tt, pairs.varying(later=True), epsilon)
    if later is None:
        return None
    found = leading.singular(earlier.between(pairs.cov_0t, later), dim, max(earlier.rounding, later.rounding))
    if found is None:
        return None
    left, values, right = found
    return _Modes(values, earlier.loadings(left), later.loadings(right), min(earlier.rank, later.rank))


def _all_modes(pairs: PairMoments, lag: int, dim: int | None, epsilon: float) -> _Modes:
    earlier = whiten(pairs.cov_00, pairs.varying(), epsilon)
    later = whiten(pairs.cov_tt, pairs.varying(later=True), epsilon)
    check_definite(earlier, lag)
    left, values, right = np.linalg.svd(earlier.matrix.T @ pairs.cov_0t @ later.matrix, full_matrices=False)
    dim = check_dim(dim, len(values), len(values))
    return _Modes(values[:dim], earlier.loadings(left[:, :dim]), later.loadings(right[:dim].T), len(values))
