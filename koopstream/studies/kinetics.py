"""The step from counts to a rate model of each system, on sets that all share. One system is a comparison of one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..base.display import lags_text
from ..base.errors import InputError, collecting_warnings, listing, warn
from ..base.estimates import Estimates, Field
from ..base.facts import POOLED, Doubt
from ..kinetics.count_windows import shares
from ..kinetics.kinetics import Kinetics
from ..kinetics.landscape import CRISP, sampled_memberships, sets_without_figures
from ..kinetics.rate_fit import rate_model
from ..kinetics.rate_model import RateModel, with_doubt
from ..kinetics.systems import STAYS, SharedSets, SystemKinetics, compared, figures_of
from ..kinetics.verdict import BLOCKED, withholds
from ..markov.metastable import Metastable
from ..markov.model import MarkovModel
from ..markov.msm import msm
from .coordinates import FOLDS
from .counting import Counting
from .held_out import HeldOut
from .report import rate_sections as sections
from .report.page import Page
from .report.tables import Table, file_names
from .run_ranges import RunRanges
from .set_features import Partition, SetFeatures, SetLabels, describe_sets
from .step import Choice, Step, StudyOptions, as_ranges
from .surfaces import draw_landscape, sets_by_label, towards_equilibrium
from .survey import Survey, fastest_of, memberships_on

_APART = Doubt("its wells are not those of the other systems", "features that mean the same in all, or a study of each")
_UNRESOLVED = replace(BLOCKED, reason="the slowest process is unresolved")
_NO_RATES = Doubt(
    "no model of rates between these wells fits the counts", "more runs, better features, or frames saved more often"
)
_NO_WELLS = Doubt(
    "not all the sets are distinct wells", "nothing if the motion is diffusive, and else features that part the wells"
)
_NEGLIGIBLE_CORRELATION = 0.3  # a mode with less correlation than this cannot pass for a slow process
_LEVEL = "The first that are late enough for the fastest process of the model."
EVENTS = "Transitions between the sets were counted along the trajectories, from core to core."
INTERVALS = f"Intervals are at 95 %, from a bootstrap (Efron 1979) over {FOLDS} disjoint parts of the data."


def _fits_noise(tested: HeldOut) -> bool:
    return not tested.generalises[0] and tested.train[0] >= _NEGLIGIBLE_CORRELATION


def doubted(model: RateModel, tested: HeldOut | None, runs: RunRanges) -> RateModel:
    """Add what the counts cannot show."""
    if runs.doubt is not None and not model.resolved[0]:  # if it is, the runs do cross
        return with_doubt(model, runs.doubt, replacing=True)
    # The states were placed on modes of all the data, so their own noise cannot tell if those fit noise.
    if tested and _fits_noise(tested):
        reason = "the slow coordinates are not found again in runs that were held out"
        return with_doubt(model, Doubt(reason, "more runs, or fewer features"))
    return model


def _partition(kinetics: Kinetics, set_of_label: np.ndarray, n_sets: int) -> Partition:
    stationary = kinetics.counts[kinetics.markov.lag].sum(axis=1)
    if kinetics.model.resolved.any():
        stationary = np.bincount(kinetics.model.states, kinetics.model.stationary, len(stationary))
    n_resolved = max((place for place, each in enumerate(kinetics.processes, 1) if each.is_resolved), default=0)
    return Partition(set_of_label, n_sets, stationary / stationary.sum(), kinetics.mode_values(), n_resolved)


def _one_of_several(counting: Counting, name: str, given: StudyOptions) -> Kinetics:
    """A system that lacks some of the sets that were asked for keeps those that it has."""
    fit = partial(Kinetics.of, counting.counts[name], given.lag, seed=given.seed)
    try:
        kinetics = fit()
    except InputError as error:
        raise InputError(f"The runs of {name} give no model. {error}") from None
    if isinstance(given.sets, int) and len(kinetics.model.rates) != given.sets:
        with suppress(InputError):
            asked = fit(given.sets)
            kinetics = asked if asked.model.resolved.all() or len(kinetics.model.rates) > given.sets else kinetics
    return kinetics


def _surveys_of_sampled_sets(counting: Counting, kinetics: Mapping[str, Kinetics]) -> dict[str, Survey]:
    """Where the rate models have no sets, take those of the frames of all systems. Return nothing if nothing lasts."""
    lag = min(own.markov.lag for own in kinetics.values())
    is_slow = any(own.model.resolved.any() for own in kinetics.values())
    if (found := sampled_memberships(list(counting.counts.values()), lag, is_slow)) is None:
        return {}
    (labels, memberships), n_sets = found, found[1].shape[1]
    sets = memberships.argmax(axis=1)
    return {
        name: Survey(counting, name, labels, memberships, sets, fastest_of(own, n_sets))
        for name, own in kinetics.items()
    }


def _why_no_rates(kinetics: Kinetics, survey: Survey) -> Doubt:
    if withholds(kinetics.model.doubts[0]):
        return _UNRESOLVED
    return _NO_RATES if np.nanmin(survey.crispness) >= CRISP else _NO_WELLS


def _survey_of_shared_sets(
    counting: Counting, name: str, shared: SharedSets, kinetics: Kinetics, visited: np.ndarray
) -> Survey:
    """A system's own model tells best how its frames divide, if that is on the shared sets."""
    labels = counting.draws[name].labels
    memberships = shares(shared.wells[:, labels].T)
    if visited.sum() == len(kinetics.model.rates) > 0:
        memberships = memberships_on(labels, kinetics.model) @ np.eye(len(visited))[visited]
    return Survey(counting, name, labels, memberships, shared.set_of_label[labels], fastest_of(kinetics, visited.sum()))


@dataclass(frozen=True, eq=False)
class RateModels(Step):
    counting: Counting
    kinetics: Mapping[str, Kinetics]  # by system
    systems: Sequence[SystemKinetics]
    surveys: Mapping[str, Survey]  # by system; empty if there are no sets of any kind
    set_of_label: np.ndarray
    given: StudyOptions

    @classmethod
    def of(cls, counting: Counting, runs: RunRanges, given: StudyOptions) -> "RateModels":
        def with_doubts(name: str, own: Kinetics) -> Kinetics:
            tested = counting.coordinates.tested if counting.coordinates else None
            return replace(own, model=doubted(own.model, tested, runs.subset(counting.metadata.systems[name])))

        if len(counting.counts) > 1:
            return cls._of_several(counting, with_doubts, given)._with_landscapes()
        own = with_doubts("", Kinetics.of(counting.total, given.lag, given.sets, seed=given.seed))
        n_sets = 0 if own.sets is None else len(own.sets.rates)
        alone = figures_of("", own, np.ones(n_sets, bool), np.zeros(n_sets)).quoted()
        surveys = {"": Survey.of(counting, own.sets, fastest_of(own, n_sets))} if own.sets else {}
        set_of_label = sets_by_label(own.sets, counting.total.n_states)
        return cls(counting, {"": own}, [alone], surveys, set_of_label, given)._with_landscapes()

    @classmethod
    def _of_several(
        cls, counting: Counting, with_doubts: Callable[[str, Kinetics], Kinetics], given: StudyOptions
    ) -> "RateModels":
        with collecting_warnings(mute=True):  # each model keeps its own, and those of the last fit are given below
            kinetics = {name: _one_of_several(counting, name, given) for name in counting.counts}
            if isinstance(given.sets, list):
                shared = SharedSets.listed(list(kinetics.values()), given.sets, counting.centres)
            else:
                shared = SharedSets.of(list(kinetics.values()), counting.centres)
            n_sets = len(shared.wells) if len(shared.wells) > 1 else 0
            fits = {name: shared.fitted(own, given.lag, given.seed) for name, own in kinetics.items() if n_sets}
        systems, surveys = [], {}
        for name, unshared in kinetics.items():
            own, visited = fits.get(name) or (unshared, np.zeros(n_sets, bool))
            for text in own.model.warnings:
                warn(f"Of {name}: {text}")
            kinetics[name] = own = with_doubts(name, own)
            figures = figures_of(name, own, visited, shared.bounds(own)[:n_sets])
            systems.append(replace(figures, doubt_of_sets=_APART) if n_sets and not fits[name] else figures)
            if n_sets:
                surveys[name] = _survey_of_shared_sets(counting, name, shared, own, visited)
        set_of_label = shared.set_of_label if n_sets else np.full(len(shared.centres), -1)
        systems = [compared(each, systems[0]).quoted() for each in systems]
        return cls(counting, kinetics, systems, surveys, set_of_label, given)

    def _with_landscapes(self) -> "RateModels":
        surveys = self.surveys or _surveys_of_sampled_sets(self.counting, self.kinetics)
        if not surveys:
            return self
        systems, set_of_label = [], self.set_of_label.copy()
        for each in self.systems:
            survey = surveys[each.name]
            doubt = None if self._has_wells else _why_no_rates(self.kinetics[each.name], survey)
            systems.append(replace(each, landscape=survey.landscape(doubt)))
            set_of_label[survey.labels] = survey.sets
        return replace(self, systems=systems, surveys=surveys, set_of_label=set_of_label)

    @property
    def _has_wells(self) -> bool:
        """Whether the sets are those of rate models."""
        return len(self.systems[0].visited) > 0

    @property
    def _n_sets(self) -> int:
        return len(landscape.shares) if (landscape := self.systems[0].landscape) else 0

    @cached_property
    def _partitions(self) -> dict[str, Partition]:
        return {name: _partition(own, self.set_of_label, self._n_sets) for name, own in self.kinetics.items()}

    @cached_property
    def set_features(self) -> SetFeatures | SetLabels:
        """The processes are those of the system that resolves most, and the sets have the frames of all."""
        partitions = list(self._partitions.values())
        stationary = np.mean([each.stationary for each in partitions], axis=0)
        richest = max(partitions, key=lambda each: each.n_resolved)
        return describe_sets(self.counting, richest._replace(stationary=stationary))

    def labelling_models(self) -> tuple[MarkovModel, Metastable | None]:
        """Return the models that label frames with states and with sets. Those of several systems pool their counts."""
        (first, *others), counts = self.kinetics.values(), self.counting.total
        with collecting_warnings(mute=True):  # that the runs are pooled, which their own doubts say
            markov = msm(counts, first.markov.lag) if others else first.markov
            if (landscape := self.systems[0].landscape) is None:
                return markov, None
            if first.sets and not others:
                return markov, first.sets.quoted()
            if self._has_wells:
                listed = [np.flatnonzero(self.set_of_label == number).tolist() for number in range(self._n_sets)]
                with suppress(InputError):
                    return markov, rate_model(counts, sets=listed, seed=self.given.seed)
                labels = np.flatnonzero(self.set_of_label >= 0)
                memberships = np.eye(self._n_sets)[self.set_of_label[labels]]
            else:
                survey = next(iter(self.surveys.values()))
                labels, memberships = survey.labels, survey.memberships
        doubt = landscape.doubt if landscape.doubt and not others else POOLED
        return markov, sets_without_figures(counts, markov.lag, labels, memberships, doubt)

    @property
    def choices(self) -> Sequence[Choice]:
        given, markov = self.given, next(iter(self.kinetics.values())).markov
        lag = Choice("lag", str(markov.lag), "For the Markov model. It is the first of the rate model's.")
        lag = Choice.given("lag", given.lag) if given.lag else lag
        found = [replace(lag, shown=lags_text([markov.lag], markov.time_step, markov.unit))]
        reason = "They start at the lag that was given." if given.lag else f"For the rate model. {_LEVEL}"
        for name, own in self.kinetics.items():
            option, lags = "two lags" + f" of {name}" * bool(name), "{} and {}".format(*own.model.lags)
            found.append(Choice(option, lags, reason, has_flag=False, shown=own.model.lags_text))
        if given.sets:
            return [*found, Choice.given("sets", given.sets)]
        if self._has_wells:
            reason = "The most that are true wells, and stand out of the noise."
        elif self._n_sets:
            reason = "The most that are crisp in the frames as sampled, or else the crispest few."
        else:
            reason = "No process outlasts the lag."
        return [*found, Choice("sets", str(self._n_sets or "none"), reason)]

    def _call(self, own: Kinetics) -> str:
        sets = f"sets={own.given_sets}" if isinstance(own.given_sets, list) else str(own.given_sets)
        lags = f", lags={own.model.lags}" if self.given.lag and own.model.lags[0] else ""
        return f"ks.rate_model(counts, {sets}{lags}, seed={self.given.seed})"

    def script(self) -> list[str]:
        if own := self.kinetics.get(""):
            return [
                f"counts = {self.counting.call()}",
                f"msm = ks.msm(counts, lag={own.markov.lag})  # the familiar check",
                f"sets = {self._call(own)}  # in continuous time",
                "print(msm, sets, sep='\\n')",
                *['landscape = ks.load(here / "study.h5").sets  # with no rates'] * bool(self._n_sets and not own.sets),
            ]
        lines = ["models = {}  # each numbers its own sets by population"]
        for name, own in self.kinetics.items():
            lines += [
                f"runs = {as_ranges(self.counting.metadata.systems[name])}",
                f"counts = {self.counting.call('[runs]')}",
                f"models[{name!r}] = {self._call(own)}",
            ]
        return [*lines, "for name, model in models.items():\n    print(name, model)"]

    def write(self, folder: Path) -> None:
        """Write the timescales of both models against the lag."""
        columns: dict[str, Field] = {"lag": 0, "mode": 1, "timescale": "value"}
        columns |= {name: name for name in ("low", "high", "unit", "doubt")}
        tables: dict[str, list[Estimates]] = {"implied_timescales": [], "rate_model_by_lag": []}
        for system, own in self.kinetics.items():
            doubt = next(iter(own.counts.facts.doubts), None)
            for parts, implied in zip(tables.values(), (own.curves.implied, own.model.by_lag), strict=True):
                parts.append(sections.timescales_by_lag(implied, doubt).of_system(system))
        for name, parts in tables.items():
            Table(name, *Estimates(*parts).as_csv(columns)).write(folder)

    def methods(self) -> str:
        lags = listing([own.model.lags_text + f" for {name}" * bool(name) for name, own in self.kinetics.items()], 100)
        shared = "All systems share the states and the sets, and each was fitted by itself. " * (len(self.systems) > 1)
        n = self._n_sets
        what = f"Rates between {n} metastable sets (macrostates)" if self._has_wells else "Relaxation timescales"
        seen = f" {EVENTS}" * bool(n)
        if n and not self._has_wells:
            seen = (
                f" States were grouped into {n} sets by the simplex of the slowest modes of the symmetrised counts, as "
                f"in PCCA+ (Röblitz and Weber 2013).{seen}"
            )
        return (
            f"{shared}{what} were estimated from the transition counts at lags of {lags}, by the generalised "
            "eigenproblem of the two count matrices, which is related to observable operator models (Nüske et al. "
            "2017). Detailed balance was not imposed. Each timescale is from the first pair of lags that reached a "
            "25th of it, with functions of the states that were both fitted to the counts and held out from them. It "
            f"was checked against a reversible Markov state model (Prinz et al. 2011). {INTERVALS} Those of the "
            "timescales are from a jackknife. All allow "
            "for the gap between the fitted and the held-out estimate, and for the change at the next pair of lags."
            f"{seen}"
        )

    @property
    def _prefixes(self) -> dict[str, str]:
        """For the files of each system's figures."""
        stems = file_names(list(self.kinetics))
        return {name: f"{stem}-" * bool(name) for name, stem in zip(self.kinetics, stems, strict=True)}

    def answer(self, page: Page) -> None:
        counting, table = self.counting, Estimates(*(each.estimates for each in self.systems))
        alone = self.kinetics.get("")
        for each in self.systems:
            if each.doubt_of_sets == STAYS:
                page.finding(f"{each.name}: It stays in one set, so it has no rates.")
            else:
                meanings = replace(self.set_features, partition=self._partitions[each.name]).meanings
                n_listed = len(self.kinetics[each.name].model.timescales)
                sections.slow_processes(page, self.kinetics[each.name], meanings, each.name, n_listed)
        sections.sets_of_systems(page, table, self.set_features.marks)
        if self._n_sets and not self._has_wells and counting.coordinates and _fits_noise(counting.coordinates.tested):
            page.finding("The sets may be noise, since their slow coordinates are not found again in runs held out.")
        if alone and alone.sets:
            sections.network(page, alone.sets.quoted())
        sections.events_seen(page, {each.name: each.landscape for each in self.systems if each.landscape})
        sections.against_the_first(page, table)
        for name, prefix in self._prefixes.items():
            weighting = towards_equilibrium(self.kinetics[name])
            draw_landscape(page, counting, self.set_features.plane, self.set_of_label, weighting, name, prefix)
        if alone:
            sections.observed_means(page, alone.model.quoted())
        else:
            sections.means_of_systems(page, table)

    def evidence(self, page: Page) -> None:
        for name, prefix in self._prefixes.items():
            sections.checks_of_states(page, self.kinetics[name], name, prefix)
