"""From paths, folders and globs to files, and from a file to its format."""

import difflib
import glob
import os
import zipfile

from ..base.errors import InputError, listing
from .layout import natural_key

_MD = (".xtc", ".trr", ".dcd", ".nc", ".ncdf", ".netcdf")
_ARRAYS = (".h5", ".hdf5", ".hdf", ".npy", ".npz", ".zarr", ".zip")
_TABLES = (".colvar", ".xvg", ".csv", ".tsv", ".dat", ".traj", ".txt", ".log")
_WHOLE_MD = (".gro", ".pdb.gz", ".xyz", ".xyz.gz", ".lammpstrj", ".mdcrd")
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
RESULT_MAGIC = b"koopstream "


def is_url(path: str) -> bool:
    return "://" in path and not os.path.exists(path)


def _is_zarr(path: str) -> bool:
    return any(os.path.exists(os.path.join(path, marker)) for marker in ("zarr.json", ".zarray", ".zgroup"))


def is_result(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is a store or a model, which are never inputs."""
    try:
        with open(path, "rb") as file:
            return file.read(len(RESULT_MAGIC)) == RESULT_MAGIC
    except OSError:
        return False


def _file_order(path: str) -> list[list[tuple[int, str]]]:
    """Sort `md.xtc` before its continuation `md.part0002.xtc`."""
    return [natural_key(part) for part in os.path.splitext(path)]


def expand(pattern: str) -> list[str]:
    """Return the files and Zarr stores that a path, folder or glob stands for, in natural order."""
    if is_url(pattern):
        return [pattern]
    path = os.path.expanduser(pattern)
    if os.path.exists(path):
        return _in_folder(path) if os.path.isdir(path) and not _is_zarr(path) else [path]
    if not any(mark in path for mark in "*?["):
        folder, name = os.path.split(path)
        close = difflib.get_close_matches(name, os.listdir(folder or "."), 1) if os.path.isdir(folder or ".") else []
        hint = f"Did you mean {os.path.join(folder, close[0])}?" if close else "Check the path."
        raise InputError(f"There is no file or folder {pattern}. {hint}")
    matches = [match for match in sorted(glob.glob(path, recursive=True), key=_file_order) if not is_result(match)]
    if not matches:
        raise InputError(f"No files match {pattern}. Check the pattern and the working folder.")
    return [file for match in matches for file in expand(match)]


def _ending(name: str) -> str:
    name = name.lower()
    for compression in (".gz", ".bz2", ".xz"):
        name = name.removesuffix(compression)
    return ".colvar" if name.startswith("colvar") and not name.endswith(_ARRAYS) else os.path.splitext(name)[1]


def _in_folder(folder: str) -> list[str]:
    """Take trajectories if there are any, else arrays, else tables; the rest are topologies, logs and notes."""
    by_ending: dict[str, list[str]] = {}
    for root, folders, files in os.walk(folder, followlinks=True):
        stores = [name for name in folders if _is_zarr(os.path.join(root, name))]
        folders[:] = [name for name in folders if name not in stores and not name.startswith(".")]
        for name in files + stores:
            path = os.path.join(root, name)
            if not name.startswith((".", "#", "bck.")) and not (name.endswith(_ARRAYS) and is_result(path)):
                by_ending.setdefault(".zarr" if name in stores else _ending(name), []).append(path)
    for family in (_MD, _ARRAYS, _TABLES[:-2], _TABLES, (".pdb",)):
        found = [ending for ending in family if ending in by_ending]
        if len(found) > 1:
            raise InputError(
                f"{folder} holds several kinds of input ({listing(found)}). Choose one with a pattern, such as "
                f"'{os.path.join(folder, '**', '*' + found[0])}'."
            )
        if found:
            return sorted(by_ending[found[0]], key=_file_order)
    raise InputError(f"The folder {folder} holds no files of frames. Name them, or give a pattern such as 'run*/*.h5'.")


def format_of(path: str) -> str:
    """Name a file's format, from its first bytes where they tell and else from its name."""
    if is_url(path) or os.path.isdir(path):
        return "zarr"
    try:
        with open(path, "rb") as file:
            head = file.read(2056)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    name = path.lower()
    if _HDF5_MAGIC in (head[offset : offset + 8] for offset in (0, 512, 1024, 2048)) or name.endswith(_ARRAYS[:3]):
        return "hdf5"
    if head.startswith(b"\x93NUMPY") or name.endswith(".npy"):
        return "npy"
    if name.endswith(".npz"):
        return "npz"
    if head.startswith(b"PK\x03\x04") or name.endswith(".zip"):
        return _zip_format(path)
    if name.endswith((".pkl", ".pickle")) or head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(f"{path} is a pickle, which is never loaded. Save the arrays with numpy.savez instead.")
    if name.endswith(_MD[3:]) or head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "netcdf"
    if name.endswith((*_MD, ".pdb")):
        return name[-3:]
    return "loaded" if name.endswith(_WHOLE_MD) else "table"


def _zip_format(path: str) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            return "npz" if any(name.endswith(".npy") for name in archive.namelist()) else "zarr"
    except zipfile.BadZipFile as error:
        raise InputError(f"{path} is not a whole zip archive. Copy or write it again.") from error
