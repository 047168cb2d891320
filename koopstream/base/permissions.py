"""Giving a replacement the mode and group of the file or folder that it replaces."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_ACL = "system.posix_acl_access"


def _copy(model: Path, path: Path, add: int = 0, drop: int = 0) -> None:
    """Copy what this user and this file system allow."""
    old = model.stat()
    mode = stat.S_IMODE(old.st_mode)
    for owner in (old.st_uid, -1):  # only root can give a file away
        with suppress(OSError):
            os.chown(path, owner, old.st_gid)
            break
    if path.stat().st_gid != old.st_gid:  # another group gets no more than everybody has
        mode &= ~0o070 | (mode & 0o007) << 3
    elif hasattr(os, "getxattr"):  # with an access list, the group's bits are only its mask
        with suppress(OSError):
            os.removexattr(path, _ACL)
        with suppress(OSError):
            os.setxattr(path, _ACL, os.getxattr(model, _ACL))
    with suppress(OSError):
        path.chmod(mode & ~drop | add)


def first_file(folder: Path) -> Path | None:
    return min((path for path in folder.iterdir() if path.is_file()), default=None)


def create_like(model: Path, draft: Path, folder: bool) -> None:
    """Create an empty draft that nobody can read who cannot read `model`, if that exists."""
    is_guarded = model.exists()
    if folder:
        draft.mkdir(0o700 if is_guarded else 0o777)
    else:
        draft.touch(0o600 if is_guarded else 0o666, exist_ok=False)
    if not is_guarded or model.is_dir() != folder:
        return
    closed = 0
    if folder and (file := first_file(model)):  # the folder guards its files until they get their modes
        mode = file.stat().st_mode
        closed = (0 if mode & stat.S_IRGRP else 0o070) | (0 if mode & stat.S_IROTH else 0o007)
    _copy(model, draft, add=0o700 if folder else 0o600, drop=closed)


def make_like(model: Path, draft: Path, file_model: Path | None = None) -> None:
    """Give a finished draft the permissions of `model`. What is new in a folder follows its old neighbours."""
    if not model.exists() or model.is_dir() != draft.is_dir():
        return
    if draft.is_dir():
        file_model = first_file(model) or file_model
        for path in draft.iterdir():
            if (old := model / path.name).exists() and old.is_dir() == path.is_dir():
                make_like(old, path, file_model)
            else:
                _make_new_like(model, file_model, path)
    _copy(model, draft)


def _make_new_like(folder_model: Path, file_model: Path | None, path: Path) -> None:
    if path.is_dir():
        for inner in path.iterdir():
            _make_new_like(folder_model, file_model, inner)
        _copy(folder_model, path)
    else:
        _copy(file_model or folder_model, path, drop=0 if file_model else 0o7111)
