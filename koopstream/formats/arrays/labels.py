"""The labels that our own feature stores carry, as JSON in one attribute."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ...base.errors import InputError, warn
from ..reader import Clock, Reader

LABELS = "koopstream_features"
_VERSION = 1


@dataclass
class Labels:
    feature_names: tuple[str, ...]
    clock: Clock | None
    sources: Sequence[str]
    origin: str | None = None  # a digest of what `featurize` made the frames from
    periods: Mapping[str, float] = field(default_factory=dict)  # of the features that are angles
    is_ensemble: bool = False  # the rows are the segments of a weighted ensemble, end to end

    def as_json(self) -> str:
        written: dict[str, object] = {
            "version": _VERSION,
            "feature_names": self.feature_names,
            "dt": self.clock.dt if self.clock else None,
            "unit": self.clock.unit if self.clock else None,
            "sources": self.sources,
        }
        if self.origin is not None:
            written["origin"] = self.origin
        if self.periods:
            written["periods"] = self.periods
        if self.is_ensemble:
            written["ensemble"] = True
        return json.dumps(written)

    @classmethod
    def from_json(cls, text: str, file_name: str) -> "Labels":
        written = json.loads(text)
        if written["version"] > _VERSION:
            raise InputError(f"{file_name} was written by a newer koopstream. Upgrade to read it.")
        clock = None if written["dt"] is None else Clock(written["dt"], written["unit"])
        return cls(
            tuple(written["feature_names"]),
            clock,
            written.get("sources", ()),
            written.get("origin"),
            written.get("periods", {}),
            written.get("ensemble", False),
        )

    def attach_to(self, readers: Sequence[Reader]) -> None:
        if self.is_ensemble and readers:
            warn_of_lost_lineages(readers[0].name)
        for reader in readers:
            reader.origin, reader.clock = self.origin, self.clock
            if reader.width == len(self.feature_names):
                reader.column_names, reader.periods = self.feature_names, self.periods


def warn_of_lost_lineages(name: object, verb: str = "holds") -> None:
    warn(
        f"{name} {verb} the frames of a weighted ensemble without their lineages and weights, so its rows are no "
        "trajectory. Use it only for values at each frame, beside the WESTPA file as the data."
    )
