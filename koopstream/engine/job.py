"""A job: what to read and what to sum, and the record to start from, new or resumed or grown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..base.errors import InputError, collecting_warnings, listing
from ..base.facts import Facts
from ..data.sources import Source
from ..data.trajectories import Trajectories
from ..data.views import attachments_of
from ..io.scans import packed
from .analysis import Analysis
from .identity import describe_views, probe_differences, take_probe
from .options import Run, Shard
from .plan import new_stretches
from .store import upgrade
from .store.fingerprints import take_ledger
from .store.ledger import Listing, Stretches
from .store.matching import RunMatches, compare, warn_of_copies, warn_of_edits, why_not_the_inputs
from .store.record import IS_BORROWED, PATH_WEIGHTS, SOURCE, Identity, Progress, Record, missing_shards
from .store.terms import Terms, only


@dataclass(frozen=True)
class Start:
    """The record that a run starts from."""

    record: Record
    trajectories: np.ndarray  # for each input of its ledger, the trajectory of the data that it is today

    def skipping(self, n_frames: np.ndarray) -> "Start":
        """Count this many frames at the start of each trajectory as done."""
        record, stretches = self.record, self.record.ledger.stretches
        done = np.clip(n_frames[self.trajectories[stretches.trajectory]], stretches.start, stretches.stop)
        return replace(self, record=replace(record, progress=Progress(0, 1, done)))


def _accepted(match: RunMatches | str, record: Record) -> np.ndarray:
    if isinstance(match, str):
        raise InputError(upgrade.explained(match, record))
    warn_of_edits(match, "the store read them", "its sums are")
    return match.trajectories


@dataclass(frozen=True)
class Job:
    analysis: Analysis
    data: Trajectories
    extras: Mapping[str, Source] = field(default_factory=dict)  # weights and the like, frame for frame with the data
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        for role, source in self.extras.items():
            if source.branching and not self.data.source.branching:
                raise InputError(
                    f"A weighted ensemble gives the {role}, but the data has none of its lineages and weights. Pass "
                    "the WESTPA file as the data."
                )

    @cached_property
    def sources(self) -> Mapping[str, Source]:
        return {"data": self.data.source, **self.extras}

    @cached_property
    def identity(self) -> Identity:
        views, analysis = describe_views(self.sources), self.analysis
        settings = replace(views.settings, lags=tuple(analysis.lags), of_analysis=analysis.settings)
        return replace(views, kind=analysis.kind, settings=settings)

    @cached_property
    def facts(self) -> Facts:
        facts = Facts.of_all(source.facts() for source in self.sources.values())
        return replace(facts, biased=False) if PATH_WEIGHTS in self.sources else facts

    def begin(self, run: Run) -> Start:
        """Return a record with all still to do: an empty one, grown by the data."""
        none = np.zeros(0, np.int64)
        ledger = take_ledger(self.sources, none, Stretches(none, none, none, none), is_kept=False)
        shards = (run.shard,) if run.shard else ()
        empty = Record(
            self.identity, ledger, ({},) * run.folds, shards=shards, parameters=self.analysis.first_parameters
        )
        start = self._grown(Start(empty, none), run)
        progress = Progress(0, self.analysis.most_passes, start.record.ledger.stretches.start.copy())
        probe = take_probe(self.sources, start.trajectories)
        record = replace(start.record, progress=progress, earlier=None, probe=probe)
        return Start(upgrade.marked_as_new(record, self.sources["data"], start.trajectories), start.trajectories)

    def _match(self, record: Record, differences: Sequence[str] = ()) -> RunMatches | str:
        """Return where the inputs of a record are in today's data, or the reason why it is not this job's."""
        if found := [*record.identity.differences(self.identity), *differences]:
            return f"it differs in {'; '.join(found)}"
        matches = compare(record.ledger, self.sources)
        if refusal := why_not_the_inputs(record.ledger, self.sources, matches):
            return refusal
        trajectories = matches.trajectories
        rounded_otherwise = upgrade.roles_rounded_otherwise(record, self.sources)
        found = probe_differences(record.probe, self.sources, trajectories, rounded_otherwise)
        if self.analysis.writes_frames and trajectories.tolist() != list(range(len(self.data))):
            found.append(f"the number or order of its inputs, which were {listing(record.ledger.inputs.names)}")
        if found:
            return f"it differs in {'; '.join(found)}"
        return upgrade.why_features_are_wrong(record, self.sources["data"], trajectories) or matches

    def recognise(self, record: Record) -> np.ndarray:
        """Return the trajectory of each input of a record, or refuse with the difference."""
        return _accepted(self._match(record), record)

    def resume(self, record: Record, run: Run) -> Start:
        """Return a stored record with whatever has been added to the inputs still to do."""
        with collecting_warnings() as doubts:
            match = self._match(record, self._run_differences(record, run))
            while isinstance(match, str) and record.earlier is not None:  # the new inputs were withdrawn or mended
                record = record.earlier
                match = self._match(record, self._run_differences(record, run))
            trajectories = _accepted(match, record)
        record = upgrade.marked_as_checked(record, self.sources, trajectories)
        if run.shard is None and missing_shards(record.shards):
            record = replace(record, shards=(), listing=None)  # this run does what they left
        return self._grown(Start(record, trajectories), run, doubts)

    def _run_differences(self, record: Record, run: Run) -> list[str]:
        """Name the options of a run that do not go with a record."""
        found = []
        if len(record.folds) != run.folds:
            found.append(f"folds ({len(record.folds)} against {run.folds})")
        # A whole job may take over a merge of several shards, but not the store of one.
        fits_shards = record.shards == (run.shard,) if run.shard else len(record.shards) != 1
        if not fits_shards:
            stored = listing([Shard(*shard) for shard in record.shards]) or "none"
            found.append(f"shard ({stored} against {run.shard or 'none'})")
        borrowed = self.analysis.first_parameters
        if IS_BORROWED in record.parameters or IS_BORROWED in borrowed:
            if any(record.parameters.get(key) != borrowed.get(key) for key in (IS_BORROWED, SOURCE)):
                found.append("the moments to reweight by")
        if not run.skip_nonfinite and any(key.startswith("dropped/") for fold in record.folds for key in fold):
            found.append("skip_nonfinite (True against False)")
        return found

    def _grown(self, start: Start, run: Run, doubts: Sequence[str] = ()) -> Start:
        """Add the trajectories and frames that the record does not know, and keep the `doubts` about the old ones."""
        record, known = start.record, start.trajectories
        lengths, old = self.sources["data"].lengths, record.ledger
        known_lengths = np.full(len(lengths), -1)
        known_lengths[known] = old.inputs.lengths
        lead = min(self.analysis.lags, default=0)
        new = new_stretches(
            self.sources["data"], old.stretches.renumbered(known), known_lengths, run.folds, run.shard, lead
        )
        is_new = known_lengths < 0
        if run.shard and len(lengths) >= run.shard.total:  # it need not sample the trajectories of other shards
            is_new &= np.arange(len(lengths)) % run.shard.total == run.shard.number
        has_grown = len(new) or is_new.any() or (lengths[known] != old.inputs.lengths).any()

        clock = (self.data.dt, self.data.unit)
        if (self.data.dt or not len(known)) and clock != (record.dt, record.unit):
            record = replace(record, dt=self.data.dt, unit=self.data.unit)
        facts = record.facts | self.facts
        if self.facts.systems:  # today's runs include the old ones, which may have been given other names
            facts = replace(facts, systems=self.facts.systems, system_names=self.facts.system_names)
        if facts != record.facts:
            record = replace(record, facts=facts)
        if len(known) and not has_grown:
            return Start(record, known)

        trajectories = np.r_[known, np.flatnonzero(is_new)]
        entry_of = np.zeros(len(lengths), np.int64)
        entry_of[trajectories] = np.arange(len(trajectories))
        stretches = Stretches.joined([old.stretches, new.renumbered(entry_of)])
        readers = self.sources["data"].readers
        ledger = take_ledger(self.sources, trajectories, stretches, is_kept=run.store is not None)
        ledger.inputs.tags[: len(known)] = old.inputs.tags
        with collecting_warnings() as repeats:
            warn_of_copies(ledger.inputs, [readers[index] for index in trajectories.tolist()])
        record = replace(
            record,
            ledger=ledger,
            listing=Listing.of([reader.name for reader in readers]) if run.shard else None,
            attachments={**attachments_of(self.sources["data"]), **self.analysis.attachments},
            scans=packed(leaf.file_scan for leaf in self.sources["data"].leaves() if leaf.file_scan is not None),
            notes=(*self.data.notes, *self.notes, *doubts, *repeats),
        )
        return Start(self._reopened(start.record, record, new) if len(new) else record, trajectories)

    def first_pass_folds(self, record: Record) -> tuple[Terms, ...]:
        return tuple(only(fold, lambda key: not key.startswith(self.analysis.later_terms)) for fold in record.folds)

    def _reopened(self, before: Record, record: Record, new: Stretches) -> Record:
        """Go back to the first pass, whose sums stay. Later passes depend on all the data, so theirs go."""
        if before.progress is not None and before.progress.stage == 0:
            done = before.progress.done
        else:
            done = before.ledger.stretches.stop
        return replace(
            record,
            total=None,
            parameters=self.analysis.first_parameters,
            folds=self.first_pass_folds(record),
            progress=Progress(0, self.analysis.most_passes, np.r_[done, new.start]),
            earlier=before if before.progress is None else before.earlier,
        )
