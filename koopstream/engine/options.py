"""The options that every pass takes."""

import math
from typing import TYPE_CHECKING, NamedTuple, TypedDict

from ..base.errors import InputError
from ..base.files import PathLike
from ..base.machine import memory_limit, thread_count
from ..base.options import byte_count, check_integer, check_number, refuse_unknown

if TYPE_CHECKING:
    import distributed

DEFAULT_CHECKPOINT = 60
MOST_PARTS = 1_000_000  # folds or shards
_DEFAULT_MEMORY = "1GB"
_INTERPRETER_BYTES = 250_000_000  # with its libraries; not measured, so that a resumed job cuts the same pieces


class Shard(NamedTuple):
    number: int  # from 0
    total: int

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"


class StreamOptions(TypedDict, total=False):
    skip_nonfinite: bool
    threads: int | None
    memory: str | int
    client: "distributed.Client | None"
    progress: bool | None


class RunOptions(StreamOptions, total=False):
    folds: int
    store: PathLike | None
    overwrite: bool
    checkpoint_every: float
    shard: str | tuple[int, int] | None


class Run:
    """Checked options; `koopstream.accumulate` documents them."""

    def __init__(
        self,
        folds: int = 1,
        store: PathLike | None = None,
        overwrite: bool = False,
        checkpoint_every: float = DEFAULT_CHECKPOINT,
        shard: str | tuple[int, int] | None = None,
        skip_nonfinite: bool = False,
        threads: int | None = None,
        memory: str | int = _DEFAULT_MEMORY,
        client: "distributed.Client | None" = None,
        progress: bool | None = None,
    ) -> None:
        self.folds = check_integer("folds", folds, most=MOST_PARTS)
        self.threads = thread_count(threads)
        self.memory = byte_count(memory)
        if memory == _DEFAULT_MEMORY and client is None:  # a cluster's workers have limits of their own
            limit = memory_limit()
            self.memory = min(self.memory, max(limit - _INTERPRETER_BYTES, limit // 4))
        if checkpoint_every != math.inf:
            check_number("checkpoint_every", checkpoint_every, closed=True)
        if client is not None and not hasattr(client, "nthreads"):
            raise InputError(
                f"client must be a dask.distributed.Client; got {client!r}. For an address, pass Client(address)."
            )
        self.shard = None if shard is None else _shard(shard)
        self.store, self.overwrite, self.checkpoint_every = store, overwrite, checkpoint_every
        self.skip_nonfinite, self.client, self.progress = skip_nonfinite, client, progress


def streaming_run(options: StreamOptions) -> Run:
    """Check the options of a pass that keeps no sums, and so has no store, folds or shards."""
    refuse_unknown(options, StreamOptions.__annotations__)
    return Run(**options)


def storing_run(options: RunOptions) -> Run:
    """Check the options of a pass whose sums can be stored."""
    refuse_unknown(options, RunOptions.__annotations__)
    return Run(**options)


def _shard(shard: str | tuple[int, int]) -> Shard | None:
    """Read "i/n". Shard n is shard 0, so a job array may count from 0 or from 1."""
    try:
        index, count = map(int, shard.split("/") if isinstance(shard, str) else shard)
    except (TypeError, ValueError):
        index = count = 0
    if not 1 <= count <= MOST_PARTS or not 0 <= index <= count:
        raise InputError(f"shard must be i/n, with i from 0 to n − 1 or from 1 to n, such as 3/10; got {shard!r}.")
    return Shard(index % count, count) if count > 1 else None
