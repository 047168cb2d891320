"""VAMP (Wu and Noé 2020): the singular functions of the Koopman operator."""

import numpy as np

from ..base.errors import noting
from ..base.options import real
from ..moments.moments import Moments, plain_pairs, require_moments
from ..moments.result import stored_lag, time_step_of
from ..moments.whitening import EPSILON, signs, whiten
from . import checks
from .model import Model, check_dim, implied


def vamp(moments: Moments, lag: int | None = None, *, dim: int | None = None, epsilon: float = EPSILON) -> Model:
    """Estimate the VAMP model. Its `eigenvalues` are singular values; the options are as for `koopman`.

    `eigenvectors` are the left singular functions, of the earlier frames, and `later_vectors` the right.
    """
    lag = stored_lag(require_moments(moments, "vamp"), lag)
    pairs, epsilon = plain_pairs(moments, lag, "vamp"), real("epsilon", epsilon, 0, 1, closed=True)
    with noting() as notes:
        checks.check_sampling(pairs, lag)
        earlier, later = (
            whiten(pairs.cov_00, pairs.varying(), epsilon),
            whiten(pairs.cov_tt, pairs.varying(later=True), epsilon),
        )
        checks.check_definite(earlier, lag)
        left, values, right = np.linalg.svd(earlier.matrix.T @ pairs.cov_0t @ later.matrix, full_matrices=False)
        dim = check_dim(dim, len(values), len(values))
        vectors, timescales = (
            earlier.matrix @ left[:, :dim],
            implied(values[:dim], lag * time_step_of(moments), reversible=False),
        )
        checks.check_timescales(timescales, moments, lag)
    return Model(
        method="vamp",
        eigenvalues=values[:dim],
        timescales=timescales,
        eigenvectors=vectors * signs(vectors),
        later_vectors=later.matrix @ right[:dim].T * signs(vectors),
        mean=pairs.mean_0,
        later_mean=pairs.mean_t,
        rank=len(values),
        reversible=False,
        warnings=tuple(notes),
        **checks.labels(moments, lag),
    )
