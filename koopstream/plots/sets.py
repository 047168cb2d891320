"""Plots of metastable sets."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.display import number_text
from ..markov.metastable import Metastable, n_sets_of
from .canvas import LOG_AXIS_RATIO, axes_or_new, check_plotted, line_keywords, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEND = 0.22  # of an arrow between two sets


def _text(value: float, unit: str) -> str:
    return "unresolved" if np.isnan(value) else f"{number_text(value, 2)} {unit}"


def network(sets: Metastable, *, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
    """Draw the metastable sets as discs by population, with the mean passage times between them as arrows.

    Of more than three sets, each gets the arrows to the two that it reaches soonest.

    Parameters
    ----------
    sets : Metastable
        From `koopstream.metastable`.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.plot` for each disc, such as `color=` or `alpha=`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_plotted(sets, Metastable, "koopstream.metastable or koopstream.rate_model, or a study's .sets")
    count, ax = n_sets_of(sets), axes_or_new(ax)
    from matplotlib import rcParams

    angles = np.pi - 2 * np.pi * np.arange(count) / count + (np.pi / 6 if count == 3 else 0)
    places = np.column_stack([1.35 * np.cos(angles), np.sin(angles)])
    diameters = rcParams["font.size"] * (3 + 2.8 * np.sqrt(np.nan_to_num(sets.populations)))  # in points
    for index, (place, diameter) in enumerate(zip(places, diameters, strict=True)):
        disc = line_keywords(kwargs, marker="o", color=f"C{index}", markersize=diameter, alpha=0.45, markeredgewidth=0)
        ax.plot(*place, **{"clip_on": False} | disc)
        ax.text(
            *place,
            f"set {index}\n{_text(100 * sets.populations[index], '%')}",
            ha="center",
            va="center",
            fontsize="small",
        )
        soonest = [other for other in np.argsort(sets.fitted.passage_times[index]).tolist() if other != index][:2]
        for other in soonest:
            step = places[other] - place
            arrow = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={_BEND}", "color": disc["color"]}
            ax.annotate(
                "",
                places[other],
                place,
                arrowprops={**arrow, "shrinkA": diameter / 2 + 2, "shrinkB": diameters[other] / 2 + 2},
            )
            middle = place + step / 2 + _BEND / 2 * np.array([step[1], -step[0]])
            text = _text(sets.passage_times[index, other], literal(sets.unit))
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(*middle, text, color=disc["color"], ha="center", va="center", fontsize="small", bbox=box)
    (left, bottom), (right, top) = places.min(axis=0) - 0.5, places.max(axis=0) + 0.5
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    return ax


def populations_by_system(systems: Mapping[str, tuple[np.ndarray, np.ndarray]], *, ax: "Axes") -> None:
    """Draw each system's populations with their intervals; for the report. A bound gets a triangle."""
    for place, (name, (values, ends)) in enumerate(systems.items()):
        sets = np.arange(len(values)) + 0.5 * (place + 0.5) / len(systems) - 0.25
        is_bound = values == 0
        ax.vlines(sets[~is_bound], *ends[~is_bound].T, color=f"C{place}")
        ax.plot(sets[~is_bound], values[~is_bound], "o", color=f"C{place}", markersize=4, label=literal(name))
        ax.plot(sets[is_bound], ends[is_bound, 1], "v", color=f"C{place}", markerfacecolor="white")
    shown = np.concatenate([np.where(values == 0, ends[:, 1], values) for values, ends in systems.values()])
    is_wide = np.nanmax(shown) > LOG_AXIS_RATIO * np.nanmin(shown)
    ax.set(xticks=range(len(values)), xlabel="set", ylabel="population", yscale="log" if is_wide else "linear")
    ax.legend(frameon=False)


def relaxation(times: np.ndarray, means: np.ndarray, unit: str, name: str, *, ax: "Axes") -> None:
    """Draw an observable, as (sets, times), after a start in each set; for the report."""
    for start, values in enumerate(means):
        ax.plot(times, values, color=f"C{start}", label=f"from set {start}")
    ax.set(xlabel=f"time ({literal(unit)})", ylabel=literal(name), xlim=(0, times[-1]))
    ax.legend(frameon=False, fontsize="small")


def ranking(names: Sequence[str], correlations: np.ndarray, process: int, *, ax: "Axes") -> None:
    """Draw what lies behind a process, the closest first; for the report."""
    ax.barh(range(len(names)), correlations, height=0.7)
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set(xlabel=f"correlation with process {process + 1}", xlim=(0, 1), ylim=(max(len(names), 5) - 0.4, -0.6))


def states_by_set(places: np.ndarray, sizes: np.ndarray, sets: np.ndarray, *, ax: "Axes") -> None:
    """Draw each state on one or two slow coordinates, in the colour of its set; for the report."""
    is_plane = places.shape[1] > 1
    points = places if is_plane else np.column_stack([places, sizes / sizes.sum()])
    colours = [f"C{number}" if number >= 0 else "0.7" for number in sets.tolist()]
    ax.scatter(*points.T, s=2 + 150 * sizes / sizes.max(), c=colours, alpha=0.6, linewidths=0)
    for number in np.unique(sets[sets >= 0]).tolist():
        middle = np.average(points[sets == number], axis=0, weights=sizes[sets == number])
        ax.annotate(str(number), middle, (7, 7), textcoords="offset points", color=f"C{number}", fontweight="bold")
    ax.margins(0.12)
    ax.set(xlabel="slow coordinate 1", ylabel="slow coordinate 2" if is_plane else "share of the frames")
