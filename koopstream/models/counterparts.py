"""How a model of a resample finds the model of all the data, so that their states and sets can be lined up.

A statistic is the user's own function, so nothing can be passed through it. It fits the same models in the same
order every time, though: a model's counterpart is the one with the same key and turn in the estimate.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Evaluation:
    """What one call of a statistic has fitted."""

    estimate: "Evaluation | None" = None  # None in the estimate itself
    fitted: dict[tuple[Hashable, int], Any] = field(default_factory=dict)
    turns: Counter[Hashable] = field(default_factory=Counter)
    lost_states: bool = False
    lost_population: float = 0.0  # of those states, in the estimate


_current: ContextVar[Evaluation | None] = ContextVar("evaluation", default=None)


@contextmanager
def evaluating(estimate: Evaluation | None = None) -> Iterator[Evaluation]:
    """Mark the block as the estimate, or as a resample of `estimate`."""
    evaluation = Evaluation(estimate)
    token = _current.set(evaluation)
    try:
        yield evaluation
    finally:
        _current.reset(token)


def counterpart(key: Hashable) -> Any:
    """Begin a fit. In a resample, return what the estimate kept at this turn; otherwise None."""
    if (now := _current.get()) is None:
        return None
    now.turns[key] += 1
    return None if now.estimate is None else now.estimate.fitted.get((key, now.turns[key]))


def keep(key: Hashable, fitted: object) -> None:
    """End a fit. In the estimate, keep it for the resamples."""
    if (now := _current.get()) is not None and now.estimate is None:
        now.fitted[key, now.turns[key]] = fitted


def note_lost_states(population: float) -> None:
    """Record that this resample's connected set lacks states which hold that much of the estimate's population."""
    if (now := _current.get()) is not None:
        now.lost_states, now.lost_population = True, max(now.lost_population, population)
