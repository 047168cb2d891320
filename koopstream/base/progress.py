"""A progress bar, and standard error for a job that may outlive its terminal or the reader of its pipe."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_shown: ContextVar[bool | None] = ContextVar("shown", default=None)


@contextmanager
def ignoring_closed_terminal() -> Iterator[None]:
    """Let a write to standard error fail without ending the job."""
    try:
        yield
    except ValueError:  # the stream is closed
        pass
    except OSError as error:
        if error.errno in (errno.EIO, errno.EPIPE):
            # What stays in the buffer would fail again at exit, and turn the status into 120.
            with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), sys.stderr.fileno())


class FailSafeStderr:
    """Standard error, with writes that never fail."""

    def write(self, text: str) -> None:
        if sys.stderr is not None:
            with ignoring_closed_terminal():
                sys.stderr.write(text)

    def flush(self) -> None:
        if sys.stderr is not None:
            with ignoring_closed_terminal():
                sys.stderr.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def showing_progress(show: bool | None) -> Iterator[None]:
    """Pass a user's choice on to the bars in the block that have no option of their own, as those of fits."""
    token = _shown.set(_shown.get() if show is None else show)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def progress_bar(
    label: str, total: int | None, show: bool | None, *, done: int = 0, unit: str = "frames"
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. By default it shows on a terminal or in a notebook, after 1 s."""
    watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    if not next(each for each in (show, _shown.get(), watched) if each is not None):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=label,
        file=FailSafeStderr(),
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=(total or 0) > 9999,
        dynamic_ncols=True,
        delay=0 if show else 1,
        smoothing=0.05,
    ) as bar:
        yield bar.update
