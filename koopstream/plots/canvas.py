"""What all plots share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from ..base.display import one_line
from ..base.errors import InputError, optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Plotted = TypeVar("_Plotted")
_LINE_STYLES = ("-", "--", ":", "-.")
LOG_AXIS_RATIO = 20  # values that span more than this factor get a logarithmic axis


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "Plotting").subplots(layout="constrained")
    return ax


def check_plotted(result: object, kind: type, makers: str) -> None:
    if not isinstance(result, kind):
        raise InputError(f"This plot takes the result of {makers}; got {type(result).__name__}.")


def line_style(index: int) -> str:
    return _LINE_STYLES[index % len(_LINE_STYLES)]


def line_keywords(given: Mapping[str, Any], **defaults: Any) -> dict[str, Any]:
    """Lay a user's keywords over ours. Matplotlib refuses a short form, such as `c`, beside its long form."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return defaults | normalize_kwargs(dict(given), Line2D)


def literal(name: object) -> str:
    """Keep a user's name from breaking an SVG file, or from being read as a formula or a label that legends hide."""
    text = one_line(str(name)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def by_label(results: _Plotted | Mapping[str, _Plotted], kind: type[_Plotted], makers: str) -> dict[str, _Plotted]:
    labelled = results if isinstance(results, Mapping) else {"": results}
    for result in labelled.values() or [results]:
        check_plotted(result, kind, makers)
    return {literal(label): result for label, result in labelled.items()}
