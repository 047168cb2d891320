"""The tables and the report on several ensembles."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ... import plots
from ...base.errors import listing
from ...base.estimates import Estimates
from ...base.version import VERSION
from ...engine.passes.surfaces import FreeEnergy
from ...plots.surfaces import overlap_matrix
from ...thermo.results import Mbar
from .page import Page
from .references import with_references
from .tables import Table, surface_table, write_text


def _methods(method: str, n_ensembles: int) -> str:
    estimator = "MBAR (Shirts and Chodera 2008)"
    if method == "TRAM":
        estimator = f"a two-stage form of TRAM (Wu et al. 2016), with {estimator} within each state"
    return with_references(
        f"The frames of {n_ensembles:,} ensembles were reweighted by {estimator}, using koopstream {VERSION}. "
        "Intervals are at 95 %, from a bootstrap (Efron 1979) over disjoint stretches of each ensemble's runs."
    )


def _describe_surface(page: Page, surfaces: Mapping[str, FreeEnergy], on_grid: Table, unit: str | None) -> None:
    method, surface = list(surfaces.items())[-1]
    page.heading("The free-energy surface")
    shown = {name: each for name, each in surfaces.items() if np.isfinite(each.values).any()}
    if method not in shown:
        page.finding(
            "The surface and the weights are withheld" + (f", since {surface.doubt}" if surface.doubt else ".")
        )
        return
    page.finding(f"{method} weighs the frames. The weights give averages, and no rates.")
    if len(surface.edges) < 3:
        page.picture(partial(plots.free_energy, shown, unit=unit), "The free-energy surface", on_grid)
    page.note(
        f"free_energy.csv has these values and their 95 % intervals, in {unit or 'the unit'}, in which kT is "
        f"{surface.kT:g}. It also has the population of each bin."
    )
    if surface.doubt:
        page.finding(f"{np.isnan(surface.values).sum()} of the bins are withheld, since {surface.doubt}")
    if (n_empty := int(np.isinf(surface.values).sum())) and len(surface.edges) == 1:
        page.finding(f"No frame lies in {n_empty} of the bins, so the height of a barrier there is unknown.")


def describe_averages(page: Page, folder: Path, averages: Estimates) -> None:
    columns = {"observable": 0, "mean": "value", "low": "low", "high": "high", "doubt": "doubt"}
    Table("averages", *averages.as_csv(columns)).write(folder)  # type: ignore[arg-type]
    page.heading("Averages without a bias")
    page.table(["observable", "mean (95 %)"], [(row.index[0], row) for row in averages])
    page.facts(averages.doubt_lines())


def describe_ensembles(
    page: Page,
    folder: Path,
    found: Mbar,
    surfaces: Mapping[str, FreeEnergy],
    files: Sequence[Sequence[str]],
    unit: str | None,
) -> None:
    """Add the sections, and write the tables into `folder`.

    The last of the `surfaces` is the one to use. `files` has those of each ensemble, and `unit` is that of energy.
    """
    (method, surface), biases, names = list(surfaces.items())[-1], found.biases, found.ensembles
    on_grid, numbers, estimates = surface_table("free_energy", surface), range(len(names)), found.estimates
    overlap = Table("overlap", ["ensemble", *map(str, numbers)], list(zip(numbers, *found.overlap.T, strict=True)))
    figures, doubts = found.summary(), [row.doubt.reason if row.doubt else "" for row in estimates]
    rows = list(zip(names, figures["free_energies"], figures["errors"], map("; ".join, files), doubts, strict=True))
    header = ["ensemble", "free_energy_kT", "error", "files", "doubt"]
    for table in (on_grid, overlap, Table("ensembles", header, rows)):
        table.write(folder)
    write_text(folder / "methods.txt", _methods(method, len(biases)))

    _describe_surface(page, surfaces, on_grid, unit)
    page.facts(biases.description())
    page.heading("Do the ensembles overlap?")
    page.picture(partial(overlap_matrix, found.overlap), "The overlap of the ensembles", overlap)
    if len(names) > 1:
        best_partners = (found.overlap - np.eye(len(names))).argmax(axis=1)
        a, b = min([*biases.adjacent(), *enumerate(best_partners.tolist())], key=lambda pair: found.overlap[pair])
        page.finding(
            f"The least overlap of neighbours is {found.overlap[a, b]:.1%}, between {names[a]} and {names[b]}. Aim "
            "for 3 % or more."
        )
    cells = list(zip(names, (listing(each, 3) for each in files), estimates, strict=True))
    page.table(["ensemble", "files", "free energy by MBAR (kT)"], cells, folded_as="The free energy of each ensemble")
    page.facts(estimates.doubt_lines())
