"""Running pieces, on threads or on a Dask cluster. Either way, partials come back in plan order."""

import itertools
import pickle
import threading
import uuid
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import TYPE_CHECKING

import numpy as np

from ..base.machine import serial_blas
from ..base.teams import Team, current_team
from ..data.sources import Source
from ..io.handles import files_kept_open
from .analysis import Reduction
from .batch import Batch
from .options import Run
from .pieces import ClusterSizing, pieces, rounds, size_pieces, size_rounds, size_tasks
from .plan import Piece
from .shipping import Excerpts, excerpts_for, holding, with_excerpts, without_files
from .store.digests import Digesting
from .store.terms import Terms, added

if TYPE_CHECKING:
    import distributed

# What a partial covers, and the partial.
Done = tuple[Piece, Terms]
DIGESTS = "digests"  # in a partial, a list of (numbers of stretches, their digests); it is no term of the sums
_FAN_IN = 4
_TASKS_PER_THREAD = 3  # in flight, so that no thread waits for the client


@dataclass(frozen=True)
class Task:
    sources: Mapping[str, Source]
    reduction: Reduction
    skip_nonfinite: bool = False
    digested: tuple[int, ...] = ()  # the columns of the ledger's checks for which the frames are digested
    readers: int = 1  # the most threads that may read one piece

    def __call__(self, piece: Piece) -> Terms:
        if not self.digested:
            return self._reduced(self.sources, piece)
        digesting = Digesting(self.sources, piece, self.digested)
        return {**self._reduced(digesting.sources, piece), DIGESTS: [(piece.stretch, digesting.digests())]}

    def _reduced(self, sources: Mapping[str, Source], piece: Piece) -> Terms:
        return self.reduction(Batch(sources, piece, self.reduction, self.readers, self.skip_nonfinite))


def add_digests(total: np.ndarray, found: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    for stretches, digests in found:
        np.add.at(total, stretches, digests)


def run_pieces(
    task: Task, stretches: Piece, done: np.ndarray, run: Run, returns_frames: bool = False
) -> Generator[Done, None, None]:
    """Yield the partial of each piece that is left, in plan order. `done` is the frame that each stretch is at.

    Without a client, they run on the current team.
    """
    sources, reduction = task.sources, task.reduction

    def left(frames: int) -> Iterator[Piece]:
        return pieces(sources, stretches, done.copy(), frames, reduction)

    if run.client is not None:
        tasks = size_tasks(sources, reduction, stretches.n_frames, run.memory)
        if returns_frames:  # a partial is then as large as what it covers
            tasks = replace(tasks, task_frames=tasks.frames, merged=1)
        return on_dask(task, left(tasks.task_frames), tasks, run.client)
    if sizing := size_rounds(sources, reduction, stretches, run):
        return _in_rounds(task, rounds(sources, stretches, done.copy(), sizing.frames, reduction), sizing.at_once)
    sizing = size_pieces(sources, reduction, stretches.n_frames, run)
    return on_threads(replace(task, readers=sizing.readers), left(sizing.frames), sizing.at_once)


def on_threads(task: Task, left: Iterable[Piece], at_once: int) -> Generator[Done, None, None]:
    hinted = _reading_ahead(left, task.sources["data"])
    return current_team().in_order(lambda piece: (piece, task(piece)), hinted, at_once)


def _in_rounds(task: Task, left: Iterable[list[Piece]], at_once: int) -> Generator[Done, None, None]:
    def summed(of_round: list[Piece]) -> list[Done]:
        held = replace(task, sources=holding(task.sources, Piece.joined(of_round).trajectory))
        return [(piece, held(piece)) for piece in of_round]

    with closing(current_team().in_order(summed, left, at_once)) as results:
        yield from itertools.chain.from_iterable(results)


def _reading_ahead(left: Iterable[Piece], data: Source) -> Iterator[Piece]:
    """Yield each piece, after asking the system to start reading the next."""
    for piece, following in itertools.pairwise(itertools.chain(left, [None])):
        if following is not None:
            data.read_ahead(following)
        assert piece is not None
        yield piece


@dataclass(frozen=True)
class _Shared:
    """What each worker gets once."""

    task: Task  # without the readers of files
    sizing: ClusterSizing
    name: str


@dataclass(frozen=True)
class _Group:
    covered: Piece
    n_tasks: int
    future: "distributed.Future"


class _Cluster:
    """Submits tasks. Dask keeps them near the data that they share, so a new worker must be sent its first ones."""

    def __init__(self, client: "distributed.Client") -> None:
        self.client = client
        self.threads: Mapping[str, int] = {}
        self.idle_threads: deque[str] = deque()

    def find_new_workers(self) -> None:
        known, self.threads = self.threads, self.client.nthreads()
        new = {worker: count for worker, count in self.threads.items() if worker not in known}
        for turn in range(max(new.values(), default=0)):
            self.idle_threads.extend(worker for worker, count in new.items() if turn < count)

    @property
    def n_tasks(self) -> int:
        """How many to keep in flight."""
        return _TASKS_PER_THREAD * max(1, sum(self.threads.values()))

    def start(self, parcels: list[bytes], shared: "distributed.Future") -> list["distributed.Future"]:
        dealt = [
            self.client.submit(
                _run_on_worker,
                parcel,
                shared,
                pure=False,
                workers=[self.idle_threads.popleft()],
                allow_other_workers=True,
            )
            for parcel in parcels[: len(self.idle_threads)]
        ]
        rest = parcels[len(dealt) :]  # in one message, which costs the scheduler less
        return dealt + (self.client.map(_run_on_worker, rest, [shared] * len(rest), pure=False) if rest else [])


@lru_cache(maxsize=16)
def _semaphore(name: str, at_once: int) -> threading.Semaphore:
    """Limit how many tasks of one pass run at once in this process, so that they fit its memory budget."""
    return threading.Semaphore(at_once)


_SEMAPHORE_LOCK = threading.Lock()


def _run_on_worker(parcel: bytes, shared: _Shared) -> Terms:
    from distributed import get_worker

    share: Piece
    excerpts: Excerpts
    share, excerpts = pickle.loads(parcel)
    # The worker's other threads wait for the budget, which leaves their cores to the tasks that have got it.
    threads = max(1, get_worker().state.nthreads // shared.sizing.at_once)
    sources = with_excerpts(shared.task.sources, excerpts)
    task = replace(shared.task, sources=sources, readers=min(threads, shared.sizing.readers))
    left = pieces(task.sources, share, share.start, shared.sizing.frames, task.reduction)
    with _SEMAPHORE_LOCK:
        semaphore = _semaphore(shared.name, shared.sizing.at_once)
    with semaphore, serial_blas, files_kept_open, Team(threads):
        return reduce(added, (partial for _, partial in on_threads(task, left, 1)))


def _merge_on_worker(partials: list[Terms]) -> Terms:
    with serial_blas:
        return reduce(added, partials)


def on_dask(
    task: Task, shares: Iterable[Piece], sizing: ClusterSizing, client: "distributed.Client"
) -> Generator[Done, None, None]:
    """Each Dask task cuts one share into pieces and sums them; the client receives one partial for a group of shares.

    Only a group that has come back whole counts as done, so Dask may recompute lost work freely, and a resumed job
    meets the same groups. The size of the cluster sets only how many are in flight.
    """
    import cloudpickle

    name, longest_lag = uuid.uuid4().hex, max(task.reduction.lags, default=1)  # digests may reach one back
    common = _Shared(replace(task, sources=without_files(task.sources)), sizing, name)
    # Sent once, as a task and not as scattered data, which would be lost with its worker.
    shared = client.submit(pickle.loads, cloudpickle.dumps(common), pure=False)
    pending: deque[_Group] = deque()
    cluster = _Cluster(client)

    def submit(group: list[Piece]) -> _Group:
        cluster.find_new_workers()
        parcels = [cloudpickle.dumps((share, excerpts_for(task.sources, share, longest_lag))) for share in group]
        futures = cluster.start(parcels, shared)
        while len(futures) > 1:
            sets = [futures[first : first + _FAN_IN] for first in range(0, len(futures), _FAN_IN)]
            futures = client.map(_merge_on_worker, sets, pure=False, priority=1)  # first, since it frees memory
        return _Group(Piece.joined(group), len(group), futures[0])

    def oldest() -> Done:
        group = pending.popleft()
        return group.covered, group.future.result()

    try:
        for _, of_fold in itertools.groupby(shares, key=lambda share: share.fold[0]):
            while group := list(itertools.islice(of_fold, sizing.merged)):
                pending.append(submit(group))
                while sum(later.n_tasks for later in itertools.islice(pending, 1, None)) >= cluster.n_tasks:
                    yield oldest()
        while pending:
            yield oldest()
    finally:
        for future in (shared, *(group.future for group in pending)):
            future.release()
