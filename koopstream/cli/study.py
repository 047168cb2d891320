"""`koopstream study`."""

from collections.abc import Sequence
from typing import Any

import click

from ..engine.passes.setup import PerFrame
from ..studies.step import LABELS
from ..studies.study import study as run_study
from . import options as flags
from .weights import are_md_files, frame_weight_flags, observables_flag, open_observables, open_weighted


def _weights(inputs: Sequence[str], options: dict[str, Any]) -> PerFrame | None:
    """Take the flags of the weights out of `options`, and a bias out of the columns."""
    given = {name: options.pop(name) for name in ("weights", "bias", "kT")}
    if not any(given.values()):
        return None
    plain = options | given | {"path_weights": (), "trig": None, "compress": None}
    if are_md_files(inputs, options) and not options["features"]:
        plain["features"] = ("coordinates",)  # never computed; it only makes the files open
    data, found = open_weighted(inputs, plain)
    if given["bias"] and not given["weights"]:
        options["columns"] = options["columns"] or data.feature_names
    return found["weights"]


def _states(text: str) -> int | str:
    return text if text == LABELS else int(text)


def _sets(text: str) -> int | list[list[int]]:
    return [list(flags.whole_numbers(each)) for each in text.split("/")] if "/" in text else int(text)


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@click.option("--output", "-o", required=True, metavar="FOLDER", help="Where the report, tables and stores go.")
@click.option("--lag", type=int, help="The first lag, in frames. Default: where the timescales level off.")
@click.option("--dim", type=int, help="The number of slow coordinates. Default: by held-out scores.")
@click.option(
    "--states",
    type=_states,
    metavar="N|labels",
    help="The number of states, or 'labels' if INPUTS are labelled already. Default: by held-out scores.",
)
@click.option(
    "--sets",
    type=_sets,
    metavar="N|LISTS",
    help="The number of metastable sets, or their labels, as in 0,1/2,5. Default: the most that are true wells.",
)
@frame_weight_flags
@observables_flag
@click.option("--bound", type=flags.whole_numbers, metavar="LIST", help="The bound sets. Default: from the atoms.")
@click.option("--concentration", type=float, help="The ligand's concentration, in M. Default: one molecule in the box.")
@click.option("--seed", default=0, help="Random seed of the states and the resamples.")
@flags.opening_flags
@flags.folder_flags
def study(inputs: tuple[str, ...], output: str, scheduler: str | None, as_json: bool, **options: Any) -> None:
    """Go from INPUTS (MD files, features or labels) to metastable sets, populations and times, with a report.

    MD files need only --top and --dt. Run the same command again to resume, or to take in new runs.
    """
    with flags.dask_client(scheduler) as options["client"]:
        observables, weights = open_observables(inputs, options), _weights(inputs, options)
        data, given = flags.grouped(inputs, options.pop("join")), flags.given_input_options(options)
        result = run_study(data, output, weights=weights, observables=observables, **given, **options)
    if as_json:
        flags.echo_json(result.summary())
    else:
        click.echo(repr(result))
