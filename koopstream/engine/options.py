"""The run options, which every pass takes: their types, their documentation and their checks."""

import inspect
import math
import re
import textwrap
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, TypeVar

from ..base.errors import InputError
from ..base.files import PathLike
from ..base.machine import memory_limit, thread_count
from ..base.options import byte_count, check_integer, check_number, refuse_unknown

if TYPE_CHECKING:
    import distributed

DEFAULT_CHECKPOINT = 60
MOST_PARTS = 1_000_000  # folds or shards
_DEFAULT_MEMORY = 1_000_000_000
_MEMORY_OF_A_THREAD = 250_000_000  # by default, as far as a quarter of the limit allows
_INTERPRETER_BYTES = 250_000_000  # with its libraries; not measured, so that a resumed job cuts the same pieces
Function = TypeVar("Function", bound=Callable[..., Any])


class Shard(NamedTuple):
    number: int  # from 0
    total: int

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"


class StreamOptions(TypedDict, total=False):
    skip_nonfinite: bool
    threads: int | None
    memory: str | int | None
    client: "distributed.Client | None"
    progress: bool | None
    verify: bool


class RunOptions(StreamOptions, total=False):
    folds: int
    store: PathLike | None
    overwrite: bool
    checkpoint_every: float
    shard: str | tuple[int, int] | None


# The kind and the meaning of each option, as a docstring gives them.
_DOCS = {
    "folds": (
        "int",
        "Split the data into this many parts and keep the sums of each, for cross-validation and error bars.",
    ),
    "store": (
        "path, optional",
        "Keep the result and checkpoints here. The same call resumes it, or adds what is new in the data.",
    ),
    "overwrite": ("bool", "Start again, whatever the store holds."),
    "checkpoint_every": (
        "float",
        "Seconds between checkpoints. By default 60, or more if checkpoints would cost over 4 % of the time.",
    ),
    "shard": (
        "str or tuple of int, optional",
        '"i/n" or (i, n): sum only this share of the job. The results of all n add up to the whole.',
    ),
    "skip_nonfinite": ("bool", "Drop the pairs that touch a NaN or an infinity. Without it, such values are refused."),
    "threads": ("int, optional", "By default, the cores that this process may use."),
    "memory": (
        "str or int, optional",
        'The budget for buffers and partial sums, such as "4GB" or a number of bytes; with a client, for each worker. '
        "By default 1 GB, and more where there are many threads and the memory for them.",
    ),
    "client": ("dask.distributed.Client, optional", "Run the pieces on its workers."),
    "progress": ("bool, optional", "Show a progress bar; by default, on a terminal or in a notebook."),
    "verify": (
        "bool",
        "Where an input has changed, check the frames that were read before. False trusts that it has only grown.",
    ),
}


def documents_run_options(without: Collection[str] = ()) -> Callable[[Function], Function]:
    """Add the run options that a function takes to the end of the Parameters in its docstring.

    Those in its signature get an entry each, unless it has written its own. Those of `**options: Unpack[...]` are
    listed under that entry, except for the ones that it goes `without`.
    """

    def document(function: Function) -> Function:
        text, annotations = inspect.getdoc(function) or "", function.__annotations__
        added = "".join(
            f"{name} : {kind}\n    {meaning}\n"
            for name, (kind, meaning) in _DOCS.items()
            if name in annotations and f"\n{name} :" not in text
        )
        if "options" in annotations:
            taken = RunOptions if "RunOptions" in str(annotations["options"]) else StreamOptions
            names = [name for name in _DOCS if name in taken.__annotations__ and name not in without]
            listed = "".join(f"- `{name}` ({_DOCS[name][0]}): {_DOCS[name][1]}\n" for name in names)
            added += ("" if "\n**options\n" in text else "**options\n    The run options.\n") + "\n"
            added += textwrap.indent(listed, "    ")
        function.__doc__ = re.sub(r"(?=\nReturns\n-)", lambda _: added, text, count=1)
        return function

    return document


class Run:
    """The run options, checked."""

    def __init__(
        self,
        folds: int = 1,
        store: PathLike | None = None,
        overwrite: bool = False,
        checkpoint_every: float = DEFAULT_CHECKPOINT,
        shard: str | tuple[int, int] | None = None,
        skip_nonfinite: bool = False,
        threads: int | None = None,
        memory: str | int | None = None,
        client: "distributed.Client | None" = None,
        progress: bool | None = None,
        verify: bool = True,
    ) -> None:
        self.folds = check_integer("folds", folds, most=MOST_PARTS)
        self.threads = thread_count(threads)
        # `memory` sets the length of a piece, and so the bits. `budget` only sets how many are under way.
        self.memory = self.budget = _DEFAULT_MEMORY if memory is None else byte_count(memory)
        self.has_fixed_budget = memory is not None or client is not None
        if not self.has_fixed_budget:  # a cluster's workers have limits of their own
            limit = memory_limit()
            self.memory = min(self.memory, max(limit - _INTERPRETER_BYTES, limit // 4))
            self.budget = max(self.memory, min(self.threads * _MEMORY_OF_A_THREAD, limit // 4))
        if checkpoint_every != math.inf:
            check_number("checkpoint_every", checkpoint_every, closed=True)
        if client is not None and not hasattr(client, "nthreads"):
            raise InputError(
                f"client must be a dask.distributed.Client; got {client!r}. For an address, pass Client(address)."
            )
        self.shard = None if shard is None else _shard(shard)
        self.store, self.overwrite, self.checkpoint_every = store, overwrite, checkpoint_every
        self.skip_nonfinite, self.client, self.progress = skip_nonfinite, client, progress
        self.verify = bool(verify)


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
