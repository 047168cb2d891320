"""The CSV files of a study's table of estimates. With several systems, each has a first column that names them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..base.estimates import Estimate, Field
from ..kinetics.binding import CONSTANTS
from .report.rate_sections import free_energies
from .report.tables import Table
from .result import Study


def _columns(index: str, value: str, *others: str, **named: Field) -> dict[str, Field]:
    """`index` has the headings of the places of the index. `others` are fields of a row, under their own names."""
    places = {heading: place for place, heading in enumerate(index.split())}
    return {**places, value: "value", **{name: name for name in ("low", "high", *others)}, **named}


def write_estimates(study: Study, folder: Path) -> None:
    table = study.estimates
    energies = {system: free_energies(own) for system, own in table.by_system().items()}

    def events(row: Estimate) -> float | str:
        found = study.systems[row.system].binding if row.system else study.binding
        if found is None or row.quantity == "concentration":
            return ""
        return {"k_on": found.n_on, "k_off": found.n_off}.get(row.quantity, np.minimum(found.n_on, found.n_off))

    def energy(row: Estimate) -> float:
        return energies[row.system][int(row.index[0])]

    files: Mapping[str, tuple[tuple[str, ...], Mapping[str, Field]]] = {
        "timescales": (
            ("timescale",),
            _columns("process", "timescale", "unit", "resolved", "doubt", "cure", quote="text"),
        ),
        "populations": (("population",), _columns("set", "population", free_energy_kT=energy, doubt="doubt")),
        "passage_times": (("passage_time",), _columns("from to", "time", "unit", "doubt")),
        "rates": (("rate",), _columns("from to", "rate", "unit", "doubt")),
        "observables": (("observed",), _columns("observable set", "mean", "doubt")),
        "ddG": (("ddG",), _columns("set", "ddG_kT", "doubt")),
        "rate_ratios": (("rate_ratio",), _columns("from to", "ratio", "doubt")),
        "binding": (
            (*CONSTANTS, "K_d", "concentration"),
            {"quantity": "quantity", **_columns("", "value", "unit", events=events, doubt="doubt")},
        ),
    }
    for name, (quantities, columns) in files.items():
        Table(name, *table.only(*quantities).as_csv(columns)).write(folder)
