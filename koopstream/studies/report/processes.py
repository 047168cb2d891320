"""The sections that any model of slow processes has: which are resolved, and whether the lag is long enough."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...base.display import number_text, rounded
from ...kinetics.processes import MIN_CROSSINGS, MIN_FOLDS, Curves, Process
from .page import Page


def time_text(process: Process, unit: str) -> str:
    value, low, high = rounded(process.timescale, process.low, process.high)
    return f"{value} {unit}" + (
        "" if np.isnan([process.low, process.high]).any() else f" (95 % interval {low} to {high})"
    )


def headline(processes: Sequence[Process], unit: str, how: str) -> str:
    """Say in a sentence or two what was found, and by which estimator."""
    first, resolved = processes[0], [process for process in processes if process.is_resolved]
    if first.doubt is None:
        return f"The slowest process takes {time_text(first, unit)}, by the {how}."
    if first.doubt.at_least and np.isfinite(first.timescale):
        seems = f" takes {first.quoted} {unit}, by the {how}. It is"
    elif np.isfinite(first.timescale):
        seems = f", which seems to take {number_text(first.timescale, 2)} {unit} ({how}), is"
    else:
        seems = " is"
    unresolved = f"The slowest process{seems} unresolved: {first.doubt}"
    if not resolved:
        return f"Nothing is resolved. {unresolved}"
    return f"{unresolved} The slowest that is resolved takes {time_text(resolved[0], unit)}."


def timescale_cell(curves: Curves, lag: int, mode: int) -> str:
    row = curves.moments.lags.index(lag)
    if mode >= curves.values.shape[1] or not curves.values[row, mode] >= curves.lag_times[row]:
        return "faster than the lag"
    return next(each.text for each in curves.implied.estimates if each.index == (lag, mode + 1))


def list_processes(page: Page, processes: Sequence[Process], columns: Mapping[str, Sequence[str]]) -> None:
    """Add a table of the resolved processes, and one of the others. Each column has a text for each process."""
    resolved: list[list[str]] = []
    unresolved: list[list[str]] = []
    for mode, process in enumerate(processes):
        cells = [str(mode + 1), *(column[mode] for column in columns.values())]
        if process.doubt is None:
            crossings = (
                "weighted" if np.isnan(process.crossings) else f"about {number_text(round(process.crossings), 2)}"
            )
            resolved.append([*cells, crossings])
        else:
            unresolved.append([*cells, process.doubt.reason, process.doubt.cure])
    if resolved:
        page.table(["resolved", *columns, "crossings each way"], resolved)
    if unresolved:
        page.table(
            ["unresolved", *columns, "why", "what would help"],
            unresolved,
            "Faster processes" * processes[0].is_resolved,
        )
    if all(np.isnan(process.low) for process in processes):
        page.paragraph("There are no intervals. They need --folds, such as --folds 20.")
    page.note(
        "In brackets are 95 % intervals from a bootstrap over the folds. A process is resolved if it is slower than "
        f"the lag, was crossed {MIN_CROSSINGS} times each way and in {MIN_FOLDS} folds, stands out of the noise, and "
        "has a timescale that stays level at longer lags."
    )
