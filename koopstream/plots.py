"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .base.errors import InputError, optional
from .dga.pathways import Pathways
from .models.metastable import Metastable
from .models.model import Model, real_modes
from .models.sparse import SparsePath
from .moments.moments import Moments
from .passes.averages import FreeEnergy
from .selection.cross_validation import Scores
from .selection.scores import named_correlations
from .selection.validation import ChapmanKolmogorov, ImpliedTimescales

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "ck_test",
    "committor",
    "correlations",
    "current",
    "free_energy",
    "implied_timescales",
    "loadings",
    "network",
    "scores",
    "sparse_path",
]
_Plotted = TypeVar("_Plotted")

_LINE_STYLES = ("-", "--", ":", "-.")
_LOG_AXIS_RATIO = 20  # values that span more than this factor get a logarithmic axis
_WIDEST_BAND = 30  # an interval may reach 0 or infinity, so its band is cut at this factor
_CONTOURS_IN_KT = (1, 2, 3, 4)
_LONGEST_NAME = 48
_WEAKEST_ARROW = 0.05  # as a share of the strongest
_BEND = 0.22  # of an arrow between two sets
_LONGEST_ARROW = 1.8  # in bins


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "Plotting").subplots(layout="constrained")
    return ax


def _line_style(index: int) -> str:
    return _LINE_STYLES[index % len(_LINE_STYLES)]


def _literal(name: object) -> str:
    """Keep a user's name from being read as a formula, or as a label that a legend should hide."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _by_label(results: _Plotted | Mapping[str, _Plotted]) -> dict[str, _Plotted]:
    if isinstance(results, Mapping):
        return {_literal(label): result for label, result in results.items()}
    return {"": results}


def implied_timescales(
    results: ImpliedTimescales | Mapping[str, ImpliedTimescales], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw timescales against the lag, with their intervals.

    Parameters
    ----------
    results : ImpliedTimescales, or a dict of them
        From `koopstream.implied_timescales`. A dict compares estimators, labelled by its keys.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import koopstream as ks
    >>> from matplotlib.figure import Figure
    >>> runs = ks.systems.double_well().simulate(20, 2000, seed=0)
    >>> times = ks.implied_timescales(ks.accumulate(runs, lags=[1, 2, 5], folds=20), n=20)
    >>> ks.plots.implied_timescales(times, ax=Figure().subplots()).get_ylabel()
    'timescale (frames)'
    """
    ax = _axes(ax)
    curves: dict[str, ImpliedTimescales] = _by_label(results)
    for index, (name, curve) in enumerate(curves.items()):
        style = _line_style(index)
        for mode, times in enumerate(curve.timescales.T):
            colour = f"C{index}" if len(curves) > 1 else f"C{mode}"
            if name:
                label = name if mode == 0 else None  # once in the legend
            else:
                label = f"mode {mode + 1}"
            ax.plot(curve.lag_times, times, "o", linestyle=style, color=colour, markersize=3, label=label)
            if curve.low is not None and curve.high is not None:
                low = np.maximum(curve.low[:, mode], times / _WIDEST_BAND)
                high = np.minimum(curve.high[:, mode], times * _WIDEST_BAND)
                ax.fill_between(curve.lag_times, low, high, color=colour, alpha=0.2, linewidth=0)

    # The last curve sets the axes.
    unit = _literal(curve.unit)
    shortest, longest = curve.lag_times[0], curve.lag_times[-1]
    ax.set(yscale="log", xlabel=f"lag ({unit})", ylabel=f"timescale ({unit})")
    if longest > _LOG_AXIS_RATIO * shortest:
        ax.set_xscale("log")
    _shade_faster_than_lag(ax, shortest, longest)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _shade_faster_than_lag(ax: "Axes", shortest: float, longest: float) -> None:
    bottom, _ = ax.get_ylim()
    bottom = min(bottom, longest)
    lags = np.geomspace(shortest, longest, 50)
    lower_edge = np.minimum(lags, bottom)
    ax.fill_between(lags, lower_edge, lags, color="0.88", linewidth=0, zorder=0, label="faster than the lag")
    ax.set_ylim(bottom=bottom)


def against_lag(
    lag_times: np.ndarray,
    values: np.ndarray,
    interval: Sequence[np.ndarray] | None,
    unit: str,
    label: str,
    *,
    ax: "Axes",
) -> None:
    """Draw a positive quantity against the lag, for the report."""
    ax.plot(lag_times, values, "o-", markersize=4)
    if interval is not None:
        low, high = np.maximum(interval[0], values / _WIDEST_BAND), np.minimum(interval[1], values * _WIDEST_BAND)
        ax.fill_between(lag_times, low, high, alpha=0.2, linewidth=0)
        ax.vlines(lag_times, low, high, alpha=0.4)
    ax.set(xlabel=f"lag ({_literal(unit)})", ylabel=_literal(label), xlim=(0, None), ylim=(0, None))


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _field(
    ax: "Axes",
    edges: Sequence[np.ndarray],
    names: Sequence[str],
    values: np.ndarray,
    label: str,
    line_label: str | None = None,
    **colours: Any,
) -> None:
    """Draw values on one coordinate as a line, and on two as colours."""
    if len(edges) > 2:
        raise InputError(f"A plot shows one or two coordinates, and these are {len(edges)}. Project on fewer.")
    if len(edges) == 1:
        ax.plot(_centres(edges[0]), np.ma.masked_invalid(values), label=line_label)
        ax.set(xlabel=_literal(names[0]), ylabel=label)
    else:
        mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(values.T), **colours)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(xlabel=_literal(names[0]), ylabel=_literal(names[1]))


def _contours(ax: "Axes", surface: FreeEnergy, name: str, style: str) -> None:
    x, y = map(_centres, surface.edges)
    values = np.ma.masked_invalid(surface.values.T)
    levels = surface.kT * np.array(_CONTOURS_IN_KT)
    ax.contour(x, y, values, levels, colors="C3", linestyles=style, linewidths=0.8, zorder=3)
    ax.plot([], [], style, color="C3", linewidth=0.8, label=name)  # contours get no entry in a legend


def free_energy(
    surfaces: FreeEnergy | Mapping[str, FreeEnergy], *, ax: "Axes | None" = None, unit: str | None = None
) -> "Axes":
    """Draw a free-energy surface on one or two coordinates.

    Parameters
    ----------
    surfaces : FreeEnergy, or a dict of them
        From `koopstream.free_energy`. A dict such as {"counted": ..., "reweighted": ...} compares several. On two
        coordinates, the last is drawn in colour and the others as contours at steps of kT.
    unit : str
        The name of the energy unit, for the label. It converts nothing.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax = _axes(ax)
    labelled: dict[str, FreeEnergy] = _by_label(surfaces)
    for index, (name, surface) in enumerate(labelled.items()):
        is_plane = len(surface.edges) == 2
        is_last = index == len(labelled) - 1
        if is_plane and not is_last:
            _contours(ax, surface, name, _line_style(index))
        else:
            own_unit = "kT" if surface.kT == 1 else f"kT = {surface.kT:g}"
            label = f"free energy ({_literal(unit or own_unit)})"
            _field(ax, surface.edges, surface.names, surface.values, label, line_label=name or None)
            ax.set_title(name if is_plane else "")
    if len(labelled) > 1:
        ax.legend(fontsize="small")
    return ax


def scores(result: Scores, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the training and test scores: their means and spreads for each candidate, or else for each split.

    Parameters
    ----------
    result : Scores
        From `cross_validate` or `cross_validate_states`.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax = _axes(ax)
    if result.candidates:
        _scores_by_candidate(ax, result)
    else:
        _scores_by_split(ax, result)
    ax.set(ylabel=_literal(result.score.upper().replace("VAMP", "VAMP-")))
    ax.legend(frameon=False, fontsize="small")
    return ax


def _scores_by_candidate(ax: "Axes", result: Scores) -> None:
    numeric = all(isinstance(candidate, int | float | np.number) for candidate in result.candidates)
    places = np.array(result.candidates) if numeric else np.arange(len(result.test))
    marks = "o-" if numeric else "o"
    for values, label in ((result.train, "training"), (result.test, "test")):
        ax.errorbar(places, values.mean(axis=1), values.std(axis=1), fmt=marks, capsize=3, markersize=4, label=label)
    if not numeric:
        ax.set_xticks(places, [_literal(candidate) for candidate in result.candidates])
    elif places.min() > 0 and places.max() > _LOG_AXIS_RATIO * places.min():
        ax.set_xscale("log")
    ax.set(xlabel=_literal(result.option))


def _scores_by_split(ax: "Axes", result: Scores) -> None:
    splits = np.arange(len(result.test))
    ax.plot(splits, result.train, "o", label="training")
    ax.plot(splits, result.test, "o", label="test")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="split")


def ck_test(result: ChapmanKolmogorov, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each mode's observed correlation, with the interval of its difference, on the predicted line.

    Parameters
    ----------
    result : ChapmanKolmogorov
        From `koopstream.ck_test`. A test of sets shows the chance to be in each set.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax, of_sets = _axes(ax), result.columns_are == "set"
    for mode, (predicted, observed) in enumerate(zip(result.predicted.T, result.observed.T, strict=True)):
        ax.plot(result.lag_times, predicted, color=f"C{mode}", label=f"set {mode}" if of_sets else f"mode {mode + 1}")
        ax.plot(result.lag_times, observed, "o", color=f"C{mode}", markersize=4)
        if result.low is not None and result.high is not None:
            low = predicted + result.low[:, mode]
            high = predicted + result.high[:, mode]
            ax.vlines(result.lag_times, low, high, color=f"C{mode}")
    ax.set(xlabel=f"lag ({_literal(result.unit)})", ylabel="chance to be in the set" if of_sets else "correlation")
    ax.legend(frameon=False, fontsize="small", title="line: predicted\ndots: observed", title_fontsize="small")
    return ax


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _bars(ax: "Axes", names: Sequence[str], values: np.ndarray, most: int, label: str) -> "Axes":
    largest = np.argsort(-np.abs(values), kind="stable")[:most]
    shown = [index for index in reversed(largest) if values[index] != 0]  # bars are stacked from the bottom
    places = range(len(shown))
    ax.barh(places, values[shown], color=["C0" if values[index] > 0 else "C3" for index in shown])
    ax.set_yticks(places, [_literal(_shortened(names[index])) for index in shown])
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel(label)
    return ax


def loadings(model: Model, mode: int = 0, *, most: int = 15, ax: "Axes | None" = None) -> "Axes":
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

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    values = real_modes(model, mode + 1)[:, mode]
    return _bars(_axes(ax), model.feature_names, values, most, f"loading in mode {mode + 1}")


def correlations(model: Model, moments: Moments, mode: int = 0, *, most: int = 15, ax: "Axes | None" = None) -> "Axes":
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

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    names, values = named_correlations(model, moments, mode + 1)
    ax = _bars(_axes(ax), names, values[:, mode], most, f"correlation with mode {mode + 1}")
    ax.set_xlim(-1, 1)
    return ax


def sparse_path(path: SparsePath, mode: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a mode's pseudo-eigenvalue against the penalty, with the number of its features at each change.

    Parameters
    ----------
    path : SparsePath
        From `sparse_tica_path`.
    mode : int
        Counted from 0.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax = _axes(ax)
    sizes = [len(supports[mode]) for supports in path.supports]
    eigenvalues = path.eigenvalues[:, mode]
    ax.plot(path.rho, eigenvalues, "o-", markersize=4, label="sparse (number of features)")

    model = path.models[0]  # each holds the same dense timescales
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


def committor(pathways: Pathways, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the mean committor of each bin.

    Parameters
    ----------
    pathways : Pathways
        From `dga.pathways`, on one or two coordinates.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax = _axes(ax)
    _field(ax, pathways.edges, pathways.names, pathways.committor, "committor", cmap="coolwarm", vmin=0, vmax=1)
    return ax


def current(pathways: Pathways, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the reactive current; on two coordinates, as arrows over the reactive density.

    Parameters
    ----------
    pathways : Pathways
        From `dga.pathways`, on one or two coordinates.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax = _axes(ax)
    if len(pathways.edges) == 1:
        label = f"reactive current (1 / {_literal(pathways.unit)})"
        _field(ax, pathways.edges, pathways.names, pathways.current[:, 0], label)
        return ax
    _field(ax, pathways.edges, pathways.names, pathways.density, "reactive density", cmap="Blues", vmin=0)
    sizes = np.linalg.norm(pathways.current, axis=2)
    shown = sizes > _WEAKEST_ARROW * sizes.max()
    x, y = np.meshgrid(*map(_centres, pathways.edges), indexing="ij")
    along_x, along_y = pathways.current[shown].T
    bin_width = min(np.diff(edges).mean() for edges in pathways.edges)
    scale = sizes.max() / (_LONGEST_ARROW * bin_width)
    ax.quiver(x[shown], y[shown], along_x, along_y, angles="xy", scale_units="xy", scale=scale, pivot="mid")
    return ax


def network(sets: Metastable, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the metastable sets as discs by population, with the mean passage times between them as arrows.

    Of more than three sets, each gets the arrows to the two that it reaches soonest.

    Parameters
    ----------
    sets : Metastable
        From `koopstream.metastable`.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax, count = _axes(ax), len(sets.populations)
    angles = np.pi - 2 * np.pi * np.arange(count) / count + (np.pi / 6 if count == 3 else 0)
    places = np.column_stack([1.35 * np.cos(angles), np.sin(angles)])
    diameters = 30 + 36 * np.sqrt(sets.populations)  # in points
    for index, (place, diameter) in enumerate(zip(places, diameters, strict=True)):
        ax.plot(*place, "o", color=f"C{index}", markersize=diameter, alpha=0.45, markeredgewidth=0, clip_on=False)
        ax.text(
            *place, f"set {index}\n{100 * sets.populations[index]:.3g} %", ha="center", va="center", fontsize="small"
        )
        soonest = [other for other in np.argsort(sets.passage_times[index]).tolist() if other != index][:2]
        for other in soonest:
            step = places[other] - place
            arrow = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={_BEND}", "color": f"C{index}"}
            ax.annotate(
                "",
                places[other],
                place,
                arrowprops={**arrow, "shrinkA": diameter / 2 + 2, "shrinkB": diameters[other] / 2 + 2},
            )
            middle = place + step / 2 + _BEND / 2 * np.array([step[1], -step[0]])
            text = f"{float(f'{sets.passage_times[index, other]:.3g}'):g} {_literal(sets.unit)}"
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(*middle, text, color=f"C{index}", ha="center", va="center", fontsize="small", bbox=box)
    (left, bottom), (right, top) = places.min(axis=0) - 0.5, places.max(axis=0) + 0.5
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    return ax


def sets_on_surface(surface: FreeEnergy, points: np.ndarray, sets: np.ndarray, *, ax: "Axes") -> None:
    """Draw a surface with the set that holds most of each bin, judged by sampled `points`; for the report."""
    numbers = np.unique(sets[sets >= 0]).astype(int).tolist()
    counts = np.array([np.histogramdd(points[sets == number], surface.edges)[0] for number in numbers])
    centres = [_centres(edges) for edges in surface.edges]
    if len(centres) == 1:
        _field(ax, surface.edges, surface.names, surface.values, "free energy (kT)")
    else:
        _field(ax, surface.edges, surface.names, surface.values, "free energy (kT)", cmap="Greys_r")
    for index, number in enumerate(numbers):
        is_own = (counts.argmax(axis=0) == index) & (counts[index] > 0) & np.isfinite(surface.values)
        if not is_own.any():
            continue
        deepest = np.unravel_index(np.where(is_own, surface.values, np.inf).argmin(), is_own.shape)
        place = [axis[at] for axis, at in zip(centres, deepest, strict=True)]
        if len(centres) == 1:
            ax.plot(centres[0][is_own], surface.values[is_own], "o", color=f"C{number}", markersize=5)
            place.append(surface.values[deepest] + 0.6)
        else:
            ax.contourf(*centres, is_own.T, [0.5, 1.5], colors=f"C{number}", alpha=0.35)
        box = {"boxstyle": "circle", "facecolor": "white", "edgecolor": f"C{number}"}
        ax.text(*place, str(number), ha="center", va="center", fontsize="small", bbox=box)
