"""`koopstream fit` and `koopstream project`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import click

from .. import dga
from ..base.display import facts_of
from ..base.errors import InputError
from ..dga.moments import DgaMoments
from ..dga.quantities import scalars
from ..models.koopman import koopman
from ..models.model import Model, summary_of
from ..models.msm import msm
from ..models.reversible import ivac, reversible_koopman, tica
from ..models.sparse import SparseModel, sparse_tica
from ..models.vamp import vamp
from ..moments.counts import Counts
from ..moments.moments import require_moments
from ..moments.result import Result, load, stored_lag, time_unit_of
from ..selection import estimators
from ..selection.cross_validation import cross_validate
from ..selection.resampling import bootstrap
from ..selection.scores import SCORES
from . import options as flags
from .info import echo_description

MODELS: dict[str, Callable[..., Any]] = {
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
_SHOWN = 10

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
    held = [quantity.replace("_", "-") for quantity in moments.quantities]
    return next((SOLUTIONS[name] for name in SOLUTIONS if name.startswith(tuple(held))), dga.committor)


def _estimator(moments: Result, options: dict[str, Any]) -> Callable[[Any], Any]:
    """Return a function from moments to a model or solution, taking its flags out of `options`."""
    method, lags, dim, keep, equilibrium = (
        options.pop(name) for name in ("method", "lag", "dim", "keep", "equilibrium")
    )
    known = SOLUTIONS if isinstance(moments, DgaMoments) else MODELS
    if method not in (None, *known):
        raise InputError(f"For this store, --method must be one of {', '.join(known)}; got {method!r}.")
    function = known[method] if method else _default_method(moments)
    given = {name: value for name in _MODEL_OPTIONS if (value := options.pop(name)) is not None}
    if foreign := [name for name in given if name not in inspect.signature(function).parameters]:
        raise InputError(
            f"--{foreign[0].replace('_', '-')} does not apply to this method. Leave it out, or choose --method."
        )
    if lags and len(lags) > 1 and function is not ivac:
        raise InputError("Only ivac takes several lags. Give --lag one.")
    lag = lags if function is ivac else lags and lags[0]

    def estimate(sample: Any, *_: Any) -> Any:
        sample = require_moments(sample, "--equilibrium").equilibrium if equilibrium else sample
        sample = require_moments(sample, "--keep").select(keep) if keep else sample
        return estimators.fit(function, sample, lag, dim or (1 if function is sparse_tica else None), **given)

    return estimate


def _load_moments(path: str) -> Result:
    moments = load(path)
    if not isinstance(moments, Result):
        raise InputError(f"{path} holds a model, not moments. Describe it with `koopstream info`.")
    return moments


def _model_text(model: Model, shown: int, summary: dict[str, Any]) -> str:
    header = ["mode", "eigenvalue", f"timescale ({model.unit})"]
    columns: list[Any] = [range(1, shown + 1), [v if v.imag else v.real for v in model.eigenvalues], model.timescales]
    if "intervals" in summary:
        header.append(f"{100 * summary['level']:g} % interval")
        columns.append([f"{low:.5g} to {high:.5g}" for low, high in summary["intervals"]])
    if isinstance(model, SparseModel):
        header += ["dense", "formula"]
        columns += [model.dense_timescales, [model.formula(mode) for mode in range(len(model.eigenvalues))]]
    lines = [
        f"{model.method} at lag {model.lag} ({model.lag * model.time_step:g} {model.unit}), rank {model.rank}",
        flags.table(header, list(zip(*columns, strict=False))),
    ]
    return "\n".join(lines + ([f"Loadings {facts_of(model)['loadings']}."] if isinstance(model, SparseModel) else []))


def _rates_text(found: dict[str, float], summary: dict[str, Any]) -> str:
    rows: list[list[Any]] = [
        [name.replace("_", " "), value, ("1 / " if name in ("flux", "rate") else "") + summary["unit"]]
        for name, value in found.items()
    ]
    for row, (low, high) in zip(rows, summary.get("intervals", ()), strict=False):
        row.append(f"{low:.5g} to {high:.5g}")
    header = ["quantity", "value", "unit"] + (
        [f"{100 * summary['level']:g} % interval"] if "intervals" in summary else []
    )
    hint = "For values at each frame: koopstream project STORE INPUTS -o FILE"
    return f"{flags.table(header, rows)}\n{hint}" if rows else hint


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
@flags.weight_flags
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
    moments, lags, dim = _load_moments(store), options["lag"], options["dim"]
    estimate = _estimator(moments, options)
    model = estimate(moments)
    if output:
        model.save(output, overwrite=overwrite)
    if isinstance(moments, DgaMoments):
        lag = stored_lag(moments, lags and lags[0])
        found = scalars(moments, lag)
        if resamples and not found:
            raise InputError("This store has no rate or passage time to resample. Add rate or mfpt to --quantities.")
        summary: dict[str, Any] = {"lag": lag, "unit": time_unit_of(moments), **found}
    else:
        summary, shown = summary_of(model), dim or min(len(model.eigenvalues), 3 if resamples or score else _SHOWN)

    def statistic(sample: Any) -> Any:
        return (
            list(scalars(sample, lag).values())
            if isinstance(sample, DgaMoments)
            else estimate(sample).timescales[:shown]
        )

    if resamples:
        data, weights = flags.open_weighted(inputs, options) if inputs else (None, None)
        resampled = bootstrap(statistic, moments, n=resamples, seed=seed, data=data, weights=weights)
        summary |= {
            "intervals": list(zip(*resampled.interval(level), strict=True)),
            "level": level,
            "failed": len(resampled.failures),
        }
    text = _rates_text(found, summary) if isinstance(moments, DgaMoments) else _model_text(model, shown, summary)
    if score:
        if isinstance(moments, DgaMoments):
            raise InputError("--score is for models of slow modes, and this store holds sums for committors.")
        scores = cross_validate(estimate, moments, model.lag, dim=shown, score=score)
        summary["scores"], text = (
            {"score": score, "dim": shown, "train": scores.train, "test": scores.test},
            f"{text}\n{scores!r}",
        )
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
    model = loaded = load(model_or_store)
    data, dim = flags.open_inputs(inputs, options), options["dim"]
    if isinstance(loaded, Result):
        model = _estimator(loaded, options)(loaded)
    if isinstance(loaded, Counts) and loaded.states is not None:
        data = loaded.states(data)
    projected = model.transform(data, dim, scaling) if isinstance(model, Model) else model(data)
    projected.write(output, **{key: options[key] for key in ("overwrite", "threads", "progress")})
    echo_description(projected, output, as_json=False)
