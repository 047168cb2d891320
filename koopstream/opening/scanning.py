"""Scanning many files at once, on threads or on a cluster, before they are opened one by one."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ..base.errors import InputError
from ..base.machine import in_order, thread_count
from ..formats.file import File
from ..formats.scans import Scan
from ..formats.table import FORMATS

if TYPE_CHECKING:
    import distributed

_SCANNERS = {ending: row.scan for row in FORMATS if row.scan is not None for ending in row.endings}
_FEWEST_THREADS = 4  # a scan mostly waits for the file system
_TASKS_PER_THREAD = 8


def _scan_each(jobs: Sequence[tuple[Callable[[File], Scan], File]]) -> list[Scan]:
    found = []
    for scan, file in jobs:
        try:
            found.append(scan(file))
        except (InputError, OSError):  # opening it will say so, in its turn
            continue
    return found


def scan_all(files: Sequence[File], client: "distributed.Client | None") -> dict[int, Scan]:
    """Return, by key, the scans of the files that need one and have none."""
    unknown = [file for file in files if file.ending in _SCANNERS and file.known_scan() is None]
    jobs = [(_SCANNERS[file.ending], File(file.path)) for file in unknown]
    if len(jobs) < 2:
        return {}
    threads = max(_FEWEST_THREADS, thread_count() if client is None else sum(client.nthreads().values()))
    n_tasks = min(len(jobs), threads * _TASKS_PER_THREAD)
    tasks = [jobs[first::n_tasks] for first in range(n_tasks)]
    if client is None:
        results = list(in_order(_scan_each, tasks, threads))
    else:
        results = client.gather(client.map(_scan_each, tasks, pure=False))
    return {scan.key: scan for result in results for scan in result}
