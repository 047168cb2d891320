"""How well a model's modes do on some moments: GMRQ (McGibbon and Pande 2015) and VAMP scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError, listing
from ..base.machine import within_memory
from ..base.options import check_choice
from ..data.columns import find_columns
from ..engine.basis.function import check_features
from ..engine.model import Model, real_modes
from ..engine.store.result import Result
from ..linear.compression import compression_of
from ..linear.moments import Moments, moments_settings, require_moments
from ..linear.reversible import window
from ..markov.counts import Counts
from ..markov.model import MarkovModel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ScoreFunction = Callable[[Model, Result, int], float]  # of (model, moments, dim)

_LEAST_VARIANCE = 1e-10  # of a combination of modes, which each have variance 1 where they were fitted


@dataclass(frozen=True, eq=False)
class ModeCovariances:
    """The covariances of the left modes at the earlier frame (0) and the right modes at the later one (t)."""

    cov_00: np.ndarray
    cov_0t: np.ndarray
    cov_tt: np.ndarray


def covariances(
    model: Model, moments: Result, left: np.ndarray, right: np.ndarray, symmetric: bool, lag: int | None = None
) -> ModeCovariances:
    """Return the covariances of two sets of modes, about the moments' own means; by default at the model's lag."""
    _check_comparable(model, moments)
    lag = lag or model.lag
    if isinstance(moments, Counts):
        return _of_counts(moments[lag], left, right, symmetric)

    moments = _with_features_of(model, require_moments(moments, "A score"))
    moments = _weighted_like(model, moments)
    if model.window:
        pairs, summed_over_window = window(moments, model.window)
        cov_00 = cov_tt = pairs.cov_00
        cov_0t = summed_over_window / len(model.window)
    else:
        pairs = moments[lag].symmetrised() if symmetric else moments[lag]
        cov_00 = pairs.cov_00
        cov_0t = pairs.cov_0t
        cov_tt = cov_00 if pairs.symmetric else pairs.cov_tt
    return ModeCovariances(
        cov_00=left.conj().T @ cov_00 @ left,
        cov_0t=left.conj().T @ cov_0t @ right,
        cov_tt=right.conj().T @ cov_tt @ right,
    )


def _check_comparable(model: Model, moments: Result) -> None:
    if isinstance(model, MarkovModel) != isinstance(moments, Counts):
        raise InputError("A Markov state model is scored on counts, and any other model on moments.")
    same_unit = model.unit == moments.time_unit
    time_step = moments.time_step
    if same_unit and not np.isclose(model.time_step, time_step, rtol=1e-6, atol=0):
        raise InputError(
            f"A lag of 1 is {model.time_step:g} {model.unit} for the model and {time_step:g} for these moments. "
            "Accumulate them with the same stride and dt."
        )


def _with_features_of(model: Model, moments: Moments) -> Moments:
    """Return the moments of just the model's features, in its order."""
    names = moments.feature_names
    if names != list(model.feature_names):
        if set(model.feature_names) <= set(names):
            moments = moments.select(np.array([names.index(name) for name in model.feature_names]))
        elif moments_settings(moments).selected:
            raise InputError(
                f"The model has the features {listing(model.feature_names)}, but {listing(names)} were selected. "
                "Select the same."
            )
    check_features(moments.feature_names, model.feature_names, "The model")
    return moments


def _weighted_like(model: Model, moments: Moments) -> Moments:
    """Return the equilibrium moments for a reweighted model, where there are any."""
    if model.reweighted and moments_settings(moments).reweight:
        return moments.equilibrium
    return moments


def _of_counts(counts: "csr_array", left: np.ndarray, right: np.ndarray, symmetric: bool) -> ModeCovariances:
    total = counts.sum()
    if not total:
        raise InputError("These counts are empty. Use fewer folds or a shorter lag.")
    joint = (counts + counts.T) / (2 * total) if symmetric else counts / total
    earlier = joint.sum(axis=1)  # the probability of each state
    later = joint.sum(axis=0)
    left = _centred_on_states(left, earlier)
    right = _centred_on_states(right, later)
    return ModeCovariances(
        cov_00=(left.conj().T * earlier) @ left,
        cov_0t=left.conj().T @ (joint @ right),
        cov_tt=(right.conj().T * later) @ right,
    )


def _centred_on_states(modes: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the modes with one row for each state, less their means."""
    n_states = len(probabilities)
    # A state that the model never saw has the value 0, the mean of every mode.
    n_unseen = max(0, n_states - len(modes))
    modes = np.pad(modes, ((0, n_unseen), (0, 0)))[:n_states]
    return modes - probabilities @ modes


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    if values[0] <= _LEAST_VARIANCE * max(1.0, values[-1]):
        raise InputError(
            f"The quotient is singular: some combination of the {len(values)} modes does not vary in the test data, "
            "which misses a slow process. Use a smaller dim, or fewer and larger folds."
        )
    return vectors / np.sqrt(values)


@within_memory()
def gmrq(model: Model, moments: Result, dim: int | None = None) -> float:
    """Score a model's modes on some moments by the generalised matrix Rayleigh quotient (McGibbon and Pande 2015).

    Parameters
    ----------
    model : Model
        A reweighted one is scored on `moments.equilibrium` where there is one, and IVAC on the mean over its window.
    moments : Moments or Counts
        With the model's lag; counts for a Markov state model. For a test score, use runs that the model has not seen.
    dim : int, optional
        The number of modes; by default, all of the model's.

    Returns
    -------
    float
        1 + Tr[(VᵀC V)(VᵀS V)⁻¹] for the modes V, and the symmetrised lagged covariance C and covariance S. The 1
        counts the constant. Higher is better.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> model = ks.tica(ks.accumulate(basis[:10], lags=10), dim=1)
    >>> round(ks.gmrq(model, ks.accumulate(basis[10:], lags=10)), 1)
    1.9
    """
    modes = real_modes(model, dim)
    found = covariances(model, moments, modes, modes, symmetric=True)
    basis = _inverse_root(found.cov_00)
    return 1 + float(np.trace(basis.T @ found.cov_0t @ basis))


@within_memory()
def vamp_score(model: Model, moments: Result, dim: int | None = None, r: int | str = 2) -> float:
    """Score a model's modes on some moments by a VAMP score (Wu and Noé 2020).

    Parameters
    ----------
    model, moments, dim
        As for `gmrq`.
    r : {1, 2, "E"}
        VAMP-1, VAMP-2 or VAMP-E. The last is not for models from `koopman`, `ivac` or a direct `msm`.

    Returns
    -------
    float
        The score, in which the constant counts 1. Higher is better.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> basis = data.map(ks.basis.Gaussians(np.linspace(0.2, 1.8, 6), 0.3))
    >>> model = ks.vamp(ks.accumulate(basis[:10], lags=10), dim=1)
    >>> round(ks.vamp_score(model, ks.accumulate(basis[10:], lags=10)), 1)
    1.8
    """
    r = check_choice("r", r.upper() if isinstance(r, str) else r, (1, 2, "E"))
    left = real_modes(model, dim)
    n_modes = left.shape[1]
    right = left if model.later_vectors is None else model.later_vectors[:, :n_modes]
    found = covariances(model, moments, left, right, symmetric=False)
    if r == "E":
        is_orthogonal = model.reversible or model.later_vectors is not None
        if not is_orthogonal or model.window:
            raise InputError(
                f"VAMP-E needs orthogonal modes with singular values, which {model.method} lacks. Use vamp or tica."
            )
        values = np.diag(model.eigenvalues[:n_modes])
        return 1 + float(np.trace(2 * values @ found.cov_0t - values @ found.cov_00 @ values @ found.cov_tt))
    whitened = _inverse_root(found.cov_00).T @ found.cov_0t @ _inverse_root(found.cov_tt)
    singular_values = np.linalg.svd(whitened, compute_uv=False)
    return 1 + float((singular_values**r).sum())


def feature_correlations(model: Model, moments: Result, dim: int | None) -> np.ndarray:
    """Return the correlation of each feature of the moments with each mode, (features, modes)."""
    moments = require_moments(moments, "A correlation")
    pairs = _weighted_like(model, moments)[model.lag].symmetrised()
    used = _columns_of(model, moments.feature_names)
    covariance = pairs.cov_00
    modes = real_modes(model, dim)

    with_modes = covariance[:, used] @ modes  # the covariance of each feature with each mode
    # An infinite variance gives a constant feature the correlation 0.
    feature_variances = np.where(pairs.varying(), np.diagonal(covariance), np.inf)
    mode_variances = (modes * with_modes[used]).sum(axis=0)
    scales = np.sqrt(np.abs(np.outer(feature_variances, mode_variances)))
    return np.clip(with_modes / scales, -1, 1)


def named_correlations(model: Model, moments: Result, dim: int | None) -> tuple[Sequence[str], np.ndarray]:
    """Return the features' names and `feature_correlations`; for compressed ones, those of the originals."""
    if (compression := compression_of(moments)) is None:
        return moments.feature_names, feature_correlations(model, moments, dim)
    return compression.feature_names, compression.correlations(model, require_moments(moments, "A correlation"), dim)


def _columns_of(model: Model, names: list[str]) -> slice | np.ndarray:
    """Return where the model's features are among `names`. As many under other names are taken in order."""
    wanted = list(model.feature_names)
    is_renamed = len(names) == len(wanted) and set(names) != set(wanted)
    if names == wanted or is_renamed:
        return slice(None)
    return find_columns(wanted, names)


SCORES: dict[str, ScoreFunction] = {
    "gmrq": gmrq,
    "vamp1": lambda model, moments, dim: vamp_score(model, moments, dim, 1),
    "vamp2": vamp_score,
    "vampE": lambda model, moments, dim: vamp_score(model, moments, dim, "E"),
}
