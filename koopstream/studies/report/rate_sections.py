"""The sections on counts: the slow processes, the metastable sets, and the checks of both."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ... import plots
from ...base.display import interval_text, lags_text
from ...base.errors import listing
from ...kinetics import verdict
from ...kinetics.kinetics import Kinetics
from ...kinetics.processes import STILL_MOVES
from ...kinetics.rate_model import RateModel, doubt_of_sets, observable_names_of
from ...kinetics.timescales import ImpliedTimescales, intervals_by_lag
from ...plots.sets import relaxation
from .convergence import equilibrium_verdict
from .page import Page, attempt
from .processes import headline, list_processes, timescale_cell
from .tables import Table

_NAMED_AT_AN_END = 3
_MOST_SETS_WITH_PATHS = 8
_MOST_RELAXING = 4  # observables that are drawn


def _states_at_the_ends(mode: np.ndarray, connected: np.ndarray) -> str:
    ascending, n_named = connected[np.argsort(mode[connected])], min(_NAMED_AT_AN_END, len(connected) // 2)
    return f"from states {listing(ascending[:n_named].tolist())} to {listing(ascending[::-1][:n_named].tolist())}"


def lags_of(model: RateModel) -> str:
    return lags_text(model.lags, model.time_step, model.unit)


def headline_of(kinetics: Kinetics) -> str:
    model = kinetics.model
    return headline(kinetics.processes, model.unit, f"rate model at lags of {lags_of(model)}")


def slow_processes(page: Page, kinetics: Kinetics, meanings: Sequence[str] | None = None) -> None:
    model, processes, lag = kinetics.model, kinetics.processes, kinetics.markov.lag
    page.heading("The slow processes")
    page.finding(headline_of(kinetics))
    columns = {
        f"timescale ({model.unit})": [process.quoted for process in processes],
        f"Markov state model at {lags_text([lag], model.time_step, model.unit)}": [
            timescale_cell(kinetics.curves, lag, mode) for mode in range(len(processes))
        ],
        "what moves": meanings or [_states_at_the_ends(mode, model.states) for mode in kinetics.mode_values().T],
    }
    list_processes(page, processes, columns)
    if not len(model.rates) and model.resolved.any():
        page.finding("Nothing is metastable: the motion is diffusive, so it has timescales but no sets.")
        page.note(f"The intervals are approximate: {model.by_lag.approximation}.")


def between_sets(page: Page, title: str, values: np.ndarray, ends: np.ndarray, folded_as: str = "") -> None:
    numbers = range(len(values))
    rows = [
        [f"from set {i}", *("" if i == j else interval_text(values[i, j], ends[i, j]) for j in numbers)]
        for i in numbers
    ]
    page.table([title, *(f"to set {j}" for j in numbers)], rows, folded_as)


def _slowest_passage(page: Page, model: RateModel) -> None:
    start, end = np.unravel_index(model.passage_times.argmax(), model.rates.shape)
    found = model.pathways(int(start), int(end))
    routes = [
        f"{' → '.join(map(str, path))} ({share:.0%})" for path, share in zip(found.paths, found.shares, strict=True)
    ]
    page.paragraph(f"The slowest passage, from set {start} to set {end}, goes by {listing(routes, 4)}.")


def metastable_sets(page: Page, model: RateModel, meanings: Sequence[str] | None = None) -> None:
    """Add their populations and times, and their network."""
    n, unit = len(model.rates), model.unit
    page.heading("The metastable sets")
    populations = list(map(interval_text, model.populations, model.population_intervals))
    page.finding(f"There are {n} metastable sets (macrostates), with the populations {listing(populations)}.")
    if doubt := doubt_of_sets(model):
        page.finding(f"Their figures are only a guess, since a process between them is unresolved: {doubt}")
    marks = meanings or [listing(labels.tolist(), 8) for labels in model.sets]
    rows = [[str(i), populations[i], f"{model.free_energies[i]:.1f}", marks[i]] for i in range(n)]
    page.table(["set", "population", "free energy (kT)", "what marks it" if meanings else "states"], rows)
    between_sets(page, f"mean first-passage time, MFPT ({unit})", model.passage_times, model.passage_intervals)
    between_sets(page, f"rate (per {unit})", model.rates, model.rate_intervals, "The rates between the sets")
    if 2 < n <= _MOST_SETS_WITH_PATHS and np.isfinite(model.passage_times).all():
        with attempt("The route of the slowest passage"):
            _slowest_passage(page, model)
    if model.detailed_balance is False:
        page.finding(
            "The data breaks detailed balance: a net flux runs around a cycle. The rates above allow for that."
        )
    elif model.detailed_balance and n > 2:
        page.paragraph("The data agrees with detailed balance: no net flux surely runs around a cycle.")
    header = ["set", "population", *(f"time to set {j} ({unit})" for j in range(n))]
    numbers = Table("network", header, zip(range(n), model.populations, *model.passage_times.T, strict=True))
    page.picture(partial(plots.network, model), "The network of sets", numbers)


def observed_means(page: Page, model: RateModel) -> None:
    """Add the observables at equilibrium and in each set, and how they relax."""
    if not (names := observable_names_of(model)) or not model.resolved.any():
        return
    page.heading("The observables")
    at_equilibrium = list(map(interval_text, model.observed, model.observed_intervals))
    means = [f"{name} is {text}" for name, text in zip(names, at_equilibrium, strict=True)]
    page.finding(f"At equilibrium, the mean of {listing(means, 3)}.")
    by_set = [
        list(map(interval_text, *each))
        for each in zip(model.observed_by_set, model.observed_by_set_intervals, strict=True)
    ]
    header = ["mean of", "at equilibrium", *(f"in set {number}" for number in range(len(by_set)))]
    page.table(header, list(zip(names, at_equilibrium, *by_set, strict=True)))
    if len(model.rates) and np.isfinite(model.timescales[0]):
        times, starts = np.linspace(0, 4 * model.timescales[0], 101), range(len(model.rates))
        predicted = np.array([model.relaxation(times, start) for start in starts])
        for column, name in enumerate(names[:_MOST_RELAXING]):
            header = [f"time ({model.unit})", *(f"{name} from set {start}" for start in starts)]
            numbers = Table(f"relaxation-{column}", header, zip(times, *predicted[..., column], strict=True))
            draw = partial(relaxation, times, predicted[..., column], model.unit, name)
            page.picture(draw, f"The predicted relaxation of {name}", numbers)


def rows_by_lag(implied: ImpliedTimescales) -> list[list[Any]]:
    """Return the lag, the process, its timescale and the ends of its interval."""
    ends = intervals_by_lag(implied)
    return [
        [implied.lags[row], mode + 1, time, *ends[row, mode]]
        for (row, mode), time in np.ndenumerate(implied.timescales)
    ]


def _against_the_lag(page: Page, kinetics: Kinetics, prefix: str) -> None:
    model = kinetics.model
    curves = {"rate model": model.by_lag, "Markov model": kinetics.curves.implied}
    rows = [[name, lag * model.time_step, *rest] for name, each in curves.items() for lag, *rest in rows_by_lag(each)]
    header = ["model", f"lag ({model.unit})", "process", "timescale", "low", "high"]
    numbers = Table(f"{prefix}implied_timescales", header, rows)
    page.picture(partial(plots.implied_timescales, curves), "Implied timescales against the lag", numbers)
    if kinetics.sets is not None and (test := model.ck_test) is not None:
        ends = [
            np.full(test.observed.shape, np.nan) if end is None else test.predicted + end
            for end in (test.low, test.high)
        ]
        rows = [
            [test.lag_times[row], number, predicted, *(table[row, number] for table in (test.observed, *ends))]
            for (row, number), predicted in np.ndenumerate(test.predicted)
        ]
        numbers = Table(
            f"{prefix}ck_test", [f"lag ({model.unit})", "set", "predicted", "observed", "low", "high"], rows
        )
        page.picture(partial(plots.ck_test, test), "Chapman–Kolmogorov test", numbers)
        worst = np.nanmax(np.abs(test.observed - test.predicted))
        found = f"At longer lags, its chance of staying in a set is off by up to {worst:.2f}."
        if verdict.fails(test):
            page.finding(f"The rate model has failed the Chapman–Kolmogorov test. {found}")
        else:
            page.paragraph(f"The Chapman–Kolmogorov test finds no sure fault in the rate model. {found}")
    if model.doubts[0] is None:
        first = lags_text([model.lag], model.time_step, model.unit)
        page.paragraph(
            f"The slowest timescale has converged: from a lag of {first} on, no longer one surely changes it."
        )
    elif model.doubts[0] == STILL_MOVES:
        page.paragraph("The slowest timescale has not converged, and still moves with the lag.")
    page.note(
        "The rate model is drawn against the first of its two lags. Where states overlap, the Markov model comes up to "
        "it only at long lags, if at all."
    )


def checks_of_states(page: Page, kinetics: Kinetics, system: str = "", prefix: str = "") -> None:
    """Among several, a `system` is named in the headings, and its figures get a `prefix`."""
    model, of_system = kinetics.model, f"{system}: " * bool(system)
    page.heading(f"{of_system}Have the timescales converged with the lag?")
    _against_the_lag(page, kinetics, prefix)
    if model._candidates:
        page.heading(f"{of_system}How many sets are there?")
        rows: list[list[str | float]] = [
            [
                str(each.n),
                each.fastest * model.time_step,
                f"{each.signal:.0f}",
                f"{each.blur:.2f}",
                each.fault or "wells",
            ]
            for each in model._candidates
        ]
        page.table(["sets", f"fastest between them ({model.unit})", "signal over noise", "blur", "verdict"], rows)
    if model.doubts[0] is None or model.doubts[0].at_least:
        page.heading(f"{of_system}How far is the data from equilibrium?")
        share_kept = 1 / (model.stationary @ model.weights.table[model.states])  # 1 / E[w²] of the states' weights
        page.paragraph(equilibrium_verdict(share_kept, "the rate model corrects for that"))
