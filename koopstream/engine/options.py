"""The options that every pass takes."""

from dataclasses import dataclass
from typing import Any, TypedDict

from ..base.errors import InputError
from ..base.files import PathLike
from ..base.machine import thread_count
from ..base.options import byte_count, real, whole

DEFAULT_CHECKPOINT = 60


class StreamOptions(TypedDict, total=False):
    skip_nonfinite: bool
    threads: int | None
    memory: str | int
    client: Any
    progress: bool | None


class RunOptions(StreamOptions, total=False):
    folds: int
    store: PathLike | None
    overwrite: bool
    checkpoint_every: float
    shard: str | tuple[int, int] | None


@dataclass
class Run:
    """Checked options; `koopstream.accumulate` documents them."""

    folds: int = 1
    store: PathLike | None = None
    overwrite: bool = False
    checkpoint_every: float = DEFAULT_CHECKPOINT
    shard: Any = None
    skip_nonfinite: bool = False
    threads: Any = None
    memory: Any = "1GB"
    client: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        self.folds, self.threads, self.memory = (
            whole("folds", self.folds),
            thread_count(self.threads),
            byte_count(self.memory),
        )
        if self.checkpoint_every != float("inf"):
            real("checkpoint_every, in seconds,", self.checkpoint_every, closed=True)
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise InputError(
                f"client must be a dask.distributed.Client; got {self.client!r}. For an address, pass Client(address)."
            )
        self.shard = None if self.shard is None else _shard(self.shard)


def _shard(shard: Any) -> tuple[int, int] | None:
    """Read "i/n". Shard n is shard 0, so a job array may count from 0 or from 1."""
    try:
        index, count = map(int, shard.split("/") if isinstance(shard, str) else shard)
    except (TypeError, ValueError):
        index = count = 0
    if count < 1 or not 0 <= index <= count:
        raise InputError(f"shard must be i/n, with i from 0 to n − 1 or from 1 to n, such as 3/10; got {shard!r}.")
    return (index % count, count) if count > 1 else None
