"""Values that are summed by state along with the counts, and what the models make of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..base.storable import stored
from ..engine.batch import Batch
from ..engine.sparse_sums import SparseSums
from ..engine.store.terms import Terms
from .counts import Counts

OBSERVABLES = "observables"  # the role of their source, and the setting that has their names
# Both are summed by the earlier state of each pair.
AT_START, AT_END = "observed", "observed later"


@stored("observed_means")
@dataclass(frozen=True, eq=False)
class Means:
    names: tuple[str, ...]
    values: np.ndarray  # (labels or sets, observables)


def observed_terms(batch: Batch, labels: np.ndarray, lags: Sequence[int]) -> Terms:
    from scipy.sparse import csr_array

    values, terms = batch.values(OBSERVABLES).astype(float), {}
    present, places = np.unique(labels, return_inverse=True)
    for lag in lags:
        runs, of_rows = batch.pairs(lag), batch.weights(lag)
        weights = np.ones(runs.n_pairs) if of_rows is None else runs.at_earlier(of_rows)
        by_state = csr_array(
            (weights, runs.at_earlier(places), np.arange(runs.n_pairs + 1)), (runs.n_pairs, len(present))
        ).T
        for group, frames in ((AT_START, runs.at_earlier(values)), (AT_END, runs.at_later(values))):
            sums = by_state @ frames
            rows, columns = np.nonzero(sums)
            terms[f"{group}/{lag}"] = SparseSums.of_entries(present[rows], columns, sums[rows, columns])
    return terms


def observable_names(counts: Counts) -> tuple[str, ...]:
    return cast(tuple[str, ...], counts.settings.of_analysis.get(OBSERVABLES, ()))


def observed_sums(counts: Counts, group: str, lag: int) -> np.ndarray:
    """Return (labels, observables)."""
    return counts.term(group, lag).matrix(counts.n_states, len(observable_names(counts))).toarray()


def means_by_label(counts: Counts, lag: int) -> Means | None:
    if not (names := observable_names(counts)):
        return None
    visits = counts[lag].sum(axis=1)[:, None]
    return Means(names, observed_sums(counts, AT_START, lag) / np.where(visits != 0, visits, np.inf))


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
