"""Open files that are costly to open again, kept only until the user's call returns."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from ..base.machine import SharedScope

_MOST_IDLE = 32
_idle: list[tuple[Hashable, Any]] = []
_lock = threading.Lock()


def _close_down_to(count: int) -> None:
    with _lock:
        surplus = [_idle.pop(0) for _ in range(len(_idle) - count)]
    for _, handle in surplus:
        handle.close()


def close_idle() -> None:
    _close_down_to(0)


@contextmanager
def _closing_all() -> Iterator[None]:
    try:
        yield
    finally:
        close_idle()


files_kept_open = SharedScope(_closing_all)


@contextmanager
def borrow(key: Hashable, opener: Callable[[], Any], merit: Callable[[Any], float] = lambda _: 0) -> Iterator[Any]:
    """Lend this thread a handle: the idle one of highest `merit`, unless that is negative, or a new one."""
    with files_kept_open:
        with _lock:
            fitting = [(merit(handle), index) for index, (name, handle) in enumerate(_idle) if name == key]
            score, index = max(fitting, default=(-1, 0))
            handle = _idle.pop(index)[1] if score >= 0 else None
        if handle is None:
            handle = opener()
        try:
            yield handle
        except BaseException:
            handle.close()
            raise
        with _lock:
            _idle.append((key, handle))
        _close_down_to(_MOST_IDLE)
