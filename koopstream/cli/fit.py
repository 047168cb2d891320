"""`koopstream fit`."""

from dataclasses import replace
from typing import Any

import click

from ..base.errors import InputError
from ..io.results import is_result
from ..kinetics.scores import SCORES
from . import options as flags
from .comparing import compare
from .estimators import FITTING_OPTIONS, STEP, estimator_for, fit_request, load_moments, model_flags, score_named
from .printouts import IntervalRequest, printout_of
from .weights import open_weighted, weight_flags


@click.command()
@click.argument("store")
@click.argument("inputs", nargs=-1)
@model_flags
@click.option(
    "--sets", "n_sets", type=click.IntRange(2), metavar="N", help="The sets of a rate model. Default: the true wells."
)
@click.option(
    "--score",
    type=click.Choice([*SCORES, STEP, "auto"], case_sensitive=False),
    is_flag=False,
    flag_value="auto",
    help="Cross-validate over the stored folds. Alone: gmrq, or for states A and B the committor's mean squared step.",
)
@click.option(
    "--bootstrap",
    "resamples",
    type=click.IntRange(0),
    metavar="N",
    help="Give intervals from this many resamples of the folds.",
)
@click.option(
    "--approximate",
    is_flag=True,
    help="Resample by a report's shortcuts, as is done where exact intervals need INPUTS.",
)
@click.option("--level", default=0.95, show_default=True, help="Confidence level of the intervals.")
@click.option("--seed", default=0, help="Random seed of the resamples.")
@click.option("--output", "-o", metavar="FILE", help="Save the model here.")
@flags.overwrite_flag
@flags.json_flag
@weight_flags
@flags.input_flags
def fit(
    store: str,
    inputs: tuple[str, ...],
    n_sets: int | None,
    score: str | None,
    resamples: int | None,
    approximate: bool,
    level: float,
    seed: int,
    output: str | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Estimate a model, or rates, from STORE.

    Counts at several lags give a rate model, or with one --lag a Markov state model. No frames are read, unless the
    INPUTS are given again, with their flags: --bootstrap then redoes any second pass. Given several stores, it compares
    their held-out scores.
    """
    if any(map(is_result, inputs)):
        if not all(map(is_result, inputs)):
            raise InputError("Give several stores to compare, or one store and its inputs, but not both.")
        others = click.get_current_context().params.keys() - {"score", "as_json", *FITTING_OPTIONS}
        flags.refuse(others, "to a comparison of stores")
        comparison = compare([store, *inputs], score or "auto", fit_request(options))
        if as_json:
            flags.echo_json(comparison.summary())
        else:
            click.echo(comparison.text())
        return
    if resamples == 1:
        raise InputError("One resample gives no interval. Use --bootstrap 100 or so.")
    loaded, request = load_moments(store), replace(fit_request(options), seed=seed)
    if n_sets is not None:
        request = replace(request, options={**request.options, "n": n_sets})
    score = score and score_named(loaded, score)
    model = estimator_for(loaded, request)(loaded)
    resampling: dict[str, Any] = {"seed": seed}
    if inputs and resamples:
        data, weights = open_weighted(inputs, options)
        resampling |= {"data": data, **weights}
    printout = printout_of(
        loaded, model, request, IntervalRequest(resamples or 0, level, approximate, resampling), score
    )
    if output:
        model.save(output, overwrite=overwrite)
    if as_json:
        flags.echo_json(printout.summary)
    else:
        click.echo("\n".join(printout.lines))
