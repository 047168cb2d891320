"""The flags for what goes with the frames: their weights, those of their paths, and observables."""

import glob
import os
from collections.abc import Sequence
from typing import Any, TypedDict

import click
import numpy as np

from ..base.errors import InputError
from ..data.columns import ColumnsLike, find_columns
from ..data.opening import open
from ..data.opening.parts import place_of
from ..data.opening.paths import files_of, holds_atoms
from ..data.suspects import of_a_bias
from ..data.trajectories import Trajectories
from ..engine.passes.bias import bias_weights
from ..engine.passes.setup import PerFrame
from ..io.tables.table import TableReader
from .options import column_list, compressed, grouped, open_inputs, together


class Weighting(TypedDict, total=False):
    weights: PerFrame | None
    path_weights: PerFrame | None


frame_weight_flags = together(
    click.option(
        "--weights",
        multiple=True,
        metavar="FILES",
        help="A weight for each stored frame; --join, --parts, --skip and --stride apply. Or one for each "
        "trajectory, in a file or as 0.5,2,1.",
    ),
    click.option(
        "--bias",
        type=column_list,
        metavar="COLUMN",
        help="Weigh frames by exp(bias / kT). It is a column of the inputs, and then no feature; or of --weights.",
    ),
    click.option("--kT", "kT", type=float, help="Thermal energy, in the unit of the bias: 2.494 for kJ/mol at 300 K."),
)
weight_flags = together(
    frame_weight_flags,
    click.option(
        "--path-weights",
        multiple=True,
        metavar="FILES|COLUMN",
        help="For each stored frame of a biased run, the log-weight of the path since the frame before.",
    ),
)
observables_flag = click.option(
    "--observables",
    multiple=True,
    metavar="FILES|COLUMNS|NAMES",
    help="Values to average at equilibrium and by set: files, columns of the inputs, or as --features.",
)


def _numbers(arguments: Sequence[str]) -> list[float] | None:
    """Read "0.5,2", unless there is a file of that name."""
    try:
        return None if any(map(os.path.exists, arguments)) else [float(x) for x in ",".join(arguments).split(",")]
    except ValueError:
        return None


def _from_files(arguments: Sequence[str], options: dict[str, Any], columns: slice | None = None) -> Trajectories:
    parts = options["parts"]
    if parts and not any(place_of(path, parts) for argument in arguments for path in files_of(argument)):
        parts = None  # they are in one piece
    checks = {name: options[name] for name in ("ignore_time", "unchecked")}
    return open(grouped(arguments, options["join"]), parts=parts, columns=columns, **checks)


def _clocks(data: Trajectories) -> tuple[int, ...]:
    """Return the columns that count time in a table without a header."""
    table = data.source.readers[0].leaves()[0]
    return tuple(range(len(table.dialect.unnamed_clocks))) if isinstance(table, TableReader) else ()


def _take_columns(
    inputs: Sequence[str], options: dict[str, Any], wanted: dict[str, ColumnsLike]
) -> tuple[Trajectories, Trajectories, dict[str, np.ndarray]]:
    """Open the inputs without the columns that some flags name, and with them. Return their numbers too."""
    columns, trig, compress = options["columns"], options["trig"], options["compress"]
    options.update(columns=slice(None), trig=None, compress=None)  # with any time that has no header
    everything = open_inputs(inputs, options)
    taken = {flag: find_columns(names, everything.feature_names, flag) for flag, names in wanted.items()}
    left_out = [*np.concatenate(list(taken.values())), *of_a_bias(everything.feature_names), *_clocks(everything)]
    others = np.setdiff1d(np.arange(everything.n_features), left_out)
    data = compressed(open(everything, columns=others if columns is None else columns, trig=trig), compress)
    return data, everything, taken


def _names_files(argument: str) -> bool:
    return os.sep in argument or bool(glob.glob(os.path.expanduser(argument)))


def open_weighted(inputs: Sequence[str], options: dict[str, Any]) -> tuple[Trajectories, Weighting]:
    """Open the inputs and their weights, taking the flags of both out of `options`."""
    weights, paths, bias, kT = (options.pop(name) for name in ("weights", "path_weights", "bias", "kT"))
    if (bias is None) != (kT is None) or (bias and weights and _numbers(weights)):
        raise InputError("--bias and --kT go together, and not with numbers as --weights.")
    view = {name: options[name] for name in ("skip", "stride")}
    found: Weighting = {}
    wanted: dict[str, ColumnsLike] = {"--bias": bias} if bias and not weights else {}
    if len(paths) == 1 and not _names_files(paths[0]):
        wanted["--path-weights"] = column_list(paths[0])
    elif paths:
        found["path_weights"] = open(_from_files(paths, options), **view)
    are_files = weights and _numbers(weights) is None
    stored_weights = _from_files(weights, options, slice(None) if bias else None) if are_files else None

    if wanted:
        data, everything, taken = _take_columns(inputs, options, wanted)
        if "--bias" in taken:
            found["weights"] = bias_weights(everything, taken["--bias"], kT=kT)
        if "--path-weights" in taken:
            found["path_weights"] = open(everything, columns=taken["--path-weights"])
    else:
        data = open_inputs(inputs, options)
    if stored_weights is not None:
        fits_as_it_is = stored_weights.lengths in ([len(data)], data.lengths)
        in_view = stored_weights if fits_as_it_is else open(stored_weights, **view)
        found["weights"] = bias_weights(in_view, bias, kT=kT) if bias else in_view
    elif weights:
        found["weights"] = _numbers(weights)
    return data, found


def are_md_files(inputs: Sequence[str], options: dict[str, Any]) -> bool:
    return holds_atoms(inputs, {name: value for name, value in options.items() if value})


def open_observables(inputs: Sequence[str], options: dict[str, Any]) -> Trajectories | None:
    """Open what --observables names, and take that flag alone out of `options`."""
    if not (named := options.pop("observables")):
        return None
    if all(os.path.exists(each) or glob.glob(os.path.expanduser(each)) for each in named):
        return open(_from_files(named, options), skip=options["skip"], stride=options["stride"])
    plain = options | {"columns": None, "trig": None, "compress": None, "resolution": None}
    if are_md_files(inputs, options):
        return open_inputs(inputs, plain | {"features": named})
    return open_inputs(inputs, plain | {"columns": column_list(",".join(named))})
