"""Finding the inputs of a store among today's."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError, listing, warn
from ..data.views.source import Source
from ..formats.reader import Reader
from ..moments.ledger import InputTable
from .fingerprints import HEAD_FRAMES, file_versions, frames_digest, weight_digests


@dataclass(frozen=True)
class _Sign:
    """A key under which an entry of a store and a reader may be the same trajectory. None is no key."""

    of_entry: Callable[[int], Hashable]
    of_reader: Callable[[Reader], Hashable]


def _signs(known: InputTable) -> list[_Sign]:
    """From the surest to the weakest. They only propose: the sampled frames decide."""

    def tail(path: str, parts: int) -> tuple[str, ...]:
        return tuple(path.split(os.sep)[-parts:])

    same_place = _Sign(
        lambda entry: (known.paths[entry] or known.names[entry], known.members[entry]),
        lambda reader: (reader.path or reader.name, reader.member),
    )
    in_a_moved_folder = _Sign(
        lambda entry: (tail(known.paths[entry], 2), known.members[entry]),
        lambda reader: (tail(reader.path, 2), reader.member) if reader.path else None,
    )
    same_head = _Sign(
        lambda entry: int(known.heads[entry]) or None,
        lambda reader: frames_digest(reader, min(reader.length, HEAD_FRAMES)),
    )
    too_short = known.stored_lengths < HEAD_FRAMES  # to have a head that growth leaves alone
    same_name = _Sign(
        lambda entry: (tail(known.paths[entry], 1), known.members[entry]) if too_short[entry] else None,
        lambda reader: (tail(reader.path, 1), reader.member),
    )
    return [same_place, in_a_moved_folder, same_head, same_name]


def _match(known: InputTable, readers: Sequence[Reader]) -> np.ndarray:
    """Return the reader of each entry, or −1."""
    found, taken = np.full(len(known), -1), np.zeros(len(readers), bool)

    def claim(entry: int, candidates: deque[int]) -> None:
        length, body = int(known.stored_lengths[entry]), int(known.bodies[entry])
        while candidates and taken[candidates[0]]:
            candidates.popleft()
        for index in candidates:
            if not taken[index] and readers[index].length >= length and frames_digest(readers[index], length) == body:
                found[entry], taken[index] = index, True
                return

    for sign in _signs(known):
        if (found >= 0).all():
            break
        by_key: dict[Hashable, deque[int]] = defaultdict(deque)
        for index in np.flatnonzero(~taken).tolist():
            by_key[sign.of_reader(readers[index])].append(index)
        for entry in np.flatnonzero(found < 0).tolist():
            if (key := sign.of_entry(entry)) is not None:
                claim(entry, by_key[key])
    return found


def find_inputs(known: InputTable, sources: Mapping[str, Source]) -> np.ndarray:
    """Return the trajectory that each known input now is, wherever it has moved; refuse any that is gone."""
    readers = sources["data"].readers
    found = _match(known, readers)
    if lost := np.flatnonzero(found < 0).tolist():
        others = [readers[index] for index in np.setdiff1d(np.arange(len(readers)), found).tolist()]
        raise InputError(listing([_fate(known, entry, others) for entry in lost[:4]], 4, len(lost)))
    changed = weight_digests(sources, found.tolist(), known.lengths.tolist()) != known.weights
    if changed.any():
        raise InputError(f"the weights of {listing([known.names[e] for e in np.flatnonzero(changed)])} have changed")
    _warn_of_edits(known, [readers[index] for index in found.tolist()])
    return found


def _warn_of_edits(known: InputTable, readers: Sequence[Reader]) -> None:
    (size, modified), (old_size, old_modified) = file_versions(readers).T, known.versions.T
    touched = np.flatnonzero((size == old_size) & (modified != old_modified)).tolist()
    if names := [known.names[entry] for entry in touched if readers[entry].path == known.paths[entry]]:
        warn(
            f"{listing(names)}: modified since the store read them. The frames that it sampled are unchanged, so its "
            "sums are kept; if other frames were edited, pass overwrite=True."
        )


def _fate(known: InputTable, entry: int, unclaimed: Sequence[Reader]) -> str:
    """Say what became of an input that was not found."""
    name, length = known.names[entry], int(known.stored_lengths[entry])
    for reader in unclaimed:
        in_its_place = reader.path and (reader.path, reader.member) == (known.paths[entry], known.members[entry])
        if reader.name == name or in_its_place:
            if reader.length < length:
                return f"{name} was shortened from {length:,} frames to {reader.length:,}"
            return f"{name} was rewritten, and its frames have changed"
    return f"{name} is missing from the inputs"
