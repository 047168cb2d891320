"""For the report on moments: a short study with states on the modes of the linear model."""

import numpy as np

from ..base.display import number_text
from ..data.trajectories import Trajectories
from ..engine.options import StreamOptions
from ..kinetics.kinetics import Kinetics
from ..markov.count import count
from .coordinates import FOLDS
from .feature_stores import cached
from .report.linear_sections import LOWER_BOUND, LinearFindings
from .report.page import Page
from .report.rate_sections import headline_of, metastable_sets
from .states import choose_states, n_modes_to_keep
from .surfaces import Plane, draw_surface, sets_by_label, towards_equilibrium

_AGREEING = 1.2  # timescales within this factor


def _compare_timescales(page: Page, linear: float, kinetics: Kinetics) -> None:
    found, unit = kinetics.processes[0], kinetics.model.unit
    if not (found.is_resolved and np.isfinite(linear)):
        page.paragraph(LOWER_BOUND)
        return
    both = f"The linear model gives {number_text(linear, 3)} {unit}, and states on its modes {found.quoted.text}."
    if found.timescale > _AGREEING * linear:
        page.finding(f"{both} So the linear model falls short; its timescale is only a lower bound.")
    else:
        page.paragraph(f"{both} Both are lower bounds: neither sees a process that the features miss.")


def compare_with_states(data: Trajectories, page: Page, linear: LinearFindings) -> None:
    """For the report on moments of this `data`: put states on the linear modes, and add what those say."""
    model, moments, options = linear.model, linear.moments, StreamOptions()
    n_modes = n_modes_to_keep(np.abs(model.eigenvalues), len(model.eigenvalues))
    modes = cached(model.transform(data, n_modes, "kinetic"), options)
    states, _ = choose_states(modes, model.lag, n_modes, None, 0, options)
    n_folds = max(len(moments.record.folds), FOLDS)
    kinetics = Kinetics.of(count(modes, states, moments.lags, folds=n_folds, **options))
    page.heading("Is a linear model enough?")
    page.finding(f"With {states.n_states} states on these modes: {headline_of(kinetics)}")
    _compare_timescales(page, linear.processes[0].quoted.value, kinetics)
    if kinetics.sets is not None:
        metastable_sets(page, kinetics.sets.quoted())
    set_of_label = sets_by_label(kinetics.sets, states.n_states)
    draw_surface(page, states(modes), Plane.of_modes(modes), set_of_label, towards_equilibrium(kinetics))
