"""Resamples of timescales that take seconds however many the features, and read no frames."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.errors import collecting_warnings
from ..engine.model import Model, real_modes
from ..engine.resampling.bootstrap import Bootstrap, OnThreads, bootstrap
from ..engine.resampling.second_pass import FAILURES
from ..engine.store.result import NeedsOwnWeights, Result
from ..linear.koopman import koopman
from ..linear.moments import Moments, projected_moments
from ..linear.reversible import tica
from .estimators import Estimator, fit_up_to, padded_timescales, threads_for_fits

_FEW_FEATURES = 24  # more are resampled within the span of their slow modes
# By a model's method, and whether it is reweighted. The Koopman model has no weights to solve again, and varies as
# its reversible form does.
_STAND_INS: dict[tuple[str, bool], Estimator] = {
    ("tica", False): tica,
    ("koopman", False): koopman,
    ("reversible-koopman", True): koopman,
}


def within_modes(moments: Moments, models: Sequence[Model], dim: int) -> Moments:
    """Return the moments within the span of some models' modes, where those models have the same timescales.

    Resamples there leave out how the modes themselves vary, which changes a timescale only at second order.
    """
    if moments.n_features <= _FEW_FEATURES:
        return projected_moments(moments, np.eye(moments.n_features))
    modes = np.hstack([real_modes(model, min(dim, len(model.eigenvalues))) for model in models])
    scales = np.sqrt(np.abs(np.diagonal(moments[models[0].lag].cov_00)))[:, None]  # so that units do not matter
    vectors, sizes, _ = np.linalg.svd(modes * scales, full_matrices=False)
    return projected_moments(moments, vectors[:, sizes > 1e-7 * sizes[0]] / np.where(scales > 0, scales, np.inf))


def approximate_resamples(
    moments: Result, estimator: Estimator, models: Mapping[int, Model], dim: int, **options: Any
) -> Bootstrap:
    """Resample the timescales, (lags, modes), of models at some lags. The options are those of `bootstrap`."""
    first, small, shortcuts = next(iter(models.values())), moments, []
    stand_in = _STAND_INS.get((first.method, first.reweighted))
    if len({model.method for model in models.values()}) > 1:  # each lag took the one that suits it
        stand_in = koopman
    is_plain = not first.shrinkage
    if isinstance(moments, Moments) and stand_in and is_plain and list(first.feature_names) == moments.feature_names:
        small, estimator = within_modes(moments, list(models.values()), dim), stand_in
        if small.n_features < moments.n_features:
            shortcuts.append("resamples are fitted within the span of the slow modes of all the data")
        if first.reweighted:
            shortcuts.append("timescales vary as those of the Koopman model without detailed balance")
    shortcuts.append("a mode that turns into noise in a resample has the timescale 0")

    def timescales(sample: Result) -> np.ndarray:
        rows = np.full((len(models), dim), np.nan)
        for row, lag in zip(rows, models, strict=True):
            try:
                with collecting_warnings(mute=True):  # the models have given their warnings
                    times = padded_timescales(fit_up_to(estimator, sample, lag, dim), dim)
            except NeedsOwnWeights:
                raise
            except FAILURES:  # which costs only this lag
                continue
            row[:] = np.where(np.isnan(times), 0, times)
        return rows

    found = bootstrap(
        OnThreads(timescales, threads_for_fits(estimator, small, options.get("threads"))), small, **options
    )
    values = np.array([padded_timescales(model, dim) for model in models.values()])
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = values / found.estimate
        samples = found.samples * np.where(np.isfinite(factors) & (factors > 0), factors, 1)
    return replace(found, estimate=values, samples=samples, approximation="; ".join(shortcuts))
