"""The rows that DGA gives to a table of estimates. What is bounded or withheld here is so on every route."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..base.estimates import Estimate, Estimates

_DIGITS = 4


def _row(key: str, numbers: tuple[float, float, float], time_unit: str) -> Estimate:
    """`numbers` are the value and the ends of its interval."""
    row = partial(Estimate, value=numbers[0], low=numbers[1], high=numbers[2], unit=time_unit, digits=_DIGITS)
    if key.startswith("mfpt_"):
        start, end = key.removeprefix("mfpt_").split("_to_")
        return row("passage_time", index=(start, end), label=f"MFPT from {start} to {end}")
    if key.startswith("autocorrelation_time_"):
        number = int(key.rpartition("_")[2])
        return row("autocorrelation_time", index=(number,), label=f"autocorrelation time {number}")
    start, end = ("B", "A") if key == "reverse_rate" else ("A", "B")
    quantity = "flux" if key == "flux" else "rate"
    return row(quantity, unit=f"1/{time_unit}", index=(start, end), label=f"{quantity} from {start} to {end}")


def scalar_estimates(found: Mapping[str, float], time_unit: str, intervals: np.ndarray | None = None) -> Estimates:
    """Return a row for each of the `scalars`, in their order. `intervals` is (scalars, 2)."""
    ends = np.full((len(found), 2), np.nan) if intervals is None else intervals
    return Estimates(
        _row(key, (float(value), low, high), time_unit)
        for (key, value), (low, high) in zip(found.items(), ends.tolist(), strict=True)
    )
