"""The step from counts to populations, for biased runs. They have no kinetics."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base.display import interval_text, lags_text
from ..base.errors import InputError, collecting_warnings, listing, warn
from ..base.facts import BIASED, SHARED_WEIGHTS
from ..engine.resampling.bootstrap import bootstrap, ends_of
from ..engine.store.result import has_full_folds
from ..kinetics.systems import SystemKinetics
from ..markov.counts import Counts
from ..markov.metastable import Metastable, metastable
from ..markov.msm import MarkovModel, msm
from ..markov.observables import AT_START, observable_names, observed_sums
from .counting import Counting
from .description import Description, Partition
from .kinetics import INTERVALS
from .report.page import Page
from .result import Study, without_timescales
from .sections import draw_surface, sets_by_label
from .step import Choice, Step, StudyOptions
from .tables import observed_table, population_table, timescale_table

_GAP = 6  # between timescales; free diffusion has 4
_MOST_SETS = 10
_NO_WEIGHTS = "For populations, give the weights of the bias as weights=."


def _basins(markov: MarkovModel, n: int | None) -> Metastable | None:
    """The model has the true equilibrium, so its slow modes show the barriers, though not the time to cross them."""
    times = np.fmax(markov.timescales[:_MOST_SETS], markov.lag * markov.time_step / _GAP)
    if markov.rank < _MOST_SETS:  # after the last comes nothing
        times = np.append(times, markov.lag * markov.time_step)
    wide = np.flatnonzero((times[:-1] > _GAP * times[1:]) & (times[:-1] > _GAP * markov.lag * markov.time_step))
    if n is not None:
        return metastable(markov, n)
    for before in reversed(wide.tolist()):
        with suppress(InputError):
            return metastable(markov, before + 2)
    return None


class _Estimate(NamedTuple):
    values: np.ndarray
    intervals: np.ndarray

    def texts(self) -> list[str]:
        return list(map(interval_text, self.values, self.intervals))


def _estimate(counting: Counting, statistic: Callable[[Counts], np.ndarray], scale: str, seed: int) -> _Estimate:
    """Without weights it is NaN. Weights that were solved from all the runs leave it no intervals."""
    counts, extras = counting.total, counting.extras
    values = statistic(counts)
    intervals = np.full((*values.shape, 2), np.nan)
    if extras.weights is None:
        return _Estimate(np.full(values.shape, np.nan), intervals)
    if values.size and not extras.facts.from_ensembles and has_full_folds(counts, counts.lags[0]):
        with collecting_warnings(mute=True):
            intervals = ends_of(bootstrap(statistic, counts, seed=seed), scale)
    return _Estimate(values, intervals)


def _shares(counts: Counts, lag: int, members: np.ndarray) -> np.ndarray:
    weights = counts[lag].sum(axis=1)
    return members @ weights / weights.sum()


def _means(counts: Counts, lag: int, members: np.ndarray) -> np.ndarray:
    if not observable_names(counts):
        return np.zeros(0)
    with np.errstate(invalid="ignore"):
        return members @ observed_sums(counts, AT_START, lag) / (members @ counts[lag].sum(axis=1))


@dataclass(frozen=True, eq=False)
class Equilibrium(Step):
    counting: Counting
    markov: MarkovModel
    sets: Metastable | None
    populations: _Estimate
    observed: Mapping[int | str, _Estimate]  # in "all", and in each set
    given: StudyOptions
    systems: Sequence[SystemKinetics] = ()

    @classmethod
    def of(cls, counting: Counting, given: StudyOptions) -> "Equilibrium":
        counts, has_weights = counting.total, counting.extras.weights is not None
        lag = given.lag or counts.lags[0]
        with collecting_warnings(mute=True):
            markov = msm(counts, lag)
            sets = _basins(markov, given.sets) if has_weights else None
        warn(f"No kinetics are given, since {BIASED}" + f" {_NO_WEIGHTS}" * (not has_weights))
        if counting.extras.facts.from_ensembles:
            warn(SHARED_WEIGHTS)
        set_of_label = sets_by_label(sets, counts.n_states)
        members = set_of_label == np.arange(set_of_label.max() + 1)[:, None]
        populations = _estimate(counting, partial(_shares, lag=lag, members=members), "logit", given.seed)
        if sets is not None and (left_out := 1 - populations.values.sum()) > 0.01:
            warn(f"States with {left_out:.0%} of the weight are not connected to the rest, and are in no set.")
        groups: dict[int | str, np.ndarray] = {"all": np.ones(counts.n_states), **dict(enumerate(members))}
        observed = {
            where: _estimate(counting, partial(_means, lag=lag, members=own), "linear", given.seed)
            for where, own in groups.items()
        }
        return cls(counting, markov, sets, populations, observed, given)

    @property
    def _n_sets(self) -> int:
        return len(self.populations.values)

    @cached_property
    def description(self) -> Description:
        set_of_label = sets_by_label(self.sets, len(self.markov.mean))
        no_processes = np.zeros((len(set_of_label), 0))
        return Description.of(self.counting, Partition(set_of_label, self._n_sets, self.markov.mean, no_processes))

    def result(self) -> Study:
        return replace(
            without_timescales(BIASED, self.markov, self.sets, self._n_sets),
            populations=self.populations.values,
            population_intervals=self.populations.intervals,
            observables=observable_names(self.counting.total),
            observed=self.observed["all"].values,
            observed_intervals=self.observed["all"].intervals,
        )

    @property
    def choices(self) -> Sequence[Choice]:
        markov, given = self.markov, self.given
        reason = "It was given." if given.lag else "The shortest, over which the weights change least."
        shown = lags_text([markov.lag], markov.time_step, markov.unit)
        sets = Choice("sets", str(self._n_sets or "none"), "The most that high barriers set apart, under the weights.")
        return [
            Choice("lag", str(markov.lag), reason, shown=shown, is_given=bool(given.lag)),
            Choice.given("sets", given.sets) if given.sets else sets,
        ]

    def script(self) -> list[str]:
        lines = [f"counts = {self.counting.call()}", f"markov = ks.msm(counts, lag={self.markov.lag})"]
        if self.sets is not None:
            lines += [f"sets = ks.metastable(markov, {self._n_sets})", "print(sets.populations)"]
        return lines

    def write(self, folder: Path) -> None:
        study = self.result()
        timescale_table(study.timescales, study.intervals, study.doubts, study.unit).write(folder)
        population_table(study.populations, study.population_intervals, None).write(folder)
        if study.observables:
            doubt = BIASED if self.counting.extras.weights is None else None
            observed_table(study.observables, self.observed, doubt).write(folder)

    def methods(self) -> str:
        if self.sets is None:
            return ""
        intervals = f" {INTERVALS}" * bool(np.isfinite(self.populations.intervals).all())
        return (
            f"States were grouped into {self._n_sets} sets by PCCA+ (Röblitz and Weber 2013) on a reversible "
            "Markov state model (Prinz et al. 2011) that was held to the reweighted equilibrium. Populations are sums "
            f"of the weights.{intervals}"
        )

    def answer(self, page: Page) -> None:
        counting, has_weights = self.counting, self.counting.extras.weights is not None
        page.warnings += counting.total.record.notes
        page.heading("The equilibrium" if has_weights else "The runs are biased")
        if self.sets is not None:
            shares = self.populations.texts()
            page.finding(f"Without the bias there are {self._n_sets} sets, with the populations {listing(shares)}.")
            rows = [[str(i), shares[i], marks] for i, marks in enumerate(self.description.marks)]
            page.table(["set", "population", "what marks it"], rows)
        elif has_weights:
            page.finding("Without the bias, no high barrier divides the states into sets.")
        page.finding("The runs are biased, so they give no timescales or rates.")
        if has_weights and (names := observable_names(counting.total)):
            header = ["mean of", "at equilibrium", *(f"in set {i}" for i in range(self._n_sets))]
            page.table(header, list(zip(names, *(each.texts() for each in self.observed.values()), strict=True)))
        draw_surface(page, counting.clustering, self.description.partition.sets, counting.stream_options(), has_weights)
