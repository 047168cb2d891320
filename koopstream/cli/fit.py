"""`koopstream fit` and `koopstream project`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import click

from .. import dga
from ..base.display import facts_of, printable
from ..base.errors import InputError
from ..dga.moments import DgaMoments
from ..dga.quantities import scalars, scalars_of_resamples
from ..models.compression import FLATTERED, compression_of, is_flattered
from ..models.koopman import koopman
from ..models.model import Model, summary_of
from ..models.msm import msm
from ..models.reversible import ivac, reversible_koopman, tica
from ..models.sparse import SparseModel, sparse_tica
from ..models.vamp import vamp
from ..moments.counts import Counts
from ..moments.moments import require_moments
from ..moments.result import Result, load, stored_lag, time_unit_of
from ..report.modes import closest_features
from ..report.rates import unit_of
from ..selection import estimators
from ..selection.cross_validation import cross_validate
from ..selection.resampling import Statistic, bootstrap
from ..selection.scores import SCORES, named_correlations
from . import options as flags
from .info import echo_description
from .weights import Weighting, open_weighted, weight_flags

MODELS: dict[str, estimators.Estimator] = {
    "tica": tica,
    "koopman": koopman,
    "reversible-koopman": reversible_koopman,
    "vamp": vamp,
    "ivac": ivac,
    "sparse-tica": sparse_tica,
    "msm": msm,
    "msm-direct": partial(msm, method="direct"),
    "msm-symmetrised": partial(msm, method="symmetrised"),
}
SOLUTIONS: dict[str, Callable[..., Any]] = {
    "committor": dga.committor,
    "backward-committor": dga.backward_committor,
    "mfpt-A": partial(dga.mfpt, to="A"),
    "mfpt-B": partial(dga.mfpt, to="B"),
    "stationary": dga.stationary,
}
_MODEL_OPTIONS = ("epsilon", "shrinkage", "rho", "n_nonzero", "standardize")
# Without --dim: the modes that are shown, and the fewer that are resampled or scored.
_MODES_SHOWN = 10
_MODES_CHECKED = 3

model_flags = flags.together(
    click.option(
        "--method",
        type=lambda text: text.replace("_", "-"),
        metavar="NAME",
        help=f"{', '.join(MODELS)}; for a store with states A and B: {', '.join(SOLUTIONS)}. Default: "
        "reversible-koopman if reweighted, else tica; msm for counts; the first that was accumulated.",
    ),
    click.option(
        "--lag", "--lags", "lag", type=flags.whole_numbers, metavar="N", help="A stored lag; for ivac, a list."
    ),
    click.option("--dim", type=click.IntRange(1), help="The number of modes."),
    click.option("--keep", type=flags.column_list, metavar="LIST", help="Use only these features of the store."),
    click.option("--equilibrium", is_flag=True, help="Use the reweighted moments, for ivac or sparse-tica."),
    click.option("--epsilon", type=float, help="Drop directions of less variance than this. Default: 1e-10."),
    click.option("--shrinkage", type=flags.number_or("auto"), help="For the reversible methods."),
    click.option("--rho", type=float, help="For sparse-tica: the penalty."),
    click.option("--n-nonzero", type=int, help="For sparse-tica: the number of features in a mode."),
    click.option("--standardize", is_flag=True, default=None, help="For sparse-tica: let units not matter."),
)


def _default_method(moments: Result) -> Callable[..., Any]:
    if not isinstance(moments, DgaMoments):
        return estimators.default_estimator(moments)
    held = tuple(quantity.replace("_", "-") for quantity in moments.quantities)
    for name, solution in SOLUTIONS.items():
        if name.startswith(held):
            return solution
    return dga.committor


def _method(moments: Result, name: str | None) -> Callable[..., Any]:
    if name is None:
        return _default_method(moments)
    known = SOLUTIONS if isinstance(moments, DgaMoments) else MODELS
    if name not in known:
        raise InputError(f"For this store, --method must be one of {', '.join(known)}; got {name!r}.")
    return known[name]


def _method_options(method: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """Take the methods' own flags out of `options`, and return those that were given."""
    given = {}
    for name in _MODEL_OPTIONS:
        value = options.pop(name)
        if value is None:
            continue
        if name not in inspect.signature(method).parameters:
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} does not apply to this method. Leave it out, or choose --method.")
        given[name] = value
    return given


def _estimator(moments: Result, options: dict[str, Any]) -> Callable[..., Any]:
    """Return a function from moments to a model or solution, taking its flags out of `options`."""
    lags = options.pop("lag")
    dim = options.pop("dim")
    keep = options.pop("keep")
    equilibrium = options.pop("equilibrium")
    method = _method(moments, options.pop("method"))
    given = _method_options(method, options)

    lag = lags
    if lags and method is not ivac:
        if len(lags) > 1:
            raise InputError("Only ivac takes several lags. Give --lag one.")
        lag = lags[0]
    if dim is None and method is sparse_tica:
        dim = 1

    def estimate(sample: Result, _lag: object = None) -> Any:  # `cross_validate` passes a lag, but the flag holds
        if equilibrium:
            sample = require_moments(sample, "--equilibrium").equilibrium
        if keep:
            sample = require_moments(sample, "--keep").select(keep)
        return estimators.fit(method, sample, lag, dim, **given)

    return estimate


def _load_moments(path: str) -> Result:
    moments = load(path)
    if not isinstance(moments, Result):
        raise InputError(f"{path} holds a model, not moments. Describe it with `koopstream info`.")
    return moments


def _interval_header(summary: dict[str, Any]) -> str:
    return f"{100 * summary['level']:g} % interval"


def _interval_cells(summary: dict[str, Any]) -> list[str]:
    return [f"{low:.5g} to {high:.5g}" for low, high in summary["intervals"]]


def _model_text(model: Model, shown: int, summary: dict[str, Any]) -> str:
    header = ["mode", "eigenvalue", f"timescale ({model.unit})"]
    eigenvalues = [value if value.imag else value.real for value in model.eigenvalues]
    columns: list[Any] = [range(1, shown + 1), eigenvalues, model.timescales]
    if "intervals" in summary:
        header.append(_interval_header(summary))
        columns.append(_interval_cells(summary))
    if isinstance(model, SparseModel):
        formulas = [model.formula(mode) for mode in range(len(model.eigenvalues))]
        header += ["dense", "formula"]
        columns += [model.dense_timescales, formulas]
    rows = list(zip(*columns, strict=False))  # the first column cuts the others to `shown`

    lines = [
        f"{model.method} at lag {model.lag} ({model.lag * model.time_step:g} {model.unit}), rank {model.rank}",
        flags.table(header, rows),
    ]
    if isinstance(model, SparseModel):
        lines.append(f"Loadings {facts_of(model)['loadings']}.")
    return "\n".join(lines)


def _originals_text(model: Model, moments: Result, dim: int) -> str:
    names, correlations = named_correlations(model, moments, dim)
    rows = [[mode, closest_features(names, values)] for mode, values in enumerate(correlations.T, 1)]
    return printable(flags.table(["mode", "correlates with (estimated)"], rows))


def _rates_text(found: dict[str, float], summary: dict[str, Any]) -> str:
    hint = "For values at each frame: koopstream project STORE INPUTS -o FILE"
    if not found:
        return hint
    header = ["quantity", "value", "unit"]
    rows = [[name.replace("_", " "), value, unit_of(name, summary["unit"])] for name, value in found.items()]
    if "intervals" in summary:
        header.append(_interval_header(summary))
        for row, cell in zip(rows, _interval_cells(summary), strict=False):
            row.append(cell)
    return f"{flags.table(header, rows)}\n{hint}"


@click.command()
@click.argument("store")
@click.argument("inputs", nargs=-1)
@model_flags
@click.option(
    "--score", type=click.Choice(list(SCORES), case_sensitive=False), help="Cross-validate over the stored folds."
)
@click.option(
    "--bootstrap", "resamples", type=int, metavar="N", help="Give intervals from this many resamples of the folds."
)
@click.option("--level", default=0.95, show_default=True, help="Of the intervals.")
@click.option("--seed", default=0, help="Of the resamples.")
@click.option("--output", "-o", metavar="FILE", help="Save the model here.")
@flags.overwrite_flag
@flags.json_flag
@weight_flags
@flags.input_flags
def fit(
    store: str,
    inputs: tuple[str, ...],
    score: str | None,
    resamples: int | None,
    level: float,
    seed: int,
    output: str | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Estimate a model, or rates, from STORE.

    No frames are read, unless --bootstrap must redo a second pass: then give the INPUTS again, with their flags.
    """
    moments = _load_moments(store)
    if score and isinstance(moments, DgaMoments):
        raise InputError("--score is for models of slow modes, and this store holds sums for committors.")
    lags = options["lag"]
    dim = options["dim"]
    estimate = _estimator(moments, options)
    model = estimate(moments)
    if output:
        model.save(output, overwrite=overwrite)

    def intervals(statistic: Statistic, n: int) -> dict[str, Any]:
        data, weights = open_weighted(inputs, options) if inputs else (None, Weighting())
        resampled = bootstrap(statistic, moments, n=n, seed=seed, data=data, **weights)
        low, high = resampled.interval(level, scale="log")
        return {"intervals": list(zip(low, high, strict=True)), "level": level, "failed": len(resampled.failures)}

    summary: dict[str, Any]
    if isinstance(moments, DgaMoments):
        lag = stored_lag(moments, lags and lags[0])
        found = scalars(moments, lag)
        if resamples and not found:
            raise InputError("This store has no rate or passage time to resample. Add rate or mfpt to --quantities.")
        summary = {"lag": lag, "unit": time_unit_of(moments), **found}
        if resamples:
            streamed = lambda sample: list(scalars(sample, lag).values())  # noqa: E731
            summary |= intervals(streamed if inputs else scalars_of_resamples(moments, lag), resamples)
        text = _rates_text(found, summary)
    else:
        summary = summary_of(model)
        most_modes = _MODES_CHECKED if resamples or score else _MODES_SHOWN
        shown = dim or min(len(model.eigenvalues), most_modes)
        if resamples:
            summary |= intervals(lambda sample: estimate(sample).timescales[:shown], resamples)
        text = _model_text(model, shown, summary)
        if compression := compression_of(moments):
            summary["leading"] = compression.leading(
                model, require_moments(moments, "fit"), dim=min(shown, dim or _MODES_CHECKED)
            )
            text += "\n" + _originals_text(model, moments, min(shown, _MODES_CHECKED))
        if is_flattered(moments):
            summary["note"] = FLATTERED
            text += "" if score else f"\n{FLATTERED}"
        if score:
            scores = cross_validate(estimate, moments, model.lag, dim=shown, score=score)
            summary["scores"] = {"score": score, "dim": shown, "train": scores.train, "test": scores.test}
            text += f"\n{scores!r}"

    if as_json:
        flags.echo_json(summary)
    else:
        click.echo(text)


@click.command()
@click.argument("model_or_store", metavar="MODEL")
@click.argument("inputs", nargs=-1, required=True)
@click.option("--output", "-o", required=True, metavar="FILE", help="Where the values go: .h5, .zarr or .npy.")
@model_flags
@click.option("--scaling", type=click.Choice(["kinetic", "commute"]))
@flags.input_flags
@flags.overwrite_flag
@flags.threads_flag
@flags.progress_flag
def project(model_or_store: str, inputs: tuple[str, ...], output: str, scaling: str | None, **options: Any) -> None:
    """Write the slow modes, or a committor, at each frame of INPUTS. MODEL is a saved model, or a store to fit."""
    loaded = load(model_or_store)
    data = flags.open_inputs(inputs, options)
    dim = options["dim"]
    if isinstance(loaded, Result):
        estimate = _estimator(loaded, options)
        model = estimate(loaded)
    else:
        model = loaded
    if isinstance(loaded, Counts) and loaded.states is not None:
        data = loaded.states(data)
    projected = model.transform(data, dim, scaling) if isinstance(model, Model) else model(data)
    projected.write(output, overwrite=options["overwrite"], threads=options["threads"], progress=options["progress"])
    echo_description(projected, output, as_json=False)
