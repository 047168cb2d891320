"""`koopstream report`."""

from pathlib import Path

import click

from ..moments.result import load
from ..report import write_report
from . import options as flags


@click.command()
@click.argument("store")
@click.option("--output", "-o", default="report.html", show_default=True, metavar="FILE")
@click.option(
    "--lag", type=int, help="The lag to describe. Default: the shortest at which the slowest timescale has converged."
)
@click.option("--dim", type=int, help="The number of slow processes. Default: up to 3.")
@flags.overwrite_flag
def report(store: str, output: str, lag: int | None, dim: int | None, overwrite: bool) -> None:
    """Write one self-contained page on STORE: what was read, the slow processes, and how far to trust them."""
    click.echo(write_report(load(store), output, title=Path(store).name, lag=lag, dim=dim, overwrite=overwrite))
