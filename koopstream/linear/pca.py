"""Principal components."""

import numpy as np

from ..base.errors import AllConstant
from ..base.machine import within_memory
from ..engine.model import PCA, Model, check_dim, fields_of_store
from ..engine.store.result import stored_lag
from ..engine.whitening import signs
from .moments import Moments, moments_settings, require_moments

_NEGLIGIBLE = 1e-13  # of the largest variance


@within_memory()
def pca(moments: Moments, lag: int | None = None, *, dim: int | None = None) -> Model:
    """Find the directions of most variance: principal component analysis (PCA).

    Parameters
    ----------
    moments : Moments
        With any weights. For the Koopman weights, pass `moments.equilibrium`.
    lag : int, optional
        The stored lag to take the covariance from; both frames of each pair count. By default, the shortest.
    dim : int, optional
        The number of components to keep; by default, all that vary.

    Returns
    -------
    Model
        Its `eigenvalues` are the variances, and its `eigenvectors` have length 1. Its `timescales` are NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> frames = np.tile([[3.0, 1.0], [-3.0, 1.0], [3.0, -1.0], [-3.0, -1.0]], (1000, 1))
    >>> ks.pca(ks.accumulate(frames, 1)).eigenvalues.round(2)
    array([9., 1.])
    """
    moments = require_moments(moments, "pca")
    lag = stored_lag(moments, moments.lags[0] if lag is None else lag)
    pairs = moments[lag].symmetrised()
    if not (varying := pairs.varying()).any():
        raise AllConstant
    variances, directions = np.linalg.eigh(pairs.cov_00[np.ix_(varying, varying)])
    rank = int((variances > _NEGLIGIBLE * variances[-1]).sum())
    dim = check_dim(dim, rank, rank)
    components = np.zeros((len(varying), dim))
    components[varying] = directions[:, ::-1][:, :dim]
    return Model(
        method=PCA,
        eigenvalues=variances[::-1][:dim],
        timescales=np.full(dim, np.nan),
        eigenvectors=components * signs(components),
        mean=pairs.mean_0,
        rank=rank,
        reversible=True,
        reweighted=moments_settings(moments).equilibrium,
        **fields_of_store(moments, lag),
    )
