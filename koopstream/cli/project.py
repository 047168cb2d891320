"""`koopstream project`."""

import os
from functools import partial
from typing import Any

import click

from ..base.errors import InputError
from ..base.files import output_path
from ..data.trajectories import Trajectories
from ..engine.model import Model
from ..engine.store.result import Result, load
from ..studies.report.presentation import presentation_of
from . import options as flags
from .estimators import FITTING_OPTIONS, fit_request, model_flags
from .info import echo_description

_OF_MODES = ("dim", "scaling")


def _fitted(loaded: Any, options: dict[str, Any]) -> Any:
    """Fit a store, or check that a saved model is what the flags ask for."""
    if isinstance(loaded, Result):
        return presentation_of(loaded).estimator(fit_request(options))(loaded)
    honoured = {"dim"}
    if isinstance(loaded, Model) and options["lag"] == list(loaded.window or [loaded.lag]):
        honoured.add("lag")
    flags.refuse(set(FITTING_OPTIONS) - honoured, "to a saved model, which is fitted already, but only to its store")
    return loaded


def _projected(
    loaded: Any, data: Trajectories, write: str, n_sets: int | None, scaling: str | None, options: dict[str, Any]
) -> Any:
    presentation, fitted, dim = presentation_of(loaded), partial(_fitted, loaded, options), options["dim"]
    if write == "sets":
        flags.refuse(_OF_MODES, "to sets")
        return presentation.sets(fitted, data, n_sets)
    flags.refuse(["n_sets"], f"to {write}")
    if write == "labels":
        flags.refuse([*_OF_MODES, *FITTING_OPTIONS], "to labels")
        return presentation.labels(data)
    if not presentation.has_modes:
        flags.refuse([*_OF_MODES, "write"], "here, since this gives no slow modes")
        return fitted()(data)
    if not hasattr(model := fitted(), "transform"):
        raise InputError("Several lags are stored, and modes need one. Choose it with --lag, or use --write sets.")
    return model.transform(presentation.model_inputs(data), dim, scaling)


@click.command()
@click.argument("model_or_store", metavar="MODEL")
@click.argument("inputs", nargs=-1, required=True)
@click.option(
    "--output", "-o", required=True, metavar="FILE", help="Where the values go: .h5, .zarr, .npy, .csv, .txt or .dat."
)
@click.option(
    "--write",
    type=click.Choice(["modes", "labels", "sets"]),
    help="For counts or a Markov state model, also each frame's state or metastable set. Default: modes.",
)
@click.option(
    "--sets",
    "n_sets",
    type=click.IntRange(2),
    metavar="N",
    help="Write this many sets. Default: by the gap in the timescales.",
)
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
    write: str | None,
    n_sets: int | None,
    scaling: str | None,
    **options: Any,
) -> None:
    """Write the slow modes, the state or a committor at each frame of INPUTS.

    MODEL is a saved model, or a store to fit.
    """
    loaded = load(model_or_store)
    output_path(output, [os.path.realpath(os.path.expanduser(model_or_store))])
    data = flags.open_inputs(inputs, options)
    projected = _projected(loaded, data, write or ("sets" if n_sets else "modes"), n_sets, scaling, options)
    projected.write(output, overwrite=options["overwrite"], threads=options["threads"], progress=options["progress"])
    echo_description(projected, output, as_json=False)
