"""What `koopstream fit` prints of one store. The text and the JSON show the same table of estimates."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..base.display import printable, text_table
from ..base.errors import InputError, collecting_warnings
from ..base.estimates import Estimates
from ..dga.estimates import with_ends
from ..dga.moments import DgaMoments
from ..dga.quantities import resampled_scalars, scalar_rows
from ..dga.steps import held_out_steps
from ..engine.model import PCA, Model
from ..engine.resampling.bootstrap import LEVEL, Bootstrap, bootstrap, ends_of
from ..engine.store.result import NeedsOwnWeights, Result, stored_lag
from ..kinetics.approximate import approximate_resamples
from ..kinetics.cross_validation import cross_validate, held_out_texts, score_estimates
from ..kinetics.rate_model import RateModel
from ..kinetics.scores import named_correlations
from ..linear.compression import compression_of
from ..linear.moments import Moments
from ..linear.sparse import SparseModel
from ..studies.report.linear_sections import closest_features
from .estimators import MODES_CHECKED, FitRequest, Method, estimator_for

_MODES_SHOWN = 10


@dataclass(frozen=True)
class IntervalRequest:
    n: int
    level: float
    approximate: bool
    options: Mapping[str, Any]  # of `bootstrap`: the seed, and `data` and its weights if they were given again


@dataclass
class Printout:
    lines: list[str]
    summary: dict[str, Any]

    def add_table(self, columns: Mapping[str, list[str]], estimates: Estimates) -> None:
        """The first column cuts the others. Below them come the doubts on the `estimates`."""
        self.lines.append(text_table(list(columns), list(zip(*columns.values(), strict=False))))
        self.lines += [f"Doubt: {doubt}" for doubt in estimates.doubt_lines().values()]
        self.summary["estimates"] = estimates.as_json()

    def add_resampling(self, rows: Estimates, resampled: Bootstrap, level: float) -> None:
        self.summary |= {"intervals": [row.numbers[1:] for row in rows], "level": level}
        self.summary |= {"failed": len(resampled.failures), "approximation": resampled.approximation}
        self.lines.append(f"In brackets are {100 * level:g} % intervals.")
        if resampled.approximation:
            self.lines.append(f"They are approximate: {resampled.approximation}.")


def printout_of(
    store: Result, model: Any, request: FitRequest, intervals: IntervalRequest, score: str | None
) -> Printout:
    if isinstance(store, DgaMoments):
        return _of_dga(store, stored_lag(store, request.lag), intervals, score)
    if not isinstance(model, RateModel):
        return _of_modes(store, model, request, intervals, score)
    if score or intervals.level != LEVEL:
        raise InputError("A rate model has its own 95 % intervals, and no score. For a Markov model, give --lag one.")
    return Printout([repr(model)], model.summary())


def _resampled(store: Result, model: Model, estimator: Method, dim: int, intervals: IntervalRequest) -> Bootstrap:
    options = {"n": intervals.n, **intervals.options}
    if model.method == PCA:
        return bootstrap(lambda sample: estimator(sample).eigenvalues[:dim], store, **options)
    if not intervals.approximate:
        with suppress(NeedsOwnWeights):  # only a resample shows whether the estimator uses a second pass
            return bootstrap(lambda sample: estimator(sample).fitted.timescales[:dim], store, **options)
    return approximate_resamples(store, estimator, {model.lag: model}, dim, **options)


def _columns(model: Model, estimates: Estimates, dim: int) -> dict[str, list[str]]:
    numbers = [str(number) for number in range(1, dim + 1)]
    if model.method == PCA:
        return {"component": numbers, "variance": estimates.texts("variance")}
    columns = {
        "mode": numbers,
        "eigenvalue": estimates.texts("eigenvalue"),
        "imaginary part": estimates.texts("eigenvalue_imag"),
        f"timescale ({model.unit})": estimates.texts("timescale"),
        "dense": estimates.texts("dense_timescale"),
    }
    if isinstance(model, SparseModel):
        columns["formula"] = [model.formula(mode) for mode in range(len(model.eigenvalues))]
    return {heading: cells for heading, cells in columns.items() if cells}


def _of_modes(
    store: Result, model: Model, request: FitRequest, intervals: IntervalRequest, score: str | None
) -> Printout:
    dim = request.dim or min(len(model.eigenvalues), MODES_CHECKED if intervals.n or score else _MODES_SHOWN)
    title = f"{model.method} at lag {model.lag} ({model.lag * model.time_step:g} {model.unit}), rank {model.rank}"
    printout, estimates, estimator = Printout([title], model.summary()), model.estimates, estimator_for(store, request)
    quantity, n_shown = "variance" if model.method == PCA else "timescale", min(dim, len(model.eigenvalues))
    resampled = _resampled(store, model, estimator, n_shown, intervals) if intervals.n else None
    if resampled is not None:
        estimates = estimates.with_intervals(quantity, ends_of(resampled, "log", intervals.level))
    printout.add_table(_columns(model, estimates, dim), estimates)
    if resampled is not None:
        printout.add_resampling(Estimates(estimates.only(quantity)[:n_shown]), resampled, intervals.level)

    if isinstance(model, SparseModel):
        printout.lines.append(f"Loadings {model.description()['loadings']}.")
    if isinstance(store, Moments) and (compression := compression_of(store)):
        printout.summary["leading"] = compression.leading(model, store, dim=request.dim or min(dim, MODES_CHECKED))
        names, correlations = named_correlations(model, store, min(dim, MODES_CHECKED))
        rows = [[mode, closest_features(names, values)] for mode, values in enumerate(correlations.T, 1)]
        printout.lines.append(printable(text_table(["mode", "correlates with (estimated)"], rows)))
    if score:
        scores = cross_validate(estimator, store, model.lag, dim=dim, score=score)
        printout.summary["scores"] = {"score": score, "dim": dim, "train": scores.train, "test": scores.test}
        printout.summary["estimates"] += scores.estimates.as_json()
        printout.lines.append(repr(scores))
    return printout


def _of_dga(store: DgaMoments, lag: int, intervals: IntervalRequest, score: str | None) -> Printout:
    with collecting_warnings() as notes:
        found = scalar_rows(store, lag)
    if intervals.n and not found:
        raise InputError("This store has no rate or passage time to resample. Add rate or mfpt to --quantities.")
    resampled = resampled_scalars(store, [lag], n=intervals.n, **intervals.options) if intervals.n else None
    ends = None if resampled is None else ends_of(resampled, "log", intervals.level)[0]
    estimates = with_ends(found.values(), ends)

    values = {key: row.numbers[0] for key, row in zip(found, estimates, strict=True)}
    summary = {"lag": lag, "unit": store.time_unit, **values, "warnings": list(dict.fromkeys(notes)), "estimates": []}
    printout = Printout([], summary)
    if found:
        columns = {"quantity": [row.name for row in estimates], "value": [row.text for row in estimates]}
        printout.add_table(columns, estimates)
    if resampled is not None:
        printout.add_resampling(estimates, resampled, intervals.level)
    printout.lines.append("For values at each frame: koopstream project STORE INPUTS -o FILE")
    if score:
        steps = held_out_steps(store, lag)
        rows = score_estimates(steps)
        printout.summary["scores"] = {"score": score, "test": steps}
        printout.summary["estimates"] += rows.as_json()
        printout.lines.append(
            f"Held-out mean squared step of the committor over {len(steps)} splits: {held_out_texts(rows)[0]}. "
            "Lower is better."
        )
    return printout
