"""How well a model's modes do on some moments: GMRQ (McGibbon and Pande 2015) and VAMP scores."""

from typing import Any

import numpy as np

from ..base.errors import InputError, listing
from ..base.options import one_of
from ..basis.function import check_features
from ..data.columns import find_columns
from ..models.model import Model, real_modes
from ..models.msm import MarkovModel
from ..models.reversible import window
from ..moments.counts import Counts
from ..moments.moments import require_moments
from ..moments.result import settings_of, time_step_of, time_unit_of


def covariances(
    model: Model, moments: Any, left: np.ndarray, right: np.ndarray, symmetric: bool, lag: int | None = None
) -> list[np.ndarray]:
    """Return cov_00, cov_0t and cov_tt of two sets of modes, about the moments' own means."""
    if isinstance(model, MarkovModel) != isinstance(moments, Counts):
        raise InputError("A Markov state model is scored on counts, and any other model on moments.")
    if model.unit == time_unit_of(moments) and not np.isclose(
        model.time_step, time_step_of(moments), rtol=1e-6, atol=0
    ):
        raise InputError(
            f"A lag of 1 is {model.time_step:g} {model.unit} for the model and {time_step_of(moments):g} for these "
            "moments. Accumulate them with the same stride and dt."
        )
    if isinstance(moments, Counts):
        return _of_counts(moments[lag or model.lag], left, right, symmetric)
    names = require_moments(moments, "A score").feature_names
    if names != list(model.feature_names) and set(model.feature_names) <= set(names):
        moments = moments.select([names.index(name) for name in model.feature_names])
    elif names != list(model.feature_names) and settings_of(moments).selected:
        raise InputError(
            f"The model has the features {listing(model.feature_names)}, but {listing(names)} were selected. "
            "Select the same."
        )
    check_features(moments.feature_names, model.feature_names, "The model")
    if model.reweighted and settings_of(moments).reweight:
        moments = moments.equilibrium
    if model.window:
        pairs, lagged = window(moments, model.window)
        matrices = (pairs.cov_00, lagged / len(model.window), pairs.cov_00)
    else:
        pairs = moments[lag or model.lag].symmetrised() if symmetric else moments[lag or model.lag]
        matrices = (instant := pairs.cov_00, pairs.cov_0t, instant if pairs.symmetric else pairs.cov_tt)
    return [
        a.conj().T @ matrix @ b
        for matrix, a, b in zip(matrices, (left, left, right), (left, right, right), strict=True)
    ]


def _of_counts(counts: Any, left: np.ndarray, right: np.ndarray, symmetric: bool) -> list[np.ndarray]:
    if not counts.sum():
        raise InputError("These counts are empty. Use fewer folds or a shorter lag.")
    joint = (counts + counts.T if symmetric else counts) / (counts.sum() * (1 + symmetric))
    # A state that the model never saw has the value 0, the mean of every mode.
    left, right = (np.pad(v, ((0, max(0, joint.shape[0] - len(v))), (0, 0)))[: joint.shape[0]] for v in (left, right))
    earlier, later = joint.sum(axis=1), joint.sum(axis=0)
    left, right = left - earlier @ left, right - later @ right
    return [(left.conj().T * earlier) @ left, left.conj().T @ (joint @ right), (right.conj().T * later) @ right]


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    if values[0] <= 1e-10 * max(1.0, values[-1]):  # modes have variance 1 where they were fitted
        raise InputError(
            f"The quotient is singular: some combination of the {len(values)} modes does not vary in the test data, "
            "which misses a slow process. Use a smaller dim, or fewer and larger folds."
        )
    return vectors / np.sqrt(values)


def gmrq(model: Model, moments: Any, dim: int | None = None) -> float:
    """Return 1 + Tr[(VᵀC V)(VᵀS V)⁻¹] for the model's first `dim` modes V; the 1 counts the constant.

    C and S are the symmetrised moments at the model's lag. A reweighted model is scored on
    `moments.equilibrium` where there is one, and an IVAC model on the mean over its window.
    """
    modes = real_modes(model, dim)
    instant, lagged, _ = covariances(model, moments, modes, modes, symmetric=True)
    basis = _inverse_root(instant)
    return 1 + float(np.trace(basis.T @ lagged @ basis))


def vamp_score(model: Model, moments: Any, dim: int | None = None, r: int | str = 2) -> float:
    """Return the VAMP-1, VAMP-2 or (`r="E"`) VAMP-E score of the first `dim` modes, counting the constant."""
    r = one_of("r", r.upper() if isinstance(r, str) else r, (1, 2, "E"))
    left = real_modes(model, dim)
    right = left if model.later_vectors is None else model.later_vectors[:, : left.shape[1]]
    instant, lagged, later = covariances(model, moments, left, right, symmetric=False)
    if r == "E":
        if not (model.reversible or model.later_vectors is not None) or model.window:
            raise InputError(
                f"VAMP-E needs orthogonal modes with singular values, which {model.method} lacks. Use vamp or tica."
            )
        values = np.diag(model.eigenvalues[: left.shape[1]])
        return 1 + float(np.trace(2 * values @ lagged - values @ instant @ values @ later))
    return 1 + float(
        (np.linalg.svd(_inverse_root(instant).T @ lagged @ _inverse_root(later), compute_uv=False) ** r).sum()
    )


def feature_correlations(model: Model, moments: Any, dim: int | None) -> np.ndarray:
    """Return the correlation of each feature of the moments with each mode, (features, modes)."""
    names = require_moments(moments, "A correlation").feature_names
    pairs = (moments.equilibrium if model.reweighted and settings_of(moments).reweight else moments)[
        model.lag
    ].symmetrised()
    in_place = len(names) == len(model.feature_names) and (
        names == list(model.feature_names) or set(names) != set(model.feature_names)
    )
    used = slice(None) if in_place else find_columns(list(model.feature_names), names)
    covariance, modes = pairs.cov_00, real_modes(model, dim)
    products = covariance[:, used] @ modes
    variances = np.outer(
        np.where(pairs.varying(), np.diagonal(covariance), np.inf), (modes * products[used]).sum(axis=0)
    )
    return np.clip(products / np.sqrt(np.abs(variances)), -1, 1)


SCORES = {
    "gmrq": gmrq,
    "vamp1": lambda model, moments, dim: vamp_score(model, moments, dim, 1),
    "vamp2": vamp_score,
    "vampE": lambda model, moments, dim: vamp_score(model, moments, dim, "E"),
}
