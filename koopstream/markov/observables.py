"""Values that are summed by state along with the counts, and what the models make of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..base.storable import stored
from ..engine.batch import Batch
from ..engine.sparse_sums import SparseSums, distinct
from ..engine.store.terms import Terms
from .counts import Counts, counts_in_use

OBSERVABLES = "observables"  # the role of their source, and the setting that has their names
# Both are summed by the earlier state of each pair.
AT_START, AT_END = "observed", "observed later"
_RARE = 1e-3  # of the pairs; a state with fewer may take its mean from the frames that follow it


@stored("observed_means")
@dataclass(frozen=True, eq=False)
class Means:
    names: tuple[str, ...]
    values: np.ndarray  # (states or sets, observables)


def _gap_group(group: str, observable: int) -> str:
    """Name the terms that count the pairs in which an observable has a gap, at their start or their end."""
    return f"not {group} {observable}"


def observed_terms(batch: Batch, labels: np.ndarray, lags: Sequence[int]) -> Terms:
    from scipy.sparse import csr_array

    from koopstream_kernels.counts import count_pairs

    values, terms = batch.values(OBSERVABLES).astype(float), {}
    if (gaps := batch.gaps(OBSERVABLES)) is not None:
        values[gaps] = 0
    present, places = distinct(labels)
    for lag in lags:
        runs, of_rows = batch.pairs(lag), batch.weights(lag)
        weights = np.ones(runs.n_pairs) if of_rows is None else runs.at_earlier(of_rows)
        by_state = csr_array(
            (weights, runs.at_earlier(places), np.arange(runs.n_pairs + 1)), (runs.n_pairs, len(present))
        ).T
        for group, at in ((AT_START, runs.at_earlier), (AT_END, runs.at_later)):
            sums = by_state @ at(values)
            rows, columns = np.nonzero(sums)
            terms[f"{group}/{lag}"] = SparseSums.of_entries(present[rows], columns, sums[rows, columns])
            for number, has_gap in enumerate(() if gaps is None else at(gaps).T):
                if has_gap.any():
                    counted = count_pairs(labels, runs.only(has_gap).table, of_rows)
                    terms[f"{_gap_group(group, number)}/{lag}"] = SparseSums(*counted)
    return terms


def observable_names(counts: Counts) -> tuple[str, ...]:
    return cast(tuple[str, ...], counts.settings.of_analysis.get(OBSERVABLES, ()))


def observed_sums(counts: Counts, group: str, lag: int, labels: np.ndarray | None = None) -> np.ndarray:
    """Return (labels, observables), for some labels in order or for all.

    A gap stands for the mean of its frame's state, which is NaN if that state has no value at all.
    """
    labels = np.arange(counts.n_states) if labels is None else labels
    n = len(observable_names(counts))

    def sums_of(group: str, labels: np.ndarray) -> np.ndarray:
        return counts.term(group, lag).among(labels, np.arange(n)).toarray()

    sums = sums_of(group, labels)
    if not (with_gaps := [k for k in range(n) if f"{_gap_group(group, k)}/{lag}" in counts.terms]):
        return sums
    used, pairs = counts_in_use(counts, lag)
    visits, at_start, at_end = pairs.sum(axis=1), sums_of(AT_START, used), sums_of(AT_END, used)
    _, here, there = np.intersect1d(labels, used, return_indices=True)
    for k in with_gaps:
        first, last = (counts.term(_gap_group(each, k), lag).among(used) for each in (AT_START, AT_END))
        means = _mean_of_known(at_start[:, k], visits, first.sum(axis=1), 1e-9)
        is_passing = np.isnan(means) & (visits < _RARE * visits.sum())
        means[is_passing] = _mean_of_known(at_end[:, k], visits, last.sum(axis=1), 0.5)[is_passing]
        means[visits == 0] = 0
        if group == AT_START:
            filling = first.sum(axis=1) * means
        else:  # a state in which no pair starts has no mean, so the earlier state's stands in
            filling = last @ means + (last @ (visits == 0)) * means
        sums[here, k] += filling[there]
    return sums


def _mean_of_known(sums: np.ndarray, weights: np.ndarray, unknown: np.ndarray, least_share: float) -> np.ndarray:
    known = weights - unknown
    return sums / np.where(known > least_share * np.abs(weights), known, np.nan)


def means_by_state(counts: Counts, lag: int, states: np.ndarray, visits: np.ndarray) -> Means | None:
    """`visits` has the weight of the pairs that start in each of the states."""
    if not (names := observable_names(counts)):
        return None
    return Means(names, observed_sums(counts, AT_START, lag, states) / visits[:, None])


def required(means: Means | None) -> Means:
    if means is None:
        raise InputError("Nothing was observed. Count again with observables=, and fit the model to those counts.")
    return means


def checked_times(times: ArrayLike) -> np.ndarray:
    checked = np.ravel(times)
    if checked.dtype.kind not in "fiu" or not (np.isfinite(checked) & (checked >= 0)).all():
        raise InputError(f"times must be finite numbers from 0 on; got {times!r}.")
    return checked.astype(float)


def start_of(start: ArrayLike, size: int, what: str) -> np.ndarray:
    """Return the distribution that a number, or a share for each, stands for."""
    given = np.asarray(start)
    if given.ndim == 0 and given.dtype.kind in "iu":
        given = np.arange(size) == given
    if given.shape != (size,) or given.dtype.kind not in "fiub" or not (given >= 0).all() or not given.any():
        raise InputError(f"start must be a {what} from 0 to {size - 1}, or a share for each of them; got {start!r}.")
    return given / given.sum()
