"""`koopstream fit` on several stores: their held-out scores side by side."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.display import printable, text_table
from ..base.errors import InputError, collecting_warnings, counted, warn
from ..base.estimates import Estimates
from ..base.facts import Doubt
from ..dga.moments import DgaMoments
from ..dga.setup import states_of_labels
from ..dga.steps import held_out_steps
from ..engine.model import Model
from ..engine.store.result import Result, stored_lag
from ..kinetics.cross_validation import cross_validate, held_out_texts, score_estimates
from ..kinetics.one_lag import quotable
from ..markov.counts import Counts
from . import options as flags
from .estimators import (
    FITTING_OPTIONS,
    MODES_CHECKED,
    STEP,
    FitRequest,
    Method,
    estimator_for,
    load_moments,
    score_named,
    scores_of,
)


@dataclass(frozen=True, eq=False)
class _Scored:
    """A store's score, with all that must be equal for another's to compare."""

    path: str
    moments: Result
    lag: int
    test: np.ndarray  # (splits,)
    total_weight: float
    train: np.ndarray | None = None
    model: Model | None = None  # None for a committor
    shares_of_regions: tuple[float, ...] = ()
    doubt: Doubt | None = None  # why `test` is withheld

    @property
    def method(self) -> str:
        return self.model.method if self.model else "committor"

    @property
    def is_reweighted(self) -> bool:
        return self.model is not None and self.model.reweighted

    @property
    def lag_time(self) -> float:
        return self.lag * self.moments.time_step

    @property
    def lag_text(self) -> str:
        return f"{self.lag_time:g} {self.moments.time_unit}"

    def estimates(self, dim: int) -> Estimates:
        timescales = self.model.estimates.only("timescale")[:dim] if self.model else ()
        return Estimates(timescales, score_estimates(self.test, self.train, self.doubt))


def _scored_committor(path: str, store: DgaMoments, lag: int) -> _Scored:
    steps, sums = held_out_steps(store, lag), store.term("whole", lag)
    by_label = sums.matrix(sums.size).sum(axis=1)
    shares = tuple(by_label[inside].sum() / by_label.sum() for inside in states_of_labels(np.arange(sums.size)))
    return _Scored(path, store, lag, steps, float(by_label.sum()), shares_of_regions=shares)


def _estimator_to_score(store: Result, request: FitRequest) -> Method:
    if not isinstance(store, Counts):
        return estimator_for(store, request)
    if request.method == "rate-model":
        raise InputError("A rate model has no score. Compare the stores with --method msm.")
    return estimator_for(store, replace(request, method=request.method or "msm"))


def _scored_modes(path: str, store: Any, model: Model, request: FitRequest, score: str, dim: int) -> _Scored:
    scores = cross_validate(_estimator_to_score(store, request), store, model.lag, dim=dim, score=score)
    weight = store[model.lag].sum() if isinstance(store, Counts) else store[model.lag].weight
    return _Scored(path, store, model.lag, scores.test, float(weight), scores.train, model, doubt=scores.doubt)


def _has_other_frames(first: Result, second: Result) -> bool:
    """Feature stores of the same runs have other digests, so those count only where the features are the same."""
    one, other = (moments.record.ledger for moments in (first, second))
    if sorted(one.inputs.lengths) != sorted(other.inputs.lengths) or one.n_frames != other.n_frames:
        return True
    if first.settings.skip != second.settings.skip:
        return True
    return first.feature_names == second.feature_names and set(one.inputs.bodies) != set(other.inputs.bodies)


def _has_other_weights(first: _Scored, second: _Scored) -> bool:
    one, other = (scored.moments.settings for scored in (first, second))
    if (one.weights, one.has_path_weights) != (other.weights, other.has_path_weights):
        return True
    is_weighted = one.weights or one.has_path_weights
    return is_weighted and not np.isclose(first.total_weight, second.total_weight, rtol=1e-4, atol=0)


def _difference(first: _Scored, second: _Scored) -> str | None:
    """Say why two scores do not compare."""
    if first.lag_text != second.lag_text:
        return f"their lags are {first.lag_text} and {second.lag_text}"
    if _has_other_frames(first.moments, second.moments):
        return "they seem to hold other frames"
    if first.is_reweighted != second.is_reweighted or _has_other_weights(first, second):
        return "their frames are weighted differently"
    if len(first.moments.folds) != len(second.moments.folds):
        return "they have other numbers of folds"
    if not np.allclose(first.shares_of_regions, second.shares_of_regions):
        return "their states A and B differ"
    return None


@dataclass(frozen=True)
class StoreRanking:
    score: str
    dim: int
    stores: Sequence[_Scored]
    doubts: Sequence[str]  # why the scores do not compare

    @property
    def best(self) -> _Scored | None:
        choose = min if self.score == STEP else max
        return None if self.doubts else choose(self.stores, key=lambda scored: scored.test.mean())

    def summary(self) -> dict[str, Any]:
        stores = [
            {
                "store": scored.path,
                "method": scored.method,
                "lag": scored.lag,
                "lag_time": scored.lag_time,
                "unit": scored.moments.time_unit,
                "timescales": scored.model and scored.estimates(self.dim).arrays("timescale")[0],
                "train": scored.train,
                "test": scored.test,
                "estimates": scored.estimates(self.dim).as_json(),
            }
            for scored in self.stores
        ]
        best = self.best and self.best.path
        return {"score": self.score, "dim": self.dim or None, "stores": stores, "best": best, "warnings": self.doubts}

    def _cells(self, scored: _Scored) -> dict[str, Any]:
        cells: dict[str, Any] = {"store": scored.path, "method": scored.method, "lag": scored.lag_text}
        estimates = scored.estimates(self.dim)
        if scored.model:
            cells |= {"slowest": (estimates.texts("timescale") or [""])[0], "train": estimates.texts("train_score")[0]}
        cells["held out"] = held_out_texts(estimates)[0]
        if best := self.best:
            behind = scored.test - best.test  # split by split, which cancels what the splits have in common
            error = behind.std(ddof=1) / np.sqrt(len(behind))
            cells["against the best"] = "best" if scored is best else f"{behind.mean():+.3g} ± {error:.2g}"
        return cells

    def text(self) -> str:
        rows = [self._cells(scored) for scored in self.stores]
        title = f"Held-out {self.score} of {counted(self.dim, 'mode')}; higher is better."
        if self.score == STEP:
            title = "Held-out mean squared step of the committor; lower is better."
        ending = "± is the spread over the splits, and against the best a standard error."
        if self.doubts:
            ending = "These scores do not compare, so none is called best."
        return printable("\n".join([title, text_table(list(rows[0]), [list(row.values()) for row in rows]), ending]))


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        with collecting_warnings(mute=True) as notes:
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in notes:
        warn(f"{path}: {note}")


def compare(paths: Sequence[str], score: str, request: FitRequest) -> StoreRanking:
    """Score each store on its own folds, with the estimator that is asked for or that its kind calls for."""
    stores = {path: load_moments(path) for path in paths}
    if len(set(map(scores_of, stores.values()))) > 1:
        raise InputError("Stores with states A and B have another score than the rest. Compare each kind by itself.")
    score, models, scored = score_named(stores[paths[0]], score), {}, []
    if score == STEP:
        flags.refuse(set(FITTING_OPTIONS) - {"lag"}, "to a comparison of committors")
    else:
        for path, store in stores.items():
            with _naming(path):
                model = _estimator_to_score(store, request)(store)
                is_unnamed_msm = isinstance(store, Counts) and request.method is None
                models[path] = quotable(model, store) if is_unnamed_msm else model
    dim = request.dim or min((min(MODES_CHECKED, len(model.eigenvalues)) for model in models.values()), default=0)
    for path, store in stores.items():
        with _naming(path):
            if isinstance(store, DgaMoments):
                scored.append(_scored_committor(path, store, stored_lag(store, request.lag)))
            else:
                scored.append(_scored_modes(path, store, models[path], request, score, dim))
    doubts = [
        f"The scores of {scored[0].path} and {other.path} do not compare: {reason}."
        for other in scored[1:]
        if (reason := _difference(scored[0], other))
    ]
    doubts += [f"{each.path} has no held-out score, since {each.doubt}" for each in scored if each.doubt]
    for doubt in doubts:
        warn(doubt)
    return StoreRanking(score, dim, scored, doubts)
