"""The cores and memory that this process may use.

A queue or a container sets its limits through control groups (cgroups), of version 1 or 2. A job's own group may lie
deep in the tree, as under Slurm, and any group above it may be tighter. `joblib.cpu_count` reads only the top one.
"""

import contextlib
import contextvars
import gc
import math
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from .errors import InputError, size_text
from .options import check_integer

_ROOT = Path("/")


def _read_if_present(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _cgroup_mounts(controller: str) -> Iterator[tuple[str, str]]:
    """Yield the group at the top of each mount, and where that is. Version 2 has the controller ""."""
    found = False
    for line in _read_if_present(_ROOT / "proc/self/mountinfo").splitlines():
        place, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == ("cgroup" if controller else "cgroup2") and controller in ("", *system[-1].split(",")):
            top, point = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path) for path in place[3:5])
            found = True
            yield top, point
    if not found:
        yield "/", f"/sys/fs/cgroup/{controller}"


def _cgroup_folders(controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield the folders of this process's group and of those above it, and whether each is of version 2."""
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _read_if_present(_ROOT / "proc/self/cgroup"), re.MULTILINE):
        if names and controller not in names.split(","):
            continue
        group = PurePosixPath(path)
        for top, point in _cgroup_mounts(controller if names else ""):
            # A container may be told its path on the host, and see only its own group, at the top.
            is_inside = group.is_relative_to(top) and ".." not in group.relative_to(top).parts
            below = group.relative_to(top) if is_inside else PurePosixPath()
            for folder in (below, *below.parents):
                yield _ROOT / point.lstrip("/") / folder, not names


def _limits_among(words: list[str]) -> list[int]:
    """Return the positive numbers among some words; "max" and -1 mean that there is no limit."""
    return [int(word) for word in words if word.isdecimal() and int(word)]


@cache  # reading them takes longer than a small pass
def core_limits() -> list[int]:
    """Return each CPU quota, rounded up to whole cores."""
    limits = []
    for folder, is_unified in _cgroup_folders("cpu"):
        names = ["cpu.max"] if is_unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        numbers = _limits_among([word for name in names for word in _read_if_present(folder / name).split()])
        if len(numbers) == 2:
            limits.append(math.ceil(numbers[0] / numbers[1]))
    return limits


@cache
def memory_limits() -> list[int]:
    """Return each memory limit, in bytes."""
    words = []
    for folder, is_unified in _cgroup_folders("memory"):
        words += _read_if_present(folder / ("memory.max" if is_unified else "memory.limit_in_bytes")).split()
        if not is_unified:  # this one covers groups above the mount
            words += re.findall(r"hierarchical_memory_limit (\d+)", _read_if_present(folder / "memory.stat"))
    return _limits_among(words)


def thread_count(threads: int | None = None) -> int:
    """Return `threads`, by default the number of cores in the affinity mask, or a smaller CPU quota."""
    if threads is not None:
        return check_integer("threads", threads, most=100_000)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *core_limits()])


def memory_limit() -> int:
    """Return the machine's memory, or the tighter limit that a queue, a container or `ulimit` has set."""
    import resource

    of_process = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    of_machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([of_machine, *memory_limits(), *(limit for limit in of_process if limit > 0)])


_is_within_memory = contextvars.ContextVar("is_within_memory", default=False)


@contextlib.contextmanager
def within_memory(cure: str = "fewer features, lags or states") -> Iterator[None]:
    """Turn a lack of memory, for an array or for the stack of a thread, into a message.

    Only the outermost use does so, with the cure of the innermost. The code in between takes an `InputError` for a
    fit that the data does not allow, and would go on without it.
    """
    is_outermost = not _is_within_memory.get()
    token = _is_within_memory.set(True)
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "start new thread" not in str(error):
            raise
        cure = vars(error).setdefault("cure", cure)
        if not is_outermost:
            raise
        raise InputError(
            f"This process has run out of memory; it may use {size_text(memory_limit())}. Raise that limit, lower "
            f"memory= or threads=, or use {cure}."
        ) from error
    finally:
        _is_within_memory.reset(token)


class SharedScope:
    """A context that overlapping users share: the first to enter opens it and the last to leave closes it."""

    def __init__(self, factory: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._factory, self._lock, self._stack = factory, threading.Lock(), contextlib.ExitStack()
        self.users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self.users:
                self._stack.enter_context(self._factory())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self.users -= 1
            if not self.users:
                self._stack.close()


class _BlasLimit:
    """Finding the loaded BLAS libraries takes milliseconds, so it is redone only after new imports."""

    def __init__(self) -> None:
        self._modules = 0
        self._controller: Any = None

    def _libraries(self) -> Any:
        from threadpoolctl import ThreadpoolController

        if len(sys.modules) != self._modules:
            self._controller, self._modules = ThreadpoolController().select(user_api="blas"), len(sys.modules)
        return self._controller

    def __call__(self) -> contextlib.AbstractContextManager[Any]:
        return self._libraries().limit(limits=1)

    def threads(self) -> int:
        """Return how many threads BLAS may use just now, as `OMP_NUM_THREADS` or the like has set."""
        return min([thread_count(), *(library["num_threads"] or 1 for library in self._libraries().info())])


_blas = _BlasLimit()
serial_blas, blas_threads = SharedScope(_blas), _blas.threads


def check_size(what: str, n_bytes: float) -> None:
    """Refuse at once an option that no memory here could hold."""
    if n_bytes > (limit := memory_limit()):
        raise InputError(f"{what} need {size_text(n_bytes)}, and this machine has {size_text(limit)}. Ask for fewer.")


@contextlib.contextmanager
def collecting_no_garbage() -> Iterator[None]:
    """For making very many objects that all stay, which Python would search for cycles again and again."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
