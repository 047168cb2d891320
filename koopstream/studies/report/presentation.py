"""What the command line and the report ask of a result. Each analysis answers in its own `presentation.py`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, ClassVar

import numpy as np

from ...base.display import Described, text_table
from ...base.errors import InputError, counted
from ...data.trajectories import Trajectories
from ...engine.resampling.bootstrap import Bootstrap, ends_of
from ...kinetics.estimators import fit
from .page import Page


@dataclass(frozen=True)
class FitRequest:
    """The flags that choose an estimator."""

    method: str | None = None
    lags: Sequence[int] | None = None
    dim: int | None = None
    keep: Sequence[int | str] | None = None
    equilibrium: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)  # for the method itself
    seed: int = 0  # for a method that resamples by itself

    @property
    def lag(self) -> int | None:
        if self.lags and len(self.lags) > 1:
            raise InputError("This method takes one lag. Give --lag one.")
        return self.lags[0] if self.lags else None


@dataclass(frozen=True)
class IntervalRequest:
    n: int
    level: float
    seed: int
    approximate: bool
    frames: Mapping[str, Any]  # `data` and its weights, if they were given again

    @property
    def options(self) -> dict[str, Any]:
        """Those of `bootstrap`."""
        return {"n": self.n, "seed": self.seed, **self.frames}


@dataclass
class Printout:
    """What `fit` prints, for people and for programs."""

    lines: list[str]
    summary: dict[str, Any]

    def table(self, header: list[str], rows: list[list[Any]], resampled: Bootstrap | None, level: float) -> None:
        """Add a table, with an interval for each row if there are resamples."""
        if resampled is not None:
            ends = ends_of(resampled, "log", level).reshape(-1, 2)
            header = [*header, f"{100 * level:g} % interval"]
            rows = [[*row, f"{low:.5g} to {high:.5g}"] for row, (low, high) in zip(rows, ends, strict=True)]
            self.summary |= {"intervals": ends, "level": level, "failed": len(resampled.failures)}
            self.summary["approximation"] = resampled.approximation
        self.lines.append(text_table(header, rows))
        if resampled is not None and resampled.approximation:
            self.lines.append(f"The intervals are approximate: {resampled.approximation}.")


@dataclass(frozen=True, eq=False)
class HeldOutScore:
    """A store's score, with all that must be equal for another's to compare."""

    method: str
    lag: int
    test: np.ndarray  # (splits,)
    total_weight: float
    train: np.ndarray | None = None
    timescales: np.ndarray | None = None
    is_reweighted: bool = False
    shares_of_regions: tuple[float, ...] = ()


class Presentation:
    """With these defaults, a result is described and no more."""

    holds: ClassVar[str] = ""  # for the help on its methods
    methods: ClassVar[Mapping[str, Callable[..., Any]]] = {}  # each of (result, lag); the first is the default
    scores: ClassVar[Sequence[str]] = ()
    is_lower_better = False
    has_modes = False

    def __init__(self, shown: Any) -> None:
        self.shown = shown

    def default_method(self) -> Callable[..., Any]:
        if not self.methods:
            raise InputError("This store has nothing to fit. Describe it with `koopstream info`.")
        return next(iter(self.methods.values()))

    def method(self, request: FitRequest) -> Callable[..., Any]:
        if request.method is not None and request.method not in self.methods:
            known = ", ".join(self.methods)
            raise InputError(f"For this store, --method must be one of {known}; got {request.method!r}.")
        method = self.default_method() if request.method is None else self.methods[request.method]
        for name in request.options.keys() - inspect.signature(method).parameters.keys():
            flag = "--sets" if name == "n" else "--" + name.replace("_", "-")
            raise InputError(f"{flag} does not apply to this method. Leave it out, or choose --method.")
        return method

    def estimator(self, request: FitRequest) -> Callable[..., Any]:
        """Return a function from the result, or a part of it, to a model. It ignores any lag that it is given."""
        if request.keep or request.equilibrium:
            raise InputError("--keep and --equilibrium are for the moments of features, which this store lacks.")
        method, lag = self.method(request), request.lag
        return lambda sample, _lag=None: fit(method, sample, lag, request.dim, **request.options)

    def score_named(self, score: str) -> str:
        if not self.scores or score not in ("auto", *self.scores):
            raise InputError(f"For this store, --score must be {' or '.join(self.scores) or 'left out'}; got {score}.")
        return self.scores[0] if score == "auto" else score

    def printout(self, model: Any, request: FitRequest, intervals: IntervalRequest, score: str | None) -> Printout:
        return Printout([repr(model)], model.summary() if isinstance(model, Described) else {})

    def modes_to_score(self, request: FitRequest) -> int:
        return 0

    def held_out(self, request: FitRequest, score: str, dim: int) -> HeldOutScore:
        raise NotImplementedError

    def score_title(self, score: str, dim: int) -> str:
        return f"Held-out {score} of {counted(dim, 'mode')}; higher is better."

    def model_inputs(self, data: Trajectories) -> Trajectories:
        """Return the data as a model takes it."""
        return data

    def labels(self, data: Trajectories) -> Trajectories:
        raise _lacks_states("labels")

    def sets(self, fitted: Callable[[], Any], data: Trajectories, n: int | None) -> Trajectories:
        raise _lacks_states("sets")

    def check_frames(self, data: Trajectories) -> Trajectories:
        """Return the runs that the result was made from, if its report has a use for them."""
        raise InputError("INPUTS serve only the report on a store of moments without weights. Leave them out.")

    def sections(self, page: Page, lag: int | None, dim: int | None, data: Trajectories | None) -> None:
        """Add what was found to a report."""


def _lacks_states(wanted: str) -> InputError:
    return InputError(
        f"--write {wanted} needs counts, or the Markov state model that was fitted to them. Make those with "
        "`koopstream accumulate --states kmeans:100`."
    )


@singledispatch
def presentation_of(shown: object) -> Presentation:
    """An analysis registers a subclass of `Presentation` for its result, and for any model that `project` takes."""
    return Presentation(shown)
