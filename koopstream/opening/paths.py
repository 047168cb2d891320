"""From paths, folders and globs to files."""

import difflib
import glob
import os
import re

from ..base.errors import InputError, listing
from ..base.ordering import natural_key
from ..formats.arrays.zarr_arrays import is_zarr_folder
from ..formats.content import plain_name
from ..formats.file import File, is_url
from ..formats.results import is_result
from ..formats.table import FORMATS, Rank

_RANKS = {ending: row.rank for row in FORMATS if row.rank for ending in row.endings}
_PLUMED_ACTION = re.compile(
    rb"^\s*(\w+:\s+)?[A-Z_]{3,}\s+([A-Z_0-9]+=|\.\.\.)|^#! FIELDS .* height biasf", re.MULTILINE
)
_ARRAYS = tuple(ending for ending, rank in _RANKS.items() if rank is Rank.ARRAY)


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
