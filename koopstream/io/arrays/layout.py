"""Which arrays in a container are trajectories. Either that is certain, or the user is asked."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.errors import InputError, listing
from ...base.ordering import natural_key
from ..bundles import unbundled
from ..file import Choice
from ..reader import Reader
from ..spliced import Part, SplicedReader
from .cf import holds_integers
from .dimensions import Entry, named_time, open_variables, tables_of
from .labels import Labels
from .slabs import Slabs

_SIDE_DATA = re.compile(
    r"(^|[^a-z])(t|w|times?|timestamps?|steps?|weights?|logw|bias|energy|energies|lengths?|labels?|index|indices"
    r"|forces?|velocities|box|mean|std|dist|distances?|angles?|dihedrals?|torsions?|contacts?|phi|psi|chi"
    r"|positions?|coordinates|coords|momenta|rmsd)([^a-z]|$)"
)


def arrange(reader: Reader, choice: Choice) -> list[Reader]:
    """Return the trajectories of one array, whose reader has flattened all axes after the first."""
    shape = reader.shape
    if choice.atoms:
        if not _holds_atoms(shape):
            raise _no_atoms(f"{reader.name} has shape {tuple(shape)}")
        return [reader]
    # A single column is one run's labels, as `write` stores them.
    is_labels = len(shape) == 2 and holds_integers(reader) and shape[1] > 1
    if choice.layout == "trajectories" and (len(shape) == 3 or is_labels):
        slabs = Slabs(reader)
        return [slabs] if slabs.are_short else unbundled([slabs])
    if len(shape) <= 2 or choice.layout == "frames":
        return [reader]
    raise InputError(
        f"{reader.name} has shape {tuple(shape)}, and it is not certain which axis is time. Pass "
        "layout='trajectories' for (trajectories, frames, features), or layout='frames' for "
        "(frames, atoms, 3) and the like, which is flattened to one row for each frame."
    )


def arrange_entry(entry: Entry, coordinates: Sequence[Entry], name: str, choice: Choice) -> list[Reader]:
    """Return the trajectories of one array, by the names of its axes if those tell."""
    if choice.atoms or not (time := named_time(entry)):
        return arrange(entry.reader(), choice)
    return open_variables([entry], time, coordinates, name, choice)


def _holds_atoms(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] == 3 and shape[1] > 0


def _no_atoms(found: str) -> InputError:
    return InputError(
        f"top=, select= and features= are for MD files and (frames, atoms, 3) arrays, but {found}. For other arrays, "
        "use columns=."
    )


def _of_atoms(entries: Sequence[Entry], name: str, patterns: Sequence[str] | None) -> list[Entry]:
    """Choose arrays of coordinates. Forces and velocities have the same shape, so only names tell them apart."""
    chosen: dict[str, Entry] = {}
    each: Sequence[str | None] = patterns or (None,)
    for pattern in each:
        named = entries if pattern is None else _matching(entries, [pattern], name, set())
        if not (found := [entry for entry in named if _holds_atoms(entry.shape)]):
            raise _no_atoms(f"{name} holds {listing(named, 12) or 'no arrays'}")
        kinds = {re.sub(r"[0-9]+", "", entry.key) for entry in found}
        if pattern is not None:  # it has chosen the groups
            kinds = {kind.rpartition("/")[2] for kind in kinds}
        if len(kinds) > 1:
            raise InputError(
                f"{name} holds {listing(found, 12)}, and it is not certain which are coordinates. Choose them with "
                "datasets=, with one pattern for each kind of name."
            )
        chosen.update((entry.key, entry) for entry in found)
    return list(chosen.values())


def choose(
    entries: Sequence[Entry], name: str, choice: Choice, labels: str | None = None, coordinates: Sequence[str] = ()
) -> list[Reader]:
    """Return the trajectories of a container. `labels` is its `LABELS` attribute, if we wrote it.

    `coordinates` are the keys that its groups name as such.
    """
    aside = {*coordinates, *(key for entry in entries for key in entry.coordinates)}
    aside.update(entry.key for entry in entries if entry.is_coordinate)
    entries = sorted(entries, key=lambda entry: natural_key(entry.key))
    arrays = [entry for entry in entries if entry.shape and entry.dtype.kind in "fiub" and entry.key not in aside]
    if choice.atoms:
        return [entry.reader() for entry in _of_atoms(entries, name, choice.datasets)]
    if choice.datasets is not None:
        arrays = _matching(entries, choice.datasets, name, aside)
    elif [entry.key for entry in arrays] == ["array", "lengths"]:
        return _ragged(*arrays)
    elif not arrays and (unchosen := [entry for entry in entries if entry.key in aside]):
        raise InputError(f"{name} holds only the coordinates {listing(unchosen)}. To read one, name it in datasets=.")
    elif not arrays:
        found = f"only {listing([f'{e} of {e.dtype}' for e in entries])}" if entries else "no arrays"
        raise InputError(f"{name} holds {found}. Frames must be arrays of real numbers, integers or booleans.")
    tables = tables_of(arrays, name, choice) if labels is None else None
    runs = [[entry] for entry in arrays] if tables is None else [own for _, own in tables]
    is_chosen = choice.datasets is not None or (tables is not None and choice.layout == "trajectories")
    if not (is_chosen or _are_runs_alike(runs)):
        example = re.sub(r"[0-9]+", "*", max(arrays, key=lambda entry: np.prod(entry.shape)).key)
        raise InputError(
            f"{name} holds {listing(arrays, 12)}, and it is not certain which are trajectories of the same "
            f"features. Choose them with datasets=, such as datasets={example!r}."
        )
    if tables is not None:
        beside = [entry for entry in entries if entry.key in aside or entry.text is not None]
        return [reader for time, own in tables for reader in open_variables(own, time, beside, name, choice)]
    readers = [reader for entry in arrays for reader in arrange(entry.reader(), choice)]
    if labels is not None:
        Labels.from_json(labels, name).attach_to(readers := unbundled(readers))
    return readers


def is_within(key: str, pattern: str) -> bool:
    return fnmatch.fnmatchcase(key, pattern) or fnmatch.fnmatchcase(key, f"{pattern}/*")


def _matching(entries: Sequence[Entry], patterns: Sequence[str], name: str, coordinates: set[str]) -> list[Entry]:
    """Each pattern picks arrays by their path, or all the arrays in a group; coordinates only if it fits no other."""
    by_key = {entry.key: entry for entry in entries}
    chosen: dict[str, Entry] = {}
    for pattern in (pattern.strip("/") for pattern in patterns):
        if pattern in by_key:
            found = [by_key[pattern]]
        else:
            found = [entry for entry in entries if is_within(entry.key, pattern)]
            found = [entry for entry in found if entry.key not in coordinates] or found
        if not found:
            raise InputError(f"datasets: nothing in {name} matches {pattern!r}. It holds {listing(entries, 12)}.")
        chosen.update((entry.key, entry) for entry in found)
    return list(chosen.values())


def _are_runs_alike(tables: Sequence[Sequence[Entry]]) -> bool:
    if len({tuple(entry.leaf for entry in table) for table in tables}) == 1 and tables[0][0].axes:
        return True
    return all(len(table) == 1 for table in tables) and _alike([_time_first(table[0]) for table in tables])


def _time_first(entry: Entry) -> Entry:
    axis = entry.axes.index(time) if (time := named_time(entry)) else 0
    return replace(entry, shape=(entry.shape[axis], *entry.shape[:axis], *entry.shape[axis + 1 :]))


def _alike(arrays: Sequence[Entry]) -> bool:
    """Tell whether arrays can only be trajectories of the same features."""
    filled = [entry for entry in arrays if entry.shape[0]] or arrays
    if len({entry.shape[1:] or (1,) for entry in filled}) > 1:
        return False
    if len({re.sub(r"[0-9]+", "", entry.key) for entry in arrays}) == 1:
        return True
    leaves = [entry.key.rpartition("/")[2].lower() for entry in arrays]
    stems = [re.sub(r"[0-9]+", "", leaf) for leaf in leaves]
    if len(set(leaves)) == 1:
        return True
    if any(_SIDE_DATA.search(stem) for stem in stems):
        return False
    # Unlike names over equal lengths, such as phi and psi, may be features of one trajectory.
    lengths: dict[str, list[int]] = {}
    for entry in arrays:
        lengths.setdefault(re.sub(r"[0-9]+", "", entry.key), []).append(entry.shape[0])
    parallel = len({tuple(group) for group in lengths.values()}) < len(lengths)
    return not (parallel and (filled[0].shape[1:] in ((), (1,)) or len(lengths) < len(arrays)))


def _ragged(frames: Entry, lengths: Entry) -> list[Reader]:
    """Cut the layout of older enspara: all frames in one array, and the lengths in another."""
    whole, table = frames.reader(), lengths.reader()
    counts = table.read(0, table.length).ravel()
    if not holds_integers(table) or (counts < 0).any() or counts.sum() != whole.length:
        raise InputError(
            f"{table.name} adds up to {counts.sum()}, but {whole.name} has {whole.length} frames. Mend the "
            "lengths, or pass datasets='array' to read the frames as one trajectory."
        )
    counts = counts.astype(np.int64)
    ends = np.cumsum(counts).tolist()
    return [
        SplicedReader([Part(whole, end - count, end)], f"{whole.name}[{index}]", f"[{index}]")
        for index, (count, end) in enumerate(zip(counts.tolist(), ends, strict=True))
    ]
