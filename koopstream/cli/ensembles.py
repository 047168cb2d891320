"""`koopstream ensembles`."""

import math
from dataclasses import replace
from typing import Any

import click
import numpy as np

from ..base.display import description_as_text
from ..base.errors import InputError, collecting_warnings, counted, listing
from ..base.estimates import Estimates
from ..base.options import check_number
from ..data.columns import ColumnsLike
from ..data.opening import open
from ..data.trajectories import Trajectories
from ..studies.folder import REPORT, held
from ..studies.report.page import Page
from ..studies.report.shared_sections import what_was_read
from ..studies.report.tables import write_text
from ..studies.report.thermo_sections import describe_averages, describe_ensembles
from ..thermo.ensembles import Ensembles, entry_of_runs
from ..thermo.estimators import mbar, tram
from ..thermo.lists import read_list
from ..thermo.results import Mbar, Tram
from . import options as flags
from .bases import fitted_basis

_GAS_CONSTANTS = {"kJ/mol": 0.0083144626, "kcal/mol": 0.0019872043}


def _periods(text: str) -> list[float]:
    periods = map(flags.number_or("2pi"), text.split(","))
    return [2 * math.pi if period == "2pi" else float(period) for period in periods]


def _bins(text: str) -> int | list[list[float]]:
    return [[float(edge) for edge in text.split(",")]] if "," in text else int(text)


def _unit_of(kT: float) -> str | None:
    """Name the unit in which kT is that of a liquid's temperature."""
    return next((unit for unit, gas_constant in _GAS_CONSTANTS.items() if 270 <= kT / gas_constant <= 375), None)


def _files_of_ensembles(described: Ensembles, paths: list[str]) -> list[list[str]]:
    setup, files = described.setup, [dict[str, None]() for _ in range(len(described.setup.biases))]
    entries = entry_of_runs(len(paths), setup.data)
    assert entries is not None and setup.of_runs is not None
    for ensemble, entry in zip(setup.of_runs.tolist(), entries.tolist(), strict=True):
        files[ensemble][paths[entry]] = None
    return [list(each) for each in files]


def _windows(data: Trajectories, numbers: np.ndarray, kT: float, period: list[float] | None) -> Ensembles:
    if numbers.shape[1] != 2 * data.n_features:
        raise InputError(
            f"The list has {numbers.shape[1]} numbers for each file, and the files have "
            f"{counted(data.n_features, 'coordinate')} ({listing(data.feature_names)}). Name the biased ones with "
            "--columns, and list their centres and then their springs, without WHAM's correlation time and "
            "temperature. For temperatures, name the column with --energy."
        )
    centres, springs = np.hsplit(numbers, 2)
    return Ensembles.umbrella(
        data, centres, springs, kT=kT, period=period[0] if period and len(period) == 1 else period
    )


@click.command()
@click.argument("windows")
@click.option("--output", "-o", required=True, metavar="FOLDER", help="Where the weights, tables and report go.")
@click.option(
    "--kT",
    "kT",
    type=float,
    required=True,
    help="Thermal energy, in the unit of the springs or energies: 2.494 for kJ/mol at 300 K.",
)
@click.option(
    "--energy-unit",
    metavar="NAME",
    help="Name of the unit of --kT, for the figure. Default: kJ/mol or kcal/mol, by kT.",
)
@click.option(
    "--columns", type=flags.column_list, metavar="LIST", help="The coordinates of the windows and the surface."
)
@click.option(
    "--period", type=_periods, metavar="LIST", help="Period of angles: 360 or 2pi; 0 for none. Default: from the data."
)
@click.option("--energy", type=flags.column_list, metavar="COLUMN", help="The potential energy, for temperatures.")
@click.option("--temperature", type=float, help="The temperature of --kT. The list then gives temperatures, not kT.")
@click.option(
    "--exchanges/--no-exchanges", default=True, help="Whether runs may have been swapped between temperatures."
)
@click.option("--surface", type=flags.column_list, metavar="LIST", help="Other coordinates for the surface.")
@click.option(
    "--bins",
    type=_bins,
    default="50",
    show_default=True,
    metavar="N|EDGES",
    help="Number or edges of the surface's bins, on each coordinate.",
)
@click.option("--observables", type=flags.column_list, metavar="LIST", help="Columns to average, with intervals.")
@click.option("--lag", type=int, help="Use TRAM at this lag, in frames, and compare MBAR with it.")
@click.option("--states", default="kmeans:50", show_default=True, metavar="KIND:N", help="The states for TRAM.")
@click.option(
    "--basis-columns",
    type=flags.column_list,
    metavar="LIST",
    help="The columns that --states uses. Default: --columns.",
)
@click.option("--skip", default=0, help="Frames to leave out at the start of each run.")
@click.option("--stride", default=1, help="Use every n-th frame.")
@click.option("--dt", type=flags.number_or("auto"), help="Time between stored frames.")
@click.option("--unit", help="Unit of --dt, such as ps.")
@click.option("--ignore-time", is_flag=True, help="Take rows as evenly spaced, whatever their time stamps.")
@flags.unchecked_flag
@click.option("--folds", default=10, show_default=True, help="Stretches of each ensemble, for error bars.")
@flags.folder_flags
def ensembles(
    windows: str,
    output: str,
    kT: float,
    energy_unit: str | None,
    columns: ColumnsLike | None,
    period: list[float] | None,
    energy: ColumnsLike | None,
    temperature: float | None,
    exchanges: bool,
    surface: ColumnsLike | None,
    bins: int | list[list[float]],
    observables: ColumnsLike | None,
    lag: int | None,
    states: str,
    basis_columns: ColumnsLike | None,
    folds: int,
    scheduler: str | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Weigh umbrella windows or temperatures by MBAR or TRAM, and write the free-energy surface and a report.

    Each line of WINDOWS has a COLVAR or pull file, its centres, and then its springs, for a bias of spring * (x -
    centre)^2 / 2. With --energy, a line has a file and its kT. Run the same command again to resume.
    """
    listed = read_list(windows)
    view = {name: options.pop(name) for name in ("skip", "stride", "dt", "unit", "ignore_time", "unchecked")}
    with collecting_warnings() as notes, flags.dask_client(scheduler) as options["client"]:
        everything = open(listed.paths, columns=slice(None) if columns or energy else None, **view)
        data = open(everything, columns=columns or energy)
        if energy is None:
            described = _windows(data, listed.numbers, kT, period)
        elif listed.numbers.shape[1] == 1:
            scale = 1 if temperature is None else kT / check_number("--temperature", temperature)
            described = Ensembles.temperatures(
                open(everything, columns=energy), scale * listed.numbers[:, 0], target=kT, exchanges=exchanges
            )
        else:
            raise InputError(f"With --energy, each line of {windows} must have a file and one temperature.")
        labels: Any = None
        if lag is not None:
            clustered = open(everything, columns=basis_columns) if basis_columns else data
            labels = fitted_basis(states, None, clustered, None)(clustered)
        with held(output, everything, overwrite, also=[windows], command="ensembles") as folder:

            def fit(store: Any, anew: bool) -> Mbar | Tram:
                run: Any = {"folds": folds, "store": store, "overwrite": anew, **options}
                return mbar(described, **run) if lag is None else tram(described, labels, lag, **run)

            found = folder.kept("ensembles.h5", fit)
            by_mbar, coordinates = (
                found.mbar,
                open(everything, columns=surface) if surface else data if energy else None,
            )
            results = {"MBAR": by_mbar, **({"TRAM": found} if lag else {})}
            grid: Any = {"bins": bins * (coordinates or data).n_features if isinstance(bins, list) else bins, "kT": kT}
            if period and energy:  # there are no windows, so it is the surface's
                grid["period"] = period[0] if len(period) == 1 else period
            surfaces = {name: each.surface(coordinates, **grid, **options) for name, each in results.items()}
            files, averages = _files_of_ensembles(described, listed.paths), Estimates()
            if observables:
                values = open(everything, columns=observables)
                rows = zip(found.average(values, **options).estimates, values.feature_names, strict=True)
                averages = Estimates(replace(row, quantity="observed", index=(name,)) for row, name in rows)
            with folder.publishing() as draft:
                if found.doubt is None:
                    found.weights.write(draft / "weights.h5", threads=options["threads"], progress=options["progress"])
                page = Page(draft / "figures")
                describe_ensembles(page, draft, by_mbar, surfaces, files, energy_unit or _unit_of(kT))
                describe_averages(page, draft, averages)
                what_was_read(page, data)
                write_text(draft / REPORT, page.render(folder.path.name, [*notes, *found.warnings]))
    if as_json:
        estimates = Estimates(*(each.estimates for each in results.values()), averages).as_json()
        rest = {"files": files, "estimates": estimates, "report": str(folder.path / REPORT)}
        flags.echo_json(by_mbar.summary() | found.summary() | rest)
    else:
        means = [description_as_text("Averages", averages.as_lines())] if averages else []
        click.echo("\n".join([repr(found), *means, str(folder.path / REPORT)]))
