"""Matching the runs that a ledger lists with those of today's data, for stores, feature files and studies alike."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.errors import listing
from ...data.readers import Readers
from ...data.sources import Source
from ...io.reader import Reader
from ...io.versions import Versions
from .fingerprints import digests_of_extras, frames_digest, frames_digests, weight_digests
from .ledger import HEAD_FRAMES, InputTable, Ledger, repeated


@dataclass(frozen=True)
class _MatchKey:
    """A key under which an entry of a store and a reader may be the same trajectory. None is no key."""

    of_entry: Callable[[int], Hashable]
    of_reader: Callable[[Reader], Hashable]


def _match_keys(known: InputTable) -> list[_MatchKey]:
    """Return the keys, from the surest to the weakest. A key only finds candidates, whose frames are then compared."""

    def tail(path: str, parts: int) -> tuple[str, ...]:
        return tuple(path.split(os.sep)[-parts:])

    same_place = _MatchKey(
        lambda entry: (known.paths[entry] or known.names[entry], known.members[entry]),
        lambda reader: (reader.path or reader.name, reader.member),
    )
    in_a_moved_folder = _MatchKey(
        lambda entry: (tail(known.paths[entry], 2), known.members[entry]),
        lambda reader: (tail(reader.path, 2), reader.member) if reader.path else None,
    )
    same_head = _MatchKey(
        lambda entry: int(known.heads[entry]) or None,
        lambda reader: frames_digest(reader, min(reader.length, HEAD_FRAMES)),
    )
    too_short = known.stored_lengths < HEAD_FRAMES  # to have a head that growth leaves alone
    same_name = _MatchKey(
        lambda entry: (tail(known.paths[entry], 1), known.members[entry]) if too_short[entry] else None,
        lambda reader: (tail(reader.path, 1), reader.member),
    )
    return [same_place, in_a_moved_folder, same_head, same_name]


def match_samples(known: InputTable, readers: Readers) -> np.ndarray:
    """Return the reader that has the sampled frames of each entry, or −1."""
    found, taken = np.full(len(known), -1), np.zeros(len(readers), bool)

    # Usually the runs are listed as before, and all can be compared at once.
    first = readers[: len(known)]
    if (first.names(), first.paths(), first.members()) == (known.names, known.paths, known.members):
        digests = frames_digests(first, np.minimum(first.lengths, known.stored_lengths))
        same = np.flatnonzero((first.lengths >= known.stored_lengths) & (digests == known.bodies))
        found[same], taken[same] = same, True

    def claim(entry: int, candidates: deque[int]) -> None:
        length, body = int(known.stored_lengths[entry]), int(known.bodies[entry])
        while candidates and taken[candidates[0]]:
            candidates.popleft()
        for index in candidates:
            reader = readers[index]
            if not taken[index] and reader.length >= length and frames_digest(reader, length) == body:
                found[entry], taken[index] = index, True
                return

    for match_key in _match_keys(known):
        if (found >= 0).all():
            break
        by_key: dict[Hashable, deque[int]] = defaultdict(deque)
        for index in np.flatnonzero(~taken).tolist():
            by_key[match_key.of_reader(readers[index])].append(index)
        for entry in np.flatnonzero(found < 0).tolist():
            if (key := match_key.of_entry(entry)) is not None:
                claim(entry, by_key[key])
    return found


@dataclass(frozen=True, eq=False)
class RunMatches:
    """Both have an item for each entry of a ledger."""

    trajectories: np.ndarray  # the run that it is today, or −1
    changed: np.ndarray  # it is known to have other frames


def find_runs(ledger: Ledger, readers: Readers) -> RunMatches:
    """Find the runs of a ledger among today's, wherever they have moved. Nothing else decides what is the same run.

    Other sampled frames are another run, unless the file was written again in its place and is no shorter.
    """
    known, versions = ledger.inputs, Versions()
    found, changed = match_samples(known, readers), np.zeros(len(known), bool)
    if lost := np.flatnonzero(found < 0).tolist():
        others = np.setdiff1d(np.arange(len(readers)), found).tolist()
        run_at = {(readers[run].path, readers[run].member): run for run in others if readers[run].path}
        for entry in lost:
            run = run_at.pop(known.place(entry), None)
            if run is not None and readers[run].length >= known.stored_lengths[entry]:
                if ledger.was_written_to(readers[run], versions):
                    found[entry], changed[entry] = run, True
    return RunMatches(found, changed)


def match_inputs(ledger: Ledger, sources: Mapping[str, Source]) -> RunMatches | str:
    """Find all the runs of a ledger, with their weights and labels. Or name those that are gone, or have others."""
    readers, known, versions = sources["data"].readers, ledger.inputs, Versions()
    matches = find_runs(ledger, readers)
    found = matches.trajectories
    if lost := np.flatnonzero(found < 0).tolist():
        others = [readers[index] for index in np.setdiff1d(np.arange(len(readers)), found).tolist()]
        return listing([_why_missing(known, entry, others, readers) for entry in lost[:4]], 4, len(lost))
    differ = weight_digests(sources, found, known.lengths) != known.weights
    if known.extra_digests.any():
        differ |= (digests_of_extras(sources, found, known.lengths) != known.extra_digests) & (known.extra_digests != 0)
    extras = {role: source.readers for role, source in sources.items() if source.readers is not readers}
    weighted_by = [*extras.values(), *([readers] if sources["data"].branching else [])]
    if others_given := [
        known.names[entry]
        for entry in np.flatnonzero(differ).tolist()
        if not any(ledger.was_written_to(each[found[entry]], versions) for each in weighted_by)
    ]:
        return f"the {' or '.join(extras) or 'weights'} of {listing(others_given)} have changed"
    return RunMatches(found, matches.changed | differ)


def check_no_copies(inputs: InputTable, readers: Sequence[Reader]) -> None:
    """Refuse files that repeat another, or its start. `readers` are those of the entries."""
    if not any(inputs.paths):
        return
    pairs, clones = inputs.copies(), repeated(inputs.heads)
    by_start: dict[Hashable, int] = {}  # the longest run with each head and first few spot digests
    for entry in clones[np.argsort(-inputs.stored_lengths[clones], kind="stable")].tolist():
        if inputs.distinctive[entry] and inputs.paths[entry]:
            length = int(inputs.stored_lengths[entry])
            start = (int(inputs.heads[entry]), *filter(None, inputs.spot_digests[entry].tolist()))
            longer = by_start.get(start, entry)
            if readers[longer].length > length and frames_digest(readers[longer], length) == inputs.bodies[entry]:
                pairs.append((longer, entry))
            for count in range(1, len(start) + 1):
                by_start.setdefault(start[:count], entry)
    of_files = (pair for pair in pairs if inputs.paths[pair[0]] and inputs.paths[pair[1]])
    inputs.refuse_copies(of_files, "Leave out the copy or backup, or open them with unchecked='copies'.")


def _why_missing(known: InputTable, entry: int, unclaimed: Sequence[Reader], readers: Sequence[Reader]) -> str:
    """Say what became of an input that was not found."""
    name, length = known.names[entry], int(known.stored_lengths[entry])
    for reader in unclaimed:
        in_its_place = reader.path and (reader.path, reader.member) == (known.paths[entry], known.members[entry])
        if reader.name == name or in_its_place:
            if reader.length < length:
                return f"{name} was shortened from {length:,} frames to {reader.length:,}"
            return f"{name} was rewritten, and its frames have changed"
    if any(leaf.path == known.paths[entry] for reader in readers for leaf in reader.leaves()[1:]):
        return f"{name} now continues an earlier part, which was missing when the store read it"
    return f"{name} is missing from the inputs"
