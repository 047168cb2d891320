"""Judging a committor or a passage time on trajectories that it has not seen."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.machine import thread_count
from ..base.teams import in_order
from ..data.opening import as_trajectories
from ..data.opening.inputs import DataLike
from ..data.spans import Spans, whole_spans
from ..io.handles import files_kept_open
from .functions import Solution

_MOST_FRAMES_IN_BLOCK = 16384


class _Block(NamedTuple):
    """Consecutive frames of one trajectory. The arrays have one entry for each."""

    trajectory: int
    start: int
    stop: int
    predicted: np.ndarray
    next_stops: np.ndarray
    boundary: np.ndarray


def cost(solution: Solution, data: DataLike, *, threads: int | None = None) -> float:
    """Measure the error of a committor or a passage time against what really followed each frame.

    These are (64) and (65) of Thiede et al. (2019).

    Parameters
    ----------
    solution : Solution
        From `committor` or `mfpt`.
    data : Trajectories, or anything that `koopstream.open` takes
        Long trajectories that were not used for it. Frames after a trajectory's last visit to a state have no
        outcome, and are left out.
    threads : int, optional
        As for `koopstream.accumulate`.

    Returns
    -------
    float
        The mean squared difference; for a passage time, in the square of the unit of time. Lower is better.

    Examples
    --------
    >>> import koopstream as ks
    >>> data = ks.open(ks.systems.double_well().simulate(20, 2000), dt=0.002)
    >>> A, B = ks.dga.Range(0, high=0.6), ks.dga.Range(0, low=1.4)
    >>> sums = ks.dga.accumulate(data[:10], ks.basis.Bins(20, (0, 2)), lags=1, A=A, B=B)
    >>> round(ks.dga.cost(ks.dga.committor(sums), data[10:]), 2)
    0.02
    """
    if not isinstance(solution, Solution) or solution.problem not in ("committor", "mfpt_A", "mfpt_B"):
        raise InputError("cost takes the function from dga.committor or dga.mfpt.")
    solution, data = replace(solution, doubt=None), as_trajectories(data)
    if data.source.branching:
        raise InputError("cost needs long trajectories, and this is a weighted ensemble. Use dga.mean_squared_step.")
    if solution.problem != "committor" and tuple(solution.clock) != (data.dt is not None, data.unit):
        raise InputError(
            "The passage time and this data count time in unlike units. Open both with the same dt and unit."
        )
    source = solution(data).source.inner  # the frames as the solution sees them, with any delay
    time_step = data.clock.dt
    problem = solution.problem

    def read(span: Spans) -> _Block:
        frames = source.read(span)
        values = solution.setup.on(frames)
        trajectory, start, stop = next(iter(span))
        predicted = solution.evaluate(frames)
        return _Block(trajectory, start, stop, predicted, values.stops(problem)[1], values.boundary(problem))

    block_length = min(source.natural_block, _MOST_FRAMES_IN_BLOCK)
    spans = Spans.joined(list(whole_spans(source.lengths).cut(block_length, source.boundary)))
    # Backwards, so that each block learns from the one after it where the next visit is.
    last_to_first = (spans[index : index + 1] for index in reversed(range(len(spans))))
    total = 0.0
    count = 0
    later_visit = later_outcome = np.nan  # the frame and the boundary value of the first visit after the block
    with files_kept_open, closing(in_order(read, last_to_first, thread_count(threads))) as blocks:
        for block in blocks:
            if block.stop == source.lengths[block.trajectory]:
                later_visit = later_outcome = np.nan
            frame_numbers = np.arange(block.start, block.stop)
            following = block.next_stops  # one past the end picks the later visit
            visits = np.append(frame_numbers, later_visit)[following]
            outcomes = np.append(block.boundary, later_outcome)[following]
            observed = outcomes if problem == "committor" else time_step * (visits - frame_numbers)
            errors = block.predicted - observed
            total += np.nansum(errors**2)
            count += int(np.isfinite(errors).sum())
            later_visit = visits[0]
            later_outcome = outcomes[0]
    if not count:
        raise InputError(
            "No trajectory of this data visits a state, so no frame has an outcome. Use longer trajectories."
        )
    return float(total / count)
