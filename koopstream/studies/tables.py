"""The tables of a study's figures. With several systems, each has a first column that names them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..base.facts import Doubt
from ..kinetics.kinetics import Kinetics
from ..kinetics.rate_model import observable_names_of
from ..kinetics.systems import SystemKinetics, quoted_processes
from .report.rate_sections import rows_by_lag
from .report.tables import Table


def reason_of(doubt: Doubt | None) -> str:
    return doubt.reason if doubt else ""


def timescale_table(timescales: np.ndarray, intervals: np.ndarray, doubts: Sequence[Doubt | None], unit: str) -> Table:
    rows = [
        [place, p.timescale, p.low, p.high, unit, p.is_resolved, reason_of(p.doubt), p.doubt and p.doubt.cure, p.quoted]
        for place, p in enumerate(quoted_processes(timescales, intervals, doubts), start=1)
    ]
    return Table(
        "timescales", ["process", "timescale", "low", "high", "unit", "resolved", "doubt", "cure", "quote"], rows
    )


def population_table(populations: np.ndarray, intervals: np.ndarray, doubt: Doubt | None) -> Table:
    with np.errstate(divide="ignore"):
        energies = np.log(populations.max(initial=0) / populations)
    rows = [[i, populations[i], *intervals[i], energies[i], reason_of(doubt)] for i in range(len(populations))]
    return Table("populations", ["set", "population", "low", "high", "free_energy_kT", "doubt"], rows)


def observed_table(
    names: Sequence[str], means: Mapping[int | str, tuple[np.ndarray, np.ndarray]], doubt: Doubt | None
) -> Table:
    """`means` has the values and their intervals in each set, and in "all"."""
    rows = [
        [name, where, values[place], *ends[place], reason_of(doubt)]
        for place, name in enumerate(names)
        for where, (values, ends) in means.items()
    ]
    return Table("observables", ["observable", "set", "mean", "low", "high", "doubt"], rows)


def _tables_of(figures: SystemKinetics, kinetics: Kinetics) -> Iterator[Table]:
    """Those on the sets are left with no rows where there are no sets."""
    unit, doubt, model = figures.unit, reason_of(figures.doubt_of_sets), kinetics.model
    yield timescale_table(figures.timescales, figures.intervals, figures.doubts, unit)
    of_data = reason_of(next(iter(kinetics.counts.facts.doubts), None))
    for name, implied in (("implied_timescales", kinetics.curves.implied), ("rate_model_by_lag", model.by_lag)):
        rows = [[*row, unit, of_data] for row in rows_by_lag(implied)]
        yield Table(name, ["lag", "mode", "timescale", "low", "high", "unit", "doubt"], rows)
    yield population_table(figures.populations, figures.population_intervals, figures.doubt_of_sets)
    pairs = list(itertools.permutations(range(len(figures.populations)), 2))
    passages = [[*pair, figures.passage_times[pair], *figures.passage_intervals[pair], unit, doubt] for pair in pairs]
    yield Table("passage_times", ["from", "to", "time", "low", "high", "unit", "doubt"], passages)
    rates = [[*pair, figures.rates[pair], *figures.rate_intervals[pair], f"1/{unit}", doubt] for pair in pairs]
    yield Table("rates", ["from", "to", "rate", "low", "high", "unit", "doubt"], rates)
    if names := observable_names_of(model):
        means: dict[int | str, tuple[np.ndarray, np.ndarray]] = {"all": (figures.observed, figures.observed_intervals)}
        if figures.sets is not None:
            by_set = zip(model.observed_by_set, model.observed_by_set_intervals, strict=True)
            means |= dict(zip(np.flatnonzero(figures.visited).tolist(), by_set, strict=True))
        yield observed_table(names, means, figures.doubt_of_sets)


def write_by_system(folder: Path, tables: Mapping[str, Sequence[Table]]) -> None:
    """Join the tables of one name. A study of one system has the name ""."""
    joined: dict[str, Table] = {}
    for system, own in tables.items():
        for name, header, rows in own:
            if system:
                header, rows = ["system", *header], [[system, *row] for row in rows]
            joined[name] = Table(name, header, [*(joined[name].rows if name in joined else ()), *rows])
    for table in joined.values():
        table.write(folder)


def write_kinetics(folder: Path, figures: Sequence[SystemKinetics], kinetics: Mapping[str, Kinetics]) -> None:
    write_by_system(folder, {each.name: list(_tables_of(each, kinetics[each.name])) for each in figures})
