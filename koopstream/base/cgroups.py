"""The limits that a queue or a container sets through control groups, versions 1 and 2."""

import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _mounts(controller: str) -> Iterator[tuple[str, str]]:
    """Yield the group at the top of each mount, and where that is. Version 2 has the controller ""."""
    found = False
    for line in _text(_ROOT / "proc/self/mountinfo").splitlines():
        place, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == ("cgroup" if controller else "cgroup2") and controller in ("", *system[-1].split(",")):
            top, point = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path) for path in place[3:5])
            found = True
            yield top, point
    if not found:
        yield "/", f"/sys/fs/cgroup/{controller}"


def _folders(controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield the folders of this process's group and of those above it, and whether each is of version 2."""
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(_ROOT / "proc/self/cgroup"), re.MULTILINE):
        if names and controller not in names.split(","):
            continue
        group = PurePosixPath(path)
        for top, point in _mounts(controller if names else ""):
            # A container may be told its path on the host, and see only its own group, at the top.
            is_inside = group.is_relative_to(top) and ".." not in group.relative_to(top).parts
            below = group.relative_to(top) if is_inside else PurePosixPath()
            for folder in (below, *below.parents):
                yield _ROOT / point.lstrip("/") / folder, not names


def _positive(words: list[str]) -> list[int]:
    """Keep the limits; "max" and -1 mean that there is none."""
    return [int(word) for word in words if word.isdecimal() and int(word)]


@cache  # reading them takes longer than a small pass
def core_limits() -> list[int]:
    """Return each CPU quota, rounded up to whole cores."""
    limits = []
    for folder, is_unified in _folders("cpu"):
        names = ["cpu.max"] if is_unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        numbers = _positive([word for name in names for word in _text(folder / name).split()])
        if len(numbers) == 2:
            limits.append(math.ceil(numbers[0] / numbers[1]))
    return limits


@cache
def memory_limits() -> list[int]:
    """Return each memory limit, in bytes."""
    words = []
    for folder, is_unified in _folders("memory"):
        words += _text(folder / ("memory.max" if is_unified else "memory.limit_in_bytes")).split()
        if not is_unified:  # this one covers groups above the mount
            words += re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat"))
    return _positive(words)
