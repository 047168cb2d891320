"""How the command line and the report show the sums of DGA."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...base.errors import InputError, collecting_warnings
from ...data.trajectories import Trajectories
from ...dga.moments import DgaMoments
from ...dga.quantities import backward_committor, committor, mfpt, scalars, stationary
from ...dga.setup import states_of_labels
from ...dga.steps import held_out_steps
from ...engine.store.result import stored_lag
from .dga_sections import rates_and_times, resampled_scalars, unit_of
from .page import Page
from .presentation import FitRequest, HeldOutScore, IntervalRequest, Presentation, Printout, presentation_of


@presentation_of.register(DgaMoments)
class DgaPresentation(Presentation):
    shown: DgaMoments
    holds = "a store with states A and B"
    methods: ClassVar = {
        "committor": committor,
        "backward-committor": backward_committor,
        "mfpt-A": partial(mfpt, to="A"),
        "mfpt-B": partial(mfpt, to="B"),
        "stationary": stationary,
    }
    scores = ("step",)
    is_lower_better = True

    def default_method(self) -> Callable[..., Any]:
        held = tuple(quantity.replace("_", "-") for quantity in self.shown.quantities)
        return next((method for name, method in self.methods.items() if name.startswith(held)), committor)

    def printout(self, model: Any, request: FitRequest, intervals: IntervalRequest, score: str | None) -> Printout:
        moments, unit = self.shown, self.shown.time_unit
        lag = stored_lag(moments, request.lag)
        with collecting_warnings() as notes:
            found = scalars(moments, lag)
        if intervals.n and not found:
            raise InputError("This store has no rate or passage time to resample. Add rate or mfpt to --quantities.")
        printout = Printout([], {"lag": lag, "unit": unit, **found, "warnings": list(dict.fromkeys(notes))})
        if found:
            rows = [[name.replace("_", " "), value, unit_of(name, unit)] for name, value in found.items()]
            resampled = resampled_scalars(moments, [lag], **intervals.options) if intervals.n else None
            printout.table(["quantity", "value", "unit"], rows, resampled, intervals.level)
        printout.lines.append("For values at each frame: koopstream project STORE INPUTS -o FILE")
        if score:
            steps = held_out_steps(moments, lag)
            printout.summary["scores"] = {"score": score, "test": steps}
            printout.lines.append(
                f"Held-out mean squared step of the committor over {len(steps)} splits: {steps.mean():.5g} "
                f"± {steps.std():.2g}. Lower is better."
            )
        return printout

    def held_out(self, request: FitRequest, score: str, dim: int) -> HeldOutScore:
        lag = stored_lag(self.shown, request.lag)
        steps, sums = held_out_steps(self.shown, lag), self.shown.term("whole", lag)
        by_label = sums.matrix(sums.size).sum(axis=1)
        shares = tuple(by_label[inside].sum() / by_label.sum() for inside in states_of_labels(np.arange(sums.size)))
        return HeldOutScore("committor", lag, steps, float(by_label.sum()), shares_of_regions=shares)

    def score_title(self, score: str, dim: int) -> str:
        return "Held-out mean squared step of the committor; lower is better."

    def sections(self, page: Page, lag: int | None, dim: int | None, data: Trajectories | None) -> None:
        rates_and_times(page, self.shown, lag)
