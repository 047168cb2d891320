"""Lock files. The system frees a lock when its holder dies, however it dies.

File systems differ in whether they have `flock`, `lockf` or neither, and the libraries for locks each use just one.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError, warn

# lockf does not keep a process from itself, and closing any descriptor of the file would free the lock.
_holders: dict[tuple[int, Path], object] = {}
_warned: set[Path] = set()


def _in_use(target: Path) -> InputError:
    return InputError(f"{target} is in use: another job is writing it. Wait for that job, or choose another path.")


def _warn_unguarded(target: Path, cause: str) -> None:
    if target.parent not in _warned:
        _warned.add(target.parent)
        warn(
            f"Cannot lock {target} ({cause}), so a second job that writes it is not refused and may damage it. "
            "Run one job at a time for each output, or write to a file system with locks."
        )


def _share(descriptor: int, target: Path) -> None:
    """Open a new lock file to those who may replace `target`, whatever the umask. NFS locks only for writers."""
    folder = target.parent.stat()
    with suppress(OSError):
        os.fchmod(descriptor, 0o666 if folder.st_mode & 0o002 else 0o660)
    with suppress(OSError):
        os.fchown(descriptor, -1, (folder if folder.st_mode & 0o020 else target.stat()).st_gid)


def _open(path: Path, target: Path) -> int:
    while True:
        with suppress(FileExistsError):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            _share(descriptor, target)
            return descriptor
        with suppress(FileNotFoundError):  # its holder has just ended
            try:
                return os.open(path, os.O_RDWR | os.O_NOFOLLOW)
            except PermissionError:  # another user's, and reading is enough for a local flock
                return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)


def _lock(descriptor: int, target: Path) -> str | None:
    """Take the lock, or return why there is none to take."""
    import fcntl

    # A descriptor that only reads may get only a shared lock, which still shows a holder.
    attempts = [(fcntl.flock, fcntl.LOCK_EX), (fcntl.lockf, fcntl.LOCK_EX), (fcntl.lockf, fcntl.LOCK_SH)]
    cause = None
    for lock, kind in attempts:
        try:
            lock(descriptor, kind | fcntl.LOCK_NB)
            return None if kind == fcntl.LOCK_EX else cause
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise _in_use(target) from None
            cause = error.strerror or str(error)
    return cause


@contextmanager
def holding(path: Path, target: Path) -> Iterator[None]:
    """Hold the lock file `path`, which stands for `target`."""
    key, mine = (os.getpid(), path), object()
    try:
        if _holders.setdefault(key, mine) is not mine:
            raise _in_use(target)
        with _against_other_processes(path, target):
            yield
    finally:
        if _holders.get(key) is mine:
            del _holders[key]


@contextmanager
def _against_other_processes(path: Path, target: Path) -> Iterator[None]:
    while True:
        try:
            descriptor = _open(path, target)
        except OSError as error:
            # Where nothing can be written there is nothing to guard, and a write will say so.
            if os.path.lexists(path) and os.access(path.parent, os.W_OK):
                _warn_unguarded(target, f"{path.name}: {error.strerror}; delete it if no job is running")
            break
        try:
            cause = _lock(descriptor, target)
            if _is_still_at(descriptor, path):
                try:
                    if cause:
                        _warn_unguarded(target, cause)
                    yield
                finally:
                    with suppress(OSError):  # another user's, in a sticky folder
                        path.unlink()
                return
        finally:
            os.close(descriptor)
    yield


def _is_still_at(descriptor: int, path: Path) -> bool:
    """Tell whether `path` is still the file that we locked: its last holder may have removed it meanwhile."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
