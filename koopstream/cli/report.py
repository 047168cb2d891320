"""`koopstream report`."""

from pathlib import Path
from typing import Any

import click

from ..engine.store.result import load
from ..studies.store_report import write_report
from . import options as flags


@click.command()
@click.argument("store")
@click.argument("inputs", nargs=-1)
@click.option("--output", "-o", default="report.html", show_default=True, metavar="FILE")
@click.option(
    "--lag", type=int, help="The lag to describe. Default: the shortest from which the slowest timescale stays level."
)
@click.option("--dim", type=click.IntRange(1), help="The number of slow processes. Default: up to 3.")
@flags.overwrite_flag
@flags.input_flags
def report(
    store: str, inputs: tuple[str, ...], output: str, lag: int | None, dim: int | None, overwrite: bool, **options: Any
) -> None:
    """Write one self-contained page on STORE: the slow processes or rates, and how far to trust them.

    No frames are read, unless the INPUTS of a store of moments are given again, with their flags. Its linear model is
    then compared with states on its modes.
    """
    moments = load(store)
    data = flags.open_inputs(inputs, options, store) if inputs else None
    click.echo(write_report(moments, output, title=Path(store).name, lag=lag, dim=dim, overwrite=overwrite, data=data))
