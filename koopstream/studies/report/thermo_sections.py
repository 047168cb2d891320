"""The tables and the report on several ensembles."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ... import plots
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


def describe_ensembles(page: Page, folder: Path, found: Mbar, surfaces: Mapping[str, FreeEnergy]) -> None:
    """Add the sections, and write the tables into `folder`. The last of the `surfaces` is the one to use."""
    (method, surface), biases = list(surfaces.items())[-1], found.biases
    names, numbers = [biases.name(k) for k in range(len(biases))], range(len(biases))
    on_grid = surface_table("free_energy", surface)
    overlap = Table("overlap", ["ensemble", *map(str, numbers)], list(zip(numbers, *found.overlap.T, strict=True)))
    figures = found.summary()
    rows = list(zip(names, figures["free_energies"], figures["errors"], strict=True))
    for table in (on_grid, overlap, Table("ensembles", ["ensemble", "free_energy_kT", "error"], rows)):
        table.write(folder)
    write_text(folder / "methods.txt", _methods(method, len(biases)))

    page.heading("The free-energy surface")
    page.finding(f"{method} weighs the frames of {len(biases):,} ensembles. The weights give averages, and no rates.")
    if len(surface.edges) < 3:
        page.picture(partial(plots.free_energy, surfaces), "The free-energy surface", on_grid)
    page.note(f"free_energy.csv has these values and their 95 % intervals, in the unit in which kT is {surface.kT:g}.")
    if (n_empty := int(np.isinf(surface.values).sum())) and len(surface.edges) == 1:
        page.finding(f"No frame lies in {n_empty} of the bins, so the height of a barrier there is unknown.")
    page.heading("Do the ensembles overlap?")
    page.picture(partial(overlap_matrix, found.overlap), "The overlap of the ensembles", overlap)
    if len(names) > 1:
        best_partners = (found.overlap - np.eye(len(names))).argmax(axis=1)
        a, b = min([*biases.adjacent(), *enumerate(best_partners.tolist())], key=lambda pair: found.overlap[pair])
        page.finding(
            f"The least overlap of neighbours is {found.overlap[a, b]:.1%}, between {names[a]} and {names[b]}. Aim "
            "for 3 % or more."
        )
    cells = [(row.label, row) for row in found.estimates]
    page.table(["ensemble", "free energy by MBAR (kT)"], cells, folded_as="The free energy of each ensemble")
    page.facts(found.estimates.doubt_lines())
