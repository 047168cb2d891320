"""What `koopstream.mbar` and `koopstream.tram` return."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..base.estimates import Estimates, Withholding
from ..base.facts import Doubt, refuse_under
from ..base.files import PathLike
from ..base.machine import check_size
from ..base.options import check_number
from ..base.storable import stored
from ..data.sources import Source
from ..data.trajectories import Trajectories
from ..data.views import Mapped
from ..engine.options import StreamOptions
from ..engine.passes.averages import Tally, observed, resampled_means, stream
from ..engine.passes.grids import PeriodLike, grid_of
from ..engine.passes.setup import PerFrame
from ..engine.passes.stretches import RESAMPLES, Folds, widening
from ..engine.passes.surfaces import FreeEnergy, with_intervals
from ..engine.resampling.bootstrap import Bootstrap, derived, fold_draws
from ..engine.sparse_sums import SparseSums
from ..engine.store import codec
from ..markov.model import MarkovModel
from .biases import Biases
from .doubts import FEW_FRAMES, correlation_of, overlapping
from .solving import Solved
from .sums import N_FIXED, Shares, Targets
from .transitions import Transitions
from .weights import Averaging, Binning, Summing, Weights

_NORMAL_95 = 1.96  # standard errors on each side of a 95 % interval
_RESAMPLES_OF_COUNTS = 100
_MOST_LOST = 0.1  # of the weight in a bin
_IN_LOST_STATES = Doubt(
    "frames there are in states that are not connected both ways to the rest",
    "a shorter lag, fewer states, or more windows",
)


class _Sums(NamedTuple):
    """Of some quantities under the weights."""

    totals: np.ndarray
    samples: np.ndarray  # (draws, quantities)
    lost: np.ndarray  # what MBAR would add from the states that TRAM leaves out
    n_folds: np.ndarray  # that have any of each


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reweighted(Withholding):
    warnings: tuple[str, ...] = ()
    doubt: Doubt | None = None
    _doubts: tuple[Doubt | None, ...] = ()  # of each free energy by MBAR, if there is any
    _biases: Biases
    _offsets: np.ndarray  # those of the last pass
    _shares: Shares
    _folds: Folds
    _labels: np.ndarray  # as in the census
    # These are not saved.
    _data: Trajectories | None = None
    _with_states: Trajectories | None = None

    def _to_stored(self) -> dict[str, object]:
        return {"_data": None, "_with_states": None}

    @property
    def biases(self) -> Biases:
        return self._biases

    @property
    def mbar(self) -> Mbar:
        """The MBAR that it is, or was compared with."""
        shares, first = self._shares, slice(1)
        targets = Targets(*(table[first] for table in vars(shares.targets).values()))
        by_group = {name: getattr(shares, name)[first] for name in ("loss", "sizes", "sums", "products")}
        own = replace(shares, targets=targets, **by_group)
        found = Mbar(
            _biases=self._biases,
            _offsets=self._offsets[first],
            _shares=own,
            _folds=self._folds,
            _labels=self._labels[:0],
            _data=self._data,
        )
        of_sampled = (doubt for doubt, offset in zip(self._doubts, self._offsets[0], strict=False) if offset > -np.inf)
        doubt = self.doubt or next(filter(None, of_sampled), None)
        return found.withholding(doubt=doubt, _doubts=self._doubts) if self._doubts else found

    @property
    def ensembles(self) -> tuple[str, ...]:
        """The name of each ensemble, such as "window 3 (at 1.5)", in the order of the free energies."""
        return tuple(map(self._biases.name, range(len(self._biases))))

    @property
    def _widening(self) -> float:
        """Of the errors, for folds that are correlated."""
        return 1.0

    def _draws(self) -> np.ndarray:
        raise NotImplementedError

    def _log_scales(self, solution: Solved, draws: np.ndarray) -> np.ndarray:
        """Return what is added to the log-weights in each group that the weights use, as (draws, groups)."""
        raise NotImplementedError

    @cached_property
    def _weights(self) -> Weights:
        whole, has_states = np.ones((1, self._folds.n)), len(self._offsets) > 1
        solution = Solved.of(self._shares, self._offsets, whole)
        offsets = (self._offsets + solution.changes[0])[int(has_states) :]
        return Weights(self._biases, offsets, self._log_scales(solution, whole)[0], has_states, self._labels)

    @property
    def _frames(self) -> Trajectories:
        if self._data is None:
            raise InputError("A loaded result has no frames to weigh. Repeat the call, with the same store=.")
        return self._with_states or self._data

    @property
    def weights(self) -> Trajectories:
        """A lazy view with the weight of each frame without a bias, for `weights=`. They sum to 1."""
        refuse_under(self.doubt, "weight for the frames")
        return self._frames.with_source(self._source_of_weights())

    def _source_of_weights(self) -> Source:
        return Mapped(self._frames.source, self._weights, "weights")

    def _values(self, values: PerFrame | None, role: str) -> Source:
        return observed(values, self._frames if self._data is None else self._data, role)

    def _weights_with_lost_states(self) -> Weights:
        return self._weights

    def _summed(self, summing: Summing, values: Source, label: str, options: StreamOptions) -> _Sums:
        """Read the frames once, and move their sums by each draw of the folds and of the free energies."""
        n, n_folds, width, weights = summing.n_quantities, self._folds.n, summing.width, self._weights
        check_size("The intervals of so many bins or columns", 48 * n * (width + RESAMPLES))
        energies = self._biases.role_of_energies
        tally = Tally([0], summing, energies=energies, result_bytes=8 * n * width, working_bytes=24 * width)
        cells = stream(self._frames, {"values": values}, tally, label, options)["sum/0"]
        (groups, places), (by_fold, by_share) = np.divmod(cells.keys, n), np.split(cells.sums, [n_folds], axis=1)
        totals, is_lost = by_fold.sum(axis=1), np.isneginf(weights.log_scales)[groups]
        draws = self._draws() if n_folds > 1 else np.ones((1, 1))
        solution, samples = Solved.of(self._shares, self._offsets, draws), np.zeros((len(draws), n))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # as where the windows do not overlap
            changes = np.nan_to_num((self._offsets + solution.changes)[:, int(weights.has_states) :] - weights.offsets)
            factors = np.exp(np.nan_to_num(self._log_scales(solution, draws) - weights.log_scales, nan=-np.inf))
            for group in np.unique(groups[~is_lost]).tolist():
                own = slice(*np.searchsorted(groups, [group, group + 1]))
                moved = np.nan_to_num(changes[:, group] @ by_share[own].T / totals[own])
                samples[:, places[own]] += factors[:, [group]] * (draws @ by_fold[own].T) * np.exp(-moved)
        kept, lost = (np.bincount(places, totals * each, n) for each in (~is_lost, is_lost))
        return _Sums(kept, samples, lost, np.sum([np.bincount(places, fold, n) > 0 for fold in by_fold.T], axis=0))

    def surface(
        self,
        coordinates: PerFrame | None = None,
        *,
        bins: Any = 50,
        range: Any = None,
        period: PeriodLike = None,
        kT: float = 1.0,
        level: float = 0.95,
        **options: Unpack[StreamOptions],
    ) -> FreeEnergy:
        """Return the free-energy surface without a bias, with intervals. It reads the frames once more.

        Parameters
        ----------
        coordinates : data of the same lengths, or a function of frames, optional
            By default, those of the windows.
        bins, range, period, kT, **options
            As for `koopstream.free_energy`. The coordinates of the windows keep their periods.
        level : float
            Of the intervals.

        Returns
        -------
        FreeEnergy
            With `low` and `high`. They come from each bin's probability, so the lowest bin has an interval too.
        """
        source, kT, n_folds = self._values(coordinates, "coordinates"), check_number("kT", kT), self._folds.n
        assert self._data is not None
        extras, energies = {"coordinates": source}, self._biases.role_of_energies
        named = self._data.source if coordinates is None else source
        grid = grid_of(self._data, extras, bins, range, period, options, named, self._source_of_weights(), energies)
        sums = self._summed(Binning(self._weights_with_lost_states(), self._folds, grid), source, "Histogram", options)

        def surface_of(totals: np.ndarray, samples: np.ndarray) -> FreeEnergy:
            found = FreeEnergy(grid.edges, totals.reshape(grid.shape), named.feature_names, kT)
            return with_intervals(found, samples, n_folds, level, self._widening) if n_folds > 1 else found

        found = surface_of(sums.totals, sums.samples)
        if len(set(overlapping(self._shares)[np.isfinite(self._offsets[0])])) > 1:
            found = replace(found, low=np.full(grid.shape, -np.inf), high=np.full(grid.shape, np.inf))
        if self.doubt == FEW_FRAMES and coordinates is None and len(self._biases.periods_of_inputs()):
            # The surface falls beyond the windows. Where they have many frames, its shape is still known.
            is_known = (sums.n_folds > max(1, n_folds / 2)) & (sums.lost <= _MOST_LOST * sums.totals)
            with np.errstate(divide="ignore", invalid="ignore"):
                totals, samples = (np.where(is_known, each, np.nan) for each in (sums.totals, sums.samples))
                within = surface_of(totals / np.nansum(totals), samples / np.nansum(samples, axis=1, keepdims=True))
            return found.withholding(probability=within.probability, low=within.low, high=within.high, doubt=self.doubt)
        is_withheld = (sums.lost > _MOST_LOST * sums.totals) | (self.doubt is not None)
        return found.without_bins(is_withheld.reshape(grid.shape), self.doubt or _IN_LOST_STATES)

    def average(self, observable: PerFrame | None = None, **options: Unpack[StreamOptions]) -> Bootstrap:
        """Return the mean of an observable without a bias, with its interval. It reads the frames once more.

        Parameters
        ----------
        observable : data of the same lengths, or a function of frames, optional
            By default, the coordinates of the windows. One that is 1 in a region and 0 elsewhere gives a population.
        **options
            As for `koopstream.average`.

        Returns
        -------
        Bootstrap
            With an `estimate` for each column, or a number for one, and its `interval()`. They are NaN under a `doubt`.
        """
        source = self._values(observable, "observable")
        averaging = Averaging(self._weights, self._folds, source.width)
        sums = self._summed(averaging, source, "Average", options)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, samples = (averaging.means(each) for each in (sums.totals, sums.samples))
        samples = (mean + self._widening * (samples - mean))[: len(samples) * (self._folds.n > 1)]
        found = resampled_means(mean, samples, self._folds.n)
        if self.doubt is None:
            return found
        return replace(derived(found, lambda each: np.nan * each), doubt=self.doubt, _why_withheld=self.doubt)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a file that `koopstream.load` opens. To keep the weights too, use `weights.write`.

        Parameters
        ----------
        path : path
        overwrite : bool
            Replace whatever is there.
        """
        codec.save(path, self, overwrite, self._frames.source.paths() if self._data else ())

    def _described(self, rows: dict[str, str]) -> dict[str, str]:
        sizes = {"ensembles": f"{len(self._biases):,}", "frames": f"{self._shares.sizes[0].sum():,.0f}"}
        return (
            sizes | self._biases.description() | rows | ({"warnings": " ".join(self.warnings)} if self.warnings else {})
        )


@stored("mbar")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Mbar(Reweighted):
    """The free energies of some ensembles and the weights of their frames, from `koopstream.mbar`.

    Attributes
    ----------
    warnings : tuple of str
        Those given during the fit.
    doubt : Doubt or None
        Why there are no `weights`, and surfaces and averages are NaN. `fitted` has what the fit gave.
    """

    def _draws(self) -> np.ndarray:
        return fold_draws(self._folds.n, RESAMPLES, 0)

    @property
    def _widening(self) -> float:
        return widening(correlation_of(self._shares))

    def _where_sound(self, values: np.ndarray) -> np.ndarray:
        return np.where([doubt is None for doubt in self._doubts] or True, values, np.nan)

    def _log_scales(self, solution: Solved, draws: np.ndarray) -> np.ndarray:
        return -solution.unbiased

    def _free_energies(self, draws: np.ndarray) -> np.ndarray:
        solution = Solved.of(self._shares, self._offsets, draws)
        free = solution.free_energies[:, 0]
        free[:, np.isinf(self._offsets[0])] = -solution.log_totals[:, 0, N_FIXED:]
        return free - free[:, :1]

    @cached_property
    def free_energies(self) -> np.ndarray:
        """The free energy of each ensemble relative to the first, in kT, of shape (ensembles,). NaN if withheld."""
        return self._where_sound(self._free_energies(np.ones((1, self._folds.n)))[0])

    @cached_property
    def errors(self) -> np.ndarray:
        """Their standard errors, of shape (ensembles,), widened by Student's t, and if the folds are correlated."""
        if (n_folds := self._folds.n) < 4:
            return np.full(len(self._biases), np.nan)
        samples = np.ma.masked_invalid(self._free_energies(self._draws()))
        errors = np.ma.filled(samples.std(axis=0), np.inf) * np.sqrt(n_folds / (n_folds - 3)) * self._widening
        parts, is_sampled = overlapping(self._shares), np.isfinite(self._offsets[0])
        return self._where_sound(np.where(is_sampled & (parts != parts[is_sampled.argmax()]), np.inf, errors))

    @cached_property
    def overlap(self) -> np.ndarray:
        """The mean probability that a frame of ensemble i belongs to j, of shape (ensembles, ensembles)."""
        return self._shares.products[0] / np.maximum(self._shares.sums[0].sum(axis=0), 1e-300)[:, None]

    def _title(self) -> str:
        return "MBAR"

    @property
    def estimates(self) -> Estimates:
        ends = self.free_energies[:, None] + _NORMAL_95 * np.outer(self.errors, [-1, 1])
        rows = Estimates.of("free_energy", self.free_energies, ends, unit="kT")
        each = zip(rows, self.ensembles, self._doubts or [None] * len(rows), strict=True)
        return Estimates(replace(row, label=f"free energy of {name}", doubt=doubt) for row, name, doubt in each)

    def description(self) -> dict[str, str]:
        return self._described(self.estimates.as_lines())

    def summary(self) -> dict[str, Any]:
        values, _ = self.estimates.arrays("free_energy")
        errors = np.where(np.isnan(values), np.nan, self.errors)
        figures = {"ensembles": self.ensembles, "free_energies": values, "errors": errors, "overlap": self.overlap}
        return figures | {"warnings": self.warnings} | super().summary()


@stored("tram")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tram(Reweighted):
    """The weights of frames and the Markov state model without a bias, from `koopstream.tram`.

    Attributes
    ----------
    markov : MarkovModel
        Its `stationary` comes from all ensembles, and its times from the runs without a bias. Those are withheld
        unless such runs join nearly all of the population, and were not swapped.
    warnings : tuple of str
        Those given during the fit.
    doubt : Doubt or None
        Why there are no `weights`, and populations, surfaces and averages are NaN. `fitted` has what the fit gave.
    """

    markov: MarkovModel
    _counts: SparseSums

    def _draws(self) -> np.ndarray:
        return fold_draws(self._folds.n, _RESAMPLES_OF_COUNTS, 0)

    def _log_scales(self, solution: Solved, draws: np.ndarray) -> np.ndarray:
        found = np.full((len(draws), len(self._offsets) - 1), np.nan)
        for number, draw in enumerate(draws):
            with suppress(InputError), collecting_warnings(mute=True), np.errstate(divide="ignore", invalid="ignore"):
                populations = state_populations(self._shares, self._counts, solution, number, draw)
                found[number] = np.where(populations > 0, np.log(populations) - solution.unbiased[number, 1:], -np.inf)
        return found

    def populations_of_groups(self) -> np.ndarray:
        """Return that of every state with frames, as fitted; 0 if it is not connected."""
        solution = Solved.of(self._shares, self._offsets, np.ones((1, self._folds.n)))
        return np.exp(self._weights.log_scales + np.nan_to_num(solution.unbiased[0, 1:]))

    def _weights_with_lost_states(self) -> Weights:
        """Give those states the populations that MBAR finds."""
        scales, by_state = self._weights.log_scales, self._shares.targets.by_state
        solution = Solved.of(self._shares, self._offsets, np.ones((1, self._folds.n)))
        with np.errstate(divide="ignore", invalid="ignore"):
            by_mbar = np.log(by_state / by_state.sum()) - solution.unbiased[0, 1:]
        return replace(self._weights, log_scales=np.where(np.isneginf(scales) & (by_state > 0), by_mbar, scales))

    def _title(self) -> str:
        return "TRAM"

    @property
    def estimates(self) -> Estimates:
        return self.markov.estimates.only("timescale", "population")

    def description(self) -> dict[str, str]:
        times = Estimates(self.estimates.only("timescale")[:3]).as_joined_lines(lambda row: f"timescales ({row.unit})")
        return self._described({"states": f"{len(self.markov.states):,}", **times})

    def summary(self) -> dict[str, Any]:
        estimates = self.estimates
        return {
            "states": self.markov.states,
            "stationary": estimates.arrays("population")[0],
            "timescales": estimates.arrays("timescale")[0],
            "unit": self.markov.unit,
            "warnings": self.warnings,
            **super().summary(),
        }


def state_populations(
    shares: Shares, counts: SparseSums, solution: Solved, number: int, draw: np.ndarray
) -> np.ndarray:
    """Return TRAM's, for one of the draws of a solution."""
    biases = solution.free_energies[number, 1:] + solution.unbiased[number, 1:, None]
    return Transitions.of(counts, *biases.shape[::-1]).populations(biases, shares.targets.by_state, draw)
