"""`koopstream demo`."""

import tempfile
import time
from pathlib import Path

import click

from ..base.display import text_table
from ..base.errors import collecting_warnings
from ..basis import random_gaussians
from ..data.opening import open
from ..engine.passes.averages import average
from ..linear.accumulate import accumulate
from ..linear.koopman import equilibrium_weights, koopman
from ..linear.reversible import reversible_koopman, tica
from ..studies.store_report import write_report
from ..systems import three_wells


@click.command()
@click.option("--output", "-o", metavar="FOLDER", help="Where the files go. Default: a new temporary folder.")
@click.option("--seed", default=0)
def demo(output: str | None, seed: int) -> None:
    """Recover exact timescales from short runs that are far from equilibrium."""
    started, system = time.monotonic(), three_wells()
    folder = Path(output or tempfile.mkdtemp(prefix="koopstream-demo-"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise click.ClickException(f"Cannot create {folder}: {error.strerror}. Choose another --output.") from error
    runs, store = folder / f"three-wells-{seed}.h5", folder / f"three-wells-{seed}-moments.h5"
    click.echo(
        f"Simulating {system.n_runs:,} runs of {system.n_steps} steps in three wells, all started at the left edge."
    )
    if not runs.exists():
        open(system.simulate(seed=seed), dt=system.dt).write(runs)
    click.echo(f"Streaming {runs} through 100 random Gaussians. The first run also compiles the kernels.")
    positions = open(runs)
    data, lag = positions.map(random_gaussians(100, 2, seed=seed)), system.lag
    with collecting_warnings(mute=True):  # a few negative weights are expected here
        moments = accumulate(data, [1, lag, 4], reweight=True, folds=20, store=store)
        models = {
            "TICA": tica(moments, lag),
            "Koopman": koopman(moments, lag),
            "reversible Koopman": reversible_koopman(moments, lag),
        }
        weights = equilibrium_weights(moments, lag)
    rows = [["exact", *(f"{time:.4f}" for time in system.timescales[:2])]]
    rows += [[name, *(f"{time:.4f}" for time in model.timescales[:2])] for name, model in models.items()]
    click.echo("\n" + text_table([f"timescales at lag {lag}", "slowest", "second"], rows))
    left = [frames[:, 0] < 0 for frames in positions.load()]
    counted, reweighted = average(data, left), average(data, left, reweight=weights)
    click.echo(f"\nProbability of x < 0: exact 0.500, counted {counted:.3f}, reweighted {reweighted:.3f}.")
    click.echo("TICA and counting take the data for equilibrium; the Koopman estimators correct for its start.")
    page = folder / f"three-wells-{seed}-report.html"
    write_report(moments, page, title="Three wells", lag=lag)
    click.echo(f"\nReport: {page}")
    click.echo(f"Done in {time.monotonic() - started:.0f} s. Try: koopstream fit {store} --lag {lag}")
