"""How the command line and the report show moments."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ...base.display import printable, text_table
from ...base.errors import InputError
from ...data.trajectories import Trajectories
from ...engine.model import Model
from ...engine.resampling.second_pass import job_of
from ...engine.store.result import check_stride
from ...kinetics.estimators import Estimator, default_estimator, fit
from ...kinetics.scores import named_correlations
from ...linear.compression import compression_of
from ...linear.koopman import koopman
from ...linear.moments import Moments
from ...linear.pca import pca
from ...linear.reversible import ivac, reversible_koopman, tica
from ...linear.sparse import SparseModel, sparse_tica
from ...linear.vamp import vamp
from ..linear_check import compare_with_states
from .linear_sections import LOWER_BOUND, closest_features, linear_processes
from .model_presentation import MODES_CHECKED, ModesPresentation
from .page import Page, attempt
from .presentation import FitRequest, Printout, presentation_of


@presentation_of.register(Moments)
class MomentsPresentation(ModesPresentation):
    shown: Moments
    holds = "moments"
    methods: ClassVar = {
        "tica": tica,
        "koopman": koopman,
        "reversible-koopman": reversible_koopman,
        "vamp": vamp,
        "ivac": ivac,
        "sparse-tica": sparse_tica,
        "pca": pca,
    }

    def default_method(self) -> Estimator:
        return default_estimator(self.shown)

    def estimator(self, request: FitRequest) -> Estimator:
        method = self.method(request)
        lag = request.lags if method is ivac else request.lag
        dim = request.dim or (1 if method is sparse_tica else None)

        def estimate(sample: Moments, _lag: object = None) -> Model:
            sample = sample.equilibrium if request.equilibrium else sample
            return fit(method, sample.select(request.keep) if request.keep else sample, lag, dim, **request.options)

        return estimate

    def total_weight(self, lag: int) -> float:
        return float(self.shown[lag].weight)

    def more_columns(self, model: Model) -> dict[str, Sequence[Any]]:
        if not isinstance(model, SparseModel):
            return {}
        formulas = [model.formula(mode) for mode in range(len(model.eigenvalues))]
        return {"dense": list(model.dense_timescales), "formula": formulas}

    def add_details(self, printout: Printout, model: Model, dim: int) -> None:
        if isinstance(model, SparseModel):
            printout.lines.append(f"Loadings {model.description()['loadings']}.")
        if compression := compression_of(self.shown):
            printout.summary["leading"] = compression.leading(model, self.shown, dim=dim)
            names, correlations = named_correlations(model, self.shown, min(dim, MODES_CHECKED))
            rows = [[mode, closest_features(names, values)] for mode, values in enumerate(correlations.T, 1)]
            printout.lines.append(printable(text_table(["mode", "correlates with (estimated)"], rows)))

    def check_frames(self, data: Trajectories) -> Trajectories:
        moments, record = self.shown, self.shown.record
        if record.settings.weights or record.settings.has_path_weights:
            return super().check_frames(data)
        check_stride(moments, data, "The moments")
        try:
            runs = job_of(moments, data, {}, moments.lags).recognise(record)
        except InputError as error:
            raise InputError(
                f"INPUTS are not what this store was made from: {error}. Give the same, with the same flags."
            ) from None
        return Trajectories(data[runs].source, record.dt, record.unit, data.notes)

    def sections(self, page: Page, lag: int | None, dim: int | None, data: Trajectories | None) -> None:
        with attempt("The linear model"):
            if (found := linear_processes(page, self.shown, lag, dim)) is None:
                return
            if data is not None:
                compare_with_states(data, page, found)
            elif np.isfinite(found.processes[0].timescale):
                page.heading("Is a linear model enough?")
                page.finding(
                    f"{LOWER_BOUND} To compare with states on these modes, give this command the inputs and their "
                    "flags again."
                )
