"""A record is all that a store holds: what was asked, what was read, how far it got, and the sums."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from ...base.errors import InputError, collecting_warnings, listing, warn
from ...base.facts import NO_FACTS, Facts
from ...base.storable import stored
from ...data.columns import default_names
from ...data.functions import agree
from ...data.spans import Spans
from .inputs import Listing
from .ledger import Ledger
from .settings import Settings, StoredSetting
from .terms import Terms, retagged, summed
from .upgrade import facts_of_old_record

# Outputs of one function on two machines differ by about the rounding of float32.
SAME_OUTPUT = 4e-6
# Revision 0 took distances in float64, and a function of them may magnify the last bit of today's.
SAME_AS_FLOAT64 = 1e-4
_FEATURE_NOISE = 1e-5  # of the largest feature: what a root makes of the rounding in a DRID moment that is zero
REVISION = 1
RESULT = "result"  # the parameter that holds the outcome of a job whose sums are only a means
SOURCE = "source"  # the parameter that holds a digest of the sums from which the others were solved
IS_BORROWED = "given"  # the parameter that marks those of another job
EARLIER_FAULTS = (
    "an earlier koopstream, whose features have since been corrected: it did not make molecules whole, kept ions and "
    "lipids in the default selection, took torsions across gaps, and misread some boxes, units and columns"
)
# What a function returned for each set of made-up frames; None where it failed.
Outputs: TypeAlias = tuple[np.ndarray | None, ...]


@stored("identity")
@dataclass(frozen=True, eq=False)
class Identity:
    """Everything but the inputs that changes the answer."""

    kind: str
    settings: Settings
    feature_names: tuple[str, ...]
    # Each function's output on made-up frames, which unlike real ones are the same for every job.
    functions: Mapping[str, Outputs]

    def _to_stored(self) -> dict[str, object]:
        return {"settings": self.named_settings}

    @classmethod
    def _from_stored(cls, settings: Mapping[str, StoredSetting], **others: Any) -> "Identity":
        return cls(settings=Settings.from_mapping(settings), **others)

    @property
    def named_settings(self) -> dict[str, StoredSetting]:
        return self.settings.as_mapping()

    def differences(self, other: "Identity") -> list[str]:
        if self.kind != other.kind:
            return [f"one holds {self.kind} and the other {other.kind}"]
        mine, theirs = self.named_settings, other.named_settings
        found = [
            f"{key} ({_show(mine.get(key))} against {_show(theirs.get(key))})"
            for key in mine | theirs
            if mine.get(key) != theirs.get(key)
        ]
        found += _name_differences(self.feature_names, other.feature_names)
        if found:
            return found
        for role, outputs in self.functions.items():
            if not same_outputs(outputs, other.functions.get(role, ()), _FEATURE_NOISE if role == "features" else 0):
                return [f"the {role} function, whose output differs"]
        return []


def same_outputs(first: Outputs, second: Outputs, noise: float = 0) -> bool:
    """Compare what two functions made of the made-up frames, where both gave anything."""
    both = zip(first, second, strict=False)
    return all(a is None or b is None or agree(a, b, SAME_OUTPUT, noise) for a, b in both)


def _name_differences(mine: tuple[str, ...], theirs: tuple[str, ...]) -> list[str]:
    """Name the first pair of features whose names differ. Features without names agree with any."""
    if len(mine) != len(theirs) or mine == theirs or default_names(len(mine)) in (mine, theirs):
        return []
    first, second = next((a, b) for a, b in zip(mine, theirs, strict=True) if a != b)
    return [f"feature names ({first!r} against {second!r})"]


def _show(value: StoredSetting) -> str:
    return f"[{listing(value)}]" if isinstance(value, tuple) else repr(value)


@stored("progress")
@dataclass(frozen=True, eq=False)
class Progress:
    stage: int  # the pass under way, from 0
    n_stages: int
    done: np.ndarray  # for each stretch, the frame up to which this pass has summed


@stored("probe")
@dataclass(frozen=True, eq=False)
class Probe:
    """A few real frames as the job saw them, after all its functions."""

    spans: Spans
    outputs: Mapping[str, np.ndarray]

    def _to_stored(self) -> dict[str, object]:
        return {"spans": self.spans.as_table()}

    @classmethod
    def _from_stored(cls, spans: np.ndarray, outputs: Mapping[str, np.ndarray]) -> "Probe":
        return cls(Spans.from_table(spans), outputs)


@stored("record")
@dataclass(frozen=True, eq=False)
class Record:
    identity: Identity
    ledger: Ledger
    folds: tuple[Terms, ...]
    dt: float | None = None
    unit: str | None = None
    notes: tuple[str, ...] = ()
    probe: Probe | None = None
    shards: tuple[tuple[int, int], ...] = ()  # the (i, n) that are in; empty for a whole job
    parameters: Mapping[str, Any] = field(default_factory=dict)  # what a pass took from the one before
    attachments: Mapping[str, Any] = field(default_factory=dict)  # built-in bases and regions
    total: Terms | None = None  # the sum of the folds, if there are several and the job is finished
    progress: Progress | None = None  # None once finished
    earlier: "Record | None" = None  # while a store grows, the finished result that it grew from
    revision: int = 0  # of how inputs are read; see `EARLIER_FAULTS`
    is_corrected: bool = False  # whether its probe had frames for which revision 0 gave other features
    scans: np.ndarray | None = None  # of its inputs, packed; see `formats.scans`
    listing: Listing | None = None  # while it is only some of the shards
    facts: Facts = NO_FACTS

    @classmethod
    def _from_stored(cls, **fields: Any) -> "Record":
        record = cls(**fields)
        if "facts" in fields:
            return record
        heads = record.ledger.inputs.heads
        return replace(record, facts=facts_of_old_record(record.settings, record.notes, record.attachments, heads))

    @property
    def settings(self) -> Settings:
        return self.identity.settings

    def with_settings(self, settings: Settings) -> "Record":
        return replace(self, identity=replace(self.identity, settings=settings))

    @property
    def terms(self) -> Terms:
        if self.total is not None:
            return self.total
        return self.folds[0] if len(self.folds) == 1 else summed(self.folds, remember=False)

    def fraction_done(self) -> float:
        if self.progress is None:
            return 1.0
        done = int((self.progress.done - self.ledger.stretches.start).sum()) / max(1, self.ledger.n_frames)
        return (self.progress.stage + done) / self.progress.n_stages


def merged(records: Sequence[Record], names: Sequence[str] = ()) -> Record:
    """Combine finished records of unlike frames and like settings, fold by fold."""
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
            older = f" One was made by {EARLIER_FAULTS}." if first.revision != other.revision else ""
            raise InputError(
                f"{parts} cannot be merged, because they differ in {'; '.join(found)}.{older} Accumulate them with "
                "the same settings."
            )
        if first.parameters.get(SOURCE) != other.parameters.get(SOURCE):
            raise InputError(
                f"{parts} were reweighted with different estimated weights, so they cannot be merged. Accumulate "
                "the parts without reweight=, merge them, and accumulate the parts again with reweight=merged "
                "(--reweight-from merged.h5)."
            )
    revision, is_corrected = min(record.revision for record in records), any(r.is_corrected for r in records)
    if revision < REVISION and is_corrected:
        raise InputError(
            f"The parts cannot be merged: one was made by {EARLIER_FAULTS}. Another shows that this changes the "
            "features of such runs. Accumulate the old part again."
        )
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
        revision=revision,
        is_corrected=is_corrected,
        folds=folds,
        total=summed([record.terms for record in records]) if len(folds) > 1 else None,
        notes=tuple(dict.fromkeys([*(note for record in records for note in record.notes), *notes])),
        shards=shards,
        listing=longest,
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


def missing_shards(shards: Sequence[tuple[int, int]]) -> list[str]:
    return [f"{i}/{n}" for n in sorted({n for _, n in shards}) for i in range(n) if (i, n) not in shards]


def warn_of_missing_shards(record: Record) -> None:
    if missing := missing_shards(record.shards):
        warn(f"The shards {listing(missing)} are missing, so this is only part of the job.")


def in_memory(record: Record) -> Record:
    """Work out any lazy sums now, so that the result does not keep its parts alive."""
    total = None if record.total is None else dict(record.total)
    return replace(record, folds=tuple(dict(fold) for fold in record.folds), total=total)
