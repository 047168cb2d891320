"""The step from counts to kinetics, for one system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..base.display import lags_text
from ..base.errors import warn
from ..base.facts import Doubt
from ..kinetics.kinetics import Kinetics
from ..kinetics.processes import HeldOut
from ..kinetics.rate_model import RateModel, observable_names_of, with_doubt
from ..kinetics.systems import SystemKinetics, figures_of
from .coordinates import FOLDS
from .counting import Counting
from .description import Description, Partition
from .report.page import Page
from .report.rate_sections import checks_of_states, lags_of, metastable_sets, observed_means, slow_processes
from .result import Study
from .runs import Runs
from .sections import draw_kinetics, sets_by_label
from .step import Choice, Step, StudyOptions
from .tables import write_kinetics

_NEGLIGIBLE_CORRELATION = 0.3  # a mode with less correlation than this cannot pass for a slow process
_LEVEL = "The shortest from which no longer lag surely gives another timescale."
INTERVALS = f"Intervals are at 95 %, from a bootstrap (Efron 1979) over {FOLDS} disjoint parts of the data."


def doubted(model: RateModel, tested: HeldOut, runs: Runs) -> RateModel:
    """Add what the counts cannot show."""
    if runs.doubt is not None and not model.resolved[0]:  # if it is, the runs do cross
        warn(f"Nothing is resolved, since {runs.doubt}")
        return with_doubt(model, runs.doubt, replacing=True)
    # The states were placed on modes of all the data, so their own noise cannot tell if those fit noise.
    if not tested.generalises[0] and tested.train[0] >= _NEGLIGIBLE_CORRELATION:
        reason = "the slow coordinates are not found again in runs that were held out"
        return with_doubt(model, Doubt(reason, "more runs, or fewer features"))
    return model


def partition_of(kinetics: Kinetics, set_of_label: np.ndarray, n_sets: int) -> Partition:
    stationary = kinetics.counts[kinetics.markov.lag].sum(axis=1)
    if kinetics.model.resolved.any():
        stationary = np.bincount(kinetics.model.states, kinetics.model.stationary, len(stationary))
    n_resolved = max((place for place, each in enumerate(kinetics.processes, 1) if each.is_resolved), default=0)
    return Partition(set_of_label, n_sets, stationary / stationary.sum(), kinetics.mode_values(), n_resolved)


def lag_choices(kinetics: Kinetics, given: StudyOptions, system: str = "") -> list[Choice]:
    model, of_system = kinetics.model, f" of {system}" * bool(system)
    lag = (
        Choice.given("lag", given.lag)
        if given.lag
        else Choice("lag", str(kinetics.markov.lag), f"For the Markov model. {_LEVEL}")
    )
    reason = "They start at the lag that was given." if given.lag else f"For the rate model. {_LEVEL}"
    return [
        replace(lag, shown=lags_text([kinetics.markov.lag], model.time_step, model.unit)),
        Choice(f"two lags{of_system}", "{} and {}".format(*model.lags), reason, has_flag=False, shown=lags_of(model)),
    ]


def sets_choice(n_sets: int, given: StudyOptions, is_resolved: bool) -> Choice:
    if given.sets:
        return Choice.given("sets", given.sets)
    if n_sets:
        return Choice("sets", str(n_sets), "The most that are true wells, and stand out of the noise.")
    return Choice("sets", "none", "Nothing is metastable." if is_resolved else "Nothing is resolved.")


def rate_call(model: RateModel, sets: str, given: StudyOptions) -> str:
    lags = f", lags={model.lags}" if given.lag and model.lags[0] else ""
    return f"ks.rate_model(counts, {sets}{lags}, seed={given.seed})"


def rate_methods(n_sets: int, lags: str) -> str:
    what = f"Rates between {n_sets} metastable sets (macrostates)" if n_sets else "Relaxation timescales"
    return (
        f"{what} were estimated from the transition counts at lags of {lags}, by the generalised eigenproblem of the "
        "two count matrices, which is related to observable operator models (Nüske et al. 2017). Detailed balance was "
        "not imposed. The timescales were checked against longer lags and against a reversible Markov state model "
        f"(Prinz et al. 2011). {INTERVALS}"
    )


@dataclass(frozen=True, eq=False)
class Dynamics(Step):
    counting: Counting
    kinetics: Kinetics
    given: StudyOptions

    @classmethod
    def of(cls, counting: Counting, runs: Runs, given: StudyOptions) -> "Dynamics":
        kinetics = Kinetics.of(counting.total, given.lag, given.sets, seed=given.seed)
        return cls(counting, replace(kinetics, model=doubted(kinetics.model, counting.coordinates.tested, runs)), given)

    @property
    def _n_sets(self) -> int:
        return 0 if self.kinetics.sets is None else len(self.kinetics.sets.rates)

    @cached_property
    def description(self) -> Description:
        set_of_label = sets_by_label(self.kinetics.sets, self.counting.total.n_states)
        return Description.of(self.counting, partition_of(self.kinetics, set_of_label, self._n_sets))

    @cached_property
    def systems(self) -> Sequence[SystemKinetics]:
        return [figures_of("", self.kinetics, np.ones(self._n_sets, bool), np.zeros(self._n_sets))]

    def result(self) -> Study:
        (figures,) = self.systems
        return Study(
            timescales=figures.timescales,
            intervals=figures.intervals,
            resolved=figures.resolved,
            doubts=figures.doubts,
            populations=figures.populations,
            population_intervals=figures.population_intervals,
            unit=figures.unit,
            markov=self.kinetics.markov,
            sets=figures.sets,
            observables=observable_names_of(self.kinetics.model),
            observed=figures.observed,
            observed_intervals=figures.observed_intervals,
        )

    @property
    def choices(self) -> Sequence[Choice]:
        is_resolved = bool(self.systems[0].resolved.any())
        return [*lag_choices(self.kinetics, self.given), sets_choice(self._n_sets, self.given, is_resolved)]

    def script(self) -> list[str]:
        return [
            f"counts = {self.counting.call()}",
            f"msm = ks.msm(counts, lag={self.kinetics.markov.lag})  # the familiar check",
            f"markov = sets = {rate_call(self.kinetics.model, str(self.given.sets), self.given)}  # in continuous time",
            "print(msm, sets, sep='\\n')",
        ]

    def write(self, folder: Path) -> None:
        write_kinetics(folder, self.systems, {"": self.kinetics})

    def methods(self) -> str:
        return rate_methods(self._n_sets, lags_of(self.kinetics.model))

    def answer(self, page: Page) -> None:
        kinetics, counting = self.kinetics, self.counting
        page.warnings += kinetics.counts.record.notes
        slow_processes(page, kinetics, self.description.meanings)
        if kinetics.sets is not None:
            metastable_sets(page, kinetics.sets, self.description.marks)
        draw_kinetics(page, counting.clustering, kinetics, self.description.partition.sets, counting.stream_options())
        observed_means(page, kinetics.model)

    def evidence(self, page: Page) -> None:
        checks_of_states(page, self.kinetics)
