"""A job: what to read and what to sum, and the record to start from, new or resumed or grown."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..base.errors import InputError, listing
from ..base.facts import Facts
from ..base.options import check_integer
from ..data.sources import Source
from ..data.trajectories import Trajectories
from ..data.views import attachments_of
from ..io.scans import packed
from .analysis import Analysis
from .identity import describe_views, probe_differences, probe_without, take_probe
from .options import Run, Shard
from .plan import new_stretches
from .store import upgrade
from .store.fingerprints import take_ledger
from .store.ledger import Evidence, Listing, Stretches
from .store.matching import check_no_copies, match_inputs
from .store.record import IS_BORROWED, PATH_WEIGHTS, SOURCE, Identity, Progress, Record, missing_shards
from .store.terms import Terms, only
from .verifying import Verdict, runs_not_as_read, verified

_MOST_FOLDS = 10_000  # unless each is a whole run; more only cost time


@dataclass(frozen=True)
class Start:
    """The record that a run starts from."""

    record: Record
    trajectories: np.ndarray  # for each input of its ledger, the trajectory of the data that it is today


def _accepted(match: Verdict | str, record: Record) -> Verdict:
    if isinstance(match, str):
        raise InputError(upgrade.explained(match, record))
    return match


def _summed_so_far(record: Record) -> np.ndarray:
    """Return the frame up to which the first pass has read each stretch."""
    progress = record.progress
    return progress.done if progress is not None and progress.stage == 0 else record.ledger.stretches.stop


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
        if facts.without_lineages and self.sources["data"].branching:  # they are values beside the ensemble itself
            facts = replace(facts, without_lineages=False)
        return replace(facts, biased=False) if PATH_WEIGHTS in self.sources else facts

    def begin(self, run: Run) -> Start:
        """Return a record with all still to do: an empty one, grown by the data."""
        check_integer("folds", run.folds, most=max(_MOST_FOLDS, len(self.data)))
        none = np.zeros(0, np.int64)
        ledger = take_ledger(self.sources, none, Stretches(none, none, none, none), is_sampled=False)
        shards = (run.shard,) if run.shard else ()
        empty = Record(
            self.identity, ledger, ({},) * run.folds, shards=shards, parameters=self.analysis.first_parameters
        )
        start = self._grown(Start(empty, none), run)
        progress = Progress(0, self.analysis.most_passes, start.record.ledger.stretches.start.copy())
        probe = take_probe(self.sources, start.trajectories) if self.analysis.is_kept else None
        record = replace(start.record, progress=progress, earlier=None, probe=probe)
        return Start(upgrade.marked_as_new(record, self.sources["data"], start.trajectories), start.trajectories)

    def _match(self, record: Record, run: Run, differences: Sequence[str] = ()) -> Verdict | str:
        """Return what has become of the inputs of a record, or the reason why it is not this job's."""
        if found := [*record.identity.differences(self.identity), *differences]:
            return f"it differs in {'; '.join(found)}"
        if isinstance(matches := match_inputs(record.ledger, self.sources), str):
            return matches
        trajectories = matches.trajectories
        if self.analysis.writes_frames and trajectories.tolist() != list(range(len(self.data))):
            return f"it differs in the number or order of its inputs, which were {listing(record.ledger.inputs.names)}"
        verdict = verified(record.ledger, self.sources, matches, run, _summed_so_far(record))
        probe = record.probe and probe_without(record.probe, verdict.changed)
        if record.probe and probe is None:  # nothing shows that the functions are those of the other runs' sums
            verdict = replace(verdict, unsure=~verdict.changed)
        rounded_otherwise = upgrade.roles_rounded_otherwise(record, self.sources)
        if found := probe_differences(probe, self.sources, trajectories, rounded_otherwise):
            return f"it differs in {'; '.join(found)}"
        return upgrade.why_features_are_wrong(record, self.sources["data"], trajectories) or verdict

    def recognise(self, record: Record) -> np.ndarray:
        """Return the trajectory of each input of a record, or refuse with the difference."""
        verdict = _accepted(self._match(record, Run()), record)
        if changed := runs_not_as_read(record.ledger, self.sources, verdict):
            raise InputError(f"{listing(changed)} changed after it was summed")
        return verdict.trajectories

    def resume(self, record: Record, run: Run) -> Start:
        """Return a stored record with whatever has been added to the inputs, or changed in them, still to do."""
        match = self._match(record, run, self._run_differences(record, run))
        while isinstance(match, str) and record.earlier is not None:  # the new inputs were withdrawn or mended
            record = record.earlier
            match = self._match(record, run, self._run_differences(record, run))
        verdict = _accepted(match, record)
        if verdict.is_old.any() and not self.analysis.writes_frames:
            raise upgrade.CannotVerify(record.ledger, verdict.is_old)
        record = upgrade.marked_as_checked(record, self.sources, verdict.trajectories)
        if run.shard is None and missing_shards(record.shards):
            record = replace(record, shards=(), listing=None)  # this run does what they left
        return self._grown(Start(record, verdict.trajectories), run, verdict)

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

    def _grown(self, start: Start, run: Run, verdict: Verdict | None = None) -> Start:
        """Add the trajectories and frames that the record does not know, and take out those that are stale."""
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
        is_stale = verdict is not None and verdict.stale.any()
        is_current = verdict is not None and not has_grown and not is_stale
        if verdict is not None and is_current and not verdict.has_new_stamps and record.progress is None:
            return Start(record, known)

        trajectories = np.r_[known, np.flatnonzero(is_new)]
        entry_of = np.zeros(len(lengths), np.int64)
        entry_of[trajectories] = np.arange(len(trajectories))
        stretches = Stretches.joined([old.stretches, new.renumbered(entry_of)])
        readers = self.sources["data"].readers
        has_files = any(source.readers.has_files for source in self.sources.values())
        evidence = Evidence.NONE if run.store is None else Evidence.DIGEST
        is_sampled = self.analysis.is_kept or has_files
        ledger = take_ledger(self.sources, trajectories, stretches, evidence, is_sampled, run.threads)
        ledger.inputs.tags[: len(known)] = old.inputs.tags
        done = _summed_so_far(record)
        if verdict is not None:
            if is_stale:
                record, done = self._without_stale(record, verdict, trajectories)
            kept = np.flatnonzero(done > old.stretches.start)
            ledger.checks[kept] = verdict.checks[kept]
        record = replace(
            record,
            ledger=ledger,
            scans=packed(leaf.file_scan for leaf in self.sources["data"].leaves() if leaf.file_scan is not None),
        )
        if is_current:
            return Start(record, known)
        if "copies" not in self.data.unchecked:
            check_no_copies(ledger.inputs, readers[trajectories])
        record = replace(
            record,
            listing=Listing.of(readers.names()) if run.shard else None,
            attachments={**attachments_of(self.sources["data"]), **self.analysis.attachments},
            notes=(*self.data.notes, *self.notes),
        )
        if len(new) or is_stale:
            record = self._reopened(start.record, record, np.r_[done, new.start])
        return Start(record, trajectories)

    def _without_stale(self, record: Record, verdict: Verdict, trajectories: np.ndarray) -> tuple[Record, np.ndarray]:
        """Empty the folds that hold a stale run. Also return the frame up to which each stretch is still summed."""
        stretches, folds, stale = record.ledger.stretches, list(record.folds), np.flatnonzero(verdict.stale)
        logging.getLogger("koopstream").warning(
            "%s may have changed since the last call. What depends on that is done again.",
            listing([self.sources["data"].readers[run].name for run in trajectories[stale].tolist()]),
        )
        again = verdict.stale[stretches.trajectory]
        for fold in np.unique(stretches.fold[again]).tolist():
            rest = self.analysis.without_runs(folds[fold], trajectories[stale].tolist())
            folds[fold] = rest or {}
            if rest is None:
                again |= stretches.fold == fold
        record = replace(record, folds=tuple(folds), probe=take_probe(self.sources, trajectories))
        return record, np.where(again, stretches.start, _summed_so_far(record))

    def first_pass_folds(self, record: Record) -> tuple[Terms, ...]:
        return tuple(only(fold, lambda key: not key.startswith(self.analysis.later_terms)) for fold in record.folds)

    def _reopened(self, before: Record, record: Record, done: np.ndarray) -> Record:
        """Go back to the first pass, whose sums stay. Later passes depend on all the data, so theirs go."""
        return replace(
            record,
            total=None,
            parameters=self.analysis.first_parameters,
            folds=self.first_pass_folds(record),
            progress=Progress(0, self.analysis.most_passes, done),
            earlier=before if before.progress is None else before.earlier,
        )
