"""What a report shows of counts: the rate model, and beside it the Markov model as the familiar check."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import collecting_warnings
from ..base.facts import Doubt
from ..markov.counts import Counts
from ..markov.metastable import without_fast_timescales
from ..markov.model import MarkovModel
from ..markov.msm import msm
from .curves import Curves, timescale_curves
from .rate_fit import fit_rates
from .rate_matrices import modes_of
from .rate_model import RateModel
from .timescales import intervals_by_lag
from .verdict import FASTER_THAN_LAG, Process

_LISTED_AT_LEAST = 3
_RESAMPLES = 20  # for the Markov model
_MOST_RESAMPLED = 500  # states; with more, those would be most of the work, for what is only a check
_WITHIN_SET = Doubt("it is motion within a set, or too faint to follow", "better features, or more runs")


@dataclass(frozen=True, eq=False)
class Kinetics:
    counts: Counts
    model: RateModel  # with nothing withheld
    markov: MarkovModel
    curves: Curves  # of the Markov model
    given_sets: int | list[list[int]] | None  # their number, or their labels

    @classmethod
    def of(
        cls,
        counts: Counts,
        lag: int | None = None,
        sets: int | list[list[int]] | None = None,
        dim: int | None = None,
        seed: int = 0,
    ) -> "Kinetics":
        """`lag` is the Markov model's, and the first of the rate model's."""
        n, listed = (None, sets) if isinstance(sets, list) else (sets, None)
        model = fit_rates(counts, n, sets=listed, seed=seed, first_lag=lag)[0].fitted
        dim = dim or max(_LISTED_AT_LEAST, len(model.timescales))
        with collecting_warnings(mute=True):  # the rate model has said the same
            n_resamples = _RESAMPLES * (len(model.states) <= _MOST_RESAMPLED)
            curves = timescale_curves(counts, {"Markov": msm}, dim, n_resamples, seed)["Markov"]
            markov = without_fast_timescales(msm(counts, lag or model.lag))
        return cls(counts, model, markov, curves, sets)

    @property
    def sets(self) -> RateModel | None:
        """The model, if it has sets that were asked for or that something resolved sets apart."""
        return self.model if len(self.model.rates) and (self.given_sets or self.model.resolved.any()) else None

    @property
    def processes(self) -> list[Process]:
        """Those of the rate model, and then a few more of the Markov model."""
        found, implied, row = self.model.processes, self.curves.implied, self.counts.lags.index(self.markov.lag)
        for mode, time in list(enumerate(implied.timescales[row].tolist()))[len(found) :]:
            low, high = intervals_by_lag(implied)[row, mode].tolist()
            doubt = _WITHIN_SET if time > implied.lag_times[row] else FASTER_THAN_LAG
            found.append(Process(time, low, high, np.nan, doubt))
        return found

    def mode_values(self) -> np.ndarray:
        """Return each process's value on each label, as (labels, processes)."""
        model, values = self.model, np.zeros((self.counts.n_states, len(self.processes)))
        n, states = min(values.shape[1], len(self.markov.timescales)), self.markov.states
        values[states, :n] = self.markov.projection(n).table[states]
        if len(model.rates):
            values[model.states, : len(model.timescales)] = model.memberships @ modes_of(model.rates)[1]
        return values
