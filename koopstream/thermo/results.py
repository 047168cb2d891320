"""What `koopstream.mbar` and `koopstream.tram` return."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from ..base.errors import InputError, collecting_warnings
from ..base.estimates import Estimated, Estimates
from ..base.files import PathLike
from ..base.machine import check_size
from ..base.options import check_number
from ..base.storable import stored
from ..data.trajectories import Trajectories
from ..data.views import Mapped
from ..engine.options import StreamOptions
from ..engine.passes.averages import Tally, observed, stream
from ..engine.passes.setup import PerFrame
from ..engine.passes.surfaces import FreeEnergy, bin_edges
from ..engine.resampling.bootstrap import Bootstrap, fold_draws
from ..engine.sparse_sums import SparseSums
from ..engine.store import codec
from ..markov.msm import MarkovModel
from .biases import Biases
from .solving import Solved, overlapping
from .sums import N_FIXED, Folds, Shares, Targets
from .transitions import Transitions
from .weights import Binning, Weights

_NORMAL_95 = 1.96  # standard errors on each side of a 95 % interval
_RESAMPLES = 400
_RESAMPLES_OF_COUNTS = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reweighted(Estimated):
    warnings: tuple[str, ...] = ()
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
        return Mbar(
            _biases=self._biases,
            _offsets=self._offsets[first],
            _shares=own,
            _folds=self._folds,
            _labels=self._labels[:0],
            _data=self._data,
        )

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
        return self._frames.with_source(Mapped(self._frames.source, self._weights, "weights"))

    def surface(
        self,
        coordinates: PerFrame | None = None,
        *,
        bins: Any = 50,
        range: Any = None,
        kT: float = 1.0,
        level: float = 0.95,
        **options: Unpack[StreamOptions],
    ) -> FreeEnergy:
        """Return the free-energy surface without a bias, with intervals. It reads the frames once more.

        Parameters
        ----------
        coordinates : data of the same lengths, or a function of frames, optional
            By default, those of the windows.
        bins, range, kT, **options
            As for `koopstream.free_energy`.
        level : float
            Of the intervals.

        Returns
        -------
        FreeEnergy
            With `low` and `high`. They come from each bin's probability, so the lowest bin has an interval too.
        """
        frames, n_folds, kT = self._frames, self._folds.n, check_number("kT", kT)
        assert self._data is not None
        source = observed(coordinates, self._data, "coordinates")
        energies = self._biases.role_of_energies
        edges = bin_edges(self._data, {"coordinates": source}, bins, range, options, energies)
        shape, width = [len(axis) - 1 for axis in edges], n_folds + len(self._biases)
        n_bins = math.prod(shape)
        check_size("The intervals of so many bins", 48 * n_bins * (width + _RESAMPLES))
        binning = Binning(self._weights, self._folds, edges)
        tally = Tally([0], binning, energies=energies, result_bytes=8 * n_bins * width, working_bytes=24 * width)
        cells = stream(frames, {"coordinates": source}, tally, "Histogram", options)["sum/0"]
        (groups, places), (by_fold, by_share) = np.divmod(cells.keys, n_bins), np.split(cells.sums, [n_folds], axis=1)
        totals = by_fold.sum(axis=1)
        names = (self._data.source if coordinates is None else source).feature_names
        found = FreeEnergy(tuple(edges), np.bincount(places, totals, n_bins).reshape(shape), names, kT)
        if n_folds < 2:
            return found
        draws = self._draws()
        solution, weights = Solved.of(self._shares, self._offsets, draws), self._weights
        with np.errstate(divide="ignore", invalid="ignore"):
            changes = np.nan_to_num((self._offsets + solution.changes)[:, int(weights.has_states) :] - weights.offsets)
            factors = np.exp(np.nan_to_num(self._log_scales(solution, draws) - weights.log_scales, nan=-np.inf))
            samples = np.zeros((len(draws), n_bins))
            for group in np.unique(groups).tolist():
                own = slice(*np.searchsorted(groups, [group, group + 1]))
                moved = np.nan_to_num(changes[:, group] @ by_share[own].T / totals[own])
                samples[:, places[own]] += factors[:, [group]] * (draws @ by_fold[own].T) * np.exp(-moved)
            ends = Bootstrap(found.probability, samples.reshape(-1, *shape), n_folds, ()).interval(level, scale="log")
            high, low = (found.values - kT * np.log(end / found.probability) for end in ends)
        if not weights.has_states and len(set(overlapping(self._shares)[np.isfinite(self._offsets[0])])) > 1:
            low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
        return replace(found, low=low, high=high)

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
        return sizes | rows | ({"warnings": " ".join(self.warnings)} if self.warnings else {})


@stored("mbar")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Mbar(Reweighted):
    """The free energies of some ensembles and the weights of their frames, from `koopstream.mbar`.

    Attributes
    ----------
    warnings : tuple of str
        Those given during the fit.
    """

    def _draws(self) -> np.ndarray:
        return fold_draws(self._folds.n, _RESAMPLES, 0)

    def _log_scales(self, solution: Solved, draws: np.ndarray) -> np.ndarray:
        return -solution.unbiased

    def _free_energies(self, draws: np.ndarray) -> np.ndarray:
        solution = Solved.of(self._shares, self._offsets, draws)
        free = solution.free_energies[:, 0]
        free[:, np.isinf(self._offsets[0])] = -solution.log_totals[:, 0, N_FIXED:]
        return free - free[:, :1]

    @cached_property
    def free_energies(self) -> np.ndarray:
        """That of each ensemble less that of the first, in kT, of shape (ensembles,)."""
        return self._free_energies(np.ones((1, self._folds.n)))[0]

    @cached_property
    def errors(self) -> np.ndarray:
        """Their standard errors, of shape (ensembles,), widened by Student's t. Infinite beyond a gap in overlap."""
        if (n_folds := self._folds.n) < 4:
            return np.full(len(self._biases), np.nan)
        samples = np.ma.masked_invalid(self._free_energies(self._draws()))
        errors = np.ma.filled(samples.std(axis=0), np.inf) * np.sqrt(n_folds / (n_folds - 3))
        parts, is_sampled = overlapping(self._shares), np.isfinite(self._offsets[0])
        return np.where(is_sampled & (parts != parts[is_sampled.argmax()]), np.inf, errors)

    @cached_property
    def overlap(self) -> np.ndarray:
        """The chance that a frame of ensemble i is taken for one of j, of shape (ensembles, ensembles)."""
        return self._shares.products[0] / np.maximum(self._shares.sums[0].sum(axis=0), 1e-300)[:, None]

    def _title(self) -> str:
        return "MBAR"

    @property
    def estimates(self) -> Estimates:
        ends = self.free_energies[:, None] + _NORMAL_95 * np.outer(self.errors, [-1, 1])
        rows = Estimates.of("free_energy", self.free_energies, ends, unit="kT")
        return Estimates(replace(row, label=self._biases.name(k)) for k, row in enumerate(rows))

    def description(self) -> dict[str, str]:
        return self._described(self.estimates.as_joined_lines(lambda _: "free energies (kT)"))

    def summary(self) -> dict[str, Any]:
        values, _ = self.estimates.arrays("free_energy")
        errors = np.where(np.isnan(values), np.nan, self.errors)
        return {"free_energies": values, "errors": errors, "overlap": self.overlap, "warnings": self.warnings} | (
            super().summary()
        )


@stored("tram")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tram(Reweighted):
    """The weights of frames and the Markov state model without a bias, from `koopstream.tram`.

    Attributes
    ----------
    markov : MarkovModel
        Its `stationary` comes from all ensembles, and its times from the runs without a bias. They are NaN unless
        those runs join nearly all of the population.
    warnings : tuple of str
        Those given during the fit.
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
