"""Where each run lies along the slow coordinates, and whether the runs ever meet."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..base.errors import collecting_warnings, listing
from ..base.facts import Doubt
from ..data.spans import evenly_spaced
from ..data.trajectories import Trajectories
from ..engine.batch import Batch, PairRuns
from ..engine.options import StreamOptions
from ..engine.passes.averages import Tally, stream
from ..engine.sparse_sums import SparseSums
from ..plots.surfaces import run_ranges
from .report.page import Page
from .report.tables import Table
from .step import Step

_COORDINATES = 3
_REACH = 2.5  # standard deviations from a run's mean
_MOST_DRAWN = 200


def _sums_by_run(batch: Batch, runs: PairRuns, weights: np.ndarray) -> SparseSums:
    """Return the weight, the sums and the sums of squares of each run in a row of its own."""
    run_of_row = np.zeros(batch.n_rows, np.int64)
    run_of_row[batch.all_pairs(0).earlier_rows()] = np.repeat(batch.spans.trajectory, batch.spans.sizes)
    numbers, own = np.unique(runs.at_earlier(run_of_row), return_inverse=True)
    values = runs.at_earlier(batch.frames)[:, :_COORDINATES].astype(float)
    table = np.array([np.bincount(own, weights * column) for column in (1, *values.T, *values.T**2)]).T
    rows, columns = np.indices(table.shape).reshape(2, -1)
    return SparseSums.of_entries(numbers[rows], columns, table.ravel())


@dataclass(frozen=True, eq=False)
class RunRanges(Step):
    names: Sequence[str]
    means: np.ndarray  # (runs, coordinates); NaN for a run without frames
    deviations: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str], modes: Trajectories, options: StreamOptions) -> "RunRanges":
        width = min(_COORDINATES, modes.n_features)
        with collecting_warnings(mute=True):  # the other passes have said the same
            sums = stream(modes, {}, Tally([0], _sums_by_run), "Placing the runs", options)["sum/0"]
        weights, firsts, squares = np.split(sums.matrix(len(names), 1 + 2 * width).toarray(), [1, 1 + width], axis=1)
        with np.errstate(invalid="ignore"):
            means = firsts / weights
            return cls(names, means, np.sqrt(np.maximum(squares / weights - means**2, 0)))

    @cached_property
    def apart(self) -> tuple[int, np.ndarray] | None:
        """The first coordinate with a gap that no run reaches into, and the runs on the side of it that has fewer."""
        for coordinate, (means, deviations) in enumerate(zip(self.means.T, self.deviations.T, strict=True)):
            order = np.argsort(means - _REACH * deviations)[: np.isfinite(means).sum()]
            lows, highs = ((means + sign * _REACH * deviations)[order] for sign in (-1, 1))
            gaps = lows[1:] - np.maximum.accumulate(highs)[:-1]
            if len(gaps) and gaps.max() > 0.1 * (highs.max() - lows.min()):
                return coordinate, np.sort(min(np.split(order, [gaps.argmax() + 1]), key=len))
        return None

    def subset(self, runs: Sequence[int]) -> "RunRanges":
        return RunRanges([self.names[run] for run in runs], self.means[runs], self.deviations[runs])

    @property
    def doubt(self) -> Doubt | None:
        if self.apart is None:
            return None
        coordinate, group = self.apart
        return Doubt(
            f"the runs fall into groups that never meet: slow coordinate {coordinate + 1} only sets "
            f"{listing([self.names[run] for run in group], 3)} apart from the other {len(self.names) - len(group):,}",
            "runs that cross between the groups; or, if they were set up differently, a study of each group",
        )

    def write(self, folder: Path) -> None:
        numbers = range(1, self.means.shape[1] + 1)
        header = ["run", *(f"{figure}_{number}" for figure in ("mean", "deviation") for number in numbers)]
        Table("runs", header, zip(self.names, *self.means.T, *self.deviations.T, strict=True)).write(folder)

    def evidence(self, page: Page) -> None:
        page.heading("Where each run lies")
        shown = evenly_spaced(len(self.names), _MOST_DRAWN)
        for coordinate in range(min(2, self.means.shape[1])):
            columns = shown, self.means[shown, coordinate], self.deviations[shown, coordinate]
            numbers = Table(f"runs-{coordinate + 1}", ["run", "mean", "deviation"], zip(*columns, strict=True))
            draw = partial(run_ranges, *columns, coordinate)
            page.picture(draw, f"The runs along slow coordinate {coordinate + 1}", numbers)
        page.note("Each run's mean, with two standard deviations. Runs count from 0, in the order of runs.csv.")
