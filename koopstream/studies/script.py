"""The script of public calls that repeats a study. Whatever the user typed goes in as a literal."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..engine.options import StreamOptions
from .step import Step

_HEAD = '''"""Repeats the study and writes nothing. A new study rewrites it, so edit a copy in this folder."""

from pathlib import Path

import koopstream as ks

here = Path(__file__).parent
'''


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
