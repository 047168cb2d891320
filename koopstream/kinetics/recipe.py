"""Fitting a rate model once its window and its sets are chosen, in the same way to all the counts and to a resample.

The wells come from one window, in which even the fastest process between them lasts. Each timescale is known better
from a window of its own, so the fit is then corrected to those, and its resamples are spread out to their intervals.
Passage times, rates and whatever else is made of the resamples thereby allow for the same biases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..engine.resampling.bootstrap import Bootstrap, ends_of
from ..markov.counts import Counts
from ..markov.observables import AT_END, observed_sums
from ..markov.windows import Window
from .count_windows import shares, summed_terms
from .ladder import Timescale, decays
from .rate_matrices import valid_rates, with_timescales
from .wells import ProjectedCounts, Wells, equilibrium_of, fit_wells


@dataclass(frozen=True, eq=False)
class Fit:
    """In frames."""

    wells: Wells | None
    rates: np.ndarray
    timescales: np.ndarray
    stationary: np.ndarray


@dataclass(frozen=True, eq=False)
class Calibration:
    """Logarithms, with an entry for each process."""

    wanted: np.ndarray  # of its timescale on the ladder; NaN if that has none
    typical: np.ndarray  # of its timescale in the resamples
    down: np.ndarray  # the factors by which a resample's distance from that is stretched
    up: np.ndarray


@dataclass(frozen=True, eq=False)
class Recipe:
    window: Window
    states: np.ndarray
    factors: np.ndarray  # on the first state of each pair
    functions: np.ndarray
    has_sets: bool
    cores: np.ndarray | None
    like: Wells | None = None  # those of all the data, whose order a resample takes
    calibration: Calibration | None = None

    def _in_order(self, wells: Wells) -> Wells:
        from scipy.optimize import linear_sum_assignment

        if self.like is not None:
            return wells.reordered(linear_sum_assignment(self.like.emissions @ wells.memberships, maximize=True)[1])
        if self.cores is not None:
            return wells.reordered(linear_sum_assignment((wells.emissions @ self.cores).T, maximize=True)[1])
        return wells.reordered(np.argsort(-wells.populations, kind="stable"))

    def fit(self, counts: ProjectedCounts) -> Fit:
        """Return what the window itself gives."""
        rates = decays(counts.by_fold.sum(axis=0)[:, None])[0] / self.window.span
        timescales = np.where(rates > 0, 1 / rates, np.inf)
        if not self.has_sets:
            return Fit(None, np.zeros((0, 0)), timescales, equilibrium_of(counts))
        wells = fit_wells(counts, self.cores).purified(counts)
        if not np.isfinite(wells.rates).all():
            raise np.linalg.LinAlgError("The sets cannot be told apart.")
        wells = self._in_order(wells)
        return Fit(wells, wells.rates, timescales, wells.stationary)

    def attempt(self, counts: ProjectedCounts) -> Fit | None:
        try:
            return self.fit(counts)
        except np.linalg.LinAlgError:
            return None

    def calibrated(
        self, whole: Fit, resampled: Sequence[Fit | None], wanted: Sequence[Timescale | None], n_folds: int
    ) -> "Recipe":
        rows = [(np.nan,) * 3 if each is None else (each.value, each.low, each.high) for each in wanted]
        value, low, high = np.log(rows).T
        typical, stretches = np.log(whole.timescales), np.ones((2, len(wanted)))
        if samples := [np.log(fit.timescales) for fit in resampled if fit is not None]:
            typical = np.median(samples, axis=0)
            own = ends_of(Bootstrap(typical, np.array(samples), n_folds, ()), "linear").T - typical
            stretches = np.array([low - value, high - value]) / own
        down, up = np.where(np.isfinite(stretches), np.maximum(stretches, 1), 1)
        return replace(self, calibration=Calibration(value, typical, down, up))

    def corrected(self, fit: Fit, is_whole: bool = False) -> Fit:
        """Return a fit with the timescales of the ladder, and with rates that are all positive."""
        calibration = self.calibration
        assert calibration is not None
        distance = 0 if is_whole else np.log(fit.timescales) - calibration.typical
        logs = calibration.wanted + distance * np.where(distance > 0, calibration.up, calibration.down)
        timescales = np.where(np.isnan(logs), fit.timescales, np.exp(logs))
        if fit.wells is None:
            return replace(fit, timescales=timescales)
        rates = valid_rates(with_timescales(fit.rates, timescales), fit.wells.populations)
        return replace(fit, rates=rates, timescales=timescales)

    def means(self, counts: Counts, fit: Fit) -> np.ndarray:
        """Return the observables in each well, (wells, observables); without wells, their one mean at equilibrium.

        They are taken a lag after the state. Within one frame, a value and its state share their noise, which would
        push the means of overlapping wells apart.
        """
        lag = self.window.lag
        sums = observed_sums(counts, AT_END, lag, self.states)
        pairs = summed_terms(counts.terms, [f"counts/{lag}"], self.states)
        if fit.wells is None:
            visits = pairs.sum(axis=1)
            return shares(fit.stationary * (visits > 0))[None] / np.where(visits > 0, visits, np.inf) @ sums
        indicators = self.functions @ fit.wells.indicators
        left = indicators.T * self.factors
        return np.linalg.pinv(left @ (pairs @ indicators)) @ (left @ sums)
