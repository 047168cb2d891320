"""Merging stores on disk."""

from collections.abc import Sequence
from dataclasses import replace

from ...base import files
from ...base.errors import InputError, collecting_warnings
from . import codec
from .record import Record, merged, warn_of_missing_shards
from .result import finished


def merge_stores(paths: Sequence[str], output: files.PathLike, overwrite: bool) -> Record:
    """Write the sum of finished stores. Their folds are read as they are needed."""
    target = files.output_path(output, [str(files.output_path(path)) for path in paths])
    if target.exists() and not overwrite:
        raise InputError(f"{output} already exists. Choose another name, or pass overwrite=True to replace it.")
    records = []
    for path in paths:
        record = codec.read(path, lazy=True)
        if not isinstance(record, Record):
            raise InputError(f"{path} holds a model, and only moments merge.")
        records.append(replace(finished(record, path), total=None))  # a thousand totals would not fit
    record = merged(records, paths)
    with collecting_warnings() as notes:
        warn_of_missing_shards(record)
    record = replace(record, notes=(*record.notes, *notes))
    codec.save(target, record, overwrite, record.ledger.paths)
    return record
