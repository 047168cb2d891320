"""The free-energy surface of a study, on its slowest coordinates and on the user's own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import plots
from ..data.opening import open
from ..data.sampling import sample_frames
from ..data.trajectories import Trajectories
from ..engine.passes.surfaces import free_energy
from ..kinetics.kinetics import Kinetics
from ..kinetics.verdict import withholds
from ..markov.metastable import Metastable
from ..plots.sets import states_by_set
from ..plots.surfaces import sets_on_surface
from .counting import Counting
from .report.page import Page, attempt
from .report.tables import Table, surface_table

_BINS = 50
_SAMPLE = 20_000


class Plane(NamedTuple):
    """One or two coordinates on which to draw."""

    frames: Trajectories
    names: Sequence[str]
    suffix: str = ""  # of its files

    @classmethod
    def of_modes(cls, modes: Trajectories) -> "Plane":
        width = min(2, modes.n_features)
        return cls(open(modes, columns=slice(width)), [f"slow coordinate {place + 1}" for place in range(width)])


def sets_by_label(sets: Metastable | None, n_labels: int) -> np.ndarray:
    found = np.full(n_labels, -1)
    if sets is not None:
        found[sets.states] = sets(sets.states)
    return found


def towards_equilibrium(kinetics: Kinetics) -> dict[str, Any]:
    """Return the option of `free_energy` for the equilibrium of a rate model, or else for the frames as they are."""
    if withholds(kinetics.model.doubt_of_sets):
        return {"as_sampled": True}
    return {"reweight": replace(kinetics.model.weights, takes="labels")}


def draw_surface(
    page: Page,
    labels: Trajectories,
    plane: Plane,
    set_of_label: np.ndarray,
    options: Mapping[str, Any],
    prefix: str = "",
) -> None:
    """`options` are those of `free_energy`, with any weights."""
    is_sampled = options.get("as_sampled", False)
    title, name = ("The sampled distribution", "sampled") if is_sampled else ("The free-energy surface", "free_energy")
    with attempt("The free-energy surface"):
        surface = replace(free_energy(labels, plane.frames, bins=_BINS, **options), names=tuple(plane.names))
        draw = partial(plots.free_energy, surface)
        if set_of_label.max() >= 0:
            points, own = sample_frames(plane.frames, _SAMPLE), sample_frames(labels, _SAMPLE)[:, 0]  # the same frames
            is_known = np.isfinite(own)
            draw = partial(sets_on_surface, surface, points[is_known], set_of_label[own[is_known].astype(int)])
            title += " with the sets"
        page.picture(draw, title, surface_table(prefix + name + plane.suffix, surface))


def _draw_states(page: Page, counting: Counting, set_of_label: np.ndarray, system: str, prefix: str) -> None:
    draws = counting.draws[system]
    places, sets = counting.centres[draws.labels, :2], set_of_label[draws.labels]
    header = ["state", "set", "frames", *(f"slow coordinate {place + 1}" for place in range(places.shape[1]))]
    numbers = Table(f"{prefix}states", header, zip(draws.labels, sets, draws.sizes, *places.T, strict=True))
    page.picture(partial(states_by_set, places, draws.sizes, sets), "The states with their sets", numbers)
    page.note("Each dot is a state, with an area in proportion to its frames. Those that exchange quickly lie close.")


def draw_landscape(
    page: Page,
    counting: Counting,
    own: Plane | None,
    set_of_label: np.ndarray,
    weighting: Mapping[str, Any],
    system: str = "",
    prefix: str = "",
) -> None:
    """Add a system's surface on the slow coordinates, and on any of the user's `own`. Labels have only their states."""
    of_system, heading = partial(counting.metadata.of_system, name=system), f"{system}: " * bool(system)
    if counting.coordinates is None:
        page.heading(f"{heading}The states")
        _draw_states(page, counting, set_of_label, system, prefix)
        return
    is_sampled = weighting.get("as_sampled", False)
    page.heading(heading + ("The landscape as it was sampled" if is_sampled else "The free-energy surface"))
    options = {**counting.stream_options(system), **weighting}
    for plane in filter(None, (own, Plane.of_modes(counting.modes))):
        plane = plane._replace(frames=of_system(plane.frames))
        draw_surface(page, of_system(counting.labels), plane, set_of_label, options, prefix)
    if is_sampled:
        page.note("This is −ln of the density of the frames. It need not be the equilibrium.")
