"""Regions of feature space: functions of frames that give booleans, and can be saved. Combine them with &, | and ~."""

import ast
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..base.options import real
from ..basis.function import FrameFunction, OnColumns
from ..moments.store import stored

# One period for all the features, or a number or None for each.
PeriodLike: TypeAlias = float | Sequence[float | None] | np.ndarray | None


class Region(FrameFunction):
    def __and__(self, other: "Region") -> "Region":
        return self._with("and", other)

    def __or__(self, other: "Region") -> "Region":
        return self._with("or", other)

    __rand__, __ror__ = __and__, __or__

    def _with(self, operation: str, other: "Region") -> "Region":
        if not isinstance(other, Region):
            raise InputError(
                f"A region combines only with regions; got {type(other).__name__}. For a function of your own, "
                "write one that calls both: lambda x: region(x) & own(x)."
            )
        return _Combined(operation, (self, other))

    def __invert__(self) -> "Region":
        return _Combined("not", (self,))

    def __bool__(self) -> bool:
        raise InputError("Regions combine with &, | and ~, not with and, or and not.")

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return ["inside"]


@stored("combined_region")
@dataclass(frozen=True, eq=False)
class _Combined(Region):
    operation: str
    parts: tuple[Region, ...]

    def bind(self, inputs: Sequence[str]) -> Region:
        return replace(self, parts=tuple(part.bind(inputs) for part in self.parts))

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        inside: Any = np.array([part.evaluate(frames) for part in self.parts])
        return inside.all(axis=0) if self.operation == "and" else inside.any(axis=0) ^ (self.operation == "not")

    def identity(self) -> str:
        return f"{self.operation}({', '.join(part.identity() for part in self.parts)})"


def _periods(period: PeriodLike, width: int) -> np.ndarray:
    """Return a period for each feature; infinite where there is none."""
    periods = [math.inf if item is None else real("period", item) for item in np.ravel(np.array(period, object))]
    if len(periods) not in (1, width):
        raise InputError(f"period must be one number, or a number or None for each of the {width} features.")
    return np.broadcast_to(periods, width)


@stored("ball")
@dataclass(frozen=True, eq=False)
class Ball(OnColumns, Region):
    """The frames within `radius` of `centre`, in the features `columns` (by default, all).

    `period` is that of the features, such as 2π for angles: one number, or a number or None for each.
    """

    centre: ArrayLike
    radius: float
    _: KW_ONLY
    period: PeriodLike = None

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        offsets = np.abs(self._pick(frames, np.size(self.centre)) - np.asarray(self.centre, float))
        if self.period is not None:
            periods = _periods(self.period, offsets.shape[1])
            offsets = np.minimum(offsets % periods, periods - offsets % periods)
        return np.einsum("ij,ij->i", offsets, offsets) < real("radius", self.radius) ** 2

    def identity(self) -> str:
        return f"ball {_listed(self.centre)} {self.radius} on {_listed(self.columns)} period {_listed(self.period)}"


@stored("box")
@dataclass(frozen=True, eq=False)
class Box(OnColumns, Region):
    """The frames with `low` ≤ x < `high` in each of the features `columns`; options are as for `Ball`.

    In a periodic feature the box runs upwards from `low` to `high`, around the circle if need be.
    """

    low: ArrayLike
    high: ArrayLike
    _: KW_ONLY
    period: PeriodLike = None

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        low, high = np.broadcast_arrays(np.ravel(self.low).astype(float), np.ravel(self.high).astype(float))
        values, inside = self._pick(frames, len(low) if len(low) > 1 else None), np.ones(len(frames), bool)
        for column, a, b, period in zip(
            values.T, *np.broadcast_arrays(low, high, _periods(self.period, values.shape[1])), strict=True
        ):
            if period == math.inf and a > b:
                raise InputError(f"A box runs from {a:g} down to {b:g}. Swap them, or give its period.")
            if period == math.inf:
                inside &= (a <= column) & (column < b)
            elif b - a < period:
                inside &= (column - a) % period < (b - a) % period
        return inside

    def identity(self) -> str:
        return f"box {_listed(self.low)} {_listed(self.high)} on {_listed(self.columns)} period {_listed(self.period)}"


def Range(column: str | int, low: float = -math.inf, high: float = math.inf, *, period: float | None = None) -> Box:
    """Return the frames with `low` ≤ x < `high` in one feature: a `Box` on that column."""
    return Box(low, high, period=period, columns=[column])


def _listed(values: object) -> list[object]:
    """Return values as a flat list in which 1 and 1.0 read the same, for an identity."""
    return [float(item) if isinstance(item, int) else item for item in np.ravel(np.array(values, object)).tolist()]


_GRAMMAR = (
    "Write ranges such as '-1 < psi < 0.5', 'arc(psi, 2, -2.5)' or 'ball(x=0.6, y=0, radius=0.25)', joined by "
    "and, or, not."
)


def parse(text: str) -> Region:
    """Read a region as the command line writes it. The text is parsed, never run."""
    try:
        return _region(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The region {text!r} is not understood. {_GRAMMAR}") from error


def _number(node: ast.expr) -> float | None:
    try:
        value = ast.literal_eval(node)
    except ValueError:
        return None
    return float(value) if isinstance(value, int | float) else None


def _name(node: ast.expr) -> str:
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def _region(node: ast.expr) -> Region:
    if isinstance(node, ast.BoolOp):
        return _Combined("and" if isinstance(node.op, ast.And) else "or", tuple(map(_region, node.values)))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return ~_region(node.operand)
    if isinstance(node, ast.Call) and _name(node.func) in ("arc", "ball"):
        given = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in node.keywords}
        if _name(node.func) == "arc":
            column, start, end = node.args
            return Range(
                _name(column), ast.literal_eval(start), ast.literal_eval(end), period=given.get("period", 2 * math.pi)
            )
        radius, period = given.pop("radius"), given.pop("period", None)
        return Ball(tuple(given.values()), radius, period=period, columns=tuple(given))
    if not isinstance(node, ast.Compare):
        raise ValueError(node)
    terms, parts = [node.left, *node.comparators], list[Region]()
    for left, relation, right in zip(terms, node.ops, terms[1:], strict=False):
        if not isinstance(relation, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            raise ValueError(node)
        smaller, larger = (left, right) if isinstance(relation, ast.Lt | ast.LtE) else (right, left)
        low, high, strict = _number(smaller), _number(larger), isinstance(relation, ast.Lt | ast.Gt)
        if low is not None and high is None:
            parts.append(Range(_name(larger), low=math.nextafter(low, math.inf) if strict else low))
        elif high is not None and low is None:
            parts.append(Range(_name(smaller), high=high if strict else math.nextafter(high, math.inf)))
        else:
            raise ValueError(node)
    return parts[0] if len(parts) == 1 else _Combined("and", tuple(parts))
