"""The rows that a rate model, or one system of a study, gives to a table of estimates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.estimates import Estimate, Estimates
from ..base.facts import BIASED, Doubt

NOT_VISITED = Doubt("a set is never visited", "runs that start in that set")
ALL_SETS = "all"  # in the index of an observable's mean at equilibrium
# The attributes, and the keys in JSON, that hold the values and the intervals of each quantity.
_ARRAYS = {
    "population": ("populations", "population_intervals"),
    "passage_time": ("passage_times", "passage_intervals"),
    "rate": ("rates", "rate_intervals"),
    "ddG": ("ddG", "ddG_intervals"),
    "rate_ratio": ("rate_ratios", "rate_ratio_intervals"),
}


def _rows(result: Any, quantity: str, label: str, doubt: Doubt | None, unit: str = "") -> Iterable[Estimate]:
    """Leave out the diagonal of a matrix, which is no passage."""
    values, intervals = (getattr(result, name) for name in _ARRAYS[quantity])
    rows = Estimates.of(quantity, values, intervals, unit=unit, doubt=doubt, label=label)
    return (row for row in rows if len(set(row.index)) == len(row.index))


def _explained(row: Estimate) -> Estimate:
    """Only a set that is never visited has a bound on its population or its ΔΔG."""
    is_bound = np.isnan(row.value) and not np.isnan([row.low, row.high]).all()
    return replace(row, doubt=row.doubt or NOT_VISITED) if is_bound else row


def _observed(result: Any, sets: Sequence[int]) -> Iterable[Estimate]:
    doubt = result.doubt_of_sets
    for k, name in enumerate(result.observable_names):
        mean = Estimate("observed", doubt=doubt, index=(name, ALL_SETS), label=f"mean of {name}")
        low, high = result.observed_intervals[k].tolist()
        yield replace(mean, value=float(result.observed[k]), low=low, high=high)
        by_set = result.observed_by_set[None, :, k], result.observed_by_set_intervals[None, :, k]
        yield from Estimates.of("observed", *by_set, doubt=doubt, label="mean of {} in set {}", axes=[[name], sets])


def kinetic_estimates(result: Any, sets: Sequence[int]) -> Estimates:
    """Return the table of a rate model, or of one system of a study. It has means in the `sets` that it visits."""
    unit, doubt, numbers = result.unit, result.doubt_of_sets, [range(1, len(result.timescales) + 1)]
    times = Estimates.of("timescale", result.timescales, result.intervals, unit=unit, axes=numbers)
    are_weighed = doubt == BIASED and np.isfinite(result.populations).all()
    return Estimates(
        (replace(row, doubt=own) for row, own in zip(times, result.doubts, strict=True)),
        map(_explained, _rows(result, "population", "population of set {}", None if are_weighed else doubt)),
        _rows(result, "passage_time", "MFPT from set {} to set {}", doubt, unit),
        _rows(result, "rate", "rate from set {} to set {}", doubt, f"1/{unit}"),
        _observed(result, sets),
    )


def differences(system: Any) -> Estimates:
    """Return the rows of a system against the first."""
    doubt = system.doubt_of_differences
    energies = (row for row in _rows(system, "ddG", "ΔΔG of set {}", doubt, "kT") if row.index != (0,))
    ratios = _rows(system, "rate_ratio", "ratio of the rates from set {} to set {}", doubt)
    return Estimates(map(_explained, energies), ratios)


def in_brief(estimates: Estimates, *others: str) -> Estimates:
    """Return the rows of one system that its text shows. `others` are further quantities."""
    times = estimates.only("timescale")
    last_resolved = max((place for place, row in enumerate(times, 1) if row.doubt is None), default=1)
    return Estimates(
        times[:last_resolved],
        (row for row in estimates.only("population", *others) if row.doubt or not np.isnan(row.numbers).all()),
        (row for row in estimates.only("observed") if row.index[1] == ALL_SETS),
    )


def arrays_for_json(result: Any) -> dict[str, Any]:
    """Return the arrays of a rate model or a system by their names."""
    names = ["timescales", "intervals", "doubts", "resolved", *(name for pair in _ARRAYS.values() for name in pair)]
    if result.observable_names:
        names += ["observed", "observed_intervals", "observed_by_set", "observed_by_set_intervals"]
    return {name: getattr(result, name) for name in names if hasattr(result, name)}
