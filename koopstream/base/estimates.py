"""The table of estimates. A result's text, notebook display, JSON, CSV files and page all show that one table."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .display import Described, interval_text, number_text
from .errors import listing
from .facts import Doubt

if TYPE_CHECKING:
    import pandas

COLUMNS = ("system", "quantity", "index", "value", "low", "high", "unit", "doubt")
_MOST_SHOWN = 12  # rows of one quantity, in a repr
Index = tuple[Any, ...]  # numbers of processes or sets, or names


@dataclass(frozen=True)
class Estimate:
    """One number with its 95 % interval. A bound has only `low` or `high`, and a withheld number has neither."""

    quantity: str
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    unit: str = ""
    index: Index = ()
    doubt: Doubt | None = None
    system: str = ""
    label: str = ""  # for people, such as "population of set 0"
    digits: int = 3  # in its text, where no interval says how many stand

    def withheld(self, doubt: Doubt | None, *, low: float = math.nan, high: float = math.nan) -> "Estimate":
        """Take the number out of every route. With `low` or `high`, that bound is left."""
        return replace(self, value=math.nan, low=low, high=high, doubt=doubt)

    @property
    def numbers(self) -> tuple[float, float, float]:
        """The value and the two ends."""
        return self.value, self.low, self.high

    @property
    def name(self) -> str:
        """Such as "timescale 1 (ps)"."""
        return (self.label or " ".join(map(str, (self.quantity, *self.index)))) + f" ({self.unit})" * bool(self.unit)

    @property
    def text(self) -> str:
        """The number as it may be quoted."""
        if not math.isnan(self.value):
            if math.isnan(self.low) or math.isnan(self.high):
                return number_text(self.value, self.digits)
            return interval_text(self.value, (self.low, self.high))
        if math.isfinite(self.low) and math.isnan(self.high):
            return f"at least {number_text(self.low, 2)}"
        if math.isfinite(self.high) and math.isnan(self.low):
            return f"below {number_text(self.high, 2)}"
        return "unresolved" if self.doubt else "unknown"

    def record(self) -> dict[str, Any]:
        """Return its row of the data frame."""
        index = self.index[0] if len(self.index) == 1 else self.index or None
        return {name: getattr(self, name) for name in COLUMNS} | {
            "index": index,
            "doubt": self.doubt and str(self.doubt),
        }

    def cells(self, fields: Iterable["Field"]) -> list[Any]:
        """Return its row of a CSV file."""
        cells: dict[str | int, Any] = {
            **dict(enumerate(self.index)),
            **dict(zip(("value", "low", "high"), self.numbers, strict=True)),
            **{name: getattr(self, name) for name in ("system", "quantity", "unit", "text")},
            "resolved": self.doubt is None,
            "doubt": self.doubt.reason if self.doubt else "",
            "cure": self.doubt.cure if self.doubt else "",
        }
        return [each(self) if callable(each) else cells[each] for each in fields]


Field = str | int | Callable[[Estimate], Any]  # a name, a place of the index, or a function of the row


class Estimates(Sequence[Estimate]):
    """Rows, in the order in which they are shown."""

    def __init__(self, *parts: Iterable[Estimate]) -> None:
        self._rows = tuple(row for part in parts for row in part)

    @classmethod
    def of(
        cls,
        quantity: str,
        values: ArrayLike,
        intervals: ArrayLike | None = None,
        *,
        unit: str = "",
        doubt: Doubt | None = None,
        label: str = "",
        axes: Sequence[Sequence[Any]] = (),
        digits: int = 3,
    ) -> "Estimates":
        """Return a row for each entry of an array. `intervals` has a further last axis, with the two ends.

        `axes` names the places along each axis, which otherwise count from 0. They fill the braces of `label`.
        """
        values = np.asarray(values, float)
        ends = np.full((*values.shape, 2), np.nan) if intervals is None else np.asarray(intervals, float)
        rows = []
        for place, value in np.ndenumerate(values):
            index = tuple(axis[k] for axis, k in zip(axes, place, strict=True)) if axes else place
            low, high = ends[place].tolist()
            rows.append(
                Estimate(
                    quantity, float(value), low, high, unit, index, doubt, label=label.format(*index), digits=digits
                )
            )
        return cls(rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, place: Any) -> Any:
        return self._rows[place]

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self._rows)

    def only(self, *quantities: str) -> "Estimates":
        return Estimates(row for row in self if row.quantity in quantities)

    def with_intervals(self, quantity: str, intervals: ArrayLike) -> "Estimates":
        """Give intervals to the first rows of a quantity, but to no bound and to nothing that is withheld."""
        ends, rows = iter(np.reshape(intervals, (-1, 2)).tolist()), []
        for row in self:
            own = next(ends, None) if row.quantity == quantity else None
            is_withheld = row.doubt is not None and math.isnan(row.value)
            rows.append(row if own is None or is_withheld else replace(row, low=own[0], high=own[1]))
        return Estimates(rows)

    def of_system(self, system: str) -> "Estimates":
        """Return the same rows, as those of a system."""
        return Estimates(replace(row, system=system) for row in self)

    def by_system(self) -> dict[str, "Estimates"]:
        systems = dict.fromkeys(row.system for row in self)
        return {system: Estimates(row for row in self if row.system == system) for system in systems}

    def texts(self, quantity: str) -> list[str]:
        return [row.text for row in self.only(quantity)]

    def arrays(self, quantity: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the intervals of a quantity, flat, as JSON has them."""
        numbers = np.reshape([row.numbers for row in self.only(quantity)], (-1, 3))
        return numbers[:, 0], numbers[:, 1:]

    def as_csv(self, columns: Mapping[str, Field]) -> tuple[list[str], list[list[Any]]]:
        """Return a header and rows. `columns` has the field of `Estimate.cells` under each heading."""
        columns = {"system": "system", **columns} if any(row.system for row in self) else columns
        return list(columns), [row.cells(columns.values()) for row in self]

    def as_json(self) -> list[dict[str, Any]]:
        return [row.record() for row in self]

    def as_lines(self) -> dict[str, str]:
        """Return the text of each row by its name, and then each doubt once."""
        lines: dict[str, str] = {}
        groups: dict[tuple[str, str], list[Estimate]] = {}
        for row in self:
            groups.setdefault((row.system, row.quantity), []).append(row)
        for system in dict.fromkeys(system for system, _ in groups):
            prefix, doubted = f"{system}: " * bool(system), dict[Doubt, str]()
            for rows in (rows for (own, _), rows in groups.items() if own == system):
                for row in rows[:_MOST_SHOWN]:
                    lines[prefix + row.name] = row.text
                    if row.doubt:
                        doubted.setdefault(row.doubt, row.name.removesuffix(f" ({row.unit})"))
                if len(rows) > _MOST_SHOWN:
                    lines[f"{prefix}{rows[0].quantity.replace('_', ' ')} ..."] = f"{len(rows) - _MOST_SHOWN:,} more"
            for doubt, first in doubted.items():
                n_more = sum(row.doubt == doubt and row.system == system for row in self) - 1
                lines[f"{prefix}doubt on {first}" + f" and {n_more} more" * bool(n_more)] = str(doubt)
        return lines

    def as_joined_lines(self, line_of: Callable[[Estimate], str]) -> dict[str, str]:
        """Return the first few texts of the rows that share the name of a line, and then the doubts."""
        texts: dict[str, list[str]] = {}
        for row in self:
            texts.setdefault(line_of(row), []).append(row.text)
        return {name: listing(each) for name, each in texts.items()} | self.doubt_lines()

    def doubt_lines(self) -> dict[str, str]:
        """Return one line that has each doubt once, if there is any."""
        doubts = dict.fromkeys(str(row.doubt) for row in self if row.doubt)
        return {"doubt": " ".join(doubts)} if doubts else {}

    def to_dataframe(self) -> "pandas.DataFrame":
        import pandas

        records = self.as_json()
        frame = pandas.DataFrame(records, columns=list(COLUMNS)).astype(dict.fromkeys(("value", "low", "high"), float))
        frame["index"] = pandas.Series([each["index"] for each in records], dtype=object)  # or 1 would become 1.0
        return frame


class Estimated(Described):
    """A result that has numbers to quote. It gives their table, and gets its ways of showing them."""

    @property
    def estimates(self) -> Estimates:
        raise NotImplementedError

    @property
    def fitted(self) -> Self:
        """The same result with nothing withheld, for looking into a doubt. Do not quote its numbers."""
        return self

    def _circumstances(self) -> dict[str, str]:
        """Return what its text says besides the estimates, such as the lag."""
        return {}

    def description(self) -> dict[str, str]:
        return self.estimates.as_lines() | self._circumstances()

    def summary(self) -> dict[str, Any]:
        return {"estimates": self.estimates.as_json()}

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return the table of estimates.

        Returns
        -------
        pandas.DataFrame
            A row for each number. `system`, `quantity` and `index` say which it is. `value`, `low`, `high` and `unit`
            are the estimate and its 95 % interval. A bound has only `low` or `high`, and a withheld number has none of
            the three. `doubt` says why a number cannot be quoted, and what would help.
        """
        return self.estimates.to_dataframe()


@dataclass(frozen=True, eq=False, repr=False)
class Withholding(Estimated):
    """A result whose fields hold NaN for the numbers that do not stand. It keeps what the fit gave beside them."""

    _fit: Mapping[str, Any] = field(default_factory=dict, kw_only=True)  # the fields that differ, by name

    @property
    def fitted(self) -> Self:
        """The same result with nothing withheld, for looking into a doubt. Do not quote its numbers."""
        return replace(self, **self._fit, _fit={}) if self._fit else self

    def withholding(self, **quoted: Any) -> Self:
        """Return the result with some fields as they may be quoted."""
        return replace(self, **quoted, _fit={name: getattr(self, name) for name in quoted} | dict(self._fit))
