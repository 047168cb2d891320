"""The page that `koopstream report` writes."""

from pathlib import Path

from ..base import files
from ..base.errors import InputError, noting
from ..dga.moments import DgaMoments
from ..moments.result import Result, record_of, stored_lag
from . import sections
from .page import MARK, Page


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
    target, page = files.output_path(path, record_of(moments).ledger.paths), Page()
    if target.exists() and not (target.is_file() and (overwrite or _is_report(target))):
        raise InputError(f"{path} already exists and is not a report. Choose another name, or pass overwrite=True.")
    lag = None if lag is None else stored_lag(moments, lag)
    with noting(mute=True) as notes:
        sections.what_was_read(page, moments)
        if isinstance(moments, DgaMoments):
            sections.rates(page, moments, lag)
        else:
            sections.slow_processes(page, moments, lag, dim)
    text = page.render(title, list(dict.fromkeys((*record_of(moments).notes, *notes))))
    with files.locked(target), files.replacing(target) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return target


def _is_report(path: Path) -> bool:
    with open(path, "rb") as file:
        return MARK.encode() in file.read(200)
