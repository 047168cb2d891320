"""The sections on the rates and passage times of DGA moments: what they are, and how good."""

from functools import partial

import numpy as np

from ...base.errors import counted, listing
from ...base.estimates import Estimate, Estimates
from ...dga.checks import verdicts
from ...dga.estimates import with_ends
from ...dga.learned import LearnedStates, leading_features
from ...dga.moments import DgaMoments
from ...dga.quantities import rate, resampled_scalars, scalar_rows
from ...dga.recrossing import window_keys, window_length
from ...dga.steps import held_out_steps
from ...engine.resampling.bootstrap import Bootstrap, ends_of
from ...kinetics.cross_validation import held_out_texts, score_estimates
from ...plots.lags import against_lag
from .page import Page, attempt

_RESAMPLES = 100
_FEW_TRANSITIONS = 10
_MOST_FEATURES = 10


def _resampled(page: Page, moments: DgaMoments, lags: list[int]) -> Bootstrap | None:
    if len(moments.record.folds) < 2:
        page.paragraph("There are no intervals, since no folds are stored. Accumulate with --folds 20.")
        return None
    resampled = None
    with attempt("The interval of each figure"):
        resampled = resampled_scalars(moments, lags, n=_RESAMPLES)
        page.paragraph("In brackets are 95 % intervals from resampling the folds.")
        if resampled.approximation:
            page.note(f"The intervals are approximate: {resampled.approximation}.")
    return resampled


def rates_and_times(page: Page, moments: DgaMoments, lag: int | None) -> None:
    page.heading("Rates and passage times")
    by_lag: dict[int, dict[str, Estimate]] = {}
    for stored in moments.lags:
        with attempt(f"Lag {stored}"):
            by_lag[stored] = scalar_rows(moments, stored)
    if any(by_lag.values()):
        lag = _figures(page, moments, by_lag, lag)
    else:
        page.paragraph(
            "These moments give functions of frames and no single numbers. Write those with koopstream project."
        )
    if moments.setup.has_both_states:
        page.heading("What do they rest on?")
        _transitions(page, moments)
        _score(page, moments, lag or moments.lags[0])
        if isinstance(moments.basis, LearnedStates):
            _learned_features(page, moments.basis)


def _figures(page: Page, moments: DgaMoments, by_lag: dict[int, dict[str, Estimate]], lag: int | None) -> int:
    """Add the table, the plot and the verdict, and return the lag that was described."""
    lags, unit, resampled = np.array(list(by_lag)), moments.time_unit, _resampled(page, moments, list(by_lag))
    ends = [None] * len(lags) if resampled is None else ends_of(resampled, "log")
    tables = [with_ends(found.values(), own) for found, own in zip(by_lag.values(), ends, strict=True)]
    keys = list(by_lag[lags[0]])
    column = keys.index("rate") if "rate" in keys else 0  # the quantity that is followed over the lags
    followed = Estimates(table[column] for table in tables)
    values, intervals = followed.arrays(followed[0].quantity)
    intervals = np.where(np.isnan(values)[:, None], np.nan, intervals)  # a bound is not drawn
    shown = list(by_lag).index(lag) if lag in by_lag else _lag_to_show(values)

    main = followed[shown]
    what, its_unit = f"the {main.label}", main.unit.replace("1/", "per ")
    page.finding(f"At lag {lags[shown]}, {what} is {main.text} {its_unit}.")
    rows = [[str(stored), *table] for stored, table in zip(lags, tables, strict=True)]
    page.table(["lag", *(row.name for row in tables[0])], rows)
    page.facts(Estimates(*tables).doubt_lines())
    if "rate" in keys:
        page.note(
            "The flux counts the transitions in a unit of all time; a rate, in a unit of the time that was last spent "
            "in the state that they leave. An MFPT is the mean time to get from one state to the other."
        )

    page.heading("How were they checked?")
    page.finding(_how_checked(moments, int(lags[shown]), main))
    if np.isfinite(values).any():
        draw = partial(against_lag, lags * moments.time_step, values, intervals, unit, main.name)
        page.picture(draw, f"{main.name} against the lag")
    return int(lags[shown])


def _lag_to_show(values: np.ndarray) -> int:
    """Return the index of the longest lag whose figure stands: it has the least bias, and may need no correction."""
    standing = np.flatnonzero(np.isfinite(values))
    return int(standing[-1]) if len(standing) else len(values) - 1


def _how_checked(moments: DgaMoments, lag: int, main: Estimate) -> str:
    if main.doubt:
        return f"At lag {lag} the {main.label} is withheld, since {main.doubt}"
    keys = window_keys(moments.terms, lag)
    if not moments.setup.is_checked or len(keys) < 2:
        return (
            "These are the figures of the published formula, which were not checked in longer windows. If they still "
            "move with the lag, the basis misses part of the reaction."
        )
    if key := verdicts(moments, lag)["B"].key:
        return (
            f"At lag {lag} the basis alone gives a rate of {rate(moments, lag).fitted.rate:.4g}, which recrossings "
            f"distort. It was corrected by the transitions in windows of {window_length(key):,} frames."
        )
    return f"At lag {lag} the rate agrees with the transitions in windows of up to {window_length(keys[-1]):,} frames."


def _transitions(page: Page, moments: DgaMoments) -> None:
    if (seen := moments.n_transitions) is None:
        page.paragraph("Transitions are not counted in a weighted ensemble, or in a store from an earlier koopstream.")
        return
    text = f"The runs made {counted(seen[0], 'transition')} from A to B, and {seen[1]:,} back."
    if min(seen) < _FEW_TRANSITIONS:
        text += " With so few, the rates are pieced together from partial crossings, and are only as good as the basis."
    page.finding(text)


def _score(page: Page, moments: DgaMoments, lag: int) -> None:
    if len(moments.record.folds) < 2 or "committor" not in moments.quantities:
        return
    with attempt("The held-out score"):
        (score,) = held_out_texts(score_estimates(held_out_steps(moments, lag)))
        page.paragraph(
            f"On runs held out, the committor's mean squared step at lag {lag} is {score}, with its spread over the "
            "splits. Of bases for the same runs, states and lag, the best has the least. Trust that less where the "
            "runs start far from equilibrium."
        )


def _learned_features(page: Page, basis: LearnedStates) -> None:
    leading = leading_features(basis, _MOST_FEATURES)
    page.finding(
        f"The basis has {basis.n_states} states in {counted(basis.dim, 'learned coordinate')}. The reaction depends "
        f"most on {listing([name for name, _ in leading[:3]]) or 'no few features'}."
    )
    page.table(["feature", "share in the reaction"], [[name, f"{share:.0%}"] for name, share in leading])
    page.note("Of features that carry the same information, one may take the share of all.")
