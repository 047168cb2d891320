"""A step of a study: what it chose on what evidence, and its lines of the script that repeats the study."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..engine.options import StreamOptions
from .report.page import Page

_HEAD = '''"""Repeats the study and writes nothing. A new study rewrites it, so edit a copy in this folder."""

from pathlib import Path

import koopstream as ks

here = Path(__file__).parent
'''
LABELS = "labels"  # as `states`
Candidate = TypeVar("Candidate")
_SCORE_TOLERANCE = 0.02  # of what the best score lacks of a perfect one


@dataclass(frozen=True)
class Choice:
    option: str  # which sets it
    value: str
    reason: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str | float]] = ()
    has_flag: bool = True
    shown: str = ""  # on the page, where the value needs a unit
    is_given: bool = False

    @classmethod
    def given(cls, option: str, value: object) -> "Choice":
        return cls(option, str(value), "It was given.", is_given=True)


@dataclass(frozen=True)
class StudyOptions:
    """What the user set. The rest is None."""

    lag: int | None
    dim: int | None
    states: int | str | None  # their number, or `LABELS`
    sets: int | list[list[int]] | None  # their number, or their labels
    seed: int
    bound: Sequence[int] | None = None
    concentration: float | None = None


class Step:
    """A subclass holds what its step found, and gives that step's part of all that a study writes."""

    @property
    def choices(self) -> Sequence[Choice]:
        return ()

    def script(self) -> list[str]:
        """Return the public calls that repeat it. Whatever the user typed goes in as a literal."""
        return []

    def write(self, folder: Path) -> None:
        """Write its tables and other files."""

    def saved(self) -> Mapping[str, Any]:
        """Return what `koopstream.load` is to open again, by the name of its file."""
        return {}

    def answer(self, page: Page) -> None:
        """Add what it found to the report."""

    def evidence(self, page: Page) -> None:
        """Add what that rests on."""

    def methods(self) -> str:
        """Return its sentences of a paper's methods."""
        return ""


def simplest_near_best(scores: Mapping[Candidate, float], n_modes: int) -> Candidate:
    """Return the first candidate whose GMRQ is about as good as any. They come simplest first.

    What a score lacks of 1 + `n_modes` is about the lag over the timescales, so scores are compared by that.
    """
    lacking = {candidate: 1 + n_modes - score for candidate, score in scores.items()}
    least = min(lacking.values())
    return next(candidate for candidate, lack in lacking.items() if lack <= least + _SCORE_TOLERANCE * abs(least))


def choices_of(steps: Sequence[Step]) -> list[Choice]:
    return [choice for step in steps for choice in step.choices]


def _literal(value: Any, is_path: bool = False) -> Any:
    """Return a value of plain types, whose repr is a literal; raise TypeError for any other."""
    if isinstance(value, list | tuple):
        return [_literal(item, is_path) for item in value]
    if is_path and isinstance(value, str | os.PathLike):
        return value if "://" in str(value) else os.path.abspath(os.path.expanduser(value))
    if isinstance(value, dict):
        return {_literal(key): _literal(item) for key, item in value.items()}
    if is_path or not (value is None or type(value) in (str, int, float, bool)):
        raise TypeError(value)
    return value


def opening_call(inputs: object, options: Mapping[str, Any]) -> str | None:
    """Return the call that opens the inputs, unless they are objects that no text can name."""
    try:
        arguments = [repr(_literal(inputs, is_path=True))]
        for name, value in options.items():
            if name != "storage_options":  # they may hold a password
                arguments.append(f"{name}={_literal(value, name == 'top')!r}")
    except TypeError:
        return None
    return f"ks.open({', '.join(arguments)})"


def as_ranges(numbers: list[int]) -> str:
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return f"[{', '.join(f'*range({each[0]}, {each[-1] + 1})' for each in stretches)}]"


def script_text(steps: Sequence[Step]) -> str:
    return _HEAD + "\n\n".join("\n".join(lines) for step in steps if (lines := step.script())) + "\n"


def pass_options(options: StreamOptions) -> str:
    """Return those that change the numbers."""
    return ", skip_nonfinite=True" if options.get("skip_nonfinite") else ""
