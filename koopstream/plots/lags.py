"""Plots of results against the lag."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import InputError
from ..kinetics.chapman_kolmogorov import ChapmanKolmogorov
from ..kinetics.timescales import ImpliedTimescales
from ..kinetics.verdict import FASTER_THAN_LAG
from .canvas import LOG_AXIS_RATIO, axes_or_new, by_label, check_plotted, line_keywords, line_style, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST_BAND = 30  # an interval may reach 0 or infinity, so its band is cut at this factor


def _band(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(low, values / _WIDEST_BAND), np.minimum(high, values * _WIDEST_BAND)


def implied_timescales(
    results: ImpliedTimescales | Mapping[str, ImpliedTimescales], *, ax: "Axes | None" = None, **kwargs: Any
) -> "Axes":
    """Draw timescales against the lag, with their intervals. A lower bound is a hollow triangle.

    The line goes on without dots where a timescale is withheld for being faster than the lag.

    Parameters
    ----------
    results : ImpliedTimescales, or a dict of them
        From `koopstream.implied_timescales`. A dict compares estimators, labelled by its keys.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.plot` for each curve, such as `color=` or `linewidth=`.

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
    curves, ax = by_label(results, ImpliedTimescales, "koopstream.implied_timescales"), axes_or_new(ax)
    for index, (name, curve) in enumerate(curves.items()):
        style, fitted = line_style(index), curve.fitted.timescales
        is_bound = np.reshape([np.isnan(row.value) and row.low > 0 for row in curve.estimates], fitted.shape)
        is_grey = np.reshape([row.doubt == FASTER_THAN_LAG for row in curve.estimates], fitted.shape)
        bounds, lines = np.where(is_bound, fitted, np.nan), np.where(is_bound | is_grey, fitted, curve.timescales)
        for mode, times in enumerate(curve.timescales.T):
            colour = f"C{index}" if len(curves) > 1 else f"C{mode}"
            if name:
                label = name if mode == 0 else None  # once in the legend
            else:
                label = f"mode {mode + 1}"
            dots: dict[str, Any] = {"marker": "o", "markersize": 3, "markevery": np.isfinite(times).tolist()}
            keywords = line_keywords(kwargs, linestyle=style, color=colour, label=label, **dots)
            colour = keywords["color"]
            if mode and "label" in kwargs:
                keywords["label"] = None
            ax.plot(curve.lag_times, lines[:, mode], **keywords)
            if np.isfinite(bounds[:, mode]).any():
                ax.plot(curve.lag_times, bounds[:, mode], "^", color=colour, markerfacecolor="white", markersize=5)
            if curve.low is not None and curve.high is not None:
                low, high = _band(times, curve.low[:, mode], curve.high[:, mode])
                ax.fill_between(curve.lag_times, low, high, color=colour, alpha=0.2, linewidth=0)

    # The last curve sets the axes.
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_title("The timescales are withheld")
        ax.set_ylim(curve.lag_times[0], 10 * curve.lag_times[-1])
    unit = literal(curve.unit)
    shortest, longest = curve.lag_times[0], curve.lag_times[-1]
    ax.set(yscale="log", xlabel=f"lag ({unit})", ylabel=f"timescale ({unit})")
    if longest > LOG_AXIS_RATIO * shortest:
        ax.set_xscale("log")
        if longest < 100 * shortest:  # Matplotlib would label the minor ticks, which overlap in a narrow figure
            ax.set_xticks([], minor=True)
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
            ax.xaxis.set_major_formatter("{x:g}")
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
    lag_times: np.ndarray, values: np.ndarray, intervals: np.ndarray, unit: str, label: str, *, ax: "Axes"
) -> None:
    """Draw a positive quantity against the lag, for the report. `intervals` is (lags, 2)."""
    ax.plot(lag_times, values, "o-", markersize=4)
    if not np.isnan(intervals).all():
        low, high = _band(values, *intervals.T)
        ax.fill_between(lag_times, low, high, alpha=0.2, linewidth=0)
        ax.vlines(lag_times, low, high, alpha=0.4)
    ax.set(xlabel=f"lag ({literal(unit)})", ylabel=literal(label), xlim=(0, None), ylim=(0, None))


def ck_test(result: ChapmanKolmogorov, *, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
    """Draw each mode's observed correlation, with the interval of its difference, on the predicted line.

    Parameters
    ----------
    result : ChapmanKolmogorov
        From `koopstream.ck_test`. A test of sets shows the chance to be in each set.
    ax : matplotlib.axes.Axes
        By default, those of a new figure.
    **kwargs
        Passed to `Axes.plot` for each predicted line, such as `color=` or `linewidth=`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if result is None:
        raise InputError(
            "There is no test to draw. A rate model has one only if it has found sets, and the counts have a lag "
            "beyond its own two but not far beyond its slowest timescale. Count again with such a lag as well."
        )
    check_plotted(result, ChapmanKolmogorov, "koopstream.ck_test, or a rate model's .ck_test")
    ax, of_sets = axes_or_new(ax), result.columns_are == "set"
    for mode, (predicted, observed) in enumerate(zip(result.predicted.T, result.observed.T, strict=True)):
        keywords = line_keywords(kwargs, color=f"C{mode}", label=f"set {mode}" if of_sets else f"mode {mode + 1}")
        dots = {"marker": keywords.pop("marker", "o"), "linestyle": "none", "label": None}
        ax.plot(result.lag_times, predicted, **keywords)
        ax.plot(result.lag_times, observed, **{"markersize": 4} | keywords | dots)
        if result.low is not None and result.high is not None:
            low = predicted + result.low[:, mode]
            high = predicted + result.high[:, mode]
            ax.vlines(result.lag_times, low, high, color=keywords["color"])
    ax.set(xlabel=f"lag ({literal(result.unit)})", ylabel="chance to be in the set" if of_sets else "correlation")
    ax.legend(frameon=False, fontsize="small", title="line: predicted\ndots: observed", title_fontsize="small")
    return ax
