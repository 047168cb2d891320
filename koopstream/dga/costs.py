"""Judging a committor or a passage time on trajectories that it has not seen."""

from contextlib import closing
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.machine import in_order, thread_count
from ..data.spans import Spans, whole_spans
from ..data.trajectories import source_of, view_clock
from ..formats.handles import files_kept_open
from ..opening import as_trajectories
from ..opening.inputs import DataLike
from .functions import Solution
from .windows import next_stops


def cost(solution: Solution, data: DataLike, *, threads: int | None = None) -> float:
    """Return the mean squared difference from what really followed each frame: (64) and (65) of Thiede et al. (2019).

    `solution` is a `committor` or an `mfpt`, and `data` holds long trajectories that were not used for it.
    Frames after a trajectory's last visit to a state have no outcome, and are left out.
    """
    if not isinstance(solution, Solution) or solution.problem not in ("committor", "mfpt_A", "mfpt_B"):
        raise InputError("cost takes the function from dga.committor or dga.mfpt.")
    data = as_trajectories(data)
    if solution.problem != "committor" and tuple(solution.clock) != (data.dt is not None, data.unit):
        raise InputError(
            "The passage time and this data count time in unlike units. Open both with the same dt and unit."
        )
    source, step, problem = source_of(solution(data)).inner, view_clock(data).dt, solution.problem

    def read(span: Spans) -> tuple[Any, ...]:
        values = solution.setup.on(frames := source.read(span))
        return next(iter(span)), solution.evaluate(frames), values.inside(problem), values.boundary(problem)

    # Backwards, so that each block learns from the one after it where the next visit is.
    cut = Spans.joined(list(whole_spans(source.lengths).cut(min(source.natural_block, 16384), source.boundary)))
    spans = (cut[index : index + 1] for index in reversed(range(len(cut))))
    total, count, visit, outcome = 0.0, 0, np.nan, np.nan
    with files_kept_open, closing(in_order(read, spans, thread_count(threads))) as blocks:
        for (trajectory, start, stop), predicted, inside, boundary in blocks:
            if stop == source.lengths[trajectory]:
                visit = outcome = np.nan
            following = next_stops(inside)
            visits, outcomes = np.r_[start:stop, visit][following], np.r_[boundary, outcome][following]
            errors = predicted - (outcomes if problem == "committor" else step * (visits - np.arange(start, stop)))
            total, count = total + np.nansum(errors**2), count + int(np.isfinite(errors).sum())
            visit, outcome = visits[0], outcomes[0]
    if not count:
        raise InputError(
            "No trajectory of this data visits a state, so no frame has an outcome. Use longer trajectories."
        )
    return float(total / count)
