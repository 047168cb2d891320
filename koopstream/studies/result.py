"""`Study`: what `koopstream.study` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.display import Described, interval_text
from ..base.errors import listing
from ..base.facts import Doubt
from ..base.storable import stored
from ..engine.store import codec
from ..kinetics.binding import Binding
from ..kinetics.rate_model import verdict_rows
from ..kinetics.systems import SystemKinetics, quoted_processes
from ..markov.metastable import Metastable
from ..markov.msm import MarkovModel


@stored("study")
@dataclass(frozen=True, eq=False, repr=False)
class Study(Described, codec.Saveable):
    """The figures of a study. Times are in `unit`, and intervals are at 95 %.

    Attributes
    ----------
    timescales : (processes,) ndarray
        Slowest first. Quote only those that are `resolved`.
    intervals : (processes, 2) ndarray
    resolved : (processes,) ndarray of bool
    populations : (sets,) ndarray
        Largest first; empty where there are no sets.
    population_intervals : (sets, 2) ndarray
    unit : str
    markov : MarkovModel
        The familiar check, at the lag in `choices`. Its `assign` gives frames of the chosen features the labels that
        `sets` takes.
    sets : RateModel or None
        With the rates, passage times and pathways; None if nothing is resolved, or nothing is metastable. Biased
        runs give `Metastable` sets, of which only the populations hold.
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
        Where a ligand binds and leaves.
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

    @property
    def systems(self) -> dict[str, SystemKinetics]:
        """Where there are several, the figures of each by its name. Those of the study itself are then NaN."""
        return {each.name: each for each in self._systems}

    def description(self) -> dict[str, str]:
        doubts = self.doubts or [
            None if is_resolved else Doubt("unresolved", "the report") for is_resolved in self.resolved
        ]
        rows = verdict_rows(quoted_processes(self.timescales, self.intervals, doubts), self.unit)
        if not self.resolved.any() and self.sets is None:
            rows = {"result": "Nothing is resolved.", **rows}
        if self.sets is not None:
            rows["populations"] = listing(list(map(interval_text, self.populations, self.population_intervals)))
        for name, value, ends in zip(self.observables, self.observed, self.observed_intervals, strict=False):
            rows[f"mean {name}"] = interval_text(value, ends)
        if self.binding is not None:
            rows |= self.binding.description()
        if self.systems:
            rows = {
                f"{name}: {key}": text
                for name, each in self.systems.items()
                for key, text in each.description().items()
            }
        return rows | {"chosen": "; ".join(f"{k} {v}" for k, v in self.choices.items()), "report": self.report}


def without_timescales(doubt: Doubt, markov: MarkovModel, sets: Metastable | None, n_sets: int) -> Study:
    """Return a study whose figures are all NaN."""
    return Study(
        timescales=np.full(1, np.nan),
        intervals=np.full((1, 2), np.nan),
        resolved=np.zeros(1, bool),
        doubts=(doubt,),
        populations=np.full(n_sets, np.nan),
        population_intervals=np.full((n_sets, 2), np.nan),
        unit=markov.unit,
        markov=markov,
        sets=sets,
    )


def study_summary(study: Study) -> dict[str, Any]:
    """Return the figures for programs."""
    plain = {name: value for name, value in vars(study).items() if name not in ("markov", "sets", "_systems")}
    of_sets = study.sets.summary() if study.sets is not None and not study.systems else {}
    between = (
        "passage_times",
        "passage_intervals",
        "rates",
        "rate_intervals",
        "observed_by_set",
        "observed_by_set_intervals",
    )
    systems = {name: each.summary() for name, each in study.systems.items()}
    return {**plain, **{name: of_sets.get(name, []) for name in between}, "systems": systems, "lag": study.markov.lag}
