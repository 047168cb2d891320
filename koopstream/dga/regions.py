"""Regions of feature space: functions of frames that give booleans, and can be saved. Combine them with &, | and ~."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import InputError, listing
from ..base.options import check_choice, check_number
from ..base.storable import stored
from ..data.columns import ColumnsLike
from ..data.functions import Builtin
from ..engine.basis.function import FrameFunction, OnColumns

# One period for all the features, or a number or None for each.
PeriodLike: TypeAlias = float | Sequence[float | None] | np.ndarray | None
_GRAMMAR = (
    "Write ranges such as '-1 < psi < 0.5', 'min(d1, d2) < 0.4', 'arc(psi, 2, -2.5)' or "
    "'ball(x=0.6, y=0, radius=0.25)', joined by and, or, not. Put an unusual name in quotes."
)
_WORD = r"(?!(?:and|or|not)(?!\w))[^\W\d][\w.:-]*"
_SEVERAL_WORDS = re.compile(rf"""'[^']*'|"[^"]*"|(?<![\w.])(?P<name>{_WORD}(?: +{_WORD})+)""")


class Region(FrameFunction):
    """A function of frames that tells whether each is inside. Regions combine with `&`, `|` and `~`."""

    def __and__(self, other: Region) -> Region:
        """Return the region of the frames that are in both."""
        return self._with("and", other)

    def __or__(self, other: Region) -> Region:
        """Return the region of the frames that are in either."""
        return self._with("or", other)

    __rand__, __ror__ = __and__, __or__

    def _with(self, operation: str, other: Region) -> Region:
        if not isinstance(other, Region):
            raise InputError(
                f"A region combines only with regions; got {type(other).__name__}. "
                "For a function of your own, write one that calls both: lambda x: region(x) & own(x)."
            )
        return _Combined(operation, (self, other))

    def __invert__(self) -> Region:
        """Return the region of the frames that are outside."""
        return _Combined("not", (self,))

    def __bool__(self) -> bool:
        raise InputError("Regions combine with &, | and ~, not with and, or and not.")

    def names(self, inputs: Sequence[str]) -> Sequence[str]:
        return ["inside"]


@stored("combined_region")
@dataclass(frozen=True, eq=False)
class _Combined(Region):
    operation: str  # "and", "or" or "not"
    parts: tuple[Builtin, ...]  # regions, which `bind` returns under this wider type

    def bind(self, inputs: Sequence[str]) -> Region:
        return replace(self, parts=tuple(part.bind(inputs) for part in self.parts))

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        inside = np.array([part.evaluate(frames) for part in self.parts])
        if self.operation == "and":
            return np.all(inside, axis=0)
        in_any = np.any(inside, axis=0)
        return ~in_any if self.operation == "not" else in_any

    def identity(self) -> str:
        return f"{self.operation}({', '.join(part.identity() for part in self.parts)})"


def joined(operation: str, parts: Sequence[Region]) -> Region:
    """Join any number of regions by "and" or by "or", without the nesting that & and | give."""
    return _Combined(operation, tuple(parts))


def each_period(period: PeriodLike, width: int) -> np.ndarray:
    """Return a period for each feature; infinite where there is none."""
    periods = [
        math.inf if item is None else check_number("period", item) for item in np.ravel(np.array(period, object))
    ]
    if len(periods) not in (1, width):
        raise InputError(f"period must be one number, or a number or None for each of the {width} features.")
    return np.broadcast_to(periods, width)


@stored("ball")
@dataclass(frozen=True, eq=False)
class Ball(OnColumns, Region):
    """The frames nearer than `radius` to `centre`. Regions combine with `&`, `|` and `~`.

    Parameters
    ----------
    centre : array_like of shape (columns,)
        In the units of the features.
    radius : float
        The Euclidean distance, in the same units.
    columns : name, pattern, number, or a list of those, optional
        The features that it is in; by default, all.
    period : float or list, optional
        That of the features, such as 2π for angles: one number, or a number or None for each.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.dga.Ball([0, 0], 1)(np.array([[0.5, 0.5], [1.0, 1.0]]))
    array([ True, False])
    """

    centre: ArrayLike
    radius: float
    _: KW_ONLY
    period: PeriodLike = None

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        values = self._pick(frames, np.size(self.centre))
        offsets = np.abs(values - np.asarray(self.centre, float))
        if self.period is not None:
            periods = each_period(self.period, offsets.shape[1])
            wrapped = offsets % periods
            offsets = np.minimum(wrapped, periods - wrapped)
        return np.einsum("ij,ij->i", offsets, offsets) < check_number("radius", self.radius) ** 2

    def identity(self) -> str:
        return f"ball {_listed(self.centre)} {self.radius} on {_listed(self.columns)} period {_listed(self.period)}"


@stored("box")
@dataclass(frozen=True, eq=False)
class Box(OnColumns, Region):
    """The frames with `low` ≤ x < `high` in each feature. Regions combine with `&`, `|` and `~`.

    Parameters
    ----------
    low, high : float, or array_like of shape (columns,)
        In the units of the features. In a periodic one the box runs upwards from `low` to `high`, around the circle
        if need be.
    columns : name, pattern, number, or a list of those, optional
        The features that it is in; by default, all.
    period : float or list, optional
        That of the features, such as 2π for angles: one number, or a number or None for each.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> ks.dga.Box([0, 0], [1, 2])(np.array([[0.5, 1.5], [1.5, 0.5]]))
    array([ True, False])
    """

    low: ArrayLike
    high: ArrayLike
    _: KW_ONLY
    period: PeriodLike = None

    def evaluate(self, frames: np.ndarray) -> np.ndarray:
        lows, highs = np.broadcast_arrays(np.ravel(self.low).astype(float), np.ravel(self.high).astype(float))
        width = len(lows) if len(lows) > 1 else None  # one pair of limits serves any number of features
        values = self._pick(frames, width)
        lows, highs, periods = np.broadcast_arrays(lows, highs, each_period(self.period, values.shape[1]))
        inside = np.ones(len(frames), bool)
        for column, low, high, period in zip(values.T, lows, highs, periods, strict=True):
            if period == math.inf:
                if low > high:
                    raise InputError(f"A box runs from {low:g} down to {high:g}. Swap them, or give its period.")
                inside &= (low <= column) & (column < high)
            elif high - low < period:  # a longer box covers the circle
                inside &= (column - low) % period < (high - low) % period
        return inside

    def identity(self) -> str:
        return f"box {_listed(self.low)} {_listed(self.high)} on {_listed(self.columns)} period {_listed(self.period)}"


def Range(
    column: ColumnsLike,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    period: float | None = None,
    of: str | None = None,
) -> Region:
    """Return the region with `low` ≤ x < `high` in one feature, or in the least or the largest of several.

    Parameters
    ----------
    column : str or int
        The name of the feature, or its number from 0. With `of`, a pattern or a list.
    low, high : float
        In the unit of the feature.
    period : float, optional
        That of an angle. The range then runs upwards from `low` to `high`, around the circle if need be.
    of : {"min", "max"}, optional
        Apply the range to the least or the largest of the features, such as a ligand's least distance to any residue.

    Returns
    -------
    Box, or with `of` a combination of two
        Regions combine with `&`, `|` and `~`.

    Examples
    --------
    >>> import numpy as np
    >>> import koopstream as ks
    >>> trans = ks.dga.Range(0, 150, -150, period=360)
    >>> (trans | ks.dga.Range(0, -10, 10))(np.array([-170.0, 0.0, 60.0]))
    array([ True,  True, False])
    """
    if check_choice("of", of, (None, "min", "max")) is None:
        return Box(low, high, period=period, columns=cast(ColumnsLike, [column]))
    if period is not None or low > high:
        raise InputError("The least or largest of some features has no period, and needs low below high.")
    if of == "min":
        return Box(low, math.inf, columns=column) & ~Box(high, math.inf, columns=column)
    return Box(-math.inf, high, columns=column) & ~Box(-math.inf, low, columns=column)


def _listed(values: object) -> list[object]:
    """Return values as a flat list in which 1 and 1.0 read the same, for an identity."""
    return [float(item) if isinstance(item, int) else item for item in np.ravel(np.array(values, object)).tolist()]


def parse(text: str) -> Region:
    """Read a region as the command line writes it. The text is parsed, never run."""
    try:
        return _region(_tree(text))
    except InputError as error:
        raise InputError(f"The region {text!r} is not understood: {error} {_GRAMMAR}") from error
    except (SyntaxError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The region {text!r} is not understood. {_GRAMMAR}") from error


def _tree(text: str) -> ast.expr:
    """Parse as Python does, except that several words in a row, such as psi ALA2, make one name."""
    names: dict[str, str] = {}

    def as_one_word(match: re.Match[str]) -> str:
        if match["name"] is None:
            return match[0]
        stand_in = f"__several_words_{len(names)}"
        names[stand_in] = " ".join(match["name"].split())
        return stand_in

    tree = ast.parse(_SEVERAL_WORDS.sub(as_one_word, text.strip()), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        elif isinstance(node, ast.keyword) and node.arg in names:
            node.arg = names[node.arg]
    return tree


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
        operation = "and" if isinstance(node.op, ast.And) else "or"
        return joined(operation, [_region(part) for part in node.values])
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return ~_region(node.operand)
    if isinstance(node, ast.Call) and _name(node.func) == "arc":
        return _arc(node)
    if isinstance(node, ast.Call) and _name(node.func) == "ball":
        return _ball(node)
    if isinstance(node, ast.Compare):
        return _comparisons(node)
    raise ValueError(node)


def _keywords(call: ast.Call) -> dict[str, float]:
    return {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}


def _arc(call: ast.Call) -> Region:
    keywords = _keywords(call)
    period = keywords.pop("period", 2 * math.pi)
    if keywords:
        raise InputError(f"arc takes no keyword but period; got {listing(list(keywords))}.")
    column, start, end = call.args
    return Range(_name(column), ast.literal_eval(start), ast.literal_eval(end), period=period)


def _ball(call: ast.Call) -> Region:
    """Every keyword but `radius` and `period` names a feature, and gives the centre in it."""
    if call.args:
        unnamed = listing([ast.unparse(argument) for argument in call.args])
        raise InputError(f"ball takes only keywords; got {unnamed} without a name.")
    keywords = _keywords(call)
    radius = keywords.pop("radius")
    period = keywords.pop("period", None)
    return Ball(tuple(keywords.values()), radius, period=period, columns=tuple(keywords))


def _comparisons(chain: ast.Compare) -> Region:
    """Read a chain such as -1 < psi < 0.5."""
    lefts = [chain.left, *chain.comparators[:-1]]
    parts = [
        _half_line(left, relation, right)
        for left, relation, right in zip(lefts, chain.ops, chain.comparators, strict=True)
    ]
    return parts[0] if len(parts) == 1 else joined("and", parts)


def _range_of(node: ast.expr, low: float = -math.inf, high: float = math.inf) -> Region:
    """Read a feature, or such as min('closest * LIG1')."""
    if isinstance(node, ast.Call) and _name(node.func) in ("min", "max") and node.args and not node.keywords:
        return Range([_name(argument) for argument in node.args], low, high, of=_name(node.func))
    return Range(_name(node), low, high)


def _half_line(left: ast.expr, relation: ast.cmpop, right: ast.expr) -> Region:
    """Read one comparison of a feature with a number."""
    if isinstance(relation, ast.Lt | ast.LtE):
        smaller, larger = left, right
    elif isinstance(relation, ast.Gt | ast.GtE):
        smaller, larger = right, left
    else:
        raise ValueError(relation)
    low = _number(smaller)
    high = _number(larger)
    is_strict = isinstance(relation, ast.Lt | ast.Gt)
    # A range holds its low end and not its high end. For the other cases, the end moves up to the next float.
    if low is not None and high is None:
        return _range_of(larger, low=math.nextafter(low, math.inf) if is_strict else low)
    if high is not None and low is None:
        return _range_of(smaller, high=high if is_strict else math.nextafter(high, math.inf))
    raise ValueError(relation)
