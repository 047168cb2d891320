"""What several kinds of report say: which processes are resolved, whether they converged, and what was read."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...base.display import number_text, rounded
from ...data.trajectories import Trajectories
from ...engine.store.result import Result
from ...kinetics.curves import Curves
from ...kinetics.thresholds import LEAST_CROSSINGS, LEAST_FOLDS, WIDEST_INTERVAL
from ...kinetics.verdict import Process, withholds
from .page import Page

# The shares of its effective size that reweighted data keeps, above which it is called so.
CLOSE = 0.9
_SOMEWHAT_OUT = 0.6
TOO_FEW_TO_TELL = "That cannot be told, since the slowest process was crossed too rarely to show its equilibrium."
_MOST_INPUTS = 200


def time_text(process: Process, unit: str) -> str:
    value, low, high = rounded(process.timescale, process.low, process.high)
    return f"{value} {unit}" + (
        "" if np.isnan([process.low, process.high]).any() else f" (95 % interval {low} to {high})"
    )


def headline(processes: Sequence[Process], unit: str, how: str) -> str:
    """Say in a sentence or two what was found, and by which estimator."""
    first, resolved = processes[0], [process for process in processes if process.is_resolved]
    if not withholds(first.doubt):
        return f"The slowest process takes {time_text(first, unit)}, by the {how}."
    seems = f" takes {first.quoted.text} {unit}, by the {how}. It is" if first.quoted.low > 0 else " is"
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
        "In brackets are 95 % intervals. They allow for the noise of sampling, for overfitting, and for the change at "
        f"longer lags. A process is resolved if it is slower than the lag, was crossed {LEAST_CROSSINGS} times each "
        f"way and in {LEAST_FOLDS} folds, and has an interval that spans less than a factor of {WIDEST_INTERVAL}."
    )


def equilibrium_verdict(share_kept: float, remedy: str) -> str:
    advice = f" Counted averages are biased; {remedy}."
    if share_kept > CLOSE:
        distance = "close to"
        advice = ""
    elif share_kept > _SOMEWHAT_OUT:
        distance = "somewhat out of"
    else:
        distance = "far from"
    return (
        f"The data is {distance} equilibrium: "
        f"reweighted, it keeps {100 * share_kept:.0f} % of its effective size.{advice}"
    )


def what_was_read(page: Page, read: Result | Trajectories) -> None:
    page.heading("What was read")
    # The warnings have a section of their own.
    page.facts({key: value for key, value in read.description().items() if key != "warnings"})
    inputs = read if isinstance(read, Trajectories) else read.record.ledger.inputs
    shown = zip(inputs.names[:_MOST_INPUTS], inputs.lengths, strict=False)
    rows = [[name, f"{length:,}"] for name, length in shown]
    caption = "The inputs" if len(inputs) <= _MOST_INPUTS else f"The first {_MOST_INPUTS} inputs"
    page.table(["input", "frames"], rows, folded_as=caption)
