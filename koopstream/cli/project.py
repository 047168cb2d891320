"""`koopstream project`."""

import os
from typing import Any

import click

from ..base.errors import InputError
from ..base.files import output_path
from ..data.trajectories import Trajectories
from ..engine.model import Model
from ..engine.store.result import Result, load
from ..kinetics.rate_fit import rate_model
from ..kinetics.rate_model import RateModel
from ..linear.moments import Moments
from ..markov.by_state import Assignment, assignment_of, labels_from
from ..markov.counts import Counts
from ..markov.metastable import Metastable, metastable
from ..markov.model import MarkovModel
from . import options as flags
from .estimators import FITTING_OPTIONS, estimator_for, fit_request, model_flags
from .info import echo_description

_OF_MODES = ("dim", "scaling")


def _fitted(loaded: Any, options: dict[str, Any]) -> Any:
    """Fit a store, or check that a saved model is what the flags ask for."""
    if isinstance(loaded, Result):
        return estimator_for(loaded, fit_request(options))(loaded)
    honoured = {"dim"}
    if isinstance(loaded, Model) and options["lag"] == list(loaded.window or [loaded.lag]):
        honoured.add("lag")
    flags.refuse(set(FITTING_OPTIONS) - honoured, "to a saved model, which is fitted already, but only to its store")
    return loaded


def _assignment(loaded: Any) -> Assignment | None:
    """Return the function from frames to labels, if one is kept."""
    if isinstance(loaded, Counts):
        return assignment_of(loaded)
    return loaded.weights.assign if isinstance(loaded, RateModel) else getattr(loaded, "assign", None)


def _as_input(loaded: Any, data: Trajectories) -> Trajectories:
    """Return the data as the model takes it: as labels if it has states, and else as it is."""
    return data if (assign := _assignment(loaded)) is None else labels_from(assign, data)


def _lacks_states(wanted: str) -> InputError:
    return InputError(
        f"--write {wanted} needs counts, or the Markov state model that was fitted to them. Make those with "
        "`koopstream accumulate --states kmeans:100`."
    )


def labels_by(loaded: Any, data: Trajectories) -> Trajectories:
    """Return the state of each frame, by the states that counts or a Markov state model keep."""
    if not isinstance(loaded, Counts | MarkovModel):
        raise _lacks_states("labels")
    if _assignment(loaded) is None:
        raise InputError(
            "No states are kept here to label frames with. They are kept by the store of `koopstream accumulate "
            "--states kmeans:100` and the like, and by a model that is fitted to it now."
        )
    return _as_input(loaded, data)


def _sets(loaded: Any, n: int | None, options: dict[str, Any]) -> Metastable:
    if not isinstance(loaded, Counts | MarkovModel | Metastable):
        raise _lacks_states("sets")
    if isinstance(loaded, Metastable) and n is not None:
        raise InputError("--sets does not apply to saved sets. Leave it out.")
    model = _fitted(loaded, options)
    if isinstance(loaded, Counts) and isinstance(model, RateModel) and n is not None:
        return rate_model(loaded, n, lags=model.lags if model.lags[0] else None)
    return model if isinstance(model, Metastable) else metastable(model, n)


def _projected(
    loaded: Any, data: Trajectories, write: str, n_sets: int | None, scaling: str | None, options: dict[str, Any]
) -> Any:
    if write == "sets":
        flags.refuse(_OF_MODES, "to sets")
        return _sets(loaded, n_sets, options)(_as_input(loaded, data))
    flags.refuse(["n_sets"], f"to {write}")
    if write == "labels":
        flags.refuse([*_OF_MODES, *FITTING_OPTIONS], "to labels")
        return labels_by(loaded, data)
    if not isinstance(loaded, Moments | Counts | Model):
        flags.refuse([*_OF_MODES, "write"], "here, since this gives no slow modes")
        return _fitted(loaded, options)(data)
    dim = options["dim"]  # fitting takes it out of the options
    if not isinstance(model := _fitted(loaded, options), Model):
        raise InputError("Several lags are stored, and modes need one. Choose it with --lag, or use --write sets.")
    return model.transform(_as_input(loaded, data), dim, scaling)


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
