"""The sections on the slow modes of moments or counts: what they are, and whether to trust them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from .. import plots
from ..base.display import facts_of
from ..base.errors import counted, listing
from ..models.compression import compression_of
from ..models.koopman import koopman
from ..models.model import Model, real_modes
from ..models.msm import MarkovModel, msm
from ..models.reversible import reversible_koopman, tica
from ..moments.counts import Counts
from ..moments.moments import Moments
from ..moments.result import Result, record_of, settings_of, time_step_of
from ..selection.cross_validation import cross_validate, shares_weights
from ..selection.estimators import Estimator, default_estimator
from ..selection.plateau import find_plateau
from ..selection.scores import named_correlations
from ..selection.validation import ImpliedTimescales, ck_test, implied_timescales
from .convergence import verdict
from .equilibrium import distance_from_equilibrium, knows_direction_of_time
from .page import Page, attempt

_WORK_FOR_INTERVALS = 7e8  # some seconds, where a fit to n features or states costs n³
_OVERHEAD_OF_A_FIT = 50  # counted as so many more features
_MOST_RESAMPLES = 100
_FEWEST_RESAMPLES = 20  # with fewer, no intervals are given
_MOST_SPLITS = 5

_NAMED_FOR_A_MODE = 3  # features, or states at each end
_PICTURED_MODES = 2
_PICTURED_FEATURES = 10


def slow_processes(page: Page, moments: Moments | Counts, lag: int | None, dim: int | None) -> None:
    """Add all the sections on slow modes. A `lag` or `dim` that is None is chosen from the implied timescales."""
    estimators = _estimators(moments)
    curves = _timescale_curves(moments, estimators, dim)
    if not curves:
        return
    main_name, main_curve = next(iter(curves.items()))
    slowest = main_curve.timescales[:, 0]
    plateau = find_plateau(main_curve.lags, slowest, None, usable=slowest > main_curve.lag_times)
    lag = lag or moments.lags[plateau.chosen]
    if not dim:
        # Modes that are faster than the lag are noise at that lag.
        is_resolved = main_curve.timescales[moments.lags.index(lag)] >= lag * time_step_of(moments)
        dim = max(1, int(is_resolved.sum()))

    model = estimators[main_name](moments, lag, dim=dim)
    _describe_modes(page, moments, model, main_name, curves)

    page.heading("Have they converged with the lag?")
    page.finding(verdict("the slowest timescale", plateau, main_curve.lags, slowest, main_curve.unit))
    drawn = curves if len(curves) > 1 else main_curve
    page.picture(partial(plots.implied_timescales, drawn), "Implied timescales against the lag")
    _chapman_kolmogorov(page, moments, lag, dim)
    _cross_validation(page, moments, lag, dim)

    distance_from_equilibrium(page, moments, lag)


def _estimators(moments: Result) -> dict[str, Estimator]:
    """Return the estimators to compare; the first that succeeds is the one to describe."""
    if isinstance(moments, Counts):
        return {"Markov state model": msm}
    estimators: dict[str, Estimator] = {}
    if settings_of(moments).reweight:
        estimators["reversible Koopman"] = reversible_koopman
    estimators["TICA"] = tica
    if knows_direction_of_time(moments):
        estimators["Koopman"] = koopman
    return estimators


def _n_resamples(moments: Result, uses_weights: bool) -> int:
    """Return how many resamples take some seconds, however many the features; 0 to go without intervals."""
    if uses_weights and shares_weights(moments):
        return 0  # each would need a second pass, and a report reads no frames
    size = moments.n_states if isinstance(moments, Counts) else moments.n_features
    work_of_a_resample = len(moments.lags) * (size + _OVERHEAD_OF_A_FIT) ** 3
    affordable = int(_WORK_FOR_INTERVALS / work_of_a_resample)
    if affordable < _FEWEST_RESAMPLES:
        return 0
    return min(affordable, _MOST_RESAMPLES)


def _timescale_curves(
    moments: Result, estimators: Mapping[str, Estimator], dim: int | None
) -> dict[str, ImpliedTimescales]:
    curves = {}
    for name, estimator in estimators.items():
        with attempt(f"The {name} estimate"):
            n_resamples = _n_resamples(moments, uses_weights=estimator is reversible_koopman)
            curves[name] = implied_timescales(moments, estimator, dim=dim, n=n_resamples)
    return curves


def _describe_modes(
    page: Page, moments: Result, model: Model, model_name: str, curves: Mapping[str, ImpliedTimescales]
) -> None:
    page.heading("The slow processes")
    dim = len(model.eigenvalues)
    finding = f"The slowest process takes {model.timescales[0]:.4g} {model.unit} ({model_name}, lag {model.lag})."
    if isinstance(model, MarkovModel):
        meaning_header = "what moves"
        meanings = [_states_at_the_ends(mode) for mode in real_modes(model, dim).T]
    else:
        names, correlations = named_correlations(model, moments, dim)
        meaning_header = "correlates with"
        meanings = [closest_features(names, of_mode) for of_mode in correlations.T]
        closest_to_slowest = np.abs(correlations[:, 0]).argmax()
        finding += f" It correlates most with {names[closest_to_slowest]}."
    page.finding(finding)

    lag_index = moments.lags.index(model.lag)
    timescale_headers = [f"{name} ({model.unit})" for name in curves]
    rows: list[list[str | float]] = []
    for mode in range(dim):
        timescales = [_timescale_text(curve, lag_index, mode) for curve in curves.values()]
        rows.append([mode + 1, *timescales, meanings[mode]])
    page.table(["mode", *timescale_headers, meaning_header], rows)
    page.paragraph(_note_on_intervals(curves, model_name))
    if compression := compression_of(moments):
        page.paragraph(
            f"The model is of {compression.dim:,} features, compressed from {len(compression.feature_names):,}. The "
            "correlations are with the original ones, as estimated within each block."
        )

    if not isinstance(model, MarkovModel):
        for mode in range(min(dim, _PICTURED_MODES)):
            draw = partial(plots.correlations, model, cast(Moments, moments), mode, most=_PICTURED_FEATURES)
            page.picture(draw, f"Features of mode {mode + 1}")


def _states_at_the_ends(mode: np.ndarray) -> str:
    ascending = np.argsort(mode)
    lowest = ascending[:_NAMED_FOR_A_MODE].tolist()
    highest = ascending[::-1][:_NAMED_FOR_A_MODE].tolist()
    return f"from states {listing(lowest)} to {listing(highest)}"


def closest_features(names: Sequence[str], correlations: np.ndarray) -> str:
    closest = np.argsort(-np.abs(correlations))[:_NAMED_FOR_A_MODE]
    return listing([f"{names[i]} ({correlations[i]:+.2f})" for i in closest])


def _timescale_text(curve: ImpliedTimescales, lag_index: int, mode: int) -> str:
    has_mode = mode < curve.timescales.shape[1]
    is_resolved = has_mode and curve.timescales[lag_index, mode] >= curve.lag_times[lag_index]  # NaN is not
    if not is_resolved:
        return "faster than the lag"
    text = f"{curve.timescales[lag_index, mode]:.4g}"
    if curve.low is not None and curve.high is not None:
        text += f" ({curve.low[lag_index, mode]:.3g} to {curve.high[lag_index, mode]:.3g})"
    return text


def _note_on_intervals(curves: Mapping[str, ImpliedTimescales], model_name: str) -> str:
    if all(curve.low is None for curve in curves.values()):
        return "There are no intervals here. They need --folds, and with many features koopstream fit --bootstrap."
    note = "In brackets are 95 % intervals from resampling the folds."
    if curves[model_name].low is None:
        note += f" For the {model_name} model they need koopstream fit --bootstrap."
    return note


def _chapman_kolmogorov(page: Page, moments: Result, lag: int, dim: int) -> None:
    multiples = [stored for stored in moments.lags if stored % lag == 0]
    if len(multiples) < 2:
        return
    with attempt("The Chapman–Kolmogorov test"):
        n_resamples = _n_resamples(moments, uses_weights=True)
        test = ck_test(moments, lag, default_estimator(moments), dim=dim, n=n_resamples)
        page.picture(partial(plots.ck_test, test), "Chapman–Kolmogorov test")
        largest_error = np.abs(test.observed - test.predicted).max()
        page.paragraph(
            f"The model at lag {lag} predicts the correlations of its modes at longer lags "
            f"to within {largest_error:.2g}."
        )


def _cross_validation(page: Page, moments: Result, lag: int, dim: int) -> None:
    n_folds = len(record_of(moments).folds)
    if n_folds < 2:
        return
    with attempt("Cross-validation"):
        scores = cross_validate(default_estimator(moments), moments, lag, dim=dim, splits=min(_MOST_SPLITS, n_folds))
        note = facts_of(scores).get("note", "")
        page.paragraph(
            f"The GMRQ of {counted(dim, 'mode')} is {scores.train.mean():.4f} on training data "
            f"and {scores.test.mean():.4f} ± {scores.test.std():.4f} on data held out. "
            f"A gap well beyond that spread means overfitting. {note}"
        )
