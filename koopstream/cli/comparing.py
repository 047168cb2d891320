"""`koopstream fit` on several stores: their held-out scores side by side."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.display import printable, text_table
from ..base.errors import InputError, collecting_warnings, warn
from ..engine.store.result import Result
from ..studies.report.analyses import PRESENTATIONS
from ..studies.report.presentation import FitRequest, HeldOutScore, Presentation, presentation_of
from . import options as flags
from .estimators import FITTING_OPTIONS, load_moments

SCORE_CHOICES = [*dict.fromkeys(score for each in PRESENTATIONS for score in each.scores), "auto"]


@dataclass(frozen=True, eq=False)
class _Scored:
    path: str
    moments: Result
    score: HeldOutScore

    @property
    def lag_time(self) -> float:
        return self.score.lag * self.moments.time_step

    @property
    def lag_text(self) -> str:
        return f"{self.lag_time:g} {self.moments.time_unit}"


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
    return is_weighted and not np.isclose(first.score.total_weight, second.score.total_weight, rtol=1e-4, atol=0)


def _difference(first: _Scored, second: _Scored) -> str | None:
    """Say why two scores do not compare."""
    if first.lag_text != second.lag_text:
        return f"their lags are {first.lag_text} and {second.lag_text}"
    if _has_other_frames(first.moments, second.moments):
        return "they seem to hold other frames"
    if first.score.is_reweighted != second.score.is_reweighted or _has_other_weights(first, second):
        return "their frames are weighted differently"
    if len(first.moments.folds) != len(second.moments.folds):
        return "they have other numbers of folds"
    if not np.allclose(first.score.shares_of_regions, second.score.shares_of_regions):
        return "their states A and B differ"
    return None


@dataclass(frozen=True)
class StoreRanking:
    presentation: Presentation
    score: str
    dim: int
    stores: Sequence[_Scored]
    doubts: Sequence[str]  # why the scores do not compare

    @property
    def best(self) -> _Scored | None:
        choose = min if self.presentation.is_lower_better else max
        return None if self.doubts else choose(self.stores, key=lambda scored: scored.score.test.mean())

    def summary(self) -> dict[str, Any]:
        stores = [
            {
                "store": scored.path,
                "method": scored.score.method,
                "lag": scored.score.lag,
                "lag_time": scored.lag_time,
                "unit": scored.moments.time_unit,
                "timescales": scored.score.timescales,
                "train": scored.score.train,
                "test": scored.score.test,
            }
            for scored in self.stores
        ]
        best = self.best and self.best.path
        return {"score": self.score, "dim": self.dim or None, "stores": stores, "best": best, "warnings": self.doubts}

    def _cells(self, scored: _Scored) -> dict[str, Any]:
        cells: dict[str, Any] = {"store": scored.path, "method": scored.score.method, "lag": scored.lag_text}
        if scored.score.timescales is not None and scored.score.train is not None:
            cells |= {"slowest": scored.score.timescales[0], "train": scored.score.train.mean()}
        cells["held out"] = f"{scored.score.test.mean():.6g} ± {scored.score.test.std():.2g}"
        if best := self.best:
            behind = scored.score.test - best.score.test  # split by split, which cancels what the splits have in common
            error = behind.std(ddof=1) / np.sqrt(len(behind))
            cells["against the best"] = "best" if scored is best else f"{behind.mean():+.3g} ± {error:.2g}"
        return cells

    def text(self) -> str:
        rows = [self._cells(scored) for scored in self.stores]
        title = self.presentation.score_title(self.score, self.dim)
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
    stores = {path: presentation_of(load_moments(path)) for path in paths}
    first, dims, scored = stores[paths[0]], [], []
    if any(each.scores != first.scores for each in stores.values()):
        raise InputError("Stores with states A and B have another score than the rest. Compare each kind by itself.")
    score = first.score_named(score)
    if not first.has_modes:
        flags.refuse(set(FITTING_OPTIONS) - {"lag"}, "to a comparison of committors")
    for path, each in stores.items():
        with _naming(path):
            dims.append(each.modes_to_score(request))
    for path, each in stores.items():
        with _naming(path):
            scored.append(_Scored(path, each.shown, each.held_out(request, score, min(dims))))
    doubts = [
        f"The scores of {scored[0].path} and {other.path} do not compare: {reason}."
        for other in scored[1:]
        if (reason := _difference(scored[0], other))
    ]
    for doubt in doubts:
        warn(doubt)
    return StoreRanking(first, score, min(dims), scored, doubts)
