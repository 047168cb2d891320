"""`koopstream ensembles`."""

import math
from typing import Any

import click
import numpy as np

from ..base.errors import InputError, collecting_warnings, listing
from ..base.estimates import Estimates
from ..base.options import check_number
from ..data.columns import ColumnsLike
from ..data.opening import open
from ..data.spans import Spans
from ..data.trajectories import Trajectories
from ..studies.folder import REPORT, held
from ..studies.report.page import Page
from ..studies.report.shared_sections import what_was_read
from ..studies.report.tables import write_text
from ..studies.report.thermo_sections import describe_ensembles
from ..thermo.ensembles import Ensembles, read_list
from ..thermo.estimators import mbar, tram
from ..thermo.results import Mbar, Tram
from . import options as flags
from .bases import fitted_basis


def _periods(text: str) -> list[float]:
    periods = map(flags.number_or("2pi"), text.split(","))
    return [2 * math.pi if period == "2pi" else float(period) for period in periods]


def _windows(data: Trajectories, numbers: np.ndarray, kT: float, period: list[float] | None) -> Ensembles:
    if numbers.shape[1] != 2 * data.n_features:
        raise InputError(
            f"The list has {numbers.shape[1]} numbers for each file, and there are {data.n_features} coordinates "
            f"({listing(data.feature_names)}). Name the biased ones with --columns, and list their centres and then "
            "their springs, without WHAM's correlation time and temperature. For temperatures, name the column with "
            "--energy."
        )
    changes = np.diff(data.source.read(Spans.of(0, 0, min(100, data.lengths[0]))), axis=0)
    if len(changes) > 10 and (is_time := (changes > 0.5 * changes.max(axis=0)).all(axis=0)).any():
        raise InputError(
            f"{data.feature_names[is_time.argmax()]} rises evenly, like a time. Name the biased coordinates with "
            "--columns, and list only their centres and springs."
        )
    centres, springs = np.hsplit(numbers, 2)
    return Ensembles.umbrella(
        data, centres, springs, kT=kT, period=period[0] if period and len(period) == 1 else period
    )


@click.command()
@click.argument("windows")
@click.option("--output", "-o", required=True, metavar="FOLDER", help="Where the weights, tables and report go.")
@click.option("--kT", "kT", type=float, required=True, help="In the unit of energy: 2.494 for kJ/mol at 300 K.")
@click.option(
    "--columns", type=flags.column_list, metavar="LIST", help="The coordinates of the windows and the surface."
)
@click.option("--period", type=_periods, metavar="LIST", help="Of angles: 360 or 2pi; 0 for none. Default: as marked.")
@click.option("--energy", type=flags.column_list, metavar="COLUMN", help="The potential energy, for temperatures.")
@click.option("--temperature", type=float, help="That of --kT. The list then has temperatures in its unit, not kT.")
@click.option("--bins", default=50, show_default=True, help="Of the surface, on each coordinate.")
@click.option("--lag", type=int, help="Use TRAM at this lag, in frames, and compare MBAR with it.")
@click.option("--states", default="kmeans:50", show_default=True, metavar="KIND:N", help="For TRAM.")
@click.option("--basis-columns", type=flags.column_list, metavar="LIST", help="Those of --states. Default: --columns.")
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
    columns: ColumnsLike | None,
    period: list[float] | None,
    energy: ColumnsLike | None,
    temperature: float | None,
    bins: int,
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

    Each line of WINDOWS has a COLVAR or pull file, its centres, and then its springs, for a bias of half the spring
    times the square. With --energy, a line has a file and its kT. Run the same command again to resume.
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
                open(everything, columns=energy), scale * listed.numbers[:, 0], target=kT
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
            by_mbar = found.mbar
            results = {"MBAR": by_mbar, **({"TRAM": found} if lag else {})}
            surfaces = {name: each.surface(data, bins=bins, kT=kT, **options) for name, each in results.items()}
            with folder.publishing() as draft:
                found.weights.write(draft / "weights.h5", threads=options["threads"], progress=options["progress"])
                page = Page(draft / "figures")
                describe_ensembles(page, draft, by_mbar, surfaces)
                what_was_read(page, data)
                write_text(draft / REPORT, page.render(folder.path.name, [*notes, *found.warnings]))
    if as_json:
        estimates = Estimates(*(each.estimates for each in results.values())).as_json()
        flags.echo_json(
            by_mbar.summary() | found.summary() | {"estimates": estimates, "report": str(folder.path / REPORT)}
        )
    else:
        click.echo(f"{found!r}\n{folder.path / REPORT}")
