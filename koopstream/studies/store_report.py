"""The page that `koopstream report` writes on a store."""

from collections.abc import Iterable
from functools import singledispatch
from pathlib import Path

from ..base import files
from ..base.errors import InputError, collecting_warnings
from ..base.facts import DATA_LEAKAGE
from ..data.trajectories import Trajectories
from ..dga.moments import DgaMoments
from ..engine.resampling.second_pass import job_of
from ..engine.store.result import Result, check_stride, stored_lag
from ..kinetics.kinetics import Kinetics
from ..linear.moments import Moments
from ..markov.counts import Counts
from .folder import is_result_of_folder
from .linear_check import compare_with_states
from .report.dga_sections import rates_and_times
from .report.linear_sections import LOWER_BOUND, linear_processes
from .report.page import MARK, Page, attempt
from .report.rate_sections import checks_of_states, metastable_sets, observed_means, slow_processes
from .report.shared_sections import what_was_read

_HEAD_BYTES = 200  # a report has its mark within these


@singledispatch
def add_sections(store: Result, page: Page, lag: int | None, dim: int | None, data: Trajectories | None) -> None:
    """Add what was found in a store. Each kind registers its own, or the page has only what was read."""


@add_sections.register
def _of_moments(store: Moments, page: Page, lag: int | None, dim: int | None, data: Trajectories | None) -> None:
    with attempt("The linear model"):
        found = linear_processes(page, store, lag, dim)
        if data is not None:
            compare_with_states(data, page, found)
        elif found.processes[0].is_resolved:
            page.finding(
                f"{LOWER_BOUND} To compare with states on the modes, give this command the inputs and their flags "
                "again."
            )


@add_sections.register
def _of_counts(store: Counts, page: Page, lag: int | None, dim: int | None, data: Trajectories | None) -> None:
    with attempt("The rate model"):
        kinetics = Kinetics.of(store, lag, dim=dim)
        slow_processes(page, kinetics)
        if kinetics.sets is not None:
            metastable_sets(page, kinetics.sets.quoted())
        elif kinetics.model.resolved.any():
            page.finding("The rate model finds no sets between which it can give rates.")
        observed_means(page, kinetics.model.quoted())
        page.begin_evidence()
        checks_of_states(page, kinetics)


@add_sections.register
def _of_dga(store: DgaMoments, page: Page, lag: int | None, dim: int | None, data: Trajectories | None) -> None:
    rates_and_times(page, store, lag)


def _runs_of(store: Result, data: Trajectories) -> Trajectories:
    """Return the runs that the store was made from, in its order and with its clock."""
    record = store.record
    if not isinstance(store, Moments) or record.settings.weights or record.settings.has_path_weights:
        raise InputError("INPUTS serve only the report on a store of moments without weights. Leave them out.")
    check_stride(store, data, "The moments")
    try:
        runs = job_of(store, data, {}, store.lags).recognise(record)
    except InputError as error:
        raise InputError(
            f"INPUTS are not what this store was made from: {error}. Give the same, with the same flags."
        ) from None
    return Trajectories(data[runs].source, record.dt, record.unit, data.notes)


def write_report(
    moments: Result,
    path: files.PathLike,
    *,
    title: str,
    lag: int | None = None,
    dim: int | None = None,
    overwrite: bool = False,
    data: Trajectories | None = None,
) -> Path:
    """Write the page. Only an earlier report is replaced unasked."""
    if not isinstance(moments, Result):
        raise InputError("A report describes a store of moments or counts, and this is a model. Pass the store.")
    record = moments.record
    target = _report_path(path, record.ledger.paths, overwrite)
    if lag is not None:
        lag = stored_lag(moments, lag)

    page = Page()
    data = None if data is None else _runs_of(moments, data)
    with collecting_warnings(mute=True) as notes:
        add_sections(moments, page, lag, dim, data)
        what_was_read(page, moments)
    text = page.render(title, [*record.notes, *notes, *([DATA_LEAKAGE] if record.facts.seen_by_fit else [])])
    with files.locked(target), files.replacing(target) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return target


def _report_path(path: files.PathLike, inputs: Iterable[str], overwrite: bool) -> Path:
    target = files.output_path(path, inputs)
    if target.is_dir():
        raise InputError(f"{path} is a folder, and is not a report. Name a file.")
    if target.exists() and not overwrite and (is_result_of_folder(target) or not _is_report(target)):
        what = "is one of the results in its folder" if is_result_of_folder(target) else "is not a report"
        raise InputError(f"{path} already exists and {what}. Choose another name, or pass overwrite=True.")
    return target


def _is_report(path: Path) -> bool:
    with open(path, "rb") as file:
        return MARK.encode() in file.read(_HEAD_BYTES)
