"""The sections on a linear model of moments: what its slow modes are, and whether to trust them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import plots
from ...base.errors import collecting_warnings, counted, listing
from ...engine.model import Model
from ...engine.pair_moments import PairMoments
from ...engine.store.result import Result
from ...kinetics.approximate import within_modes
from ...kinetics.chapman_kolmogorov import ck_test
from ...kinetics.cross_validation import cross_validate, held_out_texts
from ...kinetics.curves import Curves, timescale_curves
from ...kinetics.estimators import Estimator, fit_up_to
from ...kinetics.moment_windows import processes_of_moments
from ...kinetics.rate_fit import timescales_by_window
from ...kinetics.scores import named_correlations
from ...kinetics.thresholds import LEAST_CROSSINGS
from ...kinetics.timescales import ImpliedTimescales
from ...kinetics.verdict import Process
from ...linear.compression import compression_of
from ...linear.koopman import equilibrium_weights, koopman
from ...linear.moments import Moments, moments_settings, plain_pairs
from ...linear.reversible import reversible_koopman, tica
from .page import Page, attempt
from .shared_sections import CLOSE, TOO_FEW_TO_TELL, equilibrium_verdict, headline, list_processes, timescale_cell

SHOWN_MODES = 3
_CK_RESAMPLES = 50
_MOST_SPLITS = 5
_MOST_SHIFTS = 5
_NAMED_FOR_A_MODE = 3
_PICTURED_MODES = 2
_PICTURED_FEATURES = 10
_TICA, _KOOPMAN, _REVERSIBLE = "TICA model", "Koopman model", "reversible Koopman model"
LOWER_BOUND = (
    "A linear timescale is a lower bound, even where it is flat in the lag: the features may not follow the process "
    "in a straight line, or may miss it."
)


def _estimators(moments: Moments) -> dict[str, Estimator]:
    estimators: dict[str, Estimator] = {}
    if moments_settings(moments).reweight:
        estimators[_REVERSIBLE] = reversible_koopman
    if knows_direction_of_time(moments):
        estimators[_KOOPMAN] = koopman
    return {**estimators, _TICA: tica}


@dataclass(frozen=True, eq=False)
class LinearFindings:
    moments: Moments
    processes: Sequence[Process]
    by_lag: ImpliedTimescales  # from two lags
    estimator: Estimator  # of the modes
    model: Model  # at the first lag of the slowest process
    share_kept: float | None  # of the data's effective size when it is reweighted, if that is known

    @classmethod
    def of(cls, moments: Moments, lag: int | None, dim: int) -> "LinearFindings":
        """Take the modes of TICA, which is the least noisy, only for data that is close to equilibrium along them."""

        def with_modes_of(estimator: Estimator) -> LinearFindings:
            processes, rungs, window = processes_of_moments(moments, estimator, dim, lag)
            has_folds = len(moments.record.folds) > 1
            by_lag = timescales_by_window(rungs, len(processes), moments.time_step, moments.time_unit, has_folds)
            with collecting_warnings(mute=True):  # the verdict says what matters
                model = fit_up_to(estimator, moments, lag or window.lag, dim)
            return cls(moments, processes, by_lag, estimator, model, None)

        found, share = with_modes_of(tica), None
        if knows_direction_of_time(moments):
            with attempt("The distance from equilibrium"):
                share = share_kept_by_modes(moments, found.model)
        return replace(found if share is None or share > CLOSE else with_modes_of(koopman), share_kept=share)


def linear_processes(page: Page, moments: Moments, lag: int | None, dim: int | None) -> LinearFindings:
    """Add all the sections. A `lag` that is given is the first of the two."""
    found = LinearFindings.of(moments, lag, dim or SHOWN_MODES)
    model, n_modes, share_kept = found.model, len(found.processes), found.share_kept
    n_resolved = sum(process.is_resolved for process in found.processes)
    with collecting_warnings(mute=True):
        curves = timescale_curves(moments, _estimators(moments), n_modes)

    page.heading("The slow processes")
    names, correlations = named_correlations(model, moments, n_modes)
    closest = f" It correlates most with {names[np.abs(correlations[:, 0]).argmax()]}."
    is_quoted = not np.isnan(found.processes[0].quoted.numbers).all()
    page.finding(headline(found.processes, model.unit, "moments at two lags") + closest * is_quoted)
    columns = {f"timescale ({model.unit})": [process.quoted.text for process in found.processes]}
    for label, each in curves.items():
        columns[f"{label} at lag {model.lag}"] = [timescale_cell(each, model.lag, mode) for mode in range(n_modes)]
    meanings = [closest_features(names, of_mode) for of_mode in correlations.T]
    list_processes(page, found.processes, columns | {"what moves": meanings})
    if compression := compression_of(moments):
        page.note(
            f"The model is of {compression.dim:,} features, compressed from {len(compression.feature_names):,}. The "
            "correlations are with the original ones, as estimated within each block."
        )
    for mode in range(min(max(1, n_resolved), _PICTURED_MODES)):
        draw = partial(plots.correlations, model, moments, mode, most=_PICTURED_FEATURES)
        page.picture(draw, f"Features of mode {mode + 1}")

    _against_the_lag(page, found, curves)
    n_checked = max(1, n_resolved)
    _chapman_kolmogorov(page, moments, found, n_checked)
    _cross_validation(page, moments, model.lag, n_checked)
    page.heading("How far is the data from equilibrium?")
    if found.processes[0].crossings < LEAST_CROSSINGS - 0.5:
        page.paragraph(TOO_FEW_TO_TELL)
    elif share_kept is not None:
        with attempt("The distance from equilibrium"):
            page.finding(equilibrium_verdict(share_kept, "so is TICA, and the Koopman model corrects for that"))
            _shifted_means(page, moments, plain_pairs(moments, model.lag, "This"), model.lag)
    elif not knows_direction_of_time(moments):
        page.finding(
            "Symmetrised moments cannot tell. TICA assumes equilibrium; accumulate with --reweight to check it."
        )
    return found


def closest_features(names: Sequence[str], correlations: np.ndarray) -> str:
    closest = np.argsort(-np.abs(correlations))[:_NAMED_FOR_A_MODE]
    return listing([f"{names[i]} ({correlations[i]:+.2f})" for i in closest])


def _chapman_kolmogorov(page: Page, moments: Moments, found: LinearFindings, dim: int) -> None:
    lag = found.model.lag
    if sum(stored % lag == 0 for stored in moments.lags) < 2 or moments_settings(moments).equilibrium:
        return
    with attempt("The Chapman–Kolmogorov test"), collecting_warnings(mute=True):
        test = ck_test(within_modes(moments, [found.model], dim), lag, found.estimator, dim=dim, n=_CK_RESAMPLES)
        page.picture(partial(plots.ck_test, test), "Chapman–Kolmogorov test")
        page.paragraph(
            f"The model at lag {lag} predicts the correlations of its modes at longer lags "
            f"to within {np.abs(test.observed - test.predicted).max():.2g}."
        )


def _cross_validation(page: Page, moments: Moments, lag: int, dim: int) -> None:
    n_folds = len(moments.record.folds)
    if n_folds < 2:
        return
    with attempt("Cross-validation"):
        scores = cross_validate(tica, moments, lag, dim=dim, splits=min(_MOST_SPLITS, n_folds)).estimates
        page.paragraph(
            f"The GMRQ of {counted(dim, 'TICA mode')} is {scores.texts('train_score')[0]} on training data "
            f"and {held_out_texts(scores)[0]} on data held out. "
            "A gap well beyond that spread means overfitting, which makes timescales too long."
        )


def knows_direction_of_time(moments: Result) -> bool:
    """Tell whether moments hold the plain sums that a Koopman model needs. Reweighting keeps those."""
    settings = moments_settings(moments)
    only_symmetrised = settings.symmetric and not settings.reweight
    return not (only_symmetrised or settings.equilibrium)


def share_kept_by_modes(moments: Moments, model: Model) -> float:
    """Return the share of its effective size that the data keeps when it is reweighted along a model's modes.

    Along all the features, noise alone would make any wide data look far from equilibrium.
    """
    small = within_modes(moments, [model], len(model.eigenvalues))
    return equilibrium_weights(small, model.lag).effective_size / small[model.lag].effective_size


def _shifted_means(page: Page, moments: Moments, pairs: PairMoments, lag: int) -> None:
    """Add a table of the features whose means reweighting moves most."""
    sampled = pairs.mean_0
    in_equilibrium = koopman(moments, lag, dim=1).mean
    # An infinite variance gives a constant feature the shift 0.
    variances = np.where(pairs.varying(), np.abs(np.diagonal(pairs.cov_00)), np.inf)
    shifts = (in_equilibrium - sampled) / np.sqrt(variances)

    names = moments.feature_names
    largest = np.argsort(-np.abs(shifts))[:_MOST_SHIFTS]
    rows = [[names[i], sampled[i], in_equilibrium[i], f"{shifts[i]:+.2f}"] for i in largest]
    page.table(["feature", "mean as sampled", "mean in equilibrium", "shift in standard deviations"], rows)


def _against_the_lag(page: Page, found: LinearFindings, curves: Mapping[str, Curves]) -> None:
    page.heading("Have they converged with the lag?")
    drawn = {"two lags": found.by_lag} | {name: each.implied for name, each in curves.items()}
    page.picture(partial(plots.implied_timescales, drawn), "Implied timescales against the lag")
    page.note(
        "The estimate from two lags is drawn against the first. Noise in the features makes the models of one lag too "
        "fast, and they come up to it only at long lags, if at all."
    )
