"""Matching the runs that a ledger lists with those of today's data, for stores, feature files and studies alike."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ...base.errors import listing, warn
from ...data.sources import Source
from ...io.reader import Reader
from ...io.versions import places_of
from .fingerprints import content_digest, digests_of_extras, frames_digest, states_of, weight_digests
from .ledger import HEAD_FRAMES, InputTable, Ledger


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


def _match(known: InputTable, readers: Sequence[Reader]) -> np.ndarray:
    """Return the reader of each entry, or −1."""
    found, taken = np.full(len(known), -1), np.zeros(len(readers), bool)

    def claim(entry: int, candidates: deque[int]) -> None:
        length, body = int(known.stored_lengths[entry]), int(known.bodies[entry])
        content = int(known.contents[entry])
        while candidates and taken[candidates[0]]:
            candidates.popleft()
        for index in candidates:
            reader = readers[index]
            if taken[index] or reader.length < length or frames_digest(reader, length) != body:
                continue
            if not content or content_digest(reader, length) in (0, content):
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


class Change(Enum):
    """What has become of a run since a ledger was taken."""

    SAME = auto()
    GROWN = auto()
    EDITED = auto()  # its file was written to and has not grown, though the sampled frames are as they were
    NEW = auto()  # or rewritten


@dataclass(frozen=True, eq=False)
class RunMatches:
    trajectories: np.ndarray  # for each entry of the ledger, the run that it is today, or −1
    changes: list[Change]  # for each of today's runs
    edited_files: list[str]


def compare(ledger: Ledger, sources: Mapping[str, Source]) -> RunMatches:
    """Find the runs of a ledger among today's, wherever they have moved. Nothing else decides what is the same run."""
    readers, known = sources["data"].readers, ledger.inputs
    found = _match(known, readers)
    edited = ledger.edited(states_of(sources, found[found >= 0]))
    changes, edited_places = [Change.NEW] * len(readers), set(edited)
    for run, length in zip(found.tolist(), known.stored_lengths.tolist(), strict=True):
        if run < 0:
            continue
        changes[run] = Change.GROWN if readers[run].length > length else Change.SAME
        if edited and edited_places.intersection(places_of(readers[run])):
            changes[run] = Change.EDITED
    return RunMatches(found, changes, edited)


def why_not_the_inputs(ledger: Ledger, sources: Mapping[str, Source], matches: RunMatches) -> str | None:
    """Name the runs of a ledger that are gone, or whose weights or labels have changed, if there are any."""
    readers, known, found = sources["data"].readers, ledger.inputs, matches.trajectories
    if lost := np.flatnonzero(found < 0).tolist():
        others = [readers[index] for index in np.setdiff1d(np.arange(len(readers)), found).tolist()]
        return listing([_why_missing(known, entry, others, readers) for entry in lost[:4]], 4, len(lost))
    rows, lengths = found.tolist(), known.lengths.tolist()
    changed = weight_digests(sources, rows, lengths) != known.weights
    if known.extra_digests.any():
        changed |= (digests_of_extras(sources, rows, lengths) != known.extra_digests) & (known.extra_digests != 0)
    if changed.any():
        roles = " or ".join(role for role, source in sources.items() if source.readers is not readers) or "weights"
        return f"the {roles} of {listing([known.names[e] for e in np.flatnonzero(changed)])} have changed"
    return None


def warn_of_edits(matches: RunMatches, since: str, kept: str) -> None:
    if matches.edited_files:
        warn(
            f"{listing(matches.edited_files)}: modified since {since}. The frames that it sampled are unchanged, so "
            f"{kept} kept; if other frames were edited, pass overwrite=True."
        )


def warn_of_copies(inputs: InputTable, readers: Sequence[Reader]) -> None:
    """Warn of files that repeat another, or its start. `readers` are those of the entries."""
    if not any(inputs.paths):
        return
    pairs = inputs.copies()
    by_start: dict[Hashable, int] = {}  # the longest run with each head and first few spot digests
    for entry in np.argsort(-inputs.stored_lengths, kind="stable").tolist():
        if inputs.distinctive[entry] and inputs.paths[entry]:
            length = int(inputs.stored_lengths[entry])
            start = (int(inputs.heads[entry]), *filter(None, inputs.spot_digests[entry].tolist()))
            longer = by_start.get(start, entry)
            if readers[longer].length > length and frames_digest(readers[longer], length) == inputs.bodies[entry]:
                pairs.append((longer, entry))
            for count in range(1, len(start) + 1):
                by_start.setdefault(start[:count], entry)
    inputs.warn_of_copies(pair for pair in pairs if inputs.paths[pair[0]] and inputs.paths[pair[1]])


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
