"""The flags that weigh frames and paths."""

from collections.abc import Sequence
from typing import Any

import click
import numpy as np

from ..base.errors import InputError
from ..data.columns import find_columns
from ..data.trajectories import Trajectories
from ..opening import open
from ..passes.bias import bias_weights
from .options import column_list, compressed, grouped, open_inputs, together

weight_flags = together(
    click.option(
        "--weights",
        multiple=True,
        metavar="FILES",
        help="One for each stored frame; --join, --skip and --stride apply.",
    ),
    click.option(
        "--bias", type=column_list, metavar="COLUMN", help="Weigh frames by exp(bias / kT); it is no feature."
    ),
    click.option("--kT", "kT", type=float, help="In the unit of the bias: 2.494 for kJ/mol at 300 K."),
)


def open_weighted(inputs: Sequence[str], options: dict[str, Any]) -> tuple[Trajectories, Any]:
    """Open the inputs and their weights, taking the flags of both out of `options`."""
    files, bias, kT = (options.pop(name) for name in ("weights", "bias", "kT"))
    if (bias is None) != (kT is None) or (bias and files):
        raise InputError("--bias and --kT go together, and not with --weights.")
    if bias is None:
        view = {name: options[name] for name in ("skip", "stride", "ignore_time")}
        weights = open(grouped(files, options["join"]), **view) if files else None
        return open_inputs(inputs, options), weights
    columns, trig, compress = options["columns"], options["trig"], options["compress"]
    options["columns"] = options["trig"] = options["compress"] = None
    everything = open_inputs(inputs, options)
    biases = find_columns(bias, everything.feature_names, "--bias")
    kept = np.setdiff1d(np.arange(everything.n_features), biases) if columns is None else columns
    return compressed(open(everything, columns=kept, trig=trig), compress), bias_weights(everything, biases, kT=kT)
