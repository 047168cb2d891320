"""The flags that choose an estimator, for `fit` and `project`."""

from typing import Any

import click

from ..base.errors import InputError
from ..engine.store.result import Result, load
from ..studies.report.analyses import PRESENTATIONS
from ..studies.report.presentation import FitRequest
from . import options as flags

_MODEL_OPTIONS = ("epsilon", "shrinkage", "rho", "n_nonzero", "standardize", "containing")
_CHOICES = ("method", "lag", "dim", "keep", "equilibrium")
FITTING_OPTIONS = (*_CHOICES, *_MODEL_OPTIONS)
_METHODS = " ".join(f"For {each.holds}: {', '.join(each.methods)}." for each in PRESENTATIONS)

model_flags = flags.together(
    click.option(
        "--method",
        type=lambda text: text.replace("_", "-"),
        metavar="NAME",
        help=f"{_METHODS} By default, the first that suits the store.",
    ),
    click.option(
        "--lag",
        "--lags",
        "lag",
        type=flags.whole_numbers,
        metavar="N",
        help="A stored lag; for ivac a list, and for a rate model two.",
    ),
    click.option("--dim", type=click.IntRange(1), help="The number of modes."),
    click.option("--keep", type=flags.column_list, metavar="LIST", help="Use only these features of the store."),
    click.option("--equilibrium", is_flag=True, help="Use the reweighted moments, for ivac or sparse-tica."),
    click.option("--epsilon", type=float, help="Drop directions of less variance than this. Default: 1e-10."),
    click.option("--shrinkage", type=flags.number_or("auto"), help="For the reversible methods."),
    click.option("--containing", type=int, metavar="STATE", help="For msm: take the connected set with this state."),
    click.option("--rho", type=float, help="For sparse-tica: the penalty."),
    click.option("--n-nonzero", type=int, help="For sparse-tica: the number of features in a mode."),
    click.option("--standardize", is_flag=True, default=None, help="For sparse-tica: let units not matter."),
)


def fit_request(options: dict[str, Any]) -> FitRequest:
    """Take the flags of the estimator out of `options`."""
    own = {name: value for name in _MODEL_OPTIONS if (value := options.pop(name)) is not None}
    method, lags, dim, keep, equilibrium = (options.pop(name) for name in _CHOICES)
    return FitRequest(method, lags, dim, keep, equilibrium, own)


def load_moments(path: str) -> Result:
    moments = load(path)
    if not isinstance(moments, Result):
        raise InputError(f"{path} holds a model, not moments. Describe it with `koopstream info`.")
    return moments
