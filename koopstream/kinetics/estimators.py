"""Calling an estimator many times."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..base.errors import InputError, collecting_warnings, warn
from ..base.machine import blas_threads, memory_limit, thread_count
from ..engine.model import Model
from ..engine.store.result import Result
from ..linear.koopman import koopman
from ..linear.moments import Moments
from ..linear.reversible import reversible_koopman, tica
from ..linear.suited import suited_model
from ..linear.vamp import vamp
from ..markov.counts import Counts
from ..markov.msm import msm

Estimator = Callable[..., Model]  # of (moments, lag, **options)
LagOrWindow = int | Sequence[int] | None  # `ivac` takes several lags

_DEFAULT_MODES = 3
_LINEAR = (suited_model, tica, reversible_koopman, koopman, vamp)
_FEATURES_FOR_BLAS = 500  # from which one fit keeps its threads busy
_FEATURES_WORTH_A_THREAD, _STATES_WORTH_A_THREAD = 100, 200  # a smaller fit spends its time in the interpreter
_MOST_DENSE = 4000  # states, whose system may be solved as a dense one


def default_estimator(moments: Result) -> Estimator:
    """Return the estimator for a user who names none. Its timescales are shown only through `quotable`."""
    return msm if isinstance(moments, Counts) else suited_model


def _wants_dim(estimator: Estimator) -> bool:
    already_given = getattr(estimator, "keywords", {})  # by `functools.partial`
    return "dim" in inspect.signature(estimator).parameters and "dim" not in already_given


def fit(estimator: Estimator, moments: Result, lag: LagOrWindow, dim: int | None, **options: Any) -> Model:
    """Call an estimator, with `dim` if it takes one and has not been given its own."""
    if dim is not None and _wants_dim(estimator):
        options["dim"] = dim
    return estimator(moments, lag, **options)


def fit_at_least(estimator: Estimator, moments: Result, lag: int, dim: int) -> Model:
    """Fit only `dim` modes, where those and the warnings are the same as without a `dim`; otherwise fit without."""
    function, options = getattr(estimator, "func", estimator), getattr(estimator, "keywords", {})
    if function in _LINEAR and not options.get("shrinkage"):
        model = None
        with collecting_warnings(mute=True) as notes, suppress(InputError):  # the rank may be below `dim`
            model = fit(estimator, moments, lag, dim)
        if model is not None:
            for note in notes:
                warn(note)
            return model
    return fit(estimator, moments, lag, None)


def threads_for_fits(estimator: Estimator, moments: Result, most: int | None = None) -> int | None:
    """Return how many fits to run `side_by_side` in place of BLAS's threads, which gain little on small matrices.

    A user's estimator may not be safe on threads. Wide linear fits go through SciPy's LAPACK, which holds the GIL, so
    they leave the cores to BLAS.
    """
    function, n_lags = getattr(estimator, "func", estimator), len(moments.lags)
    if function is msm and isinstance(moments, Counts):
        size = moments.n_states
        is_worth_it, most_entries = size >= _STATES_WORTH_A_THREAD, min(size**2, moments.record.ledger.n_frames)
        fit_bytes = 32 * (min(size, _MOST_DENSE) ** 2 + (n_lags + 4) * most_entries)
    else:
        size = moments.n_features if function in _LINEAR and isinstance(moments, Moments) else 0
        is_worth_it, fit_bytes = _FEATURES_WORTH_A_THREAD <= size < _FEATURES_FOR_BLAS, 32 * (n_lags + 8) * size**2
    return min(blas_threads(), thread_count(most), max(1, memory_limit() // 4 // fit_bytes)) if is_worth_it else None


@contextmanager
def warning_once(during: str) -> Iterator[None]:
    """Gather the warnings of many fits into one."""
    with collecting_warnings(mute=True) as notes:
        yield
    if len(notes) == 1:
        warn(notes[0])
    elif notes:
        warn(f"There were {len(notes)} warnings during {during}. The first: {notes[0]}")


def number_of_modes(estimator: Estimator, moments: Result, lag: int, dim: int | None) -> int:
    """Return `dim`, or by default as many modes as there are, up to a few."""
    if dim is not None:
        return dim
    with warning_once("the first fit"):
        model = fit_at_least(estimator, moments, lag, _DEFAULT_MODES)
    return min(_DEFAULT_MODES, len(model.eigenvalues))


def fit_up_to(estimator: Estimator, moments: Result, lag: int, dim: int) -> Model:
    """Fit `dim` modes, or as many as there are, and withhold nothing: the caller judges them."""
    try:
        return fit(estimator, moments, lag, dim).fitted
    except InputError:
        return fit(estimator, moments, lag, None).fitted


def padded_timescales(model: Model | None, dim: int) -> np.ndarray:
    times = np.full(dim, np.nan)
    if model is not None:
        times[: len(model.timescales)] = model.fitted.timescales[:dim]
    return times
