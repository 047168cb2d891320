"""Models as deeptime's, so that its analyses, such as PCCA+, are one call away."""

from typing import Any

from ..base.errors import InputError, optional
from ..engine.model import Model
from ..markov.model import MarkovModel


def to_deeptime(model: Model, dim: int | None = None, scaling: str | None = None) -> Any:
    """Return a model as one of deeptime's.

    deeptime counts time in frames after the stride, so its timescales are ours divided by `model.time_step`.

    Parameters
    ----------
    model : Model
        Any fitted model.
    dim, scaling
        As for `Model.transform`. A Markov state model ignores them.

    Returns
    -------
    CovarianceKoopmanModel or MarkovStateModel
        The first has a `transform` that equals `model.transform(x, dim, scaling)`. A Markov state model becomes the
        second, on `model.states` in their order.
    """
    if not isinstance(model, Model):
        raise InputError(f"to_deeptime takes a model, such as koopstream.tica(moments); got {type(model).__name__}.")
    model.check_motion("model for deeptime, which would give its times")
    model = model.fitted
    optional("deeptime", "to_deeptime")
    from deeptime.covariance import CovarianceModel
    from deeptime.decomposition import CovarianceKoopmanModel
    from deeptime.markov.msm import MarkovStateModel

    if isinstance(model, MarkovModel):
        return MarkovStateModel(
            model.transition_matrix, model.stationary, reversible=model.reversible, lagtime=model.lag
        )
    modes = model.projection(dim, scaling).matrix
    dim = modes.shape[1]
    later = modes if model.later_vectors is None else model.later_vectors[:, :dim] * model.scales(scaling, dim)
    matrices = {}
    if model.reversible and (p := model.propagator) is not None:
        instant = p.colouring @ p.colouring.T
        matrices = {"cov_00": instant, "cov_0t": p.colouring * p.operator @ p.colouring.T, "cov_tt": instant}
    covariances = CovarianceModel(
        **matrices,
        mean_0=model.mean,
        mean_t=model.mean if model.later_mean is None else model.later_mean,
        bessels_correction=False,
        symmetrized=model.reversible,
        lagtime=model.lag,
        data_mean_removed=True,
    )
    values = model.scales("kinetic", dim)
    return CovarianceKoopmanModel(modes, values, later, covariances, rank_0=dim, rank_t=dim, dim=dim, epsilon=0)
