"""The plot of cross-validation scores."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..kinetics.cross_validation import Scores
from .canvas import LOG_AXIS_RATIO, axes_or_new, check_plotted, line_keywords, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def scores(result: Scores, *, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
    """Draw the training and test scores: their means and spreads for each candidate, or else for each split.

    Parameters
    ----------
    result : Scores
        From `cross_validate` or `cross_validate_states`.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.errorbar` for both kinds of score, such as `marker=` or `linewidth=`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_plotted(result, Scores, "koopstream.cross_validate or koopstream.cross_validate_states")
    ax = axes_or_new(ax)
    if result.candidates:
        _scores_by_candidate(ax, result, kwargs)
    else:
        _scores_by_split(ax, result, kwargs)
    ax.set(ylabel=literal(result.score.upper().replace("VAMP", "VAMP-")))
    ax.legend(frameon=False, fontsize="small", title="test scores are withheld" if result.doubt else None)
    return ax


def _scores_by_candidate(ax: "Axes", result: Scores, kwargs: dict[str, Any]) -> None:
    numeric = all(isinstance(candidate, int | float | np.number) for candidate in result.candidates)
    places = np.array(result.candidates) if numeric else np.arange(len(result.test))
    marks = {"marker": "o", "markersize": 4, "linestyle": "-" if numeric else "none", "capsize": 3}
    for values, label in ((result.train, "training"), (result.test, "test")):
        ax.errorbar(places, values.mean(axis=1), values.std(axis=1), **line_keywords(kwargs, label=label, **marks))
    if not numeric:
        ax.set_xticks(places, [literal(candidate) for candidate in result.candidates])
    elif places.min() > 0 and places.max() > LOG_AXIS_RATIO * places.min():
        ax.set_xscale("log")
    ax.set(xlabel=literal(result.option))


def _scores_by_split(ax: "Axes", result: Scores, kwargs: dict[str, Any]) -> None:
    splits = np.arange(len(result.test))
    for values, label in ((result.train, "training"), (result.test, "test")):
        ax.errorbar(splits, values, **line_keywords(kwargs, marker="o", linestyle="none", label=label))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="split")
