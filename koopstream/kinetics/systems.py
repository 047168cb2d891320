"""Several systems on shared sets: finding those sets, and the figures of each system on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.estimates import Estimates, Withholding
from ..base.facts import Doubt
from ..base.storable import stored
from ..engine.resampling.bootstrap import Bootstrap, ends_of
from .binding import CONSTANTS, Binding
from .count_windows import shares
from .estimates import differences, in_brief, kinetic_estimates
from .kinetics import Kinetics
from .landscape import Landscape, count_row
from .rate_fit import fit_rates
from .rate_matrices import populations_of
from .rate_model import RateModel, reordered, resamples_of
from .verdict import Process, quoted_timescales, withholds

_WITHIN_WELL = 3  # standard deviations
_VISITED = 0.02  # of a system's frames, beyond those that flicker in from its other sets
_UNSEEN_EVENTS = 3  # the 95 % limit on the mean of a count that came out as 0
STAYS = Doubt("it stays in one set", "runs that start in the other sets, or on the barriers")

_DIFFERENCES = ("ddG", "ddG_intervals", "rate_ratios", "rate_ratio_intervals")
_OF_SETS = (
    *("populations", "population_intervals", "rates", "rate_intervals", "passage_times", "passage_intervals"),
    *("observed", "observed_intervals", "observed_by_set", "observed_by_set_intervals"),
)


def _bounded(
    values: np.ndarray, intervals: np.ndarray, sides: np.ndarray, extremes: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Leave only the upper end where `sides` is −1 and only the lower where it is 1, unless that says nothing."""
    ends = np.where(np.column_stack([sides < 0, sides > 0]), np.nan, intervals)
    return np.where(sides, np.nan, values), np.where((sides != 0)[:, None] & np.isin(ends, extremes), np.nan, ends)


def _sampled(kinetics: Kinetics) -> np.ndarray:
    return shares(kinetics.counts[kinetics.counts.lags[0]].sum(axis=1))


def wells_of(kinetics: Kinetics) -> np.ndarray:
    """Return each well's distribution over the labels. A system without sets is one well."""
    model = kinetics.model
    if not len(model.rates):
        return _sampled(kinetics)[None]
    wells = np.zeros((len(model.rates), kinetics.counts.n_states))
    wells[:, model.states] = shares(model.memberships.T * model.stationary)
    return wells


@dataclass(frozen=True, eq=False)
class SharedSets:
    wells: np.ndarray  # (sets, labels), each as the system has it that brought it in
    lifetimes: np.ndarray  # in that system; NaN if it never leaves
    centres: np.ndarray  # (labels, coordinates)

    @classmethod
    def of(cls, systems: Sequence[Kinetics], centres: np.ndarray) -> "SharedSets":
        """Take the wells of the system that has most, and add those of the others that lie apart from all so far."""
        found = cls(np.zeros((0, len(centres))), np.zeros(0), centres)
        for kinetics in sorted(systems, key=lambda each: -len(each.model.rates)):
            wells, rates = wells_of(kinetics), kinetics.model.rates
            lifetimes = -1 / np.minimum(np.diagonal(rates), -1e-300) if len(rates) else np.full(1, np.nan)
            is_new = wells @ found._is_covered() < 0.5
            found = cls(np.r_[found.wells, wells[is_new]], np.r_[found.lifetimes, lifetimes[is_new]], centres)
        first = np.zeros(len(centres))
        first[systems[0].model.states] = systems[0].model.stationary
        order = np.argsort(-np.bincount(found.set_of_label, first, len(found.wells)), kind="stable")
        return cls(found.wells[order], found.lifetimes[order], centres)

    @classmethod
    def listed(cls, systems: Sequence[Kinetics], sets: Sequence[Sequence[int]], centres: np.ndarray) -> "SharedSets":
        """Take the user's lists of labels, in their order."""
        sampled = sum(map(_sampled, systems))
        wells = shares(np.array([np.isin(np.arange(len(centres)), labels) * sampled for labels in sets]))
        if not wells.any(axis=1).all():
            raise InputError(
                f"No frame has a label of set {wells.any(axis=1).argmin()}. List labels that the runs have."
            )
        return cls(wells, np.full(len(sets), np.nan), centres)

    def _distances(self) -> np.ndarray:
        """From the middle of each well to each state."""
        return np.linalg.norm((self.wells @ self.centres)[:, None] - self.centres, axis=2)

    def _is_covered(self) -> np.ndarray:
        """Mark the states within a well, or nearer to it than halfway to the next, as a mutant may shift it."""
        distances, middles = self._distances(), self.wells @ self.centres
        reaches = _WITHIN_WELL * np.sqrt((self.wells * distances**2).sum(axis=1))
        if len(middles) > 1:
            reaches = np.maximum(reaches, np.sort(np.linalg.norm(middles[:, None] - middles, axis=2))[:, 1] / 2)
        return (distances <= reaches[:, None] + 1e-12).any(axis=0)

    @property
    def set_of_label(self) -> np.ndarray:
        """A state goes to the well that has it most, and one that hardly any has to the nearest."""
        is_held = self.wells.max(axis=0) > 0.1 / len(self.centres)
        return np.where(is_held, self.wells.argmax(axis=0), self._distances().argmin(axis=0))

    def _in_sets(self, distributions: np.ndarray) -> np.ndarray:
        return distributions @ np.eye(len(self.wells))[self.set_of_label]

    def sampled(self, kinetics: Kinetics) -> np.ndarray:
        """Return the share of a system's frames in each set, without those that only flicker there."""
        found = np.linalg.lstsq(self._in_sets(self.wells).T, self._in_sets(_sampled(kinetics)))[0]
        return shares(np.maximum(found, 0))

    def bounds(self, kinetics: Kinetics) -> np.ndarray:
        """Return the most population that each set can have in a system that is not seen to enter it."""
        duration = kinetics.counts.record.ledger.n_frames * kinetics.model.time_step
        return np.fmin(self.sampled(kinetics) + _UNSEEN_EVENTS * self.lifetimes / duration, 1)

    def fitted(self, kinetics: Kinetics, first_lag: int | None, seed: int) -> tuple[Kinetics, np.ndarray] | None:
        """Return the kinetics of a system on the sets that it visits, in their order, and a mask of those sets.

        Return None if its wells are not those of the other systems.
        """
        matches = self._in_sets(wells_of(kinetics)).argmax(axis=1)
        is_visited = np.isin(np.arange(len(self.wells)), matches) | (self.sampled(kinetics) > _VISITED)
        if is_visited.sum() != len(matches) or len(set(matches)) != len(matches):
            sets = [np.flatnonzero(self.set_of_label == number).tolist() for number in np.flatnonzero(is_visited)]
            try:
                model, _ = fit_rates(kinetics.counts, sets=sets, seed=seed, first_lag=first_lag)
            except InputError:  # its counts give no rates between these sets
                return None
            kinetics = replace(kinetics, model=model.fitted, given_sets=sets)
            matches = self._in_sets(wells_of(kinetics))[:, is_visited].argmax(axis=1)
            if len(set(matches)) != is_visited.sum():
                return None
        if len(kinetics.model.rates):
            kinetics = replace(kinetics, model=reordered(kinetics.model, np.argsort(matches)))
        return kinetics, is_visited


@stored("system_kinetics")
@dataclass(frozen=True, eq=False, repr=False)
class SystemKinetics(Withholding):
    """One system of a study, on the sets that all share. Times are in `unit`, and intervals are at 95 %.

    Numbers that the runs cannot give are NaN, and `fitted` has what the fit gave. Where only one end of an interval is
    left, it is a bound. So a set that the system never visits has a highest population, which holds if the set lives
    no longer than in the system that does visit it.

    Attributes
    ----------
    name, unit : str
    timescales : (processes,) ndarray
        Slowest first.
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
    observable_names : tuple of str
    observed : (observables,) ndarray
        Their means at equilibrium.
    observed_intervals : (observables, 2) ndarray
    observed_by_set : (sets that it visits, observables) ndarray
    observed_by_set_intervals : (sets that it visits, observables, 2) ndarray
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
    is_compared : bool
        Whether there is a first system other than this one.
    binding : Binding or None
        The constants of its ligand, if it has one and the sets separate bound from free.
    landscape : Landscape or None
        The share of its frames in each set, how crisp that is, and the events between the sets.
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
    landscape: Landscape | None = None
    is_compared: bool = False
    observable_names: tuple[str, ...] = ()
    observed_by_set: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    observed_by_set_intervals: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 2)))

    @classmethod
    def of(cls, name: str, unit: str, processes: Sequence[Process], n_sets: int, **known: Any) -> "SystemKinetics":
        """Return a system whose other figures are NaN, but for those that are `known`."""
        n, n_observables = n_sets, len(known.get("observable_names", ()))
        shapes = {
            ("populations", "population_intervals"): (n,),
            ("rates", "rate_intervals"): (n, n),
            ("passage_times", "passage_intervals"): (n, n),
            ("observed", "observed_intervals"): (n_observables,),
            ("observed_by_set", "observed_by_set_intervals"): (0, n_observables),
            ("ddG", "ddG_intervals"): (n,),
            ("rate_ratios", "rate_ratio_intervals"): (n, n),
        }
        figures: dict[str, Any] = {"visited": np.ones(n, bool), "doubt_of_sets": None, "sets": None}
        for (values, intervals), shape in shapes.items():
            figures |= {values: np.full(shape, np.nan), intervals: np.full((*shape, 2), np.nan)}
        timescales = np.array([process.timescale for process in processes])
        ends = np.array([(process.low, process.high) for process in processes])
        return cls(name, unit, timescales, ends, tuple(process.doubt for process in processes), **figures | known)

    @property
    def resolved(self) -> np.ndarray:
        """Whether each timescale can be quoted, of shape (processes,)."""
        return np.array([doubt is None for doubt in self.doubts])

    def quoted(self) -> "SystemKinetics":
        """Return it with NaN for all that its doubts leave open."""
        rows = zip(self.timescales, self.intervals, self.doubts, strict=True)
        processes = [Process(time, low, high, np.nan, doubt) for time, (low, high), doubt in rows]
        figures: dict[str, Any] = quoted_timescales(processes)
        figures["sets"] = self.sets and self.sets.quoted()
        figures["populations"], figures["population_intervals"] = _bounded(
            self.populations, self.population_intervals, np.where(self.visited, 0, -1), (0, 1)
        )
        infinite = np.where(np.isinf(self.ddG), np.sign(self.ddG), 0)
        figures["ddG"], figures["ddG_intervals"] = _bounded(self.ddG, self.ddG_intervals, infinite, (-np.inf, np.inf))
        for doubt, names in ((self.doubt_of_sets, _OF_SETS), (self.doubt_of_differences, _DIFFERENCES)):
            if withholds(doubt) and doubt != STAYS:
                figures |= {name: np.full_like(getattr(self, name), np.nan) for name in names}
        return self.withholding(**figures)

    @property
    def estimates(self) -> Estimates:
        own = kinetic_estimates(self, np.flatnonzero(self.visited).tolist())
        against_first = differences(self) if self.is_compared else ()
        of_ligand = self.binding.estimates if self.binding else ()
        return Estimates(own, against_first, of_ligand, self._counted).of_system(self.name)

    @property
    def _counted(self) -> Estimates:
        if self.landscape is None:
            return Estimates()
        events = {"binding": self.binding.n_on, "unbinding": self.binding.n_off} if self.binding else {}
        rows = (count_row(f"{way}_events", n, f"{way} events") for way, n in events.items() if not np.isnan(n))
        return Estimates(self.landscape.estimates, rows)

    def figures_for_json(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name not in ("sets", "_fit")}
        plain |= {"binding": self.binding and self.binding.figures_for_json()}
        return plain | {"resolved": self.resolved, "landscape": self.landscape and dict(vars(self.landscape))}

    def summary(self) -> dict[str, Any]:
        return self.figures_for_json() | super().summary()

    def _title(self) -> str:
        return f"System {self.name}"

    def description(self) -> dict[str, str]:
        circumstances = self.binding.circumstances() if self.binding else {}
        counted = self.landscape.description() if self.landscape else {}
        return in_brief(self.estimates.of_system(""), "ddG", *CONSTANTS).as_lines() | counted | circumstances


def figures_of(name: str, kinetics: Kinetics, visited: np.ndarray, bounds: np.ndarray) -> SystemKinetics:
    """`kinetics` has the sets that are `visited`, in their order. `bounds` are on the populations of the others."""
    n, model, processes = len(visited), kinetics.model, kinetics.processes
    sets, stays = kinetics.sets if visited.any() else None, bool(n > 1 and visited.sum() == 1)
    if stays and sets is None:
        processes = [Process.unknown(STAYS), *processes]
    doubt, names = STAYS if stays else model.doubt_of_sets, model.observable_names
    known = {"visited": visited, "doubt_of_sets": doubt, "sets": sets, "observable_names": names}
    found = SystemKinetics.of(name, model.unit, processes, n, **known)
    if sets is not None:
        found.populations[visited], found.population_intervals[visited] = sets.populations, sets.population_intervals
        for figure in ("rates", "rate_intervals", "passage_times", "passage_intervals"):
            getattr(found, figure)[np.ix_(visited, visited)] = getattr(sets, figure)
    elif stays:
        found.populations[visited], found.population_intervals[visited] = 1, (max(0, 1 - bounds[~visited].sum()), 1)
    if sets is not None or stays:
        found.populations[~visited], found.population_intervals[~visited] = 0, np.outer(bounds[~visited], [0, 1])
    if names:
        found = replace(found, observed=model.observed, observed_intervals=model.observed_intervals)
    if names and sets is not None:
        by_set, ends = sets.observed_by_set, sets.observed_by_set_intervals
        found = replace(found, observed_by_set=by_set, observed_by_set_intervals=ends)
    return found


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
    is_first = system is first

    def odds(rates: np.ndarray) -> np.ndarray:
        populations = populations_of(rates)
        return populations[0] / populations

    with np.errstate(divide="ignore", invalid="ignore"):
        ddG = np.log((system.populations[0] / system.populations) / (first.populations[0] / first.populations))
        ends = _energy_ends(system) - _energy_ends(first)[:, ::-1]  # which serves where one end is only a bound
        if system.visited[0] and first.visited[0] and (found := _ratios(system, first, odds)):
            ends = np.where(np.isfinite(ddG)[:, None], np.log(found[1]), ends)
        if is_first:
            ends = np.column_stack([ddG, ddG])
        elif found := _ratios(system, first, lambda rates: np.where(np.eye(len(rates)), np.nan, rates)):
            system = replace(system, rate_ratios=found[0], rate_ratio_intervals=found[1])
    if np.isfinite(system.populations[0] + first.populations[0]):
        ddG[0], ends[0] = 0, 0
    ends[np.isnan(ddG)] = np.nan
    doubt = system.doubt_of_sets or first.doubt_of_sets
    return replace(system, ddG=ddG, ddG_intervals=ends, doubt_of_differences=doubt, is_compared=not is_first)
