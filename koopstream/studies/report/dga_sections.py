"""The sections on the rates and passage times of DGA moments: what they are, and how good."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...base.display import interval_text
from ...base.errors import InputError, counted, listing
from ...dga.learned import LearnedStates, leading_features
from ...dga.moments import DgaMoments
from ...dga.quantities import scalars
from ...dga.steps import held_out_steps
from ...engine.resampling.bootstrap import Bootstrap, bootstrap, column_of
from ...engine.store.result import NeedsOwnWeights
from ...kinetics.plateau import find_plateau
from ...plots.lags import against_lag
from .convergence import verdict
from .page import Page, attempt

_RESAMPLES = 100
_FEW_TRANSITIONS = 10
_MOST_FEATURES = 10


def unit_of(quantity: str, time_unit: str) -> str:
    """Return the unit of one of the `scalars` of DGA moments."""
    return f"1 / {time_unit}" if quantity in ("flux", "rate", "reverse_rate") else time_unit


def resampled_scalars(moments: DgaMoments, lags: Sequence[int], **options: Any) -> Bootstrap:
    """Resample the `scalars` at some lags: exactly with the `data`, and else approximately."""

    def statistic(sample: DgaMoments) -> list[list[float]]:
        return [list(scalars(sample, lag).values()) for lag in lags]

    try:
        return bootstrap(statistic, moments, approximate=True, **options)
    except NeedsOwnWeights:
        raise InputError(
            "Without the passage times both ways, or with observables, intervals need the data again. Accumulate with "
            "mfpt among the quantities=, or give the frames: koopstream fit STORE INPUTS --bootstrap 100"
        ) from None


@dataclass(frozen=True, eq=False)
class _Curve:
    """One quantity at each lag."""

    label: str
    values: np.ndarray
    resampled: Bootstrap | None

    @cached_property
    def interval(self) -> tuple[np.ndarray, np.ndarray] | None:
        return None if self.resampled is None else self.resampled.interval(scale="log")

    def text(self, index: int) -> str:
        return interval_text(self.values[index], self.interval and [end[index] for end in self.interval])


def _curves(page: Page, moments: DgaMoments, by_lag: dict[int, dict[str, float]]) -> dict[str, _Curve]:
    table, resampled = np.array([list(found.values()) for found in by_lag.values()]), None
    if len(moments.record.folds) < 2:
        page.paragraph("There are no intervals, since no folds are stored. Accumulate with --folds 20.")
    else:
        with attempt("The interval of each figure"):
            resampled = resampled_scalars(moments, list(by_lag), n=_RESAMPLES)
            page.paragraph("In brackets are 95 % intervals from resampling the folds. They do not cover a poor basis.")
            if resampled.approximation:
                page.note(f"The intervals are approximate: {resampled.approximation}.")
    curves = {}
    for column, name in enumerate(next(iter(by_lag.values()))):
        label = f"{name.replace('_', ' ')} ({unit_of(name, moments.time_unit)})"
        curves[name] = _Curve(label, table[:, column], column_of(resampled, column))
    return curves


def rates_and_times(page: Page, moments: DgaMoments, lag: int | None) -> None:
    page.heading("Rates and passage times")
    by_lag: dict[int, dict[str, float]] = {}
    for stored in moments.lags:
        with attempt(f"Lag {stored}"):
            by_lag[stored] = scalars(moments, stored)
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


def _figures(page: Page, moments: DgaMoments, by_lag: dict[int, dict[str, float]], lag: int | None) -> int:
    """Add the table, the plot and the verdict, and return the lag that was described."""
    lags, unit, curves = np.array(list(by_lag)), moments.time_unit, _curves(page, moments, by_lag)
    name = "rate" if "rate" in curves else next(iter(curves))
    main = curves[name]
    plateau = find_plateau(lags, main.values, main.resampled, usable=np.ones(len(lags), bool))
    shown = list(by_lag).index(lag) if lag in by_lag else plateau.chosen
    page.finding(f"At lag {lags[shown]}: {'; '.join(f'{c.label} {c.text(shown)}' for c in curves.values())}.")
    rows = [[str(stored), *(curve.text(index) for curve in curves.values())] for index, stored in enumerate(by_lag)]
    page.table(["lag", *(curve.label for curve in curves.values())], rows)
    if name == "rate":
        page.note(
            "The flux counts the transitions from A to B in a unit of all time; the rate, in a unit of the time that "
            "was last spent in A, and its reverse likewise for B. An mfpt is the mean time to get from one state to "
            "the other."
        )

    page.heading("Do they still move with the lag?")
    what = "the rate" if name == "rate" else f"the {name.replace('_', ' ')}"
    cure = ""
    if plateau.verdict == "moving":
        cure = " The basis misses part of the reaction: try longer lags, --memory-terms or --basis learned."
    page.finding(verdict(what, plateau, lags, main.values, f"per {unit}" if name == "rate" else unit) + cure)
    draw = partial(against_lag, lags * moments.time_step, main.values, main.interval, unit, main.label)
    page.picture(draw, f"{what.capitalize()} against the lag")
    return int(lags[shown])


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
        scores = held_out_steps(moments, lag)
        page.finding(
            f"On runs held out, the committor's mean squared step at lag {lag} is {scores.mean():.4g} ± "
            f"{scores.std(ddof=1) / np.sqrt(len(scores)):.2g}. Of bases for the same runs, states and lag, the best "
            "has the least. Trust that less where the runs start far from equilibrium."
        )


def _learned_features(page: Page, basis: LearnedStates) -> None:
    leading = leading_features(basis, _MOST_FEATURES)
    page.finding(
        f"The basis has {basis.n_states} states in {counted(basis.dim, 'learned coordinate')}. The reaction depends "
        f"most on {listing([name for name, _ in leading[:3]]) or 'no few features'}."
    )
    page.table(["feature", "share in the reaction"], [[name, f"{share:.0%}"] for name, share in leading])
    page.note("Of features that carry the same information, one may take the share of all.")
