"""The sections on counts: the slow processes, the metastable sets, and the checks of both."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import plots
from ...base.display import lags_text
from ...base.errors import counted, listing
from ...base.estimates import Estimate, Estimates
from ...base.facts import Doubt
from ...kinetics.estimates import ALL_SETS
from ...kinetics.kinetics import Kinetics
from ...kinetics.landscape import CRISP, Landscape
from ...kinetics.rate_fit import fails
from ...kinetics.rate_model import RateModel
from ...kinetics.timescales import ImpliedTimescales
from ...kinetics.verdict import BLOCKED, STILL_MOVES, few_crossings, withholds
from ...plots.sets import populations_by_system, relaxation
from .page import Page, attempt
from .shared_sections import equilibrium_verdict, headline, list_processes, timescale_cell
from .tables import Table

_NAMED_AT_AN_END = 3
_MOST_SETS_WITH_PATHS = 8
_MOST_RELAXING = 4  # observables that are drawn


def _of(system: str) -> str:
    return f"{system}: " if system else ""


def _states_at_the_ends(mode: np.ndarray, connected: np.ndarray) -> str:
    ascending, n_named = connected[np.argsort(mode[connected])], min(_NAMED_AT_AN_END, len(connected) // 2)
    return f"from states {listing(ascending[:n_named].tolist())} to {listing(ascending[::-1][:n_named].tolist())}"


def headline_of(kinetics: Kinetics) -> str:
    model = kinetics.model
    return headline(kinetics.processes, model.unit, "rate model")


def slow_processes(
    page: Page, kinetics: Kinetics, meanings: Sequence[str] | None = None, system: str = "", most: int | None = None
) -> None:
    model, processes, lag = kinetics.model, kinetics.processes[:most], kinetics.markov.lag
    page.heading(f"{_of(system)}The slow processes")
    page.finding(_of(system) + headline_of(kinetics))
    # Too few crossings spoil the Markov model's timescale as well.
    is_too_rare = [few_crossings(each.crossings) is not None and each.crossings >= 0 for each in processes]
    columns = {
        f"timescale ({model.unit})": [process.quoted.text for process in processes],
        f"Markov state model at {lags_text([lag], model.time_step, model.unit)}": [
            "unresolved" if is_rare else timescale_cell(kinetics.curves, lag, mode)
            for mode, is_rare in enumerate(is_too_rare)
        ],
        "what moves": meanings or [_states_at_the_ends(mode, model.states) for mode in kinetics.mode_values().T],
    }
    list_processes(page, processes, columns)


def _is_known(rows: Estimates) -> bool:
    return not np.isnan([row.numbers for row in rows]).all()


def _between_sets(page: Page, rows: Estimates, title: str, folded_as: str = "") -> None:
    if _is_known(rows):
        cells: dict[Any, Estimate | str] = {row.index: row for row in rows}
        sets = list(dict.fromkeys(row.index[0] for row in rows))
        table = [[f"from set {i}", *(cells.get((i, j), "") for j in sets)] for i in sets]
        page.table([title, *(f"to set {j}" for j in sets)], table, folded_as)


def _slowest_passage(page: Page, model: RateModel) -> None:
    start, end = np.unravel_index(model.passage_times.argmax(), model.rates.shape)
    found = model.pathways(int(start), int(end))
    routes = [
        f"{' → '.join(map(str, path))} ({share:.0%})" for path, share in zip(found.paths, found.shares, strict=True)
    ]
    page.paragraph(f"The slowest passage, from set {start} to set {end}, goes by {listing(routes, 4)}.")


def free_energies(estimates: Estimates) -> np.ndarray:
    """Return those of one system's sets in kT, with the least at 0."""
    populations = estimates.arrays("population")[0]
    with np.errstate(divide="ignore"):
        return np.log(populations.max(initial=0) / populations)


def _populations_side_by_side(page: Page, populations: Estimates) -> None:
    arrays = {name: own.arrays("population") for name, own in populations.by_system().items()}
    # A set that is never visited is drawn at 0, with its bound.
    known = {
        name: (np.nan_to_num(values), np.nan_to_num(ends))
        for name, (values, ends) in arrays.items()
        if np.isfinite(values).any()
    }
    if known:
        drawn = Estimates(row for row in populations if row.system in known)
        numbers = Table("populations", *drawn.as_csv({"set": 0, "population": "value", "low": "low", "high": "high"}))
        page.picture(partial(populations_by_system, known), "The populations of each system", numbers)
    if any(np.isnan(row.value) and row.high > 0 for row in populations):
        page.note("A bound holds if the set that was never visited lives no longer than in the system that visits it.")


def _percent(share: float) -> str:
    return f"{100 * share:.{0 if share >= 0.095 else 1 if share >= 0.00095 else 3}f} %" if share else "0 %"


def _as_sampled(estimates: Estimates) -> str:
    """Say how the frames of one system divide, and whether the sets are wells."""
    shares, crispness = (estimates.arrays(quantity)[0] for quantity in ("share", "crispness"))
    found = f"The frames fall into {len(shares)} sets, which hold {listing([*map(_percent, shares)], 12)} of them."
    if np.nanmin(crispness) >= CRISP:
        return f"{found} Each is a crisp well."
    return f"{found} Not all are crisp, so some are parts of a continuum, or wells that overlap."


def sets_of_systems(
    page: Page, estimates: Estimates, marks: Sequence[str], opening: str = "There", marked_as: str = "what marks it"
) -> None:
    """Add the sets in each system: their populations and their frames, and the times and rates between them."""
    systems = estimates.only("population", "share", "crispness").by_system()
    if not systems:
        return
    has_populations = len(estimates.only("population")) > 0
    page.heading("The metastable sets" if has_populations else "The sets")
    found = f"{opening} are {len(marks)} metastable sets (macrostates)"
    if "" not in systems and has_populations:
        page.finding(f"{found}.")
    columns: dict[str, Sequence[Estimate | str]] = {}
    for name, own in systems.items():
        populations, where = own.only("population"), f" in {name}" * bool(name)
        if _is_known(populations):
            columns[f"population{where}"] = populations
            if not name:
                page.finding(f"{found}, with the populations {listing(populations.texts('population'))}.")
                columns["free energy (kT)"] = [f"{each:.1f}" for each in free_energies(populations)]
        else:
            page.finding(_of(name) + _as_sampled(own) if own.only("share") else f"{found}.")
            if populations and populations[0].doubt:
                page.finding(f"{_of(name)}The populations and rates of the sets are withheld: {populations[0].doubt}")
        if shares := own.only("share"):
            columns[f"share of the frames{where}"] = [_percent(row.value) for row in shares]
            columns[f"crispness{where}"] = [f"{row.value:.2f}" * (row.value >= 0) for row in own.only("crispness")]
    page.table(["set", *columns, marked_as], zip(map(str, range(len(marks))), *columns.values(), marks, strict=True))
    if estimates.only("share"):
        page.note(
            "A share of the frames follows where the runs started, and is no population. Crispness is the mean "
            f"membership of a set's frames in it, and is {CRISP} or more for a well."
        )
    for name, own in estimates.only("passage_time", "rate").by_system().items():
        times, unit = own.only("passage_time"), own.only("passage_time")[0].unit
        _between_sets(page, times, f"{_of(name)}mean first-passage time, MFPT ({unit})")
        _between_sets(page, own.only("rate"), f"rate (per {unit})", f"{_of(name)}The rates between the sets")
    if "" not in systems:
        _populations_side_by_side(page, estimates.only("population"))


def events_seen(page: Page, landscapes: Mapping[str, Landscape]) -> None:
    """Add the transitions that were counted in each system."""
    page.heading("The transitions that were seen")
    for name, landscape in landscapes.items():
        if events := landscape.estimates.only("events"):
            _between_sets(page, events, f"{_of(name)}events")
            stay = f", and stayed there for {landscape.least_stay} frames or more" * (landscape.least_stay > 1)
            page.note(f"In each event, a run went from the core of one set to the core of another{stay}.")
        if landscape.doubt:
            seen = (
                f"The runs make {counted(int(landscape.events.sum()), 'transition')} between the sets. "
                if events
                else ""
            )
            cure = "" if landscape.doubt.cure == BLOCKED.cure else f" What would help: {landscape.doubt.cure}."
            page.finding(
                f"{_of(name)}{seen}The sets have no populations or rates, since {landscape.doubt.reason}.{cure}"
            )


def against_the_first(page: Page, estimates: Estimates) -> None:
    """Add ΔΔG and the ratios of the rates, for each system but the first."""
    first = estimates[0].system
    for name, own in estimates.only("ddG", "rate_ratio").by_system().items():
        energies, doubt = own.only("ddG"), own.only("rate_ratio")[0].doubt
        if not _is_known(energies):
            since = f", since for one of them {doubt}" if doubt else "."
            page.finding(f"{name} and {first} cannot be compared{since}")
            continue
        changes = listing([f"{row.text} for set {row.index[0]}" for row in energies])
        page.finding(f"In {name} against {first}, ΔΔG from set 0 is, in kT, {changes}.")
        page.heading(f"{name} against {first}")
        _between_sets(page, own.only("rate_ratio"), f"rate in {name} over that in {first}")


def metastable_sets(page: Page, model: RateModel) -> None:
    """Add the sets of a rate model, by their states."""
    sets_of_systems(page, model.estimates, [listing(labels.tolist(), 8) for labels in model.sets], marked_as="states")
    network(page, model)


def network(page: Page, model: RateModel) -> None:
    """Add the route of the slowest passage, the test of detailed balance, and a picture of the sets."""
    n, unit = len(model.rates), model.unit
    if withholds(model.doubt_of_sets):
        return
    if 2 < n <= _MOST_SETS_WITH_PATHS and np.isfinite(model.passage_times).all():
        with attempt("The route of the slowest passage"):
            _slowest_passage(page, model)
    if model.detailed_balance is False:
        page.finding("The data breaks detailed balance: a net flux runs around a cycle. The rates allow for that.")
    elif model.detailed_balance and n > 2:
        page.paragraph("The data agrees with detailed balance: no net flux surely runs around a cycle.")
    header = ["set", "population", *(f"time to set {j} ({unit})" for j in range(n))]
    numbers = Table("network", header, zip(range(n), model.populations, *model.passage_times.T, strict=True))
    page.picture(partial(plots.network, model), "The network of sets", numbers)


def means_of_systems(page: Page, estimates: Estimates) -> None:
    """Add the observables of each system, at equilibrium and in each set."""
    means = estimates.only("observed")
    if not _is_known(means):
        return
    page.heading("The observables")
    rows: dict[str, dict[int | str, Estimate]] = {}
    for row in means:
        rows.setdefault(f"{_of(row.system)}{row.index[0]}", {})[row.index[1]] = row
    if not means[0].system:
        said = [f"{name} is {row[ALL_SETS].text}" for name, row in rows.items()]
        page.finding(f"At equilibrium, the mean of {listing(said, 3)}.")
    sets = sorted({row.index[1] for row in means} - {ALL_SETS})
    header = ["mean of", "at equilibrium", *(f"in set {number}" for number in sets)]
    page.table(header, [[name, *(row.get(where, "") for where in (ALL_SETS, *sets))] for name, row in rows.items()])


def observed_means(page: Page, model: RateModel) -> None:
    """Add the observables of a rate model, and how they relax."""
    if not (names := model.observable_names) or withholds(model.doubt_of_sets):
        return
    means_of_systems(page, model.estimates)
    if len(model.rates) and np.isfinite(model.timescales[0]):
        times, starts = np.linspace(0, 4 * model.timescales[0], 101), range(len(model.rates))
        predicted = np.array([model.relaxation(times, start) for start in starts])
        for column, name in enumerate(names[:_MOST_RELAXING]):
            header = [f"time ({model.unit})", *(f"{name} from set {start}" for start in starts)]
            numbers = Table(f"relaxation-{column}", header, zip(times, *predicted[..., column], strict=True))
            draw = partial(relaxation, times, predicted[..., column], model.unit, name)
            page.picture(draw, f"The predicted relaxation of {name}", numbers)


def timescales_by_lag(implied: ImpliedTimescales, doubt: Doubt | None = None) -> Estimates:
    """Return a row for each lag and process."""
    return Estimates(replace(row, doubt=row.doubt or doubt) for row in implied.estimates)


def _against_the_lag(page: Page, kinetics: Kinetics, system: str, prefix: str) -> None:
    model = kinetics.model
    curves = {"rate model": model.by_lag, "Markov model": kinetics.curves.implied}
    rows = [
        [name, row.index[0] * model.time_step, row.index[1], *row.numbers]
        for name, each in curves.items()
        for row in timescales_by_lag(each)
    ]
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
        if fails(test):
            page.finding(f"{_of(system)}The rate model has failed the Chapman–Kolmogorov test. {found}")
        else:
            page.paragraph(f"The Chapman–Kolmogorov test finds no sure fault in the rate model. {found}")
    if model.doubts[0] is None:
        page.paragraph(
            "No later lags give a surely longer timescale, and its interval allows for the change at the next."
        )
    elif model.doubts[0] == STILL_MOVES:
        page.paragraph("The slowest timescale has not converged, and still moves with the lag.")
    page.note(
        "The rate model is drawn against the first of its two lags. Where states overlap, the Markov model comes up to "
        "it only at long lags, if at all."
    )


def checks_of_states(page: Page, kinetics: Kinetics, system: str = "", prefix: str = "") -> None:
    """Among several, a `system` is named in the headings, and its figures get a `prefix`."""
    model, of_system = kinetics.model, _of(system)
    page.heading(f"{of_system}Have the timescales converged with the lag?")
    _against_the_lag(page, kinetics, system, prefix)
    if model.candidates:
        page.heading(f"{of_system}How many sets are there?")
        rows: list[list[str | float]] = [
            [str(each.n), f"{each.blur:.2f}", each.fault or "wells"] for each in model.candidates
        ]
        page.table(["sets", "blur", "verdict"], rows)
    if not withholds(model.doubt_of_sets):
        page.heading(f"{of_system}How far is the data from equilibrium?")
        share_kept = 1 / (model.stationary @ model.weights.table[model.states])  # 1 / E[w²] of the states' weights
        page.paragraph(equilibrium_verdict(share_kept, "the rate model corrects for that"))
