"""Plots of the features that make up a mode."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.model import Model, real_modes
from ..kinetics.scores import named_correlations
from ..linear.moments import Moments
from ..linear.sparse import SparsePath
from .canvas import axes_or_new, check_plotted, line_keywords, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATORS = "an estimator, such as koopstream.tica"

_LONGEST_NAME = 48


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _bars(
    ax: "Axes", names: Sequence[str], values: np.ndarray, most: int, label: str, kwargs: dict[str, Any]
) -> "Axes":
    largest = np.argsort(-np.abs(values), kind="stable")[:most]
    shown = [index for index in reversed(largest) if values[index] != 0]  # bars are stacked from the bottom
    places = range(len(shown))
    ax.barh(places, values[shown], **{"color": ["C0" if values[index] > 0 else "C3" for index in shown]} | kwargs)
    ax.set_yticks(places, [literal(_shortened(names[index])) for index in shown])
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel(label)
    return ax


def loadings(model: Model, mode: int = 0, *, most: int = 15, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
    """Draw the largest loadings of a mode, in the features' own units.

    Parameters
    ----------
    model : Model
        Such as from `koopstream.tica`.
    mode : int
        Counted from 0.
    most : int
        The most features to show.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.barh`, such as `color=` or `height=`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_plotted(model, Model, _ESTIMATORS)
    values = real_modes(model, mode + 1)[:, mode]
    return _bars(axes_or_new(ax), model.feature_names, values, most, f"loading in mode {mode + 1}", kwargs)


def correlations(
    model: Model, moments: Moments, mode: int = 0, *, most: int = 15, ax: "Axes | None" = None, **kwargs: Any
) -> "Axes":
    """Draw the features that correlate most with a mode. Unlike loadings, these do not depend on units.

    Parameters
    ----------
    model : Model
        Such as from `koopstream.tica`.
    moments : Moments
        Of the model's features. If those were compressed, the original ones are shown.
    mode : int
        Counted from 0.
    most : int
        The most features to show.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.barh`, such as `color=` or `height=`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_plotted(model, Model, _ESTIMATORS)
    names, values = named_correlations(model, moments, mode + 1)
    ax = _bars(axes_or_new(ax), names, values[:, mode], most, f"correlation with mode {mode + 1}", kwargs)
    ax.set_xlim(-1, 1)
    return ax


def sparse_path(path: SparsePath, mode: int = 0, *, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
    """Draw a mode's pseudo-eigenvalue against the penalty, with the number of its features at each change.

    Parameters
    ----------
    path : SparsePath
        From `sparse_tica_path`.
    mode : int
        Counted from 0.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.plot` for the path, such as `color=` or `linewidth=`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_plotted(path, SparsePath, "koopstream.sparse_tica_path")
    ax = axes_or_new(ax)
    sizes = [len(supports[mode]) for supports in path.supports]
    eigenvalues = path.eigenvalues[:, mode]
    ax.plot(
        path.rho, eigenvalues, **line_keywords(kwargs, marker="o", markersize=4, label="sparse (number of features)")
    )

    model = path.models[0].fitted  # each holds the same dense timescales
    dense_eigenvalue = np.exp(-model.lag * model.time_step / model.dense_timescales[mode])
    ax.axhline(dense_eigenvalue, color="0.4", linestyle="--", label="dense")

    for index, size in enumerate(sizes):
        if index == 0 or size != sizes[index - 1]:
            point = (path.rho[index], eigenvalues[index])
            ax.annotate(str(size), point, xytext=(0, -13), textcoords="offset points", ha="center", fontsize="small")
    ax.set(xlabel="penalty ρ", ylabel=f"pseudo-eigenvalue of mode {mode + 1}")
    if path.rho[0] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=path.rho[path.rho > 0].min(initial=1))
    ax.margins(y=0.12)
    ax.legend(frameon=False, fontsize="small")
    return ax
