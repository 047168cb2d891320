"""What each set is and what moves in each process, in the original features, from a sample of the frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base.display import rounded
from ..base.errors import listing
from ..data.angles import periods_of
from ..data.features.quantities import Quantity, quantities_of
from ..data.opening import open
from ..data.spans import Spans
from ..data.trajectories import Trajectories
from ..engine.options import StreamOptions
from ..io.handles import files_kept_open
from ..plots.sets import ranking
from .counting import Counting
from .feature_stores import remembered
from .last_call import LastCall
from .report.page import Page
from .report.tables import Table
from .step import Step
from .surfaces import Plane

_SAMPLE_BYTES = 80_000_000
_NAMED, _RANKED, _MOST_DRAWN = 3, 10, 2
_FEW = 6  # quantities, of which two are drawn
_NAMED_LABELS = 6
_NO_FRAMES = "nothing, since no frame is labelled with it"
_TELLING = 0.5  # of the best separation of a set, or of the best correlation of a process


class Partition(NamedTuple):
    """What the kinetics make of the states. Each array has a row for each label."""

    sets: np.ndarray  # −1 for none
    n_sets: int  # a well that overlaps others may have no label
    stationary: np.ndarray
    processes: np.ndarray  # (labels, processes)
    n_resolved: int = 0  # of those, up to the last that is


def weights_of(labels: np.ndarray, stationary: np.ndarray) -> np.ndarray:
    """Return what makes frames that were drawn state by state stand for the equilibrium."""
    return stationary[labels] / np.bincount(labels)[labels]


class _Spread(NamedTuple):
    """Of each quantity, in some frames."""

    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "_Spread":
        weights = weights / weights.sum()
        means = weights @ values
        return cls(means, np.maximum(weights @ np.abs(values) ** 2 - np.abs(means) ** 2, 0))


def _figures(quantity: Quantity, mean: complex, variance: float) -> tuple[float, float, str]:
    """Return the mean, the standard deviation and their unit."""
    if quantity.kind == "angle":
        return float(np.angle(mean, deg=True)), float(np.degrees(np.sqrt(-2 * np.log(min(abs(mean), 1))))), "°"
    return mean.real, float(np.sqrt(variance)), "nm" if quantity.kind == "length" else ""


def _text(quantity: Quantity, mean: complex, variance: float) -> str:
    value, deviation, unit = _figures(quantity, mean, variance)
    if quantity.kind == "contact":
        return f"{value:.0%} of the time"
    if quantity.kind == "angle":
        return f"{value:.0f}° ± {deviation:.0f}°"
    if quantity.kind == "length":
        return f"{value:.2f} ± {deviation:.2f} {unit}"
    return f"= {rounded(value, value - deviation, value + deviation)[0]} ± {deviation:.2g}"


def _to_draw(quantities: Sequence[Quantity], frames: np.ndarray) -> np.ndarray:
    values = [(each.kind, each.values(frames.astype(float))) for each in quantities]
    return np.column_stack([np.angle(own, deg=True) if kind == "angle" else np.real(own) for kind, own in values])


def _best(scores: np.ndarray, most: int) -> list[int]:
    order = np.argsort(-scores, kind="stable")[:most]
    return order[scores[order] >= _TELLING * scores[order[0]]].tolist()


@dataclass(frozen=True, eq=False)
class SetFeatures(Step):
    quantities: Sequence[Quantity]
    values: np.ndarray  # (frames, quantities); complex if any is an angle
    labels: np.ndarray
    partition: Partition
    data: Trajectories
    options: StreamOptions
    last_call: LastCall

    @classmethod
    def of(cls, data: Trajectories, counting: Counting, partition: Partition) -> "SetFeatures":
        features = data.source
        draws = np.concatenate([each.frames for each in counting.draws.values()])
        draws = draws[:: 1 + len(draws) * 16 * features.width // _SAMPLE_BYTES]  # they come state by state
        draws = np.sort(draws, order=["run", "frame"])
        spans = Spans(draws["run"], draws["frame"], draws["frame"] + 1)
        with files_kept_open:
            frames = counting.last_call.found("sample", lambda: features.read(spans)).astype(float)
        quantities = quantities_of(features.feature_names, periods_of(features))
        values = np.column_stack([each.values(frames) for each in quantities])
        return cls(quantities, values, draws["label"], partition, data, counting.options, counting.last_call)

    @cached_property
    def plane(self) -> Plane | None:
        """Where the user's coordinates are few, the two of them that follow the slow processes best."""
        if len(self.quantities) > _FEW:
            return None
        closeness = self.correlations[: max(1, self.partition.n_sets - 1)].max(axis=0, initial=0)
        columns = np.sort(np.argsort(-closeness, kind="stable")[:2])
        drawn = [self.quantities[column] for column in columns]
        names = [each.name + {"angle": " (°)", "length": " (nm)"}.get(each.kind, "") for each in drawn]
        # All are kept, since other sets may be drawn on others of them.
        of_all = remembered(
            self.data.map(partial(_to_draw, self.quantities)), "quantities", self.last_call, self.options
        )
        return Plane(open(of_all, columns=columns), names, "-features")

    @cached_property
    def _weights(self) -> np.ndarray:
        return weights_of(self.labels, self.partition.stationary)

    @cached_property
    def _in_sets(self) -> dict[int, _Spread]:
        """Those that have frames."""
        sets = self.partition.sets[self.labels]
        numbers = np.unique(sets[(sets >= 0) & (self._weights > 0)]).astype(int).tolist()
        return {number: _Spread.of(self.values, self._weights * (sets == number)) for number in numbers}

    @cached_property
    def _variances(self) -> np.ndarray:
        return np.var(self.values, axis=0)

    def _telling(self, number: int) -> list[int]:
        """Return the quantities that best tell a set from the others; first, the best against each of those."""
        if len(self._in_sets) < 2:
            return []
        own, floor = self._in_sets[number], 0.01 * self._variances + 1e-300
        against = np.array(
            [
                np.abs(own.means - other.means) / np.sqrt(own.variances + other.variances + floor)
                for other in self._in_sets.values()
                if other is not own
            ]
        )
        hardest_first = against[np.argsort(against.max(axis=1))]
        ranked = [*hardest_first.argmax(axis=1).tolist(), *_best(against.mean(axis=0), _NAMED)]
        return list(dict.fromkeys(ranked))[:_NAMED]

    def _cell(self, number: int, column: int) -> str:
        spread = self._in_sets[number]
        return _text(self.quantities[column], spread.means[column], spread.variances[column])

    @property
    def marks(self) -> list[str]:
        """What tells each set from the others."""
        marks = [_NO_FRAMES] * self.partition.n_sets
        for number in self._in_sets:
            cells = [f"{self.quantities[column].name} {self._cell(number, column)}" for column in self._telling(number)]
            marks[number] = "; ".join(cells)
        return marks

    @cached_property
    def correlations(self) -> np.ndarray:
        """(processes, quantities), from 0 to 1. That of an angle is along the direction in which it is largest."""
        weights, processes = self._weights / self._weights.sum(), self.partition.processes[self.labels]
        processes, values = processes - weights @ processes, self.values - weights @ self.values
        covariances = (processes.T * weights) @ values
        # The variance of Re(values / direction).
        directions = np.exp(1j * np.angle(covariances))
        variances = (weights @ np.abs(values) ** 2 + ((weights @ values**2) / directions**2).real) / 2
        scales = np.sqrt(np.maximum(variances, 0) * (weights @ processes**2)[:, None])
        return np.minimum(
            np.abs(covariances) / np.where(scales > 1e-12 * np.abs(self.values).max(axis=0), scales, np.inf), 1
        )

    @property
    def meanings(self) -> list[str]:
        """What moves in each process."""
        return [
            listing([f"{self.quantities[column].name} ({row[column]:.2f})" for column in _best(row, _NAMED)])
            for row in self.correlations
        ]

    def residues(self, process: int) -> list[tuple[str, float, str]]:
        """Rank the residues by the closest of their features, and name that feature."""
        row, found = self.correlations[process], dict[str, tuple[str, float, str]]()
        for column in np.argsort(-row, kind="stable").tolist():
            for residue in self.quantities[column].residues:
                found.setdefault(residue, (residue, float(row[column]), self.quantities[column].name))
        return list(found.values())

    def write(self, folder: Path) -> None:
        shown = sorted({column for number in self._in_sets for column in self._telling(number)})
        rows = [
            [number, self.quantities[c].name, *_figures(self.quantities[c], spread.means[c], spread.variances[c])]
            for number, spread in self._in_sets.items()
            for c in shown
        ]
        Table("set_features", ["set", "feature", "mean", "deviation", "unit"], rows).write(folder)
        ranked = [
            [process + 1, *each] for process in range(self.partition.n_resolved) for each in self.residues(process)
        ]
        if ranked:
            Table("residues", ["process", "residue", "correlation", "feature"], ranked).write(folder)

    def answer(self, page: Page) -> None:
        rankings = [self.residues(process)[:_RANKED] for process in range(self.partition.n_resolved)]
        if not any(len(each) > 1 for each in rankings):
            return
        page.heading("The residues behind each process")
        for process, ranked in enumerate(rankings):
            names, correlations = [name for name, _, _ in ranked], np.array([value for _, value, _ in ranked])
            page.paragraph(
                f"Process {process + 1}: {', '.join(names[place] for place in _best(correlations, _RANKED))}."
            )
            if process < _MOST_DRAWN:
                numbers = Table(f"residues-{process + 1}", ["residue", "correlation", "feature"], ranked)
                page.picture(
                    partial(ranking, names, correlations, process), f"Residues of process {process + 1}", numbers
                )
        page.note("A residue has the correlation of the closest of its features. residues.csv ranks them all.")


@dataclass(frozen=True, eq=False)
class SetLabels(Step):
    """Stands for `SetFeatures` where the runs are labels, and so have none."""

    partition: Partition
    plane: None = None
    meanings: None = None

    @property
    def marks(self) -> list[str]:
        """The states of each set, the most populated first."""
        sets, stationary, marks = self.partition.sets, self.partition.stationary, []
        for number in range(self.partition.n_sets):
            own = np.flatnonzero((sets == number) & (stationary > 0))
            own = own[np.argsort(-stationary[own], kind="stable")].tolist()
            marks.append(f"state{'s' * (len(own) > 1)} {listing(own, _NAMED_LABELS)}" if own else _NO_FRAMES)
        return marks


def describe_sets(counting: Counting, partition: Partition) -> SetFeatures | SetLabels:
    if counting.coordinates is None:
        return SetLabels(partition)
    return SetFeatures.of(counting.coordinates.linear.original, counting, partition)
