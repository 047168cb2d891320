"""From the paths, folders and globs of a call to runs, and what those hold before they are opened."""

import difflib
import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from ...base.errors import InputError, listing, warn
from ...base.files import PathLike
from ...base.ordering import natural_key
from ...io.arrays.zarr_arrays import is_zarr_folder
from ...io.content import plain_name
from ...io.file import File, is_url
from ...io.formats import FORMATS, Holds, Rank, format_of
from ...io.results import is_result
from .parts import likely_pattern, place_of

_RANKS = {ending: row.rank for row in FORMATS if row.rank for ending in row.endings}
_PLUMED_ACTION = re.compile(
    rb"^\s*(\w+:\s+)?[A-Z_]{3,}\s+([A-Z_0-9]+=|\.\.\.)|^#! FIELDS .* height biasf", re.MULTILINE
)
_ARRAYS = tuple(ending for ending, rank in _RANKS.items() if rank is Rank.ARRAY)
OF_ATOMS = ("top", "select", "length_unit")  # options of `open`


def _is_one_input(folder: str) -> bool:
    return is_zarr_folder(folder) or folder.rstrip("/").endswith(".dtr")


def _file_order(path: str) -> list[list[tuple[int, str]]]:
    """Sort `md.xtc` before its continuation `md.part0002.xtc`."""
    return [natural_key(part) for part in os.path.splitext(path)]


def files_of(pattern: str) -> list[str]:
    """Return the files and Zarr stores that a path, folder or glob stands for, in natural order."""
    if is_url(pattern):
        return [pattern]
    path = os.path.expanduser(pattern)
    if os.path.exists(path):
        return _in_folder(path) if os.path.isdir(path) and not _is_one_input(path) else [path]
    if not any(mark in path for mark in "*?["):
        folder, name = os.path.split(path)
        close = difflib.get_close_matches(name, os.listdir(folder or "."), 1) if os.path.isdir(folder or ".") else []
        hint = f"Did you mean {os.path.join(folder, close[0])}?" if close else "Check the path."
        raise InputError(f"There is no file or folder {pattern}. {hint}")
    matches = [match for match in sorted(glob.glob(path, recursive=True), key=_file_order) if not is_result(match)]
    if not matches:
        raise InputError(f"No files match {pattern}. Check the pattern and the working folder.")
    return [file for match in matches for file in files_of(match)]


def _ending(name: str) -> str:
    name = plain_name(name)
    return ".colvar" if name.startswith("colvar") and not name.endswith(_ARRAYS) else os.path.splitext(name)[1]


def _holds_no_frames(path: str) -> bool:
    """Tell our own results, and PLUMED's input and its list of hills, from the files of frames that they lie beside."""
    if path.endswith(_ARRAYS):
        return is_result(path)
    return path.lower().endswith(".dat") and _PLUMED_ACTION.search(File(path).plain_head) is not None


def _in_folder(folder: str) -> list[str]:
    """Return the files of the first `Rank` that a folder and those under it hold."""
    by_ending: dict[str, list[str]] = {}
    for root, folders, files in os.walk(folder, followlinks=True):
        stores = [name for name in folders if is_zarr_folder(os.path.join(root, name))]
        folders[:] = [name for name in folders if name not in stores and not name.startswith(".")]
        for name in files + stores:
            path = os.path.join(root, name)
            if not name.startswith((".", "#", "bck.")) and not _holds_no_frames(path):
                by_ending.setdefault(".zarr" if name in stores else _ending(name), []).append(path)
    for rank in Rank:
        found = [ending for ending in _RANKS if _RANKS[ending] is rank and ending in by_ending]
        if len(found) > 1:
            example = os.path.basename(by_ending[found[0]][0])
            start = example.lower().rfind(found[0])
            pattern = f"*{example[start:]}" if start >= 0 else f"{example[:6]}*"  # COLVAR has no ending
            raise InputError(
                f"{folder} holds several kinds of input ({listing(found)}). Choose one with a pattern, such as "
                f"'{os.path.join(folder, '**', pattern)}'."
            )
        if found:
            return sorted(by_ending[found[0]], key=_file_order)
    raise InputError(f"The folder {folder} holds no files of frames. Name them, or give a pattern such as 'run*/*.h5'.")


class Run(NamedTuple):
    """One file or object, or those that make one trajectory."""

    members: list[Any]  # paths of files, as text, or objects
    items: list[int]  # the items of the input that they came from
    is_listed: bool = False  # as an inner list
    parts: str | None = None  # the pattern that numbers the members


def runs_of(items: Iterable[object], parts: str | None) -> list[Run]:
    """The parts of a run may come from several items, as when a shell has expanded the glob."""
    runs: list[Run] = []
    by_place: dict[tuple[str, ...], Run] = {}
    for index, item in enumerate(items):
        if is_list(item):
            runs.append(Run(_listed(item), [index], is_listed=True))
            continue
        for member in _expanded(item):
            if parts is None or not isinstance(member, str) or (place := place_of(member, parts)) is None:
                runs.append(Run([member], [index]))
                continue
            if place.run not in by_place:
                runs.append(by_place.setdefault(place.run, Run([], [], parts=parts)))
            by_place[place.run].members.append(member)
            by_place[place.run].items.append(index)
    if parts is not None and runs and not by_place:
        if any(run.is_listed for run in runs):
            raise InputError(
                "An inner list, or an argument with --join, is one run already. Use either that or parts=."
            )
        raise InputError(
            f"parts={parts!r} matches no folder or file name among the inputs. It must match a whole name, as "
            "'results*' or 'frame*.xtc' does."
        )
    joins_nothing = by_place and all(len(run.members) == 1 for run in by_place.values())
    if joins_nothing and (likely := likely_pattern(paths_in(runs))):
        warn(
            f"parts={parts!r} joins no two files. The pattern is for the name that counts the parts, as in {likely!r}."
        )
    return runs


def paths_in(runs: Sequence[Run]) -> list[str]:
    return [member for run in runs for member in run.members if isinstance(member, str)]


def _listed(items: Any) -> list[object]:
    if not (members := [member for item in items for member in _expanded(item)]):
        raise InputError("An inner list of the input is empty. List the files of that trajectory, or leave it out.")
    return members


def _expanded(item: object) -> Sequence[object]:
    return files_of(os.fspath(item)) if is_path(item) else [item]


def is_path(item: object) -> TypeGuard[PathLike]:
    return isinstance(item, str | os.PathLike)


def is_list(inputs: object) -> bool:
    """Tell a list of inputs from one input, which may be a list of numbers or of rows."""
    if not isinstance(inputs, list | tuple):
        return hasattr(inputs, "__next__") or type(inputs).__name__ == "dict_values"
    first = inputs[0] if inputs else None
    if isinstance(first, list | tuple) and first:
        first = first[0]
    return not isinstance(first, Real | np.bool_)


def first_input(inputs: object) -> object:
    runs = runs_of(list(inputs) if isinstance(inputs, list | tuple) and is_list(inputs) else [inputs], None)
    return runs[0].members[0] if runs else None


def holds_atoms(inputs: object, options: Mapping[str, Any]) -> bool:
    if any(options.get(name) is not None for name in OF_ATOMS):
        return True
    first = first_input(inputs)
    if isinstance(first, str):
        return format_of(File(first), Holds.FEATURES).holds is Holds.ATOMS
    return type(first).__module__.partition(".")[0] in ("mdtraj", "MDAnalysis")
