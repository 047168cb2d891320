"""Merging the records of separate jobs, in memory or on disk."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...base import files
from ...base.errors import InputError, collecting_warnings, listing, warn
from ...base.facts import Facts
from . import codec, upgrade
from .ledger import Ledger, Listing
from .record import SOURCE, Record, finished, missing_shards, warn_of_missing_shards
from .terms import retagged, summed


def merged(records: Sequence[Record], names: Sequence[str] = ()) -> Record:
    """Combine finished records that have the same settings and different frames, fold by fold."""
    first = records[0]
    for index, record in enumerate(records):
        if record.parameters and SOURCE not in record.parameters:
            raise InputError(
                f"{names[index] if names else 'A part'} holds {record.identity.kind}, which is solved from all its "
                "runs at once, and so does not merge. Read all the runs in one job."
            )
    for index, other in enumerate(records[1:], start=1):
        parts = f"{names[0]} and {names[index]}" if names else "The parts"
        found = first.identity.differences(other.identity)
        if len(first.folds) != len(other.folds):
            found.append(f"folds ({len(first.folds)} against {len(other.folds)})")
        if first.unit != other.unit or not math.isclose(first.dt or 0, other.dt or 0):
            found.append(f"dt ({first.dt} {first.unit or ''} against {other.dt} {other.unit or ''})")
        if found:
            cause = upgrade.cause_of_difference(first, other)
            raise InputError(
                f"{parts} cannot be merged, because they differ in {'; '.join(found)}.{cause} Accumulate them with "
                "the same settings."
            )
        if first.parameters.get(SOURCE) != other.parameters.get(SOURCE):
            raise InputError(
                f"{parts} were reweighted with different estimated weights, so they cannot be merged. Accumulate "
                "the parts without reweight=, merge them, and accumulate the parts again with reweight=merged "
                "(--reweight-from merged.h5)."
            )
    versions = upgrade.merged_versions(records)
    shards = tuple(sorted({shard for record in records for shard in record.shards}))
    listings = [record.listing for record in records if record.listing is not None]
    longest = max(listings, key=lambda seen: seen.count, default=None)
    with collecting_warnings() as notes:
        ledger, new_tags = Ledger.joined([record.ledger for record in records], names)
        if shards and not missing_shards(shards):
            _warn_of_gaps(longest, ledger)
            shards, longest = (), None
    if new_tags:
        records = [replace(r, folds=tuple(retagged(fold, new_tags) for fold in r.folds), total=None) for r in records]
    folds = tuple(summed(parts, remember=False) for parts in zip(*(record.folds for record in records), strict=True))
    facts = Facts.of_all(record.facts for record in records)
    return replace(
        first,
        ledger=ledger,
        facts=facts,
        folds=folds,
        total=summed([record.terms for record in records]) if len(folds) > 1 else None,
        notes=tuple(dict.fromkeys([*(note for record in records for note in record.notes), *notes])),
        shards=shards,
        listing=longest,
        **versions,
    )


def _warn_of_gaps(seen: Listing | None, ledger: Ledger) -> None:
    if seen is not None and (absent := seen.absent_from(ledger.inputs)):
        warn(
            f"The shards saw different lists of inputs, and none has read {listing(absent)}. Run the job without "
            "shard= on the merged store, to add what is missing."
        )
    if unread := ledger.unread():
        warn(
            f"No part has read all the frames of {listing(unread)}; they grew while the shards ran. Run the shards "
            "again."
        )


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
