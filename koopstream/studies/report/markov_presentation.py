"""How the command line and the report show counts, and the models that are fitted to them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from ...base.errors import InputError
from ...data.trajectories import Trajectories
from ...engine.resampling.bootstrap import LEVEL
from ...kinetics.kinetics import Kinetics
from ...kinetics.rate_fit import rate_model
from ...kinetics.rate_model import RateModel
from ...markov.by_state import Assignment, assignment_of, labels_from
from ...markov.counts import Counts
from ...markov.metastable import Metastable, metastable
from ...markov.msm import MarkovModel, msm
from .model_presentation import ModesPresentation
from .page import Page, attempt
from .presentation import FitRequest, HeldOutScore, IntervalRequest, Presentation, Printout, presentation_of
from .rate_sections import checks_of_states, metastable_sets, observed_means, slow_processes


def _scored(request: FitRequest) -> FitRequest:
    if request.method == "rate-model":
        raise InputError("A rate model has no score. Compare the stores with --method msm.")
    return replace(request, method=request.method or "msm")


@presentation_of.register(Counts)
@presentation_of.register(MarkovModel)
class CountsPresentation(ModesPresentation):
    holds = "counts"
    methods: ClassVar = {
        "rate-model": rate_model,
        "msm": msm,
        "msm-direct": partial(msm, method="direct"),
        "msm-symmetrised": partial(msm, method="symmetrised"),
    }

    def _wants_rates(self, request: FitRequest) -> bool:
        """One lag, stored or asked for, means a Markov state model."""
        if request.method is not None:
            return request.method == "rate-model"
        is_for_markov = request.dim is not None or request.options.keys() - {"n"}
        return len(request.lags or self.shown.lags) > 1 and not is_for_markov

    def method(self, request: FitRequest) -> Callable[..., Any]:
        return super().method(
            replace(request, method=request.method or ("rate-model" if self._wants_rates(request) else "msm"))
        )

    def estimator(self, request: FitRequest) -> Callable[..., Any]:
        if request.keep or request.equilibrium or not self._wants_rates(request):
            return super().estimator(request)
        if request.dim is not None:
            raise InputError("A rate model takes --sets in place of --dim.")
        return partial(self.method(request), lags=request.lags, seed=request.seed, **request.options)

    def printout(self, model: Any, request: FitRequest, intervals: IntervalRequest, score: str | None) -> Printout:
        if not isinstance(model, RateModel):
            return super().printout(model, request, intervals, score)
        if score or intervals.level != LEVEL:
            raise InputError(
                "A rate model has its own 95 % intervals, and no score. For a Markov model, give --lag one."
            )
        return Printout([repr(model)], model.summary())

    def modes_to_score(self, request: FitRequest) -> int:
        return super().modes_to_score(_scored(request))

    def held_out(self, request: FitRequest, score: str, dim: int) -> HeldOutScore:
        return super().held_out(_scored(request), score, dim)

    @property
    def _assign(self) -> Assignment | None:
        return assignment_of(self.shown) if isinstance(self.shown, Counts) else self.shown.assign

    def total_weight(self, lag: int) -> float:
        return float(self.shown[lag].sum())

    def model_inputs(self, data: Trajectories) -> Trajectories:
        """Labels stay as they are."""
        return data if self._assign is None else labels_from(self._assign, data)

    def labels(self, data: Trajectories) -> Trajectories:
        if self._assign is None:
            raise InputError(
                "No states are kept here to label frames with. They are kept by the store of `koopstream accumulate "
                "--states kmeans:100` and the like, and by a model that is fitted to it now."
            )
        return self.model_inputs(data)

    def sets(self, fitted: Callable[[], Any], data: Trajectories, n: int | None) -> Trajectories:
        model = fitted()
        if isinstance(model, RateModel) and n is not None:
            model = rate_model(self.shown, n, lags=model.lags if model.lags[0] else None)
        return (model if isinstance(model, RateModel) else metastable(model, n))(self.model_inputs(data))

    def sections(self, page: Page, lag: int | None, dim: int | None, data: Trajectories | None) -> None:
        with attempt("The rate model"):
            kinetics = Kinetics.of(self.shown, lag, dim=dim)
            slow_processes(page, kinetics)
            if kinetics.sets is not None:
                metastable_sets(page, kinetics.sets)
            observed_means(page, kinetics.model)
            page.begin_evidence()
            checks_of_states(page, kinetics)


@presentation_of.register(Metastable)
class SetsPresentation(Presentation):
    def sets(self, fitted: Callable[[], Any], data: Trajectories, n: int | None) -> Trajectories:
        if n is not None:
            raise InputError("--sets does not apply to saved sets. Leave it out.")
        sets = fitted()
        assign = sets.weights.assign if isinstance(sets, RateModel) else None
        return sets(data if assign is None else labels_from(assign, data))
