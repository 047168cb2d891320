"""How the command line shows results whose models have slow modes."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ...base.errors import warn
from ...base.facts import DATA_LEAKAGE
from ...engine.model import PCA, Model
from ...engine.resampling.bootstrap import Bootstrap, bootstrap
from ...engine.store.result import NeedsOwnWeights
from ...kinetics.approximate import approximate_resamples
from ...kinetics.cross_validation import cross_validate
from ...kinetics.scores import SCORES
from .presentation import FitRequest, HeldOutScore, IntervalRequest, Presentation, Printout, presentation_of

MODES_CHECKED = 3  # without --dim, the modes that are resampled or scored
_MODES_SHOWN = 10


@presentation_of.register(Model)
class ModesPresentation(Presentation):
    scores = tuple(SCORES)
    has_modes = True

    def total_weight(self, lag: int) -> float:
        raise NotImplementedError

    def _resampled(self, model: Model, request: FitRequest, intervals: IntervalRequest, dim: int) -> Bootstrap:
        estimator = self.estimator(request)
        if model.method == PCA:
            return bootstrap(lambda sample: estimator(sample).eigenvalues[:dim], self.shown, **intervals.options)
        if not intervals.approximate:
            with suppress(NeedsOwnWeights):
                return bootstrap(lambda sample: estimator(sample).timescales[:dim], self.shown, **intervals.options)
        return approximate_resamples(self.shown, estimator, {model.lag: model}, dim, **intervals.options)

    def more_columns(self, model: Model) -> dict[str, Sequence[Any]]:
        return {}

    def add_details(self, printout: Printout, model: Model, dim: int) -> None:
        """Add lines on the first modes."""

    def printout(self, model: Model, request: FitRequest, intervals: IntervalRequest, score: str | None) -> Printout:
        dim = request.dim or min(len(model.eigenvalues), MODES_CHECKED if intervals.n or score else _MODES_SHOWN)
        title = f"{model.method} at lag {model.lag} ({model.lag * model.time_step:g} {model.unit}), rank {model.rank}"
        printout = Printout([title], model.summary())
        columns = {
            "mode": range(1, dim + 1),
            "eigenvalue": [value if value.imag else value.real for value in model.eigenvalues],
            f"timescale ({model.unit})": model.timescales,
            **self.more_columns(model),
        }
        if model.method == PCA:
            columns = {"component": range(1, dim + 1), "variance": list(model.eigenvalues)}
        rows = [list(row) for row in zip(*columns.values(), strict=False)]  # the first column cuts the others
        resampled = self._resampled(model, request, intervals, len(rows)) if intervals.n else None
        printout.table(list(columns), rows, resampled, intervals.level)
        self.add_details(printout, model, request.dim or min(dim, MODES_CHECKED))
        if self.shown.facts.seen_by_fit:
            printout.summary["note"] = DATA_LEAKAGE
            printout.lines += [] if score else [DATA_LEAKAGE]  # scores say so themselves
        if score:
            scores = cross_validate(self.estimator(request), self.shown, model.lag, dim=dim, score=score)
            printout.summary["scores"] = {"score": score, "dim": dim, "train": scores.train, "test": scores.test}
            printout.lines.append(repr(scores))
        return printout

    def modes_to_score(self, request: FitRequest) -> int:
        return request.dim or min(MODES_CHECKED, len(self.estimator(request)(self.shown).eigenvalues))

    def held_out(self, request: FitRequest, score: str, dim: int) -> HeldOutScore:
        estimator = self.estimator(request)
        model = estimator(self.shown)
        scores = cross_validate(estimator, self.shown, model.lag, dim=dim, score=score)
        if scores.shared_compression:
            warn(DATA_LEAKAGE)
        weight, times = self.total_weight(model.lag), model.timescales[:dim]
        return HeldOutScore(model.method, model.lag, scores.test, weight, scores.train, times, model.reweighted)
