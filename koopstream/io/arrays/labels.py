"""The labels that our own feature stores carry, as JSON in one attribute."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ...base.errors import InputError
from ...base.facts import NO_FACTS, Facts
from ..reader import Clock, Reader

LABELS = "koopstream_features"
_VERSION = 1


@dataclass
class Labels:
    feature_names: tuple[str, ...]
    clock: Clock | None
    sources: Sequence[str]
    origin: str | None = None  # what `featurize` made the frames from; see `engine.store.origin`
    periods: Mapping[str, float] = field(default_factory=dict)  # of the features that are angles
    is_ensemble: bool = False  # the rows are the segments of a weighted ensemble, end to end
    facts: Sequence[Facts] = ()  # of each trajectory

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
        runs_with: dict[Facts, list[int]] = {}
        for run, facts in enumerate(self.facts):
            runs_with.setdefault(facts, []).append(run)
        if known := [{**asdict(facts), "runs": runs} for facts, runs in runs_with.items() if facts != NO_FACTS]:
            written["facts"] = known
        return json.dumps(written)

    @classmethod
    def from_json(cls, text: str, file_name: str) -> "Labels":
        written = json.loads(text)
        if written["version"] > _VERSION:
            raise InputError(f"{file_name} was written by a newer koopstream. Upgrade to read it.")
        clock = None if written["dt"] is None else Clock(written["dt"], written["unit"])
        sources = written.get("sources", ())
        of_runs = [NO_FACTS] * len(sources)
        for entry in written.get("facts", ()):
            runs = entry.pop("runs")
            facts = Facts(**entry | {name: tuple(entry.get(name, ())) for name in ("systems", "system_names")})
            for run in runs:
                of_runs[run] = facts
        return cls(
            tuple(written["feature_names"]),
            clock,
            sources,
            written.get("origin"),
            written.get("periods", {}),
            written.get("ensemble", False),
            of_runs,
        )

    def write_to(self, path: Path, is_private: bool = False) -> None:
        """Replace the labels of a store in place. One that `is_private` has no readers to be kept out."""
        if path.is_dir():
            import zarr

            zarr.open_group(os.fspath(path), mode="r+").attrs[LABELS] = self.as_json()
        else:
            import h5py

            with h5py.File(path, "r+", locking=False if is_private else None) as file:
                file.attrs[LABELS] = self.as_json()

    def attach_to(self, readers: Sequence[Reader]) -> None:
        facts_by_name = {str(run): facts for run, facts in enumerate(self.facts)}
        sources_by_name = {str(run): source for run, source in enumerate(self.sources)}
        for reader in readers:
            name = reader.member.rpartition("/")[2]
            reader.clock, reader.facts = self.clock, facts_by_name.get(name, NO_FACTS)
            if self.is_ensemble:
                reader.facts |= Facts(without_lineages=True)
            reader.made_from = sources_by_name.get(name, "")
            if reader.width == len(self.feature_names):
                reader.column_names, reader.periods = self.feature_names, self.periods
