"""The commands that read frames or combine stores."""

import glob
from typing import Any

import click

from ..base.errors import InputError
from ..base.ordering import natural_key
from ..engine.passes import featurize as featurizing
from ..engine.store.merge import merge_stores
from ..linear import compress as compressing
from . import bases
from . import options as flags
from .estimators import load_moments
from .info import echo_description
from .weights import observables_flag, open_observables, open_weighted, weight_flags


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@flags.lags_flag
@click.option("--store", "-o", required=True, metavar="FILE", help="Where the moments and checkpoints go.")
@click.option("--symmetric", is_flag=True, help="Symmetrise: cheaper, and enough for TICA.")
@click.option("--reweight", is_flag=True, help="Also sum under the Koopman weights, in a second pass.")
@click.option("--one-pass", is_flag=True, help="Reweight through third moments instead (up to 128 features).")
@click.option("--reweight-from", metavar="STORE", help="Reweight with the weights of this store, as shards must.")
@bases.basis_flags
@observables_flag
@weight_flags
@flags.input_flags
@flags.run_flags
@flags.json_flag
def accumulate(
    inputs: tuple[str, ...],
    reweight: Any,
    one_pass: bool,
    reweight_from: str | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Read INPUTS (files, folders or patterns) into a store of moments.

    With --states it counts transitions; with --A and --B it sums for committors and rates.
    Run the same command again to resume after an interruption, or to add what is new in the inputs.
    """
    if one_pass and reweight_from:
        raise InputError("--one-pass and --reweight-from exclude each other. Choose one.")
    reweight = load_moments(reweight_from) if reweight_from else "one-pass" if one_pass else reweight
    with flags.dask_client(scheduler) as options["client"]:
        if (observables := open_observables(inputs, options)) is not None:
            if not options["states"]:
                raise InputError("--observables are summed by state, so they need --states.")
            options["observables"] = observables
        data, weights = open_weighted(inputs, options)
        moments = bases.run_job(data, **weights, reweight=reweight, **options)
    echo_description(moments.record, options["store"], as_json)


@click.command()
@click.argument("stores", nargs=-1, required=True)
@click.option("--output", "-o", "--store", "output", required=True, metavar="FILE", help="The merged store.")
@flags.overwrite_flag
@flags.json_flag
def merge(stores: tuple[str, ...], output: str, overwrite: bool, as_json: bool) -> None:
    """Add up STORES: the shards of a job, or separate jobs with the same settings."""
    paths = [path for pattern in stores for path in sorted(glob.glob(pattern), key=natural_key) or [pattern]]
    echo_description(merge_stores(paths, output, overwrite), output, as_json)


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@click.option("--output", "-o", required=True, metavar="FILE", help="The feature store: .h5 or .zarr.")
@flags.input_flags
@flags.local_flags
def featurize(inputs: tuple[str, ...], output: str, **options: Any) -> None:
    """Compute features once and write them, with their names and dt. Run it again to resume."""
    data = flags.open_inputs(inputs, options, featurizing.journal_of(output))
    featurizing.featurize(data, output, **options)
    echo_description(data, output, as_json=False)


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@click.option(
    "--lag", "--lags", "lag", type=int, metavar="N", help="The lag, in frames. Not needed with --by variance."
)
@click.option(
    "--by", default="slowness", type=click.Choice(["slowness", "variance"]), help="Use variance for driven systems."
)
@click.option(
    "--output", "-o", "--store", "store", required=True, metavar="FILE", help="The compression, and its checkpoints."
)
@click.option("--dim", type=int, help="The most features to give. Default: up to 1,000.")
@click.option("--block", type=int, help="The most features in a block. Default: 250 to 400.")
@weight_flags
@flags.input_flags
@flags.stream_flags
@flags.json_flag
def compress(inputs: tuple[str, ...], scheduler: str | None, as_json: bool, **options: Any) -> None:
    """Find a few slow features among very many. Other commands then take the result as --compress FILE.

    Run the same command again to resume after an interruption, or to add what is new in the inputs.
    """
    with flags.dask_client(scheduler) as options["client"]:
        data, weights = open_weighted(inputs, options)
        compression = compressing.compress(data, **weights, **options)
    echo_description(compression, options["store"], as_json)
