"""Lock files. The system frees a lock when its holder dies, however it dies.

File systems differ in whether they have `flock`, `lockf` or neither, and in which of the two holds between nodes: on
GPFS only `lockf` does. So both are taken, where the libraries for locks each use just one.
"""

import errno
import os
from collections.abc import Callable, Iterator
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


def _attempt(lock: Callable[[int, int], object], descriptor: int, kind: int) -> OSError | None:
    import fcntl

    try:
        lock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return error
    return None


def _is_taken(failure: OSError | None) -> bool:
    return failure is not None and failure.errno in (errno.EAGAIN, errno.EACCES)


def _lock(descriptor: int, target: Path) -> str | None:
    """Take the locks, or return why there is none to take."""
    import fcntl

    if _is_taken(of_flock := _attempt(fcntl.flock, descriptor, fcntl.LOCK_EX)):
        raise _in_use(target)
    if _is_taken(of_lockf := _attempt(fcntl.lockf, descriptor, fcntl.LOCK_EX)) and not of_flock:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # on NFS and macOS the two are one lock, so ours may be in the way
        of_lockf = _attempt(fcntl.lockf, descriptor, fcntl.LOCK_EX)
    # A descriptor that only reads may get only a shared lock, which still shows a holder.
    if _is_taken(of_lockf) or (of_lockf and _is_taken(_attempt(fcntl.lockf, descriptor, fcntl.LOCK_SH))):
        raise _in_use(target)
    return (of_lockf.strerror or str(of_lockf)) if of_flock and of_lockf else None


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
