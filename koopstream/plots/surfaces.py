"""Plots of values on a grid of one or two coordinates."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError
from ..dga.pathways import Pathways
from ..engine.passes.surfaces import FreeEnergy
from .canvas import axes_or_new, by_label, check_plotted, line_keywords, line_style, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTOURS_IN_KT = (1, 2, 3, 4)
_WEAKEST_ARROW = 0.05  # as a share of the strongest
_LONGEST_ARROW = 1.8  # in bins


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _field(
    ax: "Axes",
    edges: Sequence[np.ndarray],
    names: Sequence[str],
    values: np.ndarray,
    label: str,
    kwargs: Mapping[str, Any],
    line_label: str | None = None,
    **colours: Any,
) -> None:
    """Draw values on one coordinate as a line, and on two as colours. `kwargs` are the user's."""
    if len(edges) > 2:
        raise InputError(f"A plot shows one or two coordinates, and these are {len(edges)}. Project on fewer.")
    if len(edges) == 1:
        ax.plot(_centres(edges[0]), np.ma.masked_invalid(values), **line_keywords(kwargs, label=line_label))
        ax.set(xlabel=literal(names[0]), ylabel=label)
    else:
        if "norm" in kwargs:  # it has limits of its own
            colours = {"cmap": colours.get("cmap")}
        mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(values.T), **{"rasterized": True, **colours, **kwargs})
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))


def _contours(ax: "Axes", surface: FreeEnergy, name: str, style: str) -> None:
    x, y = map(_centres, surface.edges)
    values = np.ma.masked_invalid(surface.values.T)
    levels = surface.kT * np.array(_CONTOURS_IN_KT)
    ax.contour(x, y, values, levels, colors="C3", linestyles=style, linewidths=0.8, zorder=3)
    ax.plot([], [], style, color="C3", linewidth=0.8, label=name)  # contours get no entry in a legend


def free_energy(
    surfaces: FreeEnergy | Mapping[str, FreeEnergy], *, ax: "Axes | None" = None, unit: str | None = None, **kwargs: Any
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
    **kwargs
        Passed to `Axes.plot` on one coordinate, such as `color=`. On two they go to `Axes.pcolormesh`, such as `cmap=`
        or `vmax=`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    labelled, ax = by_label(surfaces, FreeEnergy, "koopstream.free_energy, or MBAR's .surface()"), axes_or_new(ax)
    for index, (name, surface) in enumerate(labelled.items()):
        is_plane = len(surface.edges) == 2
        is_last = index == len(labelled) - 1
        if is_plane and not is_last:
            _contours(ax, surface, name, line_style(index))
        else:
            own_unit = "kT" if surface.kT == 1 else f"where kT is {surface.kT:g}"
            label = f"free energy ({literal(unit or own_unit)})"
            _field(ax, surface.edges, surface.names, surface.values, label, kwargs, line_label=name or None)
            if not is_plane and surface.low is not None and surface.high is not None:
                band = (np.ma.masked_invalid(end) for end in (surface.low, surface.high))
                ax.fill_between(
                    _centres(surface.edges[0]), *band, color=ax.lines[-1].get_color(), alpha=0.25, linewidth=0
                )
            if is_plane and name:
                ax.set_title(name)
    if len(labelled) > 1:
        ax.legend(fontsize="small")
    return ax


def sets_on_surface(surface: FreeEnergy, points: np.ndarray, sets: np.ndarray, *, ax: "Axes") -> None:
    """Draw a surface with the set that holds most of each bin, judged by sampled `points`; for the report."""
    numbers = np.unique(sets[sets >= 0]).astype(int).tolist()
    counts = np.array([np.histogramdd(points[sets == number], surface.edges)[0] for number in numbers])
    centres = [_centres(edges) for edges in surface.edges]
    _field(ax, surface.edges, surface.names, surface.values, "free energy (kT)", {}, cmap="Greys_r")
    for index, number in enumerate(numbers):
        is_own = (counts.argmax(axis=0) == index) & (counts[index] > 0) & np.isfinite(surface.values)
        if not is_own.any():
            continue
        deepest = np.unravel_index(np.where(is_own, surface.values, np.inf).argmin(), is_own.shape)
        place = [axis[at] for axis, at in zip(centres, deepest, strict=True)]
        if len(centres) == 1:
            ax.plot(centres[0][is_own], surface.values[is_own], "o", color=f"C{number}", markersize=3)
            place.append(surface.values[deepest] + 0.6)
            ax.update_datalim([place])  # text does not widen the axes by itself
        else:
            ax.contourf(*centres, is_own.T, [0.5, 1.5], colors=f"C{number}", alpha=0.35)
        box = {"boxstyle": "circle", "facecolor": "white", "edgecolor": f"C{number}"}
        ax.text(*place, str(number), ha="center", va="center", fontsize="small", bbox=box)


def committor(pathways: Pathways, *, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
    """Draw the mean committor of each bin.

    Parameters
    ----------
    pathways : Pathways
        From `dga.pathways`, on one or two coordinates.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.plot` on one coordinate, such as `color=`. On two they go to `Axes.pcolormesh`, such as `cmap=`
        or `vmax=`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_plotted(pathways, Pathways, "koopstream.dga.pathways")
    ax = axes_or_new(ax)
    _field(ax, pathways.edges, pathways.names, pathways.committor, "committor", kwargs, cmap="coolwarm", vmin=0, vmax=1)
    return ax


def current(pathways: Pathways, *, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
    """Draw the reactive current; on two coordinates, as arrows over the reactive density.

    Parameters
    ----------
    pathways : Pathways
        From `dga.pathways`, on one or two coordinates.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.plot` on one coordinate. On two they go to `Axes.quiver`, such as `color=`, except that `cmap=`,
        `norm=`, `vmin=` and `vmax=` colour the density.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_plotted(pathways, Pathways, "koopstream.dga.pathways")
    ax = axes_or_new(ax)
    if len(pathways.edges) == 1:
        label = f"reactive current (1 / {literal(pathways.unit)})"
        _field(ax, pathways.edges, pathways.names, pathways.current[:, 0], label, kwargs)
        return ax
    of_density: dict[str, Any] = {key: kwargs.pop(key) for key in ("cmap", "norm", "vmin", "vmax") if key in kwargs}
    _field(ax, pathways.edges, pathways.names, pathways.density, "reactive density", of_density, cmap="Blues", vmin=0)
    sizes = np.linalg.norm(pathways.current, axis=2)
    shown = sizes > _WEAKEST_ARROW * sizes.max()
    x, y = np.meshgrid(*map(_centres, pathways.edges), indexing="ij")
    along_x, along_y = pathways.current[shown].T
    bin_width = min(np.diff(edges).mean() for edges in pathways.edges)
    scale = sizes.max() / (_LONGEST_ARROW * bin_width)
    arrows = {"angles": "xy", "scale_units": "xy", "scale": scale, "pivot": "mid"}
    ax.quiver(x[shown], y[shown], along_x, along_y, **arrows | kwargs)
    return ax


def run_ranges(runs: np.ndarray, means: np.ndarray, deviations: np.ndarray, coordinate: int, *, ax: "Axes") -> None:
    """Draw where each run lies along one slow coordinate; for the report."""
    ax.errorbar(runs, means, 2 * deviations, fmt="o", markersize=3, linewidth=1)
    ax.set(xlabel="run", ylabel=f"slow coordinate {coordinate + 1}")
    ax.locator_params(axis="x", integer=True)


def overlap_matrix(overlap: np.ndarray, *, ax: "Axes") -> None:
    """Draw the overlap of some ensembles; for the report."""
    image = ax.imshow(np.ma.masked_less(overlap, 1e-3), norm="log", vmin=1e-3, vmax=1, cmap="Blues", origin="lower")
    ax.figure.colorbar(image, ax=ax, label="overlap")
    ax.set(xlabel="ensemble", ylabel="ensemble")
    ax.locator_params(integer=True)
