"""The estimators of each kind of store, and the flags that choose one, for `fit` and `project`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import click

from .. import dga
from ..base.errors import InputError
from ..dga.moments import DgaMoments
from ..engine.model import Model
from ..engine.store.result import Result, load
from ..kinetics.estimators import default_estimator, fit
from ..kinetics.one_lag import quotable
from ..kinetics.rate_fit import rate_model
from ..kinetics.scores import SCORES
from ..linear.koopman import koopman
from ..linear.moments import Moments
from ..linear.pca import pca
from ..linear.reversible import ivac, reversible_koopman, tica
from ..linear.sparse import sparse_tica
from ..linear.vamp import vamp
from ..markov.counts import Counts
from ..markov.msm import msm
from . import options as flags

Method = Callable[..., Any]  # of (store, lag, **options)

_METHODS: dict[type, dict[str, Method]] = {
    Moments: {
        "tica": tica,
        "koopman": koopman,
        "reversible-koopman": reversible_koopman,
        "vamp": vamp,
        "ivac": ivac,
        "sparse-tica": sparse_tica,
        "pca": pca,
    },
    Counts: {
        "rate-model": rate_model,
        "msm": msm,
        "msm-direct": partial(msm, method="direct"),
        "msm-symmetrised": partial(msm, method="symmetrised"),
    },
    DgaMoments: {
        "committor": dga.committor,
        "backward-committor": dga.backward_committor,
        "mfpt-A": partial(dga.mfpt, to="A"),
        "mfpt-B": partial(dga.mfpt, to="B"),
        "stationary": dga.stationary,
    },
}
_KINDS = {Moments: "moments", Counts: "counts", DgaMoments: "a store with states A and B"}
_METHODS_HELP = " ".join(f"For {name}: {', '.join(_METHODS[kind])}." for kind, name in _KINDS.items())
_MODEL_OPTIONS = ("epsilon", "shrinkage", "rho", "n_nonzero", "standardize", "containing")
_CHOICES = ("method", "lag", "dim", "keep", "equilibrium")
FITTING_OPTIONS = (*_CHOICES, *_MODEL_OPTIONS)
STEP = "step"  # the score of a committor
MODES_CHECKED = 3  # without --dim, the modes that are resampled or scored

model_flags = flags.together(
    click.option(
        "--method",
        type=lambda text: text.replace("_", "-"),
        metavar="NAME",
        help=f"{_METHODS_HELP} By default, the one that suits the store.",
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
    click.option(
        "--standardize", is_flag=True, default=None, help="For sparse-tica: scale the features to variance 1."
    ),
)


@dataclass(frozen=True)
class FitRequest:
    """The flags that choose an estimator."""

    method: str | None = None
    lags: Sequence[int] | None = None
    dim: int | None = None
    keep: Sequence[int | str] | None = None
    equilibrium: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)  # for the method itself
    seed: int = 0  # for a method that resamples by itself

    @property
    def lag(self) -> int | None:
        if self.lags and len(self.lags) > 1:
            raise InputError("This method takes one lag. Give --lag one.")
        return self.lags[0] if self.lags else None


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


def _default_method(store: Result, request: FitRequest) -> Method:
    if isinstance(store, DgaMoments):
        held = tuple(quantity.replace("_", "-") for quantity in store.quantities)
        return next((method for name, method in _METHODS[DgaMoments].items() if name.startswith(held)), dga.committor)
    has_flags_of_msm = request.dim is not None or request.options.keys() - {"n"}
    if isinstance(store, Counts) and len(request.lags or store.lags) > 1 and not has_flags_of_msm:
        return rate_model
    return default_estimator(store)


def _method(store: Result, request: FitRequest) -> Method:
    if (methods := _METHODS.get(type(store))) is None:
        raise InputError("This store has nothing to fit. Describe it with `koopstream info`.")
    if request.method is not None and request.method not in methods:
        raise InputError(f"For this store, --method must be one of {', '.join(methods)}; got {request.method!r}.")
    method = _default_method(store, request) if request.method is None else methods[request.method]
    for name in request.options.keys() - inspect.signature(method).parameters.keys():
        flag = "--sets" if name == "n" else "--" + name.replace("_", "-")
        raise InputError(f"{flag} does not apply to this method. Leave it out, or choose --method.")
    return method


def estimator_for(store: Result, request: FitRequest) -> Method:
    """Return a function from the store, or some of its folds, to a model. It ignores any lag that it is given."""
    if (request.keep or request.equilibrium) and not isinstance(store, Moments):
        raise InputError("--keep and --equilibrium are for the moments of features, which this store lacks.")
    method = _method(store, request)
    if method is rate_model:
        if request.dim is not None:
            raise InputError("A rate model takes --sets in place of --dim.")
        return partial(rate_model, lags=request.lags, seed=request.seed, **request.options)
    lag = request.lags if method is ivac else request.lag
    dim = request.dim or (1 if method is sparse_tica else None)

    def estimate(sample: Any, _lag: object = None) -> Any:
        sums = sample.equilibrium if request.equilibrium else sample
        sums = sums.select(request.keep) if request.keep else sums
        model = fit(method, sums, lag, dim, **request.options)
        is_quoted = sample is store and request.method is None and isinstance(model, Model)
        return quotable(model, sums) if is_quoted else model

    return estimate


def scores_of(store: Result) -> tuple[str, ...]:
    """Return the names of its held-out scores, the default first."""
    if isinstance(store, DgaMoments):
        return (STEP,)
    return tuple(SCORES) if isinstance(store, Moments | Counts) else ()


def score_named(store: Result, score: str) -> str:
    if not (known := scores_of(store)) or score not in ("auto", *known):
        raise InputError(f"For this store, --score must be {' or '.join(known) or 'left out'}; got {score}.")
    return known[0] if score == "auto" else score
