"""A job: what to read and what to sum, and the record to start from, new or resumed or grown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.errors import InputError, listing
from ..io.sources import Source
from ..io.trajectories import Trajectories
from ..moments.ledger import Ledger
from ..moments.record import Identity, Progress, Record, missing_shards
from ..moments.terms import only
from .batch import Reduction
from .identity import describe, find_inputs, input_table, probe_differences, take_probe
from .options import Run
from .plan import new_stretches


@dataclass(frozen=True)
class Stage:
    """One pass over the data."""

    label: str
    reduction: Callable[[Mapping[str, Any]], Reduction]  # given the parameters
    solve: Callable[[Record], Mapping[str, Any]] | None = None  # the parameters, from the passes before
    groups: tuple[str, ...] = ()  # the terms it makes, which growth of the data makes obsolete


@dataclass(frozen=True)
class Job:
    kind: str
    data: Trajectories
    stages: Sequence[Stage]
    settings: Mapping[str, Any] = field(default_factory=dict)
    extras: Mapping[str, Source] = field(default_factory=dict)  # weights and the like, frame for frame with the data
    parameters: Mapping[str, Any] = field(default_factory=dict)
    attachments: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    review: Callable[[Record], None] = lambda _: None  # gives the warnings that are kept with the result

    @cached_property
    def sources(self) -> Mapping[str, Source]:
        return {"data": self.data._source, **self.extras}

    @cached_property
    def identity(self) -> Identity:
        return describe(self.kind, self.sources, self.settings)

    @property
    def _lead(self) -> int:
        return min(self.settings.get("lags") or [0])

    def begin(self, run: Run) -> tuple[Record, np.ndarray]:
        """Return an empty record, and the trajectory of each of its inputs."""
        nothing = np.zeros((0, 4), np.int64)
        empty = Ledger(input_table(self.sources, nothing[:, 0]), nothing)
        shards = (run.shard,) if run.shard else ()
        record = Record(self.identity, empty, ({},) * run.folds, shards=shards, parameters=self.parameters)
        record, rows = self._extended(record, nothing[:, 0], run)
        progress = Progress(0, len(self.stages), record.ledger.stretches[:, 1].copy())
        return replace(record, progress=progress, earlier=None, probe=take_probe(self.sources, rows)), rows

    def recognise(self, record: Record, differences: Sequence[str] = ()) -> np.ndarray:
        """Return the trajectory of each input of a record, or refuse with the difference."""
        found = [*record.identity.differences(self.identity), *differences]
        if not found:
            rows = find_inputs(record.ledger.inputs, self.sources)
            if not (found := probe_differences(record.probe, self.sources, rows)):
                return rows
        raise InputError(f"it differs in {'; '.join(found)}")

    def resume(self, record: Record, run: Run) -> tuple[Record, np.ndarray]:
        """Return a stored record with whatever has been added to the inputs still to do."""
        found = []
        if len(record.folds) != run.folds:
            found.append(f"folds ({len(record.folds)} against {run.folds})")
        if record.shards != ((run.shard,) if run.shard else ()) and (run.shard or len(record.shards) == 1):
            stored = listing([f"{i}/{n}" for i, n in record.shards]) or "none"
            found.append(f"shard ({stored} against {'{}/{}'.format(*run.shard) if run.shard else 'none'})")
        if "given" in {**record.parameters, **self.parameters} and any(
            record.parameters.get(key) != self.parameters.get(key) for key in ("given", "source")
        ):
            found.append("the moments given as reweight=")
        if not run.skip_nonfinite and any(key.startswith("dropped/") for fold in record.folds for key in fold):
            found.append("skip_nonfinite (True against False)")
        try:
            rows = self.recognise(record, found)
        except InputError:
            if record.earlier is None:
                raise
            return self.resume(record.earlier, run)  # the new inputs were withdrawn or mended
        if run.shard is None and missing_shards(record.shards):
            record = replace(record, shards=())
        return self._extended(record, rows, run)

    def _extended(self, record: Record, rows: np.ndarray, run: Run) -> tuple[Record, np.ndarray]:
        lengths, old = self.data._source.lengths, record.ledger
        known_lengths = np.full(len(lengths), -1)
        known_lengths[rows] = old.inputs.lengths
        known = np.column_stack([rows[old.stretches[:, 0]], old.stretches[:, 1:]])
        new = new_stretches(lengths, known, known_lengths, run.folds, run.shard, self._lead)
        # A shard of whole trajectories knows only its own, so that it need not sample the others.
        fresh = known_lengths < 0
        if run.shard and len(lengths) >= run.shard[1]:
            fresh &= np.arange(len(lengths)) % run.shard[1] == run.shard[0]
        grown = len(new) or fresh.any() or (lengths[rows] != old.inputs.lengths).any()
        labels: dict[str, Any] = {"dt": self.data.dt, "unit": self.data.unit} if self.data.dt or not len(rows) else {}
        if not grown and len(rows):
            same = all(getattr(record, key) == value for key, value in labels.items())
            return (record if same else replace(record, **labels)), rows
        rows = np.r_[rows, np.flatnonzero(fresh)]
        entry = np.zeros(len(lengths), np.int64)
        entry[rows] = np.arange(len(rows))
        new[:, 0] = entry[new[:, 0]]
        ledger = Ledger(input_table(self.sources, rows), np.concatenate([old.stretches, new]))
        updated = replace(
            record, ledger=ledger, attachments=self.attachments, notes=(*self.data._notes, *self.notes), **labels
        )
        return (self._reopened(record, updated, new) if len(new) else updated), rows

    def _reopened(self, before: Record, record: Record, new: np.ndarray) -> Record:
        """Go back to the first pass, whose sums stay. Later passes depend on all the data, so theirs go."""
        in_first = before.progress is not None and before.progress.stage == 0
        done = before.progress.done if before.progress and in_first else before.ledger.stretches[:, 2]
        obsolete = tuple(group for stage in self.stages[1:] for group in stage.groups)
        return replace(
            record,
            total=None,
            parameters=self.parameters,
            folds=tuple(only(fold, lambda key: not key.startswith(obsolete)) for fold in record.folds),
            progress=Progress(0, len(self.stages), np.r_[done, new[:, 1]]),
            earlier=before if before.progress is None else before.earlier,
        )
