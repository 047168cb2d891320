"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .base.errors import InputError, optional
from .dga.pathways import Pathways
from .models.model import Model, real_modes
from .models.sparse import SparsePath
from .moments.moments import Moments
from .passes.averages import FreeEnergy
from .selection.cross_validation import Scores
from .selection.scores import feature_correlations
from .selection.validation import ChapmanKolmogorov, ImpliedTimescales

__all__ = [
    "ck_test",
    "committor",
    "correlations",
    "current",
    "free_energy",
    "implied_timescales",
    "loadings",
    "scores",
    "sparse_path",
]
_STYLES = ("-", "--", ":", "-.")


def _axes(ax: Any) -> Any:
    return ax if ax is not None else optional("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]


def _literal(text: object) -> str:
    """Keep a user's name from being read as a formula, or as a label that a legend should hide."""
    return (" " * str(text).startswith("_")) + str(text).replace("$", r"\$")


def _by_label(results: Any) -> Mapping[str, Any]:
    return (
        {_literal(label): result for label, result in results.items()}
        if isinstance(results, Mapping)
        else {"": results}
    )


def implied_timescales(results: ImpliedTimescales | Mapping[str, ImpliedTimescales], *, ax: Any = None) -> Any:
    """Draw timescales against the lag, with their intervals. A dict compares estimators by its keys."""
    ax, results = _axes(ax), _by_label(results)
    for index, (label, found) in enumerate(results.items()):
        for mode, times in enumerate(found.timescales.T):
            colour, name = (
                f"C{index if len(results) > 1 else mode}",
                (label if mode == 0 else None) if label else f"mode {mode + 1}",
            )
            ax.plot(found.lag_times, times, "o", linestyle=_STYLES[index % 4], color=colour, markersize=3, label=name)
            if found.low is not None and found.high is not None:
                low, high = np.maximum(found.low[:, mode], times / 30), np.minimum(found.high[:, mode], times * 30)
                ax.fill_between(found.lag_times, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.set(yscale="log", xlabel=f"lag ({_literal(found.unit)})", ylabel=f"timescale ({_literal(found.unit)})")
    if found.lag_times[-1] > 20 * found.lag_times[0]:
        ax.set_xscale("log")
    bottom = min(ax.get_ylim()[0], found.lag_times[-1])
    lags = np.geomspace(found.lag_times[0], found.lag_times[-1], 50)
    ax.fill_between(
        lags, np.minimum(lags, bottom), lags, color="0.88", linewidth=0, zorder=0, label="faster than the lag"
    )
    ax.set_ylim(bottom=bottom)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _field(
    ax: Any, edges: Sequence[np.ndarray], names: Sequence[str], values: np.ndarray, label: str, **style: Any
) -> None:
    """Draw values on one coordinate as a line, and on two as colours."""
    if len(edges) > 2:
        raise InputError(f"A plot shows one or two coordinates, and these are {len(edges)}. Project on fewer.")
    if len(edges) == 1:
        ax.plot(_centres(edges[0]), np.ma.masked_invalid(values), label=style.get("name"))
    else:
        style.pop("name", None)
        ax.figure.colorbar(ax.pcolormesh(*edges, np.ma.masked_invalid(values.T), **style), ax=ax, label=label)
    ax.set(xlabel=_literal(names[0]), ylabel=label if len(edges) == 1 else _literal(names[1]))


def free_energy(surfaces: FreeEnergy | Mapping[str, FreeEnergy], *, ax: Any = None, unit: str | None = None) -> Any:
    """Draw a free-energy surface. A dict such as {"counted": ..., "reweighted": ...} compares several.

    On two coordinates, the last is drawn in colour and the others as contours at steps of kT.
    """
    ax, surfaces = _axes(ax), _by_label(surfaces)
    for index, (name, surface) in enumerate(surfaces.items()):
        label = f"free energy ({_literal(unit or ('kT' if surface.kT == 1 else f'kT = {surface.kT:g}'))})"
        if len(surface.edges) == 2 and index < len(surfaces) - 1:
            levels, style = (
                surface.kT * np.arange(1, 5),
                {"linestyles": _STYLES[index % 4], "linewidths": 0.8, "zorder": 3},
            )
            ax.contour(
                *map(_centres, surface.edges), np.ma.masked_invalid(surface.values.T), levels, colors="C3", **style
            )
            ax.plot([], [], _STYLES[index % 4], color="C3", linewidth=0.8, label=name)
        else:
            _field(ax, surface.edges, surface.names, surface.values, label, name=name or None)
            ax.set_title(name if len(surface.edges) == 2 else "")
    if len(surfaces) > 1:
        ax.legend(fontsize="small")
    return ax


def scores(result: Scores, *, ax: Any = None) -> Any:
    """Draw the training and test scores: their means and spreads for each candidate, or else for each split."""
    ax, numeric = _axes(ax), all(isinstance(item, int | float | np.number) for item in result.candidates)
    places = np.array(result.candidates) if result.candidates and numeric else np.arange(len(result.test))
    for values, label in ((result.train, "training"), (result.test, "test")):
        if result.candidates:
            ax.errorbar(
                places,
                values.mean(axis=1),
                values.std(axis=1),
                fmt="o-" if numeric else "o",
                capsize=3,
                markersize=4,
                label=label,
            )
        else:
            ax.plot(places, values, "o", label=label)
    if not numeric:
        ax.set_xticks(places, [_literal(item) for item in result.candidates])
    elif not result.candidates:
        ax.xaxis.get_major_locator().set_params(integer=True)
    elif places.max() > 20 * places.min() > 0:
        ax.set_xscale("log")
    ax.set(
        xlabel=_literal(result.option) if result.candidates else "split",
        ylabel=_literal(result.score.upper().replace("VAMP", "VAMP-")),
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


def ck_test(result: ChapmanKolmogorov, *, ax: Any = None) -> Any:
    """Draw each mode's observed correlation, with the interval of its difference, on the predicted line."""
    ax = _axes(ax)
    for mode, (predicted, observed) in enumerate(zip(result.predicted.T, result.observed.T, strict=True)):
        ax.plot(result.lag_times, predicted, color=f"C{mode}", label=f"mode {mode + 1}")
        ax.plot(result.lag_times, observed, "o", color=f"C{mode}", markersize=4)
        if result.low is not None and result.high is not None:
            ax.vlines(
                result.lag_times, predicted + result.low[:, mode], predicted + result.high[:, mode], color=f"C{mode}"
            )
    ax.set(xlabel=f"lag ({_literal(result.unit)})", ylabel="correlation")
    ax.legend(frameon=False, fontsize="small", title="line: predicted\ndots: observed", title_fontsize="small")
    return ax


def _bars(ax: Any, names: Sequence[str], values: np.ndarray, most: int, label: str) -> Any:
    shown = [index for index in np.argsort(-np.abs(values), kind="stable")[:most] if values[index]][::-1]
    ax.barh(range(len(shown)), values[shown], color=["C0" if values[index] > 0 else "C3" for index in shown])
    ax.set_yticks(range(len(shown)), [_literal(n if len(n := names[index]) <= 48 else n[:47] + "…") for index in shown])
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel(label)
    return ax


def loadings(model: Model, mode: int = 0, *, most: int = 15, ax: Any = None) -> Any:
    """Draw the `most` largest loadings of a mode (from 0), in the features' own units."""
    values = real_modes(model, mode + 1)[:, mode]
    return _bars(_axes(ax), model.feature_names, values, most, f"loading in mode {mode + 1}")


def correlations(model: Model, moments: Moments, mode: int = 0, *, most: int = 15, ax: Any = None) -> Any:
    """Draw the features that correlate most with a mode (from 0). Unlike loadings, these do not depend on units."""
    values = feature_correlations(model, moments, mode + 1)[:, mode]
    ax = _bars(_axes(ax), moments.feature_names, values, most, f"correlation with mode {mode + 1}")
    ax.set_xlim(-1, 1)
    return ax


def sparse_path(path: SparsePath, mode: int = 0, *, ax: Any = None) -> Any:
    """Draw a mode's pseudo-eigenvalue against the penalty, with the number of its features at each change."""
    ax, sizes, dense = _axes(ax), [len(supports[mode]) for supports in path.supports], path.models[0]
    ax.plot(path.rho, path.eigenvalues[:, mode], "o-", markersize=4, label="sparse (number of features)")
    ax.axhline(
        np.exp(-dense.lag * dense.time_step / dense.dense_timescales[mode]), color="0.4", linestyle="--", label="dense"
    )
    for index, size in enumerate(sizes):
        if index == 0 or size != sizes[index - 1]:
            ax.annotate(
                str(size),
                (path.rho[index], path.eigenvalues[index, mode]),
                (0, -13),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
    ax.set(xlabel="penalty ρ", ylabel=f"pseudo-eigenvalue of mode {mode + 1}")
    if path.rho[0] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=path.rho[path.rho > 0].min(initial=1))
    ax.margins(y=0.12)
    ax.legend(frameon=False, fontsize="small")
    return ax


def committor(pathways: Pathways, *, ax: Any = None) -> Any:
    """Draw the mean committor of each bin, from `dga.pathways`."""
    _field(
        ax := _axes(ax),
        pathways.edges,
        pathways.names,
        pathways.committor,
        "committor",
        cmap="coolwarm",
        vmin=0,
        vmax=1,
    )
    return ax


def current(pathways: Pathways, *, ax: Any = None) -> Any:
    """Draw the reactive current, from `dga.pathways`; on two coordinates, as arrows over the reactive density."""
    ax = _axes(ax)
    if len(pathways.edges) == 1:
        _field(
            ax,
            pathways.edges,
            pathways.names,
            pathways.current[:, 0],
            f"reactive current (1 / {_literal(pathways.unit)})",
        )
        return ax
    _field(ax, pathways.edges, pathways.names, pathways.density, "reactive density", cmap="Blues", vmin=0)
    sizes = np.linalg.norm(pathways.current, axis=2)
    shown = sizes > 0.05 * sizes.max()
    x, y = np.meshgrid(*map(_centres, pathways.edges), indexing="ij")
    step = min(np.diff(edges).mean() for edges in pathways.edges)
    ax.quiver(
        x[shown],
        y[shown],
        *pathways.current[shown].T,
        angles="xy",
        scale_units="xy",
        scale=sizes.max() / (1.8 * step),
        pivot="mid",
    )
    return ax
