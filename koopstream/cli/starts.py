"""`koopstream starts`."""

import os
from collections.abc import Sequence
from typing import Any, cast

import click

from ..base import files
from ..base.errors import InputError, counted
from ..data.trajectories import Trajectories
from ..engine.options import StreamOptions
from ..engine.passes.starts import choose_starts
from ..engine.store.result import Result, load
from ..interop.start_files import HEADER, write_starts
from ..studies.feature_sets import all_features, candidate_sets
from ..studies.feature_stores import stored_features
from ..studies.report.tables import Table
from . import options as flags
from .project import labels_by
from .weights import are_md_files


def _opened(inputs: Sequence[str], options: dict[str, Any], is_of_study: bool) -> Trajectories:
    if is_of_study and not options["features"] and are_md_files(inputs, options):
        given = flags.given_input_options(dict(options))
        options["features"] = all_features(candidate_sets(flags.grouped(inputs, options["join"]), given))
    return flags.open_inputs(inputs, options)


@click.command()
@click.argument("model")
@click.argument("inputs", nargs=-1, required=True)
@click.option("--output", "-o", required=True, metavar="FOLDER", help="A new folder for the structures and the table.")
@click.option("--n", "-n", default=10, show_default=True, help="The number of runs to start, for each system.")
@click.option("--format", "ending", type=click.Choice(["pdb", "gro"]), help="Default: gro for a topology of GROMACS.")
@click.option("--seed", default=0, help="Random seed.")
@flags.input_flags
@flags.skip_flag
@flags.threads_flag
@flags.memory_flag
@flags.progress_flag
def starts(
    model: str, inputs: tuple[str, ...], output: str, n: int, ending: str | None, seed: int, **options: Any
) -> None:
    """Write frames of INPUTS from which to start the next runs, taken from the states that were visited least.

    MODEL is the folder of a study, a store of counts, or a Markov state model. The structures have all the atoms,
    whole and unrotated, with their box. starts.csv says where each came from.
    """
    is_of_study = os.path.isdir(model)
    loaded = load(os.path.join(model, "counts.h5") if is_of_study else model)
    data = _opened(inputs, options, is_of_study)
    if isinstance(loaded, Result) and loaded.facts.pooled and not data.source.facts().pooled:
        raise InputError(f"{model} is of several systems. Give the inputs and topologies of all, as for the study.")
    folder = files.output_path(output, data.source.paths())
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{output} already holds files. Choose a new folder for each round.")
    frames = (stored_features(data, model) if is_of_study else None) or data
    chosen = choose_starts(labels_by(loaded, frames), n, seed, cast(StreamOptions, options))
    with files.writing(folder):
        folder.mkdir(exist_ok=True)
    Table("starts", HEADER, write_starts(data, chosen, folder, ending)).write(folder)
    n_states = len(set(chosen["label"]))
    click.echo(f"{counted(len(chosen), 'start')} from {counted(n_states, 'state')}: {folder / 'starts.csv'}")
