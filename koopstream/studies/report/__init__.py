"""The page that `koopstream report` writes."""

from collections.abc import Iterable
from pathlib import Path

from ...base import files
from ...base.errors import InputError, collecting_warnings
from ...base.facts import DATA_LEAKAGE
from ...data.trajectories import Trajectories
from ...engine.store.result import Result, stored_lag
from .inputs import what_was_read
from .page import MARK, Page
from .presentation import presentation_of

_HEAD_BYTES = 200  # a report has its mark within these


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

    page, presentation = Page(), presentation_of(moments)
    data = None if data is None else presentation.check_frames(data)
    with collecting_warnings(mute=True) as notes:
        presentation.sections(page, lag, dim, data)
        what_was_read(page, moments)
    text = page.render(title, [*record.notes, *notes, *([DATA_LEAKAGE] if record.facts.seen_by_fit else [])])
    with files.locked(target), files.replacing(target) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return target


def _report_path(path: files.PathLike, inputs: Iterable[str], overwrite: bool) -> Path:
    target = files.output_path(path, inputs)
    if target.exists():
        may_replace = target.is_file() and (overwrite or _is_report(target))
        if not may_replace:
            raise InputError(f"{path} already exists and is not a report. Choose another name, or pass overwrite=True.")
    return target


def _is_report(path: Path) -> bool:
    with open(path, "rb") as file:
        return MARK.encode() in file.read(_HEAD_BYTES)
