"""What a report says, section by section."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .. import plots
from ..base.display import facts_of
from ..base.errors import InputError, counted, listing, warn
from ..dga.moments import DgaMoments
from ..dga.quantities import scalars
from ..models.koopman import equilibrium_weights, koopman
from ..models.model import real_modes
from ..models.msm import MarkovModel, msm
from ..models.reversible import reversible_koopman, tica
from ..moments.counts import Counts
from ..moments.moments import plain_pairs
from ..moments.result import Result, record_of, settings_of, time_step_of, time_unit_of
from ..selection.cross_validation import cross_validate
from ..selection.estimators import default_estimator
from ..selection.scores import feature_correlations
from ..selection.validation import ImpliedTimescales, ck_test, implied_timescales
from .page import Page

_CONVERGED = 0.1  # the relative change that counts as none
_MOST_INPUTS = 200


@contextmanager
def _attempt(what: str) -> Iterator[None]:
    """Let one analysis fail into the warnings without costing the page."""
    try:
        yield
    except InputError as error:
        warn(f"{what} is left out. {error}")


def what_was_read(page: Page, moments: Result) -> None:
    inputs = record_of(moments).ledger.inputs
    page.heading("What was read")
    page.facts({key: value for key, value in facts_of(moments).items() if key != "warnings"})
    rows = [[name, f"{length:,}"] for name, length in zip(inputs.names[:_MOST_INPUTS], inputs.lengths, strict=False)]
    page.table(
        ["input", "frames"], rows, "The inputs" if len(inputs) <= _MOST_INPUTS else f"The first {_MOST_INPUTS} inputs"
    )


def _resamples(moments: Result) -> int:
    """Keep the intervals to some seconds, however many the features."""
    size = moments.n_states if isinstance(moments, Counts) else moments.n_features
    count = min(100, int(7e8 / (len(moments.lags) * (size + 50) ** 3)))
    return count if count >= 20 else 0


def _estimators(moments: Result) -> dict[str, Any]:
    """Return the estimators to compare; the first is the one to describe."""
    if isinstance(moments, Counts):
        return {"Markov state model": msm}
    found = {"reversible Koopman": reversible_koopman} if settings_of(moments).reweight else {}
    return (
        found
        | {"TICA": tica}
        | (
            {}
            if (settings_of(moments).symmetric and not found) or settings_of(moments).equilibrium
            else {"Koopman": koopman}
        )
    )


def _converged_from(lags: np.ndarray, values: np.ndarray) -> int | None:
    """Return the first index from which the values stay close while the lag at least doubles."""
    with np.errstate(invalid="ignore"):
        for index in np.flatnonzero(2 * lags <= lags[-1]).tolist():
            if (np.abs(values[index + 1 :] / values[index] - 1) < _CONVERGED).all():
                return index
    return None


def _verdict(what: str, lags: np.ndarray, values: np.ndarray, unit: str) -> str:
    if 2 * lags[0] > lags[-1]:
        return f"It is not known whether {what} has converged: that takes lags that differ at least twofold."
    if (index := _converged_from(lags, values)) is not None:
        change = f"from lag {lags[index]} to lag {lags[-1]} it changes by less than {100 * _CONVERGED:g} %"
        return f"{what.capitalize()} has converged: {change}."
    index = int(np.flatnonzero(2 * lags <= lags[-1])[-1])
    return (
        f"{what.capitalize()} has not converged: it is {values[index]:.4g} {unit} at lag {lags[index]} and "
        f"{values[-1]:.4g} at lag {lags[-1]}. Use longer lags or better features."
    )


def slow_processes(page: Page, moments: Result, lag: int | None, dim: int | None) -> None:
    curves: dict[str, ImpliedTimescales] = {}
    for name, estimator in _estimators(moments).items():
        shares_weights = estimator is reversible_koopman and settings_of(moments).reweight is True
        with _attempt(f"The {name} estimate"):
            curves[name] = implied_timescales(
                moments, estimator, dim=dim, n=0 if shares_weights else _resamples(moments)
            )
    if not curves:
        return
    name, main = next(iter(curves.items()))
    index = _converged_from(main.lags, main.timescales[:, 0])
    lag = lag or moments.lags[-1 if index is None else index]
    # Modes that are faster than the lag are noise at that lag.
    dim = dim or max(1, int((main.timescales[moments.lags.index(lag)] >= lag * time_step_of(moments)).sum()))
    _modes(page, moments, _estimators(moments)[name](moments, lag, dim=dim), name, curves)
    page.heading("Have they converged with the lag?")
    page.paragraph(_verdict("the slowest timescale", main.lags, main.timescales[:, 0], main.unit), finding=True)
    page.picture(
        partial(plots.implied_timescales, curves if len(curves) > 1 else main), "Implied timescales against the lag"
    )
    _checks(page, moments, lag, dim)
    page.heading("How far is the data from equilibrium?")
    with _attempt("The distance from equilibrium"):
        _equilibrium(page, moments, lag)


def _modes(page: Page, moments: Any, model: Any, name: str, curves: dict[str, ImpliedTimescales]) -> None:
    page.heading("The slow processes")
    row, dim = moments.lags.index(model.lag), len(model.eigenvalues)
    slowest = f"The slowest process takes {model.timescales[0]:.4g} {model.unit} ({name}, lag {model.lag})."
    if isinstance(model, MarkovModel):
        order = (np.argsort(mode) for mode in real_modes(model, dim).T)
        what = [
            f"from states {listing(states[:3].tolist())} to {listing(states[::-1][:3].tolist())}" for states in order
        ]
    else:
        found, names = feature_correlations(model, moments, dim), moments.feature_names
        what = [listing([f"{names[i]} ({mode[i]:+.2f})" for i in np.argsort(-np.abs(mode))[:3]]) for mode in found.T]
        slowest += f" It correlates most with {names[np.abs(found[:, 0]).argmax()]}."
    page.paragraph(slowest, finding=True)

    def cell(curve: ImpliedTimescales, mode: int) -> str:
        if mode >= curve.timescales.shape[1] or not curve.timescales[row, mode] >= curve.lag_times[row]:
            return "faster than the lag"
        ends = (
            ""
            if curve.low is None or curve.high is None
            else f" ({curve.low[row, mode]:.3g} to {curve.high[row, mode]:.3g})"
        )
        return f"{curve.timescales[row, mode]:.4g}{ends}"

    header = [
        "mode",
        *(f"{label} ({model.unit})" for label in curves),
        "what moves" if isinstance(model, MarkovModel) else "correlates with",
    ]
    page.table(
        header, [[mode + 1, *(cell(curve, mode) for curve in curves.values()), what[mode]] for mode in range(dim)]
    )
    if any(curve.low is not None for curve in curves.values()):
        shared = "" if curves[name].low is not None else f" For the {name} model they need koopstream fit --bootstrap."
        page.paragraph(f"In brackets are 95 % intervals from resampling the folds.{shared}")
    else:
        page.paragraph(
            "There are no intervals here. They need --folds, and with many features koopstream fit --bootstrap."
        )
    for mode in range(0 if isinstance(model, MarkovModel) else min(dim, 2)):
        page.picture(partial(plots.correlations, model, moments, mode, most=10), f"Features of mode {mode + 1}")


def _checks(page: Page, moments: Result, lag: int, dim: int) -> None:
    estimator = default_estimator(moments)
    if sum(stored % lag == 0 for stored in moments.lags) > 1:
        with _attempt("The Chapman–Kolmogorov test"):
            test = ck_test(
                moments, lag, estimator, dim=dim, n=0 if settings_of(moments).reweight is True else _resamples(moments)
            )
            page.picture(partial(plots.ck_test, test), "Chapman–Kolmogorov test")
            page.paragraph(
                f"The model at lag {lag} predicts the correlations of its modes at longer lags to within "
                f"{np.abs(test.observed - test.predicted).max():.2g}."
            )
    if len(record_of(moments).folds) > 1:
        with _attempt("Cross-validation"):
            scores = cross_validate(estimator, moments, lag, dim=dim, splits=min(5, len(record_of(moments).folds)))
            page.paragraph(
                f"The GMRQ of {counted(dim, 'mode')} is {scores.train.mean():.4f} on training data and "
                f"{scores.test.mean():.4f} ± {scores.test.std():.4f} on data held out. A gap well beyond that spread "
                f"means overfitting. {facts_of(scores).get('note', '')}"
            )


def _equilibrium(page: Page, moments: Any, lag: int) -> None:
    if isinstance(moments, Counts):
        model = msm(moments, lag, dim=1)
        sampled = moments[lag].sum(axis=1)[model.states]
        share = 1 / (model.stationary**2 / (sampled / sampled.sum())).sum()
    elif "Koopman" not in _estimators(moments):
        page.paragraph(
            "Symmetrised moments cannot tell. TICA assumes equilibrium; accumulate with --reweight to check it.",
            finding=True,
        )
        return
    else:
        pairs = plain_pairs(moments, lag, "This")
        share = equilibrium_weights(moments, lag).effective_size / pairs.effective_size
    verdict = "close to" if share > 0.9 else "somewhat out of" if share > 0.6 else "far from"
    advice = "" if share > 0.9 else " Counted averages and TICA are biased; use the reweighted or Koopman estimates."
    page.paragraph(
        f"The data is {verdict} equilibrium: reweighted, it keeps {100 * share:.0f} % of its effective size.{advice}",
        finding=True,
    )
    if not isinstance(moments, Counts):
        mean = koopman(moments, lag, dim=1).mean
        shifts = (mean - pairs.mean_0) / np.sqrt(np.where(pairs.varying(), np.abs(np.diagonal(pairs.cov_00)), np.inf))
        rows = [
            [moments.feature_names[i], pairs.mean_0[i], mean[i], f"{shifts[i]:+.2f}"]
            for i in np.argsort(-np.abs(shifts))[:5]
        ]
        page.table(["feature", "mean as sampled", "mean in equilibrium", "shift in standard deviations"], rows)


def rates(page: Page, moments: DgaMoments, lag: int | None) -> None:
    page.heading("Rates and passage times")
    found = {}
    for stored in moments.lags:
        with _attempt(f"Lag {stored}"):
            found[stored] = scalars(moments, stored)
    if not any(found.values()):
        page.paragraph(
            "These moments give functions of frames and no single numbers. Write those with koopstream project."
        )
        return
    unit, lag = time_unit_of(moments), lag if lag in found else max(found)
    names = {key: f"{key.replace('_', ' ')} ({'1 / ' * (key in ('flux', 'rate'))}{unit})" for key in found[lag]}
    page.paragraph(
        f"At lag {lag}: " + "; ".join(f"{names[key]} {value:.4g}" for key, value in found[lag].items()) + ".",
        finding=True,
    )
    page.table(["lag", *names.values()], [[str(stored), *values.values()] for stored, values in found.items()])
    if "rate" in names:
        page.paragraph(
            _verdict("the rate", np.array(list(found)), np.array([v["rate"] for v in found.values()]), f"per {unit}"),
            finding=True,
        )
