"""Open files and decoded chunks that are costly to get again, kept only until the user's call returns."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base.machine import SharedScope

_MOST_IDLE = 32
_idle: list[tuple[Hashable, Any]] = []
_lock = threading.Lock()
_KEPT_BYTES, _FEWEST_KEPT, _MOST_KEPT = 64 << 20, 4, 256


class _Decoded:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.values: np.ndarray | None = None


_decoded: dict[Hashable, _Decoded] = {}  # the one that was used last comes last


def _close_down_to(count: int) -> None:
    with _lock:
        surplus = [_idle.pop(0) for _ in range(len(_idle) - count)]
    for _, handle in surplus:
        handle.close()


def close_idle() -> None:
    _close_down_to(0)
    with _lock:
        _decoded.clear()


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


def decoded_once(key: Hashable, decode: Callable[[], np.ndarray]) -> np.ndarray:
    """Return a chunk that is kept while there is room. Threads that want the same one wait for the first."""
    with files_kept_open:
        with _lock:
            _decoded[key] = chunk = _decoded.pop(key, None) or _Decoded()
        with chunk.lock:
            if chunk.values is None:
                chunk.values = decode()
                _drop_oldest_chunks()
            return chunk.values


def _drop_oldest_chunks() -> None:
    with _lock:
        sizes = {key: chunk.values.nbytes for key, chunk in _decoded.items() if chunk.values is not None}
        total = sum(sizes.values())
        for number, key in enumerate(list(sizes)[:-_FEWEST_KEPT]):
            if total > _KEPT_BYTES or len(sizes) - number > _MOST_KEPT:
                total -= sizes[key]
                del _decoded[key]
