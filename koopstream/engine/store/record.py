"""A record is all that a store holds: what was asked, what was read, how far it got, and the sums."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from ...base.errors import InputError, listing, warn
from ...base.facts import NO_FACTS, Facts
from ...base.storable import stored
from ...data.columns import default_names
from ...data.functions import agree
from ...data.spans import Spans
from .ledger import Ledger, Listing
from .terms import Terms, summed

# Outputs of one function on two machines differ by about the rounding of float32.
SAME_OUTPUT = 4e-6
# Where features were rounded in another way, a function of them may magnify their last bit.
SAME_BUT_FOR_ROUNDING = 1e-4
_FEATURE_NOISE = 1e-5  # relative to the largest feature; a root in DRID magnifies the rounding of a zero this much
RESULT = "result"  # the parameter that holds a compression, MBAR or TRAM, which `load` returns for the record
SOURCE = "source"  # the parameter that holds a digest of the sums from which the others were solved
IS_BORROWED = "given"  # the parameter that says that the others were taken from another job
# What a function returned for each set of made-up frames; None where it failed.
Outputs: TypeAlias = tuple[np.ndarray | None, ...]
StoredSetting: TypeAlias = bool | int | float | str | tuple[int, ...] | tuple[str, ...] | None

PATH_WEIGHTS = "path_weights"  # the role of that source, and its key among the details
STEP_STRIDES = "steps from frame to frame"  # among the details, the strides of runs that branch

_OF_VIEW = ("n_features", "skip", "stride", "delay", "columns", "weights")


@dataclass(frozen=True)
class Settings:
    """All that changes the answer of a job, besides its inputs and its functions.

    A store has them in one mapping, in the order of these fields.
    """

    lags: tuple[int, ...] = ()
    of_analysis: Mapping[str, StoredSetting] = field(default_factory=dict)
    # Read off the view of the data.
    n_features: int = 0
    skip: int = 0
    stride: int = 1
    delay: int = 0
    columns: tuple[int, ...] | None = None
    weights: bool = False
    details: Mapping[str, StoredSetting] = field(default_factory=dict)  # of delays and functions; only compared
    functions: tuple[str, ...] = ()
    derived: Mapping[str, StoredSetting] = field(default_factory=dict)  # set on a result afterwards; no job has any

    @property
    def has_path_weights(self) -> bool:
        return PATH_WEIGHTS in self.details

    def of_view(self) -> dict[str, StoredSetting]:
        return {**{name: getattr(self, name) for name in _OF_VIEW}, **self.details, "functions": self.functions}

    def as_mapping(self) -> dict[str, StoredSetting]:
        """Return the settings as a store and a message name them."""
        return {**({"lags": self.lags} if self.lags else {}), **self.of_analysis, **self.of_view(), **self.derived}

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, Any]) -> "Settings":
        names = list(mapping)
        view, functions = names.index(_OF_VIEW[0]), names.index("functions")
        return cls(
            lags=mapping.get("lags", ()),
            of_analysis={name: mapping[name] for name in names[:view] if name != "lags"},
            **{name: mapping[name] for name in _OF_VIEW},
            details={name: mapping[name] for name in names[view:functions] if name not in _OF_VIEW},
            functions=mapping["functions"],
            derived={name: mapping[name] for name in names[functions + 1 :]},
        )


@stored("identity")
@dataclass(frozen=True, eq=False)
class Identity:
    """What a job computes. Two jobs with one identity give the same sums for the same inputs."""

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
    scans: np.ndarray | None = None  # of its inputs, packed; see `io.scans`
    listing: Listing | None = None  # while it is only some of the shards
    facts: Facts = NO_FACTS
    # Only `upgrade` reads these two. The second is None where it is not known.
    is_from_version_1: bool = False
    differs_from_version_1: bool | Callable[[], bool] | None = False

    def _to_stored(self) -> dict[str, object]:
        return {"differs_from_version_1": None} if callable(self.differs_from_version_1) else {}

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


def finished(record: Record, name: object) -> Record:
    if record.progress is not None:
        raise InputError(
            f"{name} is unfinished ({int(100 * record.fraction_done())} % done), so it holds no result yet. Run its "
            "job again to resume it."
        )
    return record


def missing_shards(shards: Sequence[tuple[int, int]]) -> list[str]:
    return [f"{i}/{n}" for n in sorted({n for _, n in shards}) for i in range(n) if (i, n) not in shards]


def warn_of_missing_shards(record: Record) -> None:
    if missing := missing_shards(record.shards):
        warn(f"The shards {listing(missing)} are missing, so this is only part of the job.")


def in_memory(record: Record) -> Record:
    """Work out any lazy sums now, so that the result does not keep its parts alive."""
    total = None if record.total is None else dict(record.total)
    return replace(record, folds=tuple(dict(fold) for fold in record.folds), total=total)
