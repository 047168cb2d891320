"""Writing a record so that a checkpoint costs only the folds that have changed."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...base import files
from . import codec
from .joining import join
from .record import Record
from .terms import Terms

_WORTH_PARTS = 256_000  # bytes; to write less again costs no more than one more file


def _parts(record: Record | None) -> set[str]:
    if record is None:
        return set()
    own = {terms.name for terms in (*record.folds, record.total) if isinstance(terms, codec.Part)}
    return own | _parts(record.earlier)


def _bytes_of_parts(target: Path) -> int:
    return sum(path.stat().st_size for path in codec.parts_folder(target).glob("*"))


def check_room(target: Path, record: Record, fold_bytes: int, cure: str) -> None:
    """Refuse an unfinished record whose store would not fit the disk."""
    n_folds = len(np.unique(record.ledger.stretches.fold))
    size = (n_folds + (len(record.folds) > 1)) * fold_bytes
    # What this job has written gives way to the finished store. A store that it grows or replaces stays until then.
    written = _bytes_of_parts(target) - size * (record.earlier is not None)
    files.check_space(target, size - max(written, 0) + fold_bytes * (n_folds > 1), f", or use {cure}")


def is_worth_parts(target: Path, record: Record, changed_bytes: int) -> bool:
    """Tell whether a record is unfinished, and has much that the next checkpoint need not write again."""
    if record.progress is None or (len(record.folds) == 1 and record.earlier is None):
        return False
    size = max(changed_bytes, target.stat().st_size if target.exists() else 0)
    return size > min(_WORTH_PARTS, codec.LOADED_WHOLE) or bool(_parts(record))


def write_in_parts(target: Path, record: Record) -> Record:
    """Write the folds that have changed, and then the store. Return the record with its folds on disk."""
    record = _with_folds_as_parts(target, record)
    codec.write(target, record, _parts(record))
    return record


def _with_folds_as_parts(target: Path, record: Record) -> Record:
    def part(terms: Terms) -> Terms:
        return terms if isinstance(terms, codec.Part) or not terms else codec.write_part(target, terms)

    return replace(
        record,
        folds=tuple(map(part, record.folds)),
        total=record.total and part(record.total),
        earlier=record.earlier and _with_folds_as_parts(target, record.earlier),
    )


def write_whole(target: Path, record: Record) -> Record:
    """Write a store that is one file. Return the record, with any folds that are large left in that file."""
    has_large_parts = codec.joining_plan(target).exists() or _bytes_of_parts(target) > codec.LOADED_WHOLE
    if record.progress is None and _parts(record) and has_large_parts:
        join(target, record)
    else:
        codec.write(target, record)
    is_large = target.stat().st_size > codec.LOADED_WHOLE and (len(record.folds) > 1 or record.earlier)
    # Terms that are not in memory came from the files that have just been replaced.
    if is_large or not all(isinstance(terms, dict) for terms in (*record.folds, record.total or {})):
        stored = codec.read(target)
        total = record.total if isinstance(record.total, dict) else stored.total
        return replace(record, folds=stored.folds, total=total, earlier=stored.earlier)
    return record
