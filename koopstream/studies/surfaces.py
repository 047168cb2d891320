"""The free-energy surface of a study, on its slowest coordinates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import plots
from ..data.opening import open
from ..data.sampling import sample_frames
from ..engine.passes.surfaces import free_energy
from ..kinetics.kinetics import Kinetics
from ..kinetics.verdict import withholds
from ..markov.metastable import Metastable
from ..plots.surfaces import sets_on_surface
from .report.page import Page, attempt
from .report.tables import surface_table
from .states import Clustering

_BINS = 50
_SAMPLE = 20_000


def sets_by_label(sets: Metastable | None, n_labels: int) -> np.ndarray:
    return np.full(n_labels, -1) if sets is None else sets(np.arange(n_labels))


def draw_surface(
    page: Page,
    clustering: Clustering,
    set_of_label: np.ndarray,
    options: Mapping[str, Any],
    is_equilibrium: bool,
    system: str = "",
) -> None:
    """`options` are those of `free_energy`, with any weights."""
    modes, states, width = clustering.modes, clustering.states, min(2, clustering.modes.n_features)
    with attempt("The free-energy surface"):
        surface = free_energy(states(modes), open(modes, columns=slice(width)), bins=_BINS, **options)
        surface = replace(surface, names=tuple(f"slow coordinate {place + 1}" for place in range(width)))
        numbers = surface_table(f"{system}free_energy" if is_equilibrium else f"{system}sampled", surface)
        if not is_equilibrium:
            page.picture(partial(plots.free_energy, surface), "The sampled distribution", numbers)
            page.note("The frames as they were sampled, on the slowest coordinates. This need not be the equilibrium.")
        elif set_of_label.max() < 0:
            page.picture(partial(plots.free_energy, surface), "The free-energy surface", numbers)
        else:
            points = sample_frames(modes, _SAMPLE)
            points = points[np.isfinite(points).all(axis=1)]
            draw = partial(sets_on_surface, surface, points[:, :width], set_of_label[states(points).astype(int)])
            page.picture(draw, "The free-energy surface with the sets", numbers)


def draw_kinetics(
    page: Page,
    clustering: Clustering,
    kinetics: Kinetics,
    set_of_label: np.ndarray,
    options: Mapping[str, Any],
    system: str = "",
) -> None:
    """Draw the surface at the equilibrium of a rate model, if that has one."""
    is_known = not withholds(kinetics.model.doubt_of_sets)
    draw_surface(
        page,
        clustering,
        set_of_label,
        {**options, "reweight": kinetics.model.weights if is_known else None},
        is_known,
        system,
    )
