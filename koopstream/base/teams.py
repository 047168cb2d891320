"""Running work on threads: items in order, and parts of one item on the threads that are spare."""

import contextvars
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from typing import Any, TypeVar

import numpy as np

from .errors import collecting_warnings, warn
from .machine import serial_blas
from .progress import progress_bar

Item = TypeVar("Item")
Output = TypeVar("Output")
_BAND_BYTES = 2 << 20  # small enough for a cache, and large enough to hide the interpreter


class Team:
    """A pool of threads. Those that have no item of `in_order` help the others with their calls of `map`.

    Within `with team:`, and on its own threads, it is the `current_team`.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, "koopstream", initializer=lambda: _current.set(self))
        self._unfinished: set[Future[Any]] = set()  # the items of `in_order`

    def __enter__(self) -> "Team":
        self._outer = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._outer)
        self.close()

    def close(self) -> None:
        """Wait for the threads. An item that is still under way fails when it next asks for help."""
        self._pool.shutdown(cancel_futures=True)

    @property
    def size(self) -> int:
        """How many threads a call of `map` can expect just now. No result may depend on it."""
        return max(1, round(self.threads / max(1, len(self._unfinished))))

    def in_order(
        self, work: Callable[[Item], Output], items: Iterable[Item], at_once: int
    ) -> Generator[Output, None, None]:
        """Yield `work(item)` in order. At most `at_once` results are being made, waiting or in use."""
        if at_once == 1 or self.threads == 1:
            yield from map(work, items)
            return
        pending: deque[Future[Output]] = deque()
        try:
            for item in items:
                pending.append(self._pool.submit(work, item))
                self._unfinished.add(pending[-1])
                pending[-1].add_done_callback(self._unfinished.discard)
                if len(pending) == at_once:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def map(self, work: Callable[[Item], Output], items: Sequence[Item], most: float = math.inf) -> list[Output]:
        """Return `work(item)` for each item, from the caller and spare threads, `most` in all.

        The caller takes items too, so calls may nest. Of several errors, that of the first item is raised.
        """
        n_helpers = int(min(len(items) - 1, most - 1, self.threads - max(1, len(self._unfinished))))
        if n_helpers < 1:
            return [work(item) for item in items]
        left = deque(enumerate(items))
        results: dict[int, Output] = {}
        errors: dict[int, Exception] = {}

        def take_turns() -> None:
            with suppress(IndexError):  # none is left
                while True:
                    index, item = left.popleft()
                    try:
                        results[index] = work(item)
                    except Exception as error:
                        errors[index] = error
                        left.clear()

        helpers: list[Future[None]] = []
        try:
            # The context holds NumPy's error state, and where warnings go.
            helpers.extend(self._pool.submit(contextvars.copy_context().run, take_turns) for _ in range(n_helpers))
            take_turns()
        finally:
            left.clear()
            wait(started := [helper for helper in helpers if not helper.cancel()])
        for helper in started:
            helper.result()
        if errors:
            raise errors[min(errors)]
        return [results[index] for index in range(len(items))]

    def by_bands(self, work: Callable[[slice], Output], array: np.ndarray) -> list[Output]:
        """Return `work(rows)` for bands of an array's rows. The bands depend on its shape and type alone."""
        if array.nbytes <= _BAND_BYTES:
            return [work(slice(0, len(array)))]
        step = max(1, _BAND_BYTES * len(array) // array.nbytes)
        return self.map(work, [slice(top, min(top + step, len(array))) for top in range(0, len(array), step)])


_current: contextvars.ContextVar[Team] = contextvars.ContextVar("team")
_is_side_by_side = contextvars.ContextVar("is_side_by_side", default=False)
_ALONE = Team(1)


def current_team() -> Team:
    """Return the team that this thread may ask for help; outside a pass, one of just itself."""
    return _current.get(_ALONE)


def in_order(work: Callable[[Item], Output], items: Iterable[Item], threads: int) -> Generator[Output, None, None]:
    """Yield `work(item)` in order, from a team of its own; at most `threads` + 2 results are alive."""
    with serial_blas, closing(Team(threads)) as team:
        yield from team.in_order(work, items, threads + 2)


def side_by_side(
    work: Callable[[Item], Output], items: Iterable[Item], threads: int | None, unit: str, total: int | None = None
) -> list[Output]:
    """Return `work(item)` for each of many fits, with a bar, and the warnings and first error that a loop would give.

    With `threads`, even 1, BLAS has one thread, so their number changes no bit. With None, the fits take turns and
    BLAS keeps its threads. Loops within `work` are plain ones. `total` is the number of items, if they are no list.
    """
    total = len(items) if isinstance(items, Sequence) else total
    if _is_side_by_side.get() or total == 1:
        with serial_blas if threads else ExitStack():
            return [work(item) for item in items]

    def quietly(item: Item) -> tuple[list[str], Any, Exception | None]:
        _is_side_by_side.set(True)
        with collecting_warnings(mute=True) as notes:
            try:
                return notes, work(item), None
            except Exception as error:
                return notes, None, error

    context, found = contextvars.copy_context(), []
    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar("Fitting", total, None, unit=unit))
        team = _ALONE
        if threads:
            stack.enter_context(serial_blas)
            team = stack.enter_context(closing(Team(threads)))
        results = team.in_order(lambda item: context.copy().run(quietly, item), items, 2 * team.threads)
        for notes, result, error in stack.enter_context(closing(results)):
            for note in notes:
                warn(note)
            if error is not None:
                raise error
            found.append(result)
            advance(1)
    return found
