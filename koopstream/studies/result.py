"""`Study`: what `koopstream.study` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.estimates import Estimated, Estimates
from ..base.facts import POOLED, Doubt
from ..base.storable import stored
from ..engine.store import codec
from ..kinetics.binding import Binding
from ..kinetics.landscape import Landscape
from ..kinetics.systems import SystemKinetics
from ..kinetics.verdict import Process
from ..markov.metastable import Metastable
from ..markov.model import MarkovModel

# The figures that a study has of its one system, under the same names.
_OF_SYSTEM = (
    *("timescales", "intervals", "resolved", "doubts", "populations", "population_intervals", "unit"),
    *("observed", "observed_intervals", "binding"),
)
_ALSO_IN_JSON = (
    *("passage_times", "passage_intervals", "rates", "rate_intervals"),
    *("observed_by_set", "observed_by_set_intervals"),
)


def no_timescale(doubt: Doubt) -> list[Process]:
    return [Process.unknown(doubt)]


def _as_a_whole(systems: Sequence[SystemKinetics]) -> SystemKinetics:
    """Several systems have no timescale and no populations together."""
    first = systems[0]
    return first if len(systems) == 1 else SystemKinetics.of("", first.unit, no_timescale(POOLED), len(first.visited))


@stored("study")
@dataclass(frozen=True, eq=False, repr=False)
class Study(Estimated, codec.Saveable):
    """The results of a study. Times are in `unit`, and intervals are at 95 %.

    What is not resolved is NaN, and `fitted` has what the fit gave. An interval with only its lower end is a bound.

    Attributes
    ----------
    timescales : (processes,) ndarray
        Slowest first.
    intervals : (processes, 2) ndarray
    resolved : (processes,) ndarray of bool
    populations : (sets,) ndarray
        At equilibrium, the largest first; empty where the sets are not those of a rate model.
    population_intervals : (sets, 2) ndarray
    unit : str
    markov : MarkovModel
        The Markov state model, at the lag in `choices`. Its `assign` gives frames of the chosen features the labels
        that `sets` takes.
    sets : RateModel, Metastable or None
        With the rates, passage times and pathways. Where there is no rate model of sets, these are `Metastable` sets
        that only label frames; of biased runs, their populations hold too. None if no process outlasts the lag.
    choices : dict
        What was chosen, by option.
    report : str
        The path of the page.
    doubts : tuple
        For each timescale, None if it is resolved, and else the `reason` and the `cure`.
    observables : tuple of str
        Their names.
    observed : (observables,) ndarray
        Their means at equilibrium. `sets` has those in each set, and predicts their relaxation.
    observed_intervals : (observables, 2) ndarray
    binding : Binding or None
        The binding constants, if there is a ligand and the sets separate bound from free.
    """

    timescales: np.ndarray
    intervals: np.ndarray
    resolved: np.ndarray
    populations: np.ndarray
    population_intervals: np.ndarray
    unit: str
    markov: MarkovModel
    sets: Metastable | None
    choices: Mapping[str, str] = field(default_factory=dict)
    report: str = ""
    doubts: tuple[Doubt | None, ...] = ()
    observables: tuple[str, ...] = ()
    observed: np.ndarray = field(default_factory=lambda: np.zeros(0))
    observed_intervals: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    binding: Binding | None = None
    _systems: tuple[SystemKinetics, ...] = ()

    @classmethod
    def of(cls, systems: Sequence[SystemKinetics], **others: Any) -> Study:
        whole = _as_a_whole(systems)
        figures = {name: getattr(whole, name) for name in _OF_SYSTEM}
        return cls(**figures, **others, observables=systems[0].observable_names, _systems=tuple(systems))

    def with_systems(self, change: Callable[[SystemKinetics], SystemKinetics], **others: Any) -> Study:
        """Return it with each system changed, and its own figures with them."""
        kept = {name: getattr(self, name) for name in ("markov", "sets", "choices", "report")}
        return Study.of(list(map(change, self._systems)), **kept | others)

    @property
    def fitted(self) -> Study:
        """The same result with nothing withheld, for looking into a doubt. Do not quote its numbers."""
        return self.with_systems(
            lambda each: replace(each.fitted, binding=each.binding and each.binding.fitted),
            markov=self.markov.fitted,
            sets=self.sets and self.sets.fitted,
        )

    @property
    def systems(self) -> dict[str, SystemKinetics]:
        """The results of each system by name, if there are several. The study's own numbers are then NaN."""
        return {each.name: each for each in self._systems if each.name}

    @property
    def landscape(self) -> Landscape | None:
        """The share of the frames in each set, its crispness and the events; None with several systems, or no sets."""
        return _as_a_whole(self._systems).landscape

    @property
    def estimates(self) -> Estimates:
        return Estimates(*(each.estimates for each in self._systems))

    def description(self) -> dict[str, str]:
        is_empty = not any(each.resolved.any() or len(each.visited) for each in self._systems)
        rows = {"result": "Nothing is resolved."} if is_empty else {}
        for each in self._systems:
            rows |= {f"{each.name}: " * bool(each.name) + key: text for key, text in each.description().items()}
        return rows | {"chosen": "; ".join(f"{k} {v}" for k, v in self.choices.items()), "report": self.report}

    def summary(self) -> dict[str, Any]:
        whole = _as_a_whole(self._systems).figures_for_json()
        return {
            **{name: whole[name] for name in (*_OF_SYSTEM, "landscape")},
            **{name: [] if self.systems else whole[name] for name in _ALSO_IN_JSON},
            **{name: getattr(self, name) for name in ("observables", "choices", "report")},
            "systems": {name: each.figures_for_json() for name, each in self.systems.items()},
            "lag": self.markov.lag,
            **super().summary(),
        }
