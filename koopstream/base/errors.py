"""The one error and the one warning, and helpers for their wording."""

import importlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType

_ALL_CONSTANT = "All features are constant, so there is nothing to model. Check the features and columns."


class InputError(ValueError):
    """Something that you can fix, such as a bad option or a damaged file. The message names the cause and the cure."""

    __module__ = "koopstream"


class BadOption(InputError):
    """A value that an option cannot take. It carries the option's name, so that a command can name the flag."""

    def __init__(self, option: str, complaint: str) -> None:
        super().__init__(option, complaint)
        self.option, self.complaint = option, complaint

    def __str__(self) -> str:
        return f"{self.option} {self.complaint}"


class UnknownOption(InputError, TypeError):
    """A mistyped option. It is a `TypeError`, as Python's own complaint about an unexpected keyword is."""


class AllConstant(InputError):
    """No feature varies."""

    def __init__(self, message: str = _ALL_CONSTANT) -> None:
        super().__init__(message)


class DataWarning(UserWarning):
    """A result that is valid but deserves a look. Models and stores also keep the text of their warnings."""

    __module__ = "koopstream"


_notes: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())
_muted: ContextVar[bool] = ContextVar("muted", default=False)


@contextmanager
def collecting_warnings(mute: bool = False) -> Iterator[list[str]]:
    """Collect the warnings given in the block, to be kept with a result. With `mute`, only collect them."""
    notes: list[str] = []
    outer, was_muted = _notes.get(), _muted.get()
    _notes.set((notes,) if mute else (*outer, notes))
    _muted.set(mute or was_muted)
    try:
        yield notes
    finally:
        _notes.set(outer)
        _muted.set(was_muted)


def warn(message: str) -> None:
    """Issue a `DataWarning` that points at the user's line."""
    for notes in _notes.get():
        notes.append(message)
    if _muted.get():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("koopstream.", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DataWarning, stacklevel=level)


def listing(items: Sequence[object], most: int = 6, total: int | None = None) -> str:
    """Join the first few items and count the rest. With `total`, only those few need be given."""
    shown, total = ", ".join(str(item) for item in items[:most]), total or len(items)
    return shown if total <= most else f"{shown} and {total - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return "1 frame", "2,000 frames" or "3 trajectories"."""
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def size_text(n_bytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"


def optional(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise InputError(f"{purpose} needs {package}. Install it with: pip install '{package}'") from error
