"""Calling an estimator many times."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..base.errors import noting, warn
from ..models.msm import msm
from ..models.reversible import reversible_koopman, tica
from ..moments.counts import Counts
from ..moments.result import Result, settings_of

Estimator = Callable[..., Any]


def default_estimator(moments: Result) -> Estimator:
    if isinstance(moments, Counts):
        return msm
    return reversible_koopman if settings_of(moments).reweight else tica


def fit(estimator: Estimator, moments: Result, lag: Any, dim: int | None, **options: Any) -> Any:
    """Call an estimator, with `dim` if it takes one and has not been given its own."""
    if (
        dim is not None
        and "dim" in inspect.signature(estimator).parameters
        and "dim" not in getattr(estimator, "keywords", {})
    ):
        options["dim"] = dim
    return estimator(moments, lag, **options)


@contextmanager
def warning_once(during: str) -> Iterator[None]:
    """Gather the warnings of many fits into one."""
    with noting(mute=True) as notes:
        yield
    if notes:
        warn(
            notes[0] if len(notes) == 1 else f"There were {len(notes)} warnings during {during}. The first: {notes[0]}"
        )
