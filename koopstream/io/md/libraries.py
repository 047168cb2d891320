"""Calling another library's parser."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from ...base.errors import InputError
from ..file import File

EXTRA = "koopstream[formats]"


@contextmanager
def by_library(library: str, name: str) -> Iterator[None]:
    """Turn any failure of a library's parser into an `InputError`, and hide its warnings, which are not ours."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(f"{library} cannot read {name} ({cause}). Check the file and its ending.") from error


def mdanalysis_for(file: File) -> ModuleType:
    """Import MDAnalysis, or name the format and the extra that reads it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import MDAnalysis
    except ImportError as error:
        raise InputError(
            f"{file.name} is in the {file.ending[1:].upper()} format, which is read by MDAnalysis. Install the extra "
            f"that has it: pip install '{EXTRA}'"
        ) from error
    return MDAnalysis
