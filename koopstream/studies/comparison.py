"""The step from counts to kinetics, for several systems: shared sets, and each system's own figures."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..base.display import interval_text
from ..base.errors import InputError, collecting_warnings, listing, warn
from ..base.facts import POOLED, Doubt
from ..kinetics.kinetics import Kinetics
from ..kinetics.rate_fit import rate_model
from ..kinetics.rate_model import RateModel, observable_names_of, reordered
from ..kinetics.systems import STAYS, SharedSets, SystemKinetics, bounded_text, compared, figures_of, quoted_processes
from ..markov.msm import msm
from ..plots.sets import populations_by_system
from .counting import Counting
from .description import Description
from .kinetics import doubted, lag_choices, partition_of, rate_call, rate_methods, sets_choice
from .report.page import Page
from .report.rate_sections import between_sets, checks_of_states, headline_of, lags_of
from .report.tables import Table, file_names
from .result import Study, without_timescales
from .runs import Runs
from .script import as_ranges
from .sections import draw_kinetics
from .step import Choice, Step, StudyOptions
from .tables import reason_of, write_by_system, write_kinetics

_APART = Doubt("its wells are not those of the other systems", "features that mean the same in all, or a study of each")


def _own_kinetics(counting: Counting, name: str, given: StudyOptions) -> Kinetics:
    """A system that lacks some of the sets that were asked for keeps those that it has."""
    fit = partial(Kinetics.of, counting.counts[name], given.lag, seed=given.seed)
    with collecting_warnings(mute=True):
        try:
            kinetics = fit()
        except InputError as error:
            raise InputError(f"The runs of {name} give no model. {error}") from None
        if given.sets and len(kinetics.model.rates) != given.sets:
            with suppress(InputError):
                asked = fit(given.sets)
                kinetics = asked if asked.model.resolved.all() or len(kinetics.model.rates) > given.sets else kinetics
    return kinetics


@dataclass(frozen=True, eq=False)
class Comparison(Step):
    counting: Counting
    kinetics: Mapping[str, Kinetics]
    systems: Sequence[SystemKinetics]
    set_of_label: np.ndarray
    given: StudyOptions

    @classmethod
    def of(cls, counting: Counting, runs: Runs, given: StudyOptions) -> "Comparison":
        kinetics = {name: _own_kinetics(counting, name, given) for name in counting.counts}
        shared = SharedSets.of(list(kinetics.values()), np.asarray(counting.clustering.states.centres))
        n_sets, systems = len(shared.wells) * (len(shared.wells) > 1), []
        for name, own in kinetics.items():
            visited, doubt = np.zeros(n_sets, bool), None
            try:
                with collecting_warnings(mute=True):
                    own, visited = shared.fitted(own, given.lag or 0, given.seed) if n_sets else (own, visited)
            except InputError:
                doubt = _APART
            for text in own.model.warnings:
                warn(f"Of {name}: {text}")
            own_runs = runs.subset(counting.extras.systems[name])
            kinetics[name] = own = replace(own, model=doubted(own.model, counting.coordinates.tested, own_runs))
            figures = figures_of(name, own, visited, shared.bounds(own)[:n_sets])
            systems.append(replace(figures, doubt_of_sets=doubt or figures.doubt_of_sets))
        set_of_label = shared.set_of_label if n_sets else np.full(len(shared.centres), -1)
        return cls(counting, kinetics, [compared(each, systems[0]) for each in systems], set_of_label, given)

    @property
    def _n_sets(self) -> int:
        return len(self.systems[0].visited)

    @cached_property
    def description(self) -> Description:
        """The processes are those of the system that resolves most, and the sets have the frames of all."""
        partitions = [partition_of(each, self.set_of_label, self._n_sets) for each in self.kinetics.values()]
        stationary = np.mean([each.stationary for each in partitions], axis=0)
        return Description.of(
            self.counting, max(partitions, key=lambda each: each.n_resolved)._replace(stationary=stationary)
        )

    def _pooled_sets(self) -> RateModel | None:
        """Return a model that labels frames with the shared sets. Its own figures have the doubt of pooling."""
        labels = [np.flatnonzero(self.set_of_label == number).tolist() for number in range(self._n_sets)]
        with suppress(InputError):
            model = rate_model(self.counting.total, sets=labels, seed=self.given.seed)
            return reordered(model, np.array([model(np.array(own)).max() for own in labels]))
        return None

    def result(self) -> Study:
        """The pooled runs have no timescale and no populations."""
        first = next(iter(self.kinetics.values()))
        with collecting_warnings(mute=True):
            markov, sets = msm(self.counting.total, first.markov.lag), self._pooled_sets()
        study = without_timescales(POOLED, markov, sets, self._n_sets)
        return replace(study, observables=observable_names_of(first.model))

    @property
    def choices(self) -> Sequence[Choice]:
        lags = [lag_choices(own, self.given, name) for name, own in self.kinetics.items()]
        is_resolved = any(each.resolved.any() for each in self.systems)
        return [lags[0][0], *(each[1] for each in lags), sets_choice(self._n_sets, self.given, is_resolved)]

    def script(self) -> list[str]:
        lines = ["models = {}  # each numbers its own sets by population"]
        for name, own in self.kinetics.items():
            sets = f"sets={own.given_sets}" if isinstance(own.given_sets, list) else str(own.given_sets)
            lines += [
                f"runs = {as_ranges(self.counting.extras.systems[name])}",
                f"counts = {self.counting.call('[runs]')}",
                f"models[{name!r}] = {rate_call(own.model, sets, self.given)}",
            ]
        return [*lines, "for name, model in models.items():\n    print(name, model)"]

    def _differences(self, system: SystemKinetics) -> list[Table]:
        doubt, sets = reason_of(system.doubt_of_differences), range(self._n_sets)
        energies = [[i, system.ddG[i], *system.ddG_intervals[i], doubt] for i in sets[1:]]
        pairs = itertools.permutations(sets, 2)
        ratios = [[*pair, system.rate_ratios[pair], *system.rate_ratio_intervals[pair], doubt] for pair in pairs]
        return [
            Table("ddG", ["set", "ddG_kT", "low", "high", "doubt"], energies),
            Table("rate_ratios", ["from", "to", "ratio", "low", "high", "doubt"], ratios),
        ]

    def write(self, folder: Path) -> None:
        write_kinetics(folder, self.systems, self.kinetics)
        write_by_system(folder, {each.name: self._differences(each) for each in self.systems[1:]})

    def methods(self) -> str:
        lags = listing([f"{lags_of(own.model)} for {name}" for name, own in self.kinetics.items()], 100)
        shared = "All systems share the states and the sets, and each was fitted by itself."
        return f"{shared} {rate_methods(self._n_sets, lags)}"

    def answer(self, page: Page) -> None:
        page.warnings += self.counting.total.record.notes
        page.heading("The systems")
        for system in self.systems:
            if system.doubt_of_sets == STAYS:
                page.finding(f"{system.name}: It stays in one set, so it has no rates.")
            else:
                page.finding(f"{system.name}: {headline_of(self.kinetics[system.name])}")
        self._side_by_side(page)
        for system in self.systems[1:] if self._n_sets else ():
            self._against_the_first(page, system)

    def _side_by_side(self, page: Page) -> None:
        systems, unit = self.systems, self.systems[0].unit
        quoted = [
            [p.quoted for p in quoted_processes(each.timescales, each.intervals, each.doubts)] for each in systems
        ]
        shown = range(max(1, self._n_sets - 1, self.description.partition.n_resolved))
        rows = [[f"timescale {i + 1} ({unit})", *(own[i] if i < len(own) else "" for own in quoted)] for i in shown]
        for i in range(self._n_sets):
            shares = [bounded_text(each.populations[i], each.population_intervals[i]) for each in systems]
            rows.append([f"population of set {i}", *shares])
        for i, name in enumerate(observable_names_of(self.kinetics[systems[0].name].model)):
            rows.append([f"mean of {name}", *(bounded_text(s.observed[i], s.observed_intervals[i]) for s in systems)])
        page.table(["", *(each.name for each in systems)], rows)
        if not self._n_sets:
            return
        page.table(["set", "what marks it"], [[str(i), text] for i, text in enumerate(self.description.marks)])
        if known := {
            s.name: (s.populations, s.population_intervals) for s in systems if np.isfinite(s.populations).all()
        }:
            points = [
                [name, i, value, *ends[i]] for name, (values, ends) in known.items() for i, value in enumerate(values)
            ]
            numbers = Table("populations", ["system", "set", "population", "low", "high"], points)
            page.picture(partial(populations_by_system, known), "The populations of each system", numbers)
        if any((each.populations == 0).any() for each in systems):
            page.note(
                "A bound holds if the set that was never visited lives no longer than in the system that does visit it."
            )
        for each in systems:
            if each.sets is not None:
                title = f"The passage times of {each.name}"
                between_sets(page, f"MFPT ({unit})", each.passage_times, each.passage_intervals, title)

    def _against_the_first(self, page: Page, system: SystemKinetics) -> None:
        first, doubt = self.systems[0], system.doubt_of_differences
        page.heading(f"{system.name} against {first.name}")
        changes = [
            f"{bounded_text(system.ddG[i], system.ddG_intervals[i])} for set {i}" for i in range(1, self._n_sets)
        ]
        if np.isnan(system.ddG[1:]).all():
            page.paragraph(f"They cannot be compared, since for one of them {doubt or _APART}")
            return
        caveat = f" That is only a guess, since for one of them {doubt}" if doubt and doubt != STAYS else ""
        page.finding(f"In {system.name} against {first.name}, ΔΔG from set 0 is, in kT, {listing(changes)}.{caveat}")
        pairs = np.argwhere(np.isfinite(system.rate_ratios) & (system.rate_ratios > 0)).tolist()
        if pairs:
            rows = [
                [f"set {i} to set {j}", interval_text(system.rate_ratios[i, j], system.rate_ratio_intervals[i, j])]
                for i, j in pairs
            ]
            page.table(["rate", f"{system.name} over {first.name}"], rows)

    def evidence(self, page: Page) -> None:
        extras, clustering = self.counting.extras, self.counting.clustering
        for (name, own), stem in zip(self.kinetics.items(), file_names(list(self.kinetics)), strict=True):
            page.heading(f"{name}: The free-energy surface")
            modes, options = extras.of_system(clustering.modes, name), self.counting.stream_options(name)
            draw_kinetics(page, replace(clustering, modes=modes), own, self.set_of_label, options, f"{stem}-")
            checks_of_states(page, own, name, f"{stem}-")
