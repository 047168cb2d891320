"""Delaying the signals of batch queues and terminals until a merge or a checkpoint is complete."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

_STOPS = (signal.SIGINT, signal.SIGTERM)
_OTHERS = (signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)


def _taken_outside_python(number: int) -> bool:
    """Tell whether C code, such as `faulthandler` or MPI, has taken a signal that Python believes is free."""
    if signal.getsignal(number) == signal.SIG_DFL:
        with suppress(OSError):
            lines = Path("/proc/self/status").read_bytes().splitlines()
            masks = [int(line.split()[1], 16) for line in lines if line.startswith((b"SigCgt:", b"SigIgn:"))]
            return any(mask >> (number - 1) & 1 for mask in masks)
    return False


class Interrupts:
    """A signal keeps its meaning: one that would end the process raises, and a user's handler is called."""

    def __init__(self) -> None:
        self._previous: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}
        self._held = 0
        self._waiting: list[int] = []
        self._stopping = False  # a signal has raised, and its checkpoint is still to come
        self._signalled = False

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in (*_STOPS, *(other for other in _OTHERS if not _taken_outside_python(other))):
                if (previous := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    self._previous[number] = previous
                    signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            if signal.getsignal(number) == self._handle:  # a user's handler may have set another
                signal.signal(number, handler)
        self._release()

    def was_signalled(self) -> bool:
        """Tell whether a signal has come since the last call. A kill may follow it, so a checkpoint is due."""
        signalled, self._signalled = self._signalled, False
        return signalled

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._held or self._stopping:
            if number not in self._waiting:
                self._waiting.append(number)
            return
        self._signalled = True
        try:
            if callable(previous := self._previous[number]):
                previous(number, frame)
            else:
                raise SystemExit(128 + number)
        except BaseException:
            self._stopping = True
            raise

    def _release(self) -> None:
        self._stopping = False
        while self._waiting and not self._stopping:
            self._handle(self._waiting.pop(0), None)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep signals waiting until the block ends, with those that came since one raised."""
        self._held += 1
        try:
            yield
        finally:
            self._held -= 1
            if not self._held:
                self._release()
