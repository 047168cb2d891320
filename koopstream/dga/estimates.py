"""The rows that DGA gives to a table of estimates. What is bounded or withheld here is so on every route."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.estimates import Estimate, Estimates, Withholding
from ..base.facts import Doubt

_DIGITS = 4


def _row(key: str, value: float, time_unit: str) -> Estimate:
    row = partial(Estimate, value=value, unit=time_unit, digits=_DIGITS)
    if key.startswith("mfpt_"):
        start, end = key.removeprefix("mfpt_").split("_to_")
        return row("passage_time", index=(start, end), label=f"MFPT from {start} to {end}")
    if key.startswith("autocorrelation_time_"):
        number = int(key.rpartition("_")[2])
        return row("autocorrelation_time", index=(number,), label=f"autocorrelation time {number}")
    start, end = ("B", "A") if key == "reverse_rate" else ("A", "B")
    quantity = "flux" if key == "flux" else "rate"
    return row(quantity, unit=f"1/{time_unit}", index=(start, end), label=f"{quantity} from {start} to {end}")


def row_of(key: str, value: float, time_unit: str, doubt: Doubt | None) -> Estimate:
    """Return the row of a number that JSON has under `key`. Under a doubt, `value` is a bound at most."""
    row = _row(key, value, time_unit)
    if doubt is None:
        return row
    bound = value if doubt.at_least else math.nan
    return row.withheld(doubt, high=bound) if row.quantity in ("flux", "rate") else row.withheld(doubt, low=bound)


def with_ends(rows: Iterable[Estimate], intervals: np.ndarray | None) -> Estimates:
    """Give intervals, of shape (rows, 2), to the rows that stand."""
    if intervals is None:
        return Estimates(rows)
    both = zip(rows, intervals.tolist(), strict=True)
    return Estimates(row if row.doubt else replace(row, low=low, high=high) for row, (low, high) in both)


@dataclass(frozen=True, repr=False)
class Rate(Withholding):
    """How often the system goes from A to B, per unit of `dt`, or else per stored frame.

    A number that the data does not support is NaN. Printing the result says why, and gives an upper bound where there
    is one.

    Attributes
    ----------
    flux : float
        Transitions per unit of all time.
    rate : float
        The rate constant: transitions per unit of the time spent having last been in A.
    reverse : float
        The rate constant from B to A.
    unit : str
        The unit of time.
    """

    flux: float
    rate: float
    reverse: float
    unit: str
    _doubts: tuple[Doubt | None, ...] = (None, None, None)  # on those three

    @property
    def estimates(self) -> Estimates:
        rows = []
        for name, doubt in zip(("flux", "rate", "reverse"), self._doubts, strict=True):
            value = getattr(self.fitted if doubt else self, name)
            rows.append(row_of(name.replace("reverse", "reverse_rate"), value, self.unit, doubt))
        return Estimates(rows)

    def _title(self) -> str:
        return "Rate"
