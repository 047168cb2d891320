"""Writing files so that nothing half-made looks whole and nothing of the user's is touched.

Output goes to a hidden draft, which takes the target's name in one step once it is whole. It also takes the mode,
group and access list of what it replaces, so that private results stay private. `shutil.copymode` would copy the
mode alone, and so open the file to another group.
"""

import errno
import io
import os
import re
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from . import locks
from .errors import InputError, size_text

if TYPE_CHECKING:
    import h5py
    from typing_extensions import Buffer

_LONGEST_NAME = 255 - len(".." + ".progress" + ".draft")  # so that those of its working files are legal
_ACL = "system.posix_acl_access"
PathLike = str | os.PathLike[str]


def _copy_permissions(model: Path, path: Path, add: int = 0, drop: int = 0) -> None:
    """Copy the owner, group, access list and mode, as far as allowed. `add` and `drop` are bits of the mode."""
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


def _first_file(folder: Path) -> Path | None:
    """Return the file whose permissions stand for those of all the files in a folder."""
    return min((path for path in folder.iterdir() if path.is_file()), default=None)


def _create_as_private_as(model: Path, draft: Path, folder: bool) -> None:
    """Create an empty draft that nobody can read who cannot read `model`, if that exists."""
    is_guarded = model.exists()
    if folder:
        draft.mkdir(0o700 if is_guarded else 0o777)
    else:
        draft.touch(0o600 if is_guarded else 0o666, exist_ok=False)
    if not is_guarded or model.is_dir() != folder:
        return
    closed = 0
    if folder and (file := _first_file(model)):  # the folder guards its files until they get their modes
        mode = file.stat().st_mode
        closed = (0 if mode & stat.S_IRGRP else 0o070) | (0 if mode & stat.S_IROTH else 0o007)
    _copy_permissions(model, draft, add=0o700 if folder else 0o600, drop=closed)


def match_permissions(model: Path, draft: Path, file_model: Path | None = None) -> None:
    """Give a finished draft the permissions of `model`. What is new in a folder follows its old neighbours."""
    if not model.exists() or model.is_dir() != draft.is_dir():
        return
    if draft.is_dir():
        file_model = _first_file(model) or file_model
        for path in draft.iterdir():
            if (old := model / path.name).exists() and old.is_dir() == path.is_dir():
                match_permissions(old, path, file_model)
            else:
                _inherit_permissions(model, file_model, path)
    _copy_permissions(model, draft)


def _inherit_permissions(folder_model: Path, file_model: Path | None, path: Path) -> None:
    if path.is_dir():
        for inner in path.iterdir():
            _inherit_permissions(folder_model, file_model, inner)
        _copy_permissions(folder_model, path)
    else:
        _copy_permissions(file_model or folder_model, path, drop=0 if file_model else 0o7111)


def output_path(path: PathLike, inputs: Iterable[str] = ()) -> Path:
    """Resolve where to write, refusing a missing folder and any of the files in `inputs`."""
    if not isinstance(path, str | os.PathLike) or "://" in str(path) or "\0" in str(path):
        raise InputError(f"Output goes to a local path; got {path!r}.")
    if len(os.fsencode(Path(path).name)) > _LONGEST_NAME:
        raise InputError(f"Cannot write {path}: its name has over {_LONGEST_NAME} bytes. Choose a shorter one.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    enclosing = {str(folder) for folder in (target, *target.parents)}
    for source in inputs:
        if source in enclosing or source.startswith(f"{target}{os.sep}"):
            raise InputError(f"Cannot write {path}: that would change the input {source}. Choose another path.")
    return target


def check_space(target: Path, n_bytes: int, other_cure: str = "") -> None:
    """Refuse at once to write more than the disk has room for."""
    with suppress(OSError):  # some file systems do not tell, or give a size of 0
        if (disk := shutil.disk_usage(target.parent)).total and n_bytes > disk.free:
            raise InputError(
                f"{target} needs {size_text(n_bytes)} more, and its disk has {size_text(disk.free)} free. Free some "
                f"space or choose another path{other_cure}."
            )


def beside(target: Path, role: str) -> Path:
    """Name a hidden working file of `target`; globs and folder listings pass over it."""
    return target.with_name(f".{target.name}.{role}")


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def sync(path: PathLike) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(folder: PathLike) -> None:
    try:
        sync(folder)
    except OSError as error:  # some file systems cannot sync a folder
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES):
            raise


def sync_all(path: Path) -> None:
    """Sync a file, or a folder with all that it holds."""
    if path.is_dir():
        for inner in path.iterdir():
            sync_all(inner)
        sync_folder(path)
    else:
        sync(path)


def _permission_source(target: Path) -> Path:
    """Return the path whose permissions `target` takes; it may not exist."""
    if target.exists():
        return target
    if output := re.fullmatch(r"\.(.+\.\w+)\.progress", target.name):  # as private as what it describes
        model = _permission_source(target.with_name(output[1]))
        return (_first_file(model) or target) if model.is_dir() else model
    return beside(target, "old")  # a folder that a job had moved aside when it was killed


def start_draft(draft: Path, target: Path, folder: bool = False) -> None:
    """Make an empty draft that is as private as `target`."""
    remove(draft)
    _create_as_private_as(_permission_source(target), draft, folder)


def publish(draft: Path, target: Path) -> None:
    """Give a finished file or folder its name, in one step."""
    match_permissions(_permission_source(target), draft)
    sync_all(draft)
    old = beside(target, "old")
    if target.is_dir():  # a folder cannot be renamed over another
        remove(old)
        target.rename(old)
    os.replace(draft, target)
    with suppress(OSError):  # some file systems cannot sync a folder
        sync(target.parent)
    remove(old)


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Turn a failure of the file system into a message."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        kept = " What was there before is unchanged." if target.exists() else ""
        raise InputError(f"Cannot write {target}: {cause}.{kept} Free some space or choose another path.") from error


class _DeferredErrorFile(io.FileIO):
    """A file that holds back its first failure. HDF5 cannot close a file once a write has failed."""

    failure: OSError | None = None

    def write(self, data: "Buffer") -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def new_hdf5(path: Path, **options: object) -> Iterator["h5py.File"]:
    """Create an HDF5 file; a full disk shows as a plain `OSError`."""
    import h5py

    with _DeferredErrorFile(path, "w+") as stream:
        try:
            with h5py.File(stream, "w", **options) as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure


def unfilled_layout() -> "h5py.h5p.PropDCID":
    """Return the properties of an HDF5 array that gets its place at once, and takes no disk until it is written."""
    from h5py import h5d, h5p

    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_alloc_time(h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5d.FILL_TIME_NEVER)
    return properties


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a draft to write; it becomes `target` only if the block ends well. Hold the target's lock."""
    draft = beside(target, "draft")
    try:
        with writing(target):
            start_draft(draft, target)
            yield draft
            publish(draft, target)
    finally:
        with suppress(OSError):
            remove(draft)


def locked(target: Path) -> AbstractContextManager[None]:
    """Keep other jobs off `target`."""
    return locks.holding(beside(target, "lock"), target)
