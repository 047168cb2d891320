"""The landscape as it was sampled: sets that need no rate model, and what the frames show of any sets."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import listing
from ..base.estimates import Estimate, Estimated, Estimates
from ..base.facts import Doubt
from ..base.machine import serial_blas
from ..base.storable import stored
from ..engine.sparse_sums import SparseSums
from ..markov import chains
from ..markov.counts import Counts
from ..markov.metastable import Metastable
from .count_windows import shares, slow_functions, summed_terms, total
from .wells import simplex_corners

CRISP = 0.9  # a well's frames have such a mean membership, and those of a slice of a continuum 0.7 to 0.85
_CRISP_AT_A_GAP, _GAP = 0.8, 2  # which is a ratio of timescales
_STATES_IN_SET = 2.5  # on average; with fewer, even slices look crisp
_MOST_SETS = 12
_MOST_SLICES, _CRISP_FOR_A_SLICE = 4, 0.6
_SHORTER = 4  # by this factor, lags show the wells that are soon left
_LASTING = 1 / math.e  # a correlation over the shortest lag


def count_row(quantity: str, count: float, label: str, index: tuple[int, ...] = ()) -> Estimate:
    """Return a row for a number that was counted, so that all its digits stand."""
    return Estimate(quantity, count, index=index, label=label, digits=len(f"{count:.0f}"))


@stored("landscape")
@dataclass(frozen=True, eq=False, repr=False)
class Landscape(Estimated):
    """What the frames of a study show of its sets. It is all counted, so it is there even if no rate is resolved.

    Attributes
    ----------
    shares : (sets,) ndarray
        The fraction of the frames in each set. It depends on where the runs started, so it is not a population.
    crispness : (sets,) ndarray
        The mean membership of a set's frames in it: 0.9 or more for a well, and less for a slice of a continuum or for
        a well that the features blur. NaN for a set without frames.
    events : (sets, sets) ndarray
        How often a run went from the core of set i to that of set j. NaN for a weighted ensemble.
    least_stay : int
        The frames that a run had to spend in a core for its arrival to count. It is above 1 where frames flicker.
    doubt : Doubt or None
        Why the sets have no populations and rates, if they are not those of a rate model.
    """

    shares: np.ndarray
    crispness: np.ndarray
    events: np.ndarray
    least_stay: int
    doubt: Doubt | None

    @property
    def estimates(self) -> Estimates:
        return Estimates(
            Estimates.of("share", self.shares, label="share of the frames in set {}", digits=2),
            Estimates.of("crispness", self.crispness, label="crispness of set {}", digits=2),
            (
                count_row("events", float(count), f"events from set {i} to set {j}", (i, j))
                for (i, j), count in np.ndenumerate(self.events)
                if i != j and not np.isnan(count)
            ),
        )

    def description(self) -> dict[str, str]:
        rows = {
            "sets, by share of the frames": listing(self.estimates.texts("share"), _MOST_SETS),
            "their crispness": listing(self.estimates.texts("crispness"), _MOST_SETS),
        }
        if not np.isnan(self.events).any():
            rows["events into each"] = listing([f"{count:,.0f}" for count in self.events.sum(axis=0)], _MOST_SETS)
        return rows | ({"no populations or rates": self.doubt.reason} if self.doubt else {})

    def summary(self) -> dict[str, Any]:
        return vars(self) | super().summary()


def crispness_of(memberships: np.ndarray, set_of_state: np.ndarray, weights: np.ndarray) -> np.ndarray:
    in_set = (set_of_state[:, None] == np.arange(memberships.shape[1])) * weights[:, None]
    with np.errstate(invalid="ignore"):
        return (in_set * memberships).sum(axis=0) / in_set.sum(axis=0)


def sampled_modes(systems: Sequence[Counts], longest: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the labels in use, and the correlations and the values of up to n slow modes on them.

    The pairs at all lags up to `longest` are taken both ways. So the states need not be connected, nor the runs of one
    system or at equilibrium.
    """
    keys = [f"counts/{lag}" for lag in systems[0].lags if lag <= longest]
    every = [f"counts/{lag}" for lag in systems[0].lags]
    labels = np.unique(np.concatenate([counts.terms[key].in_use() for counts in systems for key in every]))
    pairs = total(summed_terms(counts.terms, keys, labels) for counts in systems)
    with serial_blas:
        modes = slow_functions(pairs, min(n, len(labels) - 1))[:, 1:]
    modes *= np.where(shares(pairs.sum(axis=1)) @ modes**3 < 0, -1, 1)  # whatever the order of the labels
    return labels, (modes * (pairs @ modes)).sum(axis=0) / pairs.sum(), modes


class _Division(NamedTuple):
    """Some number of sets that was tried."""

    memberships: np.ndarray
    crispness: float  # the least
    is_at_gap: bool

    @property
    def n(self) -> int:
        return self.memberships.shape[1]

    @property
    def are_wells(self) -> bool:
        if self.is_at_gap:
            return self.crispness >= _CRISP_AT_A_GAP
        return self.crispness >= CRISP and _STATES_IN_SET * self.n <= len(self.memberships)


def _divisions(modes: np.ndarray, correlations: np.ndarray, visits: np.ndarray, most: int) -> Iterator[_Division]:
    decays = -np.log(np.clip(np.append(correlations, 0), 1e-12, 1))
    for n in range(2, most + 1):
        points = np.column_stack([np.ones(len(modes)), modes[:, : n - 1]])
        with suppress(np.linalg.LinAlgError):
            found = shares(np.maximum(points @ np.linalg.inv(simplex_corners(points, visits, None)), 0))
            if not np.isnan(least := crispness_of(found, found.argmax(axis=1), visits).min()):
                yield _Division(found, least, decays[n - 1] > _GAP * decays[n - 2])


def sampled_memberships(systems: Sequence[Counts], lag: int, is_slow: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the labels in use and their memberships in sets, the most visited first; or None if nothing lasts.

    The sets are the most that are wells, or else a few slices. `is_slow` says that a slow process is known to be
    there, however faint.
    """
    shortest, tried = systems[0].lags[0], list[_Division]()
    for longest in dict.fromkeys((lag, max(shortest, lag // _SHORTER))):
        labels, correlations, modes = sampled_modes(systems, longest, _MOST_SETS)
        pairs = total(summed_terms(counts.terms, [f"counts/{shortest}"], labels) for counts in systems)
        visits = shares(pairs.sum(axis=0) + pairs.sum(axis=1))
        lasts = np.cumprod((modes * (pairs @ modes)).sum(axis=0) > _LASTING * pairs.sum() * (visits @ modes**2))
        tried += _divisions(modes, correlations, visits, min(1 + max(is_slow, lasts.sum()), _MOST_SETS))
    if not tried:
        return None
    wells = [each for each in tried if each.are_wells]
    slices = [each for each in tried if each.n <= _MOST_SLICES and each.crispness >= _CRISP_FOR_A_SLICE]
    best = max(wells or slices or tried[:1], key=lambda each: (each.n, each.crispness)).memberships
    return labels, best[:, np.argsort(-np.bincount(best.argmax(axis=1), visits), kind="stable")]


def sets_without_figures(
    counts: Counts, lag: int, labels: np.ndarray, memberships: np.ndarray, doubt: Doubt
) -> Metastable:
    """Return sets that only label frames. Their `fitted` has the figures of the counts taken both ways."""
    pairs = counts.term("counts", lag).among(labels)
    visits = pairs.sum(axis=0) + pairs.sum(axis=1)
    moves = chains.scaled(pairs + pairs.T, 1 / np.where(visits > 0, visits, np.inf)).sorted_indices().tocoo()
    doubt, n_processes = replace(doubt, at_least=False), memberships.shape[1] - 1
    found = Metastable(
        states=labels,
        memberships=memberships,
        stationary=shares(visits),
        transitions=SparseSums.of_entries(moves.row, moves.col, moves.data),
        timescales=np.full(n_processes, np.nan),
        lag=lag,
        time_step=counts.time_step,
        unit=counts.time_unit,
        _timescale_doubts=(doubt,) * n_processes,
    )
    return found.withholding(stationary=np.nan * visits, doubt_of_passages=doubt, doubt_of_populations=doubt)
