"""`koopstream fit` and `koopstream project`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from ..base.errors import InputError
from ..models.koopman import koopman
from ..models.model import Model
from ..models.reversible import reversible_koopman, tica
from ..moments.result import Result, load
from . import options as flags
from .info import echo_description

METHODS: dict[str, Callable[..., Any]] = {"tica": tica, "koopman": koopman, "reversible-koopman": reversible_koopman}
_SHOWN = 10

model_flags = flags.together(
    click.option(
        "--method",
        type=lambda text: text.replace("_", "-"),
        metavar="NAME",
        help=f"One of {', '.join(METHODS)}. Default: reversible-koopman for a reweighted store, else tica.",
    ),
    click.option("--lag", type=int, help="A stored lag; needed if there are several."),
    click.option("--dim", type=int, help="The number of modes."),
    click.option("--epsilon", type=float, help="Drop directions of less variance than this. Default: 1e-10."),
)


def default_method(moments: Result) -> str:
    return "reversible-koopman" if moments._settings.get("reweight") else "tica"


def _estimator(moments: Any, options: dict[str, Any]) -> Callable[..., Any]:
    """Return the estimator with its options, taking their flags out of `options`."""
    method = options.pop("method") or default_method(moments)
    if method not in METHODS:
        raise InputError(f"--method must be one of {', '.join(METHODS)}; got {method!r}.")
    return partial(METHODS[method], **{key: value for key in ("epsilon",) if (value := options.pop(key)) is not None})


def _load_moments(path: str) -> Result:
    moments = load(path)
    if not isinstance(moments, Result):
        raise InputError(f"{path} holds a model, not moments. Describe it with `koopstream info`.")
    return moments


@click.command()
@click.argument("store")
@model_flags
@click.option("--output", "-o", metavar="FILE", help="Save the model here.")
@flags.overwrite_flag
@flags.json_flag
def fit(
    store: str, lag: int | None, dim: int | None, output: str | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """Estimate a model from the moments in STORE. No frames are read."""
    moments = _load_moments(store)
    model = _estimator(moments, options)(moments, lag, dim=dim)
    if output:
        model.save(output, overwrite=overwrite)
    if as_json:
        flags.echo_json(model._summary())
        return
    shown = dim or _SHOWN
    click.echo(f"{model.method} at lag {model.lag} ({model.lag * model.time_step:g} {model.unit}), rank {model.rank}")
    rows = zip(
        range(1, shown + 1), (v if v.imag else v.real for v in model.eigenvalues), model.timescales, strict=False
    )
    click.echo(flags.table(["mode", "eigenvalue", f"timescale ({model.unit})"], list(rows)))


@click.command()
@click.argument("model_or_store", metavar="MODEL")
@click.argument("inputs", nargs=-1, required=True)
@click.option("--output", "-o", required=True, metavar="FILE", help="Where the projection goes: .h5, .zarr or .npy.")
@model_flags
@click.option("--scaling", type=click.Choice(["kinetic", "commute"]))
@flags.input_flags
@flags.overwrite_flag
@flags.threads_flag
@flags.progress_flag
def project(
    model_or_store: str,
    inputs: tuple[str, ...],
    output: str,
    lag: int | None,
    dim: int | None,
    scaling: str | None,
    **options: Any,
) -> None:
    """Write INPUTS projected onto the slow modes of MODEL: a saved model, or a store to fit one from."""
    model, data = load(model_or_store), flags.open_inputs(inputs, options)
    if isinstance(model, Result):
        model = _estimator(model, options)(model, lag, dim=dim)
    projected = model.transform(data, dim, scaling) if isinstance(model, Model) else model(data)
    projected.write(output, **{key: options[key] for key in ("overwrite", "threads", "progress")})
    echo_description(projected, output, as_json=False)
