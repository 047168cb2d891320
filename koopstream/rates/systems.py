"""`SystemKinetics`: the figures of one system on sets that several share, and how they differ from the first's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.display import Described, description_of, interval_text, number_text
from ..base.errors import listing
from ..base.facts import Doubt
from ..base.storable import stored
from ..resampling.bootstrap import Bootstrap, ends_of
from ..selection.processes import Process
from .binding import Binding
from .kinetics import Kinetics
from .matrices import populations_of
from .model import RateModel, doubt_of_sets, observable_names_of, resamples_of, verdict_rows

STAYS = Doubt("it stays in one set", "runs that start in the other sets, or on the barriers")


@stored("system_kinetics")
@dataclass(frozen=True, eq=False, repr=False)
class SystemKinetics(Described):
    """One system of a study, on the sets that all share. Times are in `unit`, and intervals are at 95 %.

    A set that it never visits has the population 0. The interval then ends at a bound, which holds if the set lives no
    longer than in the system that does visit it. Figures that the runs cannot give are NaN.

    Attributes
    ----------
    name, unit : str
    timescales : (processes,) ndarray
        Slowest first. Quote only those that are `resolved`.
    intervals : (processes, 2) ndarray
    doubts : tuple
        For each timescale, None if it is resolved, and else the `reason` and the `cure`.
    visited : (sets,) ndarray of bool
    populations : (sets,) ndarray
    population_intervals : (sets, 2) ndarray
    rates, passage_times : (sets, sets) ndarray
    rate_intervals, passage_intervals : (sets, sets, 2) ndarray
    doubt_of_sets : Doubt or None
        Why populations and rates cannot be quoted, if they cannot.
    observed : (observables,) ndarray
        Their means at equilibrium.
    observed_intervals : (observables, 2) ndarray
    sets : RateModel or None
        On just the sets that it visits, in their order.
    ddG : (sets,) ndarray
        ΔΔG in kT: the free energy of each set above that of set 0, less the same in the first system.
    ddG_intervals : (sets, 2) ndarray
    rate_ratios : (sets, sets) ndarray
        Its rates over those of the first system.
    rate_ratio_intervals : (sets, sets, 2) ndarray
    doubt_of_differences : Doubt or None
        Why ΔΔG and the ratios cannot be quoted: the `doubt_of_sets` of this system or of the first.
    binding : Binding or None
        Of its ligand, if it has one that binds and leaves.
    """

    name: str
    unit: str
    timescales: np.ndarray
    intervals: np.ndarray
    doubts: tuple[Doubt | None, ...]
    visited: np.ndarray
    populations: np.ndarray
    population_intervals: np.ndarray
    rates: np.ndarray
    rate_intervals: np.ndarray
    passage_times: np.ndarray
    passage_intervals: np.ndarray
    doubt_of_sets: Doubt | None
    observed: np.ndarray
    observed_intervals: np.ndarray
    sets: RateModel | None
    ddG: np.ndarray
    ddG_intervals: np.ndarray
    rate_ratios: np.ndarray
    rate_ratio_intervals: np.ndarray
    doubt_of_differences: Doubt | None = None
    binding: Binding | None = None

    @property
    def resolved(self) -> np.ndarray:
        """Whether each timescale can be quoted, of shape (processes,)."""
        return np.array([doubt is None for doubt in self.doubts])

    def _summary(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "sets"} | {"resolved": self.resolved}

    def _title(self) -> str:
        return f"System {self.name}"

    def _description(self) -> dict[str, str]:
        rows = verdict_rows(quoted_processes(self.timescales, self.intervals, self.doubts), self.unit)
        if np.isfinite(self.populations).any():
            rows["populations"] = listing(list(map(bounded_text, self.populations, self.population_intervals)))
        if np.isfinite(self.rate_ratios).any() or np.nan_to_num(self.ddG).any():
            rows["ΔΔG (kT)"] = listing(list(map(bounded_text, self.ddG[1:], self.ddG_intervals[1:])))
            if self.doubt_of_differences:
                rows["doubt on ΔΔG"] = str(self.doubt_of_differences)
        return rows | (description_of(self.binding) if self.binding else {})


def quoted_processes(timescales: np.ndarray, intervals: np.ndarray, doubts: Sequence[Doubt | None]) -> list[Process]:
    figures = zip(timescales, intervals, doubts, strict=True)
    return [Process(time, low, high, np.nan, doubt) for time, (low, high), doubt in figures]


def bounded_text(value: float, ends: np.ndarray) -> str:
    """Write a figure with its interval, or just its bound where a set was never visited."""
    low, high = ends
    if value in (0, -np.inf) and low == value and high > low:
        return f"below {number_text(high, 2)}" if np.isfinite(high) and (value or high < 1) else "not visited"
    if value == np.inf:
        return f"above {number_text(low, 2)}" if np.isfinite(low) else "not visited"
    return "unknown" if np.isnan(value) else interval_text(value, ends)


def figures_of(name: str, kinetics: Kinetics, visited: np.ndarray, bounds: np.ndarray) -> SystemKinetics:
    """`kinetics` has the sets that are `visited`, in their order. `bounds` are on the populations of the others."""
    n, model, sets, processes = len(visited), kinetics.model, kinetics.sets, kinetics.processes
    stays = bool(n > 1 and visited.sum() == 1)
    # The last axis has a value and the two ends of its interval.
    populations, rates, times = np.full((n, 3), np.nan), np.full((n, n, 3), np.nan), np.full((n, n, 3), np.nan)
    if sets is not None and visited.any():
        populations[visited] = np.column_stack([sets.populations, sets.population_intervals])
        rates[np.ix_(visited, visited)] = np.dstack([sets.rates, sets.rate_intervals])
        times[np.ix_(visited, visited)] = np.dstack([sets.passage_times, sets.passage_intervals])
    elif stays:
        populations[visited] = 1, max(0, 1 - bounds[~visited].sum()), 1
        processes = [Process(np.nan, np.nan, np.nan, np.nan, STAYS), *processes]
    if np.isfinite(populations).any():
        populations[~visited] = np.outer(bounds[~visited], [0, 0, 1])
    observed = np.full((len(observable_names_of(model)), 3), np.nan)
    if len(observed) and (model.resolved.any() or sets is not None):
        observed = np.column_stack([model.observed, model.observed_intervals])
    return SystemKinetics(
        name=name,
        unit=model.unit,
        timescales=np.array([process.timescale for process in processes]),
        intervals=np.array([(process.low, process.high) for process in processes]),
        doubts=tuple(process.doubt for process in processes),
        visited=visited,
        populations=populations[:, 0],
        population_intervals=populations[:, 1:],
        rates=rates[..., 0],
        rate_intervals=rates[..., 1:],
        passage_times=times[..., 0],
        passage_intervals=times[..., 1:],
        doubt_of_sets=STAYS if stays else doubt_of_sets(model),
        observed=observed[:, 0],
        observed_intervals=observed[:, 1:],
        sets=sets if visited.any() else None,
        ddG=np.full(n, np.nan),
        ddG_intervals=np.full((n, 2), np.nan),
        rate_ratios=np.full((n, n), np.nan),
        rate_ratio_intervals=np.full((n, n, 2), np.nan),
    )


def _resampled(system: SystemKinetics, figures: Callable[[np.ndarray], np.ndarray]) -> Bootstrap | None:
    """Return a function of the rates, which has an axis or two for the sets, on all the shared sets."""

    def on_shared_sets(rates: np.ndarray) -> np.ndarray:
        own = figures(rates)
        found = np.full((len(system.visited),) * own.ndim, np.nan)
        found[np.ix_(*[system.visited] * own.ndim)] = own
        return found

    return None if system.sets is None else resamples_of(system.sets, on_shared_sets)


def _ratios(
    system: SystemKinetics, first: SystemKinetics, figures: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return figures of a system over those of the first, and their intervals."""
    own, other = _resampled(system, figures), _resampled(first, figures)
    if own is None or other is None or not len(own.samples) == len(other.samples) > 0:
        return None
    # Both drew their folds alike, and independent systems must not.
    ratios = replace(own, estimate=own.estimate / other.estimate, samples=own.samples / other.samples[::-1])
    return ratios.estimate, ends_of(ratios, "log")


def _energy_ends(system: SystemKinetics) -> np.ndarray:
    """Return the least and the most free energy that the intervals allow each set above set 0."""
    return np.log(system.population_intervals[0] / system.population_intervals[:, ::-1])


def compared(system: SystemKinetics, first: SystemKinetics) -> SystemKinetics:
    """Add ΔΔG and the ratios of the rates."""
    if not len(system.visited):
        return system

    def odds(rates: np.ndarray) -> np.ndarray:
        populations = populations_of(rates)
        return populations[0] / populations

    with np.errstate(divide="ignore", invalid="ignore"):
        ddG = np.log((system.populations[0] / system.populations) / (first.populations[0] / first.populations))
        ends = _energy_ends(system) - _energy_ends(first)[:, ::-1]  # which serves where one end is only a bound
        if system.visited[0] and first.visited[0] and (found := _ratios(system, first, odds)):
            ends = np.where(np.isfinite(ddG)[:, None], np.log(found[1]), ends)
        if system is first:
            ends = np.column_stack([ddG, ddG])
        elif found := _ratios(system, first, lambda rates: np.where(np.eye(len(rates)), np.nan, rates)):
            system = replace(system, rate_ratios=found[0], rate_ratio_intervals=found[1])
    if np.isfinite(system.populations[0] + first.populations[0]):
        ddG[0], ends[0] = 0, 0
    ends[np.isnan(ddG)] = np.nan
    doubt = system.doubt_of_sets or first.doubt_of_sets
    return replace(system, ddG=ddG, ddG_intervals=ends, doubt_of_differences=doubt)
