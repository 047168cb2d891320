"""The step from counts to populations, for biased runs. They have no kinetics."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..base.display import lags_text
from ..base.errors import InputError, collecting_warnings, warn
from ..base.facts import BIASED, SHARED_WEIGHTS
from ..engine.resampling.bootstrap import bootstrap, ends_of
from ..engine.store.result import has_full_folds
from ..kinetics.systems import SystemKinetics
from ..markov.counts import Counts
from ..markov.metastable import Metastable, metastable
from ..markov.model import MarkovModel
from ..markov.msm import msm
from ..markov.observables import AT_START, observable_names, observed_sums
from .counting import Counting
from .kinetics import INTERVALS
from .report.page import Page
from .report.rate_sections import events_seen, means_of_systems, sets_of_systems
from .result import no_timescale
from .set_features import Partition, SetFeatures, SetLabels, describe_sets
from .step import Choice, Step, StudyOptions
from .surfaces import draw_landscape, sets_by_label
from .survey import Survey

_GAP = 6  # between timescales; free diffusion has 4
_MOST_SETS = 10
_NO_WEIGHTS = "For populations, give the weights of the bias as weights=."


def _basins(markov: MarkovModel, given: int | list[list[int]] | None) -> Metastable | None:
    """The model has the true equilibrium, so its slow modes show the barriers, though not the time to cross them."""
    times = np.fmax(markov.fitted.timescales[:_MOST_SETS], markov.lag * markov.time_step / _GAP)
    if markov.rank < _MOST_SETS:  # after the last comes nothing
        times = np.append(times, markov.lag * markov.time_step)
    wide = np.flatnonzero((times[:-1] > _GAP * times[1:]) & (times[:-1] > _GAP * markov.lag * markov.time_step))
    if given is not None:
        return metastable(markov, sets=given) if isinstance(given, list) else metastable(markov, given)
    for before in reversed(wide.tolist()):
        with suppress(InputError):
            return metastable(markov, before + 2)
    return None


def _estimate(
    counting: Counting, statistic: Callable[[Counts], np.ndarray], scale: str, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return values and intervals: NaN without weights, and no intervals if those were solved from all the runs."""
    counts, metadata = counting.total, counting.metadata
    values = statistic(counts)
    intervals = np.full((*values.shape, 2), np.nan)
    if metadata.weights is None:
        return np.full(values.shape, np.nan), intervals
    if values.size and not metadata.facts.from_ensembles and has_full_folds(counts, counts.lags[0]):
        with collecting_warnings(mute=True):
            intervals = ends_of(bootstrap(statistic, counts, seed=seed), scale)
    return values, intervals


def _shares(counts: Counts, lag: int, members: np.ndarray) -> np.ndarray:
    weights = counts[lag].sum(axis=1)
    return members @ weights / weights.sum()


def _means(counts: Counts, lag: int, members: np.ndarray) -> np.ndarray:
    if not observable_names(counts):
        return np.zeros(0)
    with np.errstate(invalid="ignore"):
        return members @ observed_sums(counts, AT_START, lag) / (members @ counts[lag].sum(axis=1))


@dataclass(frozen=True, eq=False)
class BiasedPopulations(Step):
    counting: Counting
    markov: MarkovModel
    sets: Metastable | None
    systems: Sequence[SystemKinetics]  # just one
    given: StudyOptions

    @classmethod
    def of(cls, counting: Counting, given: StudyOptions) -> "BiasedPopulations":
        counts, has_weights = counting.total, counting.metadata.weights is not None
        lag = given.lag or counts.lags[0]
        with collecting_warnings(mute=True):
            markov = msm(counts, lag)
            sets = _basins(markov, given.sets) if has_weights else None
        warn(f"No kinetics are given, since {BIASED}" + f" {_NO_WEIGHTS}" * (not has_weights))
        if counting.metadata.facts.from_ensembles:
            warn(SHARED_WEIGHTS)
        set_of_label = sets_by_label(sets, counts.n_states)
        members = set_of_label == np.arange(set_of_label.max() + 1)[:, None]
        populations, ends = _estimate(counting, partial(_shares, lag=lag, members=members), "logit", given.seed)
        if sets is not None and (left_out := 1 - populations.sum()) > 0.01:
            warn(f"States with {left_out:.0%} of the weight are not connected to the rest, and are in no set.")
        statistics = [partial(_means, lag=lag, members=own) for own in (np.ones(counts.n_states), *members)]
        estimates = [_estimate(counting, statistic, "linear", given.seed) for statistic in statistics]
        means, mean_ends = map(np.array, zip(*estimates, strict=True))
        system = SystemKinetics.of(
            "",
            markov.unit,
            no_timescale(BIASED),
            0,  # so that it has no rates
            visited=np.ones(len(members), bool),
            populations=populations,
            population_intervals=ends,
            doubt_of_sets=None if has_weights else BIASED,
            observable_names=observable_names(counts),
            observed=means[0],
            observed_intervals=mean_ends[0],
            observed_by_set=means[1:],
            observed_by_set_intervals=mean_ends[1:],
            landscape=sets and Survey.of(counting, sets, sets.fitted.timescales[-1] / sets.time_step).landscape(),
        )
        return cls(counting, markov, sets, [system], given)

    @property
    def _n_sets(self) -> int:
        return len(self.systems[0].visited)

    @cached_property
    def set_features(self) -> SetFeatures | SetLabels:
        set_of_label = sets_by_label(self.sets, len(self.markov.mean))
        no_processes = np.zeros((len(set_of_label), 0))
        return describe_sets(
            self.counting, Partition(set_of_label, self._n_sets, self.markov.fitted.mean, no_processes)
        )

    def labelling_models(self) -> tuple[MarkovModel, Metastable | None]:
        return self.markov, self.sets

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
            sets = f"sets={self.given.sets}" if isinstance(self.given.sets, list) else self._n_sets
            lines += [f"sets = ks.metastable(markov, {sets})", "print(sets.populations)"]
        return lines

    def methods(self) -> str:
        if self.sets is None:
            return ""
        intervals = f" {INTERVALS}" * bool(np.isfinite(self.systems[0].population_intervals).all())
        return (
            f"States were grouped into {self._n_sets} sets by PCCA+ (Röblitz and Weber 2013) on a reversible "
            "Markov state model (Prinz et al. 2011) that was held to the reweighted equilibrium. Populations are sums "
            f"of the weights.{intervals}"
        )

    def answer(self, page: Page) -> None:
        counting, has_weights = self.counting, self.counting.metadata.weights is not None
        page.finding("The runs are biased, so they give no timescales or rates.")
        if has_weights and self.sets is None:
            page.finding("Without the bias, no high barrier divides the states into sets.")
        sets_of_systems(page, self.systems[0].estimates, self.set_features.marks, "Without the bias there")
        if landscape := self.systems[0].landscape:
            events_seen(page, {"": landscape})
        means_of_systems(page, self.systems[0].estimates)
        sets = self.set_features
        draw_landscape(page, counting, sets.plane, sets.partition.sets, {"as_sampled": not has_weights})
