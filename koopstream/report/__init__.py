"""The page that `koopstream report` writes."""

from pathlib import Path
from typing import cast

from ..base import files
from ..base.errors import InputError, noting
from ..dga.moments import DgaMoments
from ..models.compression import FLATTERED, is_flattered
from ..moments.counts import Counts
from ..moments.moments import Moments
from ..moments.result import Result, record_of, stored_lag
from .inputs import what_was_read
from .modes import slow_processes
from .page import MARK, Page
from .rates import rates_and_times

_HEAD_BYTES = 200  # a report has its mark within these


def write_report(
    moments: Result,
    path: files.PathLike,
    *,
    title: str,
    lag: int | None = None,
    dim: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the page. Only an earlier report is replaced unasked."""
    if not isinstance(moments, Result):
        raise InputError("A report describes a store of moments or counts, and this is a model. Pass the store.")
    record = record_of(moments)
    target = files.output_path(path, record.ledger.paths)
    if target.exists():
        may_replace = target.is_file() and (overwrite or _is_report(target))
        if not may_replace:
            raise InputError(f"{path} already exists and is not a report. Choose another name, or pass overwrite=True.")
    if lag is not None:
        lag = stored_lag(moments, lag)

    page = Page()
    with noting(mute=True) as notes:
        what_was_read(page, moments)
        if isinstance(moments, DgaMoments):
            rates_and_times(page, moments, lag)
        else:
            slow_processes(page, cast(Moments | Counts, moments), lag, dim)
    distinct_warnings = list(dict.fromkeys([*record.notes, *notes, *([FLATTERED] if is_flattered(moments) else [])]))
    text = page.render(title, distinct_warnings)

    with files.locked(target), files.replacing(target) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return target


def _is_report(path: Path) -> bool:
    with open(path, "rb") as file:
        return MARK.encode() in file.read(_HEAD_BYTES)
