"""Running pieces, on threads or on a Dask cluster. Either way, partials come back in plan order."""

import itertools
import pickle
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

from ..base.machine import in_order, serial_blas
from ..data.views.source import Source
from ..formats.handles import files_kept_open
from ..moments.terms import Terms, added
from .batch import Batch
from .pieces import Piece
from .reduction import Reduction

if TYPE_CHECKING:
    import distributed

# What a partial covers, and the partial.
Done = tuple[Piece, Terms]
_FAN_IN = 4


@dataclass(frozen=True)
class Task:
    sources: Mapping[str, Source]
    reduction: Reduction
    team: int
    skip_nonfinite: bool

    def __call__(self, piece: Piece) -> Terms:
        return self.reduction(Batch(self.sources, piece, self.reduction, self.team, self.skip_nonfinite))


def on_threads(task: Task, pieces: Iterable[Piece], workers: int) -> Generator[Done, None, None]:
    return in_order(lambda piece: (piece, task(piece)), _announced(pieces, task.sources["data"]), workers)


def _announced(pieces: Iterable[Piece], data: Source) -> Iterator[Piece]:
    """Yield each piece once the disk has been told of the next."""
    for piece, following in itertools.pairwise(itertools.chain(pieces, [None])):
        if following is not None:
            data.read_ahead(following)
        assert piece is not None
        yield piece


def _run_on_worker(task: Task, piece: Piece) -> Terms:
    with serial_blas, files_kept_open:
        return task(piece)


def _merge_on_worker(*partials: Terms) -> Terms:
    with serial_blas:
        return reduce(added, partials)


def on_dask(task: Task, pieces: Iterable[Piece], client: "distributed.Client") -> Generator[Done, None, None]:
    """Workers read and merge; the client receives one partial for each group of pieces.

    Only a group that has come back whole counts as done, so Dask may recompute lost work freely.
    """
    import cloudpickle

    # Sent once, as a task and not as scattered data, which would be lost with its worker.
    shared = client.submit(pickle.loads, cloudpickle.dumps(task), pure=False)
    pending: deque[tuple[Piece, distributed.Future]] = deque()

    def oldest() -> Done:
        covered, future = pending.popleft()
        return covered, future.result()

    try:
        for _, of_fold in itertools.groupby(pieces, key=lambda piece: piece.fold[0]):
            while group := list(itertools.islice(of_fold, 2 * max(1, sum(client.nthreads().values())))):
                futures = [client.submit(_run_on_worker, shared, piece, pure=False) for piece in group]
                while len(futures) > 1:
                    sets = (futures[first : first + _FAN_IN] for first in range(0, len(futures), _FAN_IN))
                    futures = [client.submit(_merge_on_worker, *parts, pure=False) for parts in sets]
                pending.append((Piece.joined(group), futures[0]))
                if len(pending) > 2:
                    yield oldest()
        while pending:
            yield oldest()
    finally:
        for future in (shared, *(future for _, future in pending)):
            future.release()
